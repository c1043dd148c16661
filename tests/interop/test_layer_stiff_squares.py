"""Gradients in float32 where a square has a small residual or a large weight."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer

MEMBERS = 16


def test_a_network_is_levelled_from_precise_differences():
    """No bound is active, so x is a fixed matrix times the measurements."""
    rng, n, m = np.random.default_rng(0), 100, 250
    ends = [(k, k + 1) for k in range(n - 1)] + [rng.choice(n, 2, False) for _ in range(m - n + 1)]
    first, second = np.transpose(ends)
    H, spread = np.eye(n)[first] - np.eye(n)[second], 10 ** rng.uniform(-3, -1, m)
    x, y = cp.Variable(n), cp.Parameter(m)
    misfit = cp.sum_squares(cp.multiply(1 / spread, H @ x - y))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(misfit), [x[0] == 200, x >= 0]), [y], [x])
    gain = np.linalg.pinv(H[:, 1:] / spread[:, None]) / spread

    def exact(y):
        return 200 + jnp.pad(y @ gain.T, ((0, 0), (1, 0)))

    measured = rng.uniform(50, 200, (MEMBERS, n)) @ H.T + spread * rng.normal(size=(MEMBERS, m))
    solution, false = verdicts(layer.solve, exact, np.float32, measured)
    assert solution.solved.all()
    assert not false.any()


def test_a_huber_fit_is_solved_though_its_residuals_have_few_digits():
    """The outliers are known, so x is affine in the other samples."""
    rng, m, n = np.random.default_rng(0), 200, 20
    S, signs = 100 * rng.normal(size=(m, n)), np.pad(rng.choice([-1, 1], 10), (0, m - 10))
    x, y = cp.Variable(n), cp.Parameter(m)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum(cp.huber(S @ x - y, 0.1)))), [y], [x])
    inverse = np.linalg.inv(S[10:].T @ S[10:])

    def exact(y):
        return (y[:, 10:] @ S[10:] + 0.1 * signs[None] @ S) @ inverse

    samples = rng.normal(size=(MEMBERS, n)) @ S.T + rng.uniform(-0.03, 0.03, (MEMBERS, m)) + signs
    solution, false = verdicts(layer.solve, exact, np.float32, samples)
    assert solution.solved.mean() >= 0.9
    assert not false.any()
    assert np.median(solution.iterations) <= 25


@pytest.fixture(scope="module")
def smoother():
    """A trend that crosses zero, beside third differences that are 10,000 times smaller."""
    n = 200
    x, y = cp.Variable(n), cp.Parameter(n)
    cost = cp.sum_squares(x - y) + 1e4 * cp.sum_squares(cp.diff(x, 3))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.diff(x) >= -1]), [y], [x])
    D = np.diff(np.eye(n), 3, axis=0)
    gain = np.linalg.inv(np.eye(n) + 1e4 * D.T @ D)
    samples = np.random.default_rng(0).normal(size=(4 * MEMBERS, n))
    return verdicts(layer.solve, lambda y: y @ gain, np.float32, samples, each=False)


def test_an_entry_near_zero_is_not_measured_against_the_residuals(smoother):
    solution, false = smoother
    assert solution.solved.mean() >= 0.75
    assert not false.any()


def test_a_root_that_fails_for_its_rounding_is_spared_the_rescue(smoother):
    assert smoother[0].iterations.max() <= 40


def test_a_root_that_just_fails_in_its_own_units_is_spared_further_paths():
    """Five waypoints hold 100 points too weakly for float32, so many members are `INACCURATE`."""
    x, waypoints = cp.Variable(100), cp.Parameter(5)
    cost = 1e5 * cp.sum_squares(cp.diff(x, 3)) + cp.sum_squares(x[[0, 25, 50, 75, 99]] - waypoints)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.abs(cp.diff(x)) <= 1]), [waypoints], [x])
    targets = 10 * np.random.default_rng(0).normal(size=(4 * MEMBERS, 5))
    _, solution = layer.solve(targets.astype(np.float32))
    assert not solution.solved.all()
    assert solution.iterations.max() <= 30


@pytest.mark.slow
def test_a_point_that_cannot_pass_is_still_taken_as_far_as_rounding_allows():
    """A series is matched by a mix of 80 others, which differ in their fourth digit."""
    rng, m, n = np.random.default_rng(0), 60, 80
    trends = rng.normal(size=(m, 3)).cumsum(axis=0) @ rng.uniform(size=(3, n))
    X = np.float32(1e3 + 100 * trends + rng.normal(size=(m, n)))
    series = np.float32(rng.dirichlet(np.full(n, 0.1), MEMBERS) @ X.T + rng.normal(size=(1, m)))
    w, y = cp.Variable(n, nonneg=True), cp.Parameter(m)
    cost = cp.sum_squares(X @ w - y) + cp.sum_squares(w)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]), [y], [w])
    (found,), solution = layer.solve(series)

    # On the simplex the cost is |Cw|², and NNLS on |Cw|² + (Σw − 1)² finds a multiple of that w.
    stacks = [np.vstack([np.float64(X) - y[:, None], np.eye(n), np.ones(n)]) for y in series]
    exact = np.array([scipy.optimize.nnls(C, np.eye(len(C))[-1])[0] for C in stacks])
    exact /= exact.sum(axis=1, keepdims=True)
    assert not solution.solved.all()
    errors = abs(found - exact).max(axis=1) / exact.max(axis=1)
    assert (errors > 1e-3).sum() <= 2  # the polish may run out of patience among kinks


def test_the_polish_waits_until_the_path_has_ended_in_fitted_units():
    """The dynamics are a penalty of 1e6 and the forces are in newtons, so the data mislead."""
    x, u, start = cp.Variable((31, 4)), cp.Variable((30, 2)), cp.Parameter(4)
    A, B = np.eye(4) + 0.1 * np.eye(4, k=2), np.eye(4, 2, k=-2) / 12_000
    cost = 1e6 * (cp.sum_squares(x[1:] - x[:-1] @ A.T - u @ B.T) + cp.sum_squares(x[0] - start))
    cost += cp.sum_squares(x[:, :2] - 100) + 1e-6 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(u) <= 4000])
    starts = [100, 100, 0, 0] + [10, 10, 3, 3] * np.random.default_rng(0).normal(size=(MEMBERS, 4))
    layer = CvxpyLayer(problem, [start], [u])
    (found,), solution = layer.solve(starts.astype(np.float32), history=True)
    start.value = starts[0].astype(np.float32)
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert solution.solved.mean() >= 0.9
    assert np.abs(found[0] - u.value).max() <= 1e-3 * np.abs(u.value).max()
    assert np.median((solution.history.mu == 0).sum(axis=1)) <= 5
