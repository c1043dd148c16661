"""The estimate of the error in x, where its own solve fails."""

import jax
import jax.numpy as jnp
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


def test_a_solve_that_is_unmet_but_not_singular_keeps_its_estimate(monkeypatch, request):
    """Solving again without the unmet part would find no error where rounding makes a large one."""

    def never_met(matrix, solve, rhs, *rest):
        found = refined(matrix, solve, rhs, *rest)
        no = jnp.zeros_like(found.met)
        return found._replace(unmet=rhs, met=no, singular=no)

    refined = correction.refined
    monkeypatch.setattr(correction, "refined", never_met)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    rng, n, members = np.random.default_rng(0), 24, 128
    bases = np.linalg.qr(rng.normal(size=(members, n, n)))[0]
    values = np.logspace(-2, -6, members)[:, None, None] ** np.linspace(0, 0.5, n)
    P = np.float32((bases * values) @ (bases * values).swapaxes(1, 2))
    q = np.float32(-P @ rng.uniform(1, 2, (members, n, 1)))
    exact = np.linalg.solve(np.float64(P), -q)[..., 0]
    bounds = -np.eye(n, dtype=np.float32), np.full(n, 10, np.float32), js.Cone(nonneg=n)
    solution = js.solve_batch(js.ConeProgram(P, q[..., 0], *bounds), method=js.SmoothingNewton())
    errors = abs(solution.x / exact - 1).max(axis=1)
    assert solution.solved[:16].all() and (errors > 1e-3).sum() > 16
    assert errors[solution.solved].max() <= 1e-3
