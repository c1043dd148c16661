"""Dense products and factorisations of a batch, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsoc._linear import dense


@pytest.mark.parametrize("order", [5, 63, 64, 77])
@pytest.mark.parametrize("own", [1, 3])
def test_the_upper_triangle_of_a_product_is_right(order, own):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(own, order, 9)), rng.normal(size=(3, 9, order))
    assert_allclose(np.triu(jax.jit(dense.upper_product)(a, b)), np.triu(a @ b), atol=1e-13)


@pytest.mark.parametrize("order", [7, 70])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "unsymmetric"])
def test_members_are_solved_whatever_the_guess(kind, order):
    """Only the indefinite ones belie the guess, so that LU must take over from Cholesky."""
    rng = np.random.default_rng(0)
    root, rhs = rng.normal(size=(3, order, order)), rng.normal(size=(order, 3))
    matrices = {
        "definite": root @ root.mT + np.eye(order),
        "indefinite": root + root.mT,
        "unsymmetric": root,
    }[kind]
    solve = jax.jit(lambda matrices, guess, rhs: dense.members(matrices, guess)(rhs))
    exact = np.linalg.solve(matrices, rhs.T[..., None])[..., 0].T
    assert_allclose(solve(matrices, kind != "unsymmetric", rhs), exact, atol=1e-9)
