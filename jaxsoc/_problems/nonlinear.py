"""The nonlinear complementarity problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxsoc._cones import rowwise
from jaxsoc._cones.cone import Cone
from jaxsoc._linear.matrix import peak
from jaxsoc._problems.form import Form, Gauge, Point, Scaling
from jaxsoc._problems.functions import FunctionProblem, Signature
from jaxsoc._problems.linear import check_nonempty
from jaxsoc._problems.scales import ratio


@dataclass(frozen=True, eq=False)
class SOCCP(FunctionProblem):
    """Find x ∈ K* with y = F(x) ∈ K and x'y = 0.

    The solution has `x` and `y`. A zero row is an equation with a free variable.

    Args:
        F: A JAX function `F(x, *args)` from n numbers to n. It may close over traced values.
        cone: K, with n rows.
        args: Arrays, or pytrees of them, for F.
    """

    F: Callable[..., Any]
    cone: Cone
    args: tuple[Any, ...] = ()

    def _check(self) -> None:
        check_nonempty(self.cone)
        super()._check()

    def _signatures(self) -> dict[str, Signature]:
        return {"F": ((self.cone.size,), (self.cone.size,))}

    def _sizes(self) -> dict[str, int]:
        return {"x": self.cone.size, "y": self.cone.size}

    def _form(self) -> "NonlinearForm":
        return NonlinearForm(self._bound("F"), self.cone, self._dtype(), self._is_finite())


class NonlinearForm(Form):
    """F(z) − s = 0."""

    def __init__(
        self, F: Callable[[jax.Array], jax.Array], cone: Cone, dtype: jnp.dtype, finite: jax.Array
    ) -> None:
        self.F, self.cone, self.free, self.dtype, self.finite = F, cone, 0, dtype, finite

    def equations(self, point: Point) -> jax.Array:
        return self.F(point.z) - point.s

    def gauge(self) -> Gauge:
        return NonlinearGauge(self)

    def lift(self, *variables: jax.Array) -> Point:
        x, *rest = variables
        return Point(x[:0], x, rest[0] if rest else self.F(x))

    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        return {"x": point.z, "y": point.s}


class NonlinearGauge(Gauge):
    def __init__(self, form: NonlinearForm) -> None:
        self.form = form
        probe = jnp.where(rowwise.rows(form.cone).tail, 0, 1).astype(form.dtype)
        self.valid = form.finite | jnp.isfinite(form.F(probe)).all()

    def error(self, point: Point) -> jax.Array:
        _, x, y = point
        size = jnp.maximum(peak(y), 1)
        gap = ratio(jnp.sum(x * y), jnp.maximum(peak(x) * peak(y), 1))
        return jnp.maximum(ratio(self.form.equations(point), size), gap)

    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        units = jax.tree.map(jnp.ones_like, hint)
        return Scaling(units, units.s, jnp.ones((), self.form.dtype))
