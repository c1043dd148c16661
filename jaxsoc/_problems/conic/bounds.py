"""Putting variables exactly on their active bounds.

The stopping test holds a variable near zero only to the size at which it would matter. That can
leave it just outside x ≥ 0, or with few digits on x ≥ 1e-8, though the bound tells its value.
"""

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.matrix import widened
from jaxsoc._problems.conic.data import Conic, Pair


def on_bounds(problem: Conic, point: Pair, solved: jax.Array) -> Pair:
    """Each move is a residual that has passed the test, so it is within the tolerance."""
    layout, matrix, (w, s) = problem.plan.layout, problem.matrix.without_P(), point
    if not layout.symmetric:  # a linear problem returns s, which is in its cone exactly
        return point
    entry = matrix.times(widened(jnp.ones_like(w[: layout.n]), 0, len(w)))
    active = problem.is_bound & problem.closed & (widened(s, layout.free, len(w)) == 0)
    active &= solved[None] & (entry != 0)
    inverse = jnp.where(active, 1 / jnp.where(active, entry, 1), 0)
    count, total = jnp.round(matrix.times(inverse)), matrix.times(problem.rhs * inverse * inverse)
    return Pair(jnp.where(count > 0, total / jnp.maximum(count, 1), w), s)
