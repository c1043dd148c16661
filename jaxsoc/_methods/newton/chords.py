"""Getting several steps out of one factorisation, for problems large enough that it pays.

After the Newton step, each further one solves with the same factors at the new point, and Broyden's
update corrects it for the steps before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.dense import Solve
from jaxsoc._methods.newton import rules
from jaxsoc._methods.newton.path import Path, Place
from jaxsoc._tracing.loops import select, while_loop


class Move(NamedTuple):
    direction: jax.Array
    mu: jax.Array  # at its end
    evaluations: jax.Array
    end: Place | None = None  # if it has been evaluated


class _Chain(NamedTuple):
    place: Place
    move: Move
    earlier: jax.Array  # the step before the last, or zero
    last: jax.Array
    going: jax.Array


def chords(
    path: Path, solve: Solve, start: Place, bound: jax.Array, close: jax.Array, active: jax.Array
) -> Move:
    """The Newton step and, if its merit is within `bound`, the further ones that lower the merit.

    They end early at a point that misses by no more than `close`.
    """

    def extend(chain: _Chain) -> _Chain:
        place, first = chain.place, chain.move.evaluations == 0
        mu, before = path.next_mu(place), path.merit(place)
        step = rules.broyden(-solve(path.predicted(place, mu), False), chain.earlier, chain.last)
        reached = path.place(place.w + step, mu)
        merit, count = path.merit(reached), chain.move.evaluations + 1
        longer = Move(chain.move.direction + step, mu, count, reached)
        move = select(first | (merit < before), longer, chain.move._replace(evaluations=count))
        going = (merit <= jnp.where(first, bound, rules.CHORD_GAIN * before)) & (
            reached.at.miss > close
        )
        going &= rules.has_chord_left(count, merit, before)
        return _Chain(reached, move, chain.last, step, going)

    none = jnp.zeros_like(start.w)
    chain = _Chain(start, Move(none, start.mu, jnp.int32(0), start), none, none, active)
    return while_loop(lambda chain: chain.going, extend, chain).move
