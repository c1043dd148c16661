"""Second-order cones: blocks (head, tail) with ‖tail‖ ≤ head.

A tail is held as a whole block whose head is zero, since XLA selects a head several times faster
than it joins one on. A frame is an axis, which is a tail of length 1 or 0. Its three eigenvalues
belong to (1, −axis), to everything across the axis, and to (1, axis).
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.base import Kind, LowRank, Slopes, Split, parts
from jaxsoc._cones.numerics import small

_LARGEST_DENSE = 6  # beyond this size, two more rows in a factor cost less than a full block
_LONGEST_REPEATED = 5  # a longer sum gets its own kernel, and is not taken anew for each row


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    """Of the tails."""
    total = small.dot(a[1:], b[1:])[None]
    return small.settled(total) if len(a) > _LONGEST_REPEATED else total


def _with_head(head: jax.Array | float, block: jax.Array) -> jax.Array:
    is_head = (np.arange(len(block)) == 0).reshape(-1, *[1] * (block.ndim - 1))
    return jnp.where(is_head, head, block)


def _tail(block: jax.Array) -> jax.Array:
    return _with_head(0, block)


def _join(*pieces: jax.Array) -> jax.Array:
    return jnp.concatenate(pieces)


def _norm(tail: jax.Array) -> jax.Array:
    return jnp.sqrt(_dot(tail, tail))


def _inverse(norm: jax.Array) -> jax.Array:
    return 1 / jnp.maximum(norm, jnp.finfo(norm.dtype).tiny)


class _Inner(NamedTuple):
    """A point inside the cone, as `size` times a point (head, tail) of determinant 1."""

    size: jax.Array
    head: jax.Array
    tail: jax.Array


class _Pair(NamedTuple):
    s: _Inner
    z: _Inner
    scaled: _Inner  # λ = Wz = W⁻¹s
    axis: jax.Array
    roots: jax.Array  # the eigenvalues of W


def _inner(x: jax.Array) -> _Inner:
    radius = _norm(x)
    # Rounding may have put the point on the boundary. It is then taken for a rounding inside.
    low = jnp.maximum(x[:1] - radius, jnp.finfo(x.dtype).eps * x[:1])
    size = jnp.sqrt(low * (x[:1] + radius))
    inverse = 1 / size
    return _Inner(size, x[:1] * inverse, _tail(x) * inverse)


def _inverse_step(x: _Inner, step: jax.Array) -> jax.Array:
    # The rotation that takes x to the identity takes the step to (along, across).
    along = x.head * step[:1] - _dot(x.tail, step)
    across = step - (along + step[:1]) / (x.head + 1) * x.tail
    return ((_norm(across) - along) / x.size)[0]


@dataclass(frozen=True)
class SecondOrder(Kind):
    mixes_rows: ClassVar[bool] = False  # a projection only scales the tail

    @property
    def degree(self) -> int:
        return self.count

    @property
    def is_low_rank(self) -> bool:
        return self.size > _LARGEST_DENSE

    def split(self, v: jax.Array, mu: jax.Array) -> Split:
        head, tail, mu = v[:1], _tail(v), mu[None, None]
        radius = _norm(v)
        (s_low, z_low, low), (s_high, z_high, high) = (
            parts(value, mu) for value in (head - radius, head + radius)
        )
        s_mid, z_mid = (s_low + s_high) / (low + high), (z_low + z_high) / (low + high)
        slopes = Slopes(
            tail * _inverse(radius),
            _join(s_low / low, s_mid, s_high / high),
            _join(z_low / low, z_mid, z_high / high),
        )
        s = _with_head((s_low + s_high) / 2, s_mid * v)
        z = _with_head((z_low + z_high) / 2, -z_mid * v)
        exact = mu == 0
        s = jnp.where(exact & (radius <= -head), 0, s)
        return Split(s, jnp.where(exact & (radius <= head), 0, z), slopes)

    def project(self, v: jax.Array) -> Split:
        head, tail, radius = v[:1], _tail(v), _norm(v)
        inverse, between = _inverse(radius), radius > abs(head)

        def side(head: jax.Array, tail: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            height = jnp.where(between, (head + radius) / 2, jnp.maximum(head, 0))
            low, mid, high = ((1 + jnp.sign(x)) / 2 for x in (head - radius, head, head + radius))
            mid = jnp.where(between, height * inverse, mid)
            return _with_head(height, mid * tail), [low, mid, high]

        (s, s_slopes), (z, z_slopes) = side(head, tail), side(-head, -tail)
        return Split(s, z, Slopes(tail * inverse, _join(*s_slopes), _join(*z_slopes[::-1])))

    def apply(self, frame: Any, eigenvalues: jax.Array, y: jax.Array) -> jax.Array:
        low, mid, high = (eigenvalues[k : k + 1] for k in range(3))
        along = _dot(frame, y)
        down, up = low * (y[:1] - along) / 2, high * (y[:1] + along) / 2
        return _with_head(up + down, mid * y + (up - down - mid * along) * frame)

    def _eigenvectors(self, frame: jax.Array) -> tuple[jax.Array, jax.Array]:
        return _with_head(1, -frame), _with_head(1, frame)

    def entries(self, frame: Any, eigenvalues: jax.Array) -> jax.Array:
        low, mid, high = (eigenvalues[None, k : k + 1] for k in range(3))
        down, up = (vector[:, None] * vector[None] for vector in self._eigenvectors(frame))
        identity = np.eye(self.size, dtype=bool).reshape(self.size, self.size, *[1] * (up.ndim - 2))
        return jnp.where(identity, mid, 0) + (low - mid) / 2 * down + (high - mid) / 2 * up

    def low_rank(self, frame: Any, eigenvalues: jax.Array) -> LowRank:
        """The eigenvalues must not fall from the first to the last."""
        low, mid, high = (eigenvalues[k : k + 1] for k in range(3))
        down, up = self._eigenvectors(frame)
        added, removed = (jnp.sqrt(jnp.maximum(gap, 0) / 2) for gap in (high - mid, mid - low))
        return LowRank(mid[0], added * up, removed * down)

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Slopes, Any]:
        """The scaling of Nesterov and Todd, where H = W²."""
        a, b = _inner(s), _inner(z)
        gamma = jnp.sqrt((1 + jnp.maximum(a.head * b.head + _dot(a.tail, b.tail), 1)) / 2)
        apart = a.tail - b.tail
        distance = _norm(apart)
        spread, eta = distance / (2 * gamma), jnp.sqrt(a.size / b.size)
        stretch = jnp.sqrt(1 + spread**2) + spread
        axis, roots = apart * _inverse(distance), _join(eta / stretch, eta, eta * stretch)
        # This form of λ adds terms of one sign, where applying W to z would cancel.
        share = 1 / (a.head + b.head + 2 * gamma)
        tail = ((gamma + b.head) * a.tail + (gamma + a.head) * b.tail) * share
        slope = 1 / (1 + roots**2)
        pair = _Pair(a, b, _Inner(eta * b.size, gamma, tail), axis, roots)
        return Slopes(axis, roots**2 * slope, slope), pair

    def correction(self, pair: Any, ds: jax.Array, dz: jax.Array, target: jax.Array) -> jax.Array:
        a, b = self.apply(pair.axis, 1 / pair.roots, ds), self.apply(pair.axis, pair.roots, dz)
        head, tail = small.dot(a, b)[None] - target[None, None], a[:1] * b + b[:1] * a
        size, scaled_head, scaled_tail = pair.scaled
        first = scaled_head * head - _dot(scaled_tail, tail)
        rest = (tail - first * scaled_tail) * (1 / (scaled_head * size))
        return self.apply(pair.axis, pair.roots, _with_head(first / size, rest))

    def inverse_step(self, pair: Any, ds: jax.Array, dz: jax.Array) -> jax.Array:
        return jnp.maximum(_inverse_step(pair.s, ds), _inverse_step(pair.z, dz))

    def excess(self, z: jax.Array) -> jax.Array:
        return _with_head(jnp.maximum(z[:1] - _norm(z), 0), jnp.zeros_like(z))

    def center(self, dtype: Any) -> jax.Array:
        return jnp.zeros((self.size, self.count, 1), dtype).at[0].set(1)
