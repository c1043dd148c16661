"""The base of the forms whose equations come from a user's functions."""

import functools

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import anycone
from jaxsoc._cones.rows.rowwise import Operator
from jaxsoc._problems.form import AutodiffSystem, Point, Scaling, Tangent
from jaxsoc._problems.function.base import FunctionBase
from jaxsoc._problems.function.linearised import Linearised, as_functions, equilibrated
from jaxsoc._problems.function.probes import typical
from jaxsoc._problems.function.stopping import FunctionCriteria, evened
from jaxsoc._problems.precision import Regularization


class FunctionSystem(AutodiffSystem):
    """The derivative's first attempts are equilibrated: rough units would spoil their shifts."""

    form: FunctionBase

    def tangent(self, point: Point, D: Operator, C: Operator, reg: Regularization) -> Tangent:
        slopes, linearised = as_functions(self.form.cone, D, C), Linearised(self.form, self, point)
        matrix = linearised.matrix(*slopes)
        factors = equilibrated(matrix, balance=True)
        factor = functools.partial(linearised.factor, matrix, factors, slopes[1])
        least_squares = self.attempts(point, D, C, reg)[-1]
        attempts = [lambda: factor(False), lambda: factor(True), least_squares]
        return Tangent(attempts, *factors, restarts=True)


class FunctionForm(FunctionBase):
    def criteria(self) -> FunctionCriteria:
        return FunctionCriteria(self)

    def system(self, scaling: Scaling) -> FunctionSystem:
        return FunctionSystem(self, scaling)

    def _by_block(self, sizes: jax.Array) -> jax.Array:
        return evened(anycone.size(sizes, self.cone))

    def _balanced(self, length: jax.Array, z: jax.Array, s: jax.Array) -> tuple[Point, jax.Array]:
        """Units in the ratio of the sizes z and s, and their product, which all blocks share."""
        root = jnp.sqrt(typical(z, 1)) * jnp.sqrt(typical(s, 1))
        tilt = jnp.sqrt(z) / jnp.sqrt(s)
        return Point(jnp.full(self.free, length), root * tilt, root / tilt), root**2
