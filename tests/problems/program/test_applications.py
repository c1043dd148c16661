"""Real layers: they stay on the device, and agree with Clarabel and with differences."""

import re

import jax
import numpy as np
import pytest
from jax import export

from benchmarks import applications, canonical
from benchmarks.layer import slope_error, step_for
from jaxsoc.interop import CvxpyLayer


def training_step(name, members, dtype):
    model = applications.load(name, seed=7)
    model = model._replace(values=[value[:members] for value in model.values])
    return model, jax.jit(step_for(model)), [value.astype(dtype) for value in model.values]


@pytest.mark.parametrize("name", ["mpc50", "trading", "sudoku"])
def test_a_step_in_float32_exports_for_cuda_with_no_callback_and_no_float64(name):
    _, step, values = training_step(name, 4, np.float32)
    text = export.export(step, platforms=["cuda"])(values).mlir_module()
    assert (
        not re.search(r"custom_call @\w*callback", text) and "xf32>" in text and "f64>" not in text
    )


def test_a_control_that_is_near_zero_by_chance_is_solved_in_float32():
    """With four variables, that one would be all that is known of the scale of the small ones."""
    models = [applications.load("safety_filter", seed) for seed in (42, 45, 46)]
    solve = jax.jit(CvxpyLayer(models[0].problem, models[0].parameters, [models[0].variable]).solve)
    for model in models:
        (single,), solution = solve(*(value.astype(np.float32) for value in model.values))
        assert solution.solved.all()
        nearest = np.argsort(np.abs(single).min(axis=1))[:8]
        exact = canonical.exact(model._replace(values=[v[nearest] for v in model.values]), 8)
        assert np.abs(single[nearest] - exact).max() <= 1e-4


@pytest.mark.parametrize("name", ["power_flow", "trading", "sudoku"])
@pytest.mark.slow
def test_a_step_in_float32_has_the_right_answer_and_gradient(name):
    model, step, values = training_step(name, 3, np.float32)
    gradient, (x, solved, _) = jax.device_get(step(values))
    exact = canonical.exact(model, 3)
    assert solved.all() and np.abs(x - exact).max() <= 1e-3 * np.abs(exact).max()
    layer = CvxpyLayer(model.problem, model.parameters, [model.variable], tol=1e-11)
    assert slope_error(lambda values: layer.solve(*values)[0][0], values, gradient) <= 1e-2


def solution_of(name, dtype, seed=7):
    model = applications.load(name, seed)
    layer = CvxpyLayer(model.problem, model.parameters, [model.variable], history=True)
    (x,), solution = jax.device_get(layer.solve(*(value.astype(dtype) for value in model.values)))
    exact = canonical.exact(model, 3)
    assert solution.solved.all() and np.abs(x[:3] - exact).max() <= 1e-4 * np.abs(exact).max()
    return solution


@pytest.mark.slow
def test_smoothing_does_not_creep_below_the_rounding_of_its_solves():
    """Creeping takes over 20 iterations in the mean."""
    assert solution_of("lyapunov", np.float64).iterations.mean() <= 12


@pytest.mark.slow
def test_a_step_that_rounding_broke_is_not_tried_again():
    """Trying again wastes some 20 to 30 iterations in this batch."""
    failed = solution_of("denoising", np.float32).history.step == 0
    assert (failed[:, 1:] & failed[:, :-1]).sum() <= 3


@pytest.mark.slow
def test_a_polish_among_many_kinks_goes_on_before_the_rescue_begins():
    """The rescue spends over 200 iterations on one of these images, and may not solve it."""
    assert solution_of("denoising", np.float32, seed=2).iterations.max() <= 80
