"""A product of cones as the solvers hold it: the rows of each `Kind` together, members last."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxsoc._cones.kinds.base import Kind, Slopes
from jaxsoc._cones.numerics import small

StackSlopes = Sequence[Slopes]


@dataclass(frozen=True)
class Stack:
    """Its vectors have the shape (rows, ...). Its methods are those of `Kind`."""

    kinds: tuple[Kind, ...]

    @property
    def size(self) -> int:
        return sum(kind.size * kind.count for kind in self.kinds)

    @property
    def degree(self) -> int:
        return sum(kind.degree for kind in self.kinds)

    @property
    def is_polyhedral(self) -> bool:
        return all(kind.size == 1 for kind in self.kinds)

    def cut(self, x: jax.Array) -> list[jax.Array]:
        ends = itertools.accumulate(kind.size * kind.count for kind in self.kinds)
        return [
            x[end - kind.size * kind.count : end].reshape(kind.size, kind.count, *x.shape[1:])
            for kind, end in zip(self.kinds, ends, strict=True)
        ]

    def join(self, pieces: Sequence[jax.Array]) -> jax.Array:
        return jnp.concatenate([p.reshape(len(p) * p.shape[1], *p.shape[2:]) for p in pieces])

    def _each(self, *vectors: jax.Array, given: Sequence[Any]) -> Any:
        return zip(self.kinds, given, *map(self.cut, vectors), strict=True)

    def center(self, dtype: Any) -> jax.Array:
        return self.join([kind.center(dtype) for kind in self.kinds])

    def split(self, v: jax.Array, mu: jax.Array | None) -> tuple[jax.Array, jax.Array, StackSlopes]:
        """With None for μ, this is `project`."""
        pairs = zip(self.kinds, self.cut(v), strict=True)
        pieces = (
            kind.project(part) if mu is None else kind.split(part, mu) for kind, part in pairs
        )
        s, z, slopes = zip(*pieces, strict=True)
        return self.join(s), self.join(z), slopes

    def project(self, v: jax.Array) -> tuple[jax.Array, jax.Array, StackSlopes]:
        return self.split(v, None)

    def apply(
        self, slopes: StackSlopes, f: Callable[[jax.Array, jax.Array], jax.Array], y: jax.Array
    ) -> jax.Array:
        """f(D, C) times y."""
        return self.join(
            [k.apply(a.frame, f(a.s, a.z), part) for k, a, part in self._each(y, given=slopes)]
        )

    def held(self, slopes: StackSlopes) -> jax.Array:
        """C times the centre, which is zero in a block with no active constraint."""
        return self.apply(slopes, lambda d, c: c, self.center(slopes[0].s.dtype))

    def excess(self, z: jax.Array) -> jax.Array:
        pairs = zip(self.kinds, self.cut(z), strict=True)
        return self.join([kind.excess(part) for kind, part in pairs])

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[StackSlopes, Sequence[Any]]:
        slopes, pairs = zip(
            *(k.scaling(a, b) for k, _, a, b in self._each(s, z, given=self.kinds)), strict=True
        )
        return slopes, pairs

    def correction(
        self, pairs: Sequence[Any], ds: jax.Array, dz: jax.Array, target: jax.Array
    ) -> jax.Array:
        return self.join(
            [k.correction(pair, a, b, target) for k, pair, a, b in self._each(ds, dz, given=pairs)]
        )

    def inverse_step(self, pairs: Sequence[Any], ds: jax.Array, dz: jax.Array) -> jax.Array:
        """The largest over all the blocks."""
        each = (k.inverse_step(pair, a, b) for k, pair, a, b in self._each(ds, dz, given=pairs))
        return functools.reduce(jnp.maximum, (small.largest(value) for value in each))

    def block_max(self, x: jax.Array) -> jax.Array:
        """Each block's largest entry, on all its rows."""
        return self._spread(small.largest, x)

    def block_sum(self, x: jax.Array) -> jax.Array:
        return self._spread(small.total, x)

    def _spread(self, reduce: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
        pieces = self.cut(x)
        return self.join([jnp.broadcast_to(reduce(p)[None], p.shape) for p in pieces])
