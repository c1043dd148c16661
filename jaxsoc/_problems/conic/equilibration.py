"""Units for the variables and rows in which the entries of the matrix are alike."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsoc._cones.numerics.small import nearest_power_of_two
from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._tracing.lanes import loop
from jaxsoc._tracing.loops import vary_like

_MOST_SWEEPS = 40
_EVEN = 1.7  # the sweeps end when no mean is further than this factor from 1


def by_block(layout: Layout, x: jax.Array) -> jax.Array:
    """A stacked vector with each block's sum on all its rows, since a block has one unit."""
    if layout.stack.is_polyhedral:
        return x
    return jnp.concatenate([x[: layout.free], layout.stack.block_sum(x[layout.free :])])


def equilibrate(
    matrix: Kkt, auxiliary: tuple[int, ...], guess: jax.Array | None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The factors, which blocks have a single entry, and whether the matrix is finite.

    The factors bring the mean magnitude of the nonzero entries to 1 in each row and column of A,
    which has a solution for every pattern. The root of P's diagonal counts as one more row. A bound
    fits any unit of its variable, so it has no say in its column. Last, each row gets the norm 1.
    A mean hardly feels its small entries, so the sweeps keep much of a `guess` at the units of x.
    """
    layout, n = matrix.layout, matrix.layout.n
    dtype, sizes = matrix.values.dtype, matrix.entrywise(jnp.abs)
    members = max(matrix.values.shape[1], *(len(M) for M in matrix[2:] if M is not None), 1)
    ones = vary_like(jnp.ones((layout.size, members), dtype), matrix)
    is_row, of_A = (np.arange(layout.size) >= n)[:, None], sizes.without_P()
    entries, width = of_A.entrywise(jnp.sign), by_block(layout, ones[:, :1])
    in_rows = by_block(layout, entries.times(ones))
    votes = (in_rows > 1) | (width > 1) | ~is_row
    # A fit's residual takes the unit of its one entry, whatever its root. That unit may be so large
    # that the variable counts as near zero, which would weaken the promise on one that is returned.
    is_residual = (in_rows[:n] == 1) & np.isin(np.arange(n), auxiliary)[:, None]
    counts = jnp.where(is_row, in_rows, entries.times(votes.astype(dtype)))

    def sweep(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        factors, going, number, _ = state
        total = factors * by_block(layout, of_A.times(jnp.where(votes, factors, 0)))
        if layout.symmetric:
            roots = factors[:n] * jnp.sqrt(sizes.curvature())
        else:
            both = sizes.times_P(factors[:n]) + sizes.times_P(factors[:n], True)
            roots = jnp.sqrt(factors[:n] * both)
        curved = jnp.sign(roots)
        roots *= (curved.sum(axis=0) / jnp.maximum(roots.sum(axis=0), jnp.finfo(dtype).tiny))[None]
        roots = jnp.where(is_residual, jnp.minimum(roots, 1), roots)
        total, count = total + widened(roots, 0, len(ones)), counts + widened(curved, 0, len(ones))
        inverse = jnp.where(total > 0, count / jnp.maximum(total, jnp.finfo(dtype).tiny), 1)
        uneven = jnp.where(votes, jnp.maximum(inverse, 1 / inverse), 1).max(axis=0) > _EVEN
        more = going & uneven & (number < _MOST_SWEEPS)
        # The first and the last sweep scale the rows alone, and exactly.
        step = jnp.where(
            (more & (number > 0))[None], jnp.sqrt(inverse), jnp.where(is_row, inverse, 1)
        )
        return jnp.where(going[None], factors * step, factors), more, number + 1, total.sum(axis=0)

    first = ones if guess is None else jnp.concatenate([guess, ones[n:]])
    start: tuple[jax.Array, ...] = first, jnp.ones(members, bool), jnp.int32(0), ones[0]
    factors, _, _, check = loop(lambda state: state[1], sweep, start)
    factors *= jnp.where(is_row, lax.rsqrt(jnp.maximum(counts / width, 1)), 1)
    finite = jnp.isfinite(check + sizes.times_P(1e-6 * ones[:n]).sum(axis=0))
    # Scaling by powers of two is exact, so a scaled residual is the user's own.
    factors = jnp.where(finite[None], nearest_power_of_two(factors), 1)
    return factors, (in_rows == 1) & is_row, finite
