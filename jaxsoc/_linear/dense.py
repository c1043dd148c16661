"""Dense factorisations, free of callbacks. One that fails gives NaN."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._tracing.chunks import is_serial, lapack, on_cpu
from jaxsoc._tracing.loops import unlifted, while_loop

Solve = Callable[[jax.Array, bool], jax.Array]
"""A factored matrix: it takes a right-hand side, and whether to solve with the transpose."""

_LEAST_HALVED = 64  # below this order, cutting a product up costs more than its quarter saves
_COPIES = 4  # a matrix, its scaled copy, its factor and the workspace


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """`a @ b` in full precision, which accelerators do not use by default."""
    return jnp.matmul(a, b, precision="highest")


def is_halved(order: int) -> bool:
    """Whether `upper_product` leaves out the lower left quarter."""
    return order >= _LEAST_HALVED and on_cpu()


def upper_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """A batch of square `a @ b`, right in the upper triangle, which is all that Cholesky reads."""
    order = b.shape[-1]
    if not is_halved(order):
        return dot(a, b)
    half = order // 16 * 8  # whole vector registers
    corner = jnp.pad(dot(a[:, half:], b[..., half:]), ((0, 0), (0, 0), (half, 0)))
    return jnp.concatenate([dot(a[:, :half], b), corner], axis=1)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """R in the upper triangle, for R'R. Clearing the lower one would cost a pass, for nothing."""

    # LAPACK stores by columns, so the transposes are the layouts that need no reordering.
    def routine(matrix: jax.Array) -> jax.Array:
        return lax.linalg.cholesky_p.bind(matrix.T).T

    return lapack(routine, matrix, len(matrix) ** 3 / 3)


def qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The reduced QR factorisation of a matrix that is at least as high as it is wide."""
    return lapack(lambda a: tuple(jnp.linalg.qr(a)), matrix, 2 * matrix.size * matrix.shape[1])


def check_fits(
    height: int, width: int, dtype: jnp.dtype, advice: str = "Use SmoothingNewton(matrix_free=True)"
) -> None:
    """Refuse, while tracing, dense algebra that the host's memory cannot hold."""
    if not on_cpu() or not hasattr(os, "sysconf"):
        return
    needed = _COPIES * height * width * jnp.dtype(dtype).itemsize
    present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > present:
        raise MemoryError(
            f"this problem is too large for dense algebra: its {height} × {width} Newton matrix "
            f"needs about {needed / 1e9:.0f} GB, and the memory is {present / 1e9:.0f} GB. "
            + advice
        )


def add_diagonal(matrix: jax.Array, diagonal: jax.Array) -> jax.Array:
    diagonal = jnp.broadcast_to(diagonal, matrix.shape[:1])
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal[None, :], 0)


def _raised_cholesky(matrix: jax.Array) -> jax.Array:
    """The diagonal grows by a few roundings, so that rounding alone makes no pivot negative."""
    growth = 1 + 4 * float(jnp.finfo(matrix.dtype).eps) * max(len(matrix), 4) ** 0.5
    return _cholesky(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix * growth, matrix))


