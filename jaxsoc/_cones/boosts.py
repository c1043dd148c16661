"""Linear maps that leave a cone as it is, but bring the rows of a block to one size.

A block's rows share a unit, so rounding loses one that is far smaller than the rest, as in
log(x) ≥ t at x = 1e6. Three kinds of block have two rows u and v whose ratio a map can change:

| Block | The map at the level k, with c = 2^−k |
| --- | --- |
| exponential, (x, v, u) | (x + v·log c, v, cu) |
| power, (u, v, z) | (cu, v, c^α·z) |
| rotated second-order, (u, v, w) with 4uv ≥ ‖w‖² | (cu + v/c, cu − v/c, w) |

The last is a Lorentz boost, and gives them all their name. Its result has the usual form.
A semidefinite block has a level for each row of its matrix, and the maps of `congruence`.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones import congruence
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import second_order_heads, take
from jaxsoc._cones.numerics.small import nearest_power_of_two

_LEADING = 2.0**12  # the bits of an exponent α whose product with any level is exact


class Mixing(NamedTuple):
    """The matrix with `own` on its diagonal, and `other` in the column of each row's partner."""

    own: jax.Array
    other: jax.Array


class _Rows(NamedTuple):
    """The first row of each block."""

    rotated: np.ndarray
    exp: np.ndarray
    power: np.ndarray


def _power_of_two(k: jax.Array) -> jax.Array:
    return nearest_power_of_two(jnp.exp2(k))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Boosts:
    """The maps of one cone. Vectors are one member's, with the rows in the cone's order."""

    cone: Cone
    rotated: tuple[int, ...] = ()  # which of the second-order blocks are

    @property
    def single(self) -> int:
        """The number of blocks with one level. They come before the semidefinite ones."""
        return len(self.rotated) + self.cone.exp + len(self.cone.power)

    @property
    def count(self) -> int:
        """Of the levels."""
        return self.single + sum(self.cone.psd)

    @property
    def factors(self) -> np.ndarray:
        """How many times each level's c enters the ratio of two rows."""
        counts = len(self.rotated), self.single - len(self.rotated), sum(self.cone.psd)
        return np.repeat([2, 1, 2], counts)

    @property
    def _blocks(self) -> int:
        return self.single + len(self.cone.psd)

    @functools.cached_property
    def first(self) -> _Rows:
        cone, heads = self.cone, second_order_heads(self.cone)
        later = np.arange(cone.size - 3 * (cone.exp + len(cone.power)), cone.size, 3)
        parts = heads[list(self.rotated)], later[: cone.exp], later[cone.exp :]
        return _Rows(*(part.astype(np.int32) for part in parts))

    @functools.cached_property
    def partners(self) -> np.ndarray:
        """The row with which each is mixed, or itself."""
        partners, first = np.arange(self.cone.size, dtype=np.int32), np.append(*self.first[:2])
        partners[first], partners[first + 1] = first + 1, first
        return partners

    @functools.cached_property
    def mixed(self) -> np.ndarray:
        """The rows that take in their partners."""
        rotated, exp, _ = self.first
        return np.concatenate([rotated, rotated + 1, exp])

    def _placed(self, rest: jax.Array, rows: np.ndarray, *values: jax.Array) -> jax.Array:
        places = np.zeros(self.cone.size, np.int32)
        places[rows] = 1 + np.arange(rows.size)
        return take(jnp.concatenate([rest, *values]), places)

    def mixing(self, levels: jax.Array) -> Mixing:
        (rotated, exp, power), dtype = self.first, levels.dtype
        ends = np.cumsum([rotated.size, exp.size, power.size])
        (_, of_exp, of_power, of_matrices), down = (
            jnp.split(levels, ends),
            jnp.split(_power_of_two(-levels), ends),
        )
        # An error in c^α changes the cone, so no rounding may grow with the level.
        leading = np.round(np.array(self.cone.power) * _LEADING) / _LEADING
        most = -of_power * leading.astype(dtype)
        rest = most - jnp.round(most) - of_power * (self.cone.power - leading).astype(dtype)
        root, one = _power_of_two(jnp.round(most)) * jnp.exp2(rest), jnp.ones(1, dtype)
        entries = congruence.matrices(self.cone).rows
        scaled = np.concatenate([rotated, rotated + 1, exp + 2, power, power + 2, entries])
        both = _power_of_two(congruence.exponents(self.cone, of_matrices))
        return Mixing(
            self._placed(one, scaled, down[0], -1 / down[0], down[1], down[2], root, both),
            self._placed(0 * one, self.mixed, 1 / down[0], down[0], -math.log(2) * of_exp),
        )

    def times(self, mixing: Mixing, x: jax.Array) -> jax.Array:
        return mixing.own * x + mixing.other * take(x, self.partners)

    def transpose(self, mixing: Mixing) -> Mixing:
        return Mixing(mixing.own, take(mixing.other, self.partners))

    def inverse(self, mixing: Mixing) -> Mixing:
        own, other = (take(part, self.partners) for part in mixing)
        pivot = mixing.own - mixing.other * (other / own)
        return Mixing(1 / pivot, -mixing.other / (own * pivot))

    @functools.cached_property
    def _owners(self) -> np.ndarray:
        """Each row's block, or the number of blocks for a row of none."""
        sizes = [self.cone.soc[k] for k in self.rotated] + [3] * (self.single - len(self.rotated))
        owners = np.full(self.cone.size, self._blocks, np.int32)
        where = congruence.matrices(self.cone)
        owners[where.rows] = self.single + where.owners[where.left]
        for block, (first, size) in enumerate(zip(np.concatenate(self.first), sizes, strict=True)):
            owners[first : first + size] = block
        return owners

    def block_sums(self, x: jax.Array) -> jax.Array:
        rows = np.flatnonzero(self._owners < self._blocks).astype(np.int32)
        return jnp.zeros(self._blocks, x.dtype).at[self._owners[rows]].add(take(x, rows))

    def on_rows(self, values: jax.Array) -> jax.Array:
        """Each block's value on its rows, and zero on the others."""
        return take(jnp.pad(values, (0, 1)), self._owners)

    def highest(self, levels: jax.Array) -> jax.Array:
        """The largest magnitude among each block's levels."""
        single, of_matrices = jnp.split(abs(levels), [self.single])
        return jnp.append(single, congruence.largest(self.cone, of_matrices))
