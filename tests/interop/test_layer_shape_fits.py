"""Fits under bounds on small differences of large values, which lie near many kinks in float32."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer

MEMBERS = 128


def differences(n, order):
    return np.diff(np.eye(n), order, axis=0)


def judged(D, roughness, samples):
    """Minimise |x − y|² + |roughness x|² under Dx ≥ 0, beside SciPy's solution of the dual."""
    n, samples = D.shape[1], samples.astype(np.float32)
    x, y = cp.Variable(n), cp.Parameter(n)
    cost = cp.sum_squares(x - y)
    if roughness is not None:
        cost += cp.sum_squares(roughness @ x)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [D @ x >= 0]), [y], [x])

    Q = np.eye(n) if roughness is None else np.eye(n) + roughness.T @ roughness
    root, gains = np.linalg.inv(np.linalg.cholesky(Q)), []
    for sample in samples:
        z, _ = scipy.optimize.nnls(root @ D.T, -root @ sample, maxiter=100 * n)
        free = scipy.linalg.null_space(D[z > 0])
        gains.append(free @ np.linalg.solve(free.T @ Q @ free, free.T))

    def exact(y):
        return jnp.einsum("kij,kj->ki", np.array(gains), y)

    return verdicts(layer.solve, exact, np.float32, samples, each=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "order", "weight", "level", "rise"), [(150, 2, 30, 20, 3), (200, 3, 100, 500, 100)]
)
def test_a_monotone_spline_finds_its_active_set(n, order, weight, level, rise):
    noise = np.random.default_rng(0).normal(size=(MEMBERS, n))
    samples = level + rise * np.tanh(np.linspace(-3, 3, n)) + noise
    solution, false = judged(differences(n, 1), weight * differences(n, order), samples)
    assert solution.solved.all()
    assert np.median(solution.iterations) <= 30
    assert not false.any()


@pytest.mark.slow
def test_a_convex_price_curve_finds_its_active_set():
    """Where the curve is flat, its active constraints are redundant."""
    n = 100
    noise = np.random.default_rng(0).normal(size=(MEMBERS, n))
    samples = 8 * np.logaddexp(0, np.linspace(6, -6, n)) + 0.2 * noise
    D = np.vstack([differences(n, 2), -differences(n, 1), np.eye(n)])
    solution, false = judged(D, None, samples)
    assert solution.solved.all()
    assert not false.any()
