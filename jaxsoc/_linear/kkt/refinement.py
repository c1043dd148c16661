"""From the proximal step that regularised factors give to the exact one.

The factors undo all of the matrix but its soft directions, whose eigenvalues lie below the
regularisation. Those carry the largest errors of x, so they must be told from null directions,
along which x is not unique.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.numerics import small
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.kkt.system import Direction, Solve, image
from jaxsoc._tracing.lanes import choose, loop

# A direction whose image is fewer roundings than this of its own size is taken for a null one.
# With more, soft directions pass for null. With fewer, rounding passes for a soft direction.
_NULL = 2.0
_ALIGNED = 0.7  # the same for the part of an image along the residual, which rounding seldom hits
_LEAST_GAIN = 0.9  # a long correction must cut the squared residual to this share


class Effort(NamedTuple):
    tol: jax.Array | float  # of the weighted residual, relative to the right-hand side
    steps: int
    patience: jax.Array | int  # steps in a row that may gain little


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
    first_size: jax.Array
    met: jax.Array
    singular: jax.Array
    soft: jax.Array
    idle: jax.Array
    steps: jax.Array
    going: jax.Array


def _plus(a: _Correction, factor: jax.Array, b: _Correction) -> _Correction:
    return jax.tree.map(lambda a, b: a + factor[None] * b, a, b)


def refined(
    matrix: Kkt, solve: Solve, rhs: jax.Array, weights: jax.Array, effort: Effort, active: jax.Array
) -> Refined:
    """Solve until the weighted residual is small, or all that is left of it meets a null direction.

    The first correction is taken as it is. Each later one is made orthogonal to the last one and
    scaled to minimise the residual (Orthomin). A soft direction gains nothing at first, since the
    rounding of the factors outweighs it in its own image. The next correction then comes from that
    image, in place of the residual (Orthodir), which takes the rounding out.
    """
    finfo, weights = jnp.finfo(rhs.dtype), weights**2

    def inner(a: jax.Array, b: jax.Array) -> jax.Array:
        return small.total_once(weights[-len(a) :] * a * b)

    given = inner(rhs, rhs)

    def improve(state: _State) -> _State:
        first, excess = state.steps == 0, state.total.image
        direction = solve(choose(state.idle > 0, state.last.image, -excess))
        step = _Correction(direction, image(matrix, *direction))
        step = _plus(step, -inner(step.image, state.last.image), state.last)
        square = jnp.maximum(inner(step.image, step.image), finfo.tiny)
        size = sum(inner(part, part) for part in step.direction)
        length = jnp.where(first, 1, -inner(excess, step.image) / square)
        total = _plus(state.total, length, step)
        before, after = inner(excess, excess), inner(total.image, total.image)
        rounding = float(finfo.eps) ** 2 * size
        aligned = square * (1 - after / before) > _ALIGNED**2 * rounding
        is_null = ~(first | aligned | (square > _NULL**2 * rounding))

        gains, usable = first | (after < _LEAST_GAIN * before), state.going & ~is_null
        taken = usable & (gains | (length**2 * size <= state.first_size))
        idle = jnp.where(gains, 0, state.idle + 1)
        left = jnp.where(taken, after, before)
        patience = jnp.where(left > (_NULL * float(finfo.eps)) ** 2 * given, effort.patience, 0)
        met = left <= effort.tol**2 * given
        soft = usable & (square < finfo.eps * size) & (gains & ~first | (state.idle > 1))
        kept = jnp.where(usable & ~first, lax.rsqrt(square), is_null.astype(square.dtype))[None]
        step = jax.tree.map(lambda part: kept * part, step)
        return _State(
            choose(taken, total, state.total),
            step._replace(direction=choose(state.singular, state.last.direction, step.direction)),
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
    start = _State(
        _Correction(zero, -rhs),
        last,
        0 * given,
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
