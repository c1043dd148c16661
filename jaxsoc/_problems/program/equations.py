"""A cone program's optimality conditions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import second_order_end, take
from jaxsoc._cones.rows import rowwise
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.conic.form import ConicForm
from jaxsoc._problems.form import Point
from jaxsoc._problems.program.stopping import ProgramCriteria, ProgramData
from jaxsoc._problems.scales import positive_or
from jaxsoc._problems.status import Status


def _is_diagonal(P: Matrix | None) -> bool:
    return P is None or (isinstance(P, Sparse) and np.array_equal(P.rows, P.columns))


def with_a_row(A: Matrix, b: jax.Array, cone: Cone) -> tuple[Matrix, jax.Array, Cone]:
    """The constraints, or 0x + s = 1 in place of none: XLA miscompiles loops on empty cones."""
    if cone.size:
        return A, b, cone
    shape = 1, A.shape[1]
    row = Sparse(b, [], [], shape) if isinstance(A, Sparse) else jnp.zeros(shape, b.dtype)
    return row, jnp.ones(1, b.dtype), Cone(nonneg=1)


def open_rows(b: jax.Array, cone: Cone) -> tuple[jax.Array, jax.Array]:
    """The rows of the blocks that an infinite bound leaves unconstrained, and b with e on them."""
    layout = rowwise.rows(cone)
    is_open = take(b == jnp.inf, layout.head) & ~layout.zero
    is_open &= np.arange(cone.size) < second_order_end(cone)
    return is_open, jnp.where(is_open & ~layout.tail, 1, jnp.where(is_open, 0 * b, b))


class ProgramForm(ConicForm):
    """Px + q + A'z = 0 and Ax + s = b. An unconstrained block is replaced by 0x + s = e."""

    def __init__(
        self,
        P: Matrix | None,
        q: jax.Array,
        A: Matrix,
        b: jax.Array,
        cone: Cone,
        offset: jax.Array,
        maximize: bool,
        may_leave: bool,
        rotated: tuple[int, ...],
    ) -> None:
        self.given_rows, self.may_leave, self.rotated = cone.size, may_leave, rotated
        A, b, cone = with_a_row(A, b, cone)
        self.cone, self.free, self.dtype = cone, q.size, q.dtype
        self.offset, self.sign = offset, -1 if maximize else 1
        self.P, self.q, self.A, self.given_A, self.given_b = P, q, A, A, b
        self.open, self.b = open_rows(b, cone)
        self.closed = ~self.open

    @functools.cached_property
    def data(self) -> ProgramData:
        P = self.P
        if P is not None:
            P = mx.entrywise(lambda value: self.sign * value, mx.symmetric_part(P))
        A = mx.merged(self.A) if isinstance(self.A, Sparse) else self.A
        return ProgramData(
            P,
            self.sign * self.q,
            A,
            self.b,
            self.closed,
            self.cone,
            _is_diagonal(P),
            self.may_leave,
        )

    def criteria(self) -> ProgramCriteria:
        return ProgramCriteria(self.data, jnp.asarray(self.offset))

    def lift(self, *variables: jax.Array) -> Point:
        x, *rest = variables if self.given_rows else variables[:1]
        s = rest[0] if rest else self.b - self.times_A(x)
        z = rest[1] if len(rest) > 1 else jnp.zeros_like(s)
        return Point(x, z, jnp.where(self.open, self.b, s))

    def outputs(self, point: Point, status: jax.Array) -> dict[str, jax.Array]:
        q, (x, z, s) = self.sign * self.q, point
        infeasible, unbounded = status == Status.PRIMAL_INFEASIBLE, status == Status.DUAL_INFEASIBLE
        proved = infeasible | unbounded
        z = jnp.where(self.open, 0, z)
        # A certificate is scaled to b'z = −1 or q'x = −1.
        length = jnp.where(infeasible, -jnp.sum(self.b * z), -jnp.sum(q * x))
        length = jnp.where(proved, positive_or(jax.lax.stop_gradient(length), 1), 1)
        x, z = jnp.where(infeasible, 0, x / length), jnp.where(unbounded, 0, z / length)
        s = jnp.where(self.open, self.given_b - mx.times(self.A, x), s / length)
        value = jnp.sum(x * (self.times_P(x) / 2 + q))
        endless = value.dtype.type(np.inf)
        value = jnp.where(infeasible, endless, jnp.where(unbounded, -endless, value))
        objective = self.sign * value + self.offset
        s, z = jnp.where(infeasible, 0, s)[: self.given_rows], z[: self.given_rows]
        return {"x": x, "s": s, "z": z, "objective": objective}
