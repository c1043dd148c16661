"""The smoothing functions and the smoothed projection: values, derivatives and kinks."""

import decimal

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_jordan import (
    BLOCKS,
    DIRECTION,
    KINKS,
    MIXED,
    ONE,
    batched,
    cauchy_derivatives,
    check_both_modes,
    close,
    continued,
    derivatives,
    lifted,
)

from jaxsoc import Cone, jordan, smoothing
from jaxsoc._cones.algebra.blockwise import smooth_project

both = pytest.mark.parametrize("name", ["fischer_burmeister", "chks"])


def square(x):
    return np.r_[x @ x, 2 * x[0] * x[1:]]


def radicand(name, x, y, mu):
    w = square(x - y) if name == "chks" else square(x) + square(y)
    w[0] += (4 if name == "chks" else 2) * mu * mu
    return w


def exact(name, x, y, mu):
    """The definition for one block, in 80-digit arithmetic."""
    with decimal.localcontext(prec=80):
        x, y, (mu,) = (np.array([decimal.Decimal(float(a)) for a in v]) for v in (x, y, [mu]))
        w = radicand(name, x, y, mu)
        head = ((w[0] + abs(w[0] ** 2 - sum(w[1:] ** 2)).sqrt()) / 2).sqrt()
        return (x + y - np.r_[head, w[1:] / (2 * head)]).astype(float)


def packed(name, cone=ONE):
    """The function of one vector (x, y, μ)."""
    n = cone.size
    return lambda v: getattr(smoothing, name)(v[:n], v[n:-1], cone, v[-1])


@both
def test_values_match_an_eigendecomposition(name):
    v = np.random.default_rng(0).normal(size=(30, 21))
    v[:10, -1] = 0
    found = batched(packed(name, MIXED), v)
    for result, x, y, mu in zip(found, v[:, :10], v[:, 10:20], v[:, 20], strict=True):
        roots = [lifted(np.sqrt, radicand(name, x[rows], y[rows], mu)) for rows in BLOCKS]
        close(result, x + y - np.concatenate(roots), 1e-12)


def test_natural_residual_is_its_definition():
    def sides(x, y):
        return smoothing.natural_residual(x, y, MIXED), x - jordan.project(x - y, MIXED)

    close(*batched(sides, *np.random.default_rng(1).normal(size=(2, 50, 10))))


@both
def test_zeros_lie_on_the_central_path(name):
    def residual(x, mu):
        return getattr(smoothing, name)(x, mu**2 * jordan.inverse(x, ONE), ONE, mu)

    rng = np.random.default_rng(2)
    close(batched(residual, rng.normal(size=(50, 3)) + [[6, 0, 0]], rng.uniform(size=50)), 0)


@both
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_cancellation_or_overflow_near_complementary_pairs(name, dtype):
    rng, count = np.random.default_rng(3), 400
    u = rng.normal(size=(count, 2))
    radius = np.linalg.norm(u, axis=1)
    weight = rng.choice([0, 1e-9, 1e-4, 1], size=(count, 1))
    v = np.c_[np.c_[radius, u], weight * np.c_[radius, -u], np.zeros(count)]
    v += rng.choice([0, 1e-14, 1e-8, 1e-4], size=(count, 1)) * rng.normal(size=v.shape)
    v = (v * 10 ** rng.uniform(-15, 15, size=(count, 1))).astype(dtype)
    found = batched(packed(name), v)
    error = np.linalg.norm(found - [exact(name, p[:3], p[3:6], p[6]) for p in v], axis=1)
    size = np.linalg.norm(v[:, :3], axis=1) + np.linalg.norm(v[:, 3:6], axis=1)
    assert found.dtype == dtype
    assert np.max(error / size) <= 4 * np.finfo(dtype).eps


@both
def test_a_nonnegative_row_keeps_its_smaller_argument(name):
    v = np.array([[1e15, 1e-15, 0], [-1e-15, 1e15, 0], [1e-15, 1e-15, 1e15]], np.float32)
    expected = [exact(name, p[:1], p[1:2], p[2]) for p in v]
    assert_allclose(batched(packed(name, Cone(nonneg=1)), v), expected, rtol=1e-6)


