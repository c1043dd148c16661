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


def _by_size(sizes: np.ndarray, first_row: int, first_block: int) -> tuple[Group, ...]:
    heads = first_row + np.cumsum(sizes) - sizes
    found = []
    for size in dict.fromkeys(sizes.tolist()):
        # Cached arrays are 32-bit: JAX fails on a 64-bit one that it has seen with x64 off.
        blocks = np.flatnonzero(sizes == size).astype(np.int32)
        rows = (heads[blocks, None] + np.arange(size)).astype(np.int32)
        found.append(Group(size, first_block + blocks, rows))
    return tuple(found)


@functools.lru_cache(maxsize=256)
def groups(cone: Cone) -> tuple[Group, ...]:
    """The groups of nonnegative rows and second-order blocks, in order of first appearance."""
    return _by_size(np.array((1,) * cone.nonneg + cone.soc, dtype=int), cone.zero, 0)


@functools.lru_cache(maxsize=256)
def matrix_groups(cone: Cone) -> tuple[Group, ...]:
    """The groups of semidefinite blocks, likewise."""
    sizes = np.array([order * (order + 1) // 2 for order in cone.psd], dtype=int)
    return _by_size(sizes, second_order_end(cone), cone.nonneg + len(cone.soc))


def second_order_heads(cone: Cone) -> np.ndarray:
    """The first row of each second-order block."""
    sizes = np.array(cone.soc, int)
    return cone.zero + cone.nonneg + np.cumsum(sizes) - sizes


def second_order_end(cone: Cone) -> int:
    """The number of rows before the semidefinite, exponential and power blocks."""
    return cone.zero + cone.nonneg + sum(cone.soc)


def has_later_blocks(cone: Cone) -> bool:
    return bool(cone.psd or cone.exp or cone.power)


def take(x: jax.Array, index: np.ndarray) -> jax.Array:
    """`x[index]` for a static index, as a slice where the index is a range."""
    flat = index.ravel()
    start = int(flat[0]) if flat.size else 0
    if np.array_equal(flat, np.arange(start, start + flat.size)):
        return x[start : start + flat.size].reshape(index.shape + x.shape[1:])
    return x.at[index].get(mode="promise_in_bounds")


def split(x: jax.Array, cone: Cone) -> list[jax.Array]:
    """Cut the first axis of `x` into one array of shape (count, size, ...) per group.

    The groups of semidefinite blocks come last. Exponential and power blocks belong to none.
    """
    return [take(x, group.rows) for group in groups(cone) + matrix_groups(cone)]


def join(zero_rows: jax.Array, parts: Sequence[jax.Array], cone: Cone) -> jax.Array:
    """Undo `split`, with `zero_rows` in front."""
    every = groups(cone) + matrix_groups(cone)
    places = [np.arange(cone.zero), *(group.rows.ravel() for group in every)]
    flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
    return take(jnp.concatenate([zero_rows, *flat]), np.argsort(np.concatenate(places)))
