"""The linear solve in the derivative of a program or a linear problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.matrix import arranged, widened
from jaxsoc._methods.newton.conic import unknowns_of
from jaxsoc._problems.conic.data import stacked, unstacked
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.form import ConicForm, Raw
from jaxsoc._problems.form import Scaling
from jaxsoc._solver.conic_attempts import best_solution
from jaxsoc._solver.conic_batch import chunk_for
from jaxsoc._tracing.members import as_one_member, by_chunks


class _At(NamedTuple):
    raw: Raw
    closed: jax.Array
    factors: jax.Array  # that scale the user's matrix
    v: jax.Array
    mu: jax.Array | None  # None if it is known to be zero
    ok: jax.Array
    levels: jax.Array | None


def _solve_chunk(transpose: bool, members: int, at: _At, rhs: jax.Array) -> jax.Array:
    plan, layout = at.raw.plan, at.raw.plan.layout
    n, free, size = layout.n, layout.free, layout.size

    def stack(x: jax.Array, padding: float = 0) -> jax.Array:
        return jnp.broadcast_to(stacked(layout, x[:, :n], x[:, n:], padding), (size, members))

    ok = jnp.broadcast_to(at.ok, (members,))
    factors = jnp.where(stacked(layout, jnp.ones((1, n), bool), at.closed), stack(at.factors), 0)
    matrix = arranged(layout, *at.raw.matrices(at.levels)[1:]).scaled(factors)
    point = stack(at.v, float(layout.is_unconstrained))
    mu = None if at.mu is None else jnp.broadcast_to(at.mu, (members,))
    _, z, slopes = layout.stack.split(point[free:], mu)

    rhs, solved = stack(rhs), plan.once(best_solution)
    scale = abs(rhs).max(axis=0, keepdims=True)
    unit = jnp.where(ok[None] & (scale > 0), rhs / jnp.where(scale > 0, scale, 1), 0)
    # The unknown of a row is v = s − z, which on a zero row is −z.
    if transpose:
        matrix, rows = matrix.transposed(), widened(unit[n:], n, size)
        goal = unit - 2 * rows - widened(matrix.times(rows)[:n], 0, size)
        # A residual counts by the size of its unknown. A slack, however large, takes up its own.
        sizes = 1 + by_block(layout, abs(jnp.concatenate([point[:free], z])))
        x = solved(matrix, slopes, goal, sizes, ok).w + rows
    else:
        terms = 1 + by_block(layout, abs(point))
        x = unknowns_of(*solved(matrix, slopes, unit, 1 / terms, ok))
        x -= 2 * widened(x[n:free], n, size)
    x = jnp.where(ok[None], x * scale + 0 * scale, 0)  # a NaN in rhs must not pass for zero
    return jnp.concatenate(unstacked(layout, x), axis=1)


@jax.default_matmul_precision("highest")
def _solve_batch(transpose: bool, total: Any, own: Any, at: _At, rhs: jax.Array) -> jax.Array:
    solve = functools.partial(_solve_chunk, transpose)
    return by_chunks(solve, total, chunk_for(at.raw.plan, rhs.dtype), own, at, rhs)


def solve_tangent(
    form: ConicForm,
    scaling: Scaling,
    mu: jax.Array | None,
    ok: jax.Array,
    levels: jax.Array | None,
    w: jax.Array,
    rhs: jax.Array,
    transpose: bool,
) -> jax.Array:
    """Solve with the Jacobian of the scaled equations in w = (x, v), or with its transpose."""
    factors = scaling.weights * jnp.sqrt(scaling.gap)
    at = _At(form.raw(), form.vectors().closed, factors, w, mu, ok, levels)
    return as_one_member(functools.partial(_solve_batch, transpose), at, rhs)
