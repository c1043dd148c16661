"""Fits with a ridge, whose features may be of any size. Each member has its own scale."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer

MEMBERS = 24


@functools.cache
def layer_of(rows, columns, hinged):
    X, y, w = cp.Parameter((rows, columns)), cp.Parameter(rows), cp.Variable(columns)
    misses = [cp.pos(X @ w - y), cp.neg(X @ w - y)] if hinged else [X @ w - y]
    cost = sum(map(cp.sum_squares, [*misses, w]))
    return CvxpyLayer(cp.Problem(cp.Minimize(cost), [w >= 0]), [y, X], [w])


def fit(X, y, dtype, hinged=False):
    """The verdicts by NNLS. On the weights that it leaves free, the fit is linear in y."""
    X, y, (_, rows, columns) = X.astype(dtype), y.astype(dtype), X.shape
    gains = np.zeros((MEMBERS, columns, rows))
    for gain, features, samples in zip(gains, X, y, strict=True):
        stacked = np.vstack([features, np.eye(columns)])
        free = scipy.optimize.nnls(stacked, np.pad(samples, (0, columns)))[0] > 0
        gain[free] = np.linalg.pinv(stacked[:, free])[:, :rows]

    def exact(y, _):
        return jnp.einsum("kij,kj->ki", gains, y)

    return verdicts(layer_of(rows, columns, hinged).solve, exact, dtype, y, X, each=False)


def noisy_data(rows, columns, decades):
    rng, scales = np.random.default_rng(0), np.logspace(0, decades, MEMBERS)[:, None]
    X = scales[..., None] * rng.normal(size=(MEMBERS, rows, columns))
    y = np.einsum("kij,kj->ki", X, rng.normal(size=(MEMBERS, columns)))
    return X, y + scales * rng.normal(size=y.shape)


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 5), (np.float64, 8)])
def test_large_features_are_solved_in_as_few_steps_as_small_ones(dtype, decades):
    solution, false = fit(*noisy_data(40, 20, decades), dtype)
    assert solution.solved.all()
    assert not false.any()
    assert solution.iterations.max() <= 14


def test_a_feature_that_is_next_to_nothing_costs_no_steps():
    X, y = noisy_data(40, 20, 2)
    X[..., 0] *= np.logspace(-3, -30, MEMBERS)[:, None]
    solution, false = fit(X, y, np.float32)
    assert solution.solved.mean() >= 0.9
    assert not false.any()
    assert np.median(solution.iterations) <= 14


def test_the_large_multipliers_of_squared_hinges_have_not_run_off():
    """The two hinges add up to the same fit, but their variables keep faint entries."""
    solution, false = fit(*noisy_data(40, 20, 4), np.float32, hinged=True)
    assert solution.solved.all()
    assert not false.any()


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 5), (np.float64, 7)])
def test_no_split_that_the_ridge_alone_decides_is_passed_wrongly(dtype, decades):
    """One feature is twice another, so the fit does not hold their weights."""
    X, y = noisy_data(40, 20, decades)
    X[..., 1] = 2 * X[..., 0]
    solution, false = fit(X, y + 5 * X[..., 0], dtype)
    assert solution.solved[0]
    assert not false.any()


def test_a_tiny_weight_on_forces_in_newtons_costs_few_steps():
    """The states alone set the size of the multipliers. Their mean with the forces' is far less."""
    x, u, start = cp.Variable((31, 2)), cp.Variable(30), cp.Parameter(2)
    rules = [x[0] == start, cp.diff(x[:, 0]) == 0.1 * x[:-1, 1], cp.diff(x[:, 1]) == u / 15_000]
    cost = 1e3 * cp.sum_squares(x[:, 0]) + 1e-9 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [*rules, cp.abs(u) <= 3000])
    starts = np.float32([5, 1] * np.random.default_rng(0).normal(size=(MEMBERS, 2)))
    (found,), solution = CvxpyLayer(problem, [start], [u]).solve(starts)
    start.value = starts[0]
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert solution.solved.mean() >= 0.9
    assert abs(found[0] - u.value).max() <= 1e-3 * abs(u.value).max()
    assert solution.iterations.mean() <= 20


def test_actuators_that_saturate_are_solved():
    """There are more forces than equations, so only their bounds make the fit miss."""
    rng, scales = np.random.default_rng(0), np.logspace(1, 4, MEMBERS)[:, None]
    X = scales[..., None] * rng.normal(size=(MEMBERS, 6, 16))
    X[:, 0] = abs(X[:, 0])
    y = scales * rng.normal(size=(MEMBERS, 6))
    y[:, 0] = -scales[:, 0]
    solution, false = fit(X, y, np.float32)
    assert solution.solved.all()
    assert not false.any()
    assert np.median(solution.iterations) <= 12
