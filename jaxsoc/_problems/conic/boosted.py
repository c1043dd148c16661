"""The constraints of one program and its points, under the boosts of its cone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.layout import take
from jaxsoc._linear.sparse.matrix import Pattern, Sparse, on_pattern
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.form import Point


@functools.lru_cache(maxsize=64)
def _mixed(boosts: Boosts, pattern: Pattern) -> tuple[Pattern, np.ndarray]:
    """The pattern, then copies of some entries in their partners' rows; and which those are."""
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
