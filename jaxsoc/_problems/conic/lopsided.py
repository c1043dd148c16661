"""Telling when rounding loses a row of a block, and how to begin again so that it does not."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.boosts import Boosts, Mixing
from jaxsoc._cones.imbalance import Bounded, imbalance, tightened
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._problems.conic.boosted import boosted_point
from jaxsoc._problems.conic.data_sizes import quotient
from jaxsoc._problems.form import Point
from jaxsoc._problems.precision import precision
from jaxsoc._problems.scales import positive_or
from jaxsoc._tracing.loops import select

# The bits that a block may lose before its member begins again: if the point fails, and if it
# passes. Fewer repeat solves that would do. With more, a small x passes for one that is near zero.
_IF_FAILED, _IF_PASSED = 6, 10
# Of the largest block's terms in s'z, and its root of a variable's neighbours. With less, tiny
# probabilities get boosts that only slow the solve. With more, a lost block goes unseen.
_NEGLIGIBLE = 1e-3
# Times the size that fills its block: a variable that counts as larger loosens the test of every
# row there. With less, solves that would do are repeated.
_OVERSIZED = 16.0


class Resume(enum.IntEnum):
    """What a round first does with the last one's point. A boost keeps a point on its path."""

    NOTHING = 0
    PATH = 1
    POLISH = 2


class Restart(NamedTuple):
    """How a member is to begin, in the user's units."""

    wanted: jax.Array
    warm: jax.Array  # whether from the user's start
    levels: jax.Array
    units: jax.Array  # a guess at those of x
    shares: jax.Array  # one over the size at which each variable would fill a boosted block, or 0
    resumes: jax.Array  # a `Resume`
    point: Point


class Sighting(NamedTuple):
    """What a stage has seen of a member, in the user's units but with the boosts."""

    near: Point  # the best point if it passed, or else where the path ended
    sizes: jax.Array  # of x, by which it was judged
    least_sizes: jax.Array  # by which the best point's correction would still pass
    curvature: jax.Array  # the diagonal of P
    z: jax.Array  # of the best point
    passed: jax.Array  # whether that met the tolerance
    warm: jax.Array  # whether the path began at the user's start


class Constraints(NamedTuple):
    """One member's data before any boost, with the cost."""

    A: mx.Matrix
    q: jax.Array
    b: jax.Array


class _Limits(NamedTuple):
    """How large each entry of s and of z may be, for all that a small value tells, or ∞."""

    s: jax.Array
    z: jax.Array
    is_sizable: jax.Array  # whether a row has a variable that is known not to be near zero


class _Loss(NamedTuple):
    bits: jax.Array  # the most that rounding takes from a block that matters
    levels: jax.Array  # under which it would take none


def _limits(data: Constraints, curvature: jax.Array, point: Point, shares: jax.Array) -> _Limits:
    """A small unknown may be on its way to zero. So it counts as at least the usual term of those
    of its equations whose terms cannot fade: the ones with a constant, and those with `shares`.
    """
    n, A = len(data.q), mx.entrywise(jnp.abs, data.A)
    magnitudes, entries = (A, curvature), (mx.entrywise(jnp.sign, A), jnp.sign(curvature))

    def through(matrices: tuple[mx.Matrix, jax.Array], w: jax.Array) -> jax.Array:
        (A, diagonal), x = matrices, w[:n]
        return jnp.concatenate([diagonal * x + mx.transpose_times(A, w[n:]), mx.times(A, x)])

    own, constants = abs(jnp.append(point.free, point.z)), abs(jnp.append(data.q, data.b))
    counts = through(entries, jnp.ones_like(own))
    # A bound such as x ≥ 1e-8 tells nothing until it is active.
    keeps_off = (counts == 1) & jnp.pad((data.b < 0) & (abs(point.s) > -data.b), (n, 0))
    firm = jnp.where(keeps_off, 0, jnp.sign(constants))
    usual = firm * (through(magnitudes, own) + constants) / (counts + 1)
    inverse = quotient(through(magnitudes, quotient(firm, usual)), through(entries, firm))
    inverse = positive_or(inverse, jnp.pad(shares, (0, len(data.b))))
    largest = float(jnp.finfo(own.dtype).max)
    most = jnp.maximum(own, 1 / jnp.maximum(inverse, largest**-0.75))  # finite, for the product
    most = jnp.append(constants[n:] + mx.times(A, most[:n]), most[n:])
    share = quotient(own * through(magnitudes, firm), through(entries, usual))[:n]
    is_sizable = mx.times(entries[0], (share > _NEGLIGIBLE**0.5).astype(share.dtype)) > 0
    of_s, of_z = jnp.where(most < largest**0.5, most, jnp.inf).reshape(2, -1)
    return _Limits(of_s, of_z, is_sizable)


