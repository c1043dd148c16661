"""The compensated residual, against float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsoc import Cone
from jaxsoc._linear.kkt.compensated import residual_of
from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.kkt.plan import full

N, ROWS, MEMBERS, EPS = 30, 20, 8, np.finfo(np.float32).eps


def errors(misjudged):
    """In roundings of each equation's terms, which are given as this many times their size."""
    rng = np.random.default_rng(0)
    layout = Layout(N, Cone(zero=5, nonneg=ROWS - 5), full(N, N), full(ROWS, N), False, True)
    rows, columns = layout.entries

    def drawn(count):
        return np.float32(rng.normal(size=(count, MEMBERS)) * 10 ** rng.uniform(-3, 3, (count, 1)))

    values, w, s = drawn(len(rows)), drawn(N + ROWS), np.float32(1e-9) * drawn(ROWS - 5)
    Z = np.zeros((N + ROWS, N + ROWS, MEMBERS))
    Z[rows, columns] = values
    Z[:N, N:] = Z[N:, :N].swapaxes(0, 1)
    products = Z * w[None]
    image, terms = products.sum(axis=1) + np.pad(s, ((N + 5, 0), (0, 0))), abs(products).sum(axis=1)
    matrix, rhs = Kkt(layout, jnp.pad(values, ((0, 1), (0, 0))), None, None), np.float32(image)
    found = jax.jit(residual_of)(matrix, w, s, rhs, np.float32(misjudged * terms))
    return abs(found - (image - rhs)) / (EPS * terms)


@pytest.mark.parametrize("misjudged", [0.3, 1, 30])
def test_it_resolves_a_hundredth_of_a_rounding(misjudged):
    assert errors(misjudged).max() < 0.01


@pytest.mark.parametrize("misjudged", [0, 1e-6, 1e12])
def test_wrong_terms_leave_it_as_good_as_a_plain_sum(misjudged):
    assert errors(misjudged).max() < 4
