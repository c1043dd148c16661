"""Derivatives of large layers at a right x, where factors without pivoting are poor."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from jaxsoc._solver import conic_attempts
from jaxsoc.interop import CvxpyLayer


def gradients(layer, weights, *values):
    """Of weights'x in the first value, with x and whether it is solved."""

    def loss(first):
        (x,), solution = layer.solve(first, *values[1:])
        return jnp.sum(x * weights[None].astype(x.dtype)), (x, solution.solved)

    slopes, (x, solved) = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(values[0]))
    return slopes, x, solved


def errors(found, exact):
    return abs(found - exact).max(axis=1) / abs(exact).max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "members", "weight", "bound"),
    [(np.float64, 128, 1e4, 1e-4), (np.float32, 8, 1e5, 1e-3)],
)
def test_overlapping_peaks_on_a_smooth_baseline(dtype, members, weight, bound, monkeypatch):
    """The peaks' columns are nearly dependent, and together they nearly span the baseline.

    float64 needs a higher floor on the pivots here, and float32 needs pivoting. The latter ends
    mostly `INACCURATE`, which is differentiated too.
    """
    if dtype == np.float64:  # pivoting would hide a fault in the way before it
        monkeypatch.setattr(conic_attempts, "_LARGEST_RESCUED", 0)
    rng, n, count = np.random.default_rng(0), 120, 40
    offsets = np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, count)
    peaks = np.exp(-((offsets / 0.035) ** 2)) * 10 ** rng.uniform(2, 4, count)
    amounts = rng.uniform(size=(members, count)) * (rng.random((members, count)) < 0.3)
    spectra = np.float32(amounts @ peaks.T + 200 + 5 * rng.normal(size=(members, n)))
    c, baseline, y = cp.Variable(count, nonneg=True), cp.Variable(n), cp.Parameter(n)
    cost = cp.sum_squares(peaks @ c + baseline - y)
    cost += weight * cp.sum_squares(cp.diff(baseline, 2))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost + 100 * cp.sum(c))), [y], [c])
    weights = np.random.default_rng(1).normal(size=count)
    slopes, fits, _ = gradients(layer, weights, spectra.astype(dtype))

    # With the baseline eliminated, the misfit is |root (peaks c − y)|², and NNLS finds c.
    roughness = weight**0.5 * np.diff(np.eye(n), 2, axis=0)
    _, values, vectors = np.linalg.svd(roughness, full_matrices=False)
    root = (values / np.hypot(1, values))[:, None] * vectors
    shift = np.linalg.pinv(root @ peaks).T @ np.full(count, 50)
    true = np.array([scipy.optimize.nnls(root @ peaks, root @ y - shift)[0] for y in spectra])
    exact = [weights[free] @ np.linalg.pinv(root @ peaks[:, free]) @ root for free in true > 0]
    assert errors(fits, true).max() < 10 * bound
    assert errors(slopes, np.array(exact)).max() < bound


@pytest.mark.slow
def test_a_group_lasso_in_mixed_units():
    """Refinement can report a small residual for a solve that has a large one."""
    rng, members, groups, size = np.random.default_rng(0), 64, 30, 4
    X = rng.normal(size=(80, groups * size)) * 10 ** rng.uniform(-1, 2, groups * size)
    samples = np.float32(100 * rng.normal(size=(members, 80)))
    penalties = np.float32(10 ** rng.uniform(1.5, 3, members))
    b, y, penalty = cp.Variable((groups, size)), cp.Parameter(80), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(X @ cp.vec(b, "C") - y) + penalty * cp.sum(cp.norm(b, axis=1))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost)), [y, penalty], [b])
    weights = np.random.default_rng(1).normal(size=b.shape)
    slopes, fits, solved = gradients(layer, weights, samples, penalties)

    exact = []
    for fit, weight in zip(np.float64(fits), penalties, strict=True):
        norms = np.linalg.norm(fit, axis=1)
        free = norms > 1e-6 * norms.max()
        bends = [(np.eye(size) - np.outer(u, u) / (u @ u)) / np.sqrt(u @ u) for u in fit[free]]
        own = X[:, np.repeat(free, size)]
        hessian = own.T @ own + weight / 2 * scipy.linalg.block_diag(*bends)
        exact.append(own @ np.linalg.solve(hessian, weights[free].ravel()))
    assert solved.all()
    assert errors(slopes, np.array(exact)).max() < 2e-4
