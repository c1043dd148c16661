"""One conic problem in the user's units: Px + q + A'z = 0 and Ax + s = b."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.boosts import Boosts
from jaxsoc._linear.dense import check_fits
from jaxsoc._linear.kkt.plan import Plan, plan_for
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Pattern, Sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.conic.boosted import boosted_matrix, boosted_shape
from jaxsoc._problems.conic.data import Matrices, Vectors
from jaxsoc._problems.form import Form, Point


class Raw(NamedTuple):
    """The matrices as the user gave them, so that a batch of them is converted chunk by chunk."""

    plan: Plan
    P: Matrix | None
    A: Matrix
    sign: jax.Array | None  # of P
    boosts: Boosts

    def matrices(self, levels: jax.Array | None) -> Matrices:
        """For arrays with a leading axis. There are `levels` if any block has a boost."""
        layout, P, A = self.plan.layout, self.P, self.A
        if levels is not None:
            members = jnp.broadcast_shapes(levels.shape[:1], A.shape[:1])
            levels, A = jax.tree.map(
                lambda a: jnp.broadcast_to(a, members + a.shape[1:]), (levels, A)
            )
            A = jax.vmap(functools.partial(boosted_matrix, self.boosts))(levels, A)

        def convert(M: Matrix) -> Matrix:
            return M if layout.dense and not isinstance(M, Sparse) else mx.merged(M)

        if P is not None:
            P = jax.vmap(lambda P: convert(mx.symmetric_part(P) if layout.symmetric else P))(P)
            P = P if self.sign is None else mx.entrywise(jnp.negative, P)
        return Matrices(self.plan, P, jax.vmap(convert)(A))


class ConicForm(Form):
    """A row that is not `closed` counts as zero in A. Unless `symmetric`, P is taken as it is."""

    P: Matrix | None
    q: jax.Array
    A: Matrix
    b: jax.Array
    closed: jax.Array
    offset: jax.Array | float = 0.0
    sign = 1  # by which P and q are multiplied
    symmetric = True
    may_leave: bool  # whether a large factor may go to the host
    rotated: tuple[int, ...] = ()  # the second-order blocks that have the rotated form of `Boosts`

    @functools.cached_property
    def boosts(self) -> Boosts:
        return Boosts(self.cone, self.rotated)

    @functools.cached_property
    def plan(self) -> Plan:
        n, none = self.free, np.zeros(0, int)
        P = Pattern(none, none, (n, n)) if self.P is None else mx.pattern_of(self.P, self.symmetric)
        plan = plan_for(
            n,
            self.cone,
            P,
            mx.pattern_of(boosted_shape(self.boosts, self.A), False),
            self.symmetric,
            self.dtype.itemsize < 8,
            self.may_leave,
        )
        if plan.pattern is None:
            check_fits(plan.layout.kept, n, self.dtype, "Pass sparse matrices")
        return plan

    def raw(self) -> Raw:
        sign = None if self.sign > 0 else jnp.zeros((), bool)
        return Raw(self.plan, self.P, self.A, sign, self.boosts)

    def vectors(self) -> Vectors:
        return Vectors(self.sign * self.q, self.b, self.closed, jnp.isfinite(self.offset))

    def times_P(self, x: jax.Array) -> jax.Array:
        if self.P is None:
            return jnp.zeros_like(x)
        image = mx.times(self.P, x)
        return self.sign * (
            (image + mx.transpose_times(self.P, x)) / 2 if self.symmetric else image
        )

    def times_A(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.closed, mx.times(self.A, x), 0)

    def equations(self, point: Point) -> jax.Array:
        x, z, s = point
        Atz = mx.transpose_times(self.A, jnp.where(self.closed, z, 0))
        return jnp.concatenate(
            [self.times_P(x) + self.sign * self.q + Atz, self.times_A(x) + s - self.b]
        )
