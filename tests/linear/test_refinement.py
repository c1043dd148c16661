"""Refinement tells a direction that is softer than the regularisation from a null one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsoc import Cone
from jaxsoc._linear.kkt import system
from jaxsoc._linear.kkt.matrix import arranged
from jaxsoc._linear.kkt.plan import plan_for
from jaxsoc._linear.kkt.refinement import Effort, refined

N, ROWS, MEMBERS = 10, 3, 32


def systems(softness):
    """Programs with equations alone, whose P has this curvature along one direction they allow."""
    rng, matrices, directions = np.random.default_rng(0), [], []
    for _ in range(MEMBERS):
        basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
        P = basis * np.r_[softness, rng.uniform(0.3, 1, N - 1)] @ basis.T
        A = rng.normal(size=(ROWS, N - 1)) @ basis[:, 1:].T / 3
        matrices.append(np.block([[P, A.T], [A, np.zeros((ROWS, ROWS))]]))
        directions.append(np.r_[basis[:, 0], np.zeros(ROWS)])
    rhs = np.array(directions) + rng.normal(size=(MEMBERS, N + ROWS)) / 10
    return np.array(matrices, np.float32), rhs.astype(np.float32)


@jax.jit
def refine(Z, rhs):
    plan = plan_for(N, Cone(zero=ROWS), None, None, True, True, False)
    matrix = arranged(plan.layout, Z[:, :N, :N], Z[:, N:, :N])
    matrix = matrix.scaled(jnp.ones((plan.layout.size, MEMBERS), Z.dtype))
    one = jnp.ones((1, MEMBERS), Z.dtype)  # the row that stands in for the empty cone
    slopes, floor = plan.layout.stack.project(one)[2], system.pivot_floor(Z.dtype) * one[0]
    solve, rhs = system.factor(plan, matrix, slopes, floor), jnp.concatenate([rhs.T, 0 * one])
    return refined(matrix, solve, rhs, one + 0 * rhs, Effort(1e-3, 20, 8), one[0] > 0)


@pytest.mark.parametrize("softness", [1e-4, 1e-5, 3e-6])
def test_a_soft_direction_is_solved_for(softness):
    Z, rhs = systems(softness)
    exact = np.linalg.solve(Z.astype(float), rhs[..., None])[:, :N, 0]
    found = refine(Z, rhs)
    error = np.linalg.norm(found.direction.w[:N].T - exact, axis=1)
    assert (error <= 0.1 * np.linalg.norm(exact, axis=1)).all()
    assert found.soft.all() and not found.singular.any()


def test_a_null_direction_is_reported_and_not_followed():
    found = refine(*systems(0.0))
    assert found.singular.all() and not found.met.any()
    assert np.abs(found.direction.w).max() < 10 / system.pivot_floor(np.float32)
