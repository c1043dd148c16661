"""Solving one problem."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsoc._methods.method import Method
from jaxsoc._problems.problem import Problem
from jaxsoc._problems.status import Status
from jaxsoc._solver.arguments import (
    batch_shapes,
    check_problem,
    inputs_from,
    read_init,
    settings_from,
)
from jaxsoc._solver.lazy import lazily
from jaxsoc._solver.member import solve_member
from jaxsoc._solver.report import reported
from jaxsoc._solver.solution import Solution
from jaxsoc._tracing.closures import jit_for

_compiled = jax.jit(solve_member, static_argnums=0)


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    init: Any = None,
    tol: Any = None,
    max_iterations: int | None = None,
    smooth_gradient: Any = 0.0,
    history: bool = False,
    verbose: bool = False,
    on_device: bool = False,
) -> Solution:
    """Solve one problem. The call works under `jit`, `vmap`, `scan` and every derivative.

    Wrong shapes and types raise at once. Wrong values give a status.

    Args:
        problem: The problem, with no batch axes.
        method: A method, which then runs alone. None is the default, with its rescue.
        init: Where to start: an earlier solution, an array for x, or a tuple of the solution's
            leading variables such as `(x, y)`. A solution that failed gives a cold start.
        tol: The bound on the relative residuals. At the default, 1e-8 in float64 and 1e-5 in
            float32, `SOLVED` also means that x is within 1e-6 or 1e-3 of its own size.
        max_iterations: How many steps may be taken in all. The default is 500, or
            2,000 for frictional contact.
        smooth_gradient: κ ≥ 0. The solution is unchanged, but its derivative is taken where the
            Jordan product of the complementary pair is κe. It may be traced.
        history: Record every iteration in `solution.history`.
        verbose: Print a line for each iteration once the solve has ended, also under `jit`. For a
            batch, each line sums up the members.
        on_device: Never factor on the host, even where the device needs much more time or memory.
    """
    check_problem(problem)
    settings = settings_from(type(problem), method, max_iterations, history, verbose, on_device)
    variables, usable = read_init(problem._sizes(), init)
    starts = [("init", each.shape[:-1]) for each in variables if each.ndim > 1]
    if batched := [*batch_shapes(problem).items(), *starts]:
        name, shape = batched[0]
        raise ValueError(
            f"{name} has the extra leading axes {shape}, but solve takes one problem. For a "
            "batch, use solve_batch or jax.vmap"
        )
    inputs = inputs_from(problem, problem, variables, usable, tol, smooth_gradient)
    run = jit_for(inputs.problem, _compiled, 1)
    return reported(lambda: lazily(run, settings, inputs), history, verbose)


def cold_start(problem: Problem) -> Solution:
    """A stand-in for a solution, which as `init` gives a cold start.

    It has the structure of a solution without history, so it can begin the carry of a `lax.scan`.
    For a problem whose matrices or vectors have batch axes, so has the result. For a batch
    that is carried in `args`, use `jax.vmap(cold_start)`.
    """
    check_problem(problem)
    batch = jnp.broadcast_shapes(*batch_shapes(problem).values())
    dtype = problem._prepared(problem, None)._dtype()
    fields = {name: jnp.zeros((*batch, size), dtype) for name, size in problem._sizes().items()}
    if "s" in fields:
        fields["objective"] = jnp.zeros(batch, dtype)
    return Solution(
        **fields,  # type: ignore[arg-type]
        status=jnp.full(batch, Status.MAX_ITERATIONS.value, jnp.int32),
        iterations=jnp.zeros(batch, jnp.int32),
        residual=jnp.full(batch, jnp.inf, dtype),
    )
