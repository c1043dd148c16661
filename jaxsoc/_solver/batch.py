"""Solving a batch in bounded memory, on one device or many."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsoc._methods.method import Method
from jaxsoc._problems.problem import Problem
from jaxsoc._solver.arguments import check_problem, inputs_from, read_init, settings_from
from jaxsoc._solver.axes import Axes
from jaxsoc._solver.member import Inputs, Settings, find, rebuild, with_derivative
from jaxsoc._solver.solution import Solution
from jaxsoc._tracing.chunks import on_cpu, over_members
from jaxsoc._tracing.closures import jit_for

_SLAB_ENTRIES = 2**22  # of the members' data, held at once with their derivatives' workspace
_ACCELERATOR_SLAB_ENTRIES = 2**27
_BAR_STEPS = 50


def _padded(leaf: jax.Array, total: int) -> jax.Array:
    """The batch, filled up with copies of its last member."""
    if len(leaf) == total:
        return leaf
    return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], total - len(leaf), axis=0)])


def _map_in_slabs(
    function: Callable[..., Any], mapped: Sequence[bool], most: int, leaves: Sequence[Any]
) -> Any:
    """A differentiable `vmap` that holds at most `most` members' intermediate values at once."""
    total = len(leaves[mapped.index(True)])
    if total <= most:
        return over_members(function, mapped)(*leaves)
    # A size that divides the batch needs no padded copy of the inputs.
    size = next((k for k in range(most, most // 8, -1) if total % k == 0), most)
    count = -(-total // size)

    @jax.checkpoint
    def slab(own: list[Any]) -> Any:
        pairs = zip(own, leaves, strict=True)
        return over_members(function, mapped)(*(b if a is None else a for a, b in pairs))

    slabs = [
        _padded(leaf, count * size).reshape(count, size, *leaf.shape[1:]) if flag else None
        for leaf, flag in zip(leaves, mapped, strict=True)
    ]
    return jax.tree.map(
        lambda a: a.reshape(count * size, *a.shape[2:])[:total], lax.map(slab, slabs)
    )


def _on_one_device(settings: Settings, mapped: tuple[bool, ...], inputs: Inputs) -> Solution:
    leaves, structure = jax.tree.flatten(inputs)
    entries = sum(
        leaf[:1].size if flag else np.size(leaf) for leaf, flag in zip(leaves, mapped, strict=True)
    )
    most = max(1, (_SLAB_ENTRIES if on_cpu() else _ACCELERATOR_SLAB_ENTRIES) // max(entries, 64))

    def search(*leaves: Any) -> Any:
        return find(settings, structure.unflatten(leaves))

    # On a CPU `find` takes its own chunks, straight from the inputs.
    whole = len(leaves[mapped.index(True)]) if on_cpu() else most
    found = _map_in_slabs(search, mapped, whole, jax.tree.map(lax.stop_gradient, leaves))

    both, shape = jax.tree.flatten((inputs.problem, found))
    own = len(jax.tree.leaves(inputs.problem))
    flags = mapped[:own] + (True,) * (len(both) - own)
    rebuilt = _map_in_slabs(lambda *leaves: rebuild(*shape.unflatten(leaves)), flags, most, both)
    return with_derivative(found.solution, rebuilt)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    settings: Settings, mapped: tuple[bool, ...], mesh: Mesh | None, inputs: Inputs
) -> Solution:
    leaves, structure = jax.tree.flatten(inputs)
    total = len(leaves[mapped.index(True)])
    if mesh is None or total == 0:
        return _on_one_device(settings, mapped, inputs)
    axis = mesh.axis_names[0]
    full = -(-total // mesh.shape[axis]) * mesh.shape[axis]
    solution = jax.shard_map(
        lambda *leaves: _on_one_device(settings, mapped, structure.unflatten(leaves)),
        mesh=mesh,
        in_specs=tuple(PartitionSpec(axis) if flag else PartitionSpec() for flag in mapped),
        out_specs=PartitionSpec(axis),
        check_vma=False,
    )(*(_padded(leaf, full) if flag else leaf for leaf, flag in zip(leaves, mapped, strict=True)))
    return solution if full == total else jax.tree.map(lambda leaf: leaf[:total], solution)


def _mesh_of_data(leaves: Sequence[Any]) -> Mesh | None:
    """The mesh over whose first axis some concrete input has its batch spread."""
    for leaf in leaves:
        sharding = None if isinstance(leaf, jax.core.Tracer) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh):
            first = sharding.mesh.axis_names[:1]
            if first and tuple(sharding.spec[:1]) == first:
                return sharding.mesh
    return None


def _placed(leaf: Any, mapped: bool, mesh: Mesh) -> Any:
    """An input on the mesh. One that is committed to a single device could not be used there."""
    if isinstance(leaf, jax.core.Tracer) or not isinstance(leaf, jax.Array):
        return leaf
    if not leaf.committed or not leaf.is_fully_addressable:
        return leaf
    axis = mesh.axis_names[0]
    even = mapped and len(leaf) % mesh.shape[axis] == 0
    return jax.device_put(
        leaf, NamedSharding(mesh, PartitionSpec(axis) if even else PartitionSpec())
    )


def _with_bar(
    run: Callable[[Inputs], Solution], inputs: Inputs, mapped: tuple[bool, ...], total: int
) -> Solution:
    from tqdm.auto import tqdm  # here, since it warns in a notebook that has no ipywidgets

    leaves, structure = jax.tree.flatten(inputs)
    size = min(total, max(-(-total // _BAR_STEPS), 2 * jax.device_count()))
    parts = []
    with tqdm(total=total, unit="problem") as bar:
        for done in range(0, total, size):
            first = min(done, total - size)  # the last part overlaps, so one compilation serves
            pairs = zip(leaves, mapped, strict=True)
            cut = [lax.dynamic_slice_in_dim(a, first, size) if flag else a for a, flag in pairs]
            part = jax.block_until_ready(run(structure.unflatten(cut)))
            parts.append(jax.tree.map(lambda leaf, skip=done - first: leaf[skip:], part))
            bar.update(first + size - done)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)


def solve_batch(
    problem: Problem,
    method: Method | None = None,
    *,
    in_axes: int | dict[str, Any] = 0,
    mesh: Mesh | None = None,
    progress: bool = False,
    init: Any = None,
    tol: Any = None,
    max_iterations: int | None = None,
    smooth_gradient: Any = 0.0,
    history: bool = False,
) -> Solution:
    """Solve a batch of any size: `vmap(solve)` in bounded memory, also under `jit` and `grad`.

    The arguments that are not listed here are those of `solve`.

    Args:
        problem: The problems, with a leading batch axis on the arrays that differ among them.
        in_axes: With 0, a matrix, vector or `init` that lacks the batch axis is shared, and every
            leaf of `args` is mapped. A dict by field name overrides that, as in
            `{"args": (0, None)}`.
        mesh: Spread the batch over the first axis of this mesh. Without one, the batch runs where
            its data are.
        progress: Show a bar. It has no effect under `jit` or another transformation.
    """
    check_problem(problem)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    settings = settings_from(problem, method, max_iterations, history)
    axes = Axes(problem, in_axes)
    variables, usable = read_init(problem, init)
    problem, flags = axes.sort(problem)
    starts = [axes.ranked("init", each.shape[:-1]) for each in variables]
    starts.append(jnp.ndim(usable) > 0 and axes.ranked("init", usable.shape))

    def one(leaf: Any, flag: bool) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[flag:], kind.dtype, weak_type=kind.weak_type)

    inputs = inputs_from(
        problem, jax.tree.map(one, problem, flags), variables, usable, tol, smooth_gradient
    )
    leaves, structure = jax.tree.flatten(inputs)
    marks = jax.tree.leaves(flags)
    marks = [False] * (len(jax.tree.leaves(inputs.problem)) - len(marks)) + marks + starts
    mapped, total = tuple(marks + [False] * (len(leaves) - len(marks))), axes.size

    mesh = mesh or _mesh_of_data([leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag])
    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names)  # with automatic axes, whatever it had
        inputs = structure.unflatten(
            [_placed(*pair, mesh) for pair in zip(leaves, mapped, strict=True)]
        )
    run = functools.partial(jit_for(inputs.problem, _compiled, 3), settings, mapped, mesh)
    tracing = any(
        isinstance(leaf, jax.core.Tracer) for leaf in [*leaves, jnp.zeros(()) if progress else 0]
    )
    return (
        _with_bar(run, inputs, mapped, total) if progress and total and not tracing else run(inputs)
    )
