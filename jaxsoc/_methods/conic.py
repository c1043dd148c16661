"""What the methods for conic problems share. Every array has the members last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._problems.conic.data import Pair
from jaxsoc._problems.conic.scaling import Scaled

Rows = tuple[jax.Array, ...]  # the fields of a history


class Tally(NamedTuple):
    """The steps that each member has taken, and their history if one is kept."""

    iterations: jax.Array
    history: Rows | None


class Job(NamedTuple):
    """One stage's work, for the members that are `active`."""

    plan: Plan
    units: Scaled
    active: jax.Array
    stop: jax.Array  # the count of iterations at which each member must end
    target: jax.Array  # how far to go, in the method's own measure
    measure: Callable[[Pair], jax.Array]  # the residual of a scaled point, for the history


class Outcome(NamedTuple):
    point: Pair  # scaled
    change: jax.Array  # the magnitudes of the last step in w
    tally: Tally


def counted(
    job: Job,
    count: Tally,
    stepped: jax.Array,
    point: Pair,
    merit: jax.Array,
    *news: jax.Array | int,
) -> Tally:
    """Tally a step. `news` is its length, its μ, and how often it evaluated the equations."""
    history = count.history
    if history is not None and len(history[0]):
        place = jnp.where(stepped, count.iterations, len(history[0])), jnp.arange(stepped.size)
        earlier = history[-1][jnp.maximum(count.iterations - 1, 0), place[1]]
        row = job.measure(point), merit, *news[:-1], earlier + news[-1]
        history = tuple(
            old.at[place].set(jnp.asarray(new, old.dtype), mode="drop")
            for old, new in zip(history, row, strict=True)
        )
    return Tally(count.iterations + stepped.astype(jnp.int32), history)
