"""What a problem's data say about the size of its solution, before there is a point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsoc._linear.kkt.matrix import widened
from jaxsoc._problems.conic.data import Conic
from jaxsoc._problems.scales import ALIKE, CLUSTER, LONGEST_GUESS, positive_or

_LEVELS = 3  # of size that the data may have. Each further one lets a stray small entry weigh more
_STRAY = 1e-12  # of the usual entry. Less takes a datum's own rounding for a scale; more misses one
# The share of its data that a fit is expected to miss, and how far above the linear costs curvature
# may put the price. With less, a path begins with many short steps. With more, it ends too soon.
_MISFIT, _ABOVE_COST = 0.5, 100.0
LEAST_SHARE = 1e-2  # of the data's smallest scale, below which no unknown's size falls


class DataSizes(NamedTuple):
    """What the data say about the solution. Each is one number for each member."""

    length: jax.Array  # of x and s
    price: jax.Array  # of z
    least_length: jax.Array
    least_price: jax.Array
    forced_length: jax.Array  # what x needs even if no constraint stops it on its way
    largest_price: jax.Array
    margin: jax.Array  # (cone rows, members): about how far inside its cone each block of b lies


def geometric_mean(x: jax.Array) -> jax.Array:
    """Of the positive entries to within 7%, or 0 if there are none.

    A float's bits, read as an integer, are its logarithm to that accuracy, and cost nothing.
    """
    whole = jnp.dtype(f"int{jnp.finfo(x.dtype).bits}")
    one, count = np.ones((), x.dtype).view(whole), jnp.sign(x).sum(axis=0)
    logarithms = jnp.where(x > 0, lax.bitcast_convert_type(x, whole) - one, 0).astype(x.dtype)
    mean = (logarithms.sum(axis=0) / jnp.maximum(count, 1)).astype(whole)
    return jnp.where(count > 0, lax.bitcast_convert_type(mean + one, x.dtype), 0)


def _smallest_scale(x: jax.Array, usual: jax.Array) -> jax.Array:
    """The mean positive entry or, if even a few lie far below it, about their size.

    The least entry would not do, since among many like ones it is small by chance.
    """
    x = jnp.where(x > _STRAY * usual[None], x, 0)
    scale = mean = geometric_mean(x)
    for level in range(1, _LEVELS):
        mean = geometric_mean(jnp.where(x <= mean[None], x, 0))
        scale = jnp.minimum(scale, positive_or(ALIKE**level * mean, scale))
    return scale


def _least(*values: jax.Array) -> jax.Array:
    """The smallest of those that are positive and finite, or else 1."""
    return positive_or(jnp.stack([positive_or(v, jnp.inf) for v in values]).min(axis=0), 1)


def quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(b > 0, a / positive_or(b, 1), 0)


def _offsets(problem: Conic, rhs: jax.Array) -> jax.Array:
    """|b|, without bounds such as x ≥ 1e-8, which tell how near to zero x may come."""
    layout = problem.plan.layout
    keeps_off = (problem.is_bound & (rhs < 0))[layout.free :]
    return jnp.where(widened(keeps_off, layout.free, layout.size), 0, abs(rhs))[layout.n :]


def _resistance(
    problem: Conic, curvature: jax.Array, violations: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The likely and the largest multiplier with which curvature resists the origin's violations.

    A variable must make up those of its bounds. One with no linear cost and one other row may be
    a fit's residual, which makes up a share of that row's. If its entry is faint, it has far to go.
    """
    layout, n, A = problem.plan.layout, problem.plan.layout.n, problem.matrix.without_P()
    bounds, rows = (problem.closed & each for each in (problem.is_bound, ~problem.is_bound))
    missed = widened(violations, n, layout.size)
    forced = A.entrywise(jnp.abs).times(jnp.where(bounds, missed, 0))[:n]
    counts = A.entrywise(lambda a: jnp.sign(abs(a))).times(rows.astype(missed.dtype))[:n]
    softness = quotient(((counts == 1) & (problem.rhs[:n] == 0)).astype(missed.dtype), curvature)
    gives = jnp.where(rows, A.entrywise(jnp.square).times(widened(softness, 0, layout.size)), 0)
    misfit = geometric_mean(quotient(missed, gives))
    stiffest = jnp.maximum(curvature.max(axis=0), quotient(1 + 0 * gives, gives).max(axis=0))
    likely = jnp.maximum((curvature * forced).max(axis=0), _MISFIT * misfit)
    return likely, stiffest * violations.max(axis=0)


