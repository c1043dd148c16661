"""Functions with derivative rules of their own, which hold to any order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsoc._cones.numerics import logarithm


@jax.custom_jvp
def derivatives_of(x: jax.Array) -> jax.Array:
    """Zero, with the derivatives of x."""
    return jnp.where(False, x, 0)  # `vmap` must batch the value wherever it batches the tangent


@derivatives_of.defjvp
def _derivatives_of_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return derivatives_of(*primals), tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constant(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    return function(*arrays)


@_constant.defjvp
def _constant_jvp(function: Callable[..., Any], primals: Any, _: Any) -> tuple[Any, Any]:
    result = _constant(function, *primals)
    return result, jax.tree.map(jnp.zeros_like, result)


def frozen(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    """Call a function that autodiff must not enter, and take its result for a constant."""
    return jax.lax.stop_gradient(_constant(function, *arrays))


# JAX differentiates 1/x through x⁻², which leaves the range of float32 long before the result does.
@jax.custom_jvp
def inverse(x: jax.Array) -> jax.Array:
    return 1 / x


@jax.custom_jvp
def log(x: jax.Array) -> jax.Array:
    return logarithm.log(x)


@jax.custom_jvp
def sqrt(x: jax.Array) -> jax.Array:
    return jnp.sqrt(x)


inverse.defjvps(lambda dx, _, x: -(dx * inverse(x)) * inverse(x))
log.defjvps(lambda dx, _, x: dx * inverse(x))
sqrt.defjvps(lambda dx, _, x: dx * (0.5 * inverse(sqrt(x))))


def factors(difference: jax.Array, product: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The two positive numbers with this difference and this product, each to full accuracy."""
    up = difference > 0
    large = (
        sqrt(difference * difference + 4 * product) + jnp.where(up, difference, -difference)
    ) / 2
    small = product * inverse(large)
    return jnp.where(up, large, small), jnp.where(up, small, large)
