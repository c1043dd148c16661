"""Where a cone's blocks lie in a vector, grouped by size.

Code runs once per group, so a program's size follows the number of distinct block sizes.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone


class Group(NamedTuple):
    """The blocks of one size. A nonnegative row is a block of size 1."""

    size: int
    blocks: np.ndarray  # (count,) each block's place among the cone's blocks
    rows: np.ndarray  # (count, size) each block's rows in the whole vector


@functools.lru_cache(maxsize=256)
def groups(cone: Cone) -> tuple[Group, ...]:
    """The groups, in order of first appearance. Zero rows belong to none."""
    sizes = np.array((1,) * cone.nonneg + cone.soc, dtype=int)
    heads = cone.zero + np.cumsum(sizes) - sizes
    found = []
    for size in dict.fromkeys(sizes.tolist()):
        # Cached arrays are 32-bit: JAX fails on a 64-bit one that it has seen with x64 off.
        blocks = np.flatnonzero(sizes == size).astype(np.int32)
        found.append(Group(size, blocks, (heads[blocks, None] + np.arange(size)).astype(np.int32)))
    return tuple(found)


def take(x: jax.Array, index: np.ndarray) -> jax.Array:
    """`x[index]` for a static index, as a slice where the index is a range."""
    flat = index.ravel()
    start = int(flat[0]) if flat.size else 0
    if np.array_equal(flat, np.arange(start, start + flat.size)):
        return x[start : start + flat.size].reshape(index.shape + x.shape[1:])
    return x.at[index].get(mode="promise_in_bounds")


def split(x: jax.Array, cone: Cone) -> list[jax.Array]:
    """Cut the first axis of `x` into one array of shape (count, size, ...) per group."""
    return [take(x, group.rows) for group in groups(cone)]


def join(zero_rows: jax.Array, parts: Sequence[jax.Array], cone: Cone) -> jax.Array:
    """Undo `split`, with `zero_rows` in front."""
    places = [np.arange(cone.zero), *(group.rows.ravel() for group in groups(cone))]
    flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
    return take(jnp.concatenate([zero_rows, *flat]), np.argsort(np.concatenate(places)))
