"""Solving programs and linear problems, a chunk of members at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._problems.conic import data as conic_data
from jaxsoc._problems.conic.data import Operator
from jaxsoc._problems.conic.form import ConicForm, Raw
from jaxsoc._problems.form import Scaling
from jaxsoc._solver.conic_chunk import Call, Order, Result, Root, no_steps, solve_once
from jaxsoc._solver.conic_rounds import solve_in_rounds
from jaxsoc._solver.solution import History
from jaxsoc._tracing.chunks import on_cpu
from jaxsoc._tracing.members import as_one_member, by_chunks


def _solve_chunk(order: Order, members: int, given: Raw | Operator, call: Call) -> Result:
    if not isinstance(given, Operator):
        given = conic_data.operator(given.matrices(None), order.auxiliary)
    count = no_steps(order, members, call.tol.dtype)
    return solve_once(order, given, call, count, None)[0]


def chunk_for(plan: Plan, dtype: Any) -> int | None:
    return plan.chunk(jnp.dtype(dtype).itemsize) if on_cpu() or plan.on_host else None


@jax.default_matmul_precision("highest")
def _solve_batch(
    order: Order, types: Result, total: Any, own: Any, arguments: tuple[Raw, Call]
) -> Result:
    (raw, call), (own_raw, own_call) = arguments, own[0]
    given: Any = raw
    solve = functools.partial(_solve_chunk, order)
    if raw.boosts.count:
        solve = functools.partial(solve_in_rounds, order, types)
    elif not any(jax.tree.leaves(own_raw)):
        given = conic_data.operator(raw.matrices(None), order.auxiliary)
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
        Call._make((form.vectors(), *call, levels, None)),
    )
    return as_one_member(solve, (form.raw(), given), blank=blank)