def data_sizes(problem: Conic) -> DataSizes:
    layout, rhs = problem.plan.layout, jnp.where(problem.closed, problem.rhs, 0)
    n, free, eps = layout.n, layout.free, float(jnp.finfo(rhs.dtype).eps)
    noise = 1e3 * eps
    q, b = abs(rhs[:n]), abs(rhs[n:])
    matrix = problem.matrix
    curvature = matrix.curvature()
    if not layout.symmetric:
        curvature = jnp.maximum(curvature, matrix.entrywise(jnp.abs).times_P(q * 0 + n**-1))
    curvature = jnp.maximum(curvature, 0) + 0 * q

    inside, outside, _ = layout.stack.project(rhs[free:])
    margin = layout.stack.block_max(abs(inside))
    outside = jnp.where(abs(outside) > noise * margin, abs(outside), 0)  # by more than rounding
    violations = jnp.concatenate([b[: free - n], outside])
    violation, largest = violations.max(axis=0), b.max(axis=0)
    counts = b > noise * jnp.minimum(largest, 1)[None]
    least = jnp.maximum(violation, jnp.where(counts, b, largest[None]).min(axis=0))
    near = jnp.where(counts & (b <= CLUSTER * least[None]), b / positive_or(least, 1)[None], 0)
    typical = least * jnp.sqrt((near**2).sum(axis=0) / jnp.maximum(jnp.sign(near).sum(axis=0), 1))

    cost, opposing = q.max(axis=0), jnp.where(q > 0, curvature, 0).max(axis=0)
    usual_cost, usual_curvature = geometric_mean(q), geometric_mean(curvature)
    # A variable that has curvature and no cost may be the slack of a penalty, which stops nothing.
    stiffness = positive_or(opposing, usual_curvature)
    unopposed = quotient(cost, stiffness)  # how far x goes if no constraint stops it
    # With a feasible origin and nothing to oppose the cost, all of b may be loose bounds.
    endless = jnp.full_like(cost, jnp.inf)
    most = jnp.where(violation > 0, endless, jnp.maximum(unopposed, LONGEST_GUESS))
    most = jnp.where(opposing > 0, unopposed, most)
    bounded = jnp.minimum(positive_or(typical, positive_or(unopposed, 1)), most)
    at_least = 0.1 * jnp.minimum(jnp.minimum(unopposed, largest), 1)
    length = positive_or(jnp.maximum(jnp.maximum(bounded, at_least), violation / 3), 1)
    price = positive_or(jnp.maximum(cost, stiffness * length), 1)

    least_cost, least_offset, least_curvature = _smallest_scale(
        jnp.stack([widened(x, 0, layout.size) for x in (q, _offsets(problem, rhs), curvature)], 1),
        jnp.stack([usual_cost, length, usual_curvature]),
    )
    # An offset below a rounding of the large ones is lost in any equation that they share.
    least_offset = jnp.maximum(positive_or(least_offset, length), eps / LEAST_SHARE * length)
    least_length = _least(length, violation, least_offset, quotient(least_cost, usual_curvature))
    resisted, most_resisted = _resistance(problem, curvature, violations)
    resisted = jnp.minimum(resisted, positive_or(_ABOVE_COST * cost, jnp.inf))
    return DataSizes(
        length,
        jnp.maximum(price, resisted),
        least_length,
        _least(price, least_cost, least_curvature * least_length),
        jnp.maximum(violation, unopposed),
        jnp.maximum(price, most_resisted),
        margin,
    )
