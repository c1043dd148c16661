"""Batched, differentiable second-order cone complementarity problems in JAX."""

from jaxsoc._cones.cone import Cone

__all__ = ["Cone"]
