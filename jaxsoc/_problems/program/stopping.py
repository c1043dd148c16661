"""A cone program's residual and units, for the methods that run one member at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import rowwise
from jaxsoc._linear import dense
from jaxsoc._linear.reductions import peak, peaks, sums, tally
from jaxsoc._linear.sparse import host
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.assembly import assemble, diagonal_piece, upper_piece
from jaxsoc._linear.sparse.matrix import Sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.form import Criteria, Point, Scaling
from jaxsoc._problems.precision import precision
from jaxsoc._problems.scales import (
    INDEFINITE,
    LONGEST_GUESS,
    gap_share,
    offsets,
    positive_or,
    row_size,
    worst,
)


class ProgramData(NamedTuple):
    """A program to minimise, with P symmetric. A row that is not `closed` counts as zero in A."""

    P: Matrix | None
    q: jax.Array
    A: Matrix
    b: jax.Array
    closed: jax.Array
    cone: Cone
    diagonal: bool  # whether P is known to be diagonal
    may_leave: bool  # whether it may be factored on the host

    def times_P(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x) if self.P is None else mx.times(self.P, x)

    def times_A(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.closed, mx.times(self.A, x), 0)

    def times_At(self, z: jax.Array) -> jax.Array:
        return mx.transpose_times(self.A, jnp.where(self.closed, z, 0))

    def entrywise(self, f: Callable[[jax.Array], jax.Array]) -> "ProgramData":
        P = None if self.P is None else mx.entrywise(f, self.P)
        return self._replace(P=P, q=f(self.q), A=mx.entrywise(f, self.A), b=f(self.b))


def _equilibrate(data: ProgramData, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Column and row factors that even out the norms of A. A row of zeros gets the factor 0.

    One sweep over rows, columns and rows is enough; more let the columns of a large cone drift
    apart. The root of P's diagonal counts as one more row. A bound on one variable fits any
    unit of that variable, so it has no say in its column.
    """
    cone, squares = data.cone, data.entrywise(jnp.square)
    width = rowwise.rows(cone).width.astype(data.q.dtype)
    counts = mx.row_sums(mx.entrywise(lambda value: (value != 0).astype(value.dtype), data.A))
    votes = (counts > 1) | (width > 1)

    def factors(by_row: jax.Array) -> jax.Array:
        return positive_or(width / rowwise.total(jnp.where(data.closed, by_row, 0), cone), 0)

    from_A = squares.times_At(jnp.where(votes, factors(mx.row_sums(squares.A)), 0))
    in_A, in_P = sums(from_A, curvature)
    columns = 1 / (from_A + curvature * positive_or(jnp.maximum(in_A / 2, 1) / in_P, 0))
    columns = positive_or(columns / peak(positive_or(columns, 0)), 1)
    return jnp.sqrt(columns), jnp.sqrt(factors(squares.times_A(columns)))


def _is_convex(data: ProgramData, curvature: jax.Array, rounding: jax.Array) -> jax.Array:
    if data.P is None:
        return jnp.asarray(True)
    shift = INDEFINITE * curvature + rounding
    if data.diagonal:
        return jnp.all(mx.diagonal(data.P) + shift > 0)
    if isinstance(data.P, Sparse) and data.may_leave:
        return host.is_positive_definite(assemble([upper_piece(data.P), diagonal_piece(shift)]))
    return dense.is_positive_definite(dense.add_diagonal(mx.dense(data.P), shift))


def _scaling(x: jax.Array, s: jax.Array, gap: jax.Array) -> Scaling:
    """The scaling with these units for x, s and the objective."""
    inverse = 1 / s
    return Scaling(Point(x, gap * inverse, s), jnp.concatenate([x / gap, inverse]), gap)


