"""Gradients in float32 where a square has a small residual or a large weight."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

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


@pytest.mark.slow
def test_a_monotone_spline_mostly_finds_its_active_set():
    """The reference is float64. The others lie nearer to a kink than float32 can tell."""
    rng, n = np.random.default_rng(0), 200
    x, y = cp.Variable(n), cp.Parameter(n)
    cost = cp.sum_squares(x - y) + 1e4 * cp.sum_squares(cp.diff(x, 3))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.diff(x) >= 0]), [y], [x])
    samples = 500 + 100 * np.tanh(np.linspace(-3, 3, n)) + rng.normal(size=(2 * MEMBERS, n))
    exact = jax.jit(lambda y: layer(y)[0])
    solution, false = verdicts(layer.solve, exact, np.float32, samples)
    assert solution.solved.mean() >= 0.75
    assert false.mean() <= 0.5
