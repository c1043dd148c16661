"""The differentiable reduction of Mv = Hr + f, u = H'v + w to u = Wr + q."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from scipy.sparse.csgraph import connected_components

from jaxsoc._linear import dense
from jaxsoc._linear.sparse import host
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.assembly import Piece, assemble, diagonal_piece
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._linear.sparse.square import square_matrix
from jaxsoc._tracing.loops import select


def _solve(M: Matrix, columns: jax.Array) -> jax.Array:
    """M⁻¹ times each column, by LU, since M need not be symmetric."""
    fixed = lax.stop_gradient(M)
    if isinstance(fixed, Sparse):
        diagonal = diagonal_piece(jnp.zeros(M.shape[0], M.dtype))
        pieces = [Piece(fixed.values, fixed.rows, fixed.columns), diagonal]
        factored = host.factor(assemble(pieces), symmetric=False)
    else:
        factored = dense.lu(fixed)

    def solve(rhs: jax.Array) -> jax.Array:
        return lax.custom_linear_solve(
            lambda x: mx.times(M, x),
            rhs,
            lambda _, b: factored(b, False),
            lambda _, b: factored(b, True),
        )

    return jax.vmap(solve, in_axes=1, out_axes=1)(columns)


def _met(M: Sparse, H: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """Each entry of H's slot among the columns that its body meets, and those columns, or −1.

    A body is a connected part of M. Bodies do not interact, so they can share right-hand sides:
    the k-th holds the column in each body's k-th slot.
    """
    graph = scipy.sparse.coo_array((np.ones(M.rows.size), (M.rows, M.columns)), shape=M.shape)
    bodies, body = connected_components(graph, directed=False)
    (owner, column), pair = np.unique([body[H.rows], H.columns], axis=1, return_inverse=True)
    slot = np.arange(owner.size) - np.searchsorted(owner, owner)
    table = np.full((bodies, slot.max(initial=0) + 1), -1)
    table[owner, slot] = column
    return slot[pair.ravel()], table[body[H.rows]]


def _reduce(M: Matrix, H: Matrix, f: jax.Array, w: jax.Array) -> tuple[Matrix, jax.Array]:
    if isinstance(M, Sparse) and isinstance(H, Sparse):
        slots, met = _met(M, H)
        shared = jnp.zeros((f.size, met.shape[1]), f.dtype).at[H.rows, slots].add(H.values)
        solved = _solve(square_matrix(M), jnp.column_stack([shared, f]))
        entry, slot = np.nonzero(met >= 0)
        terms = H.values[entry] * solved[H.rows[entry], slot]
        W: Matrix = mx.merged(Sparse(terms, H.columns[entry], met[entry, slot], (w.size, w.size)))
    else:
        H = mx.dense(H)
        solved = _solve(square_matrix(M), jnp.column_stack([H, f]))
        W = mx.dot(H.T, solved[:, :-1])
    return W, mx.transpose_times(H, solved[:, -1]) + w


@jax.jit
@jax.default_matmul_precision("highest")
def local_form(M: Matrix, H: Matrix, f: jax.Array, w: jax.Array) -> tuple[Matrix, jax.Array]:
    """W = H'M⁻¹H and q = H'M⁻¹f + w. W is sparse if M and H both are.

    If M is singular or the data are not finite, q is NaN and nothing has a derivative.
    """
    data = M, H, f, w
    trial = _solve(square_matrix(lax.stop_gradient(M)), jnp.ones_like(f)[:, None])
    ok = jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves((trial, data))))
    W, q = _reduce(*select(ok, data, lax.stop_gradient(data)))
    return W, jnp.where(ok, q, jnp.nan)
