"""Minimising the sum of the k largest of some norms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone, whole_number
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._problems.function.convex import ConvexProgram
from jaxsoc._problems.problem import as_matrix, default_float, float_type
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._tracing.arrays import as_array


def _terms(A: Sequence[Any], b: Sequence[Any]) -> tuple[list[Sparse], list[jax.Array]]:
    """Convert and check the matrices and vectors."""
    if not len(A) or len(A) != len(b):
        raise ValueError(
            f"A and b must list the same terms, at least one: got {len(A)} and {len(b)}"
        )
    matrices = [as_matrix(f"A[{i}]", each) for i, each in enumerate(A)]
    vectors = [as_array(f"b[{i}]", each) for i, each in enumerate(b)]
    for i, (matrix, vector) in enumerate(zip(matrices, vectors, strict=True)):
        if vector.ndim != 1:
            raise ValueError(f"b[{i}] must be a vector, not of shape {vector.shape}")
        if matrix.shape != (vector.size, *matrices[0].shape[-1:]) or matrix.ndim != 2:
            raise ValueError(
                f"A[{i}] must have the {vector.size} rows of b[{i}] and the columns of A[0], "
                f"not shape {matrix.shape}"
            )
    return [mx.merged(each) for each in matrices], vectors


def sum_of_largest_norms(
    A: Sequence[Any],
    b: Sequence[Any],
    k: int,
    regularizer: Callable[[jax.Array], Any] | None = None,
) -> ConeProgram | ConvexProgram:
    """Minimise the sum of the k largest of the norms ‖bᵢ − Aᵢu‖, plus h(u), over u ≥ 0.

    The program is that of Section 6 in Pan and Chen's least-squares paper. Its x begins with u.
    Then come vᵢ ≥ 0 for each term, and the blocks (wᵢ, bᵢ − Aᵢu), where every wᵢ − vᵢ is the same.

    Args:
        A: The matrices, dense or sparse, with one column for each entry of u.
        b: One vector for each matrix.
        k: How many norms count, from 1 to their number.
        regularizer: h, a smooth convex JAX function of u. The paper has Σ|uⱼ|³/3.

    Returns:
        A `ConvexProgram`, or without a regulariser a `ConeProgram`.
    """
    matrices, vectors = _terms(A, b)
    if whole_number("k", k, 1) > len(vectors):
        raise ValueError(f"k must be at most the number of terms, {len(vectors)}, not {k}")
    if regularizer is not None and not callable(regularizer):
        raise TypeError(f"regularizer must be a function or None, not {regularizer!r:.60}")
    dtype = float_type((matrices, vectors)) or default_float()
    r, width = len(vectors), matrices[0].shape[1]
    heights = np.array([each.size for each in vectors])
    tops, m = np.cumsum(heights) - heights, int(heights.sum())
    v, w = width + np.arange(r), width + r + tops + np.arange(r)
    n, ties = width + 2 * r + m, m + np.arange(r - 1)
    cone = Cone(m + r - 1, width + r, (heights + 1).tolist())

    # Each piece is (values, rows, columns).
    pieces: list[tuple[Any, Any, Any]] = [
        (each.values, top + each.rows, each.columns)
        for each, top in zip(matrices, tops, strict=True)
    ]
    pieces += [(1, np.arange(m), np.setdiff1d(np.arange(width + r, n), w))]
    pieces += [(1, ties, w[0]), (-1, ties, v[0]), (-1, ties, w[1:]), (1, ties, v[1:])]
    pieces += [(-1, cone.zero + np.arange(n), np.arange(n))]
    constraints = Sparse(
        jnp.concatenate([jnp.full(rows.shape, value, dtype) for value, rows, _ in pieces]),
        np.concatenate([rows for _, rows, _ in pieces]),
        np.concatenate([np.broadcast_to(columns, rows.shape) for _, rows, columns in pieces]),
        (cone.size, n),
    )
    right = jnp.concatenate([*vectors, jnp.zeros(cone.size - m, dtype)], dtype=dtype)
    cost = np.zeros(n, dtype)
    cost[v], cost[w] = 1 - k / r, k / r
    if regularizer is None:
        return ConeProgram(None, cost, constraints, right, cone)
    return ConvexProgram(
        lambda x: jnp.sum(cost * x) + regularizer(x[:width]), constraints, right, cone
    )
