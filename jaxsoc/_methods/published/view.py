"""A problem as the published methods see it, and its reformulation as a system of equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.algebra import block
from jaxsoc._cones.algebra.blockwise import BlockFunction
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import split
from jaxsoc._linear.dense import check_fits
from jaxsoc._problems.form import Point

_COLUMNS = 256  # of a Jacobian at a time, which bounds the memory of the forward passes


class Pair(NamedTuple):
    """Two vectors that are to be complementary, or their Jacobians."""

    x: jax.Array  # in K*
    y: jax.Array  # in K


def columnwise(linear: Callable[[Any], Any], columns: Any) -> Any:
    """Apply a linear function along the first axis of `columns`, and make the results columns."""
    if len(jax.tree.leaves(columns)[0]) <= _COLUMNS:
        return jax.vmap(linear, out_axes=1)(columns)
    return jax.tree.map(jnp.transpose, jax.lax.map(linear, columns, batch_size=_COLUMNS))


def merit_of(residual: jax.Array) -> jax.Array:
    """Half the squared norm."""
    return jnp.sum(residual**2) / 2


class View(ABC):
    """Find w such that the pair at w is complementary. A zero row of the cone is an equation."""

    cone: Cone

    @abstractmethod
    def pair(self, w: jax.Array) -> Pair: ...

    @abstractmethod
    def point(self, w: jax.Array) -> Point:
        """The form's own point."""

    @abstractmethod
    def unknowns(self, point: Point) -> jax.Array:
        """The w that stands for a point of the form."""

    def jacobians(self, w: jax.Array) -> Pair:
        """The Jacobians of the pair."""
        return columnwise(jax.linearize(self.pair, w)[1], jnp.eye(w.size, dtype=w.dtype))


class Reformulation(NamedTuple):
    """Equations that hold where a pair is complementary. Their order is by size of block."""

    cone: Cone
    on_block: BlockFunction
    on_zero_row: BlockFunction = lambda x, y: y

    def _groups(self, *arrays: jax.Array) -> Iterator[tuple[Any, ...]]:
        """For each size of block, its function and its part of each array."""
        if self.cone.zero:
            yield self.on_zero_row, *(array[: self.cone.zero, None] for array in arrays)
        for parts in zip(*(split(array, self.cone) for array in arrays), strict=True):
            yield self.on_block, *parts

    def residual(self, pair: Pair) -> jax.Array:
        return jnp.concatenate([jax.vmap(f)(x, y).ravel() for f, x, y in self._groups(*pair)])

    def merit(self, pair: Pair) -> jax.Array:
        return merit_of(self.residual(pair))

    def linearize(self, pair: Pair, jacobians: Pair) -> tuple[jax.Array, jax.Array]:
        """The residual, and its Jacobian by the chain rule from each block's own."""
        height, width = jacobians.x.shape
        check_fits(2 * height, width, jacobians.x.dtype)
        values, rows = [], []
        for f, x, y, dx, dy in self._groups(*pair, *jacobians):
            both = jax.jacfwd(lambda xy, f=f: (f(*xy),) * 2, has_aux=True)
            blocks, value = jax.vmap(both)(jnp.stack([x, y], axis=1))
            product = _chain(blocks[:, :, 0], dx) + _chain(blocks[:, :, 1], dy)
            values.append(value.ravel())
            rows.append(product.reshape(value.size, width))
        return jnp.concatenate(values), jnp.concatenate(rows)


def fischer_burmeister(cone: Cone, smoothing: jax.Array | float = 0.0) -> Reformulation:
    return Reformulation(cone, lambda x, y: block.fischer_burmeister(x, y, smoothing))


def _chain(blocks: jax.Array, jacobians: jax.Array) -> jax.Array:
    if blocks.shape[-1] == 1:
        return blocks * jacobians
    return jnp.matmul(blocks, jacobians, precision="highest")
