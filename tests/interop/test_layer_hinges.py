"""The layer joins `pos` and `neg` of one expression, whose four rows meet where it is zero."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rewritten_layers import check_slope_and_warm_start, with_slope

import jaxsoc as js
from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer

POINTS = np.array([[2.0, -3, 0.3, 4], [0.1, 0.2, -5, 0], [3, 1, 2, -2], [1, 1, 1, 1], [np.nan] * 4])
BUDGETS = np.array([0.7, 2.0, 50.0, -1.0, 1.0])  # the fourth member is infeasible


def joined(layer):
    """How many pairs the layer joins. Each costs one row."""
    return layer._maps.sizes["s"] - (layer._maps.presolved or layer._maps).sizes["s"]


@pytest.fixture(scope="module")
def model():
    x, point, budget = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    trades, gap = x[:3] - 0.1 * point[:3], x[3] + point[0] * x[2] - 1
    gain = point @ x - cp.sum_squares(x) / 2 - 0.4 * cp.pos(gap) - 6 * cp.neg(gap)
    fees = cp.sum(cp.pos(trades) + 0.5 * cp.neg(trades))
    problem = cp.Problem(cp.Maximize(gain), [fees <= budget])
    layer = CvxpyLayer(problem, [point, budget], [x])

    def summary(move, init):
        variables, solution = layer.solve(POINTS + move, BUDGETS + move, init=init)
        return (variables[0] ** 2).sum(-1) + (solution.z**2).sum(-1), (variables, solution)

    cold = layer._start(None, (5,), np.dtype(float))
    return problem, (point, budget, x), layer, with_slope(summary), cold


def test_the_solution_is_that_of_cvxpys_own_program(model):
    problem, (point, budget, x), layer, run, cold = model
    assert joined(layer) == 4
    (found,), solution = jax.device_get(run(0.0, cold)[2])
    names = [js.Status(each).name for each in solution.status]
    assert names == ["SOLVED"] * 3 + ["PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    assert (solution.s >= 0).all() and (solution.z >= 0).all()
    for k in range(4):
        point.value, budget.value = POINTS[k], BUDGETS[k]
        data, z = problem.get_problem_data("CLARABEL")[0], solution.z[k]
        P, q, A, b = data["P"], data["c"], data["A"], data["b"]
        if k == 3:
            assert_allclose([*A.T @ z, b @ z + 1], 0, atol=1e-7)
            continue
        assert_allclose(P @ solution.x[k] + q + A.T @ z, 0, atol=1e-7)
        assert_allclose(A @ solution.x[k] + solution.s[k], b, atol=1e-7)
        assert_allclose(solution.s[k] * z, 0, atol=1e-7)
        problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        assert_allclose(found[k], x.value, atol=1e-6)


def test_the_restored_multipliers_have_derivatives_and_serve_as_a_start(model):
    check_slope_and_warm_start(*model[3:], solved=3)


def by_hand(price, rules=lambda u, v: []):
    """Nothing but the price and the rules keeps u and v from growing."""
    x, u, v, point = cp.Variable(), cp.Variable(), cp.Variable(), cp.Parameter()
    hinges = [u >= x - point, u >= 0, v >= point - x, v >= 0]
    problem = cp.Problem(cp.Minimize(x**2 + price * u + 3 * v), hinges + rules(u, v))
    return CvxpyLayer(problem, [point, price], [x, u, v])


def test_a_price_must_promise_its_sign():
    assert joined(by_hand(cp.Parameter(nonneg=True))) == 1
    solution = by_hand(cp.Parameter()).solve(0.5, -1.0)[1]
    assert solution.status == js.Status.DUAL_INFEASIBLE


def test_a_variable_that_another_rule_lifts_keeps_its_rows():
    layer = by_hand(cp.Parameter(nonneg=True), lambda u, v: [2 * u >= 6])
    assert_allclose(layer(0.5, 1.0), [0.5, 3, 0], atol=1e-7)


@pytest.mark.slow
def test_an_inventory_in_mixed_units_has_the_right_gradient_in_float32():
    """Stocks of 1 to 1e4 units share a soft capacity. Many of them run down to zero."""
    periods, sizes = 24, np.geomspace(1, 1e4, 6)
    made, demand = cp.Variable((periods, 6), nonneg=True), cp.Parameter(periods * 6)
    stock = cp.cumsum(made - demand.reshape((periods, 6), "C"), axis=0)
    cost = cp.sum(cp.pos(stock) @ (2 / sizes) + cp.neg(stock) @ (500 / sizes))
    cost += cp.sum_squares(made @ np.diag(1 / sizes))
    cost += 1e5 * cp.sum(cp.pos(made @ (1 / sizes) - 6.2))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [demand], [made])
    every = np.tile(sizes, (1, periods))

    def solve(shares):
        (found,), solution = layer.solve(shares * (units := every.astype(shares.dtype)))
        return (found.reshape(shares.shape) / units,), solution

    shares = np.random.default_rng(0).gamma(8, 1 / 8, (32, periods * 6))
    solution, false = verdicts(solve, lambda s: solve(s)[0][0], np.float32, shares, each=False)
    assert solution.solved.mean() >= 0.5
    assert not false.any()
