"""Rewriting the pairs of rows that CVXPY makes of an absolute value in the cost.

|e| ≤ t becomes e − t ≤ 0 and −e − t ≤ 0. Where e = 0, the two multipliers add up to the weight of
t, and only their difference acts on the variables of e. Under a large penalty, rounding leaves
nothing of it. With the first row's slack p as a variable, the same constraints are

    e − t + p = 0,    p ≥ 0,    2t − p ≥ 0,

where that difference is the multiplier of the equation, and the inequalities keep theirs.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import take
from jaxsoc.interop._model import Model, summed

_LEAST_LENGTH = 2  # of e. A single variable is pinned where e = 0, so no rounding moves it


class Split(NamedTuple):
    """The new variables follow the others, and the new equations come before all other rows."""

    first: np.ndarray  # the two rows of each pair
    second: np.ndarray

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z, for the larger program."""

        def joined(*parts: jax.Array) -> jax.Array:
            batch = jnp.broadcast_shapes(*(part.shape[:-1] for part in parts))
            return jnp.concatenate([jnp.broadcast_to(p, (*batch, p.shape[-1])) for p in parts], -1)

        if not variables:
            return ()
        x, s, z = variables[0], variables[1:2], variables[2:]
        zero = jnp.zeros(self.first.size, x.dtype)
        return (
            joined(x, take(s[0], self.first) if s else zero),
            *(joined(zero, own) for own in s),
            *(joined(take(own, self.first) - take(own, self.second), own) for own in z),
        )

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The program's solution, from that of the larger one."""
        count = self.first.size
        x, s, z = solution.x[..., :-count], solution.s[..., count:], solution.z[..., count:]
        return dataclasses.replace(solution, x=x, s=s, z=z)


def _find_pairs(model: Model) -> list[tuple[int, int, int, float]]:
    """Two rows whose sum is a multiple of one variable with a cost, the variable and the factor."""
    (rows, variables), pattern, cone = model.rows(), model.A[0], model.cone
    costed = np.isin(variables, model.q.terms.row)
    is_long = np.bincount(pattern.rows, minlength=cone.size) > _LEAST_LENGTH
    alike = collections.defaultdict(list)
    for row in cone.zero + np.flatnonzero(is_long[cone.zero :][: cone.nonneg]):
        own = slice(*rows.indptr[row : row + 2])
        terms, values = rows.indices[own], rows.data[own]
        if np.isfinite(values).all():
            alike[terms.tobytes(), abs(values).tobytes()].append((row, terms, values))

    found = []
    for group in alike.values():
        for (i, terms, upper), (j, _, lower) in zip(group[::2], group[1::2], strict=False):
            left = np.flatnonzero(upper + lower)
            if left.size == 1 and costed[terms[left[0]]]:
                found.append((int(i), int(j), variables[terms[left[0]]], 2 * upper[left[0]]))
    return found


def with_split_pairs(model: Model) -> tuple[Split, Model] | None:
    if not (pairs := _find_pairs(model)):
        return None
    first, second, bounds, sums = map(np.array, zip(*pairs, strict=True))
    (A, in_A), (m, n), count = model.A, model.A[0].shape, first.size
    equations, slacks, ones = np.arange(count), n + np.arange(count), np.ones(count)
    row_of = count + np.arange(m)
    row_of[first] = equations

    kept, others = np.flatnonzero(~np.isin(A.rows, second)), np.setdiff1d(np.arange(m), second)
    rows = np.r_[row_of[A.rows[kept]], equations, count + first, count + second, count + second]
    columns = np.r_[A.columns[kept], slacks, slacks, slacks, bounds]
    values = summed(rows.size, (in_A, kept, np.arange(kept.size), 1.0))
    values.constant[kept.size :] = np.r_[ones, -ones, ones, sums]
    return Split(first, second), dataclasses.replace(
        model,
        P=model.P and (Pattern(model.P[0].rows, model.P[0].columns, (n + count,) * 2), model.P[1]),
        q=summed(n + count, (model.q, np.arange(n), np.arange(n), 1.0)),
        A=(Pattern(rows, columns, (m + count, n + count)), values),
        b=summed(m + count, (model.b, others, row_of[others], 1.0)),
        cone=dataclasses.replace(model.cone, zero=model.cone.zero + count),
        places=tuple(
            np.asarray(own + 2 * count * np.sign(own) * (abs(own) > n)) for own in model.places
        ),
    )
