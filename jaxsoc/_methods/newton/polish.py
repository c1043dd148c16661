"""Newton steps at μ = 0, which end every solve of a conic problem and judge its answer.

The pair is then exactly complementary, so the active set is decided, and the next correction
estimates the error in x.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt.compensated import is_compensated
from jaxsoc._methods.conic import Job, Outcome, Tally, counted
from jaxsoc._methods.newton.conic import Place, place_at, unknowns_of
from jaxsoc._methods.newton.correction import PAST_KINK, WISHED, Means, Solves, solves_at
from jaxsoc._problems.conic.data import Pair
from jaxsoc._problems.conic.stopping import Yardsticks, interior_error, relative
from jaxsoc._problems.precision import precision
from jaxsoc._tracing.lanes import Flag, choose, loop

_GROWTH = 20.0  # of the error in one step. More jumps over kinks, and less creeps up to them
_BISECTIONS = 12
_REDRAWS = 2  # steps from a root, which change only its rounding. More would pass it by chance
_DECIDING = 8  # steps to settle the active set of an x that has passed. Fewer leave wrong gradients
_STRETCH = 4.0  # sizes of the unknowns: how far along a null direction a kink is looked for
# Times the target: the least errors of such points. They just fail, so that the next stage begins
# at one of them rather than at a point that fails for its residual.
_UNSETTLED, _STRAYED, _NOT_OPTIMAL = 1.0005, 1.001, 1.002
_UNDECIDED = 3.0  # the same for the strict error, where the active set is about to change
HOPELESS = 1.5  # times the target. The measure varies by about this much among nearby points
_SCATTER = 3.0  # times the noise: a step that may be nothing else. Less follows rounding
# A multiplier is in doubt below this many times the largest correction of any, up to so many
# roundings of its own size. More costs a factorisation more often, and less passes a wrong vertex.
_DOUBT, _MOST_DOUBT = 4.0, 1000


class Judged(NamedTuple):
    point: Pair
    change: jax.Array
    error: jax.Array  # what `tol` bounds
    residual: jax.Array  # the part of it that is not the correction


class PolishOptions(NamedTuple):
    patience: jax.Array  # steps in a row that may gain little
    pivoting: Flag
    final: Flag
    hope: jax.Array  # times the target: a root with a larger error is worth no further try


class _State(NamedTuple):
    place: Place
    residual: jax.Array
    best: Judged
    record: jax.Array  # the least strict error so far
    noise: jax.Array  # the most that rounding was found to cause
    sample: jax.Array  # which of the two samples of rounding comes next
    low_floor: jax.Array  # whether it served the last step better
    has_root: jax.Array
    undecided: jax.Array  # whether a step from the best point changes its active set
    idle: jax.Array
    loosened: jax.Array  # whether the slopes were replaced, so that no step may follow
    going: jax.Array
    tally: Tally


class _Search(NamedTuple):
    place: Place
    residual: jax.Array
    length: jax.Array
    width: jax.Array  # the next change of the length
    trials: jax.Array
    going: jax.Array


def _at_least(condition: jax.Array, least: jax.Array | float, error: jax.Array) -> jax.Array:
    return jnp.where(condition, jnp.maximum(error, least), error)


def _search(
    job: Job,
    sticks: Yardsticks,
    state: _State,
    solves: Solves,
    error: jax.Array,
    active: jax.Array,
) -> _Search:
    """Take the whole step or, if that raises the error much, stop just past the kink that does.

    With a wrong active set the step runs far along a flat direction. The first row that it
    crosses is then the one to change sides. Where the residual is too small to drive the step
    that far, the step is stretched.
    """
    step = unknowns_of(*solves.step)
    stretch = jnp.maximum(_STRETCH / relative(solves.step.w, sticks.unknowns), 1)
    step *= jnp.where(solves.blocked, stretch, 1)[None]
    error = _at_least(solves.blocked, PAST_KINK, error)

    def attempt(search: _Search) -> _Search:
        moved = state.place.unknowns + search.length[None] * step
        place = place_at(job, choose(active, moved, state.place.unknowns))
        residual = relative(place.residual, sticks.equations)
        long, short = residual > _GROWTH * error, (residual < 2 * error) & (search.length < 1)
        going = search.going & (long | short) & (search.trials < _BISECTIONS)
        length = search.length + jnp.where(going, jnp.where(long, -search.width, search.width), 0)
        trials = search.trials + search.going.astype(jnp.int32)
        return _Search(place, residual, length, search.width / 2, trials, going)

    one = jnp.ones_like(error)
    first = _Search(state.place, state.residual, one, one / 2, jnp.zeros_like(state.idle), active)
    return loop(lambda search: search.going, attempt, first)


def _errors(job: Job, sticks: Yardsticks, state: _State, solves: Solves) -> tuple[jax.Array, ...]:
    """The error that `tol` bounds, and the stricter one that further steps are to lower."""
    least = jnp.maximum(state.residual, solves.unsampled)
    least = _at_least(solves.is_partial, _NOT_OPTIMAL * job.target, least)
    error, strict = (
        jnp.maximum(least, sticks.of_correction(solves.correction, sizes))
        for sizes in (sticks.sizes_at(state.residual), WISHED * sticks.variables)
    )
    # A residual that no step removes, and that moves x, is a slope down which the cost still falls.
    # If it moves the multipliers alone, x is right and only its derivative can gain.
    dw, n = solves.step.w, len(sticks.lenient)
    descends = solves.stuck & (10 * relative(dw[:n], sticks.terms[:n]) > relative(dw, sticks.terms))
    return (
        _at_least(descends, _NOT_OPTIMAL * job.target, jnp.maximum(error, solves.noise)),
        _at_least(solves.crosses, _UNDECIDED * job.target, strict),
    )


def _compared(
    job: Job, sticks: Yardsticks, start: Pair, state: _State, error: jax.Array
) -> tuple[jax.Array, Judged]:
    """Whether the point has strayed from where the yardsticks hold, and the best point so far.

    An x that has passed is still right with other multipliers. But its correction saw no further
    than the next kink, so it is wrong if a point beyond lies further off than that point's error.
    """
    w, best = state.place.point.w, state.best
    moved = sticks.of_correction(w - best.point.w, sticks.lenient)
    strayed = relative(w - start.w, sticks.terms) > 0.5
    strayed &= jnp.maximum(best.error, moved) > job.target
    refutes = state.going & ~strayed & (state.residual <= job.target)
    return strayed, best._replace(error=_at_least(refutes, moved - error, best.error))


def _step(
    job: Job, sticks: Yardsticks, start: Pair, options: PolishOptions, state: _State
) -> _State:
    """Judge the point, keep it if it is the best, and step on unless it is good enough."""
    place, residual, target = state.place, state.residual, job.target
    own = job._replace(active=state.going)
    means = Means(state.sample, state.low_floor, options.pivoting)
    solves, low_floor = solves_at(own, sticks, place, residual, means)
    error, strict = _errors(job, sticks, state, solves)
    strayed, best = _compared(job, sticks, start, state, error)
    noise = jnp.maximum(state.noise, jnp.where(strayed, 0, solves.noise))
    hopeless = noise > HOPELESS * target

    # Of the points that have strayed, the next stage is to begin at the one with the least error.
    least = _STRAYED * target + (_NOT_OPTIMAL - _STRAYED) * error
    judged = Judged(place.point, solves.correction, _at_least(strayed, least, error), residual)
    passed = best.error <= target
    finer = jnp.where(solves.crosses == state.undecided, strict < state.record, state.undecided)
    better = jnp.where(passed, (error <= target) & finer, judged.error < best.error)
    better |= hopeless & (residual <= target)  # an earlier error had no rounding in it
    best, undecided = choose(
        state.going & better, (judged, solves.crosses), (best, state.undecided)
    )

    idle = jnp.where(strict < state.record / 2, 0, state.idle + 1)
    # A step over a kink raises the residual, and only the one after it shows the gain.
    at_kink = solves.crosses | (residual > target)
    patience = jnp.where(solves.is_root & ~at_kink, _REDRAWS, options.patience)
    decidable = undecided & is_compensated(job.units.matrix)  # or else the steps follow rounding
    to_improve = jnp.where(decidable, _DECIDING, 1 + at_kink.astype(idle.dtype))
    allowed = jnp.where(best.error <= target, to_improve, patience)
    # What the sample of rounding adds to a correction, no step takes away.
    remaining = sticks.of_correction(solves.step.w, WISHED * sticks.variables)
    has_arrived = (remaining <= target) & ~at_kink & ~solves.is_partial
    wishes = (strict > target) & (idle < allowed) & ~(has_arrived & (error <= target))
    going = state.going & ~state.loosened & (wishes | solves.stuck) & jnp.isfinite(strict)
    # A point that cannot pass is still returned, so it is taken as far as rounding allows.
    finest = target if is_compensated(job.units.matrix) else _SCATTER * noise
    going &= ~hopeless | (sticks.of_correction(solves.step.w, sticks.widest) > finest)
    going &= state.tally.iterations < job.stop
    found = _search(job, sticks, state, solves, strict, going)

    # A kink on the way shows that the active set is wrong. With none, the data are at odds.
    released = ((found.place.point.s == 0) != (place.point.s == 0)).any(axis=0)
    wrong = going & solves.stuck & (released | (found.length < 1))
    matters = residual > precision(residual.dtype).beyond_doubt * target
    refuted = wrong & better & matters & ~options.final  # the last try has no better point to come
    best = best._replace(error=_at_least(refuted, _NOT_OPTIMAL * target, best.error))
    going &= wrong | (wishes & (~solves.blocked | (residual > target)))
    news = found.place.size, found.length, 0, found.trials
    return _State(
        found.place,
        found.residual,
        best,
        _at_least(wrong, jnp.full_like(strict, jnp.inf), jnp.minimum(state.record, strict)),
        noise,
        state.sample ^ (state.going & (residual <= target)),
        low_floor,
        state.has_root | (state.going & solves.is_root & ~strayed),
        undecided,
        idle,
        state.loosened,
        going,
        counted(job, state.tally, going, found.place.point, *news),
    )


def _loosened(job: Job, sticks: Yardsticks, state: _State) -> _State:
    """Have a point that passed judged again, as if its doubtful multipliers were zero.

    Their constraints may be all that holds x from a soft direction.
    """
    free, stack, place = job.plan.layout.free, job.plan.layout.stack, state.place
    eps, center = float(jnp.finfo(job.target.dtype).eps), stack.center(job.target.dtype)
    doubt = _DOUBT * state.best.change[free:].max(axis=0, keepdims=True)
    doubt = jnp.minimum(doubt, _MOST_DOUBT * eps * sticks.unknowns[free:])
    slopes = stack.project(place.unknowns[free:] + doubt * center)[2]
    released = inner(stack.held(place.slopes) - stack.held(slopes), center)
    lets_go = released > 0.25  # each constraint counts at least 1/2
    again = (
        lets_go & ~state.loosened & (jnp.maximum(state.best.error, state.residual) <= job.target)
    )
    return state._replace(
        place=place._replace(slopes=slopes), loosened=state.loosened | again, going=again
    )


def polish(
    job: Job, sticks: Yardsticks, start: Outcome, options: PolishOptions
) -> tuple[Judged, jax.Array, Tally]:
    """Step until the error meets the target or stops falling, and return the best point.

    The second result tells that rounding alone moves x too far. Further tries could then pass only
    by chance. If no active set settles, the start may be the best point. Nothing estimates the
    error of its x, so it passes only where the try is `final`.
    """
    place, worst = place_at(job, unknowns_of(*start.point)), jnp.full_like(job.target, jnp.inf)
    no = jnp.zeros_like(job.active)
    first = _State(
        place,
        relative(place.residual, sticks.equations),
        Judged(start.point, start.change, worst, worst),
        record=worst,
        noise=jnp.zeros_like(worst),
        sample=no,
        low_floor=no,
        has_root=no,
        undecided=no,
        idle=jnp.zeros_like(start.tally.iterations),
        loosened=no,
        going=job.active,
        tally=start.tally,
    )
    step = functools.partial(_step, job, sticks, start.point, options)
    while_going = functools.partial(loop, lambda state: state.going)
    last = while_going(lambda state: _loosened(job, sticks, while_going(step, state)), first)

    hopeless = last.noise > HOPELESS * job.target
    residual = interior_error(job.units, sticks, start.point)
    unsettled = (last.best.residual > job.target) & (residual <= job.target)
    error = jnp.where(options.final, residual, _UNSETTLED * job.target)
    # A point may owe its small error to a sample of rounding that missed what another one showed.
    at_least_noise = jnp.maximum(last.best.error, last.noise)
    best = last.best._replace(error=jnp.where(hopeless, last.noise, at_least_noise))
    best = choose(unsettled & ~hopeless, Judged(start.point, start.change, error, residual), best)
    hopeless |= last.has_root & (best.error > options.hope * job.target)
    return best, hopeless, last.tally
