"""Substituting out the variable that CVXPY puts between a norm and its bound.

It states ‖(2w, u − v)‖ ≤ u + v as ‖(2w, u − v)‖ ≤ t and t ≤ u + v. Without t, `_rotation` can take
the block apart.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsoc._cones.layout import second_order_heads
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._rotation import rotation_in
from jaxsoc.interop._substitution import substituted


class NormBounds(NamedTuple):
    """Each field has one entry for each variable t."""

    columns: np.ndarray
    rows: np.ndarray  # of its bound, which is removed
    heads: np.ndarray  # the first row of its block, which takes the bound in

    def places(self, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each row goes, and each column. That of t takes the place of the next."""
        rows = np.arange(m)
        rows[self.rows] = self.heads
        pairs = (self.rows, rows), (self.columns, np.arange(n))
        row_of, column_of = (own - np.searchsorted(np.sort(gone), own) for gone, own in pairs)
        return row_of, column_of

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z, for the smaller program."""
        pairs = zip(variables, (self.columns, self.rows, self.rows), strict=False)
        return tuple(take(x, np.delete(np.arange(x.shape[-1]), gone)) for x, gone in pairs)

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The whole program's solution, in which each t equals its bound."""
        (row_of, column_of), n = self.places(*program.A.shape[-2:]), solution.x.shape[-1]
        column_of[self.columns] = n + row_of[self.heads]
        is_kept = ~np.isin(np.arange(row_of.size), self.rows)
        return dataclasses.replace(
            solution,
            x=take(jnp.concatenate([solution.x, solution.s], -1), column_of),
            s=either(is_kept, take(solution.s, row_of), 0),
            z=take(solution.z, row_of),
        )


def _candidates(model: Model) -> NormBounds:
    """The variables that are all of a block's first row, and else enter only one upper bound."""
    (A, in_A), (m, n), cone = model.A, model.A[0].shape, model.cone
    spared = ~model.private | (np.bincount(A.columns, minlength=n) != 2)
    is_head = np.isin(np.arange(m), second_order_heads(cone))
    is_head &= (np.bincount(A.rows, minlength=m) == 1) & ~np.isin(np.arange(m), model.b.terms.row)
    is_bound = (np.arange(m) >= cone.zero) & (np.arange(m) < cone.zero + cone.nonneg)

    def row_with(value: float, allowed: np.ndarray) -> np.ndarray:
        rows, own = np.full(n, -1), in_A.is_fixed & (in_A.constant == value) & allowed[A.rows]
        rows[A.columns[own]] = A.rows[own]
        return rows

    rows, heads = row_with(1, is_bound & ~model.returned[1]), row_with(-1, is_head)
    columns = np.flatnonzero(~spared & (rows >= 0) & (heads >= 0))
    columns = columns[np.bincount(rows[columns], minlength=m)[rows[columns]] == 1]
    return NormBounds(columns, rows[columns], heads[columns])


def _smaller(model: Model, plan: NormBounds) -> Model:
    m, count = model.cone.size, plan.columns.size
    entries = np.ones(m), (plan.places(*model.A[0].shape)[0], np.arange(m))
    cone = dataclasses.replace(model.cone, nonneg=model.cone.nonneg - count)
    return substituted(model, sparse.coo_array(entries, (m - count, m)), plan.columns, cone=cone)


def without_norm_bounds(model: Model) -> tuple[NormBounds, Model] | None:
    """Only where the block can then be rotated."""
    if model.rotated or not (plan := _candidates(model)).columns.size:
        return None
    if not (rotation := rotation_in(_smaller(model, plan))):
        return None
    gains = np.isin(plan.heads, second_order_heads(model.cone)[list(rotation.blocks)])
    plan = NormBounds(*(part[gains] for part in plan))
    return (plan, _smaller(model, plan)) if gains.any() else None
