"""Running the stages of a conic solve on a chunk of members."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.kkt import system
from jaxsoc._methods.conic import Job, Outcome, Tally
from jaxsoc._methods.interior.predictor_corrector import Options, follow_path
from jaxsoc._methods.newton.conic import smooth
from jaxsoc._methods.newton.polish import Judged, PolishOptions, polish
from jaxsoc._problems.conic import scaling
from jaxsoc._problems.conic.data import Conic, Pair, to_user
from jaxsoc._problems.conic.data_sizes import DataSizes
from jaxsoc._problems.conic.lopsided import Restart, Resume, Sighting
from jaxsoc._problems.conic.scaling import Scaled, Sizes
from jaxsoc._problems.conic.stopping import (
    equation_sizes,
    is_far_inside,
    least_sizes,
    relative,
    yardsticks,
)
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status
from jaxsoc._solver.stages import Stage, Start, Steps, When
from jaxsoc._tracing.lanes import branch, choose, loop, switch
from jaxsoc._tracing.loops import select


class Watch(NamedTuple):
    """What lets a member ask to begin again with other boosts. The members come first."""

    ask: Callable[[Sighting], Restart]
    unasked: Restart
    allowed: jax.Array  # whether there may be another round


class Request(NamedTuple):
    start: Pair
    warm: jax.Array
    resumes: jax.Array | None  # a `Resume`, if the start may be the last round's point
    tol: jax.Array
    limit: int  # of iterations
    auxiliary: tuple[int, ...]  # the variables that nobody asked for
    watch: Watch | None  # if any block has a boost


class Units(NamedTuple):
    of_w: jax.Array
    gap: jax.Array


class Progress(NamedTuple):
    """What the stages so far have achieved, in equilibrated units."""

    best: Judged  # or else a certificate
    units: Units  # that were fitted to it
    last: Pair
    change: jax.Array
    unjudged: jax.Array  # whether `last` is
    proof: jax.Array  # a status that is final though `best` is no solution, or else STALLED
    tally: Tally
    restart: Restart | None


def _is_open(problem: Conic, request: Request, progress: Progress) -> jax.Array:
    unsolved = problem.valid & (progress.best.error > request.tol)
    if progress.restart is not None:
        unsolved &= ~progress.restart.wanted
    return unsolved & (progress.proof == Status.STALLED)


def _scattered(units: Scaled, number: jax.Array) -> Pair:
    """One of a fixed sequence of starts, spread around the problem's own scale."""
    layout, dtype = units.matrix.layout, units.rhs.dtype
    strides = np.random.default_rng(0).uniform(size=(1 + layout.size, 1)).astype(dtype)
    spread = 2 * (number.astype(dtype) * strides % 1) - 1
    w = 3 * 10 ** spread[:1] * spread[1:] + 0 * units.rhs
    s, z, _ = layout.stack.project(w[layout.free :])
    return Pair(jnp.concatenate([w[: layout.free], z]), s)


def _target(stage: Any, tol: jax.Array) -> jax.Array:
    constants, target = precision(tol.dtype), tol * stage.depth
    smoothing = jnp.maximum(constants.smoothing * target, jnp.minimum(target, constants.rounding))
    target = jnp.where(stage.steps == Steps.INTERIOR, constants.path * target, target)
    return jnp.where(stage.steps == Steps.SMOOTHING, smoothing, target)


def _sighting(request: Request, problem: Conic, end: Pair, sizes: Sizes, best: Judged) -> Sighting:
    passed, n = best.error <= request.tol, problem.plan.layout.n
    units = problem.factors[:n]
    curvature = abs(problem.matrix.curvature()) / units / units
    return Sighting(
        near=to_user(problem, choose(passed, best.point, end)),
        sizes=(sizes.unknowns[:n] * units).T,
        least_sizes=(least_sizes(best.change[:n], request.tol, request.auxiliary) * units).T,
        curvature=jnp.broadcast_to(curvature, (n, len(passed))).T,
        z=to_user(problem, best.point).z,
        passed=passed,
        warm=request.warm,
    )


