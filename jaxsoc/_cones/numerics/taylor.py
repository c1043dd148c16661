"""Taylor polynomials, which give a function of eigenvalues its derivatives where they meet."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

ScalarFunction = Callable[[jax.Array], jax.Array]

DEGREE = 5


def coefficients(f: ScalarFunction, t: jax.Array) -> jax.Array:
    """The Taylor coefficients of f at t, from the constant up."""

    def derivatives(t: jax.Array, order: int) -> list[jax.Array]:
        if order == 0:
            return [f(t)]
        lower, higher = jax.jvp(lambda s: derivatives(s, order - 1), (t,), (jnp.ones_like(t),))
        return [*lower, higher[-1]]

    return jnp.stack([d / math.factorial(k) for k, d in enumerate(derivatives(t, DEGREE))])


def _horner(terms: jax.Array, z: jax.Array) -> jax.Array:
    total = terms[-1]
    for k in reversed(range(terms.size - 1)):
        total = total * z + terms[k]
    return total


def fits(
    centre: jax.Array, end: jax.Array, t: jax.Array, step: jax.Array, finite: jax.Array
) -> jax.Array:
    """Whether the expansion `centre` of f at t holds, to rounding, at t + step.

    `end` is the expansion there. The change in the last coefficient bounds the remainder of a
    smooth f, and a value or slope that misses by more betrays a jump or a kink on the way.
    """
    eps, radius = float(jnp.finfo(t.dtype).eps), jnp.abs(step)
    remainder = jnp.zeros_like(centre).at[-1].set(jnp.abs(end[-1] - centre[-1]))
    holds = _horner(remainder, radius) <= 8 * eps * _horner(jnp.abs(centre), radius)
    for order in range(2):
        size = jnp.abs(centre)
        # The last term allows for cancellation inside f, as in exp(t) − 1 near 0.
        noise = _horner(size, radius) + jnp.abs(t) * size[1] + jnp.where(finite, jnp.sum(size), 0)
        miss = jnp.abs(_horner(centre, step) - end[order])
        holds &= miss <= _horner(remainder, radius) + 16 * eps * noise
        powers = jnp.arange(1, centre.size, dtype=t.dtype)
        centre, remainder = powers * centre[1:], powers * remainder[1:]
    return holds
