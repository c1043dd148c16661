"""Telling when rounding loses a row of a block, and how to begin again so that it does not."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.layout import take
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._problems.conic.boosted import boosted_point, boosted_rows
from jaxsoc._problems.conic.data import Conic, Pair, stacked, to_user, unstacked
from jaxsoc._problems.conic.data_sizes import quotient
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.scaling import Sizes
from jaxsoc._problems.form import Point
from jaxsoc._problems.scales import positive_or

# The imbalance from which a member begins again, as a share of the precision's bits: if its point
# fails, and if it passes. Less repeats solves that would do, and more lets rounding decide x.
_IF_FAILED, _IF_PASSED = 0.3, 0.55


def _imbalance(boosts: Boosts, A: mx.Matrix, q: jax.Array, b: jax.Array, levels: jax.Array, point: Point) -> tuple[jax.Array, jax.Array]:
    """For one member: b − Ax, and the imbalance that the primal or the dual is surer of.

    An unknown that is small may yet be zero. The most that it can be and still count as small is
    the usual term of those of its equations that have a constant, since these terms cannot fade.
    """
    (x, z, _), n = boosted_point(boosts, levels, point, undo=True), len(q)
    magnitudes, entries = mx.entrywise(jnp.abs, A), mx.entrywise(lambda a: abs(jnp.sign(a)), A)

    def through(matrix: mx.Matrix, w: jax.Array) -> jax.Array:
        return jnp.concatenate([mx.transpose_times(matrix, w[n:]), mx.times(matrix, w[:n])])

    own, constants = abs(jnp.concatenate([x, z])), abs(jnp.concatenate([q, b]))
    counts = through(entries, jnp.ones_like(own))
    keeps_off = (counts == 1) & jnp.concatenate([jnp.zeros(n, bool), b < 0])  # as x ≥ 1e-8 does
    firm = jnp.where(keeps_off, 0, jnp.sign(constants))
    shares = through(magnitudes, quotient(firm * (counts + 1), through(magnitudes, own) + constants))
    most = jnp.maximum(own, positive_or(quotient(through(entries, firm), shares), jnp.inf))

    slacks = b - mx.times(A, x)
    primal = boosts.imbalance(levels, slacks, abs(b) + mx.times(magnitudes, most[:n]), False)
    dual = boosts.imbalance(levels, z, most[n:], True)
    return slacks, jnp.where(abs(dual) > abs(primal), dual, primal)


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
    q: jax.Array
    b: jax.Array
    levels: jax.Array
    allowed: jax.Array  # whether there may be another round

    def unasked(self) -> Restart:
        ones = jnp.ones_like(self.b, shape=(self.A.shape[-1], len(self.b)))
        return Restart(jnp.zeros_like(ones[0], bool), self.levels.T, ones, 0 * self.b.T)

    def restart(
        self, problem: Conic, sizes: Sizes, near: Pair, best: Pair, passed: jax.Array
    ) -> Restart:
        """`near` is where the path ended, and `sizes` are fitted to it.

        Once the `best` point has `passed`, a block without a multiplier has no bearing on it.
        """
        layout, finfo, boosts = problem.plan.layout, jnp.finfo(self.b.dtype), self.boosts
        variables = (sizes.unknowns * problem.factors)[: layout.n]
        shared = self.A.shape[0] == 1
        A = jax.tree.map(lambda leaf: leaf[0], self.A) if shared else self.A
        each = jax.vmap(functools.partial(_imbalance, boosts), (None if shared else 0, 0, 0, 0, 0), 1)
        slacks, bits = each(A, self.q, self.b, self.levels, to_user(problem, near))

        held = take(unstacked(layout, by_block(layout, abs(best.w)))[1].T, boosts.heads) > 0
        worst = jnp.where(held | ~passed[None], abs(bits), 0).max(axis=0) / finfo.nmant
        levels = self.levels.T + jnp.round(bits / boosts.bits[:, None].astype(bits.dtype))
        wanted = worst > jnp.where(passed, _IF_PASSED, _IF_FAILED)
        wanted &= jnp.isfinite(levels.sum(axis=0) + variables.sum(axis=0))
        highest = finfo.maxexp // 3  # so that a product of two factors stays in range
        return Restart(wanted, jnp.clip(levels, -highest, highest), variables, slacks)
