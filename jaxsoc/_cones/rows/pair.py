"""The cone algebra of an interior-point step for one problem, on rows in the cone's own order."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.kinds.base import Kind
from jaxsoc._cones.kinds.catalogue import groups_of


class InteriorPair:
    """s and z strictly inside their cones. A step has ds = D u − shift and dz = −C u.

    On a zero row D is 0 and C is 1.
    """

    def __init__(self, s: jax.Array, z: jax.Array, cone: Cone) -> None:
        self.cone, self.groups = cone, groups_of(cone)
        self.scalings = [kind.scaling(*pair) for kind, pair in self._each(s, z)]

    def _each(self, *vectors: jax.Array) -> list[tuple[Kind, list[jax.Array]]]:
        """Each kind with its blocks of the vectors. Padding reads the zero that is appended."""
        padded = [jnp.pad(vector, (0, 1)) for vector in vectors]
        return [(kind, [x[rows][..., None] for x in padded]) for kind, rows in self.groups]

    def _joined(self, zero_rows: jax.Array, blocks: list[jax.Array]) -> jax.Array:
        rows = np.concatenate([np.arange(self.cone.zero), *(g.rows.ravel() for g in self.groups)])
        flat = jnp.concatenate([zero_rows[: self.cone.zero], *(block.ravel() for block in blocks)])
        return flat[np.argsort(rows)[-self.cone.size :]]

    def _apply(self, side: str, u: jax.Array, zero_rows: jax.Array) -> jax.Array:
        blocks = [
            kind.apply(slopes.frame, getattr(slopes, side), *own)
            for (kind, own), (slopes, _) in zip(self._each(u), self.scalings, strict=True)
        ]
        return self._joined(zero_rows, blocks)

    def s_slope(self, u: jax.Array) -> jax.Array:
        """D u."""
        return self._apply("s", u, jnp.zeros_like(u))

    def z_slope(self, u: jax.Array) -> jax.Array:
        """C u."""
        return self._apply("z", u, u)

    def correction(self, ds: jax.Array, dz: jax.Array, target: float) -> jax.Array:
        """What a corrector adds to the shift, for this predictor and this gap in every block."""
        gap = jnp.full(1, target, ds.dtype)
        blocks = [
            kind.correction(pair, own[0], own[1], gap)
            for (kind, own), (_, pair) in zip(self._each(ds, dz), self.scalings, strict=True)
        ]
        return self._joined(jnp.zeros_like(ds), blocks)

    def inverse_step(self, ds: jax.Array, dz: jax.Array) -> jax.Array:
        """One over the longest step length that stays inside, or 0 if every length does."""
        each = [
            kind.inverse_step(pair, *own).ravel()
            for (kind, own), (_, pair) in zip(self._each(ds, dz), self.scalings, strict=True)
        ]
        return jnp.max(jnp.concatenate([ds[:0], *each]), initial=0)
