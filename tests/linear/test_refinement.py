"""Refinement tells a direction that is softer than the regularisation from a null one."""

import functools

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
OF_POLISH, OF_DERIVATIVE = Effort(1e-3, 20, 8), Effort(1e-10, 30, 5, memory=8)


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


def nearly_dependent(gaps):
    """Pairs of equations that differ by these gaps, each in a variable of its own."""
    rng, count = np.random.default_rng(0), len(gaps)
    A = np.pad(rng.normal(size=(MEMBERS, count, N - count)) / 3, ((0, 0), (0, 0), (count, 0)))
    A = np.concatenate([A, A + np.eye(count, N) * np.c_[gaps]], axis=1)
    Z = np.zeros((MEMBERS, N + 2 * count, N + 2 * count))
    Z[:, :N, :N], Z[:, N:, :N], Z[:, :N, N:] = np.eye(N), A, A.mT
    rhs = np.pad(rng.normal(size=(MEMBERS, N)), ((0, 0), (0, 2 * count)))
    return Z.astype(np.float32), rhs.astype(np.float32)


def errors(Z, rhs, found):
    exact = np.linalg.solve(Z.astype(float), rhs[..., None])[:, :N, 0]
    return np.linalg.norm(found.direction.w[:N].T - exact, axis=1) / np.linalg.norm(exact, axis=1)


@functools.partial(jax.jit, static_argnames="effort")
def refine(Z, rhs, effort=OF_POLISH, weights=1.0):
    plan = plan_for(N, Cone(zero=Z.shape[1] - N), None, None, True, True, False)
    matrix = arranged(plan.layout, Z[:, :N, :N], Z[:, N:, :N])
    matrix = matrix.scaled(jnp.ones((plan.layout.size, MEMBERS), Z.dtype))
    one = jnp.ones((1, MEMBERS), Z.dtype)  # the row that stands in for the empty cone
    slopes, floor = plan.layout.stack.project(one)[2], system.pivot_floor(Z.dtype) * one[0]
    solve, rhs = system.factor(plan, matrix, slopes, floor), jnp.concatenate([rhs.T, 0 * one])
    return refined(matrix, solve, rhs, weights + 0 * rhs, effort, one[0] > 0)


@pytest.mark.parametrize("softness", [1e-4, 1e-5, 3e-6])
def test_a_soft_direction_is_solved_for(softness):
    Z, rhs = systems(softness)
    found = refine(Z, rhs)
    assert (errors(Z, rhs, found) <= 0.1).all()
    assert (errors(Z, rhs, refine(Z, rhs, OF_DERIVATIVE)) <= 1e-2).all()
    assert found.soft.all() and not found.singular.any()


def test_a_null_direction_is_reported_and_not_followed():
    found = refine(*systems(0.0))
    assert found.singular.all() and not found.met.any()
    assert np.abs(found.direction.w).max() < 10 / system.pivot_floor(np.float32)


@pytest.mark.parametrize("gaps", [[3e-4], [1e-4], [3e-3, 1e-3, 5e-4], [1e-2, 3e-3, 1e-3, 5e-4]])
def test_nearly_dependent_equations_all_hold(gaps):
    """A gap's eigenvalue is about its square, and so may lie far below a rounding."""
    Z, rhs = nearly_dependent(gaps)
    assert (errors(Z, rhs, refine(Z, rhs, OF_DERIVATIVE)) <= 1e-2).all()


def test_redundant_equations_that_disagree_are_reported():
    Z, rhs = nearly_dependent([0.0])
    rhs[:, -1] = 1
    found = refine(Z, rhs)
    assert found.singular.all() and not found.met.any()


def test_uneven_weights_do_not_stall_it():
    Z, rhs = systems(1e-5)
    weights = 10 ** np.random.default_rng(0).uniform(-3, 3, (rhs.shape[1] + 1, MEMBERS))
    found = refine(Z, rhs, OF_POLISH, weights.astype(np.float32))
    assert found.met.all() and (errors(Z, rhs, found) <= 0.1).all()
