"""Proofs where a second-order block makes the solution far larger than the data."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsoc as js

N = 4
PROOFS = js.Status.PRIMAL_INFEASIBLE, js.Status.DUAL_INFEASIBLE


def solved(q, A, b, cone, dtype):
    data = (np.asarray(each, dtype) for each in (q, A, b))
    return jax.device_get(jax.jit(js.solve_batch)(js.ConeProgram(None, *data, cone)))


def draws(least, most, size):
    sizes = np.geomspace(least, most, 48)[:, None]
    return sizes * np.random.default_rng(0).uniform(1, 2, (48, size))


def squares(F, g, cap=np.inf):
    """t ≤ cap and ‖Fx − g‖² ≤ t, as the block (1 + t, 1 − t, 2(Fx − g))."""
    A = np.zeros((len(F) + 3, N + 1))
    A[:3, N], A[3:, :N] = [1, -1, 1], -2 * F
    b = np.c_[cap * np.ones(len(g)), np.ones((len(g), 2)), -2 * g]
    return A, b, js.Cone(nonneg=1, soc=[len(F) + 2])


F = np.random.default_rng(1).normal(size=(9, N))
COSTS = np.tile(np.eye(N + 1)[N], (48, 1))
RANGES = [(np.float32, 1e5), pytest.param(np.float64, 1e9, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("dtype", "largest"), RANGES)
def test_least_squares_with_a_huge_residual_is_not_infeasible(dtype, largest):
    g = draws(1, largest, 9)
    solution = solved(COSTS, *squares(F, g), dtype)
    assert not np.isin(solution.status, PROOFS).any()
    assert solution.solved[:10].all()
    best = g @ np.linalg.pinv(F).T
    errors = abs(solution.x[:, :N] - best).max(axis=1) / abs(best).max(axis=1)
    assert errors[solution.solved].max() <= 1e-3


@pytest.mark.parametrize(("dtype", "largest"), RANGES)
def test_a_gain_that_a_huge_square_stops_is_not_unbounded(dtype, largest):
    gains = draws(1, largest, N)
    solution = solved(np.c_[-2 * gains, np.ones(48)], *squares(F, np.zeros((48, 9))), dtype)
    assert not np.isin(solution.status, PROOFS).any()
    assert solution.solved[:10].all()
    assert_allclose(solution.x[:10, :N], gains[:10] @ np.linalg.inv(F.T @ F), rtol=1e-3)


def test_a_residual_above_its_cap_is_still_proved_infeasible():
    g = draws(0.1, 3, 9)
    A, b, cone = squares(F, g, 0.5 * np.linalg.lstsq(F, g.T, rcond=None)[1])
    solution = solved(COSTS, A, b, cone, np.float32)
    assert (solution.status == js.Status.PRIMAL_INFEASIBLE).all()
    assert (abs(solution.z @ A) <= 1e-3 * abs(solution.z) @ abs(A)).all()
