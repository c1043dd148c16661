import jax
import numpy as np
import pytest

from jaxsoc._cones.numerics import small
from jaxsoc._problems.conic.data_sizes import geometric_mean


@pytest.mark.parametrize("rows", [1, 12, 13, 700])
def test_reductions_agree_with_numpy_and_keep_nan_in_its_member(rows):
    x = np.random.default_rng(rows).normal(size=(rows, 2, 3)) - 5
    x[rows // 2, 0, :2] = np.nan, np.inf
    np.testing.assert_allclose(jax.jit(small.total)(x), x.sum(axis=0), rtol=1e-13)
    np.testing.assert_array_equal(jax.jit(small.largest)(x), x.max(axis=0))


@pytest.mark.parametrize(("dtype", "decades"), [(np.float32, 30), (np.float64, 250)])
def test_the_geometric_mean_is_within_its_bound(dtype, decades):
    rng = np.random.default_rng(0)
    x = (10 ** (rng.uniform(-decades, decades, 200) + rng.uniform(-3, 3, (40, 200)))).astype(dtype)
    exact = np.exp(np.log(x.astype(float)).mean(axis=0))
    np.testing.assert_allclose(geometric_mean(np.vstack([x, 0 * x])), exact, rtol=0.07)
    np.testing.assert_array_equal(geometric_mean(0 * x), 0)