def _watched(request: Request, seen: Sighting, active: jax.Array, now: Progress) -> Progress:
    """Stop the members whose blocks are lopsided. No point of theirs passes, even the last."""
    assert request.watch is not None
    asked = request.watch.ask(seen)
    doubted = active & asked.wanted & seen.passed
    again = active & asked.wanted & request.watch.allowed & (now.tally.iterations < request.limit)
    return now._replace(
        best=now.best._replace(error=jnp.where(doubted, 2 * request.tol, now.best.error)),
        proof=jnp.where(doubted, Status.INACCURATE, now.proof),
        restart=jax.vmap(select)(again, asked, now.restart),
    )


def _run_stage(
    stages: tuple[Stage, ...],
    problem: Conic,
    data: DataSizes,
    request: Request,
    number: jax.Array,
    stage: Any,  # a row of the table, traced
    active: jax.Array,
    progress: Progress,
) -> Progress:
    def every(flag: jax.Array) -> jax.Array:
        return jnp.broadcast_to(flag, active.shape)

    def flag(steps: Steps, name: str) -> Any:
        """The stage's flag, as a constant if every stage with these steps agrees."""
        values = {getattr(each, name) for each in stages if each.steps == steps}
        return np.bool_(*values) if len(values) == 1 else getattr(stage, name)

    origin = choose(every(stage.start == Start.GIVEN), request.start, progress.last)
    origin, change = choose(
        every(stage.start == Start.BEST), progress.best[:2], (origin, progress.change)
    )
    sizes = branch(
        stage.start >= Start.LAST,
        lambda: scaling.fitted_sizes(problem, data, origin.w, change, request.auxiliary),
        lambda: scaling.plain_sizes(problem, data),
    )
    units = scaling.scaled(problem, sizes)
    start = Outcome(units.scale(origin), change / units.units, progress.tally)

    def measure(point: Pair) -> jax.Array:
        w = units.unscale(point).w
        own = equation_sizes(problem, data, scaling.fitted_sizes(problem, data, w, 0 * w))
        return relative(system.image(units.matrix, *point) - units.rhs, own * units.weights)

    stop = jnp.minimum(progress.tally.iterations + stage.budget, request.limit)
    job = Job(problem.plan, units, active, stop, _target(stage, request.tol), measure)

    def followed(end: Outcome, proof: jax.Array) -> Progress:
        point, proved = units.unscale(end.point), active & (proof != Status.STALLED)
        last, change = choose(
            active, (point, end.change * units.units), (progress.last, progress.change)
        )
        best = progress.best._replace(point=choose(proved, point, progress.best.point))
        proof = jnp.where(proved, proof, progress.proof)
        return Progress(
            best, progress.units, last, change, active, proof, end.tally, progress.restart
        )

    def by_interior() -> Progress:
        options = Options(
            stage.start == Start.COLD,
            flag(Steps.INTERIOR, "embedded"),
            flag(Steps.INTERIOR, "careful"),
        )
        return followed(*follow_path(job, options, start))

    def by_smoothing() -> Progress:
        own, warm, careful = start, request.warm | (stage.start != Start.GIVEN), None
        if any(each.start == Start.SCATTERED for each in stages):
            scatter, careful = every(stage.start == Start.SCATTERED), stage.careful
            own = own._replace(point=choose(scatter, _scattered(units, number // 2), own.point))
        return followed(smooth(job, own, warm, stage.patience, 0.0, careful)[0], progress.proof)

    def by_polish() -> Progress:
        sticks = yardsticks(problem, data, sizes, units, origin.w, request.tol, request.auxiliary)
        pivoting, final = flag(Steps.POLISH, "careful"), flag(Steps.POLISH, "final")
        own = job  # a watch needs the multipliers of a polished point
        if request.watch is None and any(each.optional for each in stages):
            waits = stage.optional & (progress.tally.iterations < request.limit)
            own = job._replace(active=active & ~(waits & is_far_inside(units, sticks, start.point)))
        options = PolishOptions(stage.patience, pivoting, final, stage.hope)
        found, hopeless, count = polish(own, sticks, start, options)
        found = found._replace(point=units.unscale(found.point), change=found.change * units.units)
        # Short of a root, an error has no rounding in it, so it cannot be compared with a root's.
        is_first_root = (found.residual <= request.tol) & (progress.best.residual > request.tol)
        better = active & ((found.error < progress.best.error) | (hopeless & is_first_root))
        fitted = Units(units.units, units.gap)
        best, fitted = choose(better, (found, fitted), (progress.best, progress.units))
        unjudged = progress.unjudged & ~active
        proof = jnp.where(hopeless, Status.INACCURATE, progress.proof)
        kept = progress.last, progress.change
        now = Progress(best, fitted, *kept, unjudged, proof, count, progress.restart)
        if request.watch is None:
            return now
        # A start that has failed once would only ask for its own boosts again.
        cold = [k for k, each in enumerate(stages) if each.start == Start.COLD]
        warm = request.warm & (number < min(cold, default=len(stages)))
        seen = _sighting(request._replace(warm=warm), problem, origin, sizes, best)
        return _watched(request, seen, active, now)

    used = sorted({each.steps for each in stages})
    methods = [(by_interior, by_smoothing, by_polish)[steps] for steps in used]
    which = (stage.steps > np.array(used, np.int32)).sum(dtype=jnp.int32)
    return switch(which, *methods)


def run_stages(
    stages: tuple[Stage, ...], problem: Conic, data: DataSizes, request: Request, count: Tally
) -> Progress:
    dtype = problem.rhs.dtype
    kinds = (np.int32, np.int32, np.int32, dtype, np.int32, np.int32, bool, bool, bool, bool, dtype)
    table = stages and Stage(*map(np.array, zip(*stages, strict=True), kinds))  # type: ignore[arg-type]

    def trip(carry: tuple[jax.Array, Progress]) -> tuple[jax.Array, Progress]:
        number, progress = carry
        stage = jax.tree.map(lambda column: jnp.asarray(column)[number], table)
        judges_last = (stage.steps == Steps.POLISH) & (stage.start == Start.LAST)
        active = _is_open(problem, request, progress)
        # Until a point has been judged, a stage runs even with no iterations.
        may_step = (progress.tally.iterations < request.limit) | jnp.isinf(progress.best.error)
        active &= jnp.where(judges_last, progress.unjudged, may_step)
        active &= (stage.when != When.WARM) | request.warm
        active &= (stage.when != When.LOST) | (progress.best.error > precision(dtype).near)
        active &= (stage.when != When.CLOSE) | (progress.best.residual <= 10 * request.tol)
        if request.resumes is not None:
            active &= (stage.when != When.ONWARD) | (request.resumes == Resume.PATH)
        run = functools.partial(_run_stage, stages, problem, data, request, number, stage, active)
        return number + 1, branch(active.any(), lambda: run(progress), lambda: progress)

    def going(carry: tuple[jax.Array, Progress]) -> jax.Array:
        return _is_open(problem, request, carry[1]) & (carry[0] < len(stages))

    zero, worst = jax.tree.map(jnp.zeros_like, request.start), jnp.full_like(request.tol, jnp.inf)
    nothing = Progress(
        Judged(zero, zero.w, worst, worst),
        Units(1 + zero.w, jnp.ones_like(worst)),
        zero,
        zero.w,
        jnp.zeros_like(problem.valid),
        jnp.full_like(count.iterations, Status.STALLED),
        count,
        request.watch and request.watch.unasked,
    )
    if not stages:
        units = scaling.scaled(
            problem, scaling.fitted_sizes(problem, data, request.start.w, zero.w)
        )
        best = nothing.best._replace(point=request.start)
        return nothing._replace(best=best, units=Units(units.units, units.gap))
    if (resumes := request.resumes) is not None:
        last = choose(resumes != Resume.NOTHING, request.start, zero)
        nothing = nothing._replace(last=last, unjudged=resumes == Resume.POLISH)
    return loop(going, trip, (jnp.int32(0), nothing))[1]
