"""Taking apart the second-order blocks that CVXPY makes of a root, a power or a quotient.

It states w² ≤ uv as the block (u + v, u − v, 2w), where rounding loses the smaller of u and v.
Given the rows (u, v, 2w), the solver can bring the two to one size before it adds them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import second_order_heads
from jaxsoc._linear.sparse.matrix import Sparse, on_pattern
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import spread, substituted


class Rotation(NamedTuple):
    blocks: tuple[int, ...]  # among the second-order ones
    heads: np.ndarray  # their first rows
    differences: np.ndarray  # their rows u − v

    def _order(self, size: int) -> np.ndarray:
        """The rows with each difference swapped to its block's second place, or back."""
        order = np.arange(size)
        order[self.heads + 1], order[self.differences] = self.differences, self.heads + 1
        return order

    def _turned(self, x: jax.Array, factor: float) -> jax.Array:
        """With the sum and the difference of each block's first two rows, times the factor."""
        first, second = np.arange(x.shape[-1]), np.arange(x.shape[-1])
        first[self.heads + 1], second[self.heads] = self.heads, self.heads + 1
        a, b = take(x, first), take(x, second)
        is_head = np.isin(np.arange(x.shape[-1]), self.heads)
        return either(first != second, factor * (a + either(is_head, b, -b)), x)

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        """The leading ones of x, s and z, for the rotated program."""
        rows = (take(x, self._order(x.shape[-1])) for x in variables[1:])
        return (*variables[:1], *map(self._turned, rows, (0.5, 1.0)))

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The program's solution, from that of the rotated one."""
        order = self._order(solution.s.shape[-1])
        s, z = self._turned(solution.s, 1.0), self._turned(solution.z, 0.5)
        return dataclasses.replace(solution, s=take(s, order), z=take(z, order))

    def matrix(self, size: int) -> sparse.csr_array:
        """What rotates the rows of A and b."""
        diagonal = np.ones(size)
        diagonal[self.heads], diagonal[self.heads + 1] = 0.5, -0.5
        across = np.full(self.heads.size, 0.5), (self.heads, self.heads + 1)
        upper = sparse.csr_array(across, (size, size))
        turn = sparse.csr_array(sparse.diags_array(diagonal) + upper + upper.T)
        return turn[:, self._order(size)]

    def of_program(self, program: ConeProgram) -> ConeProgram:
        """Its pattern keeps the zeros."""
        A, turn = program.A, self.matrix(len(program.b))
        assert isinstance(A, Sparse)
        pattern, weights = spread(turn, A._pattern)
        rows = on_pattern(pattern, weights @ np.asarray(A.values)), turn @ np.asarray(program.b)
        return ConeProgram(program.P, program.q, *rows, program.cone)._with(_rotated=self.blocks)


def rotation_of(
    cone: Cone, rows: sparse.csr_array, allowed: Callable[..., np.ndarray]
) -> Rotation | None:
    """The blocks in which the sum or the difference of the first two of these rows loses a term.

    A later row serves as the second if it has just the first one's terms, but for their signs.
    `allowed` tells from those two rows' numbers whether a block may be rotated.
    """
    heads = second_order_heads(cone)
    blocks = np.flatnonzero(np.array(cone.soc) > 2)
    marks = abs(rows) @ np.random.default_rng(0).uniform(1, 2, rows.shape[1])

    def difference(block: int) -> int:
        head = heads[block]
        return int(head + 1 + np.argmax(marks[head + 1 : head + cone.soc[block]] == marks[head]))

    differences = np.array([difference(block) for block in blocks.tolist()], np.int64)
    first, second = abs(rows[heads[blocks]]), abs(rows[differences])
    cancelled = first.sign().sum(axis=1) - (first - second).multiply(first).astype(bool).sum(axis=1)
    chosen = (cancelled > 0) & allowed(heads[blocks], differences)
    blocks, differences = blocks[chosen], differences[chosen]
    return Rotation(tuple(blocks.tolist()), heads[blocks], differences) if blocks.size else None


def rotation_in(model: Model) -> Rotation | None:
    """It spares a block whose multiplier is returned, or whose first row alone may be infinite."""
    if model.rotated or not model.cone.soc:
        return None
    returned = model.returned[1]
    varies = ~model.b.is_fixed & np.isin(np.arange(returned.size), model.b.terms.row)

    def allowed(heads: np.ndarray, differences: np.ndarray) -> np.ndarray:
        is_returned = returned[heads] | returned[heads + 1] | returned[differences]
        return ~is_returned & (varies[heads] <= varies[differences])

    return rotation_of(model.cone, model.rows()[0], allowed)


def with_rotated_blocks(model: Model) -> tuple[Rotation, Model] | None:
    if not (rotation := rotation_in(model)):
        return None
    return rotation, substituted(model, rotation.matrix(model.cone.size), rotated=rotation.blocks)
