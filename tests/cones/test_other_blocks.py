"""`jordan`, `smoothing` and the differentiable projection on the later kinds of block."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxsoc import Cone, jordan, smoothing
from jaxsoc._cones.algebra.blockwise import smooth_project

CONE = Cone(psd=(4,))
EVERY = Cone(1, 1, (2,), psd=(2,), exp=5, power=(0.3, 0.3, 0.5, 0.8))
ROOT_2 = np.sqrt(2)
ROWS, COLUMNS = np.tril_indices(4)
WEIGHTS = np.where(ROWS == COLUMNS, 1, ROOT_2)


def vec(matrix):
    return matrix[ROWS, COLUMNS] * WEIGHTS


def with_eigenvalues(*values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    return basis * values @ basis.T


A, B = with_eigenvalues(-1, 0.5, 2, 3, seed=1), with_eigenvalues(-2, -1, 0.3, 1, seed=2)
REPEATED = [(2, 2, 2, 2), (0.5, 0.5, 3, 3), (1, 1 + 1e-9, 1 + 1e-4, 2), (1, 1.004, 1.008, 1.012)]


def along(function, order):
    """The values of function(x + t·d) and its derivatives in t, the modes taken in turn."""

    def derivatives(x, d, weights):
        found = [lambda t: function(x + t * d) @ weights]
        for k in range(order):
            found.append((jax.jacfwd if k == 1 else jax.grad)(found[-1]))
        return jnp.stack([f(jnp.zeros((), x.dtype)) for f in found])

    return jax.jit(derivatives)


def test_vec_and_mat_keep_the_documented_order():
    matrix, block = [[1, 2, 4], [2, 3, 5], [4, 5, 6]], [1, 2 * ROOT_2, 3, 4 * ROOT_2, 5 * ROOT_2, 6]
    assert_allclose(jordan.vec(matrix), block)
    assert_allclose(jordan.mat([block] * 2), [matrix] * 2)
    assert_allclose(jordan.vec([[[0, 2], [0, 0]]]), [[0, ROOT_2, 0]])
    with pytest.raises(ValueError, match="square"):
        jordan.vec(np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"k\(k \+ 1\)/2"):
        jordan.mat(np.ones(4))


def test_the_algebra_is_that_of_symmetric_matrices():
    @jax.jit
    def found(x, y):
        return [
            jordan.product(x, y, CONE),
            jordan.arrow(x, CONE) @ y,
            jordan.identity(CONE),
            jordan.inverse(x, CONE),
            jordan.sqrt(jordan.product(x, x, CONE), CONE),
            smoothing.chks(x, y, CONE, 0.5),
            smoothing.fischer_burmeister(x, y, CONE, 0.5),
            jordan.sqrt(x, CONE),
        ]

    root, eye = scipy.linalg.sqrtm, np.eye(4)
    expected = [(A @ B + B @ A) / 2] * 2 + [eye, np.linalg.inv(A), root(A @ A)]
    expected += [A + B - root((A - B) @ (A - B) + eye), A + B - root(A @ A + B @ B + eye / 2)]
    assert_allclose(found(vec(A), vec(B)), [*map(vec, expected), np.full(10, np.nan)], atol=1e-13)


def test_a_complementary_pair_with_a_shared_null_space_is_a_root():
    x, y = vec(with_eigenvalues(0, 0, 1, 2)), vec(with_eigenvalues(3, 0, 0, 0))
    for function in (smoothing.fischer_burmeister, smoothing.natural_residual):
        assert_allclose(function(x, y, CONE), 0, atol=1e-14)


def test_the_spectrum_of_a_mixed_cone_has_a_row_for_each_block():
    cone = Cone(0, 1, (2,), psd=(4, 1))
    x = np.concatenate([[5, 1, 2], vec(A), [7]])
    (values, frame), det = jax.jit(lambda x: (jordan.spectral(x, cone), jordan.det(x, cone)))(x)
    assert_allclose(values, [[5] * 4, [-1, -1, -1, 3], [-1, 0.5, 2, 3], [7] * 4])
    assert_allclose((np.repeat(values, [1, 2, 10, 1], axis=0).T * frame).sum(axis=0), x)
    assert_allclose(det, [25, -3, -3, 7])


def exponential(x):
    return jordan.apply(jnp.exp, x, CONE)


def smoothed(x):
    return smooth_project(x - vec(np.eye(4)), 0.5, CONE)


@pytest.mark.parametrize(
    ("function", "reference"),
    [
        (exponential, scipy.linalg.expm),
        (lambda x: jordan.sqrt(x, CONE), scipy.linalg.sqrtm),
        (lambda x: jordan.inverse(x, CONE), np.linalg.inv),
        (
            smoothed,
            lambda X: (X - (e := np.eye(len(X))) + scipy.linalg.sqrtm((X - e) @ (X - e) + e)) / 2,
        ),
    ],
    ids=["apply", "sqrt", "inverse", "smooth_project"],
)
def test_three_derivatives_are_right_at_repeated_eigenvalues(function, reference):
    derivatives = along(function, 3)
    for values in REPEATED:
        # The function of a block bidiagonal matrix holds the Taylor coefficients.
        X = with_eigenvalues(*values)
        row = reference(np.kron(np.eye(4), X) + np.kron(np.eye(4, k=1), B))[:4].real
        expected = np.array([np.sum(part * A) for part in np.split(row, 4, axis=1)]) * [1, 1, 2, 6]
        found = derivatives(vec(X), vec(B), vec(A))
        assert_allclose(found[:2], expected[:2], rtol=1e-9)
        assert_allclose(found[2:], expected[2:], rtol=1e-5)


def test_apply_differentiates_what_its_function_closes_over():
    X = with_eigenvalues(1, 1, 2, 2)
    found = jax.jit(jax.jacrev(lambda a: jordan.apply(lambda t: jnp.exp(a * t), vec(X), CONE)))(1.0)
    assert_allclose(found, vec(X @ scipy.linalg.expm(X)), atol=1e-13)


def test_equal_eigenvalues_share_their_derivative():
    x, d = vec(np.diag([1.0, 1, 2, 3])), vec(A)
    found = jax.jit(lambda x, d: jax.jvp(lambda x: jordan.eigenvalues(x, CONE), (x,), (d,))[1])(
        x, d
    )
    assert_allclose(found[0], [*[(A[0, 0] + A[1, 1]) / 2] * 2, A[2, 2], A[3, 3]])


@jax.jit
def two_derivatives(point, d, weights):
    """Of the projection on EVERY along d, where the last entry of the point is μ."""
    return along(lambda p: smooth_project(p[:-1], p[-1], EVERY), 2)(point, d, weights)


def every_region(mu):
    rng = np.random.default_rng(3)
    exp = [[1, 0.5, 0.2], [0.3, -1, 2], [-1, 1, 2], [1, -1, -2], [-1, -2, 1]]
    power = [[1, -0.5, 2], [2, 1, 0.5], [-1, -2, 0.5], [0.2, 0.3, -1]]
    point = np.concatenate([[1, 1, 1, 2, -1, 0, -1], np.ravel(exp + power), [mu]])
    return point, np.append(rng.normal(size=EVERY.size), mu), rng.normal(size=EVERY.size)


@pytest.mark.parametrize("mu", [0, 0.3])
@pytest.mark.slow
def test_derivatives_of_the_projection_match_differences(mu):
    point, d, weights = every_region(mu)
    ahead, behind = (two_derivatives(point + h * d, d, weights) for h in (1e-5, -1e-5))
    assert_allclose(two_derivatives(point, d, weights)[1:], (ahead - behind)[:2] / 2e-5, rtol=1e-7)


def test_derivatives_of_the_projection_hold_in_float32_and_are_finite_at_kinks():
    single = along(lambda v: jordan.project(v, Cone(exp=5)), 2)
    point, d, weights = every_region(0)
    weights[:7] = weights[22:] = 0
    own = [x[7:22].astype(np.float32) for x in (point, d, weights)]
    assert_allclose(single(*own), two_derivatives(point, d, weights), rtol=1e-4)
    for kinks in np.random.default_rng(4).integers(-1, 2, (30, EVERY.size)):
        assert np.isfinite(two_derivatives(np.append(kinks, 0.0), d, 1 + weights)).all()
        assert np.isfinite(single(kinks[:15].astype(np.float32), *own[1:])).all()


def test_a_point_is_the_difference_of_its_two_projections():
    cone = Cone(zero=1, exp=1)
    project = jax.jit(lambda x, dual: jordan.project(x, cone, dual))
    s, z = np.array([0, 1, 1, np.e]), np.array([-5, -1, 0, 1 / np.e])
    v = s - z
    assert_allclose([project(v, False), project(-v, True)], [s, z], atol=1e-14)


@pytest.mark.parametrize("cone", [Cone(exp=1), Cone(power=(0.5,))])
def test_a_cone_without_a_jordan_algebra_is_refused_with_advice(cone):
    x = np.ones(3)
    for call in (jordan.product, smoothing.chks, lambda x, _, cone: jordan.identity(cone)):
        with pytest.raises(ValueError, match=r"no Jordan algebra.*ConeProgram"):
            call(x, x, cone)
