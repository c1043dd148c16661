"""Solving programs and linear problems, a chunk of members at a time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._methods.conic import Job, Outcome, Tally
from jaxsoc._methods.newton.conic import smooth
from jaxsoc._methods.newton.rules import RELAXING_STEPS, relaxed_within
from jaxsoc._problems.conic import data as conic_data
from jaxsoc._problems.conic import scaling
from jaxsoc._problems.conic.bounds import on_bounds
from jaxsoc._problems.conic.data import Conic, Operator, Pair
from jaxsoc._problems.conic.data_sizes import DataSizes, data_sizes
from jaxsoc._problems.conic.form import ConicForm, Raw
from jaxsoc._problems.form import Point, Scaling
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status, verdict
from jaxsoc._solver.conic import Progress, Request, Units, run_stages
from jaxsoc._solver.solution import History
from jaxsoc._solver.stages import Stage
from jaxsoc._tracing.chunks import on_cpu
from jaxsoc._tracing.lanes import choose
from jaxsoc._tracing.members import as_one_member, by_chunks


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


class Root(NamedTuple):
    """Where the derivative is taken."""

    scaling: Scaling
    mu: jax.Array
    point: Point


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


def _solve_chunk(order: Order, members: int, given: Raw | Operator, call: Call) -> Result:
    stages, limit = order.stages, order.limit

    def own(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(x, (members,))

    operator = given if isinstance(given, Operator) else conic_data.operator(given.matrices())
    problem = conic_data.conic(operator, call.vectors, members)
    dtype, data = problem.rhs.dtype, data_sizes(problem)
    rows: tuple[jax.Array, ...] | None = None
    if order.history:
        blank = jnp.full((limit, members), jnp.nan, dtype)
        rows = blank, blank, blank, blank, jnp.zeros((limit, members), jnp.int32)
    start = conic_data.from_user(problem, call.start)
    request = Request(start, own(call.warm), own(call.tol), limit, order.auxiliary)
    progress = run_stages(
        stages, problem, data, request, Tally(jnp.zeros(members, jnp.int32), rows)
    )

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
    )
    record = None
    if rows is not None:
        is_last = jnp.arange(limit)[:, None] == iterations[None] - 1
        judged = jnp.where(is_last & (status == Status.SOLVED)[None], best.error[None], rows[0])
        record = History(*(row.T for row in (judged, *rows[1:])))
    return Result(conic_data.to_user(problem, point), status, iterations, best.error, record, root)


def chunk_for(plan: Plan, dtype: Any) -> int | None:
    return plan.chunk(jnp.dtype(dtype).itemsize) if on_cpu() or plan.on_host else None


@jax.default_matmul_precision("highest")
def _solve_batch(order: Order, total: Any, own: Any, arguments: tuple[Raw, Call]) -> Result:
    (raw, call), (own_raw, own_call) = arguments, own[0]
    given: Any = raw
    if not any(jax.tree.leaves(own_raw)):
        given = conic_data.operator(raw.matrices())
        own_raw = jax.tree.map(lambda _: False, given)
    solve, chunk = functools.partial(_solve_chunk, order), chunk_for(raw.plan, call.tol.dtype)
    return by_chunks(solve, total, chunk, (own_raw, own_call), given, call)


def solve_conic(form: ConicForm, order: Order, *call: Any) -> Result:
    """Solve one member. Under `vmap`, the members are solved together."""
    solve = functools.partial(_solve_batch, order)
    point, number, count = form.origin(), jnp.zeros((), form.dtype), jnp.int32(0)
    row = jnp.zeros(order.limit, form.dtype)
    rows = History(row, row, row, row, row.astype(jnp.int32)) if order.history else None
    units = Scaling(point, jnp.zeros(form.free + form.cone.size, form.dtype), number)
    blank = Result(point, count, count, number, rows, Root(units, number, point))
    return as_one_member(solve, (form.raw(), Call(form.vectors(), *call)), blank=blank)
