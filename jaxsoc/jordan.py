"""The Jordan algebra of a product of second-order and semidefinite cones.

For blocks x = (t, u) and y = (s, v) the product is x∘y = (x'y, tv + su), the identity is
e = (1, 0), and x = λ₁u₁ + λ₂u₂ with λ = t ∓ ‖u‖. A nonnegative row is a block of size 1.
For semidefinite blocks the product is (XY + YX)/2, and `vec` and `mat` convert them.
Every function works under `jit`, `vmap` and `grad`. Only `project` accepts zero rows, and
exponential and power blocks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsoc._cones import layout, triangle
from jaxsoc._cones.algebra import blockwise, matrix_block
from jaxsoc._cones.algebra.blockwise import VectorLike
from jaxsoc._cones.cone import Cone
from jaxsoc._tracing.arrays import as_array

__all__ = [
    "apply",
    "arrow",
    "det",
    "eigenvalues",
    "identity",
    "inverse",
    "mat",
    "product",
    "project",
    "spectral",
    "sqrt",
    "vec",
]


def vec(X: ArrayLike) -> jax.Array:
    """The block of a symmetric matrix: its upper triangle by columns, times √2 off the diagonal.

    The shape (..., k, k) becomes (..., k(k + 1)/2), and inner products are kept. A matrix that is
    not symmetric stands for its symmetric part.
    """
    (matrix,) = blockwise.as_floats(as_array("X", X))
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"X must be a square matrix or a batch of them, not {matrix.shape}")
    matrix = jnp.moveaxis(matrix, (-2, -1), (0, 1))
    return jnp.moveaxis(triangle.vec(matrix / 2 + matrix.swapaxes(0, 1) / 2), 0, -1)


def mat(x: VectorLike) -> jax.Array:
    """The symmetric matrix of a block. It undoes `vec`."""
    (vector,) = blockwise.as_floats(as_array("x", x))
    order = triangle.order_of(vector.shape[-1]) if vector.ndim else 0
    if vector.shape[-1:] != (order * (order + 1) // 2,):
        raise ValueError(
            f"x must have k(k + 1)/2 entries on its last axis for some k, not shape {vector.shape}"
        )
    return jnp.moveaxis(triangle.mat(jnp.moveaxis(vector, -1, 0)), (0, 1), (-2, -1))


def product(x: VectorLike, y: VectorLike, cone: Cone) -> jax.Array:
    """The Jordan product x∘y, with shape (n,). It is commutative but not associative."""
    return blockwise.map_blocks(lambda m: m.product, cone, *blockwise.as_vectors(cone, x=x, y=y))


def identity(cone: Cone) -> jax.Array:
    """The identity e, with shape (n,). Like a Python float, it adopts its partner's precision."""
    blockwise.check_cone(cone)
    ones = np.zeros(cone.size, bool)
    for group in layout.groups(cone):
        ones[group.rows[:, 0]] = True
    for group in layout.matrix_groups(cone):
        ones[group.rows] = np.equal(*triangle.pairs(triangle.order_of(group.size)))
    return jnp.where(ones, 1.0, 0.0)


def sqrt(x: VectorLike, cone: Cone) -> jax.Array:
    """The point of the cone whose Jordan square is x, with shape (n,).

    A block outside the cone by more than rounding gives NaN. On the boundary, the infinite slope
    of the root of a zero eigenvalue is replaced by 0.
    """
    return blockwise.map_blocks(lambda m: m.sqrt, cone, *blockwise.as_vectors(cone, x=x))


def inverse(x: VectorLike, cone: Cone) -> jax.Array:
    """(t, −u) / (t² − ‖u‖²), or a matrix's inverse, with shape (n,). A singular block gives NaN."""
    return blockwise.map_blocks(lambda m: m.inverse, cone, *blockwise.as_vectors(cone, x=x))


def apply(f: Callable[[jax.Array], ArrayLike], x: VectorLike, cone: Cone) -> jax.Array:
    """The sum of f(λᵢ)uᵢ in each block, with shape (n,).

    Args:
        f: A JAX function from one number to one number. It may close over traced values.
        x: A vector of shape (n,).
        cone: A cone of nonnegative, second-order and semidefinite blocks.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one number, not {type(f).__name__}")
    (vector,) = blockwise.as_vectors(cone, x=x)

    def scalar(eigenvalue: jax.Array) -> jax.Array:
        return blockwise.as_scalar("the result of f", f(eigenvalue), vector)

    return blockwise.map_blocks(lambda m: lambda part: m.apply(scalar, part), cone, vector)


def eigenvalues(x: VectorLike, cone: Cone) -> jax.Array:
    """Each block's eigenvalues, ascending, with shape (blocks, r).

    r is 2, or the largest order in `psd` if that is more. A block with fewer eigenvalues repeats
    its lowest, so a block (t) has t twice.
    """
    (vector,) = blockwise.as_vectors(cone, x=x)
    return blockwise.eigenvalues(vector, cone)


def det(x: VectorLike, cone: Cone) -> jax.Array:
    """Each block's t² − ‖u‖², or its matrix's determinant, with shape (blocks,)."""
    (vector,) = blockwise.as_vectors(cone, x=x)
    return blockwise.determinants(vector, cone)


def spectral(x: VectorLike, cone: Cone) -> tuple[jax.Array, jax.Array]:
    """The `eigenvalues`, with shape (blocks, r), and the frame u₁, u₂, …, with shape (r, n).

    A second-order block has the frame (1, ∓w) / 2, where w = u / ‖u‖, or the first unit vector if
    u = 0. A semidefinite block has vec(qq') for each eigenvector q. Where `eigenvalues` repeats
    the lowest to fill a row, the frame is zero, so a block of size 1 has u₁ = 0 and u₂ = 1.
    """
    (vector,) = blockwise.as_vectors(cone, x=x)
    return eigenvalues(vector, cone), blockwise.frames(vector, cone)


def arrow(x: VectorLike, cone: Cone) -> jax.Array:
    """The dense, symmetric, block-diagonal matrix of y ↦ x∘y, with shape (n, n)."""
    (vector,) = blockwise.as_vectors(cone, x=x)
    matrix = jnp.zeros((cone.size, cone.size), vector.dtype)
    for group in layout.groups(cone):
        heads, tails = group.rows[:, :1], group.rows[:, 1:]
        matrix = matrix.at[group.rows, group.rows].set(vector[heads])
        matrix = matrix.at[tails, heads].set(vector[tails]).at[heads, tails].set(vector[tails])
    for group in layout.matrix_groups(cone):
        blocks = jax.vmap(lambda x: jax.jacfwd(matrix_block.product)(x, x))(vector[group.rows])
        matrix = matrix.at[group.rows[:, :, None], group.rows[:, None]].set(blocks)
    return matrix


def project(x: VectorLike, cone: Cone, dual: bool = False) -> jax.Array:
    """The point of K nearest to x, with shape (n,).

    With `dual=True`, the nearest point of K*, in which the zero rows are free. On the boundary of
    a second-order cone or its polar the Jacobian is the mean of those on the two sides; at the
    apex it is I/2. For the other kinds it lies between those of the sides.
    """
    (vector,) = blockwise.as_vectors(cone, allow_zero=True, x=x)
    return blockwise.smooth_project(vector, 0.0, cone, dual)
