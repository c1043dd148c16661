"""Picking entries from vectors that may have a leading batch axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(vector: jax.Array, index: np.ndarray) -> jax.Array:
    """`vector[..., index]`, as a slice if it is one, since the transpose of a gather is slow."""
    for order in index, index.T:
        if order.size and (np.diff(order.ravel()) == 1).all():
            part = vector[..., order.flat[0] : order.flat[-1] + 1]
            part = part.reshape(*vector.shape[:-1], *order.shape)
            axes = range(-order.ndim, 0)
            return part if order is index else jnp.moveaxis(part, axes, axes[::-1])
    return vector.at[..., index].get(**IN_BOUNDS)


def either(condition: Any, chosen: jax.Array, other: Any) -> jax.Array:
    """`jnp.where` in the shape and type of `chosen`, whatever JAX's rules of promotion are."""
    other = jnp.broadcast_to(jnp.asarray(other, chosen.dtype), chosen.shape)
    return lax.select(jnp.broadcast_to(condition, chosen.shape), chosen, other)


def scaled(vector: jax.Array, factors: np.ndarray) -> jax.Array:
    return vector * jnp.broadcast_to(factors.astype(vector.dtype), vector.shape)


def replaced(vector: jax.Array, sources: np.ndarray, *parts: tuple[np.ndarray, jax.Array]) -> Any:
    """`take(vector, sources)`, but with the values of each part at its places."""
    places = np.concatenate([each for each, _ in parts])
    sources = sources.copy()
    sources[places] = vector.shape[-1] + np.arange(places.size)
    return take(jnp.concatenate([vector, *(values for _, values in parts)], -1), sources)


class Linear(NamedTuple):
    """A constant sparse matrix."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Any) -> "Linear":
        entries = sparse.coo_array(matrix)
        entries.eliminate_zeros()
        return cls(entries.row, entries.col, entries.data, entries.shape)

    def __call__(self, vector: jax.Array) -> jax.Array:
        empty = jnp.zeros((*vector.shape[:-1], self.shape[0]), vector.dtype)
        terms = scaled(take(vector, self.columns), self.weights)
        return empty.at[..., self.rows].add(terms, **IN_BOUNDS)
