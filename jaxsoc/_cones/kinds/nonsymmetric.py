"""What the exponential and the power cone share: three rows, and a barrier f of degree 3.

A frame is three orthonormal eigenvectors, one after the other. The scaling and the corrector are
those of Dahl and Andersen, "A primal-dual interior-point algorithm for nonsymmetric
exponential-cone optimization" (2022), written in coordinates where ∇²f(s) is the identity.
The abstract methods take vectors `in_line`.
"""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.kinds.base import Kind, Slopes, Split
from jaxsoc._cones.numerics import eigen3
from jaxsoc._cones.numerics.autodiff import log
from jaxsoc._cones.numerics.roots import find_root
from jaxsoc._cones.numerics.small import (
    add_up,
    dot,
    for_each,
    in_line,
    power_of_two,
    product,
    settled,
    shaped,
    stack,
    times,
    transpose,
)

ROOT_3 = math.sqrt(3)
_ALIKE = 0.9  # between entries in a ratio above this, the first chord is close enough


class Basis(NamedTuple):
    """μ²∇²f(s) as R'R, where R takes s to (√3μ, 0, 0)."""

    rows: jax.Array  # R
    duals: jax.Array  # the transpose of its inverse
    det: jax.Array
    cubic: jax.Array  # the entries 111, 112, 122 and 222 of −∇³f/2 in these coordinates, at μ = 1


class Smoothed(NamedTuple):
    s: jax.Array
    z: jax.Array
    place: Any  # s, as `Nonsymmetric.basis` takes it


class Flat(NamedTuple):
    """Where the projection only keeps some entries of v and clears the rest."""

    applies: jax.Array
    keeps: jax.Array


class Units(NamedTuple):
    """The arguments of `split`, scaled to about 1, and with μ at least a little above 0."""

    scale: jax.Array
    v: jax.Array
    mu: jax.Array


class _Pair(NamedTuple):
    mu: jax.Array
    basis: Basis
    factor: jax.Array  # F, with H = F'F in the coordinates of the basis
    places: Any  # of s and of the image of z in K, along a new first axis


def in_units(v: jax.Array, mu: jax.Array) -> Units:
    """At the apex the scale is 0 and μ is 1, so the slopes there are their limits as μ falls."""
    largest = jnp.maximum(jnp.maximum(jnp.abs(v[0]), jnp.abs(v[1])), jnp.maximum(jnp.abs(v[2]), mu))
    scale = power_of_two(jax.lax.stop_gradient(largest))
    unit = jnp.where(scale == 0, 1, scale)
    least = jnp.where(scale == 0, 1, float(jnp.finfo(v.dtype).eps) ** 1.5).astype(v.dtype)
    return Units(scale, v / unit[None], jnp.maximum(mu / unit, least))


def boundary(
    slope: jax.Array,
    curvature: jax.Array,
    a: jax.Array,
    b: jax.Array,
    weight: jax.Array | float | None,
) -> jax.Array:
    """A close bound from above on the least λ for which λs + ds lies in the cone.

    Relative to those of s, two of its entries are A = λ + a and B = λ + b, and its margin is
    λ + slope − curvature·(a − b)²/2M. For a power cone in which B has the weight w ≤ 1/2,

        w(1 − w)(A − B)²/2M = (1 − w)A + wB − A^(1 − w)·B^w,

    and the exponential cone, with no `weight`, is the limit as w falls to 0. The mean M is concave
    in λ. Its chords lie below it and leave a quadratic, so each estimate keeps the step inside.
    """
    info, w = jnp.finfo(a.dtype), 0.0 if weight is None else weight
    edge, width, falls = -jnp.minimum(a, b), jnp.abs(a - b), b < a
    least = jnp.where(falls, w, 1 - w).astype(a.dtype) / 2  # M over the width, at the edge

    def root(run: jax.Array | float) -> jax.Array:
        offset, lead = slope + edge, least * width * run
        radius = jnp.sqrt((offset - lead) ** 2 + 2 * curvature * width**2 * run)
        return jnp.maximum((radius - offset - lead) / 2, 0)

    def closer(far: jax.Array) -> jax.Array:
        """By the chord that ends at an earlier estimate."""
        share = jnp.clip(far / (far + width + info.tiny), info.eps, _ALIKE)
        A, B = jnp.where(falls, 1, share), jnp.where(falls, share, 1)
        level = jnp.where(falls, 1, -1).astype(a.dtype) * log(share)
        excess = B - A - A * (level if weight is None else jnp.expm1(w * level) / w)
        rise = (1 - w) * (1 - share) ** 2 / (2 * excess) - least * (1 - share)
        usable = (share < _ALIKE) & (share > 1e3 * info.eps)
        return jnp.minimum(far, root(jnp.where(usable, share / jnp.maximum(rise, share), 1)))

    return edge + closer(closer(root(1.0)))  # the first chord runs to infinity


