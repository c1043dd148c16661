"""The residual of sparse float32 equations, to about eleven bits more than a plain sum has.

Whether a bound on a small difference of large values is active can hang on less than one rounding
of its terms. So each product is cut in two. The leading parts lie on a grid that is coarse enough
for their sum to be exact, and the rest is so small that its rounding does not matter. The idea is
that of Rump, Ogita and Oishi, "Accurate floating-point summation" (2008).
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.sparse.sums import add_at, gather

_HEADROOM = 8.0  # times the terms. A sum that outgrows half of it is rounded as a plain one is


def is_compensated(matrix: Kkt) -> bool:
    """float64 has digits to spare, and a dense matrix would lose the speed of its products."""
    return matrix.values.dtype == jnp.float32 and not matrix.layout.dense


def _halves(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The first twelve bits, so that the product of two is exact, and the rest."""
    head = lax.reduce_precision(x, exponent_bits=8, mantissa_bits=11)
    return head, x - head


def residual_of(
    matrix: Kkt, w: jax.Array, s: jax.Array, rhs: jax.Array, terms: jax.Array
) -> jax.Array:
    """Z w + (0, s) − rhs, where `terms` is about the sum of the magnitudes in each equation."""
    targets, entries, sources = matrix.layout.products
    x, shift = gather(w, sources), _HEADROOM * gather(terms, targets)
    (a_head, a_rest), (x_head, x_rest) = _halves(gather(matrix.values, entries)), _halves(x)
    leading = (a_head * x_head + shift) - shift
    rest = (a_head * x_head - leading) + (a_head * x_rest + a_rest * x)
    parts = jnp.stack([leading, rest], axis=1)
    sums = add_at(jnp.zeros((len(w), *parts.shape[1:]), w.dtype), targets, parts)
    return (sums[:, 0] - rhs + widened(s, matrix.layout.free, len(w))) + sums[:, 1]
