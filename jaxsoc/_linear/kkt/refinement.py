"""From the proximal step that regularised factors give to the exact one.

The factors undo all of the matrix but its soft directions, whose eigenvalues lie below the
regularisation. Those carry the largest errors of x, so they must be told from null directions,
along which x is not unique.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.kkt.system import Direction, Solve, image
from jaxsoc._tracing.lanes import choose, loop
from jaxsoc._tracing.loops import unlifted

# A direction whose image is fewer roundings than this of its own size is taken for a null one.
# With more, soft directions pass for null. With fewer, rounding passes for a soft direction.
_NULL = 2.0
_ALIGNED = 0.7  # the same for the part of an image along the residual, which rounding seldom hits
# Nearly dependent constraints have a direction that is nearly all multipliers. Their equations
# round only the share that moves x and s, so a smaller image tells it from a null one.
_LEAST_MOVE = 3e-5  # of that share. Less takes redundant constraints for independent ones
_MOVE_MARGIN = 30.0  # on its rounding. More hides such a direction
_SPENT = 0.02  # roundings of the right-hand side. More hides it too, and less chases rounding
_LEAST_NEW = 1e-2  # of a correction, beside the ring. Less keeps rounding, and more repeats work
_LEAST_GAIN = 0.9  # a long correction must cut the squared residual to this share


class Effort(NamedTuple):
    tol: jax.Array | float  # of the weighted residual, relative to the right-hand side
    steps: int
    patience: jax.Array | int  # steps in a row that may gain little
    memory: int = 0  # of corrections. Without it, several soft directions undo each other's gains


class Refined(NamedTuple):
    direction: Direction
    unmet: jax.Array  # the part of the right-hand side that is left
    met: jax.Array  # whether that part is within the tolerance
    singular: jax.Array  # whether it lies along a null direction
    null: Direction  # which is then this one
    soft: jax.Array  # whether a soft direction showed, or may be hiding


class _Correction(NamedTuple):
    direction: Direction
    image: jax.Array


class _State(NamedTuple):
    total: _Correction  # whose image is less the right-hand side
    last: _Correction  # zero at first, then scaled to an image of the length 1 unless it is null
    recent: _Correction | None  # a ring of such ones, with zero for each that was not taken
    first_size: jax.Array
    met: jax.Array
    singular: jax.Array
    soft: jax.Array
    idle: jax.Array
    steps: jax.Array
    going: jax.Array


def weighted_square(weights: jax.Array, x: jax.Array) -> jax.Array:
    return inner(weights * x, weights * x)


def _plus(a: _Correction, factor: jax.Array, b: _Correction) -> _Correction:
    return jax.tree.map(lambda a, b: a + factor[None] * b, a, b)


def square_size(direction: Direction) -> jax.Array:
    return inner(direction.w, direction.w) + inner(direction.s, direction.s)


def _orthogonalised(raw: _Correction, state: _State) -> _Correction:
    """A correction that lies in the span of the ring stays as it is. What is left of it would be
    rounding, whose image is not its own, and later ones would gain from that only on paper."""

    def without(other: _Correction, step: _Correction) -> _Correction:
        return _plus(step, -inner(step.image, other.image), other)

    step = without(state.last, raw)
    if (recent := state.recent) is None:
        return step

    def without_one(k: jax.Array, step: _Correction) -> _Correction:
        return without(jax.tree.map(lambda ring: ring[k], recent), step)

    count = jnp.minimum(state.steps - 1, len(recent.image))
    step = unlifted(lax.fori_loop(0, count, without_one, step))
    cancels = square_size(step.direction) < _LEAST_NEW**2 * square_size(raw.direction)
    return choose(cancels, raw, step)


def _remembered(step: _Correction, taken: jax.Array, state: _State) -> _Correction | None:
    """Later corrections could not make up for one that is remembered but was not taken."""

    def stored(ring: jax.Array, part: jax.Array) -> jax.Array:
        part = jnp.where(taken[None], part, 0)
        return lax.dynamic_update_index_in_dim(ring, part, (state.steps - 1) % len(ring), 0)

    return state.recent and jax.tree.map(stored, state.recent, step)


def refined(
    matrix: Kkt, solve: Solve, rhs: jax.Array, weights: jax.Array, effort: Effort, active: jax.Array
) -> Refined:
    """Solve until the weighted residual is small, or all that is left of it meets a null direction.

    The first correction is taken as it is. Each later one is made orthogonal to the last ones and
    scaled to minimise the residual (Orthomin). A soft direction gains nothing at first, since the
    rounding of the factors outweighs it in its own image. The next correction then comes from that
    image, in place of the residual (Orthodir), which takes the rounding out.

    The weights serve only to stop. A proximal step shortens the plain residual, but it may lengthen
    a weighted one, and minimising that would stall.
    """
    finfo, n = jnp.finfo(rhs.dtype), matrix.layout.n
    eps = float(finfo.eps)
    enough = effort.tol**2 * weighted_square(weights, rhs)
    spent = (_SPENT * eps) ** 2 * inner(rhs, rhs)

    def improve(state: _State) -> _State:
        first, excess = state.steps == 0, state.total.image
        direction = solve(choose(state.idle > 0, state.last.image, -excess))
        step = _orthogonalised(_Correction(direction, image(matrix, *direction)), state)
        square, (dw, ds) = jnp.maximum(inner(step.image, step.image), finfo.tiny), step.direction
        move = inner(dw[:n], dw[:n]) + inner(ds, ds)
        size = move + inner(dw[n:], dw[n:])
        length = jnp.where(first, 1, -inner(excess, step.image) / square)
        total = _plus(state.total, length, step)
        before, after = inner(excess, excess), inner(total.image, total.image)
        rounded = jnp.where(move > _LEAST_MOVE**2 * size, _MOVE_MARGIN**2 * move, size)
        least = (_ALIGNED * eps) ** 2 * jnp.minimum(rounded, size)
        aligned = square * (1 - after / before) > least
        is_null = ~(first | aligned | (square > (_NULL * eps) ** 2 * size))

        gains, usable = first | (after < _LEAST_GAIN * before), state.going & ~is_null
        taken = usable & (gains | (length**2 * size <= state.first_size))
        idle = jnp.where(gains, 0, state.idle + 1)
        total = choose(taken, total, state.total)
        patience = jnp.where(jnp.where(taken, after, before) > spent, effort.patience, 0)
        met = weighted_square(weights, total.image) <= enough
        soft = usable & (square < eps * size) & (gains & ~first | (state.idle > 1))
        kept = jnp.where(usable & ~first, lax.rsqrt(square), is_null.astype(square.dtype))[None]
        step = jax.tree.map(lambda part: kept * part, step)
        return _State(
            total,
            step._replace(direction=choose(state.singular, state.last.direction, step.direction)),
            _remembered(step, taken, state),
            jnp.where(first, size, state.first_size),
            met,
            state.singular | (state.going & is_null),
            state.soft | soft,
            idle,
            state.steps + 1,
            usable & ~met & (idle <= patience) & (state.steps + 1 < effort.steps),
        )

    zero = Direction(jnp.zeros_like(rhs), jnp.zeros_like(rhs[matrix.layout.free :]))
    last, no = _Correction(zero, zero.w), jnp.zeros_like(active)
    ring = jax.tree.map(lambda part: jnp.broadcast_to(part, (effort.memory, *part.shape)), last)
    start = _State(
        _Correction(zero, -rhs),
        last,
        ring if effort.memory else None,
        0 * spent,
        no,
        no,
        no,
        no.astype(jnp.int32),
        jnp.int32(0),
        active,
    )
    end = loop(lambda state: state.going, improve, start)
    direction, excess = end.total
    return Refined(direction, -excess, end.met, end.singular, end.last.direction, end.soft)
