"""Complementarity functions of second-order and semidefinite cones, and their smoothings.

At μ = 0 each function vanishes exactly when x and y lie in the cone and x'y = 0. At μ > 0 it is
smooth, and vanishes exactly when both lie inside and x∘y = μ²e. Squares and roots are Jordan's.
Every function works under `jit`, `vmap` and `grad`, also in μ. None accepts zero rows, or
exponential or power blocks.
"""

import jax
from jax.typing import ArrayLike

from jaxsoc._cones.algebra import blockwise
from jaxsoc._cones.algebra.blockwise import VectorLike
from jaxsoc._cones.cone import Cone

__all__ = ["chks", "fischer_burmeister", "natural_residual"]


def _evaluate(
    choose: blockwise.Choice, x: VectorLike, y: VectorLike, cone: Cone, mu: ArrayLike
) -> jax.Array:
    vectors = blockwise.as_vectors(cone, x=x, y=y)
    scalar = blockwise.as_scalar("mu", mu, vectors[0])
    return blockwise.map_blocks(lambda m: lambda a, b: choose(m)(a, b, scalar), cone, *vectors)


def fischer_burmeister(x: VectorLike, y: VectorLike, cone: Cone, mu: ArrayLike = 0) -> jax.Array:
    """x + y − sqrt(x² + y² + 2μ²e), with shape (n,).

    At μ = 0 there is a kink where x² + y² is on the boundary, and autodiff gives an element of the
    generalised Jacobian. At a block x = y = 0 both derivatives of the root are I/√2, or 0 if the
    block is semidefinite.
    """
    return _evaluate(lambda m: m.fischer_burmeister, x, y, cone, mu)


def chks(x: VectorLike, y: VectorLike, cone: Cone, mu: ArrayLike = 0) -> jax.Array:
    """The Chen-Harker-Kanzow-Smale function x + y − sqrt((x − y)² + 4μ²e), with shape (n,).

    At μ = 0 it is twice the natural residual, and the Jacobian at a kink is the limit as μ → 0.
    """
    return _evaluate(lambda m: m.chks, x, y, cone, mu)


def natural_residual(x: VectorLike, y: VectorLike, cone: Cone) -> jax.Array:
    """x − project(x − y), with shape (n,). In a nonnegative row this is min(x, y)."""
    return chks(x, y, cone) / 2
