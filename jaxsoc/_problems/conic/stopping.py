"""When a point counts as solved: its residual is small, and so is its next Newton correction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.kkt.system import Direction, image, pivot_floor
from jaxsoc._problems.conic.data import Conic, Pair
from jaxsoc._problems.conic.data_sizes import DataSizes, geometric_mean
from jaxsoc._problems.conic.scaling import Scaled, Sizes, by_side, is_among, rounded_terms
from jaxsoc._problems.precision import precision

# The promise on x is 100 times the default tolerance. The estimate of its error must meet a third
# of that, since one sample of the rounding may fall short.
_CORRECTION_PER_TOL = 30.0
# How much further a variable may be off if nobody asked for it. It is often a small difference of
# those that were asked for. With more, its correction would hide a change of the active set.
# Once no step can lower the residual, it may be off by as much again.
_AUXILIARY = 30.0
_SPENT = 4  # roundings of a residual. More passes an active set too soon, and less is seldom met
_SPREAD = 0.25  # the standard deviation of a sum's error, in roundings of its terms
_SHARED = 0.4  # of that spread: what the rounding of one constant in the largest term amounts to
_AT_ODDS = 4.0  # standard deviations. More passes a wrong active set, and less chases rounding
_RESOLVED = 4.0  # refinement undoes a regularisation of up to this many times the curvature
# The share of a null direction's curvature that a turn must explain. With less, the error in the
# direction passes for a turn. With more, a unique x passes for a free one.
_LEAST_TURN = 1e-5
_WIDEST_TURN = 0.1  # radians. It trades the same two risks
_FLAT = 1e-3  # of the tolerance: the gap at which an x that is still moving counts as not unique
# The mean of s'z, by the sizes of both. With more, the polish wanders among active sets. With less,
# a second path runs where a few of its steps would do.
_FAR_INSIDE = 1e-2


def relative(x: jax.Array, size: jax.Array) -> jax.Array:
    """The largest |x| / size, which is infinite if any is not a number."""
    infinite = x.dtype.type(np.inf)
    return jnp.where((abs(x) < infinite) & (size > 0), abs(x) / size, infinite).max(axis=0)


def _draws(like: jax.Array, sample: jax.Array) -> jax.Array:
    """Random numbers, none of them small. They can cancel along a direction, so there are two."""
    draws = np.random.default_rng(0).normal(size=(2, len(like), 1))
    first, second = (draws + np.sign(draws)).astype(like.dtype)
    return jnp.where(sample[None], second, first)


class Yardsticks(NamedTuple):
    """What errors are measured against, in the units of a stage."""

    equations: jax.Array
    terms: jax.Array
    rounded: jax.Array  # the terms whose rounding an equation bears
    unknowns: jax.Array
    variables: jax.Array
    lenient: jax.Array  # the same, but more for those near zero
    widest: jax.Array  # and for the auxiliary ones, once rounding is all that is left
    gain: jax.Array  # by which an error in each equation is enlarged; see `yardsticks`
    softness: jax.Array  # one over each variable's curvature, or 0 if it has none
    is_firm: jax.Array  # false for a variable with so little curvature that the factors hide it
    exchange: jax.Array  # the residual that a correction of 1 counts as

    @property
    def spread(self) -> jax.Array:
        return _SPREAD * float(jnp.finfo(self.terms.dtype).eps) * self.rounded * self.gain

    def sizes_at(self, residual: jax.Array) -> jax.Array:
        """The sizes by which the correction of a point with this residual must pass."""
        is_spent = residual <= _SPENT * float(jnp.finfo(residual.dtype).eps)
        return jnp.where(is_spent[None], self.widest, self.lenient)

    def with_rounding(self, rhs: jax.Array, sample: jax.Array) -> jax.Array:
        """The right-hand side of a correction, with a sample of rounding."""
        return self.gain * rhs + _draws(rhs, sample) * self.spread

    def push(self, sample: jax.Array) -> jax.Array:
        """A right-hand side that no solve meets if an enlarged equation's variable can drift."""
        return jnp.where(self.gain > 1, _draws(self.terms, sample) * self.terms, 0)

    def held_where(self, is_held: jax.Array) -> "Yardsticks":
        """Regularisation hides nothing if other equations hold the variables, as a fit's do."""
        return self._replace(
            gain=jnp.where(is_held[None], 1, self.gain), is_firm=self.is_firm | is_held[None]
        )

    def released(
        self, matrix: Kkt, w: jax.Array, correction: jax.Array, residual: jax.Array
    ) -> jax.Array:
        """How far x may move if the constraints whose multipliers are in doubt let it go."""
        layout, eps = matrix.layout, float(jnp.finfo(w.dtype).eps)
        doubt = layout.stack.block_sum((abs(correction) - abs(w))[layout.free :])
        force = abs(matrix.times(widened(jnp.maximum(doubt, 0), layout.free, len(w))))
        return self.softness * jnp.minimum(force, (residual + eps)[None] * self.terms)[: layout.n]

    def of_correction(self, correction: jax.Array, sizes: jax.Array) -> jax.Array:
        return self.exchange * relative(correction[: len(sizes)], sizes)

    def worst_entry(self, correction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The largest error by the widest sizes, and the right-hand side whose solution is that
        entry's row of the inverse, over the entry's size."""
        shares = abs(correction[: len(self.widest)]) / self.widest
        largest = shares.max(axis=0)
        chosen = (shares == largest[None]).astype(shares.dtype)
        rhs = chosen / (self.widest * jnp.maximum(chosen.sum(axis=0), 1)[None])
        return self.exchange * largest, widened(rhs, 0, len(correction))

    def of_scatter(self, weights: jax.Array) -> jax.Array:
        """The spread of this sum of the equations, if each is rounded independently."""
        return self.exchange * jnp.sqrt(((weights * self.spread) ** 2).sum(axis=0))

    def of_noise(self, row: jax.Array) -> jax.Array:
        """The spread that rounding gives to the entry with this row of the inverse.

        Equations that repeat, as the steps of a model of dynamics do, round their constants alike.
        """
        shared = self.exchange * _SHARED * (row * self.spread).sum(axis=0)
        return jnp.sqrt(self.of_scatter(row) ** 2 + shared**2)

    def is_at_odds(self, null: jax.Array, residual: jax.Array) -> jax.Array:
        """Whether redundant equations disagree by more than their rounding explains.

        A constraint that is active by mistake shares its misfit among all that it depends on, so
        that no one residual shows it. Their sum along the null direction does.
        """
        odds = self.exchange * abs((null * residual).sum(axis=0))
        return odds > _AT_ODDS * self.of_scatter(null)

    def of_null_direction(self, matrix: Kkt, slopes: StackSlopes, null: Direction) -> jax.Array:
        """The least spread that rounding gives to x along a direction that passes for null.

        One that turns on the boundary of a cone by an angle θ has the curvature θ². That is lost in
        rounding long before θ is, and x is then unique but out of this precision's reach.
        """
        layout, eps = matrix.layout, float(jnp.finfo(null.w.dtype).eps)
        move = null.s - null.w[layout.free :]
        turn = layout.stack.apply(slopes, lambda d, c: d * c, move)
        # A block that the direction does not move holds only its error, which turns at any angle.
        turn = jnp.where(layout.stack.block_sum(turn**2 - (_WIDEST_TURN * move) ** 2) < 0, turn, 0)
        length = jnp.sqrt((null.w**2).sum(axis=0) + (null.s**2).sum(axis=0))
        most_curvature = length * (eps * length + jnp.linalg.norm(image(matrix, *null), axis=0))
        turns = (turn**2).sum(axis=0) > _LEAST_TURN * most_curvature
        spread = self.of_scatter(null.w) * relative(null.w[: layout.n], self.lenient)
        return jnp.where(turns, spread / jnp.where(turns, most_curvature, 1), 0)


def equation_sizes(problem: Conic, data: DataSizes, sizes: Sizes) -> jax.Array:
    """An equation's own terms, but not far more than the data: a point may have run off."""
    layout, given = problem.plan.layout, by_side(problem, data.largest_price, sizes.explained)
    if layout.symmetric:
        # A large curvature explains large terms in another variable's equation only by multipliers.
        n, own = layout.n, problem.matrix.curvature() * sizes.explained[None]
        shared = jnp.concatenate([abs(problem.rhs[:n]), sizes.unknowns[n:]]).max(axis=0)
        given = jnp.concatenate([jnp.minimum(given[:n], jnp.maximum(own, shared[None])), given[n:]])
    most = precision(given.dtype).beyond_data * jnp.maximum(given, abs(problem.rhs))
    return jnp.minimum(sizes.terms, most)


def _least_auxiliary(problem: Conic, sizes: Sizes, is_auxiliary: np.ndarray) -> jax.Array | float:
    """A variable of a curved block counts as at least the usual one that was asked for.

    Where its cost is flat, as in an inactive pos(x)³, it is known only to a root of the rounding.
    """
    layout = problem.plan.layout
    if layout.stack.is_polyhedral or not is_auxiliary.any():
        return 0.0
    curved = jnp.where(layout.curved, jnp.ones_like(problem.rhs), 0)
    enters = problem.matrix.entrywise(jnp.abs).times(curved)[: layout.n] > 0
    usual = geometric_mean(jnp.where(is_auxiliary, 0, sizes.unknowns[: layout.n]))
    return jnp.where(enters, usual[None], 0)


def _exchange(tol: jax.Array) -> jax.Array:
    """A tolerance below the default tightens the residual alone: rounding bounds the rest."""
    return jnp.minimum(tol / precision(tol.dtype).tol, 1) / _CORRECTION_PER_TOL


def least_sizes(correction: jax.Array, tol: jax.Array, auxiliary: tuple[int, ...]) -> jax.Array:
    """The least size of each variable at which this correction of x passes."""
    leeway = np.where(is_among(len(correction), auxiliary), _AUXILIARY, 1)
    return correction * (_exchange(tol) / tol)[None] / leeway.astype(tol.dtype)


def yardsticks(
    problem: Conic,
    data: DataSizes,
    sizes: Sizes,
    units: Scaled,
    w: jax.Array,
    tol: jax.Array,
    auxiliary: tuple[int, ...],
) -> Yardsticks:
    layout, finfo = problem.plan.layout, jnp.finfo(tol.dtype)
    terms, of_x = sizes.terms * units.weights, units.units[: layout.n]
    # Regularisation hides how far an error moves a variable with very little curvature, so the
    # error in its equation is enlarged by as much. One with no curvature is free to move.
    curvature = units.matrix.curvature()
    softness = jnp.where(curvature > 0, 1 / jnp.maximum(curvature, float(finfo.tiny) ** 0.5), 0)
    hidden = widened(pivot_floor(tol.dtype) * softness, 0, layout.size)
    is_auxiliary = is_among(layout.n, auxiliary)
    least = _least_auxiliary(problem, sizes, is_auxiliary)

    def with_leeway(own: jax.Array, leeway: float = _AUXILIARY) -> jax.Array:
        wider = leeway * jnp.maximum(own, least)
        return (jnp.where(is_auxiliary, wider, own) if auxiliary else own) / of_x

    return Yardsticks(
        equation_sizes(problem, data, sizes) * units.weights,
        terms,
        rounded_terms(problem, sizes, w) * units.weights,
        sizes.unknowns / units.units,
        with_leeway(sizes.unknowns[: layout.n]),
        with_leeway(sizes.generous),
        with_leeway(sizes.generous, _AUXILIARY**2),
        jnp.maximum(hidden / _RESOLVED, 1),
        softness,
        hidden < 1,
        _exchange(tol),
    )


def _products(units: Scaled, sticks: Yardsticks, point: Pair) -> jax.Array:
    """Each block's |s'z|, over the terms of each of its rows."""
    layout = units.matrix.layout
    products = layout.stack.block_sum(point.s * point.w[layout.free :])
    return abs(products) / sticks.terms[layout.free :]


def is_far_inside(units: Scaled, sticks: Yardsticks, point: Pair) -> jax.Array:
    """Whether a path that has ended in the units of the data has far to go in fitted ones."""
    shares = _products(units, sticks, point) / sticks.unknowns[units.matrix.layout.free :]
    return shares.mean(axis=0) > _FAR_INSIDE


def interior_error(units: Scaled, sticks: Yardsticks, point: Pair) -> jax.Array:
    """The error of an interior point, for a solution so far from unique that no active set settles.

    It must be complementary far beyond the tolerance, and have no curvature that could hide.
    """
    (w, s), layout = point, units.matrix.layout
    misfit = abs(image(units.matrix, w, s) - units.rhs)
    misfit += widened(_products(units, sticks, point), layout.free, layout.size) / _FLAT
    misfit = jnp.where(sticks.is_firm, misfit, misfit.dtype.type(np.inf))
    return relative(misfit, sticks.equations)
