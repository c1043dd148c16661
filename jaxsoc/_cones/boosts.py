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
# The share of the bits between two rows that rounding takes where the block does not add them.
# More solves a long softmax twice, and less lets a tiny argument of a logarithm pass wrongly.
_APART = 0.75


class Mixing(NamedTuple):
    """The matrix with `own` on its diagonal, and `other` in the column of each row's partner."""

    own: jax.Array
    other: jax.Array


class Imbalance(NamedTuple):
    levels: jax.Array  # the change that would remove it
    bits: jax.Array  # that it costs each block


class Bounded(NamedTuple):
    """A vector s or z before the boosts."""

    value: jax.Array
    most: jax.Array  # how large each entry may be, for all that a small value tells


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
    def _ratios(self) -> int:
        """The number of blocks with one level. They come before the semidefinite ones."""
        return len(self.rotated) + self.cone.exp + len(self.cone.power)

    @property
    def count(self) -> int:
        """Of the levels."""
        return self._ratios + sum(self.cone.psd)

    @property
    def _blocks(self) -> int:
        return self._ratios + len(self.cone.psd)

    @functools.cached_property
    def _first(self) -> _Rows:
        cone, heads = self.cone, second_order_heads(self.cone)
        later = np.arange(cone.size - 3 * (cone.exp + len(cone.power)), cone.size, 3)
        parts = heads[list(self.rotated)], later[: cone.exp], later[cone.exp :]
        return _Rows(*(part.astype(np.int32) for part in parts))

    @functools.cached_property
    def partners(self) -> np.ndarray:
        """The row with which each is mixed, or itself."""
        partners, first = np.arange(self.cone.size, dtype=np.int32), np.append(*self._first[:2])
        partners[first], partners[first + 1] = first + 1, first
        return partners

    @functools.cached_property
    def mixed(self) -> np.ndarray:
        """The rows that take in their partners."""
        rotated, exp, _ = self._first
        return np.concatenate([rotated, rotated + 1, exp])

    def _placed(self, rest: jax.Array, rows: np.ndarray, *values: jax.Array) -> jax.Array:
        places = np.zeros(self.cone.size, np.int32)
        places[rows] = 1 + np.arange(rows.size)
        return take(jnp.concatenate([rest, *values]), places)

    def mixing(self, levels: jax.Array) -> Mixing:
        (rotated, exp, power), dtype = self._first, levels.dtype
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
        sizes = [self.cone.soc[k] for k in self.rotated] + [3] * (self._ratios - len(self.rotated))
        owners, where = np.full(self.cone.size, self._blocks, np.int32), congruence.matrices(self.cone)
        owners[where.rows] = self._ratios + where.owners[where.left]
        for block, (first, size) in enumerate(zip(np.concatenate(self._first), sizes, strict=True)):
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
        single, of_matrices = jnp.split(abs(levels), [self._ratios])
        return jnp.append(single, congruence.largest(self.cone, of_matrices))

    @property
    def _weights(self) -> np.ndarray:
        """Of u, in the mean that it bounds together with v."""
        return np.append(np.full(self._ratios - len(self.cone.power), 0.5), self.cone.power)

    def _parts(self, x: jax.Array, dual: bool) -> jax.Array:
        """u, v and the size of the mean that they bound, which is 0 in an exponential block."""
        rotated, exp, power = self._first
        u = np.concatenate([rotated, exp + 2, power])
        v = np.concatenate([rotated + 1, exp + (not dual), power + 1])
        others = np.concatenate([u, v, exp, exp + 1])
        mean = self.block_sums(jnp.where(np.isin(np.arange(len(x)), others), 0, abs(x)))
        return jnp.stack([take(x, u), take(x, v), mean[: self._ratios]])

    def is_inside(self, s: jax.Array) -> jax.Array:
        """Whether each block is surely inside its cone, by a test that needs no boost."""
        parts, (rotated, exp, _) = self._parts(s, False), self._first
        (u, v, mean), weight = jnp.log(parts), self._weights.astype(s.dtype)
        doubled = math.log(2) * (np.arange(self._ratios) < rotated.size).astype(s.dtype)
        inside = mean < weight * u + (1 - weight) * v + doubled
        of_exp = slice(rotated.size, rotated.size + exp.size)
        inside = inside.at[of_exp].set(take(s, exp) < (parts[1] * (u - v))[of_exp])
        return jnp.append(inside, congruence.is_inside(self.cone, s))

    def tightened(self, s: Bounded) -> jax.Array:
        """`most`, with what an exponential block adds: u tends to zero only if x/v runs off."""
        exp = self._first.exp
        x, v, u = jnp.minimum(take(s.value, exp), 0), take(s.most, exp + 1), take(s.value, exp + 2)
        return s.most.at[exp + 2].min(jnp.fmax(abs(u), v * jnp.exp(x / v)))

    def _of_ratios(self, levels: jax.Array, x: Bounded, dual: bool) -> Imbalance:
        """The imbalance of each block with one level, from s or z alone.

        No map balances a u or v that tends to zero. So the larger entry of a ratio counts with its
        value, and the smaller with `most`. On the boundary, u or v and the mean give the ratio too.
        """
        is_rotated = np.arange(self._ratios) < len(self.rotated)
        per_level, weight = (1 + is_rotated).astype(levels.dtype), self._weights.astype(levels.dtype)
        weights = np.stack([0 * weight + 1, 1 - weight, weight])
        (u, v, mean), (most_u, most_v, most_mean) = (jnp.log2(abs(self._parts(y, dual))) for y in x)
        done = (-levels if dual else levels) * per_level

        def sure(sign: int, *differences: jax.Array) -> jax.Array:
            ratios = jnp.stack(differences) / weights - sign * done[None]
            ratios = jnp.where(jnp.isfinite(ratios), ratios, 0)
            return jnp.maximum(jnp.minimum(ratios, sign * ratio[None]), 0)

        ratio = jnp.where(u == v, 0, u - v) - done
        ratios = sure(1, u - most_v, u - most_mean, mean - most_v)
        ratios -= sure(-1, v - most_u, mean - most_u, v - most_mean)
        costs = np.where(is_rotated, 1, _APART * weights).astype(levels.dtype)
        signed = jnp.sign(ratios.sum(axis=0)) * abs(ratios).max(axis=0) / per_level
        return Imbalance(-signed if dual else signed, (costs * abs(ratios)).max(axis=0))

    def imbalance(self, levels: jax.Array, s: Bounded, z: Bounded, gaps: jax.Array) -> Imbalance:
        """What is left of it at these levels, as far as it is sure. `gaps` is each block's s'z."""
        (single, of_matrices), found = jnp.split(levels, [self._ratios]), []
        if self._ratios:
            primal, dual = self._of_ratios(single, s, False), self._of_ratios(single, z, True)
            change = jnp.where(abs(dual.levels) > abs(primal.levels), dual.levels, primal.levels)
            found.append((change, jnp.maximum(primal.bits, dual.bits)))
        if self.cone.psd:
            columns = (jnp.stack(pair, axis=1) for pair in zip(s, z, strict=True))
            found.append(congruence.imbalance(self.cone, of_matrices, *columns, gaps[self._ratios :]))
        return Imbalance(*map(jnp.concatenate, zip(*found, strict=True)))
