"""The smoothed residual R(w, μ), whose roots the smoothing Newton method follows as μ falls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import anycone
from jaxsoc._linear.reductions import sums
from jaxsoc._methods.newton import rules
from jaxsoc._problems.form import Form, System


class Evaluation(NamedTuple):
    """What a line search learns of a point, which the next step uses again."""

    spectrum: anycone.Spectrum
    residual: jax.Array
    size: jax.Array  # the norm of the residual
    blur: jax.Array  # about how far the point is from the one at μ = 0

    @property
    def miss(self) -> jax.Array:
        """About how far the point at μ = 0 is from solving the scaled problem."""
        return self.size + self.blur


class Place(NamedTuple):
    w: jax.Array  # the free variables, then v, in scaled units
    mu: jax.Array
    at: Evaluation


class Path(NamedTuple):
    system: System
    form: Form
    least_mu: jax.Array | float  # where the path ends

    def place(self, w: jax.Array, mu: jax.Array) -> Place:
        free = self.form.free
        spectrum = anycone.spectrum(w[free:], mu, self.form.cone)
        point, parts = self.form.split(w, mu, spectrum)
        residual = self.system.equations(point)
        by_row, blur = sums(residual[free:] ** 2, parts.blur**2)
        size = jnp.sqrt(jnp.sum(residual[:free] ** 2) + by_row)
        return Place(w, mu, Evaluation(spectrum, residual, size, jnp.sqrt(blur)))

    def merit(self, place: Place) -> jax.Array:
        return rules.merit(place.at.size, place.mu, self.least_mu)

    def next_mu(self, place: Place) -> jax.Array:
        return jnp.maximum(rules.next_mu(place.at.size, place.mu), self.least_mu)

    def predicted(self, place: Place, mu: jax.Array) -> jax.Array:
        """The residual at another μ, to first order in μ²: away from a kink, s and z follow μ²."""
        point, parts = self.form.split(place.w, place.mu, place.at.spectrum)
        change = jnp.where(place.mu > 0, (mu - place.mu) * (mu / place.mu + 1) / 2, mu)
        return place.at.residual + self.system.response(point, change * parts.drift)
