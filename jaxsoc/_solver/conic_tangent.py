"""The linear solve in the derivative of a program or a linear problem."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._linear.kkt import system
from jaxsoc._linear.kkt.floors import Shortfall, at_best_floor
from jaxsoc._linear.kkt.matrix import Kkt, arranged, widened
from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._linear.kkt.refinement import Effort, refined, weighted_square
from jaxsoc._linear.kkt.system import Direction
from jaxsoc._methods.newton.conic import unknowns_of
from jaxsoc._problems.conic.data import stacked, unstacked
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.form import ConicForm, Raw
from jaxsoc._problems.form import Scaling
from jaxsoc._problems.precision import TANGENT_DEPTH, precision
from jaxsoc._solver.conic_batch import chunk_for
from jaxsoc._tracing.lanes import choose, loop
from jaxsoc._tracing.members import as_one_member, by_chunks

_REFINEMENTS = 30
_PATIENCE = 5  # less gives up before a soft direction shows, and more drifts along a null one


class _At(NamedTuple):
    raw: Raw
    closed: jax.Array
    factors: jax.Array  # that scale the user's matrix
    v: jax.Array
    mu: jax.Array | None  # None if it is known to be zero
    ok: jax.Array
    levels: jax.Array | None


class _Attempt(NamedTuple):
    number: jax.Array
    best: Direction
    left: jax.Array  # the part of the right-hand side that `best` does not meet
    shortfall: Shortfall  # of the first attempt
    pivoted: jax.Array
    wanted: jax.Array


def _solved(
    plan: Plan, matrix: Kkt, slopes: StackSlopes, rhs: jax.Array, weights: jax.Array, ok: jax.Array
) -> Direction:
    """Solve by the factors, then by pivoting, then for the part of `rhs` that can be met.

    A system that is too large for pivoting tries a lower floor. Where no derivative exists, part of
    the right-hand side is out of the Jacobian's range, and the solution is huge along its null
    space. Solving again without that part is not.
    """
    constants = precision(rhs.dtype)
    tol, stack = constants.tangent, matrix.layout.stack
    is_large = matrix.layout.size > system.LARGEST_PIVOTED
    square = functools.partial(weighted_square, weights)

    # No slack: where large terms cancel, a residual of a few hundred roundings moves x by a tenth.
    enough = tol**2 * square(rhs)
    effort = Effort(min(tol, TANGENT_DEPTH), _REFINEMENTS, _PATIENCE, constants.memory)
    zero = Direction(jnp.zeros_like(rhs), jnp.zeros_like(rhs[matrix.layout.free :]))

    def solve(factors: system.Either, pivoting: jax.Array, rhs: jax.Array) -> Direction:
        dw, ds = factors(pivoting, rhs)
        if not stack.is_polyhedral:
            # A large dz leaves rounding in ds outside the range of D, which no residual shows.
            ds = stack.apply(slopes, lambda d, c: (d > tol**2).astype(d.dtype), ds)
        return Direction(dw, ds)

    def attempt(factors: system.Either, last: _Attempt) -> _Attempt:
        number, best, left, shortfall, pivoted, wanted = last
        pivoting = wanted & jnp.where(number == 2, pivoted, number == 1)
        goal = jnp.where(number == 2, rhs - left, rhs)
        by_factors = functools.partial(solve, factors, pivoting)
        found = refined(matrix, by_factors, goal, weights, effort, wanted)
        better = wanted & ((number != 1) | (square(found.unmet) < square(left) / 4))
        best, left = choose(better, (found.direction, found.unmet), (best, left))
        is_met = square(left) <= enough
        # Along a soft direction, even a residual of one rounding can hide a large error.
        first = jnp.broadcast_to(number == 0, ok.shape)
        doubted = first & found.soft & ~found.met
        shortfall = choose(first, Shortfall(square(left), doubted), shortfall)
        wanted &= (~is_met & (number < 2)) | (doubted & (not is_large))
        then = number + 1 + ((number == 0) & is_large).astype(jnp.int32)
        return _Attempt(then, best, left, shortfall, better & pivoting, wanted)

    def at_floor(floor: jax.Array, wanted: jax.Array) -> tuple[Direction, Shortfall]:
        step = functools.partial(attempt, system.factor_or_pivot(plan, matrix, slopes, floor))
        first = _Attempt(jnp.int32(0), zero, rhs, Shortfall(floor, wanted), ~wanted, wanted)
        last = loop(lambda each: each.wanted, step, first)
        return last.best, last.shortfall

    if is_large:
        return at_best_floor(at_floor, zero, ok, jnp.zeros_like(ok))[0]
    return at_floor(jnp.full_like(ok, system.pivot_floor(rhs.dtype), rhs.dtype), ok)[0]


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

    rhs, solved = stack(rhs), plan.once(_solved)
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
