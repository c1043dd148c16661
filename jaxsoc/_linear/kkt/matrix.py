"""The matrix Z = [P A'; A 0] of each member, for vectors that have the members last."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear import dense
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
    A: jax.Array | None  # (members, rows, n): there, the rows of A that are not folded
    At: jax.Array | None = None  # the same transposed, if each factorisation would use it whole

    def times(self, w: jax.Array) -> jax.Array:
        layout, n = self.layout, self.layout.n
        image = layout.whole(self.values, w)
        if self.P is not None:
            image += widened(dense_times(self.P, w[:n]), 0, layout.size)
        if self.A is not None:
            both = dense_times(self.A, w[n : layout.kept], True), dense_times(self.A, w[:n])
            image += widened(jnp.concatenate(both), 0, layout.size)
        return image

    def times_z(self, z: jax.Array) -> jax.Array:
        """The product with a w that is zero but for z on the cone rows."""
        layout = self.layout
        w = widened(z, layout.free, layout.size)
        image = layout.whole(self.values, w)
        if self.A is not None:
            image += widened(dense_times(self.A, w[layout.n : layout.kept], True), 0, layout.size)
        return image

    def times_P(self, x: jax.Array, transpose: bool = False) -> jax.Array:
        if self.P is not None:
            return dense_times(self.P, x, transpose)
        return self.layout.times_P((self.transposed() if transpose else self).values, x)

    def entrywise(self, f: Callable[[jax.Array], jax.Array]) -> "Kkt":
        """Apply f, which must keep zeros, to each entry."""
        return jax.tree.map(f, self)

    def scaled(self, factors: jax.Array) -> "Kkt":
        """diag(factors) · Z · diag(factors)."""
        layout, columns = self.layout, factors[: self.layout.n].T
        left, right = (gather(factors, np.append(i, 0).astype(np.int32)) for i in layout.entries)
        P, A = self.P, self.A
        if P is not None:
            P = columns[:, :, None] * P * columns[:, None]
        if A is not None:
            A = columns[:, None] * A * factors[layout.n : layout.kept].T[:, :, None]
        At = None if A is None or dense.is_halved(layout.n) else A.mT
        return Kkt(layout, left * self.values * right, P, A, At)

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
        return Kkt(self.layout, jnp.where(of_A[:, None], self.values, 0), None, self.A)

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


def _rows_of(A: jax.Array, rows: np.ndarray) -> jax.Array:
    """Each member's rows in this order. The row after the last is zero."""
    members, height, width = A.shape
    if np.array_equal(rows, np.arange(height)):
        return A
    # Along a middle axis, XLA would gather into another layout and then transpose that.
    places = height * np.arange(members)[:, None] + np.minimum(rows, height - 1)
    taken = gather(A.reshape(-1, width), places.astype(np.int32)).reshape(members, -1, width)
    return jnp.where((rows < height)[None, :, None], taken, 0)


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

    rows, kept = layout.rows[: layout.kept - layout.n], None
    if rows.size and isinstance(A, Sparse):
        own = np.flatnonzero(layout.places[A.rows] < rows.size)
        kept = jnp.zeros((A.shape[0], rows.size, layout.n), A.dtype)
        kept = kept.at[:, layout.places[A.rows[own]], A.columns[own]].set(A.values[:, own])
    elif rows.size and isinstance(A, jax.Array):
        kept = _rows_of(A, rows)
    return Kkt(layout, values, None if P is None else mx.dense(P), kept)