def _slopes(rows: jax.Array, duals: jax.Array, det: jax.Array) -> Slopes:
    """The slopes with H⁻¹ = R'R."""
    frame, values = eigen3.decompose(rows, duals, det)
    s = 1 / (1 + values)
    return Slopes(frame.reshape(9, *frame.shape[2:]), s, values * s)


def _square(frame: jax.Array) -> jax.Array:
    return frame.reshape(3, 3, *frame.shape[1:])


@dataclass(frozen=True)
class Nonsymmetric(Kind):
    jams: ClassVar[bool] = True

    @abstractmethod
    def guess(self, v: jax.Array, mu: jax.Array) -> jax.Array:
        """Where to start the search for the root of `equation`."""

    @abstractmethod
    def equation(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The `roots.Equation` in one unknown x that the smoothed projection comes down to."""

    @abstractmethod
    def smoothed(self, x: jax.Array, v: jax.Array, mu: jax.Array) -> Smoothed:
        """The smoothed projection, from that root. This and `equation` may be differentiated."""

    @abstractmethod
    def flat(self, v: jax.Array) -> Flat: ...

    @abstractmethod
    def place(self, s: jax.Array) -> Any:
        """An interior point with its distance from the boundary, which is at least a rounding."""

    @abstractmethod
    def basis(self, place: Any, mu: jax.Array) -> Basis: ...

    @abstractmethod
    def from_dual(self, z: jax.Array) -> jax.Array:
        """A linear map that takes K* onto K."""

    @abstractmethod
    def shadow(self, place: Any) -> jax.Array:
        """−∇f*(z), given the place of `from_dual(z)`."""

    @abstractmethod
    def inverse_length(self, place: Any, step: jax.Array) -> jax.Array:
        """`inverse_step` for one point of K."""

    @property
    def degree(self) -> int:
        return 3 * self.count

    def root(self, v: jax.Array, mu: jax.Array, needed: jax.Array) -> jax.Array:
        """The root of `equation`, for arguments `in_units`."""
        bound = jnp.where(needed, 10 - 2 * log(mu), 0)
        return find_root(lambda x: self.equation(x, v, mu), self.guess(v, mu), bound)

    def split(self, v: jax.Array, mu: jax.Array) -> Split:
        split = self.split_in_line(in_line(v), for_each(mu, v))
        return jax.tree.map(lambda x: shaped(x, v), split)

    @functools.partial(jax.jit, static_argnums=0)
    def split_in_line(self, v: jax.Array, mu: jax.Array) -> Split:
        units, flat = in_units(v, mu), self.flat(v)
        exact = flat.applies & (mu == 0) & (units.scale > 0)
        s, z, place = self.smoothed(self.root(units.v, units.mu, ~exact), units.v, units.mu)
        slopes = _slopes(*self.basis(place, units.mu)[:3])
        exact, scale = exact[None], units.scale[None]
        axes = jnp.eye(3, dtype=v.dtype).reshape(9, 1)
        return Split(
            jnp.where(exact, jnp.where(flat.keeps, v, 0), scale * s),
            jnp.where(exact, jnp.where(flat.keeps, 0, -v), scale * z),
            Slopes(
                jnp.where(exact, axes, slopes.frame),
                jnp.where(exact, flat.keeps, slopes.s),
                jnp.where(exact, ~flat.keeps, slopes.z),
            ),
        )

    def apply(self, frame: Any, eigenvalues: jax.Array, y: jax.Array) -> jax.Array:
        frame = _square(frame)
        return times(transpose(frame), eigenvalues * times(frame, y))

    def entries(self, frame: Any, eigenvalues: jax.Array) -> jax.Array:
        frame = _square(frame)
        return product(transpose(frame), eigenvalues[:, None] * frame)

    def scaling(self, s: jax.Array, z: jax.Array) -> tuple[Slopes, Any]:
        """The BFGS update of μ²∇²f(s) that takes s to z, and −∇f*(z) to −∇f(s)."""
        like, s, z, eps = s, in_line(s), in_line(z), jnp.finfo(s.dtype).eps
        places = self.place(jnp.stack([s, self.from_dual(z)], axis=1))
        own, other = (jax.tree.map(lambda leaf, k=k: leaf[k], places) for k in range(2))
        rounding = 4 * eps * dot(jnp.abs(s), jnp.abs(z))
        gap = settled(jnp.maximum(dot(s, z), rounding))
        mu = jnp.sqrt(gap / 3)
        basis = self.basis(own, mu)
        rows, duals = basis.rows, basis.duals

        # Across s, the update takes a to b. Both vanish on the central path, and are then noise.
        a, b = -mu[None] * times(rows[1:], self.shadow(other)), times(duals[1:], z) / mu[None]
        a, b = settled(jnp.stack([a, b]))
        aa, ab = dot(a, a), dot(a, b)
        noise = (8 * rounding / gap) ** 2 + eps**0.75
        usable = settled(jnp.minimum(ab - noise, ab * ab - eps * aa * dot(b, b))) > 0
        aa, ab = jnp.where(usable, aa, 1), jnp.where(usable, ab, 1)
        a0, a1, b0, b1 = (jnp.where(usable, x[k], 1 - k) for x in (a, b) for k in range(2))
        p, q, t = jax.lax.rsqrt(ab), jax.lax.rsqrt(aa), b / ROOT_3

        # The updated matrix is E'E, and F is the transpose of the inverse of E.
        across = stack(b0 * p, b1 * p, -a1 * q, a0 * q)
        r = p * p / q
        back = stack(a0 * p, a1 * p, -b1 * r, b0 * r)
        first, second = (stack(-dot(x, t), x[0], x[1]) for x in (back[:2], back[2:]))
        unit = jnp.zeros_like(first).at[0].set(1)
        factor = jnp.stack([unit, first, second])
        updated = jnp.stack(
            [
                z / (ROOT_3 * mu)[None],
                *(
                    add_up(x[None, k] * rows[1 + k] for k in range(2))
                    for x in (across[:2], across[2:])
                ),
            ]
        )
        slopes = _slopes(updated, product(factor, duals), basis.det * q / p)
        return jax.tree.map(lambda x: shaped(x, like), slopes), _Pair(mu, basis, factor, places)

    def correction(self, pair: Any, ds: jax.Array, dz: jax.Array, target: jax.Array) -> jax.Array:
        """H times −∇³f(s)[ds, ∇²f(s)⁻¹dz]/2 + target·∇f(s)."""
        mu, basis, factor, _ = pair
        u, w, cubic = times(basis.rows, in_line(ds)), times(basis.duals, in_line(dz)), basis.cubic
        terms = stack(u[1] * w[1], u[1] * w[2] + u[2] * w[1], u[2] * w[2])
        local = stack(
            dot(u, w) / ROOT_3 - ROOT_3 * for_each(target, ds),
            (u[0] * w[1] + u[1] * w[0]) / ROOT_3 + dot(cubic[:3], terms),
            (u[0] * w[2] + u[2] * w[0]) / ROOT_3 + dot(cubic[1:], terms),
        )
        local = times(transpose(factor), times(factor, local / mu[None]))
        return shaped(times(transpose(basis.duals), local), ds)

    def inverse_step(self, pair: Any, ds: jax.Array, dz: jax.Array) -> jax.Array:
        steps = jnp.stack([in_line(ds), self.from_dual(in_line(dz))], axis=1)
        return self.inverse_length(pair.places, steps).max(axis=0).reshape(ds.shape[1:])
