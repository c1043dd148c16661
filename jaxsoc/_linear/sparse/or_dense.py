"""Operations that treat dense arrays and `Sparse` matrices alike."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.layout import take
from jaxsoc._linear.dense import dot
from jaxsoc._linear.sparse.matrix import Pattern, Sparse, gather_and_add, on_pattern

Matrix = jax.Array | Sparse


def times(matrix: Matrix, x: jax.Array) -> jax.Array:
    return matrix @ x if isinstance(matrix, Sparse) else dot(matrix, x)


def transpose_times(matrix: Matrix, y: jax.Array) -> jax.Array:
    if isinstance(matrix, Sparse):
        return gather_and_add(matrix.values, y, matrix.rows, matrix.columns, matrix.shape[1])
    return dot(y, matrix)


def row_sums(matrix: Matrix) -> jax.Array:
    if isinstance(matrix, Sparse):
        return matrix @ jnp.ones(matrix.shape[1], matrix.dtype)
    return jnp.sum(matrix, axis=1)


def entries(matrix: Matrix) -> jax.Array:
    return matrix.values if isinstance(matrix, Sparse) else matrix


def entrywise(f: Callable[[jax.Array], jax.Array], matrix: Matrix) -> Matrix:
    """Apply f, which must keep zeros, to each entry. A sparse matrix must be `merged`."""
    return jax.tree.map(f, matrix)


def scale(matrix: Matrix, left: jax.Array, right: jax.Array) -> Matrix:
    """diag(left) · matrix · diag(right)."""
    if isinstance(matrix, Sparse):
        factors = take(left, matrix.rows), take(right, matrix.columns)
        return matrix.with_values(factors[0] * matrix.values * factors[1])
    return left[:, None] * matrix * right[None, :]


def diagonal(matrix: Matrix) -> jax.Array:
    if isinstance(matrix, Sparse):
        places = np.flatnonzero(matrix.rows == matrix.columns)
        empty = jnp.zeros(matrix.shape[0], matrix.dtype)
        return empty.at[matrix.rows[places]].add(take(matrix.values, places))
    return jnp.diagonal(matrix)


def dense(matrix: Matrix) -> jax.Array:
    return matrix.todense() if isinstance(matrix, Sparse) else matrix


@functools.lru_cache(maxsize=64)
def _merge(pattern: Pattern, mirror: bool) -> tuple[Pattern, np.ndarray]:
    """The distinct places in row-major order, and where each entry and its mirror image go."""
    rows, columns = pattern.rows.astype(np.int64), pattern.columns.astype(np.int64)
    width = max(pattern.shape[1], 1)
    keys = [rows * width + columns] + [columns * width + rows] * mirror
    places, target = np.unique(np.concatenate(keys), return_inverse=True)
    return Pattern(places // width, places % width, pattern.shape), target.astype(np.int32)


def pattern_of(matrix: Matrix, mirror: bool) -> Pattern | None:
    """The pattern of `merged`, or with `mirror` of `symmetric_part`. A dense array has none."""
    return _merge(matrix._pattern, mirror)[0] if isinstance(matrix, Sparse) else None


def _collect(values: jax.Array, pattern: Pattern, target: np.ndarray) -> Sparse:
    if target.size == pattern.rows.size:
        return on_pattern(pattern, take(values, np.argsort(target)))
    return on_pattern(pattern, jnp.zeros(pattern.rows.size, values.dtype).at[target].add(values))


def merged(matrix: Matrix) -> Sparse:
    """The matrix as a `Sparse` that stores each place once, in row-major order."""
    if isinstance(matrix, Sparse):
        return _collect(matrix.values, *_merge(matrix._pattern, False))
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return Sparse(matrix.ravel(), rows, columns, matrix.shape)


def symmetric_part(matrix: Matrix) -> Matrix:
    """(M + M')/2."""
    if isinstance(matrix, Sparse):
        halves = jnp.concatenate([matrix.values, matrix.values]) / 2
        return _collect(halves, *_merge(matrix._pattern, True))
    half = matrix / 2
    return half + half.T
