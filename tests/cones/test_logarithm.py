"""The logarithm that runs in vector registers, against the C library's."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal, assert_array_max_ulp

from jaxsoc._cones.numerics.logarithm import log, log1p

ROUNDINGS = 4 * np.finfo(float).eps


def test_log_is_right_to_rounding_over_the_whole_range():
    rng = np.random.default_rng(0)
    near_one = 1 + rng.choice([-0.5, 1], 2000) * 10 ** rng.uniform(-16, 0, 2000)
    seams = np.outer(2.0 ** np.arange(-3, 4), np.sqrt(0.5) + np.arange(-2, 3) * 1e-16).ravel()
    ends = [1, np.finfo(float).tiny, np.finfo(float).max]
    x = np.r_[10 ** rng.uniform(-307, 308, 2000), near_one, seams, ends]
    assert_array_max_ulp(np.asarray(jax.jit(log)(x)), np.log(x), maxulp=1)


def test_log_outside_the_positive_numbers():
    x = np.array([0, -0.0, np.inf, -1, -np.inf, np.nan])
    assert_array_equal(jax.jit(log)(x), [-np.inf, -np.inf, np.inf, np.nan, np.nan, np.nan])


def test_log1p_keeps_the_digits_of_a_small_argument():
    x = np.r_[np.logspace(-300, 300, 1201), -np.logspace(-300, -0.01, 601), 0]
    assert_allclose(jax.jit(log1p)(x), np.log1p(x), rtol=ROUNDINGS)
