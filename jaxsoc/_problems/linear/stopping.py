"""A linear problem's residual and units, for the methods that run one member at a time."""

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import rowwise
from jaxsoc._linear.reductions import peak, peaks, sums
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.form import Criteria, Point, Scaling
from jaxsoc._problems.precision import precision
from jaxsoc._problems.scales import gap_share, inverse_root, offsets, positive_or, row_size, worst

_PASSES = 2


def _equilibrate(M: Matrix, cone: Cone) -> jax.Array:
    """Factors d, constant on each block, that bring the row and column norms of dMd near 1."""
    squares, width = mx.entrywise(jnp.square, M), rowwise.rows(cone).width.astype(M.dtype)

    def improve(_: int, d: jax.Array) -> jax.Array:
        both = mx.times(squares, d**2) + mx.transpose_times(squares, d**2)
        return d * inverse_root(d * jnp.sqrt(rowwise.total(both, cone) / (2 * width)), 1)

    diagonal = rowwise.total(jnp.abs(mx.diagonal(M)), cone) / width
    start = inverse_root(diagonal, inverse_root(peak(diagonal), 1))
    return jax.lax.fori_loop(0, _PASSES, improve, start)


class LinearCriteria(Criteria):
    """Scales here are in equilibrated units, where x is divided by d and y multiplied by it."""

    def __init__(self, M: Matrix, q: jax.Array, cone: Cone) -> None:
        self.M, self.q, self.cone = M, q, cone
        self.constants = precision(q.dtype)
        self.valid = jnp.isfinite(jnp.sum(0 * mx.times(M, 0 * q + 1e-6) + 0 * q))
        self.d = _equilibrate(M, cone)
        self.offsets = b = offsets(self.d * q, cone)
        self.length = positive_or(jnp.maximum(b.typical, b.violation / 3), 1)
        # If q ∈ K then x = 0 is a solution, and its scale must not come from a loose bound.
        self.floor = jnp.maximum(b.tight, jnp.minimum(self.length, 1 / peak(self.d)))

    def error(self, point: Point) -> jax.Array:
        _, x, y = point
        q, theta = self.q, self.constants.floor
        Mx, sizes = mx.times(self.M, x), mx.entrywise(jnp.abs, self.M)
        residual, terms = Mx + q - y, mx.times(sizes, jnp.abs(x)) + jnp.abs(q)
        x_peak, Mx_peak = peaks(x / self.d, Mx)
        scale = jnp.maximum(x_peak, self.floor)
        row = row_size(
            jnp.maximum(jnp.maximum(Mx_peak, jnp.abs(q)), jnp.abs(y)),
            terms + jnp.clip(self.length, theta * scale, scale) / self.d,
            jnp.maximum(self.offsets.largest, self.floor) / self.d,
        )
        products = x * y, jnp.abs(x * residual), x * Mx, x * q, jnp.abs(x) * terms, jnp.abs(x * q)
        paired, missed, quadratic, linear, rounding, costs = map(jnp.abs, sums(*products))
        size = jnp.maximum(jnp.maximum(quadratic, linear), self.constants.gap_floor * self.floor**2)
        return worst(
            (residual, row), gap_share(paired + missed, size, rounding, costs + self.floor**2)
        )

    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        length = jnp.where(trusted, jnp.maximum(peak(hint.z / self.d), self.floor), self.length)
        d = self.d * (length / self.offsets.widened(length))
        return Scaling(Point(d[:0], d * length, length / d), d / length, length**2)
