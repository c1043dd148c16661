"""The maps X → DXD of semidefinite blocks, where D is diagonal and holds powers of two.

Each row of each matrix has a level k, by which its diagonal entry is scaled by about 2^−k.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones import triangle
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import second_order_end, take

# How many times the gap or the rounding a value must be. With less, the maps chase an entry that
# tends to zero. With more, a solve that stopped early gives no lead.
_LASTING = 100.0


class Matrices(NamedTuple):
    """Where the semidefinite blocks of a cone lie."""

    rows: np.ndarray  # all of theirs
    left: np.ndarray  # for each of those, the level of its matrix row
    right: np.ndarray  # and of its column
    owners: np.ndarray  # for each level, its block
    diagonal: np.ndarray  # and the row of its diagonal entry


@functools.lru_cache(maxsize=256)
def matrices(cone: Cone) -> Matrices:
    starts, none = np.cumsum((0, *cone.psd)), np.zeros((2, 0), int)
    pairs = [starts[k] + np.array(triangle.pairs(order)) for k, order in enumerate(cone.psd)]
    left, right = np.concatenate([none, *pairs], axis=1)
    rows = second_order_end(cone) + np.arange(left.size)
    owners = np.repeat(np.arange(len(cone.psd)), cone.psd)
    parts = rows, left, right, owners, rows[left == right]
    return Matrices(*(part.astype(np.int32) for part in parts))


def exponents(cone: Cone, levels: jax.Array) -> jax.Array:
    """log₂ of the factor of each of the blocks' rows."""
    halves, where = jnp.round(levels / 2), matrices(cone)
    return -take(halves, where.left) - take(halves, where.right)


def largest(cone: Cone, x: jax.Array) -> jax.Array:
    """For each block, of numbers that go with the levels."""
    return jax.ops.segment_max(x, matrices(cone).owners, len(cone.psd), indices_are_sorted=True)


def imbalance(
    cone: Cone, levels: jax.Array, values: jax.Array, most: jax.Array, gaps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The least change of the levels that balances the blocks, and the bits that each gains.

    `values` has the columns s and z before the maps, `most` how large each entry may be, and
    `gaps` each block's s'z. In a balanced block, no diagonal entry is surely far below the largest,
    and the largest of s times that of z is the largest product of two partners, which no map
    changes. That product tells nothing while it fades with the gap. Where the data give either
    partner a size, that counts: a nearly diagonal pair has small products in any units.
    """
    where = matrices(cone)
    done = 2 * jnp.round(levels / 2)[:, None] * np.array([[-1, 1]], levels.dtype)
    (s, z), (most_s, most_z) = (
        (jnp.log2(abs(take(x, where.diagonal))) + done).T for x in (values, most)
    )
    known = jnp.fmax(*(jnp.where(x < jnp.inf, x, s + z) for x in (most_s + z, s + most_z)))
    top_s, top_z, top, known = largest(cone, jnp.stack([s, z, s + z, known], axis=1)).T
    noise = top_s + top_z + 2 * np.log2(_LASTING * jnp.finfo(levels.dtype).eps)
    lasts = top > jnp.maximum(jnp.log2(_LASTING * abs(gaps)), noise)
    top = take(jnp.where(lasts, jnp.maximum(top, known), top_s + top_z), where.owners)
    # Each level's range. If it is empty, s and z share the loss.
    low, high = jnp.maximum(s, top - most_z), jnp.minimum(most_s, top - z)
    low, high = jnp.fmin(low, (low + high) / 2), jnp.fmax(high, (low + high) / 2)
    above, below = largest(cone, jnp.stack([low, -high], axis=1)).T
    middle = take(above - below, where.owners) / 2
    change, bits = jnp.clip(middle, low, high) - middle, jnp.maximum(above + below, 0)
    return jnp.where(jnp.isfinite(change), change, 0), jnp.where(jnp.isfinite(bits), bits, 0)
