"""The Jordan algebra of a product of second-order cones.

For blocks x = (t, u) and y = (s, v) the product is x∘y = (x'y, tv + su), the identity is
e = (1, 0), and x = λ₁u₁ + λ₂u₂ with λ = t ∓ ‖u‖. A nonnegative row is a block of size 1.
Every function works under `jit`, `vmap` and `grad`. Only `project` accepts zero rows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsoc._cones import block, blockwise
from jaxsoc._cones import rowwise as _rowwise
from jaxsoc._cones.blockwise import VectorLike
from jaxsoc._cones.cone import Cone

__all__ = [
    "apply",
    "arrow",
    "det",
    "eigenvalues",
    "identity",
    "inverse",
    "product",
    "project",
    "spectral",
    "sqrt",
]


def product(x: VectorLike, y: VectorLike, cone: Cone) -> jax.Array:
    """The Jordan product x∘y, with shape (n,). It is commutative but not associative."""
    return blockwise.map_blocks(block.product, cone, *blockwise.as_vectors(cone, x=x, y=y))


def identity(cone: Cone) -> jax.Array:
    """The identity e, with shape (n,). Like a Python float, it adopts its partner's precision."""
    blockwise.check_cone(cone)
    return jnp.where(_rowwise.rows(cone).head == np.arange(cone.size), 1.0, 0.0)


def sqrt(x: VectorLike, cone: Cone) -> jax.Array:
    """The point of the cone whose Jordan square is x, with shape (n,).

    A block outside the cone by more than rounding gives NaN. On the boundary, the infinite slope
    of the root of a zero eigenvalue is replaced by 0.
    """
    return blockwise.map_blocks(block.sqrt, cone, *blockwise.as_vectors(cone, x=x))


def inverse(x: VectorLike, cone: Cone) -> jax.Array:
    """The Jordan inverse (t, −u) / (t² − ‖u‖²), with shape (n,). A singular block gives NaN."""
    return blockwise.map_blocks(block.inverse, cone, *blockwise.as_vectors(cone, x=x))


def apply(f: Callable[[jax.Array], ArrayLike], x: VectorLike, cone: Cone) -> jax.Array:
    """f(λ₁)u₁ + f(λ₂)u₂ in each block, with shape (n,).

    Args:
        f: A JAX function from one number to one number. It may close over traced values.
        x: A vector of shape (n,).
        cone: A cone without zero rows.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of one number, not {type(f).__name__}")
    (vector,) = blockwise.as_vectors(cone, x=x)

    def scalar(eigenvalue: jax.Array) -> jax.Array:
        return blockwise.as_scalar("the result of f", f(eigenvalue), vector)

    return blockwise.map_blocks(lambda part: block.apply(scalar, part), cone, vector)


def eigenvalues(x: VectorLike, cone: Cone) -> jax.Array:
    """t − ‖u‖ and t + ‖u‖ for each block, with shape (blocks, 2). A block (t) has t twice."""
    (vector,) = blockwise.as_vectors(cone, x=x)
    return blockwise.stack_blocks(block.eigenvalues, cone, vector, (2,))


def det(x: VectorLike, cone: Cone) -> jax.Array:
    """The product t² − ‖u‖² of each block's two eigenvalues, with shape (blocks,)."""
    (vector,) = blockwise.as_vectors(cone, x=x)
    return blockwise.stack_blocks(block.det, cone, vector, ())


def spectral(x: VectorLike, cone: Cone) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues, with shape (blocks, 2), and the frame u₁, u₂, with shape (2, n).

    In each block the frame is (1, ∓w) / 2, where w = u / ‖u‖, or the first unit vector if u = 0.
    A block of size 1 has u₁ = 0 and u₂ = 1.
    """
    (vector,) = blockwise.as_vectors(cone, x=x)
    return eigenvalues(vector, cone), blockwise.frames(vector, cone)


def arrow(x: VectorLike, cone: Cone) -> jax.Array:
    """The dense, symmetric, block-diagonal matrix of y ↦ x∘y, with shape (n, n)."""
    (vector,) = blockwise.as_vectors(cone, x=x)
    heads, rows = _rowwise.rows(cone).head, np.arange(cone.size)
    tails = rows[heads != rows]
    matrix = jnp.diag(vector[heads]).at[tails, heads[tails]].set(vector[tails])
    return matrix.at[heads[tails], tails].set(vector[tails])


def project(x: VectorLike, cone: Cone, dual: bool = False) -> jax.Array:
    """The point of K nearest to x, with shape (n,).

    With `dual=True`, the nearest point of K*, in which the zero rows are free. On the boundary of
    the cone or its polar the Jacobian is the mean of those on the two sides; at the apex it is I/2.
    """
    (vector,) = blockwise.as_vectors(cone, allow_zero=True, x=x)
    return blockwise.map_blocks(
        lambda part: block.smooth_project(part, 0.0),
        cone,
        vector,
        zero=lambda rows: jnp.where(dual, rows, 0),
    )
