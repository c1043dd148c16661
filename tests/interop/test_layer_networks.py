"""Small flows that only a difference of large balances decides, in float32."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from benchmarks.magnitudes import verdicts
from jaxsoc.interop import CvxpyLayer

NODES, FLOWS, MEMBERS, WIDTH = 70, 150, 64, 2.0


def affine_piece(A, b, spread, y, x):
    """The gain and offset of the robust fit, with the outliers that it has at x."""
    misfit = (x - y) / spread
    inside = abs(misfit) < WIDTH
    curvature, pull = np.diag(1.0 * inside), np.where(inside, 0, -WIDTH * np.sign(misfit))
    A, b = A * spread / np.c_[abs(A) @ spread], b / (abs(A) @ spread)
    inverse = (
        spread[:, None] * np.linalg.inv(np.block([[curvature, A.T], [A, 0 * A @ A.T]]))[:FLOWS]
    )
    return inverse[:, :FLOWS] * inside / spread, inverse @ np.r_[pull, b]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 4))
def test_meters_of_very_different_sizes_are_reconciled(seed):
    """Each flow is metered to 3%, with outliers, and the flows span five decades."""
    rng, nodes = np.random.default_rng(seed), np.eye(NODES + 1)
    ends = [(k, rng.integers(k)) for k in range(1, NODES + 1)]
    ends += [rng.choice(NODES + 1, 2, replace=False) for _ in range(FLOWS - NODES)]
    A = np.array([nodes[i, 1:] - nodes[j, 1:] for i, j in ends]).T
    true = 10 ** rng.uniform(-1, 4, FLOWS)
    spread, x, y = 0.03 * true, cp.Variable(FLOWS), cp.Parameter(FLOWS)
    b = (A @ true).astype(np.float32).astype(float)
    cost = cp.sum(cp.huber(cp.multiply(1 / spread, x - y), WIDTH))
    problem = cp.Problem(cp.Minimize(cost), [A @ x == b, x >= 0])
    metered = (true + spread * rng.standard_t(4, (MEMBERS, FLOWS)).clip(-10, 10)).astype(np.float32)
    pieces = []
    for y.value in metered.astype(float):
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        pieces.append(affine_piece(A, b, spread, y.value, x.value))
    gains, offsets = map(np.array, zip(*pieces, strict=True))

    def exact(y):
        return jnp.einsum("kij,kj->ki", gains, y) + offsets

    solution, false = verdicts(CvxpyLayer(problem, [y], [x]).solve, exact, np.float32, metered)
    assert solution.solved.mean() >= 0.9
    assert not false.any()


@pytest.mark.slow
def test_least_squares_under_redundant_balances():
    """Some balances repeat others, which must not stop the steps that mend a small flow. And the
    flows' units hide so much from the factors that the path needs its refinement to arrive."""
    rng, nodes, flows = np.random.default_rng(0), np.eye(NODES + 1), 120
    ends = [rng.choice(NODES + 1, 2, replace=False) for _ in range(flows)]
    A = np.array([nodes[i, :-1] - nodes[j, :-1] for i, j in ends]).T
    true = 10 ** rng.uniform(-1, 4, flows)
    spread, x, y = 0.03 * true, cp.Variable(flows, nonneg=True), cp.Parameter(flows)
    cost = cp.sum_squares(cp.multiply(1 / spread, x - y))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [A @ x == A @ true]), [y], [x])
    metered = true + spread * rng.standard_t(4, (MEMBERS, flows)).clip(-10, 10)
    free = scipy.linalg.null_space(A * spread, 1e-12)
    gain = spread[:, None] * (free @ free.T) / spread

    def exact(y):
        return true[None] + (y - true[None]) @ gain.T

    solution, false = verdicts(layer.solve, exact, np.float32, metered)
    assert solution.solved.all()
    assert solution.iterations.max() <= 30
    assert not false.any()
