"""The estimate of the error in x, where its own solve fails."""

import jax
import numpy as np

import jaxsoc as js
from jaxsoc._methods.newton import correction


def test_a_correction_that_fell_short_passes_no_point(monkeypatch, request):
    """Two equations differ by 3e-4 x₀, so they fix x₀. Unrefined solves hardly move it there."""
    monkeypatch.setattr(correction, "_EFFORT", correction._EFFORT._replace(steps=1))
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    rng, n, members = np.random.default_rng(0), 7, 32
    row = np.pad(rng.uniform(0.5, 1, (members, 1, n - 1)), ((0, 0), (0, 0), (1, 0)))
    A, x = np.concatenate([row, row + 3e-4 * np.eye(1, n)], axis=1), np.ones(n)
    data = np.eye(n), -x - 0.2 * np.eye(n)[0], A, A @ x
    solution = js.solve_batch(
        js.ConeProgram(*(part.astype(np.float32) for part in data), js.Cone(zero=2)),
        method=js.SmoothingNewton(),
    )
    assert (abs(solution.x[:, 0] - 1) > 0.1).all() and (solution.residual < 2e-5).all()
    assert not solution.solved.any()
