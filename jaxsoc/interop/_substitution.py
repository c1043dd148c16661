"""A model whose rows are combinations of another's, and which lacks some of its variables."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc._problems.status import Status
from jaxsoc._solver.derivative import mask
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import Linear, either
from jaxsoc.interop._model import Affine, Model, summed


def spread(rows: Any, A: Pattern) -> tuple[Pattern, sparse.coo_array]:
    """The pattern of the product rows·A, and the matrix that gives its values from those of A."""
    m, terms = rows.shape[0], sparse.coo_array(sparse.csc_array(rows)[:, A.rows])
    keys = A.columns[terms.col].astype(np.int64) * m + terms.row
    keys, targets = np.unique(keys, return_inverse=True)
    weights = sparse.coo_array((terms.data, (targets, terms.col)), (keys.size, A.rows.size))
    return Pattern(keys % m, keys // m, (m, A.shape[1])), weights


def _mapped(matrix: sparse.coo_array, given: Affine) -> Affine:
    """The product, without the slopes that cancel."""
    affine = summed(matrix.shape[0], (given, matrix.col, matrix.row, matrix.data))
    for slope in affine.slopes:
        slope.eliminate_zeros()
    return affine


def substituted(model: Model, rows: Any, gone: Any = (), **fields: Any) -> Model:
    """The model with rows·A and rows·b, and these other fields.

    The variables that are `gone` must be private and leave no trace in those rows. A row whose
    multiplier is returned must only move.
    """
    rows, n = sparse.coo_array(rows), model.q.constant.size
    pattern, weights = spread(rows, model.A[0])
    values, columns = _mapped(weights, model.A[1]), np.setdiff1d(np.arange(n), gone)
    column_of, row_of = np.searchsorted(columns, np.arange(n)), np.zeros(rows.shape[1], int)
    row_of[rows.col] = rows.row
    kept, P, n = np.unique(values.terms.row), model.P, columns.size
    pattern = Pattern(pattern.rows[kept], column_of[pattern.columns[kept]], (rows.shape[0], n))
    return dataclasses.replace(
        model,
        P=P and (Pattern(column_of[P[0].rows], column_of[P[0].columns], (n, n)), P[1]),
        q=model.q.picked(columns),
        A=(pattern, values.picked(kept)),
        b=_mapped(rows, model.b),
        places=model.moved_places(column_of, row_of, n),
        **fields,
    )


def is_certificate(solution: Solution) -> jax.Array:
    status = solution.status[..., None]
    return (status == Status.PRIMAL_INFEASIBLE) | (status == Status.DUAL_INFEASIBLE)


def usable(data: jax.Array, solution: Solution) -> jax.Array:
    """Each member's data: zero where its input is invalid, and constant where it failed."""
    status = solution.status[..., None]
    data = jnp.broadcast_to(data, (*solution.status.shape, data.shape[-1]))
    return mask(status <= Status.INACCURATE, either(status != Status.INVALID_INPUT, data, 0))


class Substitution(NamedTuple):
    """How x, s and z of a model give those of the `substituted` one."""

    of_x: Linear
    of_s: Linear
    of_z: Linear

    @classmethod
    def of(cls, model: Model, gone: np.ndarray, of_s: Any, of_z: Any) -> "Substitution":
        n = model.q.constant.size
        of_x = sparse.eye_array(n, format="csr")[np.setdiff1d(np.arange(n), gone)]
        return cls(*map(Linear.of, (of_x, of_s, of_z)))

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z."""
        return tuple(each(x) for each, x in zip(self, variables, strict=False))

    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each variable and each row that has only moved, its new place."""
        of_x, of_s = (np.zeros(each.shape[1], int) for each in self[:2])
        of_x[self.of_x.columns], of_s[self.of_s.columns] = self.of_x.rows, self.of_s.rows
        return of_x, of_s
