"""Solving one chunk of conic problems: from the data to each member's status and root."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._methods.conic import Job, Outcome, Tally
from jaxsoc._methods.newton.conic import smooth
from jaxsoc._methods.newton.rules import RELAXING_STEPS, relaxed_within
from jaxsoc._problems.conic import data as conic_data
from jaxsoc._problems.conic import scaling
from jaxsoc._problems.conic.bounds import on_bounds
from jaxsoc._problems.conic.data import Conic, Operator, Pair
from jaxsoc._problems.conic.data_sizes import DataSizes, data_sizes
from jaxsoc._problems.form import Point, Scaling
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status, verdict
from jaxsoc._solver.conic import Progress, Request, Units, Watch, run_stages
from jaxsoc._solver.solution import History
from jaxsoc._solver.stages import Stage
from jaxsoc._tracing.lanes import choose


class Order(NamedTuple):
    """The static part of a call. With no stages, it only fits units to the start."""

    stages: tuple[Stage, ...] = ()
    limit: int = 0  # of iterations
    history: bool = False
    auxiliary: tuple[int, ...] = ()


class Call(NamedTuple):
    """What one member brings, beside its matrices."""

    vectors: conic_data.Vectors
    start: Point
    warm: jax.Array
    tol: jax.Array
    kappa: jax.Array | None
    levels: jax.Array | None  # of the boosts to begin with, if any block has one
    resumes: jax.Array | None = None  # see `Request`


class Root(NamedTuple):
    """Where the derivative is taken, in the boosted program."""

    scaling: Scaling
    mu: jax.Array
    point: Point
    levels: jax.Array | None


class Result(NamedTuple):
    point: Point
    status: jax.Array
    iterations: jax.Array
    error: jax.Array
    history: History | None
    root: Root


def _relaxed(
    problem: Conic, data: DataSizes, progress: Progress, kappa: jax.Array, wanted: jax.Array
) -> tuple[Pair, Units, jax.Array]:
    """The point where s∘z = κe, with its units and μ, or the solution if there is no such point."""
    units, best = scaling.scaled(problem, scaling.plain_sizes(problem, data)), progress.best
    wanted &= (kappa > 0) & jnp.isfinite(kappa)
    mu, count = jnp.sqrt(jnp.where(wanted, kappa, 0) / units.gap), progress.tally.iterations
    close = relaxed_within(precision(mu.dtype).tol, mu)
    job = Job(problem.plan, units, wanted, count + RELAXING_STEPS, close, lambda _: mu)
    start = Outcome(units.scale(best.point), best.change, Tally(count, None))
    end, arrived = smooth(job, start, wanted, jnp.int32(RELAXING_STEPS), mu)
    relaxed = units.unscale(end.point), Units(units.units, units.gap), mu
    return choose(wanted & arrived, relaxed, (best.point, progress.units, 0 * mu))


def no_steps(order: Order, members: int, dtype: Any) -> Tally:
    blank = jnp.full((order.limit, members), jnp.nan, dtype)
    rows = blank, blank, blank, blank, jnp.zeros((order.limit, members), jnp.int32)
    return Tally(jnp.zeros(members, jnp.int32), rows if order.history else None)


def solve_once(
    order: Order, operator: Operator, call: Call, count: Tally, watch: Watch | None
) -> tuple[Result, Progress]:
    stages, limit, members = order.stages, order.limit, len(count.iterations)

    def own(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(x, (members,))

    problem = conic_data.conic(operator, call.vectors, members)
    dtype, data = problem.rhs.dtype, data_sizes(problem)
    start = conic_data.from_user(problem, call.start)
    warm, tol = own(call.warm), own(call.tol)
    request = Request(start, warm, call.resumes, tol, limit, order.auxiliary, watch)
    progress = run_stages(stages, problem, data, request, count)

    best, (iterations, rows) = progress.best, progress.tally
    status = verdict(
        problem.valid, progress.proof, best.error, best.residual, request.tol, iterations >= limit
    )
    point = on_bounds(problem, best.point, status == Status.SOLVED) if stages else best.point
    at, units, mu = best.point, progress.units, jnp.zeros(members, dtype)
    if call.kappa is not None:
        at, units, mu = _relaxed(
            problem,
            data,
            progress,
            own(call.kappa),
            request.warm if not stages else status <= Status.INACCURATE,
        )
    x, z = conic_data.unstacked(problem.plan.layout, units.of_w * problem.factors)
    gap = units.gap[:, None]
    root = Root(
        Scaling(Point(x, z, gap / z), jnp.concatenate([x, z], axis=1) / gap, units.gap),
        mu,
        conic_data.to_user(problem, at),
        call.levels,
    )
    record = None
    if rows is not None:
        is_last = jnp.arange(limit)[:, None] == iterations[None] - 1
        judged = jnp.where(is_last & (status == Status.SOLVED)[None], best.error[None], rows[0])
        record = History(*(row.T for row in (judged, *rows[1:])))
    found = conic_data.to_user(problem, point)
    return Result(found, status, iterations, best.error, record, root), progress
