"""The layer rewrites the squares and absolute values of CVXPY's program, and then undoes that."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rewritten_layers import check_slope_and_warm_start, with_slope

import jaxsoc as js
from jaxsoc.interop import CvxpyLayer

WEIGHTS = np.array([1.0, -3.0, 0.5])
POINTS = np.array([[2.0, -1.0, 0.3], [0.1, 0.2, 5.0], [1.0, 1.0, 1.0], [np.nan, 0.0, 0.0]])
CAPS = np.array([0.7, 2.0, -1.0, 1.0])  # the third member is infeasible


@pytest.fixture(scope="module")
def model():
    x, y, t = cp.Variable(3), cp.Variable(), cp.Variable()
    point, cap = cp.Parameter(3), cp.Parameter()
    cost = cp.sum_squares(cp.multiply(WEIGHTS, x) - point) + 2 * cp.sum_squares(x - 1)
    cost += cp.square(x[0] + x[1] - y) + cp.square(y)  # too long an equation to substitute
    cost += 3 * cp.abs(x[0] - x[1] + point[2] * x[2] - 0.1) + 2 * t
    budget, tilted = cp.sum(x) <= cap, x[1] - x[2] + cap * t / 4
    rules = [x >= 0, tilted <= t, -tilted <= t, budget]
    problem = cp.Problem(cp.Maximize(4 + x[2] - cost), rules)
    layer = CvxpyLayer(problem, [point, cap], [x, budget.dual_variables[0]])

    def summary(move, init):
        variables, solution = layer.solve(POINTS + move, CAPS + move, init=init)
        total = solution.objective + (solution.z**2).sum(-1) + (solution.x**2).sum(-1)
        return total, (variables, solution)

    return problem, (point, cap, x, budget), layer, with_slope(summary)


def cold(layer):
    return layer._start(None, (4,), np.dtype(float))


def test_six_squares_are_substituted_and_two_pairs_are_split(model):
    maps = model[2]._maps
    assert maps.sizes == {"x": 13, "s": 15, "z": 15}
    assert maps.presolved.sizes == {"x": 7, "s": 9, "z": 9}
    assert maps.presolved.presolved.sizes == {"x": 9, "s": 11, "z": 11}


def test_the_solution_is_that_of_cvxpys_own_program(model):
    problem, (point, cap, x, budget), layer, run = model
    (found, price), solution = jax.device_get(run(0.0, cold(layer))[2])
    names = [js.Status(each).name for each in solution.status]
    assert names == ["SOLVED", "SOLVED", "PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(solution))
    for k in range(3):
        point.value, cap.value = POINTS[k], CAPS[k]
        data = problem.get_problem_data("CLARABEL")[0]
        P, q, A, b = data["P"], data["c"], data["A"], data["b"]
        if k == 2:
            assert_allclose([*A.T @ solution.z[k], b @ solution.z[k] + 1], 0, atol=1e-7)
            assert solution.objective[k] == -np.inf
            continue
        assert_allclose(P @ solution.x[k] + q + A.T @ solution.z[k], 0, atol=1e-7)
        assert_allclose(A @ solution.x[k] + solution.s[k], b, atol=1e-7)
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_allclose([*found[k], price[k]], [*x.value, budget.dual_value], atol=1e-6)
        assert_allclose(solution.objective[k], problem.value, rtol=1e-8)


def test_the_restored_fields_have_derivatives_and_serve_as_a_start(model):
    check_slope_and_warm_start(model[3], cold(model[2]), solved=2)
