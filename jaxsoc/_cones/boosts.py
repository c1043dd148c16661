"""Linear maps that leave a cone as it is, but bring the rows of a block to one size.

A block's rows share a unit, so rounding loses one that is far smaller than the rest, as in
log(x) ≥ t at x = 1e6. Three kinds of block have two rows u and v whose ratio a map can change:

| Block | The map at the level k, with c = 2^−k |
| --- | --- |
| exponential, (x, v, u) | (x + v·log c, v, cu) |
| power, (u, v, z) | (cu, v, c^α·z) |
| rotated second-order, (u, v, w) with 4uv ≥ ‖w‖² | (cu + v/c, cu − v/c, w) |

The last is a Lorentz boost, and gives all three their name. Its result has the usual form.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import take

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
    return lax.reduce_precision(jnp.exp2(k), jnp.finfo(k.dtype).nexp, 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Boosts:
    """The maps of one cone. Vectors are one member's, with the rows in the cone's order."""

    cone: Cone
    rotated: tuple[int, ...] = ()  # which of the second-order blocks are

    @property
    def count(self) -> int:
        return len(self.rotated) + self.cone.exp + len(self.cone.power)

    @functools.cached_property
    def _first(self) -> _Rows:
        cone = self.cone
        heads = cone.zero + cone.nonneg + np.cumsum((0, *cone.soc))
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
        ends = np.cumsum([rotated.size, exp.size])
        (_, of_exp, of_power), down = (
            jnp.split(levels, ends),
            jnp.split(_power_of_two(-levels), ends),
        )
        # An error in c^α changes the cone, so no rounding may grow with the level.
        leading = np.round(np.array(self.cone.power) * _LEADING) / _LEADING
        most = -of_power * leading.astype(dtype)
        rest = most - jnp.round(most) - of_power * (self.cone.power - leading).astype(dtype)
        root, one = _power_of_two(jnp.round(most)) * jnp.exp2(rest), jnp.ones(1, dtype)
        scaled = np.concatenate([rotated, rotated + 1, exp + 2, power, power + 2])
        return Mixing(
            self._placed(one, scaled, down[0], -1 / down[0], down[1], down[2], root),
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

    @property
    def heads(self) -> np.ndarray:
        """The first row of each block."""
        return np.concatenate(self._first)

    @property
    def bits(self) -> np.ndarray:
        """By how much each block's log₂(u/v) falls with its level."""
        return np.where(np.arange(self.count) < len(self.rotated), 2, 1).astype(np.int8)

    def _logarithms(self, x: jax.Array) -> jax.Array:
        """log₂ of u, v and the mean that they bound, which an exponential block lacks."""
        rotated, exp, power = self._first
        sizes = np.array(self.cone.soc, np.int32)[list(self.rotated)] - 2
        owners = np.repeat(np.arange(sizes.size, dtype=np.int32), sizes)
        tails = np.arange(owners.size) + (rotated + 2 + sizes - np.cumsum(sizes))[owners]
        w = (
            jnp.zeros(sizes.size + exp.size, x.dtype)
            .at[owners]
            .add(take(x, tails.astype(np.int32)))
        )
        u, v = (take(x, np.concatenate([rotated + k, exp + 2 - k, power + k])) for k in range(2))
        return jnp.log2(jnp.stack([u, v, jnp.concatenate([w / 2, take(x, power + 2)])]))

    def imbalance(self, levels: jax.Array, s: jax.Array, terms: jax.Array) -> jax.Array:
        """log₂(u/v) in each boosted block, as far as the terms bear it out. Neither is boosted.

        No map balances a u or v that is truly zero. The terms tell that case apart, since a variable
        counts in them with at least the size at which it would matter. Of u, v and the mean between
        them, any two give the ratio on the boundary.
        """
        least, (rotated, exp, _) = float(jnp.finfo(s.dtype).tiny), self._first
        weight = np.append(np.full(rotated.size + exp.size, 0.5), self.cone.power).astype(s.dtype)
        (u, v, mean), own = self._logarithms(terms), self._logarithms(abs(s) + least)
        ratios = jnp.where(
            jnp.isfinite(mean)[None],
            jnp.stack([(u - mean) / (1 - weight), (mean - v) / weight]),
            (u - v)[None],
        )
        done = levels * self.bits.astype(s.dtype)
        ratios = jnp.where(jnp.isfinite(ratios), ratios - done[None], 0)
        lowest, highest = jnp.minimum(ratios.min(axis=0), 0), jnp.maximum(ratios.max(axis=0), 0)
        return jnp.clip(own[0] - own[1] - done, lowest, highest)
