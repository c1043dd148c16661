"""Closed-form cone algebra for the solvers' inner loops.

A number that belongs to a block is stored on each of the block's rows, so that one elementwise
operation serves every block of every size. Nothing here is meant to be differentiated; the tests
hold these formulas to the autodiff of `jaxsoc._cones.algebra.block`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import groups, take

_SMALL = 32  # up to this many rows, one product with a matrix of ones is the fastest block sum
_FEW = 2**14  # up to this many rows times wide blocks, two thin products do


_HIGH = np.array([[False], [True]])  # what tells the two eigenvalues of a block apart


def _either_sign(x: jax.Array) -> jax.Array:
    """−x above x."""
    return jnp.where(_HIGH, x[None], -x[None])


class Rows(NamedTuple):
    """Static facts about a cone's rows. A wide block is one of size 2 or more."""

    zero: np.ndarray  # (m,) whether the row is a zero row
    tail: np.ndarray  # (m,) whether it follows the first row of its block
    head: np.ndarray  # (m,) the first row of its block
    width: np.ndarray  # (m,) the size of its block
    wide: np.ndarray  # (k,) the first row of each wide block, group by group


@functools.lru_cache(maxsize=256)
def rows(cone: Cone) -> Rows:
    index = np.arange(cone.size, dtype=np.int32)
    head, width = index.copy(), np.ones_like(index)
    for group in groups(cone):
        head[group.rows], width[group.rows] = group.rows[:, :1], group.size
    wide = [index[:0], *(group.rows[:, 0] for group in groups(cone) if group.size > 1)]
    return Rows(index < cone.zero, index != head, head, width, np.concatenate(wide))


def _times(x: jax.Array, ones: np.ndarray) -> jax.Array:
    return jnp.matmul(x, ones.astype(x.dtype), precision="highest")


def _is_few(cone: Cone) -> bool:
    return cone.size * rows(cone).wide.size <= _FEW


def wide_sums(x: jax.Array, cone: Cone) -> jax.Array:
    """Sum the last axis over each wide block, in the order of `rows(cone).wide`."""
    layout = rows(cone)
    if _is_few(cone):
        return _times(x, layout.head[:, None] == layout.wide)
    x = jnp.moveaxis(x, -1, 0)
    sums = [take(x, group.rows).sum(axis=1) for group in groups(cone) if group.size > 1]
    return jnp.moveaxis(jnp.concatenate(sums), 0, -1)


