"""Feasible programs whose solutions a second-order block makes far larger than their data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js

N = 4
PROOFS = js.Status.PRIMAL_INFEASIBLE, js.Status.DUAL_INFEASIBLE


def squares(floors, cap):
    """Minimise t subject to x ≥ floors, t ≤ cap and ‖x‖² ≤ t, as the block (1 + t, 1 − t, 2x)."""
    A, members = np.zeros((2 * N + 3, N + 1)), len(floors)
    A[:N, :N], A[N : N + 3, N], A[N + 3 :, :N] = -np.eye(N), [1, -1, 1], -2 * np.eye(N)
    b = np.c_[-floors, cap * np.ones(members), np.ones((members, 2)), 0 * floors]
    q = np.tile(np.eye(N + 1)[N], (members, 1))
    return q, A, b


def solved(q, A, b, dtype):
    data = (np.asarray(each, dtype) for each in (q, A, b))
    cone = js.Cone(nonneg=N + 1, soc=[N + 2])
    return jax.device_get(jax.jit(js.solve_batch)(js.ConeProgram(None, *data, cone)))


def draws(scales):
    return np.geomspace(*scales, 48)[:, None] * np.random.default_rng(0).uniform(1, 2, (48, N))


DTYPES = [(np.float32, 1e4), pytest.param(np.float64, 1e8, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("dtype", "largest"), DTYPES)
def test_a_huge_square_is_not_infeasible(dtype, largest):
    floors = draws((1, largest))
    solution = solved(*squares(floors, np.inf), dtype)
    assert not np.isin(solution.status, PROOFS).any()
    assert solution.solved[:10].all()
    assert_allclose(solution.x[:10, N], (floors[:10] ** 2).sum(axis=1), rtol=1e-3)


@pytest.mark.parametrize(("dtype", "largest"), DTYPES)
def test_a_cost_that_a_huge_square_stops_is_not_unbounded(dtype, largest):
    gains = draws((1, largest))
    q, A, b = squares(0 * gains, np.inf)
    q[:, :N] = -2 * gains
    solution = solved(q, A, b, dtype)
    assert not np.isin(solution.status, PROOFS).any()
    assert solution.solved[:10].all()
    assert_allclose(solution.x[:10, :N], gains[:10], rtol=1e-3)


def test_a_square_above_its_cap_is_still_proved_infeasible():
    floors = draws((0.1, 5))
    q, A, b = squares(floors, 0.5 * (floors**2).sum(axis=1))
    solution = solved(q, A, b, np.float32)
    assert (solution.status == js.Status.PRIMAL_INFEASIBLE).all()
    assert (abs(solution.z @ A) <= 1e-3 * abs(solution.z) @ abs(A)).all()
