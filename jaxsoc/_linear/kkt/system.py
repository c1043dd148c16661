"""The one "factor, then solve" of conic problems, for every method and for the derivative.

Given the slopes D and C of the cones, a direction (dw, ds) solves

    Z dw + (0, ds) = rhs,    with ds = D u and dz = −C u on the cone rows, for some u.

The factors are those of a regularised matrix, so they give a proximal step. `refinement` goes on
to the exact one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._linear import dense
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._tracing.chunks import on_cpu
from jaxsoc._tracing.lanes import Flag, both, branch, choose


class Direction(NamedTuple):
    w: jax.Array
    s: jax.Array


Solve = Callable[[jax.Array], Direction]
Either = Callable[[jax.Array, jax.Array], Direction]  # first takes the members that are to pivot

BOOST = 20.0  # raises the floor after a breakdown


def pivot_floor(dtype: jnp.dtype) -> float:
    """A smaller floor loses more to rounding than a larger one does to regularisation."""
    return float(jnp.finfo(dtype).eps) ** 0.5


def image(matrix: Kkt, w: jax.Array, s: jax.Array) -> jax.Array:
    """Z w + (0, s)."""
    return matrix.times(w) + widened(s, matrix.layout.free, len(w))


def direction(matrix: Kkt, slopes: StackSlopes, free: jax.Array, u: jax.Array) -> Direction:
    stack = matrix.layout.stack
    dz, ds = stack.apply(slopes, lambda d, c: -c, u), stack.apply(slopes, lambda d, c: d, u)
    return Direction(jnp.concatenate([free, dz]), ds)


def factor(plan: Plan, matrix: Kkt, slopes: StackSlopes, floor: jax.Array) -> Solve:
    solve = plan.factor(floor.size if on_cpu() else None)(matrix, slopes, floor)
    return jax.jit(lambda rhs: direction(matrix, slopes, *solve(rhs)))


LARGEST_PIVOTED = 300  # unknowns, for a use that many members may need
_COLUMNS = 128  # of a Jacobian, formed at once. Each holds a copy of the matrix's entries


def _jacobian(matrix: Kkt, slopes: StackSlopes) -> jax.Array:
    """Of one member, in full, with almost no regularisation."""
    layout, dtype = matrix.layout, matrix.values.dtype
    size, width, eps = layout.size, min(layout.size, _COLUMNS), float(jnp.finfo(dtype).eps)
    # With less than a rounding on the constraints, redundant ones turn rounding into multipliers
    # so large that their own rounding hides a small curvature.
    shifts = np.where(np.arange(size) < layout.n, eps**1.5, -eps).astype(dtype)

    def columns(first: jax.Array) -> jax.Array:
        rows, places = (lax.broadcasted_iota(np.int32, (size, width), axis) for axis in (0, 1))
        units = (rows == first + places).astype(dtype)
        dw, ds = direction(matrix, slopes, *jnp.split(units, [layout.free]))
        return image(matrix, dw, ds) + shifts[:, None] * dw

    parts = lax.map(columns, np.arange(0, size, width, dtype=np.int32))
    return parts.swapaxes(0, 1).reshape(size, -1)[:, :size]


def pivoted(matrix: Kkt, slopes: StackSlopes, wanted: jax.Array, rhs: jax.Array) -> Direction:
    """Solve by LU with pivoting, for the members that want it.

    It is the last resort for an ill-conditioned system. It factors anew on each call, so that the
    usual path has no dense matrix to hold.
    """
    layout = matrix.layout

    def member(k: jax.Array) -> jax.Array:
        def own(x: jax.Array, axis: int = -1) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, k, 1, axis % x.ndim)

        Z = Kkt(layout, own(matrix.values), *jax.tree.map(lambda x: own(x, 0), matrix[2:]))
        return dense.lu(_jacobian(Z, jax.tree.map(own, slopes)))(own(rhs)[:, 0], False)

    def guarded(k: jax.Array) -> jax.Array:
        return lax.cond(wanted[k], member, lambda k: jnp.zeros_like(rhs[:, 0]), k)

    step = lax.map(guarded, jnp.arange(wanted.size, dtype=jnp.int32)).T
    return direction(matrix, slopes, step[: layout.free], step[layout.free :])


def factor_or_pivot(
    plan: Plan, matrix: Kkt, slopes: StackSlopes, floor: jax.Array, may_pivot: Flag
) -> Either:
    solve = factor(plan, matrix, slopes, floor)

    def either(wanted: jax.Array, rhs: jax.Array) -> Direction:
        usual = solve(rhs)
        return branch(
            both(may_pivot, wanted.any()),
            lambda: choose(wanted, pivoted(matrix, slopes, wanted, rhs), usual),
            lambda: usual,
        )

    return either