def total(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's sum along the last axis, on all its rows."""
    layout = rows(cone)
    if not layout.wide.size:
        return x
    if cone.size <= _SMALL:
        return _times(x, layout.head[:, None] == layout.head)
    is_wide = np.broadcast_to(layout.width > 1, x.shape)
    sums = wide_sums(jnp.where(is_wide, x, 0), cone)  # an infinite bound must spoil no block
    if _is_few(cone):
        sums = _times(sums, layout.wide[:, None] == layout.head)
    else:
        place = np.zeros(cone.size, np.int32)
        place[layout.wide] = np.arange(layout.wide.size)
        sums = sums.at[..., place[layout.head]].get(mode="promise_in_bounds")
    return jnp.where(is_wide, sums, x)


def totals(cone: Cone, *vectors: jax.Array) -> tuple[jax.Array, ...]:
    """Each vector's `total`, from one sum."""
    return tuple(total(jnp.stack(vectors), cone)) if rows(cone).wide.size else vectors


def head(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's first entry, on all its rows."""
    layout = rows(cone)
    if layout.wide.size and cone.size <= _SMALL:
        return _times(x, np.arange(cone.size)[:, None] == layout.head)
    return take(x, layout.head)


def tail(x: jax.Array, cone: Cone) -> jax.Array:
    """x with each block's first entry set to zero."""
    return jnp.where(rows(cone).tail, x, 0)


def lead(x: jax.Array, cone: Cone) -> jax.Array:
    """x with each block's tail set to zero, so that its `total` is its `head`."""
    return jnp.where(rows(cone).tail, 0, x)


def on_blocks(x: jax.Array, cone: Cone, fill: float | jax.Array = 0) -> jax.Array:
    """x with `fill` on the zero rows."""
    return jnp.where(rows(cone).zero, fill, x) if cone.zero else x


def radius(x: jax.Array, cone: Cone) -> jax.Array:
    """The norm of each block's tail."""
    return jnp.sqrt(total(tail(x, cone) ** 2, cone))


def identity(cone: Cone, dtype: jnp.dtype) -> jax.Array:
    """The identity e of the Jordan product, with 0 on the zero rows."""
    layout = rows(cone)
    return jnp.asarray(~(layout.tail | layout.zero), dtype)


def size(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's root mean square, on all its rows."""
    layout = rows(cone)
    if not layout.wide.size:
        return jnp.abs(x)
    scale = jnp.max(jnp.abs(x))  # keeps the squares in range
    scale = jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
    return jnp.where(layout.width > 1, scale * jnp.sqrt(mean((x / scale) ** 2, cone)), jnp.abs(x))


def mean(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's mean, on all its rows."""
    return total(x, cone) / rows(cone).width.astype(x.dtype)


def inward(cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the half-widths of a box that lies inside the cone, or is 1 on a zero row."""
    layout = rows(cone)
    return 1.0 * ~layout.tail, np.where(layout.tail, 0.5 / np.sqrt(layout.width), 0)


def _moments(x: jax.Array, cone: Cone) -> jax.Array:
    """`head` above the square of `radius`, from one sum."""
    terms = x[None] * jnp.where(_HIGH, x[None], 1)
    return total(jnp.where(rows(cone).tail[None] == _HIGH, terms, 0), cone)


def polar(x: jax.Array, cone: Cone) -> tuple[jax.Array, jax.Array]:
    """`head` and `radius`. The eigenvalues are their difference and their sum."""
    if not rows(cone).wide.size:
        return x, jnp.zeros_like(x)
    first, square = _moments(x, cone)
    return first, jnp.sqrt(square)


def lowest(x: jax.Array, cone: Cone) -> jax.Array:
    """Each block's smaller eigenvalue."""
    return jnp.subtract(*polar(x, cone))


def product(x: jax.Array, y: jax.Array, cone: Cone) -> jax.Array:
    """x∘y."""
    x_head, y_head, dot = totals(cone, lead(x, cone), lead(y, cone), x * y)
    return jnp.where(rows(cone).tail, x_head * y + y_head * x, dot)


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

    def apply(self, y: jax.Array, cone: Cone, careful: bool = False) -> jax.Array:
        """The product with y. If `careful`, a large y leaves no rounding along a null direction."""
        if not rows(cone).wide.size:
            return self.mid * y
        is_tail = rows(cone).tail
        frame = jnp.where(is_tail[None], _either_sign(self.axis), 1)
        down, up = total(frame * y[None], cone) / 2
        across = y - self.axis * (up - down)
        if careful:
            across -= self.axis * total(self.axis * across, cone)
        down, up = self.low * down, self.high * up
        return jnp.where(is_tail, self.mid * across + self.axis * (up - down), up + down)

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
    blur: jax.Array  # on each row, about how far s and z are from their values at μ = 0


class Spectrum(NamedTuple):
    """The costly part of a `split`, which is worth keeping. Without wide blocks, only `roots`."""

    moments: jax.Array | None
    spread: jax.Array | None
    roots: jax.Array  # sqrt(λ² + 4μ²) for the lower and the higher eigenvalue λ


def _eigenvalues(v: jax.Array, moments: jax.Array | None, spread: jax.Array | None) -> jax.Array:
    return v[None] if moments is None or spread is None else moments[:1] + _either_sign(spread)


def spectrum(v: jax.Array, mu: jax.Array | float, cone: Cone) -> Spectrum:
    moments = _moments(v, cone) if rows(cone).wide.size else None
    spread = None if moments is None else jnp.sqrt(moments[1])
    squares = _eigenvalues(v, moments, spread) ** 2
    return Spectrum(moments, spread, jnp.sqrt(squares + 4 * jnp.asarray(mu, v.dtype) ** 2))


def split(v: jax.Array, mu: jax.Array | float, cone: Cone, known: Spectrum | None = None) -> Split:
    """The smoothed projection s = (v + sqrt(v² + 4μ²e)) / 2, with z = s − v.

    Each eigenvalue λ is the difference of two parts (root ± λ)/2, and each slope is a part's share
    of the root. At a kink the shares are one half.
    """
    is_tail, tiny = rows(cone).tail, jnp.finfo(v.dtype).tiny
    moments, spread, roots = known or spectrum(v, mu, cone)
    values = _eigenvalues(v, moments, spread)
    inverses = 1 / (roots + 2 * tiny)
    if spread is not None:
        axis = tail(v, cone) / (spread + tiny)
        middle = 1 / (roots[0] + roots[1] + 2 * tiny)
    else:
        axis, middle = jnp.zeros_like(v), inverses[0] / 2

    def side(sign: int) -> tuple[jax.Array, Operator]:
        low, high = ((roots[k] + sign * values[k]) / 2 for k in (0, -1))
        mid = (low + high + tiny) * middle if is_tail.any() else (low + tiny) * inverses[0]
        slope = Operator(axis, (low + tiny) * inverses[0], mid, (high + tiny) * inverses[-1])
        vector = jnp.where(is_tail, sign * mid * v, (low + high) / 2)
        free = sign < 0  # on a zero row, z is all of −v
        return on_blocks(vector, cone, -v if free else 0), slope.map(
            lambda a: on_blocks(a, cone, float(free))
        )

    (s, s_slope), (z, z_slope) = side(1), side(-1)
    down, up = mu * inverses[0], mu * inverses[-1]
    drift = on_blocks(jnp.where(is_tail, (up - down) * axis, up + down), cone)
    return Split(s, z, s_slope, z_slope, drift, on_blocks(mu * (up + down), cone))


def preimage(z: jax.Array, mu: jax.Array, cone: Cone) -> jax.Array:
    """The v = μ²z⁻¹ − z that splits into z, but for eigenvalues below μ, which rise a little."""
    first, spread = polar(z, cone)
    least = jnp.maximum(mu, jnp.finfo(z.dtype).tiny)
    low, high = (mu**2 / jnp.maximum(first + sign * spread, least) for sign in (-1, 1))
    along = (high - low) / 2 * z / jnp.where(spread > 0, spread, 1)
    return on_blocks(jnp.where(rows(cone).tail, along, (low + high) / 2), cone) - z


def project(x: jax.Array, cone: Cone, dual: bool = False) -> jax.Array:
    """The nearest point of K, or of K*. A block that is inside already comes back unchanged."""
    nearest = jnp.maximum(x, 0)
    if rows(cone).wide.size:
        first, spread = polar(x, cone)
        height = jnp.maximum(first + spread, 0) / 2
        edge = jnp.where(rows(cone).tail, x * (height / jnp.where(spread > 0, spread, 1)), height)
        nearest = jnp.where(first >= spread, x, edge)
    return on_blocks(nearest, cone, x if dual else 0)
