"""The root of a function of one number, for many such functions at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.numerics.autodiff import log
from jaxsoc._cones.numerics.small import settled
from jaxsoc._tracing.loops import rounds, vary_like

Equation = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
"""It gives a value, which is negative below its root and positive above, and that value's size
before cancellation."""

_FREE_STEPS = 12  # after these, every other step bisects
_MOST_STEPS = 100
_STRIDE = 6  # the longest step where the fitted curve has no root


def _step(equation: Equation, x: jax.Array) -> jax.Array:
    """The step to the root of the curve a + b·exp(κx) that has the equation's first derivatives.

    It converges as Halley's does, and crosses a straight or an exponential stretch at once. Its
    sign always tells on which side the root lies.
    """
    one, eps = jnp.ones_like(x), jnp.finfo(x.dtype).eps
    ((value, size), (slope, _)), (_, (curvature, _)) = jax.jvp(
        lambda x: jax.jvp(equation, (x,), (one,)), (x,), (one,)
    )
    run = 1 / jnp.maximum(slope, eps**3 * jnp.abs(value) + jnp.finfo(x.dtype).tiny)
    newton = -value * run
    length = jnp.abs(newton)
    steepest = jnp.where(length < 0.1, 4, jnp.ones_like(x))
    growth = jnp.clip(curvature * run, -steepest, steepest) * newton
    slight = jnp.abs(growth) < 0.01
    share = jnp.where(slight, 1, log(jnp.maximum(1 + growth, eps)))
    share /= jnp.where(slight, 1 + growth * (0.5 - growth / 12), growth)
    step = jnp.where(
        growth > -1, newton * share, jnp.sign(newton) * jnp.minimum(length + 2, _STRIDE)
    )
    return settled(jnp.where(jnp.abs(value) <= 2 * eps * size, 0, step))


class _Search(NamedTuple):
    steps: jax.Array
    x: jax.Array
    low: jax.Array
    high: jax.Array  # equal to `low` once the search has ended


def find_root(equation: Equation, start: jax.Array, bound: jax.Array) -> jax.Array:
    """The root within ±bound, entry by entry, of an equation in the logarithm of its unknown."""
    close = float(jnp.finfo(start.dtype).eps) ** (1 / 3)

    def advance(search: _Search) -> _Search:
        steps, x, low, high = search
        step = jnp.where(low < high, _step(equation, x), 0)
        ended = ~(jnp.abs(step) > close)
        low, high = jnp.where(ended | (step > 0), x, low), jnp.where(ended | (step < 0), x, high)
        free = (steps < _FREE_STEPS) | (steps % 2 == 0)
        inside = free & (low < x + step) & (x + step < high)
        return _Search(steps + 1, jnp.where(ended | inside, x + step, (low + high) / 2), low, high)

    def going(search: _Search) -> jax.Array:
        return jnp.any(search.low < search.high) & (search.steps < _MOST_STEPS)

    first = _Search(jnp.int32(0), jnp.clip(start, -bound, bound), -bound, bound)
    return rounds(going, advance, vary_like(first, first)).x
