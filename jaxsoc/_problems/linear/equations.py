"""A linear problem's equations: as they are given, and in conic form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.conic.form import ConicForm
from jaxsoc._problems.form import Form, Point
from jaxsoc._problems.linear.stopping import LinearCriteria
from jaxsoc._problems.scales import positive_or
from jaxsoc._problems.status import Status


def _outputs(q: jax.Array, x: jax.Array, y: jax.Array, status: jax.Array) -> dict[str, jax.Array]:
    infeasible = status == Status.PRIMAL_INFEASIBLE  # the certificate is scaled to q'x = −1
    length = positive_or(jax.lax.stop_gradient(-jnp.sum(q * x)), 1)
    return {"x": x / jnp.where(infeasible, length, 1), "y": jnp.where(infeasible, 0, y)}


class LinearForm(Form):
    """Mz + q − s = 0."""

    def __init__(self, M: Matrix, q: jax.Array, cone: Cone) -> None:
        self.M, self.q = mx.merged(M) if isinstance(M, Sparse) else M, q
        self.cone, self.free, self.dtype = cone, 0, q.dtype

    def equations(self, point: Point) -> jax.Array:
        return mx.times(self.M, point.z) + self.q - point.s

    def criteria(self) -> LinearCriteria:
        return LinearCriteria(self.M, self.q, self.cone)

    def lift(self, *variables: jax.Array) -> Point:
        x, *rest = variables
        return Point(x[:0], x, rest[0] if rest else mx.times(self.M, x) + self.q)

    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        return _outputs(self.q, point.z, point.s, status)


class LinearConicForm(ConicForm):
    """P = M, b = 0 and A = −I on the rows that are not zero rows, so that s is x and z is y."""

    symmetric = False

    def __init__(self, M: Matrix, q: jax.Array, cone: Cone, may_leave: bool) -> None:
        self.may_leave = may_leave
        self.P, self.q, self.free, self.dtype, self.zero = M, q, q.size, q.dtype, cone.zero
        rows = np.arange(cone.size - cone.zero)
        # With zero rows alone, the one row 0x + s = 1 stands in for none.
        self.cone = dataclasses.replace(cone, zero=0) if rows.size else Cone(nonneg=1)
        shape = self.cone.size, q.size
        self.A = Sparse(-np.ones(rows.size, q.dtype), rows, cone.zero + rows, shape)
        self.b = jnp.full(self.cone.size, not rows.size, q.dtype)
        self.closed = jnp.full(self.cone.size, bool(rows.size))

    def criteria(self) -> LinearCriteria:
        raise NotImplementedError

    def lift(self, *variables: jax.Array) -> Point:
        x, *rest = variables
        y = rest[0] if rest else self.times_P(x) + self.q
        return Point(x, -(self.A @ y), self.b - self.A @ x)

    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        count = self.free - self.zero
        x = jnp.concatenate([point.free[: self.zero], point.s[:count]])
        x = jnp.where(status == Status.PRIMAL_INFEASIBLE, point.free, x)
        return _outputs(self.q, x, jnp.pad(point.z[:count], (self.zero, 0)), status)
