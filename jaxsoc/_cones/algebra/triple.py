"""The smoothed projection of exponential and power blocks, differentiable to any order.

Its value and its Jacobian are those that the solvers use. Higher derivatives come from the
implicit function theorem, applied to the kind's equation in one unknown.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.kinds.base import Split
from jaxsoc._cones.kinds.nonsymmetric import Nonsymmetric, in_units
from jaxsoc._cones.numerics.autodiff import frozen, inverse
from jaxsoc._cones.numerics.small import times
from jaxsoc._tracing.members import as_one_member

Arrays = tuple[jax.Array, ...]
Dual = tuple[jax.Array, jax.Array]  # a value and its tangent

_of_a_kind = functools.partial(jax.custom_jvp, nondiff_argnums=(0,))


def _split(kind: Nonsymmetric, v: jax.Array, mu: jax.Array) -> Split:
    """`kind.split`, which an enclosing `vmap` calls once, with the members last."""

    def batch(total: Any, _: Any, given: Arrays) -> Split:
        v, mu = (jnp.broadcast_to(x, (total, *x.shape[1:])) for x in given)
        split = kind.split(jnp.moveaxis(v, 0, -1), mu)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), split)

    return as_one_member(batch, (v, mu))


@_of_a_kind
def _root(kind: Nonsymmetric, x: jax.Array, v: jax.Array, mu: jax.Array) -> jax.Array:
    """The root x of the kind's equation, as a function of v and μ."""
    return x


@_root.defjvp
def _root_jvp(kind: Nonsymmetric, primals: Arrays, tangents: Arrays) -> Dual:
    x, given = _root(kind, *primals), primals[1:]
    slope = jax.jvp(lambda x: kind.equation(x, *given)[0], (x,), (jnp.ones_like(x),))[1]
    change = jax.jvp(lambda *given: kind.equation(x, *given)[0], given, tangents[1:])[1]
    return x, -change * inverse(jnp.where(slope > 0, slope, 1))


@_of_a_kind
def _expansion(kind: Nonsymmetric, v: jax.Array, mu: jax.Array) -> Arrays:
    """s, ∂s/∂v and ∂s/∂μ."""
    s, z, slopes = _split(kind, v, mu)
    drift = kind.apply(slopes.frame, slopes.s, z) * jnp.where(
        mu > 0, 2 / jnp.where(mu > 0, mu, 1), 0
    )
    return s, kind.entries(slopes.frame, slopes.s), drift


@_expansion.defjvp
def _expansion_jvp(kind: Nonsymmetric, primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    (v, mu), (dv, dmu) = primals, tangents
    fixed = lax.stop_gradient(v)
    linear = (mu == 0) & (kind.flat(fixed).applies | jnp.all(fixed == 0, axis=0))

    def harmless(v: jax.Array, mu: jax.Array) -> Arrays:
        return jnp.where(linear[None], 0, v), jnp.where(linear, 1, mu)

    def search(v: jax.Array, mu: jax.Array) -> jax.Array:
        return kind.root(*in_units(v, mu)[1:], jnp.ones(mu.shape, bool))

    root = frozen(search, *harmless(v, mu))

    def smoothed(both: jax.Array) -> jax.Array:
        scale, v, mu = in_units(both[:3], both[3])
        return scale[None] * kind.smoothed(_root(kind, root, v, mu), v, mu).s

    def slopes(v: jax.Array, mu: jax.Array) -> Arrays:
        v, mu = harmless(v, mu)
        both = jnp.concatenate([v, mu[None]])
        axes = jnp.eye(4, dtype=v.dtype)[:, :, None] + jnp.zeros_like(both)[None]
        columns = jax.vmap(lambda axis: jax.jvp(smoothed, (both,), (axis,))[1], out_axes=1)(axes)
        return columns[:, :3], columns[:, 3]

    _, jacobian, drift = expansion = _expansion(kind, v, mu)
    return expansion, (times(jacobian, dv) + drift * dmu, *jax.jvp(slopes, primals, tangents)[1])


@_of_a_kind
def smooth_project(kind: Nonsymmetric, v: jax.Array, mu: jax.Array) -> jax.Array:
    """For blocks v with the shape (3, count), and one number μ ≥ 0."""
    return _split(kind, v, mu).s


@smooth_project.defjvp
def _smooth_project_jvp(kind: Nonsymmetric, primals: Arrays, tangents: Arrays) -> Dual:
    s, jacobian, drift = _expansion(kind, *primals)
    return s, times(jacobian, tangents[0]) + drift * tangents[1]
