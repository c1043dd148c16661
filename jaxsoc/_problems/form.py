"""What the methods, the driver and the derivative know about a problem.

Every problem asks for free variables and a complementary pair z ∈ K*, s ∈ K that satisfy a square
set of equations. Writing s = p_μ(v) and z = s − v, with p_μ the smoothed projection, leaves one
square system in w = (free variables, v).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import anycone
from jaxsoc._cones.rows.rowwise import Operator
from jaxsoc._linear import dense, krylov
from jaxsoc._linear.reductions import norm
from jaxsoc._problems.precision import Regularization, precision
from jaxsoc._tracing.chunks import chunk_size
from jaxsoc._tracing.loops import vary_like


class Point(NamedTuple):
    free: jax.Array
    z: jax.Array  # in K*: a program's dual variable, or x of a complementarity problem
    s: jax.Array  # in K: a program's slack, or y of a complementarity problem


class Scaling(NamedTuple):
    """A change of units. The units of z and s are constant on each block, so the cones stay."""

    units: Point  # a variable is its unit times its scaled value
    weights: jax.Array  # a scaled equation is its weight times the user's
    gap: jax.Array  # the unit of z times that of s, which is the same on every row

    def to_user(self, point: Point) -> Point:
        return jax.tree.map(jnp.multiply, point, self.units)

    def from_user(self, point: Point) -> Point:
        return jax.tree.map(jnp.divide, point, self.units)


Attempt = Callable[[], dense.Solve]
"""One way to factor a Newton system."""


class Tangent(NamedTuple):
    """Ways to factor a derivative's Jacobian, and factors that balance its rows and columns."""

    attempts: list[Attempt]
    rows: jax.Array | float = 1.0
    columns: jax.Array | float = 1.0
    restarts: bool = False  # whether a solve goes deeper, and again from its true residual


class System(ABC):
    """A problem in scaled units, with its Newton systems."""

    @abstractmethod
    def equations(self, point: Point) -> jax.Array:
        """The weighted residual of the equations at a scaled point."""

    def differentiable(self, point: Point) -> jax.Array:
        """The equations as they are to be differentiated."""
        return self.equations(point)

    def response(self, point: Point, drift: jax.Array) -> jax.Array:
        """The change in the equations, to first order, when both z and s move by `drift`."""
        return jax.jvp(self.differentiable, (point,), (Point(0 * point.free, drift, drift),))[1]

    @abstractmethod
    def attempts(
        self, point: Point, D: Operator, C: Operator, reg: Regularization
    ) -> list[Attempt]:
        """Ways to factor the regularised Jacobian in w, where ds = D dv and dz = −C dv.

        The first that succeeds is used.
        """

    def tangent(self, point: Point, D: Operator, C: Operator, reg: Regularization) -> Tangent:
        """The same for the derivative, which can afford costlier and more accurate ways."""
        return Tangent(self.attempts(point, D, C, reg))


def jacobian(
    system: System, point: Point, D: Operator, C: Operator, cone: Cone
) -> Callable[[jax.Array], jax.Array]:
    """The product of the unregularised Jacobian with a step in w."""
    free = point.free.size
    _, linear = jax.linearize(system.differentiable, point)

    def product(w: jax.Array) -> jax.Array:
        w = vary_like(w, point)
        minus_dz, ds = (slope.apply(w[free:], cone, careful=True) for slope in (C, D))
        return linear(Point(w[:free], -minus_dz, ds))

    return product


def regularised(D: Operator, C: Operator, shift: jax.Array | float) -> tuple[Operator, Operator]:
    """The slopes once s is replaced by s − shift·z, which is a proximal term in z."""
    return D.map(lambda d, c: d + shift * c, C), C


class AutodiffSystem(System):
    """The Newton systems of any form, as dense matrices from autodiff."""

    def __init__(self, form: "Form", scaling: Scaling) -> None:
        self.form, self.scaling = form, scaling

    def equations(self, point: Point) -> jax.Array:
        return self.scaling.weights * self.form.equations(self.scaling.to_user(point))

    def differentiable(self, point: Point) -> jax.Array:
        return self.equations(self.form.off_edge(point))

    def attempts(
        self, point: Point, D: Operator, C: Operator, reg: Regularization
    ) -> list[Attempt]:
        order, dtype = self.scaling.weights.size, self.form.dtype
        dense.check_fits(order, order, dtype)

        def matrix(shift: float) -> jax.Array:
            product = jacobian(self, point, *regularised(D, C, shift), self.form.cone)
            return jax.vmap(product, out_axes=1)(jnp.eye(order, dtype=dtype))

        def least_squares() -> dense.Solve:
            exact = matrix(0)
            return dense.damped_least_squares(exact, reg.dual * (1 + norm(exact) / order**0.5))

        return [lambda: dense.lu(matrix(reg.primal)), least_squares]


