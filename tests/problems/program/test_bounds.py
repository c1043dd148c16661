"""A variable on an active bound has the bound's value, however small that is."""

import jax
import numpy as np
import pytest

import jaxsoc as js
from benchmarks.reference import PROMISE


@pytest.mark.parametrize(("dtype", "sparse"), [(np.float32, True), (np.float64, False)])
def test_variables_lie_on_their_active_bounds(dtype, sparse):
    """The nearest point of a box to a target is the target, clipped."""
    rng, members, n = np.random.default_rng(0), 32, 12
    low = 10 ** rng.uniform(-12, -2, (members, n)) * (np.arange(n) % 3 > 0)
    low, target = low.astype(dtype), 1e3 * rng.normal(size=(members, n))
    slopes = np.where(np.arange(n) % 2, 1, 3.0)
    A = np.vstack([-np.diag(slopes), np.ones(n)])
    b = np.hstack([-slopes * low, np.full((members, 1), 1e5)])
    P, A = np.eye(n, dtype=dtype), A.astype(dtype)
    if sparse:
        P, A = (js.Sparse(M[M != 0], *np.nonzero(M), M.shape) for M in (P, A))
    with jax.enable_x64(dtype == np.float64):
        problem = js.ConeProgram(
            P, -target.astype(dtype), A, b.astype(dtype), js.Cone(nonneg=n + 1)
        )
        x = np.asarray(js.solve_batch(problem).check().x)
    np.testing.assert_allclose(x, np.maximum(target, low), rtol=PROMISE[dtype])
    np.testing.assert_allclose(x[target < low], low[target < low], rtol=4 * np.finfo(dtype).eps)
    exact = (target < low) & ((slopes == 1) | (low == 0))
    np.testing.assert_array_equal(x[exact], low[exact])
