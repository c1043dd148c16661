"""The sizes of a problem's unknowns and equations, and the units that follow from them.

Before there is a point, all variables share one size and all multipliers another. At a point,
each has its own, so that a large cost or variable says nothing about the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.numerics.small import nearest_power_of_two
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._problems.conic.data import Conic, Pair
from jaxsoc._problems.conic.data_sizes import LEAST_SHARE, DataSizes, geometric_mean, quotient
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.scales import ALIKE, LOOSE, positive_or

_GENEROUS = 10.0  # more forgives the rounding of larger neighbours; less reports it
_APART = 8.0  # more reports rounding that a small row does not have; less risks missing some
_FAINT = 0.1  # the least sum of a scaled row. More unbalances s and z, and less slows refinement


class Sizes(NamedTuple):
    unknowns: jax.Array  # each one's own size, or if it is near zero, the size at which it matters
    terms: jax.Array  # the sum of the magnitudes in each equation
    generous: jax.Array  # a larger size for the variables near zero
    factors: jax.Array  # that scale the matrix
    explained: jax.Array  # for each member, the largest length that the data give a reason for


class Scaled(NamedTuple):
    """A problem in the units of one stage."""

    matrix: Kkt
    rhs: jax.Array
    units: jax.Array  # of w
    weights: jax.Array  # of the equations, whose inverse is the unit of s
    gap: jax.Array  # the unit of s'z

    def scale(self, pair: Pair) -> Pair:
        return Pair(pair.w / self.units, pair.s * self.weights[-len(pair.s) :])

    def unscale(self, pair: Pair) -> Pair:
        return Pair(pair.w * self.units, pair.s / self.weights[-len(pair.s) :])


def _inverse(x: jax.Array) -> jax.Array:
    return quotient(jnp.ones_like(x), x)


def by_side(problem: Conic, primal: jax.Array, dual: jax.Array) -> jax.Array:
    layout = problem.plan.layout
    return jnp.where((np.arange(layout.size) < layout.n)[:, None], primal[None], dual[None])


def is_among(n: int, entries: tuple[int, ...]) -> np.ndarray:
    """A mask of these entries of x, for every member."""
    return np.isin(np.arange(n), entries)[:, None]


def plain_sizes(problem: Conic, data: DataSizes) -> Sizes:
    layout = problem.plan.layout
    widening = jnp.maximum(
        widened(data.margin, layout.free, layout.size) / (LOOSE * data.length[None]), 1
    )
    widening = jnp.where(
        problem.closed, widening, by_block(layout, abs(problem.rhs)) / data.length[None]
    )
    unknowns = by_side(problem, data.length, data.price) / widening
    terms = by_side(problem, data.price, data.length) * widening
    factors = jnp.sqrt(unknowns) / jnp.sqrt(terms)
    return Sizes(unknowns, terms, unknowns[: layout.n], factors, data.length)


def _usual_length(settled: jax.Array) -> jax.Array:
    """The mean of the smaller variables, which a few or even many large ones do not move."""
    is_small = settled <= ALIKE * geometric_mean(settled)[None]
    return geometric_mean(jnp.where(is_small, settled, 0))


def fitted_sizes(
    problem: Conic,
    data: DataSizes,
    w: jax.Array,
    change: jax.Array,
    auxiliary: tuple[int, ...] = (),
) -> Sizes:
    """The sizes at a point, given about how far each unknown may still be from its limit.

    An unknown near zero gets the size at which it would begin to matter to one of its equations,
    within the range from the data's smallest scale to the usual unknown of its side. The
    `auxiliary` variables, such as the small residuals of a close fit or the large states of a
    plant, move the cap on the others' `generous` sizes only from their usual to their largest.
    """
    layout, magnitudes = problem.plan.layout, problem.matrix.entrywise(jnp.abs)
    width = by_block(layout, jnp.ones_like(w[:, :1]))

    def mean(x: jax.Array) -> jax.Array:
        return by_block(layout, x) / width

    def through(x: jax.Array) -> jax.Array:
        return jnp.where(problem.closed, magnitudes.times(jnp.where(problem.closed, x, 0)), 0)

    # Under a large penalty on a norm, one row of its multiplier is the weight. The rest are small.
    excess = widened(layout.stack.excess(w[layout.free :]), layout.free, layout.size)
    n, own = layout.n, mean(abs(w - excess))
    least = LEAST_SHARE * by_side(problem, data.least_length, data.least_price)
    is_settled = (mean(change) < own / 2) & (own > least * float(jnp.finfo(w.dtype).eps) ** 0.25)
    settled = jnp.where(is_settled, own, 0)

    length = jnp.maximum(_usual_length(settled[:n]), least[0])
    most = by_side(problem, length, jnp.maximum(geometric_mean(settled[n:]), data.least_price))

    # A variable that rests at zero has no terms yet, but its curvature tells what would move it.
    terms = mean(through(jnp.where(is_settled, abs(w), 0)) + abs(problem.rhs))
    terms = positive_or(terms, widened(magnitudes.curvature() * length[None], 0, layout.size))
    matters = _inverse(mean(through(_inverse(terms))))
    unknowns = own + jnp.maximum(jnp.minimum(matters, most), least)
    if auxiliary:
        asked = ~is_among(n, auxiliary)
        returned = jnp.where(asked, settled[:n], 0)
        within = jnp.clip(length, _usual_length(returned), returned.max(axis=0))
        most = positive_or(widened(jnp.where(asked, within[None], 0), 0, layout.size), most)
    allowance = jnp.where(matters > 0, jnp.minimum(_GENEROUS * matters, most), most)
    terms = mean(through(unknowns + excess) + abs(problem.rhs))
    terms = positive_or(terms, by_side(problem, data.least_price, data.length))

    # An equation whose large terms cancel would look empty, and regularisation would hide it.
    factors = jnp.sqrt(unknowns) / jnp.sqrt(terms)
    faintness = quotient(_FAINT + 0 * factors, factors * mean(through(factors)))
    factors *= jnp.minimum(jnp.maximum(faintness, 1), float(jnp.finfo(w.dtype).eps) ** -0.5)
    generous = jnp.maximum(own, unknowns - own + allowance)[:n]
    binding = jnp.where(is_settled, abs(problem.rhs), 0)[n:].max(axis=0)  # not the loose bounds
    explained = positive_or(jnp.maximum(binding, data.forced_length), data.length)
    return Sizes(unknowns, terms, generous, factors, explained)


def rounded_terms(problem: Conic, sizes: Sizes, w: jax.Array) -> jax.Array:
    """The terms, but less where a row that keeps its own rounding is far smaller than its block."""
    layout = problem.plan.layout
    unmixed = layout.rows_of(lambda kind: not kind.mixes_rows)
    if not unmixed.any():
        return sizes.terms
    own = jnp.where(problem.closed, jnp.where(unmixed, abs(w), sizes.unknowns), 0)
    terms = _APART * (problem.matrix.entrywise(jnp.abs).times(own) + abs(problem.rhs))
    counts = unmixed | (np.arange(layout.size) < layout.n)[:, None]
    return jnp.where(counts, jnp.minimum(terms, sizes.terms), sizes.terms)


def scaled(problem: Conic, sizes: Sizes) -> Scaled:
    """Units in which each unknown is as large as the terms of its own equation."""
    factors = nearest_power_of_two(sizes.factors)
    level = nearest_power_of_two(geometric_mean(jnp.sqrt(sizes.unknowns) * jnp.sqrt(sizes.terms)))
    matrix = problem.matrix.scaled(jnp.where(problem.closed, factors, 0))
    weights = factors / level[None]
    return Scaled(matrix, problem.rhs * weights, factors * level[None], weights, level**2)
