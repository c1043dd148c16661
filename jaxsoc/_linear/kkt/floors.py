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
    floor: jax.Array
    shortfall: jax.Array


def at_best_floor(
    attempt: Callable[[jax.Array, jax.Array], tuple[T, Shortfall]], blank: T, active: jax.Array
) -> T:
    """The better result of `attempt(floor, wanted)`, for each member. `blank` has its types."""
    finfo = jnp.finfo(jax.tree.leaves(blank)[0].dtype)
    usual, low = (
        jnp.full_like(active, floor, finfo.dtype)
        for floor in (pivot_floor(finfo.dtype), LEAST_FLOOR * float(finfo.eps))
    )
    if finfo.bits > 32:
        return attempt(usual, active)[0]

    def again(carry: tuple[_State, T]) -> tuple[_State, T]:
        (wanted, floor, before), best = carry
        found, (shortfall, is_curable) = attempt(floor, wanted)
        better = (floor == usual) | (wanted & (shortfall < before))
        wanted &= (floor == usual) & is_curable
        return _State(wanted, low, shortfall), choose(better, found, best)

    return loop(lambda carry: carry[0].wanted, again, (_State(active, usual, usual), blank))[1]
