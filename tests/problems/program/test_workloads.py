"""The fast path on small batches of the standard workloads."""

import os

import jax
import numpy as np
import pytest

import jaxsoc as js
from benchmarks import problems, workloads


def first_members(name, count=96):
    workload = workloads.load(name, seed=7)
    return type(workload)(*(a[:count] if isinstance(a, np.ndarray) else a for a in workload))


def errors(workload, solution):
    return problems.errors(workload, solution.x, solution.s, solution.z)


@pytest.mark.parametrize("name", ["socp20", "qp", "skew60"])
def test_cold_and_warm_starts(name):
    workload = first_members(name)
    problem = problems.problem(workload)
    cold = js.solve_batch(problem, init=js.cold_start(problem)).check()
    assert errors(workload, cold).max() <= 1e-7
    assert cold.iterations.mean() <= 10

    noise = np.random.default_rng(0).normal(size=workload.q.shape)
    moved = workload._replace(q=workload.q * (1 + 0.01 * noise))
    warm = js.solve_batch(problems.problem(moved), init=cold).check()
    assert errors(moved, warm).max() <= 1e-7
    assert warm.iterations.mean() <= 3.5
    assert js.solve_batch(problem, init=cold).check().iterations.mean() <= 0.5


@pytest.mark.parametrize(("name", "sparse"), [("portfolio", True), ("contact24", False)])
@pytest.mark.slow
def test_float32_without_x64(name, sparse):
    workload = first_members(name)
    with jax.enable_x64(False):
        solution = js.solve_batch(problems.problem(workload, sparse=sparse)).check()
    assert solution.x.dtype == np.float32
    assert errors(workload, solution).max() <= 1e-4


@pytest.mark.slow
def test_float32_steps_on_curved_cones_converge_as_in_float64():
    """An optimising compiler may round a sum in two ways, and steps would stall near 3e-4."""
    options = {"xla_backend_optimization_level": 3}
    if "fusion_emitters" in os.environ["XLA_FLAGS"]:
        options["xla_cpu_use_fusion_emitters"] = True
    workload = first_members("socp50")
    with jax.enable_x64(False):
        solve = jax.jit(lambda p: js.solve_batch(p), compiler_options=options)
        solution = solve(problems.problem(workload, np.float32)).check()
    assert errors(workload, solution).max() <= 1e-4
    assert solution.iterations.mean() <= 6.5


def test_in_float64_the_polish_has_only_to_judge():
    problem = problems.problem(first_members("contact24"))
    history = js.solve_batch(problem, history=True).check().history
    assert (history.mu == 0).any(axis=1).mean() <= 0.02
