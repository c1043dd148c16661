"""Nearly linear models in float32, whose large values leave few digits for the active set."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer


def by_clarabel(problem, parameter, variable, values):
    def one(value):
        parameter.value = value.astype(float)
        problem.solve("CLARABEL", warm_start=False, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return variable.value

    return np.array([one(value) for value in values])


@pytest.mark.parametrize("n", [30, 80])
def test_a_limit_that_a_chain_just_meets_stays_out_of_the_gradient(n):
    """Each height rises as far as it may, and the whole rise is a little short of its limit."""
    x, rises = cp.Variable(n + 1), cp.Parameter(n + 1)
    limits = [x[0] == 300, cp.diff(x) <= rises[:n], x[n] - x[0] <= rises[n]]
    layer = CvxpyLayer(cp.Problem(cp.Maximize(cp.sum(x)), limits), [rises], [x])

    def exact(rises):
        return 300 + jnp.pad(jnp.cumsum(rises[:, :n], axis=1), ((0, 0), (1, 0)))

    steps = np.random.default_rng(0).uniform(-1, 1, (32, n))
    values = np.c_[steps, steps.sum(axis=1) + np.geomspace(3e-3, 3e-2, 32)]
    solution, false = verdicts(layer.solve, exact, np.float32, values)
    assert solution.solved.all()
    assert not false.any()


@pytest.mark.parametrize("n", [100, 300])
def test_steps_that_round_alike_add_up_in_the_estimate(n):
    """A tank leaks and is topped up, and a first dose brings it to its goal. 0.998 is rounded."""
    level, dose, goal = cp.Variable(n + 1), cp.Variable(), cp.Parameter()
    laws = [level[0] == 300 + dose, level[1:] == 0.998 * level[:-1] + 0.6, level[n] == goal]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.square(dose)), laws), [goal], [dose])
    goals = (300 + np.geomspace(0.1, 100, 64)).astype(np.float32)
    (found,), solution = layer.solve(goals)
    right = (goals.astype(float) - 300) / 0.998**n
    assert solution.solved[right > 30].all()
    assert np.abs(found / right - 1)[solution.solved].max() <= 1e-3


def heating(hours, watts, kelvins):
    """The power is in units of so many `watts`, and the room's temperature is above `kelvins`."""
    power, above, outside = cp.Variable(hours), cp.Variable(hours + 1), cp.Parameter(hours)
    u, room = watts * power, above + kelvins
    cost = 1e-4 * cp.sum(u) + 1e-8 * watts**2 * cp.sum_squares(power)
    cost += 100 * cp.sum(cp.pos(cp.abs(room[1:] - 294) - 1))
    laws = [room[0] == 294, room[1:] == 0.95 * room[:-1] + 0.05 * outside + 1e-4 * u]
    limits = [power >= 0, power <= 8000 / watts]
    return cp.Problem(cp.Minimize(cost), laws + limits), outside, power


def test_a_heater_keeps_a_room_in_its_band_of_kelvins():
    """Thousands of watts hang on hundredths of a degree. Clarabel needs kinder units."""
    rng, hours, members = np.random.default_rng(3), 96, 128
    weather = 280 + 5 * np.sin(np.arange(hours) / 15) + 3 * rng.normal(size=(members, 1))
    weather = (weather + rng.normal(size=(members, hours))).astype(np.float32)
    problem, outside, u = heating(hours, 1, 0)
    (found,), solution = CvxpyLayer(problem, [outside], [u]).solve(weather)
    right = 1e4 * by_clarabel(*heating(hours, 1e4, 294), weather)
    sizes = np.maximum(right, np.median(right, axis=1, keepdims=True).clip(80))
    assert solution.solved.mean() >= 0.9
    assert (np.abs(found - right) <= 1e-3 * sizes)[solution.solved].all()


def test_a_root_beside_free_variables_is_spared_the_rescue():
    """Under its soft limit, the bound on each speed is free. Small forces fail for rounding."""
    steps, dt, goal = 30, 0.1, cp.Parameter(3)
    p, v, f = cp.Variable((steps + 1, 3)), cp.Variable((steps + 1, 3)), cp.Variable((steps, 3))
    cost = 100 * cp.sum_squares(p[-1] - goal) + 1e-2 * cp.sum_squares(f[:, :2])
    cost += 1e-2 * cp.sum_squares(f[:, 2] - 14.7) + 1e3 * cp.sum(cp.pos(cp.norm(v, axis=1) - 4))
    gravity = np.tile([0, 0, 9.81], (steps, 1))
    laws = [p[1:] == p[:-1] + dt * v[:-1], v[1:] == v[:-1] + dt * (f / 1.5 - gravity)]
    limits = [cp.norm(f, axis=1) <= 25, cp.norm(f[:, :2], axis=1) <= 0.6 * f[:, 2]]
    problem = cp.Problem(cp.Minimize(cost), [p[0] == [0, 0, 1], v[0] == 0, *laws, *limits])
    goals = ([0, 0, 2] + [7, 7, 2] * np.random.default_rng(0).normal(size=(16, 3))).astype("f4")
    (found,), solution = CvxpyLayer(problem, [goal], [f]).solve(goals)
    assert not solution.solved.all()
    assert solution.iterations.max() <= 70
    assert np.abs(found - by_clarabel(problem, goal, f, goals)).max() <= 25e-3


def test_a_path_that_creeps_in_the_units_of_the_data_gives_way():
    """Holdings in dollars, under a soft limit on their risk. Its whole budget is 35 steps."""
    rng, n = np.random.default_rng(0), 150
    factors, own = 0.05 * rng.normal(size=(10, n)), rng.uniform(0.1, 0.3, n)
    w, returns = cp.Variable(n), cp.Parameter(n)
    risk, trades = cp.norm(cp.hstack([factors @ w, cp.multiply(own, w)])), w - 1e7 / n
    cost = 100 * cp.pos(risk - 6e5) + 1e-3 * cp.norm1(trades) + 1e-8 * cp.sum_squares(trades)
    problem = cp.Problem(cp.Maximize(returns @ w - cost), [cp.sum(w) == 1e7, w >= 0])
    layer, values = CvxpyLayer(problem, [returns], [w]), 0.03 * rng.normal(size=(16, n))
    solution, false = verdicts(layer.solve, lambda r: layer(r)[0], np.float32, values, each=False)
    assert solution.solved.all()
    assert not false.any()
    assert np.median(solution.iterations) <= 35
