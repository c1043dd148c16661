"""The choice between factoring the Newton systems and solving them by Krylov iterations."""

from dataclasses import dataclass

import jax

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows.rowwise import Operator
from jaxsoc._linear import krylov
from jaxsoc._problems.form import Attempt, Form, Point, Scaling, System, jacobian, regularised
from jaxsoc._problems.precision import Regularization


class KrylovSystem(System):
    """Another system's equations, with Newton steps from Jacobian-vector products alone."""

    def __init__(self, system: System, cone: Cone) -> None:
        self.system, self.cone = system, cone

    def equations(self, point: Point) -> jax.Array:
        return self.system.equations(point)

    def differentiable(self, point: Point) -> jax.Array:
        return self.system.differentiable(point)

    def attempts(
        self, point: Point, D: Operator, C: Operator, reg: Regularization, thorough: bool
    ) -> list[Attempt]:
        slopes = regularised(D, C, reg.primal)
        return [Attempt(lambda: krylov.solver(jacobian(self, point, *slopes, self.cone)))]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Algebra:
    """How the methods and the derivative solve their linear systems. It is a static pytree."""

    matrix_free: bool = False
    smoothed: bool = True  # whether the derivative may be taken at μ > 0

    def system(self, form: Form, scaling: Scaling) -> System:
        system = form.system(scaling)
        return KrylovSystem(system, form.cone) if self.matrix_free else system
