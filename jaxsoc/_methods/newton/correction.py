"""The solves of one step of the polish: those that estimate the error in x, and the step itself."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt import compensated, system
from jaxsoc._linear.kkt.floors import Shortfall, at_best_floor
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.kkt.refinement import Effort, refined
from jaxsoc._methods.conic import Job
from jaxsoc._methods.newton.conic import Place
from jaxsoc._problems.conic.stopping import Yardsticks, relative
from jaxsoc._problems.precision import precision
from jaxsoc._tracing.lanes import Flag, choose, loop

WISHED = 0.2  # steps that still gain go on to this share of the correction that is allowed
PAST_KINK = 1e-3  # the error that a stretched step may have. Less is finer than the line search
_EFFORT = Effort(tol=1e-3, steps=20, patience=8)  # less leaves soft directions unseen
_NOISY = 1000  # roundings: a residual below this may be nothing else
_UNMET = 8  # roundings: an active set that leaves more than this unmet is suspect
_SURELY_UNMET = 100  # less than this may be the sample's own, unless it is most of the residual
_FINEST = 0.1  # roundings that a compensated residual resolves. Less follows the solve's own error
_LEAST_TURN = 1e3  # default tolerances, of the slopes. Less takes a cone's curvature for a kink
_NEAR_KINK = 2.0  # corrections. Their sample may point away from a kink that the step would cross
_HELD = 1e-5  # of a push: what may be left. More misses a free direction, and less is seldom met
_UNSEEN = 0.05  # of the tolerance: what a correction may leave unmet. Less takes more steps


class _Goal(enum.IntEnum):
    """What a member solves for next. Along a null direction x is not unique, so a result that is
    too large is found `AGAIN`, without the part of its right-hand side that cannot be met."""

    HOLD = 0  # whether other equations hold the variables that have very little curvature
    CORRECTION = 1  # with a sample of the rounding
    CORRECTION_AGAIN = 2
    NOISE = 3  # how far rounding moves the entry that the correction moves most
    NOISE_AGAIN = 4
    STEP = 5
    NOTHING = 6


class Means(NamedTuple):
    sample: jax.Array  # which of the two samples of rounding to take
    low_floor: jax.Array  # whether to try the low floor on the pivots first
    pivoting: Flag


class Solves(NamedTuple):
    step: system.Direction
    correction: jax.Array  # its magnitudes
    noise: jax.Array
    unsampled: jax.Array  # the error of the worst entry without the sample, which may cancel it
    stuck: jax.Array  # whether it seems that no step within this active set meets the residual
    blocked: jax.Array  # and the step itself does not meet it
    crosses: jax.Array  # whether the active set is about to change
    is_partial: jax.Array  # whether the correction fell short, so that it bounds no error
    is_root: jax.Array  # whether only rounding is left, and no other point nearby is as good


class _State(NamedTuple):
    found: Solves
    goal: jax.Array
    is_held: jax.Array  # what `HOLD` found
    rhs: jax.Array
    soft: jax.Array  # whether the matrix may have a soft direction
    near_kink: jax.Array
    singular: jax.Array  # whether a solve has met a null direction
    null: system.Direction  # the first such, or zero
    shortfall: Shortfall  # of the first solve


def solves_at(
    job: Job, sticks: Yardsticks, place: Place, residual: jax.Array, means: Means
) -> tuple[Solves, jax.Array]:
    """The correction and, if that is too large, the step. `residual` is the relative one.

    The second result is the next step's `low_floor`.
    """
    if compensated.is_compensated(matrix := job.units.matrix):
        exact = compensated.residual_of(matrix, *place.point, job.units.rhs, sticks.terms)
        place = place._replace(residual=exact)

    def attempt(floor: jax.Array, active: jax.Array) -> tuple[Solves, Shortfall]:
        own = job._replace(active=active)
        return _solves(own, sticks, place, residual, means, floor)

    return at_best_floor(attempt, _blank(job, place), job.active, means.low_floor)


def _blank(job: Job, place: Place) -> Solves:
    zero, no = 0 * job.target, jnp.zeros_like(job.active)
    return Solves(system.Direction(*place.point), place.residual, zero, zero, no, no, no, no, no)


def _kinks(
    matrix: Kkt, sticks: Yardsticks, place: Place, residual: jax.Array, direction: system.Direction
) -> tuple[jax.Array, jax.Array]:
    """Whether a direction passes a kink, and whether one is near, as far as the residual can tell.

    Past a kink the slopes, and so the derivative, are others, and s has left the direction's line.
    """
    free, stack, dtype = matrix.layout.free, matrix.layout.stack, residual.dtype
    v, dv = place.unknowns[free:], direction.s - direction.w[free:]
    s, _, slopes = stack.project(v + dv)
    turn = stack.block_max(abs(stack.held(slopes) - stack.held(place.slopes)))
    bend = jnp.where(turn > _LEAST_TURN * precision(dtype).tol, s - place.point.s - direction.s, 0)
    roundings = _FINEST if compensated.is_compensated(matrix) else _UNMET
    least = roundings * float(jnp.finfo(dtype).eps)
    passes = relative(bend, sticks.terms[free:]) > least
    is_near = passes | (stack.block_sum(abs(v) - _NEAR_KINK * abs(dv)) < 0).any(axis=0)
    return passes & (residual > least), is_near & (residual > least)


def _solves(
    job: Job, given: Yardsticks, place: Place, residual: jax.Array, means: Means, floor: jax.Array
) -> tuple[Solves, Shortfall]:
    matrix, target, eps = job.units.matrix, job.target, float(jnp.finfo(residual.dtype).eps)
    constants, symmetric = precision(residual.dtype), matrix.layout.symmetric
    pivoting = means.pivoting if matrix.layout.size <= system.LARGEST_PIVOTED else np.False_
    factors = system.factor_or_pivot(job.plan, matrix, place.slopes, floor, pivoting)
    solve, far = functools.partial(factors, job.active), residual > target
    # Where only rounding is left, its sample may cancel by chance. A correction that is too large
    # is examined too: it shows the sensitive entry, which one that passes by luck would not.
    is_noisy, is_settled = residual < _NOISY * eps, residual <= _UNMET * eps
    # What is unmet moves the step along a null direction, which must outweigh the rest of the step.
    least_unmet = jnp.maximum(
        jnp.minimum(jnp.maximum(residual / 2, _UNMET * eps), _SURELY_UNMET * eps),
        residual * system.pivot_floor(residual.dtype) / PAST_KINK,
    )

    def one_solve(state: _State) -> _State:
        goal, wanted, earlier = state.goal, state.goal < _Goal.NOTHING, state.found
        pushed, first = goal == _Goal.HOLD, wanted & (far | (goal == _Goal.CORRECTION))
        tol = jnp.where(goal < _Goal.NOISE, constants.resolution * eps / (residual + eps), 1)
        tol = jnp.where(pushed, tol.dtype.type(_HELD), tol)
        patience = _EFFORT.patience * state.soft.astype(jnp.int32)
        effort = Effort(jnp.minimum(tol, _EFFORT.tol), _EFFORT.steps, patience)
        solved = refined(matrix, solve, state.rhs, 1 / given.terms, effort, wanted)
        dw = solved.direction.w
        is_held = state.is_held | (pushed & solved.met & ~solved.soft)
        sticks = given.held_where(is_held)

        moves = abs(dw) + widened(sticks.released(matrix, place.point.w, dw, residual), 0, len(dw))
        correction = choose(first | (goal == _Goal.CORRECTION_AGAIN), moves, earlier.correction)
        probed = (goal == _Goal.NOISE) | (goal == _Goal.NOISE_AGAIN)
        noise = jnp.where(probed, sticks.of_noise(dw), earlier.noise)
        # Only a symmetric matrix has rows like its columns.
        is_row = probed & solved.met & symmetric
        unsampled = jnp.where(
            is_row, sticks.exchange * abs(inner(dw, place.residual)), earlier.unsampled
        )
        # What the correction left unmet may move x as far as that many roundings do.
        left = jnp.minimum(state.shortfall.size, residual) / eps
        unsampled = jnp.maximum(unsampled, jnp.where(state.shortfall.is_curable, noise * left, 0))
        unmet = relative(solved.unmet, sticks.terms * sticks.gain)
        at_odds = sticks.is_at_odds(solved.null.w, place.residual) & symmetric
        stuck = (jnp.minimum(unmet, residual) > least_unmet) | (at_odds & is_settled)
        stuck &= solved.singular
        is_partial = jnp.minimum(unmet, residual) > _UNSEEN * jnp.maximum(target, constants.tol)
        is_partial &= ~far & ~solved.singular
        # The yardsticks of a variable with very little curvature hold for the usual floor alone.
        is_curable = ~solved.met & ~solved.singular & sticks.is_firm.all(axis=0)
        shortfall = Shortfall(jnp.where(solved.met, 0, unmet), is_curable)
        # With a null direction the program is degenerate. A further step then decides more only
        # if redundant constraints disagree, by clearing the rest of the residual away.
        crosses = ~far & solved.singular & at_odds
        passes_kink, near_kink = _kinks(matrix, sticks, place, residual, solved.direction)
        # One right-hand side can miss a soft direction by chance, so the next one looks for it too.
        soft, near_kink, stuck, crosses, is_partial = choose(
            first,
            (solved.soft | ~solved.singular, near_kink, stuck, crosses, is_partial),
            (state.soft, state.near_kink, earlier.stuck, earlier.crosses, earlier.is_partial),
        )
        # Only the step, which has no sample in it, tells on which side of a kink the root lies.
        crosses |= (goal == _Goal.STEP) & ~far & ~solved.singular & passes_kink
        # Beside a null direction, the worst entry is still unique if it has a row.
        is_unique = ~solved.singular & (first | (goal == _Goal.NOISE) & symmetric)
        is_root = earlier.is_root | (is_unique & is_settled)

        large = sticks.of_correction(correction, WISHED * sticks.variables) > target
        missed = large | (unsampled > target) | stuck | crosses | is_partial | near_kink
        error, worst_entry = sticks.worst_entry(correction)
        doubtful = is_noisy & (error >= constants.beyond_doubt * target)
        then = jnp.where(missed & (goal < _Goal.STEP), _Goal.STEP, _Goal.NOTHING).astype(goal.dtype)
        then = jnp.where(doubtful & (goal < _Goal.NOISE), _Goal.NOISE, then)
        again = (goal == _Goal.CORRECTION) & large | (goal == _Goal.NOISE) & (noise > target)
        again &= solved.singular
        rhs = choose(then == _Goal.STEP, -place.residual, worst_entry)
        rhs = choose(pushed, sticks.with_rounding(-place.residual, means.sample), rhs)
        step, blocked = choose(
            wanted, (solved.direction, stuck & ~solved.met), (earlier.step, earlier.blocked)
        )
        return _State(
            Solves(
                step, correction, noise, unsampled, stuck, blocked, crosses, is_partial, is_root
            ),
            jnp.where(again | pushed, goal + 1, then),
            is_held,
            choose(again, state.rhs - jnp.where(sticks.is_firm, solved.unmet, 0), rhs),
            soft,
            near_kink,
            state.singular | (solved.singular & ~pushed),
            choose(solved.singular & ~pushed & ~state.singular, solved.null, state.null),
            choose(first, shortfall, state.shortfall),
        )

    is_enlarged = (given.gain > 1).any(axis=0)
    goal = jnp.where(far, _Goal.STEP, jnp.where(is_enlarged, _Goal.HOLD, _Goal.CORRECTION))
    goal = jnp.where(job.active, goal, _Goal.NOTHING).astype(jnp.int32)
    rhs = given.with_rounding(-place.residual, means.sample)
    rhs = choose(far, -place.residual, choose(is_enlarged, given.push(means.sample), rhs))
    nothing = _blank(job, place)._replace(correction=rhs)
    zero = jax.tree.map(jnp.zeros_like, nothing.step)
    no = jnp.zeros_like(far)
    first = _State(nothing, goal, no, rhs, job.active, no, no, zero, Shortfall(target, no))
    found, *_, null, shortfall = loop(lambda state: state.goal < _Goal.NOTHING, one_solve, first)
    if matrix.layout.stack.is_polyhedral:
        return found, shortfall
    unseen = jnp.where(far, 0, given.of_null_direction(matrix, place.slopes, null))
    return found._replace(noise=jnp.maximum(found.noise, unseen)), shortfall
