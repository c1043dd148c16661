"""How far x is from the solution, as one Newton correction estimates it in any units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import anycone
from jaxsoc._linear import krylov
from jaxsoc._linear.reductions import peak
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._problems.form import Point, Scaling, jacobian
from jaxsoc._problems.function.base import FunctionBase
from jaxsoc._problems.function.linearised import Linearised, as_functions, equilibrated
from jaxsoc._problems.function.probes import typical
from jaxsoc._problems.precision import ERROR_PER_TOL, precision, roundings
from jaxsoc._problems.scales import ALIKE, positive_or, ratio, worst
from jaxsoc._tracing.loops import while_loop

# An entry of x near zero is measured against this share of the terms that it is added to, and at
# least against the next share of x's unit. Less costs steps, and more lets small entries be wrong.
_OF_TERMS, _OF_UNIT = 0.1, 1e-3
_OF_USUAL = 3.0  # and at most against this many times the usual entry, with the same trade
_SETTLED = 0.1  # an entry is not zero if its error is less than this share of it


class _Trip(NamedTuple):
    going: jax.Array
    sharp: jax.Array
    error: jax.Array


def least_size(x: jax.Array, unit: jax.Array) -> jax.Array:
    """The least size of an entry of x. An x that is zero throughout has no size but its unit."""
    vanishes = peak(x) <= ERROR_PER_TOL * precision(x.dtype).tol * unit
    return jnp.where(vanishes, unit, _OF_UNIT * jnp.minimum(peak(x), unit))


def _filling(entries: jax.Array, terms: jax.Array) -> jax.Array:
    """For each equation and unknown, the size at which that unknown would equal all its terms."""
    return jnp.where(entries > 0, terms[:, None] / entries, jnp.inf)


class Correction:
    """The Newton correction of the unsmoothed equations at a point. x is all the inputs."""

    def __init__(self, form: FunctionBase, scaling: Scaling, point: Point, unit: jax.Array):
        self.form, self.system, self.at = form, form.system(scaling), scaling.from_user(point)
        self.units = self.form.x(scaling.units)
        x = self.form.x(
            point._replace(z=jnp.maximum(abs(point.z), anycone.size(point.z, form.cone)))
        )
        self.own, self.largest = jnp.abs(x), peak(x)
        self.size = jnp.maximum(self.own, least_size(x, unit))

    def _step(self, dw: jax.Array, split: anycone.Split) -> jax.Array:
        """The change in x, in the user's units, for a step in w."""
        free, dv = dw[: self.form.free], dw[self.form.free :]
        return self.units * self.form.x(Point(free, -split.z_slope.apply(dv, self.form.cone), dv))

    def _closing(self, split: anycone.Split) -> Point:
        """The step that makes the pair complementary."""
        return Point(jnp.zeros_like(self.at.free), split.z - self.at.z, split.s - self.at.s)

    def matrix_free(self) -> jax.Array:
        """The relative error, from products alone. These do not show the size of any term."""
        at, cone = self.at, self.form.cone
        split = anycone.split(at.s - at.z, 0, cone)
        closing = self._closing(split)
        rhs = self.system.equations(at) + jax.jvp(self.system.differentiable, (at,), (closing,))[1]
        solve = krylov.solver(jacobian(self.system, at, split.s_slope, split.z_slope, cone))
        change = self.units * self.form.x(closing) - self._step(solve(rhs, False), split)
        return ratio(change, jnp.maximum(self.size, _OF_TERMS * typical(self.size, 0)))

    def _released(self, columns: Point, terms: jax.Array, residual: jax.Array) -> anycone.Split:
        """The complementary pair, without the multipliers that are within their error of zero.

        Such a multiplier may hold x where it does not belong, so x must be right without it too.
        """
        cone, eps, given = self.form.cone, jnp.finfo(terms.dtype).eps, self.at.s - self.at.z
        hair = (4 * eps * anycone.size(given, cone) + eps**2) * anycone.identity(cone, given.dtype)
        v, rival = given, jnp.full_like(given, -1)  # the second side counts only if it is larger
        for name in self.form.multipliers:
            entries, multiplier = jnp.abs(getattr(columns, name)), getattr(self.at, name)
            sizes = jnp.min(_filling(entries, terms), axis=0)
            error = 8 * (eps + residual) * anycone.size(positive_or(sizes, 0), cone)
            released = given + (1 if name == "z" else -1) * (multiplier + hair)
            size = anycone.size(multiplier, cone)
            v = jnp.where((size <= error) & (size > rival), released, v)
            rival = size
        return anycone.split(anycone.on_blocks(v, cone, given), 0, cone)

    def dense(
        self, residual: jax.Array, unique: jax.Array | bool = False, ends: jax.Array | int = 0
    ) -> jax.Array:
        """The relative error, with the part that rounding may hide from the equations.

        Unless x has to be `unique`, directions in which the Jacobian is singular do not count.
        Nor does a change towards the side of an entry on which the domain `ends`.
        """
        at, linearised = self.at, Linearised(self.form, self.system, self.at)
        columns = linearised.columns
        free, z, s = linearised.terms(at)
        split = self._released(columns, free + z + s, residual)
        closing = self._closing(split)
        D, C = as_functions(self.form.cone, split.s_slope, split.z_slope)
        matrix = linearised.matrix(D, C)
        factors, values = equilibrated(matrix), self.system.equations(at)
        rhs = values + linearised.times(closing)
        rhs = jnp.concatenate([rhs[None], roundings(free + z + s, 5)])
        # Slacks are left out of these terms, or a loose bound would make its variable look large.
        beside = self._beside(jnp.abs(self.form.x(columns)), free + z)
        limit = self._limit(abs(columns.free), abs(values - linearised.times(at)), free + s)
        size = jnp.maximum(self.own, jnp.minimum(self.size, _OF_TERMS * limit))
        beside = jnp.minimum(beside, limit)

        def estimate(trip: _Trip) -> _Trip:
            solve = linearised.factor(matrix, factors, C, trip.sharp)

            def undo(rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
                whole = solve(rhs, False)
                # The Jacobian removes the null part of a step, and solving again restores the rest.
                kept = solve(dot(matrix, whole), False)
                # What the proximal terms add to the rest grows with each solve, and cancels here.
                exact = 3 * kept - 2 * solve(dot(matrix, kept), False)
                before, after = (peak(C(dw[self.form.free :])) for dw in (whole, kept))
                return self._step(jnp.where(unique, whole, exact), split), 2 * after < before

            steps, drifts = jax.vmap(undo)(rhs)
            change = self.units * self.form.x(closing) - steps[0]
            change = jnp.where(ends * change > 0, 0, jnp.abs(change))
            noise = jnp.max(jnp.abs(steps[1:]), axis=0)
            most = jnp.minimum(beside, _OF_USUAL * self._usual(change + noise))
            error = worst(
                (jnp.maximum(change - 4 * noise, 0), jnp.maximum(size, _OF_TERMS * most)),
                (jnp.maximum(change, noise), jnp.maximum(size, most)),
            )
            # Where constraints are dependent, sharp factors blur x with their multipliers' drift.
            blurred = (error > precision(error.dtype).tol) & (drifts.any() | jnp.isinf(error))
            return _Trip(trip.sharp & blurred, jnp.asarray(False), error)

        first = _Trip(jnp.asarray(True), jnp.asarray(True), residual)
        return while_loop(lambda trip: trip.going, estimate, first).error

    def _usual(self, error: jax.Array) -> jax.Array:
        """The mean of the smaller entries of x that are not zero, which large ones do not move."""
        known = jnp.where(error < _SETTLED * self.own, self.own, 0)
        return typical(jnp.where(known <= ALIKE * typical(known, 0), known, 0), self.largest)

    def _limit(self, entries: jax.Array, offsets: jax.Array, terms: jax.Array) -> jax.Array:
        """For each entry of x, the size at which it fills the tightest constraint that it shares.

        A bound on one entry says nothing of its size, and a row with no offset may vanish whole.
        Nor does a size count that is lost in the rounding of the largest entry.
        """
        if not self.form.is_gradient:
            return jnp.full_like(self.own, jnp.inf)
        entries, offsets, terms = (each[self.form.free :] for each in (entries, offsets, terms))
        counts = offsets > precision(terms.dtype).tol * terms
        counts &= jnp.count_nonzero(entries, axis=1) > 1
        sizes = self.units[None] * _filling(entries, terms)
        counts = counts[:, None] & (sizes > jnp.finfo(terms.dtype).eps * self.largest)
        return jnp.min(jnp.where(counts, sizes, jnp.inf), axis=0, initial=jnp.inf)

    def _beside(self, entries: jax.Array, terms: jax.Array) -> jax.Array:
        """For each entry of x, the size of what it is added to, but no more than the largest entry.

        An equation counts unless the entry is its only term, or could never matter in it.
        """
        sizes = self.units[None] * _filling(entries, terms)
        counts = sizes > 1.5 * jnp.abs(self.units * self.form.x(self.at))[None]
        counts &= sizes < self.largest / _OF_TERMS
        beside = jnp.max(jnp.where(counts, sizes, 0), axis=0)
        absent = jnp.any((entries > 0) & (sizes >= self.largest / _OF_TERMS), axis=0)
        return jnp.minimum(jnp.where(absent & (beside == 0), jnp.inf, beside), self.largest)
