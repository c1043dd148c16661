"""Solving a chunk in rounds, where a member with lopsided blocks begins again with other boosts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._methods.conic import Tally
from jaxsoc._problems.conic import data as conic_data
from jaxsoc._problems.conic.boosted import boosted_point, boosted_rows
from jaxsoc._problems.conic.form import Raw
from jaxsoc._problems.conic.lopsided import Constraints, Restart, Resume, Sighting, next_restart
from jaxsoc._solver.conic import Watch
from jaxsoc._solver.conic_chunk import Call, Order, Result, no_steps, solve_once
from jaxsoc._tracing.lanes import loop
from jaxsoc._tracing.loops import select, vary_like

_RESTARTS = 5  # more reach further scales, and fail more slowly where there is no solution


class _Round(NamedTuple):
    """Its arrays have the members first, but for those of the tally."""

    number: jax.Array
    restart: Restart
    tally: Tally
    result: Result


def _round(order: Order, raw: Raw, call: Call, last: _Round) -> _Round:
    boosts, vectors, (going, warm, levels, units, *_) = raw.boosts, call.vectors, last.restart
    shared = raw.A.shape[0] == 1
    A = jax.tree.map(lambda leaf: leaf[0], raw.A) if shared else raw.A

    def ask(seen: Sighting) -> Restart:
        axes: Any = Constraints(None if shared else 0, 0, 0), 0, 0  # type: ignore[arg-type]
        each = jax.vmap(functools.partial(next_restart, boosts), axes)
        return each(Constraints(A, vectors.q, vectors.b), last.restart, seen)

    b = jax.vmap(functools.partial(boosted_rows, boosts))(levels, vectors.b)
    start = jax.vmap(select)(last.restart.resumes != Resume.NOTHING, last.restart.point, call.start)
    start = jax.vmap(functools.partial(boosted_point, boosts))(levels, start)
    own = call._replace(
        vectors=vectors._replace(b=b, valid=vectors.valid & going),
        start=start,
        warm=warm,
        levels=levels,
        resumes=last.restart.resumes,
    )
    watch = Watch(ask, last.restart._replace(wanted=jnp.zeros_like(going)), last.number < _RESTARTS)
    operator = conic_data.operator(raw.matrices(levels), order.auxiliary, units.T)
    result, progress = solve_once(order, operator, own, last.tally, watch)
    assert progress.restart is not None
    result = jax.vmap(select)(going, result, last.result)
    return _Round(last.number + 1, progress.restart, progress.tally, result)


def solve_in_rounds(order: Order, types: Result, members: int, raw: Raw, call: Call) -> Result:
    """`types` are those of one member's result."""
    call = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (members, *leaf.shape[1:])), call)
    assert call.levels is not None
    zero, everyone = jnp.zeros_like(call.vectors.q), jnp.ones(members, bool)
    resumes = jnp.full(members, Resume.NOTHING, jnp.int32)
    first = _Round(
        jnp.int32(0),
        Restart(everyone, call.warm, call.levels, zero + 1, zero, resumes, call.start),
        no_steps(order, members, zero.dtype),
        jax.tree.map(lambda kind: jnp.zeros((members, *kind.shape), kind.dtype), types),
    )
    step = functools.partial(_round, order, raw, call)
    result = loop(lambda last: last.restart.wanted, step, vary_like(first, (raw, call))).result
    undo = jax.vmap(functools.partial(boosted_point, raw.boosts, undo=True))
    assert result.root.levels is not None
    return result._replace(point=undo(result.root.levels, result.point))
