"""The cone algebra of an interior-point step, on rows as in `jaxsoc._cones.rowwise`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rowwise import Operator, lead, on_blocks, polar, radius, rows, tail, totals


class Inner(NamedTuple):
    """A point inside the cone, as `size` times a `unit` of determinant 1. Zero rows hold ones."""

    size: jax.Array
    unit: jax.Array
    head: jax.Array  # of the unit


def identity(cone: Cone, dtype: jnp.dtype) -> jax.Array:
    layout = rows(cone)
    return jnp.asarray(~(layout.tail | layout.zero), dtype)


def inner(x: jax.Array, cone: Cone) -> Inner:
    x = on_blocks(x, cone, 1)
    if not rows(cone).wide.size:
        return Inner(x, jnp.ones_like(x), jnp.ones_like(x))
    first, spread = polar(x, cone)
    size = jnp.sqrt(first - spread) * jnp.sqrt(first + spread)
    inverse = 1 / size
    return Inner(size, x * inverse, first * inverse)


def divide(y: jax.Array, x: Inner, cone: Cone) -> jax.Array:
    """The u with x∘u = y."""
    first, rest = totals(cone, lead(y, cone), tail(x.unit * y, cone))
    top = x.head * first - rest
    is_tail = rows(cone).tail
    u = jnp.where(is_tail, y - top * x.unit, top) / jnp.where(is_tail, x.head * x.size, x.size)
    return on_blocks(u, cone)


def scaling(pair: Inner, cone: Cone) -> tuple[Operator, Inner]:
    """For s stacked on z: the Nesterov-Todd scaling W, 1 on zero rows, and λ = Wz = W⁻¹s."""
    s, z = (Inner(*side) for side in zip(*pair, strict=True))
    apart = tail(s.unit - z.unit, cone)
    overlap, square = totals(cone, s.unit * z.unit, apart**2)
    gamma, distance = jnp.sqrt((1 + jnp.maximum(overlap, 1)) / 2), jnp.sqrt(square)
    spread, eta = distance / (2 * gamma), jnp.sqrt(s.size / z.size)
    stretch = jnp.sqrt(1 + spread**2) + spread
    W = Operator(apart / jnp.where(distance > 0, distance, 1), eta / stretch, eta, eta * stretch)
    # This form of λ adds terms of one sign, where applying W to z would cancel.
    rest = ((gamma + z.head) * s.unit + (gamma + s.head) * z.unit) / (s.head + z.head + 2 * gamma)
    return W, Inner(eta * z.size, jnp.where(rows(cone).tail, rest, gamma), gamma)


def pace(x: Inner, step: jax.Array, cone: Cone) -> jax.Array:
    """One over the longest multiple of `step` that keeps each block in its cone, or 0 if all do."""
    first, rest = totals(cone, lead(step, cone), tail(x.unit * step, cone))
    # The rotation that takes x to the identity takes the step to (along, across).
    along = x.head * first - rest
    across = radius(step - (along + first) / (x.head + 1) * x.unit, cone)
    return on_blocks(jnp.maximum(across - along, 0) / x.size, cone)
