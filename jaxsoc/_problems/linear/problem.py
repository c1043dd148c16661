"""The public linear complementarity problem."""

from dataclasses import dataclass
from typing import Any, ClassVar

from jaxsoc._cones.cone import Cone
from jaxsoc._problems.conic.problem import ConicProblem
from jaxsoc._problems.linear.equations import LinearConicForm, LinearForm
from jaxsoc._problems.problem import as_matrix, check_nonempty, check_shape
from jaxsoc._tracing.arrays import as_array


@dataclass(frozen=True, eq=False)
class LinearSOCCP(ConicProblem):
    """Find x ∈ K* with y = Mx + q ∈ K and x'y = 0.

    The solution has `x` and `y`. A zero row is an equation with a free variable.

    Args:
        M: A matrix of shape (n, n), which need not be symmetric.
        q: Shape (n,).
        cone: K, with n rows.
    """

    M: Any
    q: Any
    cone: Cone

    _ranks: ClassVar = {"M": 2, "q": 1}

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> None:
        check_nonempty(self.cone)
        M, q, n = as_matrix("M", self.M), as_array("q", self.q), self.cone.size
        check_shape("M", M, (n, n), f"to match the cone, {self.cone}")
        check_shape("q", q, (n,), f"to match the cone, {self.cone}")
        self._set_arrays(M=M, q=q)

    def _sizes(self) -> dict[str, int]:
        return {"x": self.cone.size, "y": self.cone.size}

    def _form(self) -> LinearForm:
        return LinearForm(self.M, self.q, self.cone)

    def _conic_form(self) -> LinearConicForm:
        return LinearConicForm(self.M, self.q, self.cone, self._may_leave_device)
