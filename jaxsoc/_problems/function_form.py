"""The base of the forms whose equations come from a user's functions."""

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._linear.matrix import peak
from jaxsoc._problems.form import Form, Gauge, Point, Scaling
from jaxsoc._problems.functions import FunctionProblem
from jaxsoc._problems.scales import ratio


class FunctionForm(Form):
    """A form that is known only through its equations and their derivatives."""

    def __init__(self, problem: FunctionProblem, cone: Cone, free: int) -> None:
        self.problem, self.cone, self.free, self.dtype = problem, cone, free, problem._dtype()

    def gauge(self) -> Gauge:
        return FunctionGauge(self)


class FunctionGauge(Gauge):
    def __init__(self, form: FunctionForm) -> None:
        self.form, self.valid = form, form.problem._with(b=None)._is_finite()

    def error(self, point: Point) -> jax.Array:
        _, x, y = point
        gap = ratio(jnp.sum(x * y), jnp.maximum(peak(x) * peak(y), 1))
        return jnp.maximum(ratio(self.form.equations(point), jnp.maximum(peak(y), 1)), gap)

    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        units = jax.tree.map(jnp.ones_like, hint)
        weights = jnp.concatenate([units.free, units.s])
        return Scaling(units, weights, jnp.ones((), self.form.dtype))
