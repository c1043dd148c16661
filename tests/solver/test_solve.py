"""The options of `solve`, and what a solution offers."""

import copy
import dataclasses
import pickle
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxsoc as js
from jaxsoc._solver import member

NEWTON = js.SmoothingNewton()
BALL = js.Cone(soc=(3,))


def nearest_in_disc(point, **options):
    A = np.array([[0, 0], [-1, 0], [0, -1]])
    return js.ConeProgram(np.eye(2), -jnp.asarray(point), A, [1, 0, 0], BALL, **options)


def test_a_shape_is_traced_once_outside_jit(monkeypatch):
    traces = mock.Mock(wraps=member.stages_for)
    monkeypatch.setattr(member, "stages_for", traces)
    method = js.SmoothingNewton(patience=17)  # compiled by no other test
    for scale, tol in (1.0, None), (2.0, 1e-9), (3.0, np.float64(1e-10)):
        solution = js.solve(nearest_in_disc([3 * scale, 4 * scale], offset=scale), method, tol=tol)
        assert_allclose(solution.x, [0.6, 0.8], atol=1e-8)
        assert solution.objective == pytest.approx(0.5 - 4 * scale)
    assert traces.call_count == 1
    js.solve(nearest_in_disc([3.0, 4.0]), method, max_iterations=3)
    assert traces.call_count == 2

    assert "SOLVED" in repr(solution) and "x=[0.6 0.8]" in repr(solution)
    assert "x=Array" in repr(js.Solution(**vars(solution) | {"iterations": None}))
    assert_array_equal(pickle.loads(pickle.dumps(solution)).x, solution.x)


def test_maximize_and_history():
    problem = dataclasses.replace(nearest_in_disc([-3.0, -4.0]), P=None, maximize=True, offset=2)
    solution = js.solve(problem, NEWTON, history=True, max_iterations=30).check()
    assert solution.objective == pytest.approx(7)
    count, history = int(solution.iterations), solution.history
    assert history.residual.shape == (30,)
    assert history.residual[count - 1] == solution.residual <= 1e-8 < history.residual[0]
    assert (np.diff(history.mu[:count]) < 0).all() and np.isnan(history.mu[count:]).all()
    assert (np.diff(history.evaluations[:count]) >= 1).all()


def test_running_out_of_iterations_gives_the_best_point_and_no_derivative():
    def loss(point):
        solution = js.solve(nearest_in_disc(point), NEWTON, max_iterations=1)
        return solution.x.sum(), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([3.0, 4.0]))
    assert (solution.status, solution.iterations) == (js.Status.MAX_ITERATIONS, 1)
    assert np.isfinite(solution.x).all() and not gradient.any()
    with pytest.raises(js.SolveError, match="raise max_iterations"):
        solution.check()


def test_scan_carries_warm_starts_and_a_failure_starts_cold():
    points = jnp.array([[3.0, 4.0], [3.01, 4.0], [jnp.nan, 0], [3.0, 4.0]])

    def step(last, point):
        solution = js.solve(nearest_in_disc(point), NEWTON, init=last)
        return solution, solution

    _, path = jax.lax.scan(step, js.cold_start(nearest_in_disc(points[0])), points)
    assert path.solved.tolist() == [True, True, False, True]
    assert path.iterations[1] < path.iterations[0] == path.iterations[3]


def test_an_array_as_init_and_half_precision():
    problem = js.LinearSOCCP(np.eye(3, dtype=np.float16), np.array([0, -2, 0], np.float16), BALL)
    solution = js.solve(problem, NEWTON, init=[1, 1, 0]).check()
    assert solution.x.dtype == np.float32 and solution.iterations == 0
    assert_allclose(js.solve(problem, NEWTON, init=[np.nan, 0, 0]).x, [1, 1, 0], atol=1e-5)


def test_problems_are_immutable_pytrees():
    problem = nearest_in_disc([3.0, 4.0], maximize=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.q = 0
    for twin in pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem):
        chex.assert_trees_all_equal(twin, problem)
        assert twin.maximize and twin.cone == BALL


def test_large_integers_do_not_wrap_without_x64():
    with jax.enable_x64(False):
        A = scipy.sparse.csr_array(np.array([[10**10]]))
        problem = js.ConeProgram(None, np.array([10**10]), A, [10**10], js.Cone(nonneg=1))
    assert_allclose([problem.q, problem.A.values, problem.b], 1e10)


def test_settings_are_checked():
    with pytest.raises(TypeError, match="^polish must be"):
        js.InteriorPoint(polish="no")
    with pytest.raises(ValueError, match="^patience must be"):
        js.SmoothingNewton(patience=0)
    empty = jax.eval_shape(
        lambda p: js.solve(p, NEWTON, history=True, max_iterations=0), nearest_in_disc([3, 4])
    )
    assert empty.history.residual.shape == (0,)


def test_a_triangular_p_warns():
    with pytest.warns(UserWarning, match="P is triangular"):
        dataclasses.replace(nearest_in_disc([1, 1]), P=[[2, 1], [0, 2]])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"P": np.eye(3)}, ValueError, "^P must have shape"),
        ({"q": np.ones(3)}, ValueError, "^q must have shape"),
        ({"A": np.ones((2, 2))}, ValueError, "^A must have shape"),
        ({"b": np.ones((3, 1))}, ValueError, "^b must have shape"),
        ({"cone": js.Cone(nonneg=4)}, ValueError, "^cone must have the 3 rows"),
        ({"cone": {"q": [3]}}, TypeError, "^cone must be"),
        ({"q": "text"}, TypeError, "^q must be"),
        ({"q": [1j, 0]}, TypeError, "^q must be real"),
        ({"A": [[1, 2], [3]]}, TypeError, "^A must be a rectangular"),
        ({"maximize": "yes"}, TypeError, "^maximize"),
    ],
)
def test_wrong_data_names_the_argument(change, error, message):
    with pytest.raises(error, match=message):
        dataclasses.replace(nearest_in_disc([3.0, 4.0]), **change)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": js.SmoothingNewton}, TypeError, r"write SmoothingNewton\(\)"),
        ({"method": "newton"}, TypeError, "^method must be"),
        ({"tol": 0}, ValueError, "^tol must be"),
        ({"smooth_gradient": -1.0}, ValueError, "^smooth_gradient must be"),
        ({"max_iterations": 2.5}, TypeError, "^max_iterations must be"),
        ({"init": np.ones(3)}, ValueError, "^x in init must have shape"),
        ({"init": np.ones((5, 2))}, ValueError, "solve_batch"),
    ],
)
def test_wrong_options_name_the_argument(options, error, message):
    with pytest.raises(error, match=message):
        js.solve(nearest_in_disc([3.0, 4.0]), **options)


def test_a_batch_is_sent_to_solve_batch():
    with pytest.raises(ValueError, match="^q has the extra leading axes.*solve_batch"):
        js.solve(nearest_in_disc(np.ones((5, 2))))
