"""The layer removes the variable between an absolute value or a maximum and its limit."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rewritten_layers import check_slope_and_warm_start, with_slope

import jaxsoc as js
from jaxsoc.interop import CvxpyLayer

POINTS = np.array([[2.0, -3, 0.3, 4], [0.1, 0.2, -5, 0], [3, 1, 1, -2], [1, 1, 1, 1], [np.nan] * 4])
LIMITS = np.array([0.7, 2.0, np.inf, -1.0, 1.0])  # the fourth member is infeasible


@pytest.fixture(scope="module")
def model():
    x, excess = cp.Variable(4), cp.Variable(nonneg=True)
    point, limit = cp.Parameter(4), cp.Parameter()
    rules = [
        cp.abs(x[:2]) <= limit,
        cp.abs(x[2] + point[0] * x[3] - point[1]) <= 1 + excess,
        cp.norm_inf(x - 0.2) <= 2.1,
        cp.min(x[1:]) >= -1.5,
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - point @ x + excess / 3), rules)
    layer = CvxpyLayer(problem, [point, limit], [x])

    def summary(move, init):
        variables, solution = layer.solve(POINTS + move, LIMITS + move, init=init)
        return (solution.x**2).sum(-1) + (solution.z**2).sum(-1), (variables, solution)

    cold = layer._start(None, (5,), np.dtype(float))
    return problem, (point, limit, x), layer, with_slope(summary), cold


def test_the_solution_is_that_of_cvxpys_own_program(model):
    problem, (point, limit, x), _, run, cold = model
    (found,), solution = jax.device_get(run(0.0, cold)[2])
    names = [js.Status(each).name for each in solution.status]
    assert names == ["SOLVED"] * 3 + ["PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    assert np.isfinite(solution.x).all() and np.isfinite(solution.z).all()
    assert (solution.s >= 0).all() and (solution.z >= 0).all()
    for k in range(4):
        point.value, limit.value = POINTS[k], min(LIMITS[k], 100)
        data, z = problem.get_problem_data("CLARABEL")[0], solution.z[k]
        P, q, A, b = data["P"], data["c"], data["A"], data["b"]
        if k == 3:
            assert_allclose([*A.T @ z, b @ z + 1], 0, atol=1e-7)
            continue
        closed = b != 100
        assert_allclose(P @ solution.x[k] + q + A.T @ z, 0, atol=1e-7)
        assert_allclose((A @ solution.x[k] + solution.s[k] - b)[closed], 0, atol=1e-7)
        assert_allclose(solution.s[k, closed] * z[closed], 0, atol=1e-7)
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_allclose(found[k], x.value, atol=1e-6)


def test_the_restored_fields_have_derivatives_and_serve_as_a_start(model):
    check_slope_and_warm_start(*model[3:], solved=3)


def test_each_limit_loses_one_variable_and_one_row(model):
    maps = model[2]._maps
    assert {key: size - 5 for key, size in maps.sizes.items()} == maps.presolved.sizes


def test_an_active_limit_is_met_exactly_in_float32():
    x, point = cp.Variable(30), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.abs(x) <= 0.3])
    points = np.random.default_rng(0).normal(size=(8, 30)).astype(np.float32)
    (found,) = CvxpyLayer(problem, [point], [x])(points)
    assert_allclose(found, points.clip(-0.3, 0.3), atol=1e-5)
    assert (abs(found[abs(points) > 0.3]) == np.float32(0.3)).all()


def test_a_sum_and_a_limit_whose_price_is_returned_keep_their_variables():
    x, point = cp.Variable(3), cp.Parameter(3)
    priced = cp.abs(x[0]) <= 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - point @ x), [priced, cp.norm1(x) <= 2])
    layer = CvxpyLayer(problem, [point], [x, priced.dual_variables[0]])
    found, price = layer(np.array([5.0, -2.0, 0.5]))
    assert_allclose([*found, price], [1, -1, 0, 3], atol=1e-7)
