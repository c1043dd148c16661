"""Running a concrete batch in blocks of a few fixed sizes, so that a new size compiles nothing."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxsoc._solver.lazy import is_concrete, is_on_one_device
from jaxsoc._solver.placement import mesh_for, placed
from jaxsoc._solver.slabs import member_entries, padded
from jaxsoc._tracing.chunks import on_cpu

# Work is counted in entries of the members' data.
_FREE_ENTRIES = 2**13  # about the cost of one more call, and so not worth a compilation
_BLOCK_ENTRIES = 2**20  # beyond this, more members in a block gain nothing
_ACCELERATOR_FREE_ENTRIES = 2**22  # too little to fill the device
_BAR_STEPS = 50


def _block_size(total: int, entries: int) -> int:
    """The largest of a few sizes for which the members that fill the last block cost little."""
    if not on_cpu():
        rounded = max(32, 1 << (total - 1).bit_length())
        return rounded if rounded * entries <= _ACCELERATOR_FREE_ENTRIES else total
    if total >= 2048 and 32 * entries < _FREE_ENTRIES:
        return 256  # or else the calls would cost as much as the work
    for size, spare in (32, total // 2), (8, total):
        waste = -total % size
        if size * entries <= _BLOCK_ENTRIES and waste <= max(spare, _FREE_ENTRIES // entries):
            return size
    return 1


@contextlib.contextmanager
def _bar(total: int, shown: bool) -> Iterator[Callable[[Any, int], Any]]:
    """A function that counts some members once their results are ready."""
    if not shown:
        yield lambda results, count: None
        return
    from tqdm.auto import tqdm  # here, since it warns in a notebook that has no ipywidgets

    with tqdm(total=total, unit="problem") as bar:
        yield lambda results, count: (jax.block_until_ready(results), bar.update(count))


def _home(leaves: Sequence[Any]) -> Any:
    """The sharding of the first input that is committed to its devices."""
    return next((a.sharding for a in leaves if isinstance(a, jax.Array) and a.committed), None)


def _in_blocks(
    run: Callable[[list[Any]], Any],
    leaves: list[Any],
    mapped: Sequence[bool],
    size: int,
    on_host: bool,
    progress: bool,
) -> Any:
    """NumPy cuts and joins the blocks `on_host`, where it needs no compilation and no transfer."""
    total, home = len(leaves[mapped.index(True)]), _home(leaves)
    if on_host:
        leaves = [np.asarray(a) if flag else a for a, flag in zip(leaves, mapped, strict=True)]

    def cut(leaf: Any, first: int) -> Any:
        if not on_host:
            return lax.dynamic_slice_in_dim(padded(leaf, max(size, total)), first, size)
        block = leaf[first : first + size] if size <= total else leaf[np.arange(size) % total]
        return block if home is None else jax.device_put(block, home)

    parts, kept = [], []
    with _bar(total, progress) as count:
        for done in range(0, total, size):
            first = max(0, min(done, total - size))  # the last block overlaps the one before
            pairs = zip(leaves, mapped, strict=True)
            parts.append(run([cut(a, first) if flag else a for a, flag in pairs]))
            kept.append(slice(done - first, min(size, total)))
            count(parts[-1], min(size, total - done))

    def join(*blocks: Any) -> Any:
        pairs = zip(blocks, kept, strict=True)
        if on_host:
            return np.concatenate([np.asarray(block)[own] for block, own in pairs])
        return jnp.concatenate([block[own] for block, own in pairs])

    whole = jax.tree.map(join, *parts)
    return jax.device_put(whole, home) if on_host else whole


def dispatch(
    run: Callable[[Mesh | None, Any], Any],
    inputs: Any,
    mapped: tuple[bool, ...],
    mesh: Any,
    progress: bool,
) -> Any:
    """Call a compiled `run(mesh, inputs)` on a batch. Every leaf of its result has the batch axis.

    `mapped` tells which leaves of `inputs` have that axis.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    leaves, structure = jax.tree.flatten(inputs)
    mesh = mesh_for(mesh, [leaf for leaf, flag in zip(leaves, mapped, strict=True) if flag])
    if isinstance(mesh, Mesh):
        leaves = [placed(*pair, mesh) for pair in zip(leaves, mapped, strict=True)]

    def run_flat(leaves: list[Any]) -> Any:
        return run(mesh, jax.tree.unflatten(structure, leaves))

    total = leaves[mapped.index(True)].shape[0]
    if not is_concrete(leaves) or not total:
        return run_flat(leaves)
    arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
    alone = mesh is None and is_on_one_device(leaves)
    size = _block_size(total, member_entries(leaves, mapped)) if alone else total
    if progress and not (alone and on_cpu()):
        size = min(total, max(math.ceil(total / _BAR_STEPS), 2 * jax.device_count()))
    if size == total and not progress:
        return run_flat(leaves)
    keys = any(jnp.issubdtype(leaf.dtype, jax.dtypes.extended) for leaf in arrays)
    return _in_blocks(run_flat, leaves, mapped, size, alone and on_cpu() and not keys, progress)