class KrylovSystem(System):
    """Another system's equations, with Newton steps from Jacobian-vector products alone."""

    def __init__(self, system: System, cone: Cone) -> None:
        self.system, self.cone = system, cone

    def equations(self, point: Point) -> jax.Array:
        return self.system.equations(point)

    def differentiable(self, point: Point) -> jax.Array:
        return self.system.differentiable(point)

    def attempts(
        self, point: Point, D: Operator, C: Operator, reg: Regularization
    ) -> list[Attempt]:
        slopes = regularised(D, C, reg.primal)
        return [lambda: krylov.solver(jacobian(self, point, *slopes, self.cone))]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Algebra:
    """How the methods and the derivative solve their linear systems. It is a static pytree."""

    matrix_free: bool = False
    smoothed: bool = True  # whether the derivative may be taken at μ > 0

    def system(self, form: "Form", scaling: Scaling) -> System:
        system = form.system(scaling)
        return KrylovSystem(system, form.cone) if self.matrix_free else system


class Criteria(ABC):
    """The scales of one problem's data, and the tests that rest on them."""

    valid: jax.Array  # whether the data mean anything

    @abstractmethod
    def error(self, point: Point) -> jax.Array:
        """The relative residual, which `tol` bounds, at a point inside the cones."""

    def correction(self, point: Point, residual: jax.Array, algebra: Algebra) -> jax.Array:
        """An estimate of the relative error in x, at a point whose `error` is this residual.

        It may cost a factorisation, so it is asked for only once the residual meets `tol`.
        """
        return jnp.zeros_like(residual)

    @abstractmethod
    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        """Units in which the solution is near 1: from the hint if trusted, else from the data."""

    def decided(self, point: Point) -> Point:
        """The solution as it is differentiated, with each pair that rounding leaves open closed."""
        return point

    def opening(
        self, scaling: Scaling, point: Point, warm: jax.Array, w: jax.Array, mu: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The first w and μ of a smoothing method, given the usual ones for a scaled start."""
        return w, mu


class Form(ABC):
    """One problem, in the user's units."""

    cone: Cone
    free: int  # the number of free variables
    dtype: jnp.dtype
    curved: bool = False  # whether the solution's variables are nonlinear in the point and data

    @abstractmethod
    def equations(self, point: Point) -> jax.Array:
        """The residual of the equations: `free + cone.size` entries, differentiable in the data."""

    @abstractmethod
    def criteria(self) -> Criteria: ...

    @abstractmethod
    def lift(self, *variables: jax.Array) -> Point:
        """The point with these leading variables of a solution, and the others filled in."""

    @abstractmethod
    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        """The solution's fields. Under an infeasibility status, the point is the certificate."""

    def system(self, scaling: Scaling) -> System:
        return AutodiffSystem(self, scaling)

    @property
    def order(self) -> int:
        """The order of the dense matrix that a Newton step factors."""
        return self.free + self.cone.size

    @property
    def is_sparse(self) -> bool:
        """Whether the Newton systems are factored on the host."""
        return False

    @property
    def chunk(self) -> int | None:
        """How many members to take at once."""
        return 1 if self.is_sparse else chunk_size(self.order)

    def off_edge(self, point: Point) -> Point:
        """The scaled point at which to differentiate the equations, in place of this one."""
        return point

    def origin(self) -> Point:
        rows = jnp.zeros(self.cone.size, self.dtype)
        return Point(jnp.zeros(self.free, self.dtype), rows, rows)

    def unflatten(self, flat: jax.Array) -> Point:
        """The point whose parts, end to end, make this vector."""
        return Point(*jnp.split(flat, [self.free, self.free + self.cone.size]))

    def split(
        self, w: jax.Array, mu: jax.Array | float, known: anycone.Spectrum | None = None
    ) -> tuple[Point, anycone.Split]:
        """The point that w = (free variables, v) stands for at this μ, and its slopes in v."""
        parts = anycone.split(w[self.free :], mu, self.cone, known)
        return Point(w[: self.free], parts.z, parts.s), parts

    def inside(self, point: Point) -> Point:
        """The nearest point whose pair lies in the cones."""
        if self.cone.exp or self.cone.power:  # which are not their own duals
            z = anycone.project(point.z, self.cone, dual=True)
            return Point(point.free, z, anycone.project(point.s, self.cone))
        z, s = jax.vmap(lambda x: anycone.project(x, self.cone))(jnp.stack([point.z, point.s]))
        return Point(point.free, anycone.on_blocks(z, self.cone, point.z), s)

    @property
    def default_tol(self) -> float:
        return precision(self.dtype).tol
