"""What the solvers know about a kind of cone.

A `Kind` stands for `count` blocks of `size` rows. Its vectors have the shape (size, count, ...),
and the trailing axes hold the members of a batch, so that arithmetic runs along them. Nothing
here is meant to be differentiated.

Both a smoothing step and an interior-point step tie the changes of a pair s ∈ K, z ∈ K* by

    ds = D u − shift,    dz = −C u,    D + C = I,

with D and C positive semidefinite. That is ds + H dz = −shift for H = D C⁻¹, but it stays bounded
as H tends to zero or infinity.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp


class Slopes(NamedTuple):
    """D and C, by the eigenvectors that they share and their eigenvalues.

    Every leaf has the shape (any, count, ...). A function of D and C is the same function of the
    eigenvalues, entry by entry.
    """

    frame: Any
    s: jax.Array  # of D
    z: jax.Array  # of C, computed apart because 1 − D would cancel


class Split(NamedTuple):
    """v as s − z, where z = −μ²∇f(s) for the cone's barrier f. D is ∂s/∂v."""

    s: jax.Array
    z: jax.Array
    slopes: Slopes


class LowRank(NamedTuple):
    """A block as diagonal·I + added·added' − removed·removed'."""

    diagonal: jax.Array  # (count, ...)
    added: jax.Array
    removed: jax.Array


@dataclass(frozen=True)
class Kind(ABC):
    size: int
    count: int

    jams: ClassVar[bool] = False  # whether steps shrink to nothing once s'z is mostly rounding
    mixes_rows: ClassVar[bool] = True  # whether a small row takes on the rounding of its block

    @property
    @abstractmethod
    def degree(self) -> int:
        """s'z over all the blocks, where μ = 1."""

    @property
    def is_low_rank(self) -> bool:
        """Whether to assemble the blocks from `low_rank`, rather than from `entries`."""
        return False

    @abstractmethod
    def split(self, v: jax.Array, mu: jax.Array) -> Split:
        """The smoothed projection. μ ≥ 0 has the shape of the trailing axes.

        At μ = 0, s and z are the projections of v on K and of −v on K*, and at a kink the slopes
        lie between the one-sided ones. A finite v gives no NaN, not even in passing.
        """

    def project(self, v: jax.Array) -> Split:
        """`split` at μ = 0."""
        return self.split(v, jnp.zeros(v.shape[2:], v.dtype))

    @abstractmethod
    def apply(self, frame: Any, eigenvalues: jax.Array, y: jax.Array) -> jax.Array:
        """The product of a symmetric matrix with y. The trailing axes broadcast."""

    @abstractmethod
    def entries(self, frame: Any, eigenvalues: jax.Array) -> jax.Array:
        """That matrix, with the shape (size, size, count, ...)."""

    def low_rank(self, frame: Any, eigenvalues: jax.Array) -> LowRank:
        raise NotImplementedError

    @abstractmethod
    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Slopes, Any]:
        """For an interior pair: slopes with Hz = s, and what the two methods below use again."""

    @abstractmethod
    def correction(self, pair: Any, ds: jax.Array, dz: jax.Array, target: jax.Array) -> jax.Array:
        """What a corrector adds to the predictor's shift, which is s.

        It is the second-order term of the predictor (ds, dz), plus target·∇f*(z), which steers the
        pair towards the central path at μ² = target.
        """

    @abstractmethod
    def inverse_step(self, pair: Any, ds: jax.Array, dz: jax.Array) -> jax.Array:
        """One over the longest step length that keeps s and z inside, with the shape (count, ...).

        It is at most 0 if every length does, and need be exact only where it exceeds 1/2.
        """

    def excess(self, z: jax.Array) -> jax.Array:
        """The part of a multiplier that only keeps it away from the boundary of its block.

        It says nothing about the size of the block's other rows. Zero is always a safe answer.
        """
        return jnp.zeros_like(z)

    def center(self, dtype: Any) -> jax.Array:
        """The point with s = z at μ = 1, with the shape (size, count, 1)."""
        return self.split(jnp.zeros((self.size, self.count, 1), dtype), jnp.ones(1, dtype)).s


def parts(value: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A number as the difference of two whose product is μ², and their sum.

    The smaller comes from the product, so it is accurate too. Where all three would be zero they
    are tiny instead, so that each part has half of the sum.
    """
    tiny = float(jnp.finfo(value.dtype).tiny) ** 0.5
    square = jnp.maximum(mu, tiny) ** 2
    root = jnp.sqrt(value**2 + 4 * square)
    large = (root + jnp.abs(value)) / 2
    small = square / large
    return jnp.where(value > 0, large, small), jnp.where(value > 0, small, large), root
