"""The public cone program."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.algebra.blockwise import check_cone
from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse.matrix import Sparse, is_foreign_sparse
from jaxsoc._problems.conic.problem import ConicProblem
from jaxsoc._problems.problem import as_matrix, check_shape
from jaxsoc._problems.program.equations import ProgramForm
from jaxsoc._tracing.arrays import as_array, check_flag


def _is_triangular(P: Any) -> bool:
    """Whether a concrete square P has entries on exactly one side of its diagonal."""
    leaves = jax.tree.leaves(P)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return False
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return False
    if is_foreign_sparse(P) or isinstance(P, Sparse):
        with jax.ensure_compile_time_eval():
            P = P if isinstance(P, Sparse) else Sparse(P)
        used, rows, columns = np.asarray(P.values) != 0, P.rows, P.columns
    else:
        used, (rows, columns) = np.asarray(P) != 0, np.indices(np.shape(P)[-2:], sparse=True)
    used = used.any(axis=tuple(range(used.ndim - rows.ndim)))
    return bool((used & (rows < columns)).any() != (used & (rows > columns)).any())


def check_constraints(A: Any, b: Any, cone: Cone, n: int | None) -> tuple[Any, jax.Array]:
    """Convert and check the A and b of Ax + s = b, s ∈ K. Without `n`, A gives it."""
    check_cone(cone, allow_zero=True)
    A, b = as_matrix("A", A), as_array("b", b)
    if A.shape == (0,) and n is not None:
        A = A.reshape(0, n)
    if A.ndim < 2:
        raise ValueError(f"A must be a matrix, not an array of shape {A.shape}")
    if b.shape[-1:] == A.shape[-2:-1] != (cone.size,):
        raise ValueError(
            f"cone must have the {b.shape[-1]} rows of A and b, but {cone} has {cone.size}"
        )
    reason = f"to match {cone}" + ("" if n is None else " and q")
    check_shape("A", A, (cone.size, A.shape[-1] if n is None else n), reason)
    check_shape("b", b, (cone.size,), f"to match {cone}")
    return A, b


@dataclass(frozen=True, eq=False)
class ConeProgram(ConicProblem):
    """Minimise x'Px/2 + q'x + offset subject to Ax + s = b with s ∈ K.

    The solution has `x`, `s`, `z` and `objective`, where Px + q + A'z = 0 and z ∈ K*.

    Args:
        P: A matrix of shape (n, n), or None for zero. It means its symmetric part, which must be
            positive semidefinite.
        q: Shape (n,).
        A: A matrix of shape (m, n). With no constraints, pass `[]` for A and b.
        b: Shape (m,). It may be +inf on a nonnegative row or the first row of a second-order
            block, which then constrains nothing.
        cone: K, with m rows.
        offset: A constant in the objective.
        maximize: Maximise the objective. P must then be negative semidefinite, and the dual
            satisfies −Px − q + A'z = 0.
    """

    P: Any
    q: Any
    A: Any
    b: Any
    cone: Cone
    _: KW_ONLY
    offset: Any = 0.0
    maximize: bool = False

    _ranks: ClassVar = {"P": 2, "q": 1, "A": 2, "b": 1, "offset": 0}

    _rotated = ()  # type: tuple[int, ...]
    """The second-order blocks in the rotated form of `Boosts`, which only the stages take."""

    def __post_init__(self) -> None:
        given = self.P
        self._check()
        if self.q.ndim > 1 and self.offset.ndim == 0 and self._is_one_batch():
            self._set(offset=self.offset + jnp.zeros_like(self.q[..., 0]))
        if given is not None and _is_triangular(given):
            warnings.warn(
                "P is triangular, and jaxsoc takes its symmetric part (P + P')/2. OSQP and "
                "Clarabel mirror the triangle instead; for that, pass P + P' − diag(P)",
                stacklevel=3,
            )

    def _is_one_batch(self) -> bool:
        """Whether every array has the same batch axes. `vmap` then expects them of `offset` too."""
        matrices = [M.shape[:-2] for M in (self.P, self.A) if M is not None]
        return len({*matrices, self.q.shape[:-1], self.b.shape[:-1]}) == 1

    def _check(self) -> None:
        check_flag("maximize", self.maximize)
        q = as_array("q", self.q)
        if q.ndim == 0 or q.shape[-1] == 0:
            raise ValueError(f"q must be a vector with at least one entry, not of shape {q.shape}")
        n = q.shape[-1]
        P = None if self.P is None else as_matrix("P", self.P)
        matrices = [M for M in (P, as_matrix("A", self.A)) if M is not None and M.ndim > 1]
        agree = len({M.shape[-1] for M in matrices}) == 1
        if agree and (len(matrices) == 2 or (n == 1 and q.ndim > 1)):
            check_shape("q", q, matrices[0].shape[-1:], "to match the columns of A")
        if P is not None:
            check_shape("P", P, (n, n), "to match q")
        A, b = check_constraints(self.A, self.b, self.cone, n)
        self._set_arrays(P=P, q=q, A=A, b=b)
        offset = as_array("offset", self.offset).astype(self.q.dtype)
        self._set(offset=offset, maximize=bool(self.maximize))

    def _sizes(self) -> dict[str, int]:
        return {"x": self.q.shape[-1], "s": self.cone.size, "z": self.cone.size}

    def _form(self) -> ProgramForm:
        return ProgramForm(
            self.P,
            self.q,
            self.A,
            self.b,
            self.cone,
            self.offset,
            self.maximize,
            self._may_leave_device,
            self._rotated,
        )

    _conic_form = _form
