"""The ways to solve the system of a conic derivative, each where the ones before fall short."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt import system
from jaxsoc._linear.kkt.floors import low_floor
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._linear.kkt.refinement import Effort, Refined, refined, square_size, weighted_square
from jaxsoc._linear.kkt.system import Direction
from jaxsoc._problems.precision import TANGENT_DEPTH, precision
from jaxsoc._tracing.lanes import choose, loop

_REFINEMENTS = 30
_PATIENCE = 5  # less gives up before a soft direction shows, and more drifts along a null one
_LARGEST_RESCUED = 2500  # unknowns. Pivoting takes their square in memory, and their cube in time
_HIDDEN = 0.1  # roundings of a residual that may hide an error. Less repeats solves that are right
_HONEST = 10.0  # roundings of a solution that its true residual may have. Less distrusts good ones


class _Way(enum.IntEnum):
    USUAL = 0
    OTHER_FLOOR = 1  # for a system that is too large to pivot at the first doubt
    PIVOTED = 2
    IN_RANGE = 3  # the best way so far, for the part of the right-hand side that it met
    DONE = 4


class _State(NamedTuple):
    way: jax.Array
    best: Direction
    best_way: jax.Array
    left: jax.Array  # the part of the right-hand side that `best` does not meet
    singular: jax.Array  # whether a solve has met a null direction


def _other_floor(dtype: jnp.dtype) -> float:
    """The usual floor of float32 hides soft directions. That of float64 is so low that a run of
    nearly dependent columns can turn the signs of later pivots, which ruins the factors."""
    return low_floor(dtype) if dtype == jnp.float32 else system.BOOST * system.pivot_floor(dtype)


def _unmet(matrix: Kkt, found: Refined, rhs: jax.Array) -> jax.Array:
    """Refinement's own account resolves less than a rounding, but poor factors falsify it."""
    true = rhs - system.image(matrix, *found.direction)
    rounding = (_HONEST * float(jnp.finfo(rhs.dtype).eps)) ** 2 * square_size(found.direction)
    return choose(inner(true, true) <= rounding, found.unmet, true)


def _solve(
    plan: Plan, matrix: Kkt, slopes: StackSlopes, way: jax.Array, dtype: jnp.dtype
) -> system.Solve:
    stack, least_slope = matrix.layout.stack, precision(dtype).tangent ** 2
    usual, other = (dtype.type(floor(dtype)) for floor in (system.pivot_floor, _other_floor))
    floor = jnp.where(way == _Way.OTHER_FLOOR, other, usual)
    may_pivot = np.bool_(matrix.layout.size <= _LARGEST_RESCUED)
    factors = system.factor_or_pivot(plan, matrix, slopes, floor, may_pivot)

    def solve(rhs: jax.Array) -> Direction:
        dw, ds = factors(way == _Way.PIVOTED, rhs)
        if not stack.is_polyhedral:
            # A large dz leaves rounding in ds outside the range of D, which no residual shows.
            ds = stack.apply(slopes, lambda d, c: (d > least_slope).astype(dtype), ds)
        return Direction(dw, ds)

    return solve


def _next_way(
    way: jax.Array, size: int, left: jax.Array, doubted: jax.Array, singular: jax.Array
) -> jax.Array:
    """`left` is the best residual so far, as a share of the right-hand side."""
    constants, eps = precision(left.dtype), float(jnp.finfo(left.dtype).eps)
    # No slack: where large terms cancel, a residual of a few hundred roundings moves x by a tenth.
    is_short, first = ~(left <= constants.tangent), way == _Way.USUAL
    then = jnp.where(is_short & (way < _Way.IN_RANGE), _Way.IN_RANGE, _Way.DONE).astype(way.dtype)
    if size <= system.LARGEST_PIVOTED:
        return jnp.where(first & (doubted | is_short), _Way.PIVOTED, then)
    failed = ~(left <= constants.tol) & ~singular
    # Along a null direction, the rounding of the right-hand side cannot be met.
    doubted &= jnp.where(singular, is_short, left > _HIDDEN * eps) & (left.dtype == jnp.float32)
    is_rescued = failed & (way == _Way.OTHER_FLOOR) & (size <= _LARGEST_RESCUED)
    then = jnp.where(is_rescued, _Way.PIVOTED, then)
    return jnp.where(first & (doubted | failed), _Way.OTHER_FLOOR, then)


def best_solution(
    plan: Plan, matrix: Kkt, slopes: StackSlopes, rhs: jax.Array, weights: jax.Array, ok: jax.Array
) -> Direction:
    """Where no derivative exists, part of the right-hand side is out of the Jacobian's range, and
    the solution is huge along its null space. Solving again without that part is not."""
    constants, square = precision(rhs.dtype), functools.partial(weighted_square, weights)
    tol, tiny = min(constants.tangent, TANGENT_DEPTH), jnp.finfo(rhs.dtype).tiny
    effort = Effort(tol, _REFINEMENTS, _PATIENCE, constants.memory)

    def attempt(last: _State) -> _State:
        way, wanted, again = last.way, last.way < _Way.DONE, last.way == _Way.IN_RANGE
        goal, means = choose(again, (rhs - last.left, last.best_way), (rhs, way))
        solve = _solve(plan, matrix, slopes, means, rhs.dtype)
        found = refined(matrix, solve, goal, weights, effort, wanted)
        unmet = _unmet(matrix, found, goal)
        # Another way must halve the residual, unless the best one has left NaN.
        score = jnp.where(again, 1, 4) * square(unmet)
        better = wanted & jnp.isfinite(score) & ~(score > square(last.left))
        best, best_way, left = choose(
            better | (way == _Way.USUAL),
            (found.direction, way, unmet),
            (last.best, last.best_way, last.left),
        )
        share = jnp.sqrt(square(left) / jnp.maximum(square(rhs), tiny))
        # Along a soft direction, even a residual of one rounding can hide a large error.
        doubted, singular = found.soft & ~found.met, last.singular | found.singular
        then = _next_way(way, matrix.layout.size, share, doubted, singular)
        return _State(then, best, best_way, left, singular)

    zero = Direction(jnp.zeros_like(rhs), jnp.zeros_like(rhs[matrix.layout.free :]))
    way = jnp.where(ok, _Way.USUAL, _Way.DONE).astype(jnp.int32)
    start = _State(way, zero, way, rhs, jnp.zeros_like(ok))
    return loop(lambda state: state.way < _Way.DONE, attempt, start).best
