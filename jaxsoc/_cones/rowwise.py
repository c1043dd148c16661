"""Closed-form cone algebra for the solvers' inner loops.

A number that belongs to a block is stored on each of the block's rows, so that one elementwise
operation serves every block of every size. Nothing here is meant to be differentiated; the tests
hold these formulas to the autodiff of `jaxsoc._cones.block`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import groups, take

_SMALL = 64  # up to this many rows, one product with a matrix of ones beats a sum per group


class Rows(NamedTuple):
    """Static facts about a cone's rows. A wide block is one of size 2 or more."""

    zero: np.ndarray  # (m,) whether the row is a zero row
    tail: np.ndarray  # (m,) whether it follows the first row of its block
    head: np.ndarray  # (m,) the first row of its block
    width: np.ndarray  # (m,) the size of its block
    wide: np.ndarray  # (k,) the first row of each wide block, group by group


@functools.lru_cache(maxsize=256)
def rows(cone: Cone) -> Rows:
    index = np.arange(cone.size)
    head, width = index.copy(), np.ones_like(index)
    for group in groups(cone):
        head[group.rows], width[group.rows] = group.rows[:, :1], group.size
    wide = [index[:0], *(group.rows[:, 0] for group in groups(cone) if group.size > 1)]
    return Rows(index < cone.zero, index != head, head, width, np.concatenate(wide))


def _times(x: jax.Array, ones: np.ndarray) -> jax.Array:
    return jnp.matmul(x, ones.astype(x.dtype), precision="highest")


def wide_sums(x: jax.Array, cone: Cone) -> jax.Array:
    """Sum the last axis over each wide block, in the order of `rows(cone).wide`."""
    layout = rows(cone)
    if cone.size <= _SMALL:
        return _times(x, layout.head[:, None] == layout.wide)
    x = jnp.moveaxis(x, -1, 0)
    sums = [take(x, group.rows).sum(axis=1) for group in groups(cone) if group.size > 1]
    return jnp.moveaxis(jnp.concatenate(sums), 0, -1)


