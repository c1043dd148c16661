"""Substituting out the variable that CVXPY puts between an absolute value and its power.

It states t ≥ |e|^p with a ≥ e, a ≥ −e and t ≥ a^p. Where e = 0, those rows are active and have no
multipliers, which leaves the active set undecided. A power block takes e with either sign.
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
from jaxsoc.interop._indexing import either, replaced, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import Substitution, substituted


class _Found(NamedTuple):
    """One variable a and its rows, or many of each."""

    column: np.ndarray
    mean: np.ndarray  # the last row of its power block
    minus: np.ndarray  # a − e ≥ 0
    plus: np.ndarray  # a + e ≥ 0
    signs: np.ndarray  # a ≥ 0, any number of times


class Absolutes(NamedTuple):
    forth: Substitution
    found: _Found
    owners: np.ndarray  # the variable of each of the signs

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return self.forth.start(variables)

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The whole program's solution, in which each a is |e|."""
        found, (of_x, of_rows) = self.found, self.forth.sources()
        e, price = (take(each, of_rows[found.plus]) for each in (solution.s, solution.z))
        a, size = (either(each < 0, -each, each) for each in (e, price))
        rows, signs = (found.mean, found.minus, found.plus, found.signs), take(a, self.owners)
        s = a, a - e, a + e, signs
        z = -size, (size - price) / 2, (size + price) / 2, jnp.zeros_like(signs)
        return dataclasses.replace(
            solution,
            x=replaced(solution.x, of_x, (found.column, a)),
            s=replaced(solution.s, of_rows, *zip(rows, s, strict=True)),
            z=replaced(solution.z, of_rows, *zip(rows, z, strict=True)),
        )


def _find(model: Model) -> list[_Found]:
    (terms, variables), cone, A = model.rows(), model.cone, model.A[0]
    in_columns = sparse.csc_array((np.ones(A.rows.size), (A.rows, A.columns)), A.shape)
    lengths, private, returned, found = np.diff(terms.indptr), model.private, model.returned[1], []
    means = cone.size - 1 - 3 * np.arange(len(cone.power))[::-1]
    for mean in means[lengths[means] == 1]:
        name = terms.indices[terms.indptr[mean]]
        if (column := variables[name]) < 0 or not private[column]:
            continue
        rows = in_columns.indices[slice(*in_columns.indptr[column : column + 2])]
        others = rows[rows != mean]
        pair, signs = others[lengths[others] > 1], others[lengths[others] == 1]
        are_bounds = ((others >= cone.zero) & (others < cone.zero + cone.nonneg)).all()
        if pair.size != 2 or not are_bounds or returned[rows].any():
            continue
        left = terms[pair[:1]] + terms[pair[1:]]
        if left.nnz == 1 and (terms[rows, [name] * rows.size] == -1).all():
            found.append(_Found(np.array([column]), np.array([mean]), pair[:1], pair[1:], signs))
    return found


def without_absolutes(model: Model) -> tuple[Absolutes, Model] | None:
    if not model.cone.power or not (each := _find(model)):
        return None
    found, m = _Found(*map(np.concatenate, zip(*each, strict=True))), model.cone.size
    removed = np.concatenate([found.minus, found.plus, found.signs])
    kept, ones = np.setdiff1d(np.arange(m), removed), np.ones(len(each))
    moved = sparse.diags_array(1.0 - np.isin(np.arange(m), found.mean))
    places = np.tile(found.mean, 2), np.append(found.plus, found.minus)
    difference = sparse.csr_array((np.append(ones, -ones), places), (m, m))
    of_s, of_z = (sparse.csr_array(moved + factor * difference)[kept] for factor in (0.5, 1.0))

    owners = np.repeat(np.arange(len(each)), [one.signs.size for one in each])
    plan = Absolutes(Substitution.of(model, found.column, of_s, of_z), found, owners)
    cone = dataclasses.replace(model.cone, nonneg=model.cone.nonneg - removed.size)
    return plan, substituted(model, of_s, found.column, cone=cone)
