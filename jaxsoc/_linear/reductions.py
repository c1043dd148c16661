"""Sums and largest magnitudes of vectors.

The time to compile follows the number of kernels, and XLA makes up to three for one reduction. So
where several are wanted, `tally` takes them all in one.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._tracing.loops import vary_like

Scalars = tuple[jax.Array, ...]

_LONGEST = 2048  # beyond this length, adding in a tree is worth its kernels for the accuracy


def peak(x: jax.Array) -> jax.Array:
    """The largest magnitude, or zero for an empty array."""
    return jnp.max(jnp.abs(x), initial=0)


def norm(x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(x * x))


def tally(added: Sequence[jax.Array], peaked: Sequence[jax.Array]) -> tuple[Scalars, Scalars]:
    """The sum of each vector that is `added`, and the `peak` of each that is `peaked`."""
    vectors = [*added, *map(jnp.abs, peaked)]
    length = max(vector.size for vector in vectors)
    if not 0 < length <= _LONGEST:
        return tuple(map(jnp.sum, added)), tuple(map(peak, peaked))
    rules = [lax.add] * len(added) + [lax.max] * len(peaked)
    zero = jnp.zeros((), vectors[0].dtype)
    padded = [lax.pad(vector, zero, [(0, length - vector.size, 0)]) for vector in vectors]
    results = lax.reduce(
        *vary_like((padded, [zero] * len(vectors)), vectors),
        lambda left, right: [rule(a, b) for rule, a, b in zip(rules, left, right, strict=True)],
        (0,),
    )
    return tuple(results[: len(added)]), tuple(results[len(added) :])


def sums(*vectors: jax.Array) -> Scalars:
    return tally(vectors, ())[0]


def peaks(*vectors: jax.Array) -> Scalars:
    return tally((), vectors)[1]
