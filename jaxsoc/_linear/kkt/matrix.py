"""The matrix Z = [P A'; A 0] of each member, for vectors that have the members last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.sums import gather


def dense_times(matrices: jax.Array, x: jax.Array, transpose: bool = False) -> jax.Array:
    """Each member's matrix times its vector. The matrices have the members first."""
    if len(matrices) == 1 and x.shape[1] > 1:
        return mx.dot(matrices[0].T if transpose else matrices[0], x)
    return jax.vmap(mx.transpose_times if transpose else mx.times, (0, 1), 1)(matrices, x)


def widened(x: jax.Array, before: int, size: int) -> jax.Array:
    """x amid zeros, in a vector of this size."""
    return jnp.pad(x, ((before, size - before - len(x)), (0, 0)))


class Kkt(NamedTuple):
    """An array whose axis of members has the length 1 is shared."""

    layout: Layout
    values: jax.Array  # (entries + 1, members): the layout's sparse entries, and a zero
    P: jax.Array | None  # (members, n, n), in a dense layout
    At: jax.Array | None  # (members, n, rows): there, the rows of A that are not folded
    A: jax.Array | None = None  # the same untransposed, where they are to be weighted often

    def times(self, w: jax.Array) -> jax.Array:
        layout, n = self.layout, self.layout.n
        image = layout.whole(self.values, w)
        if self.P is not None:
            image += widened(dense_times(self.P, w[:n]), 0, layout.size)
        if self.At is not None:
            both = dense_times(self.At, w[n : layout.kept]), dense_times(self.At, w[:n], True)
            image += widened(jnp.concatenate(both), 0, layout.size)
        return image

    def times_P(self, x: jax.Array) -> jax.Array:
        return self.layout.times_P(self.values, x) if self.P is None else dense_times(self.P, x)

    def entrywise(self, f: Callable[[jax.Array], jax.Array]) -> "Kkt":
        """Apply f, which must keep zeros, to each entry."""
        return jax.tree.map(f, self)

    def scaled(self, factors: jax.Array) -> "Kkt":
        """diag(factors) · Z · diag(factors)."""
        layout, columns = self.layout, factors[: self.layout.n].T
        left, right = (gather(factors, np.append(i, 0).astype(np.int32)) for i in layout.entries)
        P, At = self.P, self.At
        if P is not None:
            P = columns[:, :, None] * P * columns[:, None]
        if At is not None:
            At = columns[:, :, None] * At * factors[layout.n : layout.kept].T[:, None]
        return Kkt(
            layout, left * self.values * right, P, At, None if At is None else At.swapaxes(1, 2)
        )

    def curvature(self) -> jax.Array:
        """The diagonal of P."""
        if self.P is not None:
            return jnp.diagonal(self.P, axis1=1, axis2=2).T
        rows, columns = self.layout.entries
        places = np.full(self.layout.n, rows.size, np.int32)
        places[rows[rows == columns]] = np.flatnonzero(rows == columns)
        return gather(self.values, places)

    def without_P(self) -> "Kkt":
        of_A = np.append(self.layout.entries.rows >= self.layout.n, False)
        return Kkt(self.layout, jnp.where(of_A[:, None], self.values, 0), None, self.At)

    def transposed(self) -> "Kkt":
        if self.layout.symmetric:
            return self
        if self.P is not None:
            return self._replace(P=self.P.swapaxes(1, 2))
        (rows, columns), n = self.layout.entries, self.layout.n
        order = np.arange(rows.size + 1, dtype=np.int32)
        own = np.flatnonzero(rows < n)
        order[own[np.lexsort((rows[own], columns[own]))]] = own  # P is stored by rows
        return self._replace(values=gather(self.values, order))


def arranged(layout: Layout, P: mx.Matrix | None, A: mx.Matrix) -> Kkt:
    """The matrix for data with one leading axis of members, on the layout's patterns."""
    sparse = [gather(A.values.T, layout.from_A)] if isinstance(A, Sparse) and A.rows.size else []
    if isinstance(P, Sparse) and not layout.dense:
        sparse.insert(0, P.values.T)
    sparse.append(jnp.zeros((1, 1), A.dtype))
    members = jnp.broadcast_shapes(*(part.shape[1:] for part in sparse))
    values = jnp.concatenate([jnp.broadcast_to(part, (len(part), *members)) for part in sparse])
    if not layout.dense:
        return Kkt(layout, values, None, None)

    rows, At = layout.rows[: layout.kept - layout.n], None
    if rows.size and isinstance(A, Sparse):
        own = np.flatnonzero(layout.places[A.rows] < rows.size)
        At = jnp.zeros((A.shape[0], layout.n, rows.size), A.dtype)
        At = At.at[:, A.columns[own], layout.places[A.rows[own]]].set(A.values[:, own])
    elif rows.size and isinstance(A, jax.Array):
        At = jnp.take(A, rows, axis=1, mode="fill", fill_value=0).swapaxes(1, 2)
    return Kkt(layout, values, None if P is None else mx.dense(P), At)
