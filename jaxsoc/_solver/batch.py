"""Solving a batch."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxsoc._methods.method import Method
from jaxsoc._problems.problem import Problem
from jaxsoc._solver.arguments import check_problem, inputs_from, read_init, settings_from
from jaxsoc._solver.axes import Axes
from jaxsoc._solver.blocks import dispatch
from jaxsoc._solver.lazy import lazily
from jaxsoc._solver.member import Inputs, Settings
from jaxsoc._solver.placement import run_batch
from jaxsoc._solver.report import reported
from jaxsoc._solver.solution import Solution
from jaxsoc._tracing.closures import jit_for

_compiled = jax.jit(run_batch, static_argnums=(0, 1, 2))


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
    verbose: bool = False,
    on_device: bool = False,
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
    settings = settings_from(type(problem), method, max_iterations, history, verbose, on_device)
    axes = Axes(type(problem), in_axes)
    variables, usable = read_init(problem._sizes(), init)
    problem, flags = axes.sort(problem)

    def one(leaf: Any, flag: bool) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[flag:], kind.dtype, weak_type=kind.weak_type)

    inputs = inputs_from(
        problem, jax.tree.map(one, problem, flags), variables, usable, tol, smooth_gradient
    )
    marks = jax.tree.leaves(flags)
    marks = [False] * (len(jax.tree.leaves(inputs.problem)) - len(marks)) + marks
    mapped = axes.of_inputs(inputs, marks)
    compiled = jit_for(inputs.problem, _compiled, 3)

    def run(mesh: Mesh | None, inputs: Inputs) -> Solution:
        def once(settings: Settings, inputs: Inputs) -> Solution:
            return compiled(settings, mapped, mesh, inputs)

        return lazily(once, settings, inputs) if mesh is None else once(settings, inputs)

    return reported(lambda: dispatch(run, inputs, mapped, mesh, progress), history, verbose)
