"""How far a point's blocks are from balance, in the terms of `boosts`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones import congruence
from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.layout import take

# The share of the bits between two rows that rounding takes where the block does not add them.
# More solves a long softmax twice, and less lets a tiny argument of a logarithm pass wrongly.
_APART = 0.75


class Imbalance(NamedTuple):
    levels: jax.Array  # the change that would remove it
    bits: jax.Array  # that it costs each block


class Bounded(NamedTuple):
    """A vector s or z before the boosts."""

    value: jax.Array
    most: jax.Array  # how large each entry may be, for all that a small value tells


def _parts(boosts: Boosts, x: jax.Array, dual: bool) -> jax.Array:
    """u, v and the size of the mean that they bound, which is 0 in an exponential block."""
    rotated, exp, power = boosts.first
    u = np.concatenate([rotated, exp + 2, power])
    v = np.concatenate([rotated + 1, exp + (not dual), power + 1])
    others = np.concatenate([u, v, exp, exp + 1])
    mean = boosts.block_sums(jnp.where(np.isin(np.arange(len(x)), others), 0, abs(x)))
    return jnp.stack([take(x, u), take(x, v), mean[: boosts.single]])


def tightened(boosts: Boosts, s: Bounded) -> jax.Array:
    """`most`, with what an exponential block adds: u tends to zero only if x/v runs off."""
    exp = boosts.first.exp
    x, v, u = jnp.minimum(take(s.value, exp), 0), take(s.most, exp + 1), take(s.value, exp + 2)
    return s.most.at[exp + 2].min(jnp.fmax(abs(u), v * jnp.exp(x / v)))


def _of_ratios(boosts: Boosts, levels: jax.Array, x: Bounded, dual: bool) -> Imbalance:
    """The imbalance of each block with one level, from s or z alone.

    No map balances a u or v that tends to zero. So the larger entry of a ratio counts with its
    value, and the smaller with `most`. On the boundary, u or v and the mean give the ratio too.
    """
    is_rotated = np.arange(boosts.single) < len(boosts.rotated)
    is_power = np.arange(boosts.single) >= boosts.single - len(boosts.cone.power)
    weight = np.append(np.full(boosts.single - len(boosts.cone.power), 0.5), boosts.cone.power)
    per_level, weight = (
        each.astype(levels.dtype) for each in (boosts.factors[: boosts.single], weight)
    )
    weights = np.stack([0 * weight + 1, 1 - weight, weight])
    (u, v, mean), (most_u, most_v, most_mean) = (jnp.log2(abs(_parts(boosts, y, dual))) for y in x)
    done = (-levels if dual else levels) * per_level

    def sure(sign: int, *differences: jax.Array) -> jax.Array:
        ratios = jnp.stack(differences) / weights - sign * done[None]
        ratios = jnp.where(jnp.isfinite(ratios), ratios, 0)
        return jnp.maximum(jnp.minimum(ratios, sign * ratio[None]), 0)

    ratio = jnp.where(u == v, 0, u - v) - done
    ratios = sure(1, u - most_v, u - most_mean, mean - most_v)
    ratios -= sure(-1, v - most_u, mean - most_u, v - most_mean)
    # In a power block the whole ratio counts, however it is seen: it tells how small u or v is.
    costs = np.where(is_rotated, 1, _APART * np.where(is_power, 1, weights)).astype(levels.dtype)
    signed = jnp.sign(ratios.sum(axis=0)) * abs(ratios).max(axis=0) / per_level
    return Imbalance(-signed if dual else signed, (costs * abs(ratios)).max(axis=0))


def imbalance(
    boosts: Boosts, levels: jax.Array, s: Bounded, z: Bounded, gaps: jax.Array
) -> Imbalance:
    """What is left of it at these levels, as far as it is sure. `gaps` is each block's s'z."""
    (single, of_matrices), found = jnp.split(levels, [boosts.single]), []
    if boosts.single:
        primal, dual = _of_ratios(boosts, single, s, False), _of_ratios(boosts, single, z, True)
        change = jnp.where(abs(dual.levels) > abs(primal.levels), dual.levels, primal.levels)
        found.append((change, jnp.maximum(primal.bits, dual.bits)))
    if boosts.cone.psd:
        values, most = (jnp.stack(pair, axis=1) for pair in zip(s, z, strict=True))
        found.append(
            congruence.imbalance(boosts.cone, of_matrices, values, most, gaps[boosts.single :])
        )
    return Imbalance(*map(jnp.concatenate, zip(*found, strict=True)))
