"""Exponential cones: blocks (x, y, z) with ψ = y·log(z/y) − x ≥ 0 and y, z ≥ 0.

The barrier is f = −log ψ − log y − log z. Along a step, let p, a and b be the relative changes of
ψ, y and z. Its Hessian is then the form p² + a² + b² + (y/ψ)(a − b)².
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.nonsymmetric import ROOT_3, Basis, Flat, Nonsymmetric, Smoothed, boundary
from jaxsoc._cones.numerics.autodiff import factors, inverse, log
from jaxsoc._cones.numerics.logarithm import log1p
from jaxsoc._cones.numerics.small import settled, stack

_ROOT_6 = math.sqrt(6)
_CENTER = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


class _Place(NamedTuple):
    margin: jax.Array  # ψ
    y: jax.Array
    z: jax.Array
    log: jax.Array  # of z/y


class _Trial(NamedTuple):
    """All the conditions of the smoothed projection but one, met for a given ratio y/m.

    With t = μ², m = t/ψ and L = log(z/y), they are yL − t/m + m = v₀, y − t/y − m(L − 1) = v₁ and
    z − (my + t)/z = v₂. Taking L out of the first two leaves a quadratic in m + y.
    """

    m: jax.Array
    y: jax.Array
    z: jax.Array
    dual_z: jax.Array
    log: jax.Array
    terms: tuple[jax.Array, ...]  # of the condition that is left


def _trial(x: jax.Array, v: jax.Array, mu: jax.Array) -> _Trial:
    ratio, t = jnp.exp(x), mu * mu
    back = inverse(ratio)
    p = inverse(1 + ratio)
    q = inverse(1 + back)
    weight = 1 - p * q
    total, rest = factors(p * v[0] + q * v[1], 2 * weight * t)
    both = total * inverse(weight)
    m, y = p * both, q * both + jnp.finfo(x.dtype).eps ** 2 * t
    z, dual_z = factors(v[2], m * y + t)
    level = log(z * inverse(y))
    terms = (1 + q) * v[0], -(1 + p) * v[1], rest * (ratio - back), total * (1 - 2 * level)
    return _Trial(m, y, z, dual_z, level, terms)


def _contains(s: jax.Array) -> jax.Array:
    positive = (s[1] > 0) & (s[2] > 0)
    y, z = (jnp.where(positive, s[k], 1) for k in (1, 2))
    return positive & (y * log(z / y) >= s[0])


@dataclass(frozen=True)
class Exponential(Nonsymmetric):
    def guess(self, v: jax.Array, mu: jax.Array) -> jax.Array:
        up, down = jnp.maximum(v[:2], 0), jnp.maximum(-v[:2], 0)
        shared = (up[0] + up[1]) / 2 + mu
        return log((shared + down[0]) / (shared + down[1]))

    def equation(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array]:
        a, b, c, d = _trial(x, v, mu).terms
        return a + b + c + d, jnp.abs(a) + jnp.abs(b) + jnp.abs(c) + jnp.abs(d)

    def smoothed(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> Smoothed:
        m, y, z, dual_z, level, _ = _trial(x, v, mu)
        t = mu * mu
        margin, dual_y = t * inverse(m + jnp.finfo(x.dtype).eps ** 2 * t), t * inverse(y)
        # Each of the two other entries has two formulas. Take the one with the smaller terms.
        first = jnp.where(y * jnp.abs(level) + margin < m, y * level - margin, v[0] - m)
        second = jnp.where(m * jnp.abs(level - 1) + dual_y < y, m * (level - 1) + dual_y, y - v[1])
        return Smoothed(stack(first, y, z), stack(-m, second, dual_z), _Place(margin, y, z, level))

    def flat(self, v: jax.Array) -> Flat:
        # Only one of v ∈ K and −v ∈ K* can hold, and the sign of the last entry says which.
        up = v[2] > 0
        within = _contains(jnp.where(up[None], v, self.from_dual(-v)))
        face = (v[0] <= 0) & (v[1] <= 0)
        return Flat(within | face, stack(up | face, up & ~face, up))

    def place(self, s: jax.Array) -> _Place:
        level = log(s[2] / s[1])
        rounding = jnp.finfo(s.dtype).eps * (jnp.abs(s[0]) + s[1])
        return _Place(settled(jnp.maximum(s[1] * level - s[0], rounding)), s[1], s[2], level)

    def basis(self, place: Any, mu: jax.Array) -> Basis:
        margin, y, z, level = place
        sizes = stack(margin, y, z) / mu[None]
        (margin, y, z), (p, a, b) = sizes, 1 / sizes
        curvature = y * p
        narrow = jax.lax.rsqrt(curvature + 0.5)
        width = (curvature + 0.5) * narrow
        by_y, by_z = p * (level - 1), curvature * b
        rows = [
            stack(-p, by_y + a, by_z + b) / ROOT_3,
            stack(-2 * p, 2 * by_y - a, 2 * by_z - b) / _ROOT_6,
            stack(0.0, width * a, -width * b),
        ]
        duals = [
            stack(y * level - margin, y, z) / ROOT_3,
            stack(y * level + 2 * margin, y, z) / -_ROOT_6,
            stack(y * (level - 2), y, -z) * (narrow / 2)[None],
        ]
        share = narrow * narrow
        cubic = stack(
            1 / _ROOT_6,
            0.0,
            (curvature - 1) * share / (2 * _ROOT_6),
            -curvature * share * narrow / 4,
        )
        return Basis(jnp.stack(rows), jnp.stack(duals), math.sqrt(2) * p * a * (width * b), cubic)

    def from_dual(self, z: jax.Array) -> jax.Array:
        return stack(z[0] - z[1], -z[0], z[2])

    def shadow(self, place: Any) -> jax.Array:
        margin, m, w, level = place
        # k = 1/(my) solves k + log(1 + k) = margin/m.
        goal = margin / m
        k = goal * (goal + 5) / (goal + 10)
        for _ in range(1 if m.dtype == jnp.float32 else 2):
            k -= (k + log1p(k) - goal) * (1 + k) / (2 + k)
        y = 1 / (m * k)
        return stack(y * (goal - k - level) - 1 / m, y, (1 + 1 / k) / w)

    def inverse_length(self, place: Any, step: jax.Array) -> jax.Array:
        margin, y, z, level = place
        a, b = step[1] / y, step[2] / z
        slope = ((level - 1) * step[1] + y * b - step[0]) / margin
        return boundary(slope, y / margin, a, b, None)

    def center(self, dtype: Any) -> jax.Array:
        return jnp.asarray(np.tile(np.reshape(_CENTER, (3, 1, 1)), (1, self.count, 1)), dtype)
