"""Taking apart the second-order blocks that CVXPY makes of a root, a power or a quotient.

It states w² ≤ uv as the block (u + v, u − v, 2w), where rounding loses the smaller of u and v.
Given the rows (u, v, 2w), the solver can bring the two to one size before it adds them.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import second_order_heads
from jaxsoc._linear.sparse.matrix import Pattern, Sparse
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, take
from jaxsoc.interop._model import Affine, Model, summed


class Rotation(NamedTuple):
    blocks: tuple[int, ...]  # among the second-order ones
    heads: np.ndarray  # their first rows

    def _turned(self, x: jax.Array, factor: float) -> jax.Array:
        """With the sum and the difference of each block's first two rows, times the factor."""
        first, second = np.arange(x.shape[-1]), np.arange(x.shape[-1])
        first[self.heads + 1], second[self.heads] = self.heads, self.heads + 1
        a, b = take(x, first), take(x, second)
        is_head = np.isin(np.arange(x.shape[-1]), self.heads)
        return either(first != second, factor * (a + either(is_head, b, -b)), x)

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z, for the rotated program."""
        return (*variables[:1], *map(self._turned, variables[1:], (0.5, 1.0)))

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The program's solution, from that of the rotated one."""
        s, z = self._turned(solution.s, 1.0), self._turned(solution.z, 0.5)
        return dataclasses.replace(solution, s=s, z=z)

    def matrix(self, size: int) -> sparse.csr_array:
        """What rotates the rows of A and b."""
        diagonal = np.ones(size)
        diagonal[self.heads], diagonal[self.heads + 1] = 0.5, -0.5
        across = np.full(self.heads.size, 0.5), (self.heads, self.heads + 1)
        upper = sparse.csr_array(across, (size, size))
        return sparse.csr_array(sparse.diags_array(diagonal) + upper + upper.T)

    def of_program(self, program: ConeProgram) -> ConeProgram:
        """Its pattern keeps the zeros, so that a parameter's value does not change it."""
        A, turn = program.A, self.matrix(len(program.b))
        assert isinstance(A, Sparse)
        spread = sparse.coo_array(turn[:, A.rows])
        entries = (
            spread.data * np.asarray(A.values)[spread.col],
            (spread.row, A.columns[spread.col]),
        )
        rows = sparse.csr_array(entries, A.shape), turn @ np.asarray(program.b)
        return ConeProgram(program.P, program.q, *rows, program.cone)._with(_rotated=self.blocks)


def rotation_of(cone: Cone, rows: sparse.csr_array, allowed: np.ndarray) -> Rotation | None:
    """The blocks in which the sum or the difference of the first two of these rows loses a term.

    `allowed` marks the first rows of the blocks that may be rotated.
    """
    heads = second_order_heads(cone)
    blocks = np.flatnonzero((np.array(cone.soc) > 2) & allowed[heads])
    first, second = abs(rows[heads[blocks]]), abs(rows[heads[blocks] + 1])
    cancelled = first.sign().sum(axis=1) - (first - second).multiply(first).astype(bool).sum(axis=1)
    blocks = blocks[cancelled > 0]
    return Rotation(tuple(blocks.tolist()), heads[blocks]) if blocks.size else None


def _pruned(affine: Affine) -> Affine:
    for slope in affine.slopes:
        slope.eliminate_zeros()
    return affine


def with_rotated_blocks(model: Model) -> tuple[Rotation, Model] | None:
    """It spares a block whose multiplier is returned, or whose first row alone may be infinite."""
    (A, in_A), (m, n) = model.A, model.A[0].shape
    if model.rotated or not model.cone.soc:
        return None
    returned = model.returned[1]
    varies = ~model.b.is_fixed & np.isin(np.arange(m), model.b.terms.row)
    allowed = ~(returned | np.roll(returned, -1)) & (varies <= np.roll(varies, -1))
    if not (rotation := rotation_of(model.cone, model.rows()[0], allowed)):
        return None

    turn = rotation.matrix(m)
    spread, of_b = sparse.coo_array(turn[:, A.rows]), sparse.coo_array(turn)
    keys = A.columns[spread.col].astype(np.int64) * m + spread.row
    keys, targets = np.unique(keys, return_inverse=True)
    values = _pruned(summed(keys.size, (in_A, spread.col, targets, spread.data)))
    kept = np.unique(values.terms.row)
    return rotation, dataclasses.replace(
        model,
        A=(Pattern(keys[kept] % m, keys[kept] // m, (m, n)), values.picked(kept)),
        b=_pruned(summed(m, (model.b, of_b.col, of_b.row, of_b.data))),
        rotated=rotation.blocks,
    )
