"""Telling when rounding loses a row of a block, and how to begin again so that it does not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.layout import take
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._problems.conic.boosted import boosted_rows
from jaxsoc._problems.conic.data import Conic, Pair, stacked, unstacked
from jaxsoc._problems.conic.data_sizes import quotient
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.scaling import Sizes

# The imbalance from which a member begins again, as a share of the precision's bits: if its point
# fails, and if it passes. Less repeats solves that would do, and more lets rounding decide x.
_IF_FAILED, _IF_PASSED = 0.3, 0.55


class Restart(NamedTuple):
    """How each member is to begin again, in the user's units. The members come last."""

    wanted: jax.Array
    levels: jax.Array
    variables: jax.Array  # the size of each
    slacks: jax.Array  # b − Ax

    def units_of_x(self, boosts: Boosts, matrix: Kkt) -> jax.Array:
        """A variable that rounding had lost in a block is no larger than the boosted block."""
        layout, levels = matrix.layout, self.levels.T
        s = jax.vmap(lambda *own: boosted_rows(boosts, *own))(levels, self.slacks.T)
        marks = jnp.zeros_like(s).at[:, boosts.heads].set(jnp.sign(levels))
        size, marked = (
            by_block(layout, stacked(layout, 0 * self.variables.T, abs(x))) for x in (s, marks)
        )
        shares = matrix.without_P().entrywise(jnp.abs).times(quotient(marked, size))
        return 1 / jnp.maximum(1 / self.variables, shares[: layout.n])


class Watch(NamedTuple):
    """What a round of stages needs to ask for another. A, b and the levels have the members first."""

    boosts: Boosts
    A: mx.Matrix  # before the boosts
    b: jax.Array
    levels: jax.Array
    allowed: jax.Array  # whether there may be another round

    def unasked(self) -> Restart:
        ones = jnp.ones_like(self.b, shape=(self.A.shape[-1], len(self.b)))
        return Restart(jnp.zeros_like(ones[0], bool), self.levels.T, ones, 0 * self.b.T)

    def _of_member(
        self, A: mx.Matrix, b: jax.Array, levels: jax.Array, x: jax.Array, sizes: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        slacks, terms = b - mx.times(A, x), abs(b) + mx.times(mx.entrywise(jnp.abs, A), sizes)
        return slacks, self.boosts.imbalance(levels, slacks, terms)

    def restart(
        self, problem: Conic, sizes: Sizes, near: Pair, best: Pair, passed: jax.Array
    ) -> Restart:
        """`near` is where the path ended, and `sizes` are fitted to it.

        Once the `best` point has `passed`, a block without a multiplier has no bearing on it.
        """
        layout, finfo, boosts = problem.plan.layout, jnp.finfo(self.b.dtype), self.boosts
        x, variables = ((w * problem.factors)[: layout.n] for w in (near.w, sizes.unknowns))
        shared = self.A.shape[0] == 1
        A = jax.tree.map(lambda leaf: leaf[0], self.A) if shared else self.A
        each = jax.vmap(self._of_member, (None if shared else 0, 0, 0, 1, 1), 1)
        slacks, bits = each(A, self.b, self.levels, x, variables)

        held = take(unstacked(layout, by_block(layout, abs(best.w)))[1].T, boosts.heads) > 0
        worst = jnp.where(held | ~passed[None], abs(bits), 0).max(axis=0) / finfo.nmant
        levels = self.levels.T + jnp.round(bits / boosts.bits[:, None].astype(bits.dtype))
        wanted = worst > jnp.where(passed, _IF_PASSED, _IF_FAILED)
        wanted &= jnp.isfinite(levels.sum(axis=0) + variables.sum(axis=0))
        highest = finfo.maxexp // 3  # so that a product of two factors stays in range
        return Restart(wanted, jnp.clip(levels, -highest, highest), variables, slacks)
