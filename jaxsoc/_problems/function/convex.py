"""The program with a smooth convex objective and cone constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._problems.form import Point, Scaling
from jaxsoc._problems.function.equations import FunctionForm
from jaxsoc._problems.function.probes import typical
from jaxsoc._problems.function.problem import FunctionProblem, Signature
from jaxsoc._problems.function.stopping import evened
from jaxsoc._problems.program.equations import open_rows, with_a_row
from jaxsoc._problems.program.problem import check_constraints
from jaxsoc._problems.scales import positive_or


@dataclass(frozen=True, eq=False)
class ConvexProgram(FunctionProblem):
    """Minimise f(x) subject to Ax + s = b with s ∈ K.

    The solution has `x`, `s`, `z` and `objective`, where ∇f(x) + A'z = 0 and z ∈ K*. Convexity is
    not checked: without it, a solution is a stationary point.

    Args:
        f: A convex, twice differentiable JAX function `f(x, *args)` from n numbers to one. It may
            close over traced values.
        A: A matrix of shape (m, n).
        b: Shape (m,). It may be +inf on a nonnegative row or the first row of a cone, which then
            constrains nothing.
        cone: K, with m rows.
        args: Arrays, or pytrees of them, for f.
    """

    f: Callable[..., Any]
    A: Any
    b: Any
    cone: Cone
    args: tuple[Any, ...] = ()

    _ranks: ClassVar = {"_constants": None, "A": 2, "b": 1, "args": None}

    def _check_sizes(self) -> None:
        A, b = check_constraints(self.A, self.b, self.cone, None)
        if not A.shape[-1]:
            raise ValueError(f"A must have at least one column, not shape {A.shape}")
        self._set_arrays(A=A, b=b)

    def _prepared(self, member: Self, hint: np.dtype | None) -> Self:
        problem = super()._prepared(member, hint)
        A, b = jax.tree.map(lambda leaf: leaf.astype(problem._dtype()), (problem.A, problem.b))
        return problem._with(A=A, b=b)

    def _signatures(self) -> dict[str, Signature]:
        return {"f": ((self.A.shape[-1],), ())}

    def _sizes(self) -> dict[str, int]:
        return {"x": self.A.shape[-1], "s": self.cone.size, "z": self.cone.size}

    def _form(self) -> "ConvexForm":
        return ConvexForm(self)


class ConvexForm(FunctionForm):
    """∇f(x) + A'z = 0 and Ax + s = b. In `A` and `b`, an unconstrained block is 0x + s = e."""

    inputs, multipliers, is_gradient = ("free",), ("z",), True

    def __init__(self, problem: ConvexProgram) -> None:
        self.rows, n = problem.A.shape
        A, b, cone = with_a_row(problem.A, problem.b, problem.cone)
        super().__init__(problem, cone, n)
        self.f, self.given = problem._bound("f"), (A, b)
        self.open, self.b = open_rows(b, cone)
        self.A = mx.scale(A, (~self.open).astype(b.dtype), jnp.ones(n, b.dtype))

    def equations(self, point: Point) -> jax.Array:
        x, z, s = point
        # The gradient may be finite where f is not, as that of a logarithm is below zero.
        value, gradient = jax.value_and_grad(self.f)(x)
        gradient += jnp.where(jnp.isfinite(value), jnp.zeros_like(value), jnp.nan)
        return jnp.concatenate(
            [gradient + mx.transpose_times(self.A, z), mx.times(self.A, x) + s - self.b]
        )

    def defined(self, free: jax.Array) -> jax.Array:
        return jnp.isfinite(self.f(free))

    def proximal(self, columns: jax.Array) -> jax.Array:
        """Each variable's curvature or, if it has none, the slightest that another has."""
        curvature, eps = jnp.abs(jnp.diagonal(columns)), jnp.finfo(self.dtype).eps
        # With less than this, rounding in a step along a flat direction would swamp the others.
        slightest = jnp.clip(jnp.min(positive_or(curvature, 1)), eps**0.5, 1)
        return (
            jnp.eye(len(columns), self.free, dtype=self.dtype)
            * positive_or(curvature, slightest)[None]
        )

    def is_valid(self, defined: jax.Array) -> jax.Array:
        constraints = jnp.sum(0 * mx.entries(self.A)) + jnp.sum(0 * self.b)
        return super().is_valid(defined) & jnp.isfinite(constraints)

    def units(self, length: jax.Array, sizes: jax.Array, slopes: jax.Array) -> Scaling:
        gradient, s = evened(sizes[: self.free]), self._by_block(sizes[self.free :])
        units, gap = self._balanced(length, length * typical(gradient, 1) / s, s)
        return Scaling(units, 1 / jnp.concatenate([gradient, units.s]), gap)

    def lift(self, *variables: jax.Array) -> Point:
        x, *rest = variables if self.rows else variables[:1]
        s = jnp.where(self.open, self.b, rest[0]) if rest else self.b - mx.times(self.A, x)
        return Point(x, rest[1] if rest[1:] else jnp.zeros_like(s), s)

    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        (x, z, s), (A, b) = point, self.given
        s, z = jnp.where(self.open, b - mx.times(A, x), s), jnp.where(self.open, 0, z)
        return {"x": x, "s": s[: self.rows], "z": z[: self.rows], "objective": self.f(x)}
