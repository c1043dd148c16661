"""Substituting out the variable that CVXPY puts between an absolute value and its limit.

It states |e| ≤ c as e ≤ t, −e ≤ t and t ≤ c, and a `max` or a `norm_inf` likewise. Where the limit
is not reached, t is free between |e| and c, and every Newton system is singular. Adding the row of
c to each of the others leaves e ≤ c and −e ≤ c.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import IN_BOUNDS, Linear, either, replaced, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import Substitution, is_certificate, substituted, usable


class Limits(NamedTuple):
    forth: Substitution
    columns: np.ndarray  # of the variables t
    upper: np.ndarray  # the row t ≤ c of each
    lower: np.ndarray  # the rows e ≤ t
    owners: np.ndarray  # the variable of each of those

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return self.forth.start(variables)

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The whole program's solution, in which each t is its largest e, for c may be infinite."""
        A, (of_x, of_rows) = program.A, self.forth.sources()
        own = np.flatnonzero(np.isin(A.rows, self.lower) & ~np.isin(A.columns, self.columns))
        row_sums = sparse.eye_array(of_rows.size, format="csr")[self.lower][:, A.rows[own]]
        terms = usable(take(A.values, own), solution) * take(solution.x, of_x[A.columns[own]])
        b = either(~is_certificate(solution), usable(take(program.b, self.lower), solution), 0)
        e = Linear.of(row_sums)(terms) - b

        def each(value: float) -> jax.Array:
            return jnp.full((*e.shape[:-1], self.columns.size), value, e.dtype)

        s, z = (take(side, of_rows[self.lower]) for side in (solution.s, solution.z))
        t = each(-np.inf).at[..., self.owners].max(e, **IN_BOUNDS)
        slack = each(np.inf).at[..., self.owners].min(s, **IN_BOUNDS)
        price = each(0).at[..., self.owners].add(z, **IN_BOUNDS)
        gaps = take(t, self.owners) - e
        return dataclasses.replace(
            solution,
            x=replaced(solution.x, of_x, (self.columns, t)),
            s=replaced(solution.s, of_rows, (self.upper, slack), (self.lower, gaps)),
            z=replaced(solution.z, of_rows, (self.upper, price)),
        )


def _candidates(model: Model) -> np.ndarray:
    """Whether each variable enters nothing but one upper bound and some lower ones.

    The substitution must add no entries, and no two such variables may share a row.
    """
    (A, in_A), (m, n), cone = model.A, model.A[0].shape, model.cone
    is_bound = (A.rows >= cone.zero) & (A.rows < cone.zero + cone.nonneg)
    is_bound &= in_A.is_fixed & ~model.returned[1][A.rows]
    upper, lower = (is_bound & (in_A.constant == value) for value in (1, -1))

    def total(of_entries: np.ndarray) -> np.ndarray:
        return np.bincount(A.columns, of_entries, n)

    count, length = total(lower), total(upper * np.bincount(A.rows, minlength=m)[A.rows])
    found = model.private & (total(upper) == 1) & (count > 0) & (total(~upper & ~lower) == 0)
    found &= count * (length - 1) <= count + length
    return found & (total(np.bincount(A.rows, found[A.columns], m)[A.rows] > 1) == 0)


def without_limits(model: Model) -> tuple[Limits, Model] | None:
    found, (A, in_A), m = _candidates(model), model.A, model.cone.size
    if not found.any() or found.all():
        return None
    columns = np.flatnonzero(found)
    above, below = (np.flatnonzero(found[A.columns] & (in_A.constant == v)) for v in (1, -1))
    upper, lower = A.rows[above[np.argsort(A.columns[above])]], A.rows[below]
    owners = np.searchsorted(columns, A.columns[below])

    kept = sparse.eye_array(m, format="csr")[np.setdiff1d(np.arange(m), upper)]
    rows = kept + kept @ sparse.csr_array((np.ones(lower.size), (lower, upper[owners])), (m, m))
    plan = Limits(Substitution.of(model, columns, rows, kept), columns, upper, lower, owners)
    cone = dataclasses.replace(model.cone, nonneg=model.cone.nonneg - columns.size)
    return plan, substituted(model, rows, columns, cone=cone)
