"""The cone algebra of an interior-point step, on rows as in `jaxsoc._cones.rowwise`."""

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rowwise import Operator, head, on_blocks, polar, radius, rows, tail, total


def identity(cone: Cone, dtype: jnp.dtype) -> jax.Array:
    layout = rows(cone)
    return jnp.asarray(~(layout.tail | layout.zero), dtype)


def _root_det(x: jax.Array, cone: Cone) -> jax.Array:
    first, spread = polar(x, cone)
    return jnp.sqrt(first - spread) * jnp.sqrt(first + spread)


def divide(y: jax.Array, x: jax.Array, cone: Cone) -> jax.Array:
    """The u with x∘u = y, for x inside the cone."""
    x = on_blocks(x, cone, 1)
    first = head(x, cone)
    top = (first * head(y, cone) - total(tail(x * y, cone), cone)) / _root_det(x, cone) ** 2
    return on_blocks(jnp.where(rows(cone).tail, (y - top * x) / first, top), cone)


def scaling(s: jax.Array, z: jax.Array, cone: Cone) -> tuple[Operator, jax.Array]:
    """The Nesterov-Todd scaling W, which is 1 on zero rows, and λ = Wz = W⁻¹s."""
    s, z = on_blocks(s, cone, 1), on_blocks(z, cone, 1)
    s_size, z_size = _root_det(s, cone), _root_det(z, cone)
    s, z, eta = s / s_size, z / z_size, jnp.sqrt(s_size / z_size)
    gamma = jnp.sqrt((1 + jnp.maximum(total(s * z, cone), 1)) / 2)
    w = tail(s - z, cone) / (2 * gamma)
    spread = radius(w, cone)
    stretch = jnp.sqrt(1 + spread**2) + spread
    W = Operator(w / jnp.where(spread > 0, spread, 1), eta / stretch, eta, eta * stretch)
    # This form of λ adds terms of one sign, where applying W to z would cancel.
    s_head, z_head = head(s, cone), head(z, cone)
    rest = ((gamma + z_head) * s + (gamma + s_head) * z) / (s_head + z_head + 2 * gamma)
    return W, on_blocks(jnp.where(rows(cone).tail, rest, gamma) * jnp.sqrt(s_size * z_size), cone)


def pace(x: jax.Array, step: jax.Array, cone: Cone) -> jax.Array:
    """One over the longest multiple of `step` that keeps x in the cone, or 0 if all do."""
    x = on_blocks(x, cone, 1)
    size = _root_det(x, cone)
    x, step = x / size, step / size
    x_head, step_head = head(x, cone), head(step, cone)
    # The rotation that takes x to the identity takes the step to (along, across).
    along = x_head * step_head - total(tail(x * step, cone), cone)
    across = radius(step - (along + step_head) / (x_head + 1) * x, cone)
    return jnp.max(on_blocks(across - along, cone), initial=0)
