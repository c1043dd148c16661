"""Wu and Chen (2011), Algorithm 3.1 around Algorithm 4.1. Equation numbers are the paper's."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import rowwise
from jaxsoc._linear import dense, krylov
from jaxsoc._linear.reductions import norm
from jaxsoc._methods.method import Report, Task
from jaxsoc._methods.published.base import PublishedMethod, PublishedRun, is_finite
from jaxsoc._methods.published.line_search import backtrack
from jaxsoc._methods.published.view import Pair, fischer_burmeister, merit_of
from jaxsoc._methods.published.views import EXPLICIT, StandardView
from jaxsoc._tracing.arrays import check_flag
from jaxsoc._tracing.loops import select

_FLOOR = 1e-8  # the tolerance of the subproblems in Section 5


class Subproblem(NamedTuple):
    """The problem with Fᵏ(x) = F(x) + c(x − centre), eq. (1.4)."""

    centre: jax.Array
    c: jax.Array

    def shifted(self, pair: Pair) -> Pair:
        return Pair(pair.x, pair.y + self.c * (pair.x - self.centre))


class ProximalState(NamedTuple):
    w: jax.Array
    pair: Pair  # x and F(x)
    subproblem: Subproblem
    report: Report


class ProximalRun(PublishedRun):
    def __init__(self, task: Task, method: "ProximalPoint") -> None:
        super().__init__(task, StandardView(task.form), method.stop_at)
        self.method, self.equations = method, fischer_burmeister(self.cone)  # (2.5)

    def init(self) -> ProximalState:
        w = self.start()
        pair, first = self.view.pair(w), Subproblem(w, jnp.asarray(self.method.c0, w.dtype))
        return ProximalState(w, pair, first, self.first_report(self.equations.merit(pair), first.c))

    def direction(self, state: ProximalState, active: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The subproblem's residual, and the direction of (4.2)."""
        w, subproblem = state.w, state.subproblem
        if self.method.matrix_free:
            residual, product = jax.linearize(
                lambda x: self.equations.residual(subproblem.shifted(self.view.pair(x))), w
            )
            return residual, -krylov.solver(product)(jnp.where(active, residual, 0), False)
        identity, dF = self.view.jacobians(w)
        jacobians = Pair(identity, dense.add_diagonal(dF, subproblem.c))
        residual, jacobian = self.equations.linearize(subproblem.shifted(state.pair), jacobians)
        return residual, -dense.lu(jacobian)(residual, False)

    def is_solved(self, subproblem: Subproblem, pair: Pair, merit: jax.Array) -> jax.Array:
        """Criterion (3.1), with the iterate in the place of the subproblem's unknown solution."""
        (x, y), cone = subproblem.shifted(pair), self.cone
        value = merit + merit_of(rowwise.project(rowwise.product(x, y, cone), cone))  # (2.7)
        size = jnp.maximum(2, jnp.maximum(norm(x), norm(y)) ** 2)
        bound = subproblem.c**6 * jnp.minimum(1, norm(x - subproblem.centre) ** 4) / (18 * size)
        return value <= jnp.maximum(bound, _FLOOR)

    def step(self, state: ProximalState, active: jax.Array) -> ProximalState:
        method, subproblem = self.method, state.subproblem
        residual, direction = self.direction(state, active)
        merit = merit_of(residual)
        search = backtrack(
            self.along(state.w, direction, lambda p: self.equations.merit(subproblem.shifted(p))),
            (merit, (state.w, state.pair)),
            lambda length: 2 * method.beta * length * merit,  # Step 3 of Algorithm 4.1
            0.5,
            active & is_finite(direction),
        )
        w, pair = search.found

        # Rounding can keep (3.1) from ever holding. A subproblem then ends when its steps do.
        outer = self.is_solved(subproblem, pair, search.merit) | ~search.moved
        stuck = jnp.all(w == subproblem.centre)
        measure = self.equations.merit(pair)
        report = self.next_report(
            state.report, search, measure, subproblem.c, outer=outer, stuck=stuck
        )
        following = Subproblem(w, method.alpha * subproblem.c)
        return ProximalState(w, pair, select(outer, following, subproblem), report)


@dataclass(frozen=True, kw_only=True)
class ProximalPoint(PublishedMethod):
    """Wu and Chen's proximal point method for monotone problems.

    Outer iteration k adds cₖ(x − xᵏ) to F, and solves that problem roughly by semismooth Newton
    steps on the Fischer-Burmeister function. It takes `LinearSOCCP`, `SOCCP`, `ConeProgram` and
    `ConvexProgram`. The source is Algorithm 3.1 of "A proximal point algorithm for the monotone
    second-order cone complementarity problem" (2011).

    Args:
        stop_at: Stop once f_FB is this small at an outer iterate, whatever `tol` is. The paper uses
            1e-8.
        c0: The first proximal weight. In (0, 1).
        alpha: The factor by which the weight falls.
        beta: The sufficient decrease of the line search. In (0, 1/2).
        matrix_free: Solve the Newton systems, and those of the derivative, by Krylov iterations on
            Jacobian-vector products. No matrix is formed.
    """

    c0: float = 0.5
    alpha: float = 0.5
    beta: float = 1e-4
    matrix_free: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("(0, 1)", "c0", "alpha")
        self._require("(0, 0.5)", "beta")
        check_flag("matrix_free", self.matrix_free)

    def _run(self, task: Task) -> ProximalRun:
        if not isinstance(task.form, EXPLICIT):
            raise TypeError(
                "ProximalPoint needs y as an explicit monotone function of x: a LinearSOCCP, "
                "SOCCP, ConeProgram or ConvexProgram. For this problem use SmoothedFB()"
            )
        return ProximalRun(task, self)
