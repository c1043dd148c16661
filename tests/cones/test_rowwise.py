"""The closed forms on the solvers' hot path, held to autodiff and to their defining identities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js
from jaxsoc._cones.algebra.blockwise import smooth_project
from jaxsoc._cones.rows import rowwise

CONES = [js.Cone(2, 3), js.Cone(2, 2, (3, 1, 5, 3, 2)), js.Cone(1, 2, (40, 3, 30, 3))]
CONES += [js.Cone(1, 2, (2, 3) * 42)]  # the three ways to sum over blocks are all here


def matrix(operator, cone, careful=False):
    return jax.vmap(lambda y: operator.apply(y, cone, careful))(jnp.eye(cone.size))


@pytest.mark.parametrize("cone", CONES)
def test_split_matches_autodiff(cone):
    @jax.jit
    def both(v, mu):
        parts = rowwise.split(v, mu, cone)
        slope, drift = jax.jacfwd(smooth_project, (0, 1))(v, mu, cone)
        s = smooth_project(v, mu, cone)
        ours = parts.s, parts.z, matrix(parts.s_slope, cone), matrix(parts.z_slope, cone, True)
        return (*ours, parts.drift), (s, s - v, slope, jnp.eye(cone.size) - slope, drift)

    rng = np.random.default_rng(0)
    general = rng.normal(size=cone.size)
    on_axis = np.where(rowwise.rows(cone).tail, 0, general)
    for v in general, on_axis, 0 * general:
        for mu in 0.0, 1e-3, 0.7:
            for ours, theirs in zip(*both(v, mu), strict=True):
                assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("cone", CONES)
def test_projection_matches_the_public_one(cone):
    v = np.random.default_rng(1).normal(size=cone.size)
    for dual in False, True:
        ours, theirs = (jax.jit(m.project, static_argnums=(1, 2)) for m in (rowwise, js.jordan))
        assert_allclose(ours(v, cone, dual), theirs(v, cone, dual), atol=1e-14)
