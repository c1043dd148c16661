"""What the tests of a layer's rewritings share."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxsoc as js


def with_slope(summary):
    """`summary(move, init)`, which returns a number for each member and more, and its slope."""

    def run(move, init):
        return jax.jvp(lambda move: summary(move, init), (move,), (1.0,), has_aux=True)

    return jax.jit(run)


def check_slope_and_warm_start(run, cold, solved):
    """The first `solved` members have a solution, and the others a slope of zero."""
    _, slope, (_, solution) = run(0.0, cold)
    above, below = (np.asarray(run(move, cold)[0][:solved]) for move in (1e-5, -1e-5))
    assert_allclose(slope[:solved], (above - below) / 2e-5, rtol=1e-4)
    assert not slope[solved:].any()
    start = js.Solution(**vars(solution) | dict.fromkeys(("objective", "iterations", "residual")))
    again = run(0.0, start)[2][1]
    assert (again.iterations[:solved] <= 1).all() and (solution.iterations[:solved] > 1).all()
