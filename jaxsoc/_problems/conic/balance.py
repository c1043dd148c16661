"""Boosting a program's constraints, and deciding when its blocks are too lopsided without."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.layout import take
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.sparse.matrix import Pattern, Sparse, on_pattern
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.conic.data import Conic, Pair, stacked, to_user, unstacked
from jaxsoc._problems.conic.data_sizes import quotient
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.scaling import Sizes
from jaxsoc._problems.form import Point

# The imbalance from which a member begins again, as a share of the precision's bits: if its point
# fails, and if it passes. Less repeats solves that would do, and more lets rounding decide x.
_IF_FAILED, _IF_PASSED = 0.3, 0.55


class Restart(NamedTuple):
    """How each member is to begin again. The members come last, and the sizes are unscaled."""

    levels: jax.Array  # to add. They are all zero for a member that need not
    variables: jax.Array  # the size of each
    s: jax.Array  # on the cone's rows, with the boosts so far

    @property
    def is_wanted(self) -> jax.Array:
        return self.levels.any(axis=0)


@functools.lru_cache(maxsize=64)
def _mixed(boosts: Boosts, pattern: Pattern) -> tuple[Pattern, np.ndarray]:
    """The pattern followed by copies of some entries in their partners' rows, and which those are."""
    targets = boosts.partners[pattern.rows]
    copied = np.flatnonzero(np.isin(targets, boosts.mixed)).astype(np.int32)
    rows, columns = np.append(pattern.rows, targets[copied]), pattern.columns
    return Pattern(rows, np.append(columns, columns[copied]), pattern.shape), copied


def boosted_shape(boosts: Boosts, A: Matrix) -> Matrix:
    """A stand-in for `boosted_matrix`, with its pattern."""
    return on_pattern(_mixed(boosts, A._pattern)[0], None) if isinstance(A, Sparse) else A


def boosted_matrix(boosts: Boosts, levels: jax.Array, A: Matrix) -> Matrix:
    own, other = boosts.mixing(levels)
    if not isinstance(A, Sparse):
        return own[:, None] * A + other[:, None] * take(A, boosts.partners)
    pattern, copied = _mixed(boosts, A._pattern)
    copies = take(other, pattern.rows[A.rows.size :]) * take(A.values, copied)
    return on_pattern(pattern, jnp.concatenate([take(own, A.rows) * A.values, copies]))


def boosted_rows(boosts: Boosts, levels: jax.Array, rows: jax.Array) -> jax.Array:
    return boosts.times(boosts.mixing(levels), rows)


def boosted_point(boosts: Boosts, levels: jax.Array, point: Point, undo: bool = False) -> Point:
    there = boosts.mixing(levels)
    of_s, of_z = (there, boosts.inverse(there))[:: -1 if undo else 1]
    z = boosts.times(boosts.transpose(of_z), point.z)
    return Point(point.free, z, boosts.times(of_s, point.s))


def no_restart(boosts: Boosts, n: int, like: jax.Array) -> Restart:
    """`like` has one entry for each member."""
    levels, variables, s = (
        jnp.zeros_like(like, shape=(k, len(like))) for k in (boosts.count, n, boosts.cone.size)
    )
    return Restart(levels, variables + 1, s)


def restart_for(
    boosts: Boosts, problem: Conic, sizes: Sizes, near: Pair, best: Pair, passed: jax.Array
) -> Restart:
    """`near` is where the path ended, and `sizes` are fitted to it. If the `best` point has
    `passed`, a block without a multiplier has no bearing on it."""
    layout, finfo = problem.plan.layout, jnp.finfo(problem.rhs.dtype)
    variables = widened(sizes.unknowns[: layout.n], 0, layout.size)
    terms = (
        problem.matrix.entrywise(jnp.abs).times(variables) + abs(problem.rhs)
    ) / problem.factors
    _, z, s = to_user(problem, near)
    bits = jax.vmap(boosts.imbalance)(s, z, unstacked(layout, terms)[1]).T
    held = take(unstacked(layout, by_block(layout, abs(best.w)))[1].T, boosts.heads) > 0
    worst = jnp.where(held | ~passed[None], abs(bits), 0).max(axis=0) / finfo.nmant
    needed = jnp.isfinite(worst) & (worst > jnp.where(passed, _IF_PASSED, _IF_FAILED))
    levels = jnp.where(needed[None], jnp.round(bits / boosts.bits[:, None].astype(bits.dtype)), 0)
    return Restart(levels, (variables * problem.factors)[: layout.n], s.T)


def units_of_x(
    boosts: Boosts, levels: jax.Array, variables: jax.Array, s: jax.Array, matrix: Kkt
) -> jax.Array:
    """A variable that rounding had lost in a block is no larger than the boosted block allows."""
    layout = matrix.layout
    marks = jnp.zeros_like(s).at[:, boosts.heads].set(abs(levels))
    size, marked = (by_block(layout, stacked(layout, 0 * variables.T, abs(x))) for x in (s, marks))
    pull = matrix.without_P().entrywise(jnp.abs).times(quotient(jnp.sign(marked), size))
    return 1 / jnp.maximum(1 / variables, pull[: layout.n])
