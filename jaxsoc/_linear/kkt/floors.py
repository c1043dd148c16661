"""Solving again with a lower floor on the pivots, where the usual one hides too much.

Active constraints that are nearly dependent, as bounds on a run of differences are, have pivots
below the floor of float32. Raising them makes more directions soft than refinement can take up.
But a pivot that cancels needs the usual floor, and only a solve tells which kind matters.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxsoc._linear.kkt.system import pivot_floor
from jaxsoc._linear.sparse.tables import LEAST_FLOOR
from jaxsoc._tracing.lanes import choose, loop

T = TypeVar("T")


class Shortfall(NamedTuple):
    size: jax.Array  # of what a solve left unmet
    is_curable: jax.Array  # whether a lower floor may lessen it


class _State(NamedTuple):
    wanted: jax.Array
    is_second: jax.Array  # one flag for all members
    shortfall: jax.Array
    is_low: jax.Array  # the floor of the best result


def low_floor(dtype: jnp.dtype) -> float:
    return LEAST_FLOOR * float(jnp.finfo(dtype).eps)


def at_best_floor(
    attempt: Callable[[jax.Array, jax.Array], tuple[T, Shortfall]],
    blank: T,
    active: jax.Array,
    low_first: jax.Array,
) -> tuple[T, jax.Array]:
    """The better result of `attempt(floor, wanted)`, for each member, and whether its floor is low.

    `blank` has the result's types. A low floor stands alone only where it leaves nothing unmet.
    """
    finfo = jnp.finfo(jax.tree.leaves(blank)[0].dtype)
    usual, low = (
        jnp.full_like(active, floor, finfo.dtype)
        for floor in (pivot_floor(finfo.dtype), low_floor(finfo.dtype))
    )
    if finfo.bits > 32:
        return attempt(usual, active)[0], low_first

    def again(carry: tuple[_State, T]) -> tuple[_State, T]:
        (wanted, is_second, before, was_low), best = carry
        is_low = low_first ^ is_second
        found, (shortfall, is_curable) = attempt(jnp.where(is_low, low, usual), wanted)
        # In either order, the low floor wins only where the usual one has a curable shortfall.
        is_better = jnp.where(is_low, shortfall < before, ~is_curable | (shortfall <= before))
        best, was_low = choose(~is_second | (wanted & is_better), (found, is_low), (best, was_low))
        wanted &= ~is_second & jnp.where(is_low, shortfall != 0, is_curable)
        return _State(wanted, jnp.asarray(True), shortfall, was_low), best

    first = _State(active, jnp.asarray(False), usual, low_first)
    last, best = loop(lambda carry: carry[0].wanted, again, (first, blank))
    return best, last.is_low
