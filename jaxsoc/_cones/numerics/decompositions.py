"""Factorisations of many small matrices, which lie on the first two axes."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.numerics.small import (
    diagonal,
    dot,
    eye,
    power_of_two,
    product,
    settled,
    total,
    transpose,
)
from jaxsoc._tracing.chunks import lapack, on_cpu
from jaxsoc._tracing.loops import rounds, vary_like

# Rotations that run along the trailing axes beat LAPACK for so many matrices of such an order.
_FEWEST_ROTATED, _LARGEST_ROTATED = 8, 12
_MOST_SWEEPS = 16
_SQUARINGS = 9

_Sweeps = tuple[jax.Array, jax.Array, jax.Array]  # their count, whether to go on, the columns


def _is_rotated(matrix: jax.Array) -> bool:
    many = math.prod(matrix.shape[2:]) >= _FEWEST_ROTATED
    return on_cpu() and many and len(matrix) <= _LARGEST_ROTATED


def _unit(matrix: jax.Array) -> jax.Array:
    """A power of two near the sum of the entries' sizes, or 1 if all vanish."""
    scale = power_of_two(total(total(jnp.abs(matrix))))
    return jnp.where(scale == 0, 1, scale)


def _lapack_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    order, rest = len(matrix), matrix.shape[2:]

    def one(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        return lapack(lambda a: tuple(lax.linalg.eigh(a)), matrix, 10 * order**3)

    vectors, values = jax.vmap(one, 2, (2, 1))(matrix.reshape(order, order, math.prod(rest)))
    return transpose(vectors).reshape(matrix.shape), values.reshape(order, *rest)


def _rotate(columns: jax.Array) -> jax.Array:
    """Make the columns orthogonal by Hestenes's one-sided Jacobi method, in round-robin order."""
    order, info = len(columns), jnp.finfo(columns.dtype)
    half = (order + 1) // 2

    def turn(_: jax.Array, both: jax.Array) -> jax.Array:
        a, b = both[:, :half], both[:, half:]
        gap, twice = dot(b, b) - dot(a, a), 2 * dot(a, b)
        radius = jnp.abs(gap) + jnp.sqrt(gap**2 + twice**2) + info.tiny**0.5
        tan = (jnp.where(gap < 0, -twice, twice) / radius)[None]
        cos = 1 / jnp.sqrt(1 + tan**2)
        a, b = cos * (a - tan * b), cos * (b + tan * a)
        seats = [a[:, :1], b[:, :1], a[:, 1:-1], b[:, 1:], a[:, -1:]] if half > 1 else [a, b]
        return jnp.concatenate(seats, axis=1)

    def sweep(carry: _Sweeps) -> _Sweeps:
        count, _, both = carry
        both = lax.fori_loop(0, 2 * half - 1, turn, both)
        gram = product(transpose(both[:, :order]), both[:, :order])
        squares = diagonal(gram) * (2 * math.sqrt(order) * info.eps)
        skewed = (gram**2 > squares[:, None] * squares[None] + info.tiny) & ~eye(gram)
        return count + 1, jnp.any(skewed) & (count < _MOST_SWEEPS), both

    even = jnp.concatenate([columns, jnp.zeros_like(columns[:, : 2 * half - order])], axis=1)
    start = vary_like((jnp.int32(1), jnp.asarray(True), even), even)
    return rounds(lambda carry: carry[1], sweep, start)[2][:, :order]


def singular(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For a regular M: the eigenvectors of M'M as rows, and the roots of its eigenvalues."""
    info, scale = jnp.finfo(matrix.dtype), _unit(matrix)
    matrix = matrix / scale[None, None]
    if _is_rotated(matrix):
        columns = _rotate(transpose(matrix))
        norms = jnp.sqrt(dot(columns, columns) + info.tiny)
        return transpose(columns / norms[None]), norms * scale[None]
    vectors, _ = _lapack_eigh(product(transpose(matrix), matrix))
    images = product(matrix, transpose(vectors))
    return vectors, jnp.sqrt(dot(images, images) + info.tiny) * scale[None]


def eigenvectors(matrix: jax.Array) -> jax.Array:
    """Those of a symmetric matrix, as rows, in no order."""
    if not _is_rotated(matrix):
        return _lapack_eigh(matrix)[0]
    matrix = matrix / _unit(matrix)[None, None]
    shift = 1.25 * jnp.maximum(jnp.sqrt(total(dot(matrix, matrix))), 1 / len(matrix))
    return singular(matrix + jnp.where(eye(matrix), shift[None, None], 0))[0]


def cholesky(matrix: jax.Array) -> jax.Array:
    """R with R'R = M. A pivot that is lost in rounding is taken for a rounding above zero."""
    info = jnp.finfo(matrix.dtype)
    floors = info.eps * jnp.abs(diagonal(matrix)) + info.tiny
    index = jnp.arange(len(matrix)).reshape(-1, *[1] * (matrix.ndim - 2))

    def eliminate(rest: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
        row, floor = rest[k], floors[k][None]
        pivot = jnp.maximum(row[k][None], floor)
        # In a semidefinite matrix no entry is larger than its two diagonal entries allow.
        most = jnp.sqrt(jnp.maximum(diagonal(rest), 0) + floors)
        row = jnp.clip(jnp.where(index == k, pivot, row) / jnp.sqrt(pivot), -most, most)
        row = settled(jnp.where(index < k, 0, row))
        return rest - row[:, None] * row[None], row

    raised = matrix + jnp.where(eye(matrix), floors[None], 0)
    return lax.scan(eliminate, raised, jnp.arange(len(matrix)))[1]


def largest_eigenvalue(matrix: jax.Array) -> jax.Array:
    """A bound from above, for a symmetric matrix. It is off by under 1% of the matrix's norm.

    Once the matrix is shifted to be semidefinite, the bound is a root of the norm of a high power.
    """
    tiny = jnp.finfo(matrix.dtype).tiny

    def norm(matrix: jax.Array) -> jax.Array:
        return jnp.sqrt(total(dot(matrix, matrix)) + tiny)

    def square(matrix: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        trace = total(diagonal(matrix)) + tiny
        return product(matrix, matrix) * (1 / trace**2)[None, None], trace

    scale = _unit(matrix)
    matrix = matrix / scale[None, None]
    shift = norm(matrix)
    shifted = matrix / shift[None, None] + eye(matrix)
    last, traces = lax.scan(square, shifted, length=_SQUARINGS)
    bound = norm(last)
    for k in reversed(range(_SQUARINGS)):
        bound = traces[k] * jnp.sqrt(bound)
    return (bound - 1) * shift * scale