class ProgramCriteria(Criteria):
    """Scales here are in equilibrated units, where x is divided by `columns` and z by `rows`."""

    def __init__(self, data: ProgramData, offset: jax.Array) -> None:
        self.data, self.constants = data, precision(data.q.dtype)
        diagonal = jnp.zeros_like(data.q) if data.P is None else mx.diagonal(data.P)
        curvature = jnp.maximum(diagonal, 0)
        self.columns, rows = _equilibrate(data, curvature)
        self.per_column = 1 / self.columns  # a division would need a kernel of its own at each use
        # A sum is not finite if any of its terms is not.
        in_P = data.q if data.P is None else mx.row_sums(data.P)
        checks, (self.cost, self.curvature) = tally(
            [0 * in_P + 0 * data.q, 0 * mx.row_sums(data.A) + 0 * data.b],
            [self.columns * data.q, curvature * self.columns**2],
        )
        rounding = 1e2 * jnp.finfo(rows.dtype).eps * positive_or(self.curvature, 1e-20)
        self.valid = jnp.isfinite(sum(checks, offset))
        self.valid &= _is_convex(data, curvature, rounding * self.per_column**2)

        free_length = positive_or(
            self.cost / self.curvature, 0
        )  # how far x goes if nothing stops it
        self.offsets = b = offsets(rows * data.b, data.cone)
        # With a feasible origin and no curvature, all of b may be loose bounds.
        most = positive_or(free_length, jnp.where(b.tight > 0, jnp.inf, LONGEST_GUESS))
        bounded = jnp.minimum(positive_or(b.typical, positive_or(free_length, 1)), most)
        at_least = 0.1 * jnp.minimum(jnp.minimum(free_length, b.largest), 1)
        self.length = positive_or(jnp.maximum(jnp.maximum(bounded, at_least), b.violation / 3), 1)
        # A feasible origin may be the solution. Its scale must then not come from a loose bound.
        self.floor = jnp.maximum(b.tight, jnp.minimum(self.length, 1))
        self.primal_data = jnp.maximum(jnp.maximum(b.largest, free_length), self.floor)
        self.dual_data = positive_or(jnp.maximum(self.cost, self.curvature * self.floor), 1)

        self.rows = positive_or(
            rows, self.length / positive_or(rowwise.total(jnp.abs(data.b), data.cone), 1)
        )
        self.per_row = 1 / self.rows

    @property
    def sizes(self) -> ProgramData:
        """The data's magnitudes. They are made where they are used, so as to hold no memory."""
        return self.data.entrywise(jnp.abs)

    def _dual_scale(self, length: jax.Array) -> jax.Array:
        return positive_or(jnp.maximum(self.cost, self.curvature * length), 1)

    def error(self, point: Point) -> jax.Array:
        data, sizes, (x, z, s) = self.data, self.sizes, point
        theta = self.constants.floor
        Px, Ax, Atz = data.times_P(x), data.times_A(x), data.times_At(z)
        dual, primal = Px + data.q + Atz, Ax + s - data.b
        primal_terms = sizes.times_A(jnp.abs(x)) + sizes.b
        cost_terms = sizes.times_P(jnp.abs(x)) + sizes.q
        dual_terms = cost_terms + sizes.times_At(jnp.abs(z))

        stationary = jnp.maximum(jnp.maximum(jnp.abs(Px), jnp.abs(Atz)), sizes.q)
        x_peak, z_peak, Ax_peak, dual_peak = peaks(
            x * self.per_column, z * self.per_row, Ax, stationary
        )
        x_scale = jnp.maximum(x_peak, theta * self.floor)
        z_scale = self._dual_scale(x_scale)
        primal_size = row_size(
            jnp.maximum(jnp.maximum(Ax_peak, sizes.b), jnp.abs(s)),
            primal_terms + jnp.clip(self.length, theta * x_scale, x_scale) * self.per_row,
            jnp.maximum(self.primal_data * self.per_row, sizes.b),
        )
        dual_size = row_size(
            dual_peak,
            dual_terms + jnp.maximum(z_scale, theta * z_peak) * self.per_column,
            self.dual_data * self.per_column,
        )

        # To first order, the three parts of the gap bound the error in the objective.
        paired, missed_rows, support, row_terms = sums(
            s * z, jnp.abs(z * primal), data.b * z, jnp.abs(z) * primal_terms
        )
        missed_columns, quadratic, linear, column_terms = sums(
            jnp.abs(x * dual), x * Px, data.q * x, jnp.abs(x) * cost_terms
        )
        gap = jnp.abs(paired) + missed_rows + missed_columns
        costless = (self.cost == 0) & (self.curvature == 0)
        # Floors and costs count as far as the data explain them, not for an x that has drifted out.
        explained, least = jnp.maximum(self.length, self.floor), self.constants.gap_floor
        length = jnp.clip(x_scale, self.floor, self.constants.beyond_data * explained)
        floor = length * jnp.where(
            costless, 1, least * (self.cost + least * self.curvature * length)
        )
        value = jnp.maximum(jnp.maximum(abs(quadratic), abs(linear)), abs(support))
        costs = jnp.minimum(column_terms, x.size * self.dual_data * explained)
        costs = jnp.maximum(theta * (costs + self.dual_data * self.floor), value)
        size, terms = jnp.maximum(value, floor), row_terms + column_terms
        return worst((primal, primal_size), (dual, dual_size), gap_share(gap, size, terms, costs))

    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        x_peak, z_peak = peaks(hint.free * self.per_column, hint.z * self.per_row)
        length = jnp.where(trusted, jnp.maximum(x_peak, 1e-3 * self.floor), self.length)
        price = self._dual_scale(length)
        price = jnp.where(trusted, jnp.maximum(price, z_peak), price)
        rows = self.offsets.widened(length) * self.per_row
        return _scaling(self.columns * length, rows, length * price)
