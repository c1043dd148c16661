"""The data of a batch of conic problems, checked, stacked and equilibrated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.kkt.definite import is_positive_definite
from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.kkt.matrix import Kkt, arranged
from jaxsoc._linear.kkt.plan import Plan
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._linear.sparse.sums import gather
from jaxsoc._problems.conic.equilibration import equilibrate
from jaxsoc._problems.form import Point
from jaxsoc._problems.scales import INDEFINITE


class Matrices(NamedTuple):
    """P and A on the patterns of a plan. Each has a leading axis of members, or of 1 if shared."""

    plan: Plan
    P: Matrix | None
    A: Matrix


class Vectors(NamedTuple):
    q: jax.Array
    b: jax.Array  # finite
    closed: jax.Array  # whether a row constrains anything. If not, it counts as zero in A
    valid: jax.Array  # whether the problem's other data are


class Operator(NamedTuple):
    """The equilibrated matrix, which is all that members with the same P and A need to share."""

    plan: Plan
    matrix: Kkt
    factors: jax.Array  # w in the user's units is this times w here, and s is s here over it
    is_bound: jax.Array  # whether a row is one of a block that has a single entry in A
    valid: jax.Array


class Pair(NamedTuple):
    """A point in stacked form."""

    w: jax.Array  # x, then z
    s: jax.Array  # on the cone rows


class Conic(NamedTuple):
    """The equations Z w + (0, s) = rhs of some members, in equilibrated units."""

    plan: Plan
    matrix: Kkt
    factors: jax.Array
    is_bound: jax.Array
    rhs: jax.Array  # (−q, b)
    closed: jax.Array
    valid: jax.Array


def stacked(layout: Layout, x: jax.Array, rows: jax.Array, padding: float = 0) -> jax.Array:
    """Vectors over the variables and the cone's rows, which have the members first, as one."""
    rows = jnp.pad(rows.T, ((0, 1), (0, 0)), constant_values=jnp.asarray(padding, rows.dtype))
    parts = x.T, gather(rows, layout.rows)
    members = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *members)) for part in parts])


def unstacked(layout: Layout, w: jax.Array) -> tuple[jax.Array, jax.Array]:
    return w[: layout.n].T, gather(w, layout.n + layout.places).T


def operator(
    data: Matrices, auxiliary: tuple[int, ...], guess: jax.Array | None = None
) -> Operator:
    matrix = arranged(data.plan.layout, data.P, data.A)
    factors, is_bound, finite = equilibrate(matrix, auxiliary, guess)
    matrix = matrix.scaled(factors)._replace(At=None)
    if data.P is not None and matrix.layout.symmetric:
        curvature = jnp.maximum(matrix.curvature(), 0)
        rounding = 1e2 * float(jnp.finfo(factors.dtype).eps) * curvature.max(axis=0, keepdims=True)
        shift = INDEFINITE * curvature + jnp.maximum(rounding, 1e-25)
        finite &= is_positive_definite(data.plan, matrix, shift)
    return Operator(data.plan, matrix, factors, is_bound, finite)


def conic(operator: Operator, data: Vectors, members: int) -> Conic:
    layout = operator.plan.layout
    # The row of padding that stands in for an empty cone is 0x + s = 1.
    rhs = stacked(layout, -data.q, data.b, float(layout.is_unconstrained)) * operator.factors
    closed = stacked(layout, np.ones((1, layout.n), bool), data.closed, True)  # type: ignore[arg-type]
    rhs = jnp.broadcast_to(rhs, (layout.size, members))
    valid = operator.valid & data.valid & jnp.isfinite(abs(rhs).sum(axis=0))
    return Conic(*operator[:4], jnp.where(valid[None], rhs, 0), closed, valid)


def from_user(problem: Conic, point: Point) -> Pair:
    layout, factors = problem.plan.layout, problem.factors
    w = stacked(layout, point.free, point.z) / factors
    s = (stacked(layout, point.free, point.s, float(layout.is_unconstrained)) * factors)[
        layout.free :
    ]
    return Pair(
        jnp.where(problem.closed, jnp.broadcast_to(w, problem.rhs.shape), 0),
        s + 0 * problem.rhs[layout.free :],
    )


def to_user(problem: Conic, pair: Pair) -> Point:
    layout = problem.plan.layout
    s = jnp.pad(pair.s, ((layout.free, 0), (0, 0))) / problem.factors
    return Point(*unstacked(layout, pair.w * problem.factors), unstacked(layout, s)[1])
