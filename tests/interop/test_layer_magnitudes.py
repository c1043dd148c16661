"""Logarithms, roots, powers and quotients of numbers that are far from 1, against closed forms."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js
from benchmarks.magnitudes import allocation, best_allocation, verdicts
from jaxsoc.interop import CvxpyLayer, CvxpySolver

N = 6
SCALES = np.geomspace(1e-6, 1e7, 27)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def weights(members, dtype=float):
    return np.random.default_rng(0).uniform(0.5, 2, (members, N)).astype(dtype)


def assert_matches(solve, exact, dtype, *values, share=1):
    solution, false = verdicts(solve, exact, dtype, *values)
    assert not false.any()
    assert solution.solved.mean() >= share
    return solution


@pytest.mark.parametrize(
    ("atom", "dtype"),
    [
        ("log", np.float32),
        ("inv_pos", np.float32),
        *(slow(atom, np.float32) for atom in ("power", "entr", "sqrt", "cube")),
        slow("inv_pos", np.float64),
    ],
)
def test_a_budget_of_any_size_is_shared_alike(atom, dtype):
    layer, exact = CvxpyLayer(*allocation(atom, N)), functools.partial(best_allocation, atom)
    assert_matches(layer.solve, exact, dtype, weights(len(SCALES)), N * SCALES)


@pytest.mark.slow
@pytest.mark.parametrize("atom", ["log", "power"])
def test_no_point_passes_in_the_units_of_a_path_that_ran_off(atom):
    layer, exact = CvxpyLayer(*allocation(atom, N)), functools.partial(best_allocation, atom)
    wide, narrow = np.geomspace(1e14, 1e25, 45), np.geomspace(1e21, 1e22, 83)
    budgets = np.append(wide, narrow)
    w = weights(len(budgets))
    solution = assert_matches(layer.solve, exact, np.float32, w, budgets, share=0.1)
    assert solution.solved[: wide.size].mean() >= 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "exact"), [(cp.log, lambda p: 1 / p), (cp.sqrt, lambda p: 0.25 / p**2)]
)
def test_a_size_that_only_the_price_tells(gain, exact):
    x, price = cp.Variable(N), cp.Parameter(N)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(price @ x - cp.sum(gain(x)))), [price], [x])
    prices = np.geomspace(1e-7, 1e7, 29) ** (1 if gain is cp.log else 0.5)
    assert_matches(layer.solve, exact, np.float32, prices[:, None] * weights(len(prices)))


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [1.5, 3])
def test_an_inactive_power_is_neither_boosted_nor_held_to_its_own_size(exponent):
    x, point = cp.Variable(N), cp.Parameter(N)
    cost = cp.sum_squares(x - point) + 100 * cp.sum(cp.power(cp.pos(x - 3), exponent))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [point], [x])
    points = np.geomspace(0.03, 1, 64)[:, None] * weights(64)
    solution = assert_matches(layer.solve, lambda point: point, np.float32, points, share=0.75)
    assert np.median(solution.iterations) < 50


def test_the_solution_is_cvxpys_and_a_member_keeps_its_own_verdict():
    """Only the first budget needs a boost. The third is infeasible, and the last is invalid."""
    problem, (w, budget), _ = model = allocation("inv_pos", N)
    layer, budgets = CvxpyLayer(*model), np.array([1e-3, 5.0, -1.0, np.nan])
    run = jax.jit(lambda init: layer.solve(weights(4), budgets, init=init, history=True)[1])
    first = jax.device_get(run(layer._start(None, (4,), np.dtype(float))))
    names = [js.Status(each).name for each in first.status]
    assert names == ["SOLVED", "SOLVED", "PRIMAL_INFEASIBLE", "INVALID_INPUT"]
    assert (np.isfinite(first.history.step).sum(axis=1) == first.iterations).all()
    for k in range(3):
        w.value, budget.value = weights(4)[k], budgets[k]
        data = problem.get_problem_data("CLARABEL")[0]
        q, A, b, x, s, z = data["c"], data["A"], data["b"], first.x[k], first.s[k], first.z[k]
        assert (abs(A.T @ z + q * (k < 2)) <= 1e-7 * (abs(A.T) @ abs(z))).all()
        if k < 2:
            assert (abs(A @ x + s - b) <= 1e-7 * (abs(A) @ abs(x) + abs(b))).all()
            assert_allclose(q @ x, np.sqrt(w.value).sum() ** 2 / budgets[k], rtol=1e-7)
        else:
            assert_allclose(b @ z, -1)


def hyperbola(order):
    """Project p on x₀x₁ ≥ 1, stated as a norm. The second norm's bound cancels nothing."""
    x, p, a = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    u, v = a[0] * x[0], a[1] * x[1]
    constraints = [cp.norm(x) <= 9, cp.norm(cp.hstack([2, u - v][::order])) <= u + v]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - p)), constraints), [p, a], [x]


