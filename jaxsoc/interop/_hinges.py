"""Joining the rows that CVXPY makes of `pos(e)` and `neg(e)`, as in a holding and a backlog cost.

They are u ≥ e, u ≥ 0, v ≥ −e and v ≥ 0. Where e = 0, all four are active, though three would do.
Their multipliers are then not unique, and the active set does not settle. If nothing gains from a
larger u or v, the same solutions have

    u − v = e,    u ≥ 0,    v ≥ 0.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, replaced, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import Substitution, substituted


class _Hinge(NamedTuple):
    """The rows of one variable, or of many."""

    slope: np.ndarray  # u ≥ e
    flat: np.ndarray  # u ≥ 0


class Hinges(NamedTuple):
    """The new equations come before all other rows."""

    forth: Substitution
    pos: _Hinge
    neg: _Hinge
    row_of: np.ndarray  # the new place of each row that has only moved

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return self.forth.start(variables)

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The whole program's solution, in which one slope of each pair bears the price of e."""
        price, s, z = solution.z[..., : self.pos.slope.size], [], []
        up, down = (either(each > 0, each, 0) for each in (price, -price))
        for own, other, borne, spared in (
            (self.pos, self.neg, up, down),
            (self.neg, self.pos, down, up),
        ):
            rest = take(solution.z, self.row_of[own.flat]) - spared
            s += [(own.slope, take(solution.s, self.row_of[other.flat]))]
            z += [(own.slope, borne), (own.flat, either(rest > 0, rest, 0))]
        return dataclasses.replace(
            solution,
            s=replaced(solution.s, self.row_of, *s),
            z=replaced(solution.z, self.row_of, *z),
        )


def _hinges(model: Model, rows: sparse.csr_array) -> dict[int, _Hinge]:
    """The variables that have two lower bounds, one of them 0, and are otherwise pressed down."""
    (A, in_A), (m, n), cone = model.A, model.A[0].shape, model.cone
    is_bound = (A.rows >= cone.zero) & (A.rows < cone.zero + cone.nonneg)
    is_lower = is_bound & in_A.is_fixed & (in_A.constant == -1) & ~model.returned[1][A.rows]
    is_lone = (np.bincount(rows.tocoo().row, minlength=m) == 1)[A.rows]
    kinds = is_lower & ~is_lone, is_lower & is_lone
    lifts = ~is_lower & ~(is_bound & model.is_nonnegative(in_A))
    slopes, flats, others = (np.bincount(A.columns, each, n) for each in (*kinds, lifts))
    found = (slopes == 1) & (flats == 1) & (others == 0)
    found &= model.is_nonnegative(model.q, -1 if model.maximize else 1)
    found[model.P[0].columns if model.P else []] = False
    slope, flat = (dict(zip(A.columns[each], A.rows[each], strict=True)) for each in kinds)
    return {int(k): _Hinge(slope[k], flat[k]) for k in np.flatnonzero(found)}


def _find_pairs(model: Model) -> list[tuple[_Hinge, _Hinge]]:
    rows, variables = model.rows()
    waiting: dict[tuple[bytes, bytes], list[_Hinge]] = collections.defaultdict(list)
    pairs: list[tuple[_Hinge, _Hinge]] = []
    used: set[np.ndarray] = set()  # a variable of e may pass for a hinge in the same row
    for column, hinge in _hinges(model, rows).items():
        own = slice(*rows.indptr[hinge.slope : hinge.slope + 2])
        of_e = variables[rows.indices[own]] != column
        terms, values = rows.indices[own][of_e].tobytes(), rows.data[own][of_e]
        if not (opposite := waiting[terms, (-values).tobytes()]):
            waiting[terms, values.tobytes()].append(hinge)
        elif used.isdisjoint(slopes := (opposite[-1].slope, hinge.slope)):
            pairs.append((opposite.pop(), hinge))
            used.update(slopes)
    return pairs


def with_joined_hinges(model: Model) -> tuple[Hinges, Model] | None:
    if not (pairs := _find_pairs(model)):
        return None
    pos, neg = (_Hinge(*np.array(side).T) for side in zip(*pairs, strict=True))
    m, count = model.cone.size, len(pairs)
    rows = sparse.eye_array(m, format="csr")
    kept = np.setdiff1d(np.arange(m), [pos.slope, neg.slope])
    # Each slope's multiplier also goes to the other side's bound, which is now that slope's slack.
    shared = rows + rows[neg.flat].T @ rows[pos.slope] + rows[pos.flat].T @ rows[neg.slope]
    of_s = sparse.vstack([rows[pos.slope] - rows[neg.flat], rows[kept]])
    of_z = sparse.vstack([rows[pos.slope] - rows[neg.slope], sparse.csr_array(shared)[kept]])

    row_of = np.zeros(m, int)
    row_of[kept] = count + np.arange(kept.size)
    plan = Hinges(Substitution.of(model, np.zeros(0, int), of_s, of_z), pos, neg, row_of)
    zero, nonneg = model.cone.zero + count, model.cone.nonneg - 2 * count
    cone = dataclasses.replace(model.cone, zero=zero, nonneg=nonneg)
    return plan, substituted(model, of_s, cone=cone)