def total(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's sum, on all its rows."""
    layout = rows(cone)
    if not layout.wide.size:
        return x
    if cone.size <= _SMALL:
        return _times(x, layout.head[:, None] == layout.head)
    place = np.zeros(cone.size, np.int32)
    place[layout.wide] = np.arange(layout.wide.size)
    return jnp.where(layout.width > 1, take(wide_sums(x, cone), place[layout.head]), x)


def head(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's first entry, on all its rows."""
    layout = rows(cone)
    if layout.wide.size and cone.size <= _SMALL:
        return _times(x, np.arange(cone.size)[:, None] == layout.head)
    return take(x, layout.head)


def tail(x: jax.Array, cone: Cone) -> jax.Array:
    """x with each block's first entry set to zero."""
    return jnp.where(rows(cone).tail, x, 0)


def on_blocks(x: jax.Array, cone: Cone, fill: float | jax.Array = 0) -> jax.Array:
    """x with `fill` on the zero rows."""
    return jnp.where(rows(cone).zero, fill, x) if cone.zero else x


def radius(x: jax.Array, cone: Cone) -> jax.Array:
    """The norm of each block's tail."""
    return jnp.sqrt(total(tail(x, cone) ** 2, cone))


def lowest(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's smaller eigenvalue."""
    return head(x, cone) - radius(x, cone)


class Operator(NamedTuple):
    """A symmetric block-diagonal matrix, each block a multiple of the identity plus rank two.

    A block has the eigenvalue `low` on (1, −axis), `high` on (1, axis) and `mid` on the rest.
    Where `axis` is zero, the three are equal.
    """

    axis: jax.Array  # zero on a block's first row, and a unit vector or zero on its tail
    low: jax.Array
    mid: jax.Array
    high: jax.Array

    def map(self, f: Callable[..., jax.Array], *others: "Operator") -> "Operator":
        """Apply f to the eigenvalues of this operator and of others with the same axis."""
        eigenvalues = zip(*(operator[1:] for operator in (self, *others)), strict=True)
        return Operator(self.axis, *(f(*each) for each in eigenvalues))

    def apply(self, y: jax.Array, cone: Cone) -> jax.Array:
        if not rows(cone).wide.size:
            return self.mid * y
        first, along = head(y, cone), total(self.axis * y, cone)
        up, down = self.high * (first + along) / 2, self.low * (first - along) / 2
        across = self.mid * (y - self.axis * along)
        return jnp.where(rows(cone).tail, across + self.axis * (up - down), up + down)

    def frame(self, cone: Cone) -> tuple[jax.Array, jax.Array]:
        """The eigenvectors (1, −axis) and (1, axis) of every block."""
        is_tail = rows(cone).tail
        return jnp.where(is_tail, -self.axis, 1), jnp.where(is_tail, self.axis, 1)


class Split(NamedTuple):
    """v written as s − z with s ∈ K, z ∈ K* and s∘z = μ²e, and the derivatives of that map."""

    s: jax.Array
    z: jax.Array
    s_slope: Operator  # D = ∂s/∂v
    z_slope: Operator  # I − D = −∂z/∂v, computed apart because 1 − D would cancel
    drift: jax.Array  # ∂s/∂μ = ∂z/∂μ


def _split_eigenvalue(value: jax.Array, mu: jax.Array) -> tuple[jax.Array, ...]:
    """The eigenvalue's parts in s and in z, and their sum. At a kink the parts tie."""
    root = jnp.sqrt(value**2 + 4 * mu**2)
    large = (root + jnp.abs(value)) / 2
    small = mu**2 / jnp.maximum(large, jnp.finfo(value.dtype).tiny)
    return jnp.where(value > 0, large, small), jnp.where(value > 0, small, large), root


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0.5)


def split(v: jax.Array, mu: jax.Array | float, cone: Cone) -> Split:
    """The smoothed projection s = (v + sqrt(v² + 4μ²e)) / 2, with z = s − v."""
    mu, layout = jnp.asarray(mu, v.dtype), rows(cone)
    if layout.wide.size:
        first, spread = head(v, cone), radius(v, cone)
        axis = tail(v, cone) / jnp.where(spread > 0, spread, 1)
        s_low, z_low, low = _split_eigenvalue(first - spread, mu)
        s_high, z_high, high = _split_eigenvalue(first + spread, mu)
        s_mid, z_mid = _share(s_low + s_high, low + high), _share(z_low + z_high, low + high)
        s = jnp.where(layout.tail, s_mid * v, (s_low + s_high) / 2)
        z = jnp.where(layout.tail, -z_mid * v, (z_low + z_high) / 2)
        s_slope = Operator(axis, _share(s_low, low), s_mid, _share(s_high, high))
        z_slope = Operator(axis, _share(z_low, low), z_mid, _share(z_high, high))
        down, up = _share(mu, low), _share(mu, high)
        drift = jnp.where(layout.tail, (up - down) * axis, up + down)
    else:
        s, z, root = _split_eigenvalue(v, mu)
        s_slope, z_slope = (Operator(0 * v, *[_share(part, root)] * 3) for part in (s, z))
        drift = 2 * _share(mu, root)
    return Split(
        on_blocks(s, cone),
        on_blocks(z, cone, -v),
        s_slope.map(lambda value: on_blocks(value, cone)),
        z_slope.map(lambda value: on_blocks(value, cone, 1)),
        on_blocks(drift, cone),
    )


def project(x: jax.Array, cone: Cone, dual: bool = False) -> jax.Array:
    """The nearest point of K, or of K*. A block that is inside already comes back unchanged."""
    nearest = jnp.maximum(x, 0)
    if rows(cone).wide.size:
        first, spread = head(x, cone), radius(x, cone)
        height = jnp.maximum(first + spread, 0) / 2
        edge = jnp.where(rows(cone).tail, x * (height / jnp.where(spread > 0, spread, 1)), height)
        nearest = jnp.where(first >= spread, x, edge)
    return on_blocks(nearest, cone, x if dual else 0)
