"""Products of small vectors and matrices, whose trailing axes hold many of them.

A short sum is written out, so that it fuses with its neighbours and runs along the trailing axes.
A long reduction is kept from XLA's CPU library, whose threads take longer to wake than it does.
"""

import functools
import math
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._tracing.chunks import on_cpu
from jaxsoc._tracing.loops import vary_like

_LONGEST_UNROLLED = 12
_LONGEST_REDUCED = 32  # a longer sum is a product with ones, which costs a pass to store its terms


def add_up(terms: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.add, terms)


def total(x: jax.Array) -> jax.Array:
    """The sum over the first axis."""
    if 0 < len(x) <= _LONGEST_UNROLLED:
        return add_up(x[k] for k in range(len(x)))
    return total_once(x)


def total_once(x: jax.Array) -> jax.Array:
    """The same for a sum that many rows read. Written out, it would be taken anew for each."""
    if not on_cpu() or len(x) <= _LONGEST_REDUCED:
        return x.sum(axis=0)
    return jnp.matmul(jnp.ones(len(x), x.dtype), in_line(x)).reshape(x.shape[1:])


def inner(a: jax.Array, b: jax.Array) -> jax.Array:
    """The sum of a·b over the first axis, for many rows to read."""
    return total_once(a * b)


def largest(x: jax.Array) -> jax.Array:
    """The maximum over the first axis."""
    if len(x) <= _LONGEST_UNROLLED:
        return functools.reduce(jnp.maximum, (x[k] for k in range(len(x))))
    if not on_cpu():
        return x.max(axis=0)
    lowest = vary_like(jnp.array(-jnp.inf, x.dtype), x)
    return lax.reduce(x, lowest, lambda a, b: lax.select((a > b) | (a != a), a, b), (0,))


def dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """The sum of a·b over the first axis."""
    if len(a) > _LONGEST_UNROLLED:
        return total(a * b)
    return add_up(a[k] * b[k] for k in range(len(a)))


def times(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return add_up(matrix[:, k] * x[None, k] for k in range(len(x)))


def transpose(matrix: jax.Array) -> jax.Array:
    return matrix.swapaxes(0, 1)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    if len(b) > _LONGEST_UNROLLED:
        return jnp.einsum("ik...,kj...->ij...", a, b, precision="highest")
    return add_up(a[:, k, None] * b[None, k] for k in range(len(b)))


def eye(like: jax.Array) -> jax.Array:
    """Where a square matrix has its diagonal."""
    order = len(like)
    return jnp.eye(order, dtype=bool).reshape(order, order, *[1] * (like.ndim - 2))


def diagonal(matrix: jax.Array) -> jax.Array:
    return matrix.reshape(len(matrix) ** 2, *matrix.shape[2:])[:: len(matrix) + 1]


def stack(*rows: jax.Array | float) -> jax.Array:
    """`jnp.stack`, for rows that broadcast."""
    return jnp.stack(jnp.broadcast_arrays(*rows))


def power_of_two(x: jax.Array) -> jax.Array:
    """The largest power of two up to x ≥ 0, or 0. Scaling by it rounds nothing."""
    info = jnp.finfo(x.dtype)
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type(bits & -(1 << info.nmant), x.dtype)


def nearest_power_of_two(x: jax.Array) -> jax.Array:
    return jax.lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, 0)


def settled(x: jax.Array) -> jax.Array:
    """x, computed once.

    XLA repeats cheap arithmetic in each kernel that reads it, and may round it differently in
    each. Where x decides a branch or cancels to noise, they would disagree. It repeats no division.
    """
    return x / jnp.where(jnp.isnan(x), 2, jnp.ones_like(x))


def in_line(x: jax.Array) -> jax.Array:
    """x with all its axes but the first made one.

    On a CPU, a kernel that divides or takes a root compiles several times faster with a long
    last axis than with a short one.
    """
    return x.reshape(len(x), math.prod(x.shape[1:]))


def for_each(value: jax.Array, like: jax.Array) -> jax.Array:
    """A value for each member, as one for each column of `in_line(like)`."""
    return jnp.broadcast_to(value[None], like.shape[1:]).ravel()


def shaped(x: jax.Array, like: jax.Array) -> jax.Array:
    """Undo `in_line`."""
    return x.reshape(len(x), *like.shape[1:])
