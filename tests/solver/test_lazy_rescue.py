"""Outside `jit`, the rescue is compiled once a member needs it, and not before."""

import jax.numpy as jnp
import numpy as np
from compilations import compilations
from numpy.testing import assert_allclose, assert_array_equal

import jaxsoc as js


def intervals(targets, low):
    """The nearest point to each target in [low, 1]⁵."""
    A, b = np.vstack([np.eye(5), -np.eye(5)]), np.hstack([np.ones_like(low), -low])
    return js.ConeProgram(np.eye(5), -targets, A, b, js.Cone(nonneg=10))


def test_a_program_compiles_its_rescue_for_the_first_infeasible_member():
    targets, low = np.random.default_rng(0).normal(size=(6, 5)), np.zeros((6, 5))
    with compilations() as compiled:
        feasible = js.solve_batch(intervals(targets, low))
        assert compiled.count("jit(run_batch)") == 1
        low[2] = 2
        mixed = js.solve_batch(intervals(targets, low))
        js.solve_batch(intervals(-targets, low))
        assert compiled.count("jit(run_batch)") == 2
    assert_allclose(feasible.check().x, np.clip(targets, 0, 1), atol=1e-8)
    assert mixed.status[2] == js.Status.PRIMAL_INFEASIBLE
    assert np.r_[np.ones(5), -low[2]] @ mixed.z[2] < -0.999
    assert_array_equal(np.delete(mixed.x, 2, 0), np.delete(feasible.x, 2, 0))


def test_a_function_form_compiles_no_rescue_while_newton_suffices():
    def F(x, slope):
        return slope * (x**3 + x) + jnp.array([-2.0, 1.0])

    with compilations() as compiled:
        solved = js.solve(js.SOCCP(F, js.Cone(nonneg=2), (np.float64(1),)))
        assert compiled.count("jit(solve_member)") == 1
        unsolvable = js.solve(js.SOCCP(F, js.Cone(nonneg=2), (np.float64(-1),)))
        assert compiled.count("jit(solve_member)") == 2
    assert_allclose(solved.check().x, [1, 0], atol=1e-7)
    assert not unsolvable.solved