def _cholesky_solve(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    solve = functools.partial(lax.linalg.triangular_solve, factor.T, left_side=True, lower=True)
    return solve(solve(rhs[:, None]), transpose_a=True)[:, 0]


def _lu(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factors of the transpose, transposed in turn, and the order of its rows."""

    def routine(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        factor, pivots, order = lax.linalg.lu(matrix.T)
        return factor.T, pivots if on_cpu() else order

    factor, pivots = lapack(routine, matrix, len(matrix) ** 3)
    if not on_cpu():
        return factor, pivots

    # JAX's own loop over the swaps moves single entries, which takes longer than a small LU.
    def undo(rows: jax.Array, swap: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return jnp.where(rows == swap[0], swap[1], jnp.where(rows == swap[1], swap[0], rows)), None

    rows = jnp.arange(len(matrix), dtype=pivots.dtype)
    return factor, lax.scan(undo, rows + 0 * pivots, (rows, pivots), reverse=True)[0]


def _lu_solve(factor: jax.Array, order: jax.Array, rhs: jax.Array, transpose: bool) -> jax.Array:
    x = (rhs if transpose else rhs[order])[:, None]
    for lower in (not transpose, transpose):
        x = lax.linalg.triangular_solve(
            factor.T, x, left_side=True, lower=lower, unit_diagonal=lower, transpose_a=transpose
        )
    return jnp.zeros_like(rhs).at[order].set(x[:, 0]) if transpose else x[:, 0]


def cholesky(matrix: jax.Array) -> Solve:
    """Factor a symmetric positive semidefinite matrix."""
    factor = _raised_cholesky(matrix)
    return lambda rhs, transpose: _cholesky_solve(factor, rhs)


def is_positive_definite(matrix: jax.Array) -> jax.Array:
    return _cholesky(matrix)[-1, -1] > 0


def lu(matrix: jax.Array) -> Solve:
    """Factor a square matrix with partial pivoting."""
    return functools.partial(_lu_solve, *_lu(matrix.T))


def members(matrices: jax.Array, definite: Any) -> Callable[[jax.Array], jax.Array]:
    """Factor matrices that have the members first, for vectors that have them last.

    If `definite` is traced it is a guess, and LU takes over where it is false or Cholesky fails.
    Otherwise the matrices must be symmetric.
    """
    is_guess = isinstance(definite, jax.Array)

    def each(solve: Callable[..., jax.Array], factors: Any, rhs: jax.Array) -> jax.Array:
        def serial(factors: Any, rhs: jax.Array) -> jax.Array:
            return lapack(solve, factors, len(rhs) ** 2, rhs)

        at_once = len(matrices) == 1 or is_serial(matrices.size)
        return jax.vmap(solve if at_once else serial, (0, 1), 1)(factors, rhs)

    # A branch takes and gives each matrix flat, or XLA would transpose it on the way in and out.
    # But a solve gets it square: reshaped there, it would be copied for each right-hand side.
    shape, flat = matrices.shape, matrices.reshape(len(matrices), -1)

    def cholesky_of(flat: jax.Array) -> jax.Array:
        return jax.vmap(_raised_cholesky)(flat.reshape(shape)).reshape(flat.shape)

    def lu_of(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        factors, orders = jax.vmap(_lu)(flat.reshape(shape))
        return factors.reshape(flat.shape), orders

    def by_cholesky(factors: jax.Array, orders: Any, rhs: jax.Array) -> jax.Array:
        return each(_cholesky_solve, factors, rhs)

    def by_lu(factors: jax.Array, orders: Any, rhs: jax.Array) -> jax.Array:
        def solve(both: tuple[jax.Array, jax.Array], rhs: jax.Array) -> jax.Array:
            return _lu_solve(*both, rhs, transpose=is_guess)  # `_lu` factors the transpose

        return each(solve, (factors, orders), rhs)

    if not is_guess:
        factors, orders = (cholesky_of(flat), None) if definite else lu_of(flat)
        return functools.partial(by_cholesky if definite else by_lu, factors.reshape(shape), orders)
    tried = lax.cond(definite, cholesky_of, jnp.zeros_like, flat)
    definite = (tried[:, -1] > 0).all()
    unmoved = jnp.zeros_like(matrices[:, 0], jnp.int32)

    def redone(_: Any) -> tuple[jax.Array, ...]:
        return jnp.asarray(False), *lu_of(flat)

    # A loop of at most one trip leaves the factors in place, where a branch would copy them.
    first: tuple[jax.Array, ...] = ~definite, tried, unmoved
    _, factors, orders = unlifted(while_loop(lambda carry: carry[0], redone, first))
    return functools.partial(lax.cond, definite, by_cholesky, by_lu, factors.reshape(shape), orders)


def damped_least_squares(matrix: jax.Array, damping: jax.Array | float) -> Solve:
    """Minimise ‖Jx − r‖² + damping²‖x‖² by QR, which does not square the condition number."""
    height, width = matrix.shape
    q, r = qr(jnp.concatenate([matrix, damping * jnp.eye(width, dtype=matrix.dtype)]))

    def solve(rhs: jax.Array, transpose: bool) -> jax.Array:
        if transpose:
            half = jax.scipy.linalg.solve_triangular(r, rhs, trans=1)
            return dot(q[:height], half)
        return jax.scipy.linalg.solve_triangular(r, dot(rhs, q[:height]))

    return solve
