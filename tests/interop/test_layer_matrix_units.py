"""Semidefinite blocks whose rows have mixed units, against closed forms."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxsoc as js
from benchmarks.matrix_units import matrix_verdicts, members
from jaxsoc.interop import CvxpyLayer, CvxpySolver

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "decades", "options"),
    [
        ("projection", 4, {}),
        slow("log_det", 4, {}),
        slow("schur", 7, {}),
        slow("lyapunov", 4, {"method": js.InteriorPoint()}),
    ],
)
def test_the_units_of_the_rows_change_neither_x_nor_its_gradient(name, decades, options):
    values = members(np.random.default_rng(0), 96, 4, decades)
    solution, false = matrix_verdicts(name, np.float32, *values, **options)
    assert not false.any()
    assert solution.solved.mean() >= 0.9


@pytest.mark.slow
def test_a_regulator_in_physical_units_is_not_unbounded():
    rng, units = np.random.default_rng(0), np.array([1e3, 10, 1e-2, 1])
    A, B = np.eye(4) + 0.2 * rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    best = scipy.linalg.solve_discrete_are(A, B, np.eye(4), np.eye(2))
    A, B = units[:, None] * A / units[None], units[:, None] * B * 1e-4
    P, Q, R = cp.Variable((4, 4), PSD=True), np.diag(units**-2), 1e-8 * np.eye(2)
    riccati = cp.bmat([[R + B.T @ P @ B, B.T @ P @ A], [A.T @ P @ B, Q + A.T @ P @ A - P]])
    problem = cp.Problem(cp.Maximize(units**2 @ cp.diag(P)), [riccati >> 0])
    problem.solve(solver=CvxpySolver())
    assert problem.status == cp.OPTIMAL
    assert_allclose(P.value * np.outer(units, units), best, atol=1e-6 * best.max())


@pytest.mark.slow
def test_a_violation_in_the_small_row_is_not_overlooked():
    """The constraint is x ≥ 1/c. Beside c, rounding hides that the point misses it."""
    x, p, c = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x - p)), [cp.bmat([[x, 1], [1, c]]) >> 0])
    floors = np.geomspace(1e-6, 1e-2, 16, dtype=np.float32)
    (found,), solution = CvxpyLayer(problem, [p, c], [x]).solve(0.9 * floors, 1 / floors)
    assert solution.solved.all()
    assert_allclose(found, floors, rtol=1e-3)


@pytest.mark.slow
def test_a_nearly_diagonal_matrix_is_solved_once():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(C, X))), [cp.trace(X) == 1])
    noise = np.random.default_rng(0).normal(size=(32, 4, 4))
    costs = np.geomspace(1e-7, 0.1, 32)[:, None, None] * (noise + noise.swapaxes(1, 2))
    costs = np.float32(costs + np.diag([1, -1, 2, 0.5]))
    (found,), solution = CvxpyLayer(problem, [C], [X]).solve(costs)
    vectors = np.linalg.eigh(costs)[1][:, :, 0]
    assert solution.solved.all()
    assert_allclose(found, vectors[:, :, None] * vectors[:, None], atol=1e-5)
    assert solution.iterations.max() <= 12


@pytest.mark.slow
def test_a_negative_variance_beside_large_ones_is_not_solved():
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(X - C))), [C], [X])
    samples = np.random.default_rng(0).normal(size=(144, 12, 4))
    samples[:128] *= np.logspace(-2, 2, 4)  # hardly any of these pass, and the rest must
    given = np.float32(samples.swapaxes(1, 2) @ samples / 12)
    given[:, 0, 0] *= -0.2
    (found,), solution = layer.solve(given)
    values, vectors = np.linalg.eigh(given.astype(float))
    best = (vectors[:, 0] ** 2 * np.maximum(values, 0)).sum(axis=1)
    errors = abs(found[:, 0, 0] - best) / abs(given[:, 0, 0])
    assert solution.solved[128:].all()
    assert errors[solution.solved].max() <= 1e-2
