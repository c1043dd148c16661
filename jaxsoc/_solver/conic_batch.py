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
from jaxsoc._problems.conic.boosted import boosted_point, boosted_rows
from jaxsoc._problems.conic.bounds import on_bounds
from jaxsoc._problems.conic.data import Conic, Operator, Pair
from jaxsoc._problems.conic.data_sizes import DataSizes, data_sizes
from jaxsoc._problems.conic.form import ConicForm, Raw
from jaxsoc._problems.conic.lopsided import Restart, Watch
from jaxsoc._problems.form import Point, Scaling
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status, verdict
from jaxsoc._solver.conic import Progress, Request, Units, run_stages
from jaxsoc._solver.solution import History
from jaxsoc._solver.stages import Stage
from jaxsoc._tracing.chunks import on_cpu
from jaxsoc._tracing.lanes import choose, loop
from jaxsoc._tracing.loops import select, vary_like
from jaxsoc._tracing.members import as_one_member, by_chunks

_ROUNDS = 5  # of boosts. More reach further scales, and fail more slowly where there is no solution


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


class _Round(NamedTuple):
    number: jax.Array
    restart: Restart
    tally: Tally
    result: Result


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


def _no_steps(order: Order, members: int, dtype: Any) -> Tally:
    blank = jnp.full((order.limit, members), jnp.nan, dtype)
    rows = blank, blank, blank, blank, jnp.zeros((order.limit, members), jnp.int32)
    return Tally(jnp.zeros(members, jnp.int32), rows if order.history else None)


def _solve_round(
    order: Order, operator: Operator, call: Call, count: Tally, watch: Watch | None
) -> tuple[Result, Progress]:
    stages, limit, members = order.stages, order.limit, len(count.iterations)

    def own(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(x, (members,))

    problem = conic_data.conic(operator, call.vectors, members)
    dtype, data = problem.rhs.dtype, data_sizes(problem)
    start = conic_data.from_user(problem, call.start)
    request = Request(start, own(call.warm), own(call.tol), limit, order.auxiliary, watch)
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


def _solve_boosted(order: Order, blank: Result, members: int, raw: Raw, call: Call) -> Result:
    """Solve in rounds. A member whose blocks turn out lopsided begins again with other boosts."""
    boosts, dtype = raw.boosts, call.tol.dtype
    call, blank = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (members, *leaf.shape[1:])),
        (call, jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape), leaf.dtype), blank)),
    )
    of_rows, of_point = (functools.partial(f, boosts) for f in (boosted_rows, boosted_point))
    watch = Watch(boosts, raw.A, call.vectors.q, call.vectors.b, call.levels, jnp.asarray(True))

    def trip(last: _Round) -> _Round:
        going, levels = last.restart.wanted, last.restart.levels.T
        b, valid = jax.vmap(of_rows)(levels, call.vectors.b), call.vectors.valid & going
        vectors, start = (
            call.vectors._replace(b=b, valid=valid),
            jax.vmap(of_point)(levels, call.start),
        )
        result, progress = _solve_round(
            order,
            conic_data.operator(
                raw.matrices(levels), functools.partial(last.restart.units_of_x, boosts)
            ),
            call._replace(vectors=vectors, start=start, levels=levels),
            last.tally,
            watch._replace(levels=levels, allowed=last.number < _ROUNDS),
        )
        assert progress.restart is not None
        result = jax.vmap(select)(going, result, last.result)
        if __import__("os").environ.get("DBG"):
            jax.debug.print(
                "round {} its {} st {} err {}\n lv {}\n x {}",
                last.number,
                result.iterations,
                result.status,
                result.error,
                levels,
                result.point.free,
            )
        return _Round(last.number + 1, progress.restart, progress.tally, result)

    everyone = watch.unasked()._replace(wanted=jnp.ones(members, bool))
    first = _Round(jnp.int32(0), everyone, _no_steps(order, members, dtype), blank)
    result = loop(lambda last: last.restart.wanted, trip, vary_like(first, (raw, call))).result
    undone = jax.vmap(functools.partial(of_point, undo=True))(result.root.levels, result.point)
    return result._replace(point=undone)


def _solve_chunk(order: Order, members: int, given: Raw | Operator, call: Call) -> Result:
    operator = given if isinstance(given, Operator) else conic_data.operator(given.matrices(None))
    count = _no_steps(order, members, call.tol.dtype)
    return _solve_round(order, operator, call, count, None)[0]


def chunk_for(plan: Plan, dtype: Any) -> int | None:
    return plan.chunk(jnp.dtype(dtype).itemsize) if on_cpu() or plan.on_host else None


@jax.default_matmul_precision("highest")
def _solve_batch(
    order: Order, blank: Result, total: Any, own: Any, arguments: tuple[Raw, Call]
) -> Result:
    (raw, call), (own_raw, own_call) = arguments, own[0]
    given: Any = raw
    solve = functools.partial(_solve_chunk, order)
    if raw.boosts.count:
        solve = functools.partial(_solve_boosted, order, blank)
    elif not any(jax.tree.leaves(own_raw)):
        given = conic_data.operator(raw.matrices(None))
        own_raw = jax.tree.map(lambda _: False, given)
    chunk = chunk_for(raw.plan, call.tol.dtype)
    return by_chunks(solve, total, chunk, (own_raw, own_call), given, call)


def solve_conic(form: ConicForm, order: Order, *call: Any, levels: Any = None) -> Result:
    """Solve one member. Under `vmap`, the members are solved together."""
    if levels is None and form.boosts.count:
        levels = jnp.zeros(form.boosts.count, form.dtype)
    point, number, count = form.origin(), jnp.zeros((), form.dtype), jnp.int32(0)
    row = jnp.zeros(order.limit, form.dtype)
    rows = History(row, row, row, row, row.astype(jnp.int32)) if order.history else None
    units = Scaling(point, jnp.zeros(form.free + form.cone.size, form.dtype), number)
    blank = Result(point, count, count, number, rows, Root(units, number, point, levels))
    types = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), blank)
    solve, given = (
        functools.partial(_solve_batch, order, types),
        Call(form.vectors(), *call, levels),
    )
    return as_one_member(solve, (form.raw(), given), blank=blank)
