"""Problems large enough that each factorisation serves several steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import jaxsoc as js
from benchmarks import problems, workloads
from jaxsoc._methods.newton import rules

NEWTON = js.SmoothingNewton()
WORKLOADS = {
    "program": lambda rng: workloads.dense_layer(rng, 6, n=64, nonneg=30, soc=(20, 20, 20)),
    "symmetric": lambda rng: workloads.monotone_linear(rng, 6, (8,) * 9, rank=50),
    "skew": lambda rng: workloads.monotone_linear(rng, 6, (8,) * 9, rank=50, skew=1.0),
}


@pytest.mark.parametrize("name", WORKLOADS)
@pytest.mark.slow
def test_the_answer_takes_fewer_factorisations(name, monkeypatch):
    workload = WORKLOADS[name](np.random.default_rng(0))
    found = js.solve_batch(problems.problem(workload), NEWTON).check()
    assert problems.errors(workload, found.x, found.s, found.z).max() <= 1e-7

    q = workload.q.copy()
    q[2] = np.nan
    spoiled = js.solve_batch(problems.problem(workload._replace(q=q)), NEWTON)
    assert spoiled.status[2] == js.Status.INVALID_INPUT
    assert_array_equal(np.delete(spoiled.x, 2, 0), np.delete(found.x, 2, 0))

    monkeypatch.setattr(rules, "COSTLY_ORDER", 1000)
    uncached = js.SmoothingNewton(patience=23)
    plain = js.solve_batch(problems.problem(workload), uncached).check()
    assert found.iterations.mean() <= 0.75 * plain.iterations.mean()


def test_chords_that_gain_digits_go_on_beyond_the_usual_ones():
    workload = workloads.random_socp(np.random.default_rng(0), 4, 64, 0, (64,) * 4)
    found = js.solve_batch(problems.problem(workload), history=True).check()
    assert problems.errors(workload, found.x, found.s, found.z).max() <= 1e-7
    # The line search evaluates the last point once more.
    assert found.history.evaluations.max(axis=1).min() > rules._CHORDS + 1


def test_a_nonlinear_problem_and_its_smoothed_derivative():
    """With y = exp(x) − a, the smoothed point has x·y = κ, which gives the slope in closed form."""
    a, kappa = np.linspace(0.2, 30, 70), 1e-2

    def total(a):
        problem = js.SOCCP(lambda x, a: jnp.exp(x) - a, js.Cone(nonneg=a.size), (a,))
        solution = js.solve(problem, NEWTON, smooth_gradient=kappa)
        return solution.x.sum(), solution

    slope, solution = jax.jit(jax.grad(total, has_aux=True))(a)
    assert_allclose(solution.check().x, np.maximum(np.log(a), 0), atol=1e-7)
    x = np.array([brentq(lambda x, a=each: x * (np.exp(x) - a) - kappa, 0, 5) for each in a])
    assert_allclose(slope, x / (np.exp(x) * (1 + x) - a), rtol=1e-6)