def _shares(
    boosts: Boosts, levels: jax.Array, A: mx.Matrix, s: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """With all boosted blocks, and without the matrices, whose levels would confirm themselves."""
    mixing = boosts.mixing(levels)
    sizes = boosts.block_sums(abs(boosts.times(mixing, s)))
    inverse = quotient(jnp.sign(boosts.highest(levels)), sizes)
    back, magnitudes = boosts.transpose(Mixing(*map(abs, mixing))), mx.entrywise(jnp.abs, A)

    def of(inverse: jax.Array) -> jax.Array:
        return mx.transpose_times(magnitudes, boosts.times(back, boosts.on_rows(inverse)))

    return of(inverse), of(inverse.at[boosts.single :].set(0))


def _loss(
    boosts: Boosts, levels: jax.Array, seen: Sighting, point: Point, s: jax.Array, limits: _Limits
) -> _Loss:
    """A block without a multiplier has no bearing on x, but it can jam the path to it."""
    # A block may be slight beside the others, as that of a tiny probability is.
    terms, gaps = (boosts.block_sums(x) for x in (abs(point.s * point.z), point.s * point.z))
    weighty = terms >= _NEGLIGIBLE * terms.max()
    counts = weighty | (boosts.block_sums(limits.is_sizable.astype(terms.dtype)) > 0)
    most = jnp.where(boosts.on_rows(weighty), tightened(boosts, Bounded(s, limits.s)), limits.s)
    change, bits = imbalance(boosts, levels, Bounded(s, most), Bounded(point.z, limits.z), gaps)
    held, finfo = boosts.block_sums(abs(seen.z)) > 0, jnp.finfo(s.dtype)
    matters = counts & (held | (~seen.passed & (bits > finfo.nmant / 2)))
    levels += jnp.round(change)
    # A slight block goes no further than the others, and a ratio times a factor stays in range.
    in_range = (finfo.maxexp // (1 + boosts.factors)).astype(levels.dtype)
    highest = jnp.minimum(jnp.where(counts, boosts.highest(levels), 0).max(), in_range)
    return _Loss(jnp.where(matters, bits, 0).max(), jnp.clip(levels, -highest, highest))


def next_restart(boosts: Boosts, data: Constraints, last: Restart, seen: Sighting) -> Restart:
    """Whether and how a member begins again, given how it began this time."""
    point = boosted_point(boosts, last.levels, seen.near, undo=True)
    s = data.b - mx.times(data.A, point.free)
    limits = _limits(data, seen.curvature, point, last.shares)
    bits, levels = _loss(boosts, last.levels, seen, point, s, limits)
    all_shares, shares = _shares(boosts, levels, data.A, s)
    units = 1 / jnp.maximum(1 / seen.sizes, all_shares)

    # With digits to spare, the correction can tell that x would pass in those units too.
    own = jnp.maximum(abs(point.free), units)
    would_pass = (seen.least_sizes <= own).all()
    spare = jnp.where(would_pass, precision(s.dtype).spare_bits, _IF_PASSED)
    wanted = bits > jnp.where(seen.passed, spare, _IF_FAILED)
    # Units that were guessed where a path had run off let anything pass.
    wanted |= seen.passed & last.levels.any() & (seen.sizes > _OVERSIZED * own).any()
    wanted &= jnp.isfinite(levels.sum() + units.sum())
    # A start that fails even under its own boosts says nothing about this problem.
    is_stale = seen.warm & ~seen.passed & last.levels.any()
    resumes = jnp.where(seen.warm, jnp.int32(Resume.NOTHING), jnp.int32(Resume.PATH))
    resumes = jnp.where(seen.passed, jnp.int32(Resume.POLISH), resumes)
    restart = Restart(wanted, seen.warm, levels, units, shares, resumes, point)
    afresh = restart._replace(
        warm=~seen.warm, levels=0 * last.levels, units=jnp.ones_like(units), shares=0 * last.shares
    )
    return select(is_stale, afresh, restart)
