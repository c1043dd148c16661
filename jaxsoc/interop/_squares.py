"""Substituting out the variables that CVXPY adds for a square, as in `sum_squares(x - p)`.

Such a variable t has a diagonal entry of P and one equation, a·t + c·x = b, with a single other
variable x. Putting (b − c·x)/a in its place removes a column and a row, and adds no fill. A longer
equation stays: substituting it would fill P, and square the condition number of its matrix.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._problems.status import Status
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, take
from jaxsoc.interop._model import Model, summed
from jaxsoc.interop._substitution import is_certificate, usable


class Substitution(NamedTuple):
    """Each field but the last two has one entry for each variable t that is removed."""

    columns: np.ndarray
    rows: np.ndarray
    partners: np.ndarray  # the column of its x
    squares: np.ndarray  # where P stores its weight
    pivots: np.ndarray  # where A stores its a
    links: np.ndarray  # and its c
    kept_columns: np.ndarray
    kept_rows: np.ndarray

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z, for the smaller program."""
        return tuple(map(take, variables, (self.kept_columns, self.kept_rows, self.kept_rows)))

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The whole program's solution, from that of the smaller one."""
        status, proved = solution.status[..., None], is_certificate(solution)
        own = functools.partial(usable, solution=solution)

        def merged(kept: jax.Array, places: np.ndarray, new: jax.Array, more: Any) -> jax.Array:
            return take(jnp.concatenate([kept, new], -1), np.argsort(np.append(places, more)))

        P, q, A, b = map(own, (program.P.values, program.q, program.A.values, program.b))
        pivots = either(status != Status.INVALID_INPUT, take(A, self.pivots), 1)
        others = take(solution.x, np.searchsorted(self.kept_columns, self.partners))
        t = (either(~proved, take(b, self.rows), 0) - take(A, self.links) * others) / pivots
        slope = take(P, self.squares) * t + take(q, self.columns)
        multipliers = either(~proved, (slope if program.maximize else -slope) / pivots, 0)
        x = merged(solution.x, self.kept_columns, t, self.columns)

        # The smaller program's objective lacks a constant, and adding it would cancel digits.
        curved = P * take(x, program.P.rows) * take(x, program.P.columns)
        value = curved.sum(-1) / 2 + (q * x).sum(-1) + own(program.offset[..., None])[..., 0]
        return dataclasses.replace(
            solution,
            x=x,
            s=merged(solution.s, self.kept_rows, jnp.zeros_like(t), self.rows),
            z=merged(solution.z, self.kept_rows, multipliers, self.rows),
            objective=either(~proved[..., 0], value, solution.objective),
        )


def without_squares(model: Model) -> tuple[Substitution, Model] | None:
    """It spares the variables that the layer returns, whose accuracy the solver must judge."""
    if model.P is None or not model.cone.zero:
        return None
    (P, in_P), (A, in_A), (m, n) = model.P, model.A, model.A[0].shape
    returns_x, returns_z = model.returned
    curved = in_P.constant * (-1 if model.maximize else 1) > 0
    lone = (P.rows == P.columns) & (np.bincount(P.columns, minlength=n)[P.columns] == 1)
    square = np.full(n, -1)
    square[P.columns[lone]] = np.where(curved & in_P.is_fixed, np.arange(lone.size), -1)[lone]
    removable = (square >= 0) & (np.bincount(A.columns, minlength=n) == 1) & ~returns_x

    short = (np.bincount(A.rows, minlength=m) == 2) & (np.arange(m) < model.cone.zero)
    entries = np.flatnonzero((short & ~returns_z)[A.rows])
    pairs = entries[np.argsort(A.rows[entries], kind="stable")].reshape(-1, 2)
    pairs = np.where(removable[A.columns[pairs[:, :1]]], pairs, pairs[:, ::-1])
    usable = removable[A.columns[pairs[:, 0]]] & in_A.is_fixed[pairs].all(axis=1)
    pivots, links = pairs[usable].T
    if not pivots.size:
        return None
    columns, rows = A.columns[pivots], A.rows[pivots]
    kept = np.setdiff1d(np.arange(n), columns), np.setdiff1d(np.arange(m), rows)
    plan = Substitution(columns, rows, A.columns[links], square[columns], pivots, links, *kept)
    return plan, _smaller(model, plan)


def _smaller(model: Model, plan: Substitution) -> Model:
    assert model.P is not None
    (P, in_P), (A, in_A) = model.P, model.A
    m, n = plan.kept_rows.size, plan.kept_columns.size
    column_of = np.searchsorted(plan.kept_columns, np.arange(A.shape[1]))
    row_of = np.searchsorted(plan.kept_rows, np.arange(A.shape[0]))
    pivots, partners = in_A.constant[plan.pivots], column_of[plan.partners]
    gains = -in_A.constant[plan.links] / pivots

    of_P, of_A = np.delete(np.arange(P.rows.size), plan.squares), np.arange(A.rows.size)
    of_A = np.delete(of_A, np.append(plan.pivots, plan.links))
    rows, columns = (np.append(column_of[side[of_P]], partners) for side in (P.rows, P.columns))
    keys, targets = np.unique(columns * n + rows, return_inverse=True)
    weights = np.append(np.ones(of_P.size), gains**2)
    return dataclasses.replace(
        model,
        P=(
            Pattern(keys % n, keys // n, (n, n)),
            summed(keys.size, (in_P, np.append(of_P, plan.squares), targets, weights)),
        ),
        q=summed(
            n,
            (model.q, plan.kept_columns, np.arange(n), 1.0),
            (model.q, plan.columns, partners, gains),
            (model.b, plan.rows, partners, gains * in_P.constant[plan.squares] / pivots),
        ),
        A=(Pattern(row_of[A.rows[of_A]], column_of[A.columns[of_A]], (m, n)), in_A.picked(of_A)),
        b=model.b.picked(plan.kept_rows),
        cone=dataclasses.replace(model.cone, zero=model.cone.zero - plan.rows.size),
        places=model.moved_places(column_of, row_of, n),
    )
