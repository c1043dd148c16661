"""jaxsoc as a solver for CVXPY."""

import dataclasses
import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from cvxpy import settings
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions import solution as results
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaxsoc._cones.cone import Cone
from jaxsoc._methods.method import Method
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._problems.status import Status
from jaxsoc._solver.solution import Solution
from jaxsoc._solver.solve import cold_start, solve
from jaxsoc._solver.stages import serves
from jaxsoc.interop._presolve import presolved

_STATUSES = {
    Status.SOLVED: settings.OPTIMAL,
    Status.INACCURATE: settings.OPTIMAL_INACCURATE,
    Status.PRIMAL_INFEASIBLE: settings.INFEASIBLE,
    Status.DUAL_INFEASIBLE: settings.UNBOUNDED,
    Status.MAX_ITERATIONS: settings.USER_LIMIT,
    Status.STALLED: settings.SOLVER_ERROR,
    Status.INVALID_INPUT: settings.SOLVER_ERROR,
}
_OPTIONS = "tol", "max_iterations", "history"


class _Result(NamedTuple):
    solution: Solution  # of NumPy arrays
    seconds: float


def cone_of(dims: Any) -> Cone:
    return Cone(dims.zero, dims.nonneg, dims.soc, psd=dims.psd, exp=dims.exp, power=dims.p3d)


class CvxpySolver(ConicSolver):
    """A CVXPY solver for convex models: `problem.solve(solver=CvxpySolver())`.

    It works in float64 whatever JAX's settings are, and leaves them as they were. `problem.solve`
    passes on the options `tol`, `max_iterations`, `history` and `verbose`. With CVXPY's
    `warm_start`, which is on by default, a solve starts from the problem's last solution.
    `problem.solver_stats.extra_stats` is the cone program's `Solution`, in NumPy arrays.

    Args:
        method: A method, which then runs alone. None is the default of `jaxsoc.solve`.
    """

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D]
    # The layouts of `Cone`. CVXPY splits a power cone of more dimensions into these.
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.UPPER, True
    EXP_CONE_ORDER = [0, 1, 2]

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        self.method = method

    # CVXPY keeps a problem's canonical form and its warm start only while the solver is equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "JAXSOC"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        title = "jaxsoc: second-order cone complementarity problems in {JAX}"
        return f"@misc{{jaxsoc,\n  title = {{{title}}}\n}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Result:
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        if unknown := [name for name in options if name not in _OPTIONS]:
            raise TypeError(
                f"CvxpySolver has no option {unknown[0]!r}; it takes {', '.join(_OPTIONS)}"
            )
        cache = {} if solver_cache is None else solver_cache
        P, cone = data.get(settings.P), cone_of(data[self.DIMS])
        start = time.perf_counter()
        with jax.enable_x64(True):
            problem = ConeProgram(P, data[settings.C], data[settings.A], data[settings.B], cone)
            last = cache.get(self.name()) if warm_start else None
            # A model that is not DPP is reduced anew for each solve, and may change its size.
            fits = last is not None and (last.z.size, last.x.size) == problem.A.shape
            init = last if fits else cold_start(problem)  # one compilation serves both
            solution = self._solve(problem, init, verbose=bool(verbose), **options)
            solution = jax.device_get(solution)
        cache[self.name()] = solution
        return _Result(solution, time.perf_counter() - start)

    def _solve(self, problem: ConeProgram, init: Any, **options: Any) -> Solution:
        steps, program = presolved(problem) if serves(self.method) else ([], problem)
        if steps:
            start = [jax.numpy.asarray(each) for each in (init.x, init.s, init.z)]
            x, s, z = functools.reduce(lambda last, step: step.start(last), steps, start)
            init = dataclasses.replace(init, x=x, s=s, z=z)
        solution = solve(program, self.method, init=init, **options)
        for step in reversed(steps):
            solution = step.undone(problem, solution)
        return solution

    def _duals(self, z: np.ndarray, inverse_data: Any) -> dict[int, Any]:
        """Each constraint's part of z."""
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return utilities.get_dual_values(z, utilities.extract_dual_value, constraints)

    def invert(self, result: _Result, inverse_data: Any) -> results.Solution:
        solution = result.solution
        status = _STATUSES[Status(int(solution.status))]
        statistics = {
            settings.SOLVE_TIME: result.seconds,
            settings.NUM_ITERS: int(solution.iterations),
            settings.EXTRA_STATS: solution,
        }
        # These are copies, since JAX's arrays are read-only and a user may write to a value.
        duals = self._duals(np.array(solution.z), inverse_data)
        if status not in settings.SOLUTION_PRESENT:
            certificate = duals if status == settings.INFEASIBLE else {}
            return results.failure_solution(status, statistics, certificate)
        value = float(solution.objective + inverse_data[settings.OFFSET])
        primal = {inverse_data[self.VAR_ID]: np.array(solution.x)}
        return results.Solution(status, value, primal, duals, statistics)
