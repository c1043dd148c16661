"""Power cones: blocks (x, y, z) with φ = x^α·y^β ≥ |z| and x, y ≥ 0, where β = 1 − α.

The barrier is Chares's, f = −log(φ² − z²) − β·log x − α·log y. Along a step, let m ± e be the
relative changes of φ ± z, and a and b those of x and y. With q = φ²/(φ² − z²), its Hessian is then
the form 2m² + 2e² + (βa + αb)² + αβ(1 + 2q)(a − b)².
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.nonsymmetric import ROOT_3, Basis, Flat, Nonsymmetric, Smoothed, boundary
from jaxsoc._cones.numerics.autodiff import factors, inverse, log, sqrt
from jaxsoc._cones.numerics.logarithm import log1p
from jaxsoc._cones.numerics.small import stack


class _Place(NamedTuple):
    x: jax.Array
    y: jax.Array
    mean: jax.Array  # φ
    tilt: jax.Array  # z/φ
    q: jax.Array


@dataclass(frozen=True)
class Power(Nonsymmetric):
    exponents: tuple[float, ...]  # α, for each block

    def _weights(self, like: jax.Array) -> tuple[Any, Any]:
        """α and β, to go with an array that has the blocks in line on its last axis."""
        if len(set(self.exponents)) == 1:
            return self.exponents[0], 1 - self.exponents[0]
        alpha = np.array(self.exponents)
        both = jnp.asarray([alpha, 1 - alpha], like.dtype)
        both = jnp.repeat(both, like.shape[-1] // self.count, axis=1)
        return tuple(both.reshape(2, *[1] * (like.ndim - 1), like.shape[-1]))

    def _mean(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return y * jnp.exp(self._weights(x)[0] * log(x / y))

    def guess(self, v: jax.Array, mu: jax.Array) -> jax.Array:
        up, down, shared = jnp.maximum(v[:2], 0), jnp.maximum(-v[:2], 0), jnp.abs(v[2]) / 2 + mu
        return log((shared + down[0] + down[1]) / (shared + up[0] + up[1]))

    def smoothed(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> Smoothed:
        """The unknown is the logarithm of 2μ²/(φ² − z²), which is the ratio of the last entries."""
        (alpha, beta), ratio, t = self._weights(x), jnp.exp(x), mu * mu
        last = v[2] * inverse(1 + ratio)
        dual_last = ratio * last
        shared = last * dual_last + 2 * t
        first, dual_first = factors(v[0], alpha * shared + beta * t)
        second, dual_second = factors(v[1], beta * shared + alpha * t)
        mean = sqrt(shared) * inverse(sqrt(ratio))
        place = _Place(first, second, mean, last * inverse(mean), shared * inverse(2 * t))
        return Smoothed(
            stack(first, second, last), stack(dual_first, dual_second, -dual_last), place
        )

    def equation(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array]:
        (alpha, beta), place = self._weights(x), self.smoothed(x, v, mu).place
        a, b = (log(side * inverse(place.mean)) for side in (place.x, place.y))
        return alpha * a + beta * b, 1 + alpha * jnp.abs(a) + beta * jnp.abs(b)

    def flat(self, v: jax.Array) -> Flat:
        # Only one of v ∈ K and −v ∈ K* can hold, and the sign of the first entry says which.
        up = v[0] > 0
        s = jnp.where(up[None], v, self.from_dual(-v))
        positive = (s[0] > 0) & (s[1] > 0)
        mean = self._mean(jnp.where(positive, s[0], 1), jnp.where(positive, s[1], 1))
        return Flat(positive & (mean >= jnp.abs(s[2])), stack(up, up, up))

    def place(self, s: jax.Array) -> _Place:
        mean, most = self._mean(s[0], s[1]), 1 - jnp.finfo(s.dtype).eps
        tilt = jnp.clip(s[2] / mean, -most, most)
        return _Place(s[0], s[1], mean, tilt, 1 / ((1 - tilt) * (1 + tilt)))

    def basis(self, place: Any, mu: jax.Array) -> Basis:
        x, y, mean, tilt, q = place
        alpha, beta = self._weights(x)
        skew, both = alpha - beta, alpha * beta
        # Across s the form is (2/3)(skew·d − tilt·e)² + 2e² + αβ(1 + 2q)d², where d = a − b.
        # The second and third basis vectors have these values of e, d and m.
        e1 = jax.lax.rsqrt(2 + 2 / 3 * tilt**2)
        d2 = jax.lax.rsqrt(both * (1 + 2 * q) + 4 / 3 * (skew * e1) ** 2)
        lean = 2 / 3 * skew * tilt * e1**2
        e2 = lean * d2
        m1, m2 = -tilt * e1 / 3, (skew * d2 - tilt * e2) / 3

        sizes = stack(x, y, mean, e1 * mu, d2 * mu) / mu[None]
        (x, y, mean), (a, b, c, wide, tall) = sizes[:3], 1 / sizes
        steep = q * tilt
        rows = [
            stack((2 * q * alpha + beta) * a, (2 * q * beta + alpha) * b, -2 * steep * c) / ROOT_3,
            stack(-(steep * alpha + lean) * a, (lean - steep * beta) * b, q * c) * wide[None],
            stack(tall * a, -tall * b, 0.0),
        ]
        duals = [
            stack(x, y, tilt * mean) / ROOT_3,
            stack(-2 * m1 * x, -2 * m1 * y, (e1 + tilt * m1) * mean),
            stack((alpha * d2 - 2 * m2) * x, -(beta * d2 + 2 * m2) * y, (e2 + tilt * m2) * mean),
        ]
        # There the cubic form is 6m(e² − m²) + αβd²((1 + q)·skew·d − (6 + 3q)m − 3q·tilt·e).
        curvature = both * d2 * d2
        cubic = stack(
            6 * m1 * (e1**2 - m1**2),
            2 * m2 * (e1**2 - 3 * m1**2) + 4 * m1 * e1 * e2,
            2 * m1 * (e2**2 - 3 * m2**2)
            + 4 * m2 * e1 * e2
            - curvature * ((2 + q) * m1 + steep * e1),
            6 * m2 * (e2**2 - m2**2)
            + curvature * ((1 + q) * skew * d2 - (6 + 3 * q) * m2 - 3 * steep * e2),
        )
        det = ROOT_3 * wide * (q * c) * a * (tall * b)
        return Basis(jnp.stack(rows), jnp.stack(duals), det, cubic)

    def from_dual(self, z: jax.Array) -> jax.Array:
        alpha, beta = self._weights(z[0])
        return stack(z[0] / alpha, z[1] / beta, z[2])

    def shadow(self, place: Any) -> jax.Array:
        u, v, mean, tilt, q = place
        alpha, beta = self._weights(u)
        left, right = beta / (2 * alpha), alpha / (2 * beta)

        def growth(k: jax.Array) -> jax.Array:
            return jnp.expm1(2 * alpha * log1p(left * k) + 2 * beta * log1p(right * k))

        # k, which is 1/q at the shadow, solves k + tilt²·growth(k) = 1 − tilt².
        square, goal = tilt**2, 1 / q
        k = goal / (1 + square)
        for _ in range(2 if u.dtype == jnp.float32 else 3):
            grown = growth(k)
            slope = (1 + grown) * (beta / (1 + left * k) + alpha / (1 + right * k))
            k -= (k + square * grown - goal) / (1 + square * slope)
        twice = 2 / k
        # |tilt|·(1 + growth) is (1 − k)/|tilt|, which would cancel near the axis.
        last = -tilt * twice * (1 + growth(k)) / mean
        return stack((twice + 2 * left) / u, (twice + 2 * right) / v, last)

    def inverse_length(self, place: Any, step: jax.Array) -> jax.Array:
        x, y, mean, tilt, q = place
        alpha, beta = self._weights(x)
        a, b, c = step[0] / x, step[1] / y, step[2] / mean
        sign = jnp.asarray([1, -1], x.dtype)[:, None, None]  # for φ + z and for φ − z
        steep = q[None] * (1 - sign * tilt[None])
        slope = steep * ((alpha * a + beta * b)[None] + sign * c[None])
        first, weight = alpha >= beta, jnp.minimum(alpha, beta).astype(x.dtype)
        heavy, light = jnp.where(first, a, b)[None], jnp.where(first, b, a)[None]
        weight = jnp.broadcast_to(weight, a.shape)[None]
        return boundary(slope, weight * (1 - weight) * steep, heavy, light, weight).max(axis=0)

    def center(self, dtype: Any) -> jax.Array:
        alpha = np.array(self.exponents)[:, None]
        return jnp.asarray(np.sqrt([1 + alpha, 2 - alpha, 0 * alpha]), dtype)
