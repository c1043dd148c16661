"""The optimality conditions of min g(s), Es = e, s ∈ K in eq. (5) of both of Pan and Chen's papers.

With N the projector on the null space of E and any ŝ that has Eŝ = e,

    s = ŝ + Nζ,    z = ∇g(s) − (I − N)ζ

meet the equations and the stationarity condition for every ζ, so only complementarity is left.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import take
from jaxsoc._linear import dense
from jaxsoc._linear.reductions import peak
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._methods.published.view import Pair, View, columnwise
from jaxsoc._problems.form import Form, Point
from jaxsoc._problems.function.convex import ConvexForm
from jaxsoc._problems.program.equations import ProgramForm


def basic_solution(E: jax.Array, e: jax.Array) -> jax.Array:
    """A solution of Es = e with no more nonzeros than E has rank, by pivoted QR.

    It sets the cold start. From the minimum-norm solution, Levenberg-Marquardt fails on nb_L1.
    """
    pivoted = functools.partial(jax.scipy.linalg.qr, mode="economic", pivoting=True)
    q, r, order = dense.lapack(pivoted, E, 2 * E.size * len(E))
    pivots, size = jnp.diagonal(r), len(r)
    kept = jnp.abs(pivots) > max(E.shape) * jnp.finfo(E.dtype).eps * peak(pivots)
    triangle = jnp.where(kept[:, None], r[:, :size], jnp.eye(size, dtype=E.dtype))
    basic = jax.scipy.linalg.solve_triangular(triangle, jnp.where(kept, dot(e, q), 0))
    return jnp.zeros(E.shape[1], E.dtype).at[order[:size]].set(basic)


class ProjectionView(View):
    """A program whose cone rows hold each variable once, so that s can take the place of x.

    An unconstrained block keeps its part of s as an unknown, and pairs its z with the constant e.
    """

    def __init__(
        self,
        form: ProgramForm | ConvexForm,
        gradient: Callable[[jax.Array], jax.Array],
        A: Sparse,
        b: jax.Array,
        entries: np.ndarray,
    ) -> None:
        """`entries` gives the place in `A.values` of each cone row's only entry."""
        zero, n = form.cone.zero, form.free
        dense.check_fits(2 * n, n, form.dtype)
        self.cone = Cone(0, form.cone.nonneg, form.cone.soc)
        self.objective_gradient, self.open, self.b = gradient, form.open[zero:], b[zero:]
        self.columns, self.factors = A.columns[entries], take(A.values, entries)
        E = -A.todense()[:zero, self.columns] / self.factors[None, :]
        self.particular, self.inverse = jnp.zeros_like(self.b), E.T
        if zero:
            self.particular = basic_solution(E, b[:zero] + dot(E, self.b))
            self.inverse = dense.lapack(jnp.linalg.pinv, E, 20 * E.size * zero)
        self.null = jnp.eye(n, dtype=form.dtype) - dot(self.inverse, E)

    def _x(self, s: jax.Array) -> jax.Array:
        return take((self.b - s) / self.factors, np.argsort(self.columns))

    def _gradient(self, s: jax.Array) -> jax.Array:
        return -take(self.objective_gradient(self._x(s)), self.columns) / self.factors

    def _pair(self, w: jax.Array, projected: jax.Array) -> Pair:
        s = self.particular + projected
        return Pair(self._gradient(s) - (w - projected), jnp.where(self.open, self.b, s))

    def pair(self, w: jax.Array) -> Pair:
        return self._pair(w, dot(self.null, w))

    def jacobians(self, w: jax.Array) -> Pair:
        _, linear = jax.linearize(self._pair, w, dot(self.null, w))
        unit = jnp.eye(w.size, dtype=w.dtype)
        return columnwise(lambda both: linear(*both), (unit, self.null))

    def point(self, w: jax.Array) -> Point:
        projected, multipliers = dot(self.null, w), -dot(w, self.inverse)
        z, s = self._pair(w, projected)
        x = self._x(self.particular + projected)
        return Point(x, jnp.append(multipliers, z), jnp.append(jnp.zeros_like(multipliers), s))

    def unknowns(self, point: Point) -> jax.Array:
        s = self.b - self.factors * take(point.free, self.columns)
        rest = self._gradient(s) - point.z[-s.size :]
        return rest + dot(self.null, s - self.particular - rest)


def projection_view(form: Form) -> ProjectionView | None:
    """The view, if the form is a program whose sparse pattern shows that it has one."""
    gradient: Callable[[jax.Array], jax.Array]
    if isinstance(form, ProgramForm):
        data = form.data
        A, b, gradient = form.given_A, data.b, lambda x: data.times_P(x) + data.q
    elif isinstance(form, ConvexForm):
        A, b, gradient = form.given[0], form.b, jax.grad(form.f)
    else:
        return None
    if not isinstance(A, Sparse):
        return None
    entries = np.flatnonzero(A.rows >= form.cone.zero)
    entries = entries[np.argsort(A.rows[entries])]
    one_a_row = np.array_equal(A.rows[entries], np.arange(form.cone.zero, form.cone.size))
    one_a_column = np.array_equal(np.sort(A.columns[entries]), np.arange(form.free))
    return ProjectionView(form, gradient, A, b, entries) if one_a_row and one_a_column else None
