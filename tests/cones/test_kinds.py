"""Every kind of cone against the definitions in `Kind`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cone_samples import KINDS, barrier, complementary, contains, exponents, hard_points
from numpy.testing import assert_allclose

from jaxsoc import Cone
from jaxsoc._cones.algebra import block
from jaxsoc._cones.kinds.catalogue import groups_of
from jaxsoc._cones.kinds.nonsymmetric import Nonsymmetric
from jaxsoc._cones.kinds.second_order import SecondOrder
from jaxsoc._cones.kinds.semidefinite import Semidefinite

MEMBERS = 64  # every call has so many, so that each function compiles once

every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def in_batches(function, *arrays):
    """Call a function MEMBERS members at a time, and return float64."""
    total = arrays[0].shape[-1]
    index = np.resize(np.arange(total), (-(-total // MEMBERS), MEMBERS))
    results = [function(*(array[..., part] for array in arrays)) for part in index]
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {arrays[0].dtype}
    return jax.tree.map(lambda *xs: np.concatenate(xs, -1, dtype=float)[..., :total], *results)


def matrices(kind, slopes):
    return kind.entries(slopes.frame, slopes.s), kind.entries(slopes.frame, slopes.z)


@functools.partial(jax.jit, static_argnums=0)
def _split(kind, v, mu):
    s, z, slopes = kind.split(v, mu)
    return s, z, *matrices(kind, slopes), kind.apply(slopes.frame, slopes.s, v)


@functools.partial(jax.jit, static_argnums=0)
def _step(kind, s, z, ds, dz, target):
    slopes, pair = kind.scaling(s, z)
    correction = kind.correction(pair, ds, dz, target)
    return *matrices(kind, slopes), correction, kind.inverse_step(pair, ds, dz)


@functools.partial(jax.jit, static_argnums=0)
def derivatives(kind, s, a, b):
    """∇f(s), ∇²f(s) and ∇³f(s)[a, ∇²f(s)⁻¹b]."""

    def one(s, a, b, alpha):
        gradient = jax.grad(lambda s: barrier(kind, s, alpha))
        hessian, change = jax.jvp(jax.jacfwd(gradient), (s,), (a,))
        return gradient(s), hessian, change @ jnp.linalg.solve(hessian, b)

    return jax.vmap(jax.vmap(one, -1, -1), (-1, -1, -1, None), -1)(s, a, b, exponents(kind)[:, 0])


def split(kind, v, mu):
    return in_batches(functools.partial(_split, kind), v, np.full(v.shape[-1], mu, v.dtype))


def step(kind, s, z, ds, dz, target=0.0):
    target = np.full(s.shape[-1], target, s.dtype)
    return in_batches(functools.partial(_step, kind), s, z, ds, dz, target)


def times(matrix, x):
    return np.einsum("ij...,j...->i...", matrix, x)


def identity(kind):
    return np.eye(kind.size)[:, :, None, None]


def normal(kind, rng, members=MEMBERS):
    return rng.normal(size=(kind.size, kind.count, members))


def interior(kind, rng, mu=1.0):
    """A pair off the central path: each is on it with another partner."""
    v = normal(kind, rng)
    return split(kind, v, mu)[0], split(kind, v + mu * normal(kind, rng), mu)[1]


@every_kind
@both_precisions
@pytest.mark.parametrize("smoothing", [0, 1e-12, 1e-6, 1e-3, 1, 1e3])
def test_split_meets_its_conditions_to_rounding(kind, dtype, smoothing):
    v = hard_points(kind, np.random.default_rng(0), 100).astype(dtype)
    mu = (smoothing * np.abs(v).max(axis=(0, 1))).astype(dtype)
    s, z, D, C, Dv = split(kind, v, mu)
    v, mu, eps = v.astype(float), mu.astype(float), 32 * float(np.finfo(dtype).eps)
    size = np.maximum(np.linalg.norm(v, axis=0), mu) + 1e-10
    nudge = eps * size * np.asarray(kind.center(float))
    assert contains(kind, s + nudge).all() and contains(kind, z + nudge, dual=True).all()
    assert (np.abs(s - z - v) <= eps * size).all()
    assert (np.abs((s * z).sum(axis=0) - kind.degree / kind.count * mu**2) <= eps * size**2).all()
    assert np.abs(D + C - identity(kind)).max() <= eps
    assert (np.abs(Dv - times(D, v)) <= eps * size).all()
    assert all(np.linalg.eigvalsh(matrix.T).min() >= -eps for matrix in (D, C))
    if not smoothing:  # the projection is homogeneous
        assert (np.abs(Dv - s) <= eps * size).all()


@every_kind
@both_precisions
def test_projection_finds_a_planted_pair(kind, dtype):
    rng = np.random.default_rng(1)
    s, z = complementary(kind, rng, 4 * MEMBERS, spread=4)
    s, z = (x * 10 ** rng.uniform(-3, 3, x.shape[1:]) for x in (s, z))
    found = split(kind, (s - z).astype(dtype), 0)
    bound = 32 * np.finfo(dtype).eps * np.linalg.norm(s - z, axis=0)
    assert (np.abs(found[0] - s) <= bound).all() and (np.abs(found[1] - z) <= bound).all()


@every_kind
@pytest.mark.parametrize("mu", [0.03, 1])
def test_smoothing_is_the_proximal_map_of_the_barrier(kind, mu):
    v = normal(kind, np.random.default_rng(2)).astype(np.float32)
    s, z, D, *_ = split(kind, v.astype(float), mu)
    gradient, hessian, _ = derivatives(kind, s, s, z)
    assert_allclose(z, -(mu**2) * gradient, rtol=1e-9, atol=1e-11)
    assert_allclose(D.T, np.linalg.inv((identity(kind) + mu**2 * hessian).T), atol=1e-9)
    assert_allclose(split(kind, v, mu)[2], D, atol=3e-5)


@every_kind
def test_the_slopes_of_the_projection_are_its_jacobian(kind):
    rng = np.random.default_rng(3)
    v, dv = (normal(kind, rng, 4 * MEMBERS).astype(np.float32).astype(float) for _ in range(2))
    D, ahead, behind = split(kind, v, 0)[2], *(split(kind, v + h * dv, 0)[0] for h in (1e-6, -1e-6))
    assert_allclose(times(D, dv), (ahead - behind) / 2e-6, atol=1e-7)
    assert_allclose(split(kind, v.astype(np.float32), 0)[2], D, atol=1e-4)


@every_kind
def test_the_center_is_its_own_partner(kind):
    s, z, *_ = split(kind, np.zeros((kind.size, kind.count, 1)), 1)
    assert_allclose([s, z], [kind.center(float)] * 2, atol=1e-14)


@pytest.mark.parametrize("kind", [KINDS["nonnegative"], KINDS["second_order"]])
@pytest.mark.parametrize("mu", [0, 0.1])
def test_closed_forms_agree_with_autodiff(kind, mu):
    v = normal(kind, np.random.default_rng(4))
    v[1:, :, :4], v[:, :, 0] = 0, 0  # the axis and the apex
    s, _, D, *_ = split(kind, v, mu)
    for function, expected in ((block.smooth_project, s), (jax.jacfwd(block.smooth_project), D)):
        mapped = jax.vmap(jax.vmap(function, (-1, None), -1), (-1, None), -1)
        assert_allclose(jax.jit(mapped)(v, float(mu)), expected, atol=1e-14)


@every_kind
@pytest.mark.parametrize(("dtype", "mu"), [(np.float32, 1), (np.float32, 0.02), (np.float64, 1e-4)])
@pytest.mark.parametrize("ratio", [1e-4, 1, 1e4])
def test_scaling_takes_z_to_s(kind, dtype, mu, ratio):
    s, z = interior(kind, np.random.default_rng(5), mu)
    s, z = (ratio * s).astype(dtype), (z / ratio).astype(dtype)
    D, C, *_ = step(kind, s, z, s, z)
    eps, norm = 32 * np.finfo(dtype).eps, functools.partial(np.linalg.norm, axis=0)
    size = norm(times(np.abs(C), np.abs(s)) + times(np.abs(D), np.abs(z)))
    assert (norm(times(C, s) - times(D, z)) <= eps * (1 + mu**-2) * size).all()
    assert np.abs(D + C - identity(kind)).max() <= eps


@every_kind
def test_scaling_on_the_central_path_is_that_of_the_smoothing(kind):
    s, z, D, *_ = split(kind, normal(kind, np.random.default_rng(6)), 0.3)
    assert_allclose(step(kind, s, z, s, z)[0], D, atol=1e-10)


@every_kind
def test_scaling_and_centering_use_the_gradient_of_the_conjugate(kind):
    rng = np.random.default_rng(7)
    s, z = interior(kind, rng)
    D, C, correction, _ = step(kind, s, z, 0 * s, 0 * z, target=0.25)
    shadow = -correction / 0.25
    assert_allclose(-derivatives(kind, shadow, s, z)[0], z, atol=1e-6)
    assert_allclose(times(C, shadow), times(D, -derivatives(kind, s, s, z)[0]), atol=1e-9)


@every_kind
def test_the_correction_is_the_third_derivative_of_the_barrier(kind):
    rng = np.random.default_rng(8)
    s, z = interior(kind, rng)
    if not isinstance(kind, Nonsymmetric):  # Mehrotra's term is the same on the central path only
        s, z, *_ = split(kind, s - z, 0.7)
    ds, dz = normal(kind, rng), normal(kind, rng)
    D, C, correction, _ = step(kind, s, z, ds, dz)
    assert_allclose(times(C, correction), times(D, -derivatives(kind, s, ds, dz)[2] / 2), atol=1e-9)


@every_kind
@pytest.mark.parametrize(("dtype", "mu"), [(np.float32, 0.1), (np.float64, 1), (np.float64, 1e-3)])
def test_the_longest_step_ends_at_the_boundary(kind, dtype, mu):
    rng = np.random.default_rng(9)
    s, z = interior(kind, rng, mu)
    ds, dz = normal(kind, rng) * mu - s, normal(kind, rng) * mu - z
    s, z, ds, dz = (x.astype(dtype) for x in (s, z, ds, dz))
    inverse = step(kind, s, z, ds, dz)[3]

    def inside(length):
        return contains(kind, s + length * ds) & contains(kind, z + length * dz, dual=True)

    assert inside(0.995 / np.maximum(inverse, 0.5)).all()
    # The bound is loosest where an entry of an exponential or power block all but vanishes.
    short = inverse > 0.5
    assert not inside(1.5 / inverse)[short].any() and inside(1.02 / inverse)[short].mean() < 0.25
    assert (step(kind, s, z, s, z)[3] <= 0).all()


@every_kind
@both_precisions
def test_a_pair_that_rounding_put_on_the_boundary_gives_no_nan(kind, dtype):
    rng = np.random.default_rng(10)
    center = 1e-3 * np.finfo(dtype).eps * np.asarray(kind.center(float))
    s, z = ((x + center).astype(dtype) for x in complementary(kind, rng, MEMBERS))
    assert all(np.isfinite(x).all() for x in step(kind, s, z, -s, -z, 1e-6))


def test_low_rank_adds_up_to_the_entries():
    kind = SecondOrder(8, 2)

    @jax.jit
    def both(v):
        slopes = kind.split(v, jnp.full(MEMBERS, 0.1)).slopes
        return kind.low_rank(slopes.frame, slopes.s), kind.entries(slopes.frame, slopes.s)

    (diagonal, added, removed), D = jax.device_get(both(normal(kind, np.random.default_rng(11))))
    outer = added[:, None] * added - removed[:, None] * removed
    assert_allclose(diagonal * identity(kind) + outer, D, atol=1e-14)


def test_a_large_matrix_meets_the_same_definitions():
    kind, rng = Semidefinite(13 * 14 // 2, 1), np.random.default_rng(12)
    s, z = complementary(kind, rng, MEMBERS)
    assert_allclose(split(kind, s - z, 0)[:2], [s, z], atol=1e-14)
    s, z = interior(kind, rng)
    D, C, *_ = step(kind, s, z, s, z)
    assert_allclose(times(C, s), times(D, z), atol=1e-12)


def test_the_catalogue_gives_each_row_to_its_kind():
    cone = Cone(1, 1, (3,), psd=(2, 1, 3, 2), exp=1, power=(0.5, 0.2))
    found = [(type(kind).__name__, rows.T.tolist()) for kind, rows in groups_of(cone)]
    assert found == [
        ("Nonnegative", [[1], [8]]),
        ("SecondOrder", [[2, 3, 4]]),
        ("Semidefinite", [[5, 6, 7], [15, 16, 17]]),
        ("Semidefinite", [[9, 10, 11, 12, 13, 14]]),
        ("Exponential", [[18, 19, 20]]),
        ("Power", [[21, 22, 23], [24, 25, 26]]),
    ]