@both
def test_three_derivatives_in_x_y_and_mu(name):
    def reference(v):
        return v[:3] + v[3:6] - continued(np.sqrt, radicand(name, v[:3], v[3:6], v[6]))

    v = np.array(
        [
            [0, 0, 0, 0, 0, 0, 1],
            [2, 0, 0, -1, 0, 0, 1],
            [2, 1e-9, 0, 1, 0, 0, 1],
            [1, 1, 0, 1, -1, 0, 1],
            [1, 1, 0, 0, 0, 0, 1],
            [3, 0, 0, 1, 0, 0, 0],
            [0, 2, 0, 0, 0, 1, 0],
        ]
    )
    direction = np.array([0.3, -0.5, 0.8, 0.1, 0.4, -0.2, 0.3])
    found = batched(lambda v: derivatives(packed(name), v, direction), v)
    close(found, [cauchy_derivatives(reference, p, direction) for p in v], 1e-11)


@both
def test_derivatives_are_finite_at_kinks(name):
    v = np.array([np.r_[x[0], x, y[0], y, 0] for x in KINKS for y in KINKS])
    check_both_modes(packed(name, Cone(nonneg=1, soc=(3,))), v)


def test_fischer_burmeister_jacobians_at_kinks():
    w = np.array([[0.6], [0.8]])
    x, y = KINKS[1], -2 * KINKS[1]
    limit = np.block([[np.ones((1, 1)), w.T], [w, 4 * np.eye(2) - 3 * w @ w.T]])
    limit /= 2 * np.sqrt(2 * (x @ x + y @ y))
    v = np.array([np.r_[x, y, 0], np.zeros(7)])
    boundary, apex = batched(jax.jacfwd(packed("fischer_burmeister")), v)
    for columns, point in [(slice(0, 3), x), (slice(3, 6), y)]:
        close(boundary[:, columns], np.eye(3) - limit @ np.asarray(jordan.arrow(point, ONE)))
        close(apex[:, columns], (1 - np.sqrt(0.5)) * np.eye(3))


def test_smooth_projection_splits_a_vector_along_the_central_path():
    cone = Cone(zero=2, nonneg=MIXED.nonneg, soc=MIXED.soc)

    def split(v):
        s = smooth_project(v, 0.3, cone)
        gap = jordan.product(s[2:], (s - v)[2:], MIXED) - 0.3**2 * jordan.identity(MIXED)
        return s[:2], gap, jordan.eigenvalues(s[2:], MIXED)

    front, gap, values = batched(split, np.random.default_rng(4).normal(size=(50, 12)))
    assert_array_equal(front, 0)
    close(gap, 0)
    assert (values > 0).all()


def test_smooth_projection_of_extreme_rows():
    def f(v):
        return smooth_project(v, 1e-7, Cone(nonneg=4))

    v = np.array([np.inf, -np.inf, -1e15, np.nan], np.float32)
    value, slope = jax.jit(lambda v: (f(v), jax.grad(lambda v: f(v).sum())(v)))(v)
    assert_allclose(value, [np.inf, 0, 1e-29, np.nan], rtol=1e-6)
    close(slope[:3], [1, 0, 0])


def test_projection_jacobian_at_a_kink_is_the_smoothed_limit():
    jacobian = jax.jacfwd(lambda v, mu: smooth_project(v, mu, Cone(nonneg=1, soc=(3,))))
    v = np.tile(np.c_[KINKS[:, 0], KINKS], (2, 1))
    sharp, smoothed = np.split(batched(jacobian, v, np.repeat([0, 1e-6], len(KINKS))), 2)
    close(sharp, smoothed, 1e-6)
    close(sharp[0], np.eye(4) / 2)


def test_projection_derivatives_match_finite_differences():
    v = np.array([[0.2, 1, 0.5], [0, 1, 0.5], [-0.2, 1, 0.5], [1, 0, 0], [-1, 0, 0]])
    points = np.r_[v, v + 1e-5 * DIRECTION, v - 1e-5 * DIRECTION]
    found = batched(
        lambda v: derivatives(lambda v: smooth_project(v, 0.0, ONE), v, DIRECTION, 2), points
    )
    here, ahead, behind = np.split(found, 3)
    close(here[:, 1:], (ahead - behind)[:, :2] / 2e-5, 1e-8)


@both
def test_inputs_are_converted_and_checked(name):
    f, x = getattr(smoothing, name), np.ones(3, np.float32)
    assert jax.eval_shape(lambda: f(x, [1, 2, 3], ONE, np.float64(0.1))).dtype == np.float32
    assert f([], [], Cone()).shape == (0,)
    with pytest.raises(ValueError, match="^y must have shape"):
        f(x, x[:2], ONE)
    with pytest.raises(ValueError, match="^mu must be a scalar"):
        f(x, x, ONE, x)
    with pytest.raises(ValueError, match="^cone must have no zero rows"):
        f(x, x, Cone(zero=3))