@pytest.mark.parametrize("order", [1, slow(-1)])
def test_a_product_written_as_a_norm(order):
    k, c = np.repeat(np.geomspace(1e-5, 1e5, 16), 3), np.tile([0.5, 0.9, 1.2], 16)
    layer = CvxpyLayer(*hyperbola(order))

    def solve(c, k):
        (x,), solution = layer.solve(jnp.tile(c, 2), jnp.stack([1 / k, k], axis=1))
        return (x + c,), solution  # with c, so that no gradient is zero

    def exact(c, k):
        return jnp.tile(jnp.maximum(c, 1) + c, 2)

    assert_matches(solve, exact, np.float32, c[:, None], k)


@pytest.mark.slow
def test_the_solution_with_a_norms_bound_is_cvxpys_and_starts_the_next():
    problem, (p, a), _ = model = hyperbola(1)
    layer, p.value, a.value = CvxpyLayer(*model), np.array([0.2, 0.7]), np.array([0.5, 2.0])
    first = layer.solve(p.value, a.value)[1]
    data = problem.get_problem_data("CLARABEL")[0]
    assert_allclose(data["A"] @ first.x + first.s, data["b"], atol=1e-7)
    assert_allclose(data["P"] @ first.x + data["c"] + data["A"].T @ first.z, 0, atol=1e-7)
    assert_allclose(first.objective, problem.solve("CLARABEL"), rtol=1e-6)
    assert layer.solve(p.value, a.value, init=first)[1].iterations <= 1


@pytest.mark.slow
def test_a_point_that_passed_is_polished_under_its_boosts_and_not_found_again():
    budgets = N * np.geomspace(2e4, 1e5, 8)
    layer = CvxpyLayer(*allocation("log", N))
    (x,), solution = layer.solve(weights(8), budgets, history=True)
    assert_allclose(x, best_allocation("log", weights(8), budgets), rtol=1e-6)
    mu = np.nan_to_num(solution.history.mu)
    assert not ((mu[:, :-1] == 0) & (mu[:, 1:] > 1e-2)).any()  # a cold start after a polish


@pytest.mark.slow
def test_a_float64_point_with_digits_to_spare_needs_no_second_round(monkeypatch):
    monkeypatch.setattr("jaxsoc._solver.conic_rounds._RESTARTS", 0)
    w, budgets = weights(8)[:, 1:], 5 * np.geomspace(60, 150, 8)  # no other test compiles this size
    (x,), solution = CvxpyLayer(*allocation("inv_pos", 5)).solve(w, budgets)
    assert solution.solved.all()
    assert_allclose(x, best_allocation("inv_pos", w, budgets), rtol=1e-6)


@pytest.mark.slow
def test_a_tiny_argument_of_a_power_block():
    x, price, floor = cp.Variable(N), cp.Parameter(N), cp.Parameter()
    problem = cp.Problem(cp.Minimize(price @ x), [cp.power(x, 0.3, approx=False) >= floor])
    floors = np.geomspace(1e-6, 1e-5, 96)
    values = np.float32(weights(96)), np.float32(floors**0.3)
    (found,), solution = CvxpyLayer(problem, [price, floor], [x]).solve(*values)
    assert solution.solved.all()
    assert_allclose(found, np.tile(floors[:, None], N), rtol=1e-3)


