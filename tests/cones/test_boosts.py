"""The maps that balance a block leave its cone as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js
from jaxsoc._cones.boosts import Boosts
from jaxsoc._cones.imbalance import Bounded, imbalance
from jaxsoc._cones.triangle import vec

CONE = js.Cone(zero=1, nonneg=1, soc=(3, 4), exp=1, power=(0.3,))
BOOSTS = Boosts(CONE, rotated=(1,))
ROTATED, EXP, POWER = slice(5, 9), slice(9, 12), slice(12, 15)


def on_boundary(ratio):
    """A point whose three boosted blocks each have u/v at this ratio."""
    s, w = np.arange(1.0, 16), 2 * np.sqrt(ratio)
    s[ROTATED], s[EXP] = (ratio, 1, 0.6 * w, 0.8 * w), (np.log(ratio), 1, ratio)
    s[POWER] = ratio, 1, ratio**0.3
    return jnp.asarray(s)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bits", [-38, -4, 0, 10, 40])
def test_the_boundary_stays_to_a_few_roundings_at_any_level(dtype, bits):
    s, levels = on_boundary(2.0**bits).astype(dtype), np.array([bits / 2, bits, bits], dtype)
    mixing, eps = BOOSTS.mixing(levels), np.finfo(dtype).eps
    boosted = BOOSTS.times(mixing, s)
    assert (boosted[:5] == s[:5]).all()
    assert_allclose(boosted[ROTATED] / 2 ** (bits / 2), [2, 0, 1.2, 1.6], rtol=4 * eps)
    assert_allclose(boosted[EXP], [0, 1, 1], atol=abs(bits) * eps)
    # In float64, the test's own power has the rounding of its exponent.
    assert_allclose(boosted[POWER], 1, rtol=max(4 * eps, 4e-15))
    assert_allclose(BOOSTS.times(BOOSTS.inverse(mixing), boosted), s, rtol=4 * eps)


def test_the_transpose_is_that_of_the_matrix():
    mixing = BOOSTS.mixing(np.array([2.0, -3.0, 5.0]))
    matrix, transpose = (
        jax.vmap(lambda x, each=each: BOOSTS.times(each, x))(np.eye(CONE.size))
        for each in (mixing, BOOSTS.transpose(mixing))
    )
    assert_allclose(transpose, matrix.T)


def test_a_small_row_counts_only_as_far_as_it_is_known_to_be_small():
    s, levels = on_boundary(2.0**-20), np.array([-1.0, -2.0, 0.0])
    z, gaps = Bounded(0 * s, 1 + 0 * s), np.zeros(3)
    assert_allclose(imbalance(BOOSTS, levels, Bounded(s, abs(s)), z, gaps).levels, [-9, -18, -20])
    assert_allclose(imbalance(BOOSTS, 0 * levels, Bounded(s, jnp.maximum(abs(s), 1)), z, gaps), 0)


MATRICES = Boosts(js.Cone(nonneg=1, psd=(3, 2), exp=1))
V, W = np.array([1.0, 2.0, 2.0]), np.array([2.0, 1.0, -2.0])  # orthogonal


def rows(*matrices):
    blocks = [vec(jnp.asarray(each)) for each in matrices]
    return jnp.concatenate([np.ones(1), *blocks, np.array([0, 1.0, 1.0])])


def test_a_matrix_is_scaled_on_both_sides():
    X, Y, d = np.outer(V, W) + np.outer(W, V), np.ones((2, 2)), 2.0 ** np.array([-1, 3, 0, 5, -2])
    boosted = MATRICES.times(MATRICES.mixing(np.append(0, -2 * np.log2(d))), rows(X, Y))
    assert (boosted == rows(X * np.outer(d[:3], d[:3]), np.outer(d[3:], d[3:]))).all()


def test_complementary_matrices_show_their_units_unless_their_products_fade():
    d, unknown = 2.0 ** np.array([-8, 0, 8]), jnp.full(MATRICES.cone.size, np.inf)

    def change(S, Z, gap):
        s, z = (Bounded(rows(each, np.eye(2)), unknown) for each in (S, Z))
        return imbalance(MATRICES, np.zeros(6), s, z, np.array([0, gap, 2])).levels[1:]

    S, Z = np.outer(V * d, V * d), np.outer(W / d, W / d)
    assert_allclose(change(S, Z, 1e-6), [-16, 0, 16, 0, 0], atol=2)
    assert_allclose(change(np.diag([1, 1e-9, 1]), np.diag([1e-9, 1, 1e-9]), 3e-9), 0)
