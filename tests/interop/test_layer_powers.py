"""The layer joins the chains that CVXPY makes of powers into power blocks, and then undoes that."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js
from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer, CvxpySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*being approximated")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

POINTS = np.array([[2.0, -3.0, 0.1, 4.0], [-1.0, 0.2, 5.0, 0.5], [1.0, 1.0, 1.0, 1.0]])
CAPS = np.array([9.0, 0.5, -30.0])  # the third member is infeasible


def solved_form(layer):
    maps = layer._maps
    while maps.presolved:
        maps = maps.presolved
    return maps


@pytest.fixture(scope="module")
def model():
    """Its means are leaves or not, constant or not, and of either sign. One rests at its bound."""
    x, point, cap = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    cost = (
        cp.sum_squares(x - point) + cp.sum(cp.power(cp.abs(x[1:3] - 0.1), 1.5)) + cp.norm1(x - 0.1)
    )
    cost += cp.power(x[0], 3) + cp.power(x[1], 4) / 9 + cp.power(x[3], -2) - cp.power(x[3], 0.3)
    cost += cp.inv_pos(x[3]) + cp.power(cp.abs(x[0] - 2 * x[2]), 2.5, approx=False) / 9
    rules = [cp.SOC(cp.Constant(9.0), x), x[2] <= cap]
    problem = cp.Problem(cp.Minimize(cost), rules)
    layer = CvxpyLayer(problem, [point, cap], [x, rules[1].dual_variables[0]])

    def summary(move, init):
        variables, solution = layer.solve(POINTS + move, CAPS + move, init=init)
        return sum((each**2).sum(-1) for each in (solution.x, solution.s)), (variables, solution)

    run = jax.jit(lambda t, init: jax.jvp(lambda t: summary(t, init), (t,), (1.0,), has_aux=True))
    return problem, (point, cap, x, rules[1]), layer, run


def cold(layer):
    return layer._start(None, (3,), np.dtype(float))


def test_each_chain_becomes_one_block(model):
    cone = solved_form(model[2]).cone
    assert sorted(cone.soc) == [3, 5]
    assert_allclose(sorted(min(a, 1 - a) for a in cone.power), [0.25, 0.3, *[1 / 3] * 4, 0.4])


def test_the_solution_is_that_of_cvxpys_own_program(model):
    problem, (point, cap, x, budget), layer, run = model
    (found, price), solution = jax.device_get(run(0.0, cold(layer))[2])
    names = [js.Status(each).name for each in solution.status]
    assert names == ["SOLVED", "SOLVED", "PRIMAL_INFEASIBLE"]
    cone = layer._maps.cone
    for k in range(3):
        point.value, cap.value = POINTS[k], CAPS[k]
        data = problem.get_problem_data("CLARABEL")[0]
        P, q, A, b = data["P"], data["c"], data["A"], data["b"]
        own, s, z = solution.x[k], solution.s[k], solution.z[k]
        assert_allclose(P @ own + q * (k < 2) + A.T @ z, 0, atol=1e-6)
        assert_allclose(js.jordan.project(z, cone, dual=True), z, atol=1e-7)
        if k == 2:
            assert_allclose(b @ z, -1)
            continue
        assert_allclose(A @ own + s, b, atol=1e-6)
        assert_allclose(js.jordan.project(s, cone), s, atol=1e-7)
        assert abs(s @ z) <= 1e-6
        assert_allclose(solution.objective[k], problem.solve("CLARABEL"), rtol=1e-6)
        assert_allclose(found[k], x.value, atol=1e-3)
        assert_allclose(price[k], budget.dual_value, atol=1e-3)


def test_as_a_start_it_solves_the_joined_program(model):
    *_, layer, run = model
    solution, maps = run(0.0, cold(layer))[2][1], layer._maps
    start = solution.x, solution.s, solution.z
    while maps.presolved:
        start, maps = maps.rewriting.start(start), maps.presolved
    for k in range(2):
        program = maps.program(layer._constants[np.dtype(float)], (POINTS[k], CAPS[k]))
        (x, s, z), A = (np.asarray(each[k]) for each in start), program.A.to_scipy()
        assert_allclose(A @ x + s, program.b, atol=1e-6)
        assert_allclose(program.P.to_scipy() @ x + program.q + A.T @ z, 0, atol=1e-6)
        blocks = (
            slice(-3 * len(maps.cone.power), None),
            slice(maps.cone.zero, maps.cone.zero + maps.cone.nonneg),
        )
        assert max(abs(s[rows] @ z[rows]) for rows in blocks) <= 1e-6
        assert z[blocks[1]].min() >= -1e-6


def test_it_has_a_derivative(model):
    *_, layer, run = model
    slope = run(0.0, cold(layer))[1]
    above, below = (run(move, cold(layer))[0] for move in (1e-4, -1e-4))
    assert_allclose(slope[:2], (above - below)[:2] / 2e-4, rtol=1e-3)


def test_a_variable_that_is_returned_or_shared_stays():
    x, w, t, a, point = *(cp.Variable() for _ in range(4)), cp.Parameter()
    chain = [cp.SOC(t + w, cp.hstack([t - w, 2 * a])), cp.SOC(a + 1, cp.hstack([a - 1, 2 * w]))]
    rules = [*chain, a >= x - 1, a >= 1 - x]

    def form(variables, more=()):
        problem = cp.Problem(cp.Minimize(cp.square(x - point) + t), [*rules, *more])
        cone = solved_form(CvxpyLayer(problem, [point], variables)).cone
        return len(cone.power), cone.nonneg

    assert form([x]) == (1, 0)
    assert form([a]) == form([rules[2].dual_variables[0]]) == (1, 3)
    assert form([x], [a >= 0.1]) == (1, 4)
    assert form([w]) == (0, 2)
    assert form([x], [w <= 0.5]) == (0, 3)


def trading(wealth=1.0):
    """A model in which most assets are not traded or cannot be sold, its solution, and gains."""
    n, rng = 40, np.random.default_rng(0)
    impact, held = 10 ** rng.uniform(-2.5, -1, n), rng.uniform(0.01, 0.02, n) * (np.arange(n) % 2)
    impact, held = impact / wealth**0.5, held * wealth
    w, gain = cp.Variable(n), cp.Parameter(n)
    costs = 5e-4 * cp.norm1(w - held) + impact @ cp.power(cp.abs(w - held), 1.5)
    model = cp.Problem(cp.Maximize(gain @ w - costs), [w >= 0]), [gain], [w]

    def exact(gain):
        trade = jnp.sign(gain) * (jnp.maximum(abs(gain) - 5e-4, 0) / (1.5 * impact[None])) ** 2
        return jnp.maximum(held[None] + trade, 0) + 0.01 * wealth

    return model, exact, 1e-3 * rng.normal(size=(24, n))


@pytest.mark.parametrize(
    ("dtype", "wealth"), [(np.float32, 1), slow(np.float32, 1e8), slow(np.float64, 1)]
)
def test_trades_with_a_spread_and_market_impact(dtype, wealth):
    model, exact, gains = trading(wealth)
    layer = CvxpyLayer(*model)

    def solve(gain):
        (w,), solution = layer.solve(gain)
        return (w + 0.01 * wealth,), solution  # as in `exact`, so that no entry is zero

    solution, false = verdicts(solve, exact, dtype, gains)
    assert solution.solved.all()
    assert not false.any()


@pytest.mark.slow
def test_a_path_goes_on_under_its_boosts():
    """With a cold start in each round, these take 44 iterations on average."""
    (problem, parameters, (w,)), _, gains = trading(1e4)
    problem = cp.Problem(problem.objective, [*problem.constraints, cp.sum(w) == 3e3])
    solution = CvxpyLayer(problem, parameters, [w]).solve(np.float32(gains))[1]
    assert solution.solved.all()
    assert solution.iterations.mean() < 35


@pytest.mark.slow
def test_the_solver_for_cvxpy_joins_them_too():
    (problem, (gain,), (w,)), exact, gains = trading()
    for gain.value, best in zip(gains[:4], exact(gains[:4]), strict=True):
        problem.solve(solver=CvxpySolver())
        assert problem.status == cp.OPTIMAL
        assert_allclose(w.value + 0.01, best, rtol=1e-6)


@pytest.mark.slow
def test_a_published_method_gets_the_chain():
    x, point = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - point) + cp.power(cp.abs(x), 1.5)))
    (found,) = CvxpyLayer(problem, [point], [x], method=js.SmoothedFB())(1.75)
    assert_allclose(found, 1, rtol=1e-5)