@pytest.mark.slow
def test_the_solver_for_cvxpy_boosts_too():
    problem, (w, budget), (x,) = allocation("inv_pos", N)
    w.value = weights(1)[0]
    for budget.value in (1e-5, 1.1e-5, 1e7):
        problem.solve(solver=CvxpySolver())
        assert problem.status == cp.OPTIMAL
        assert_allclose(x.value, budget.value * w.value**0.5 / (w.value**0.5).sum(), rtol=1e-6)


@pytest.mark.slow
def test_a_parameter_that_becomes_zero_keeps_the_boosted_pattern(monkeypatch):
    x, a, patterns = cp.Variable(2), cp.Parameter(2), []

    def solve(program, *arguments, **options):
        patterns.append(jax.tree.structure(program))
        return js.solve(program, *arguments, **options)

    monkeypatch.setattr("jaxsoc.interop._solver.solve", solve)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(x))), [a @ x <= 2, x <= 5])
    for a.value, best in ([1, 1], [1, 1]), ([1, 0], [2, 5]):
        problem.solve(solver=CvxpySolver())
        assert_allclose(x.value, best, rtol=1e-6)
    assert patterns[0] == patterns[1]


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "level"), [(cp.log, np.log), (cp.sqrt, np.sqrt)])
@pytest.mark.parametrize("curved", [True, False])
def test_a_small_variable_that_a_floor_on_its_gain_holds(gain, level, curved):
    x, p, c = cp.Variable(N), cp.Parameter(N), cp.Parameter()
    cost = cp.sum_squares(x - p) if curved else p @ x
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [gain(x) >= c]), [p, c], [x])
    floors = np.geomspace(1e-6, 1e-2, 32)[:, None]
    points = weights(32) * (floors if curved else 1)
    (found,), solution = layer.solve(np.float32(points), np.float32(level(floors[:, 0])))
    assert solution.solved.mean() >= 0.95
    errors = abs(found / np.maximum(points * curved, floors) - 1)
    assert errors[solution.solved].max() <= 1e-3


@pytest.mark.slow
def test_a_dense_program_in_a_batch_too_large_to_keep_its_roots(monkeypatch):
    """Maximise w·t with (t, 1, x) in the exponential cone. The members share A."""
    monkeypatch.setattr("jaxsoc._solver.slabs._SLAB_ENTRIES", 3000)
    A, b = np.zeros((1 + 3 * N, 2 * N), np.float32), np.zeros((len(SCALES), 1 + 3 * N), np.float32)
    A[0, :N], A[1::3, N:], A[3::3, :N], b[:, 0], b[:, 2::3] = 1, -np.eye(N), -np.eye(N), SCALES, 1

    def solve(w):
        q, cone = jnp.concatenate([0 * w, -w], axis=1), js.Cone(zero=1, exp=N)
        solution = js.solve_batch(js.ConeProgram(None, q, A, b, cone))
        return (solution.x[:, :N],), solution

    exact = functools.partial(best_allocation, "log", budget=SCALES)
    assert_matches(solve, exact, np.float32, weights(len(SCALES)))


@pytest.mark.slow
def test_tiny_probabilities_ask_for_no_second_round():
    x, p = cp.Variable(N), cp.Parameter(N, nonneg=True)
    problem = cp.Problem(cp.Maximize(p @ cp.log(x)), [cp.sum(x) == 1])
    shares = weights(16)
    shares[:, 0] = np.geomspace(1e-6, 1e-5, 16)
    shares /= shares.sum(axis=1, keepdims=True)
    (found,), solution = CvxpyLayer(problem, [p], [x]).solve(shares, history=True)
    assert solution.solved.all()
    assert_allclose(found, shares, rtol=1e-6, atol=1e-8)
    mu = np.nan_to_num(solution.history.mu)
    assert not ((mu[:, :-1] == 0) & (mu[:, 1:] > 1e-2)).any()  # a cold start after a polish
