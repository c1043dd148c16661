"""The dense Jacobian of a problem that is given by functions, factored in its own units."""

import functools

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import anycone
from jaxsoc._cones.rows.rowwise import Operator
from jaxsoc._linear import dense
from jaxsoc._linear.refine import Linear
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._problems.form import Point, System
from jaxsoc._problems.function.base import FunctionBase
from jaxsoc._problems.precision import precision
from jaxsoc._problems.scales import positive_or
from jaxsoc._tracing.loops import vary_like

_SWEEPS = 30  # each costs two products; fewer leave a polynomial basis ill-conditioned
_PREFERENCE = 1e3  # for pivots in a constraint: more would accept those that are mostly rounding

Factors = tuple[jax.Array, jax.Array]  # for the rows and the columns


def _largest(matrix: jax.Array, axis: int) -> jax.Array:
    return positive_or(jnp.max(jnp.abs(matrix), axis=axis), 1)


def equilibrated(matrix: jax.Array, balance: jax.Array | bool = False) -> Factors:
    """Factors that bring the largest entries to 1.

    With `balance`, Sinkhorn's iteration towards equal sums comes first, so that no unit matters.
    """
    entries = abs(matrix)

    def sweep(_: int, columns: jax.Array) -> jax.Array:
        rows = positive_or(1 / dot(entries, columns), 1)
        return positive_or(1 / dot(rows, entries), 1)

    sweeps = _SWEEPS * (int(balance) if isinstance(balance, bool) else balance.astype(int))
    columns = jax.lax.fori_loop(0, sweeps, sweep, jax.lax.rsqrt(_largest(matrix, 0)))
    rows = 1 / _largest(matrix * columns[None], 1)
    return rows, 1 / _largest(rows[:, None] * matrix, 0)


def as_functions(cone: Cone, *slopes: Operator) -> list[Linear]:
    return [functools.partial(slope.apply, cone=cone, careful=True) for slope in slopes]


class Linearised:
    """A system's Jacobian at a scaled point. `columns` has one matrix for each part of a point."""

    def __init__(self, form: FunctionBase, system: System, point: Point) -> None:
        dense.check_fits(form.order, form.order, form.dtype)
        self.form = form

        # One part at a time, so that the functions get no tangents that are all zero.
        def by(name: str) -> jax.Array:
            part = getattr(point, name)
            if not part.size:
                return jnp.zeros((form.order, 0), form.dtype)

            def column(seed: jax.Array) -> jax.Array:
                return jax.jvp(
                    lambda x: system.differentiable(point._replace(**{name: x})), (part,), (seed,)
                )[1]

            seeds = vary_like(jnp.eye(part.size, dtype=form.dtype), part)
            return jax.vmap(column, out_axes=1)(seeds)

        self.columns = Point(*map(by, Point._fields))

    def times(self, change: Point) -> jax.Array:
        return dot(jnp.concatenate(self.columns, axis=1), jnp.concatenate(change))

    def terms(self, point: Point) -> Point:
        """For each part of a point, the magnitude of its terms in every equation."""
        return Point(*(dot(abs(a), abs(x)) for a, x in zip(self.columns, point, strict=True)))

    def matrix(self, D: Linear, C: Linear) -> jax.Array:
        """The Jacobian in w = (free variables, v), where ds = D dv and dz = −C dv.

        Both slopes are symmetric.
        """
        free, z, s = self.columns
        return jnp.concatenate([free, jax.vmap(D)(s) - jax.vmap(C)(z)], axis=1)

    def factor(
        self, matrix: jax.Array, factors: Factors, C: Linear, sharp: jax.Array | bool
    ) -> dense.Solve:
        """Factor a `matrix`, scaled by `factors`, with proximal terms that make it nonsingular.

        Each is a share of its variable's own curvature, where there is any. So a slight curvature
        is not drowned, however large the other terms are. If `sharp`, the terms in z are far
        smaller: that resolves constraints which are nearly dependent, and lets the multipliers of
        dependent ones drift.
        """
        form, shift = self.form, precision(self.form.dtype).singular
        rows, columns = factors
        scaled = rows[:, None] * matrix * columns[None]

        z, s = (rows[:, None] * part for part in self.columns[1:])
        unit = s / _largest(s, 0)[None]
        curvature, response = jnp.abs(jnp.sum(z * unit, axis=0)), _largest(z, 0)
        curvature, response = (anycone.size(each, form.cone) for each in (curvature, response))
        weight = jnp.where(curvature > 0, jnp.minimum(curvature, response), response)
        weight = jnp.where(sharp, shift**0.6 * weight, weight)
        paired = jax.vmap(C)(unit * weight[None]) * columns[None, form.free :]
        proximal = jnp.concatenate([form.proximal(scaled[:, : form.free]), paired], axis=1)
        # Pivots in the active constraints do not square their condition number, as others would.
        pivotal = jnp.ones_like(rows)
        if form.is_gradient:
            active = anycone.size(C(pivotal[form.free :]), form.cone) ** 2
            pivotal += _PREFERENCE * jnp.pad(active, (form.free, 0))
        solve, rows = dense.lu(pivotal[:, None] * (scaled + shift * proximal)), pivotal * rows

        def unscaled(rhs: jax.Array, transpose: bool) -> jax.Array:
            before, after = (columns, rows) if transpose else (rows, columns)
            return after * solve(before * rhs, transpose)

        return unscaled
