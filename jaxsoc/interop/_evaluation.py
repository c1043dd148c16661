"""One call of a layer, from values to variables, as one compiled function."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxsoc._problems.problem import in_precision
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._problems.status import Status
from jaxsoc._solver.arguments import read_init, settings_from, tolerances
from jaxsoc._solver.axes import Axes
from jaxsoc._solver.blocks import dispatch
from jaxsoc._solver.derivative import mask
from jaxsoc._solver.member import Inputs, Settings, solve_member
from jaxsoc._solver.placement import run_batch
from jaxsoc._solver.report import reported
from jaxsoc._solver.solution import Solution
from jaxsoc._solver.stages import serves
from jaxsoc.interop._maps import Maps

Result = tuple[tuple[jax.Array, ...], Solution]


def _solve(maps: Maps, settings: Settings, batch: bool, mesh: Mesh | None, inputs: Any) -> Result:
    """In place of a problem, the inputs hold the model's constants and the parameters' values."""
    constants, values = inputs.problem
    program = maps.program(constants, values)
    if (
        maps.rewriting
        and maps.presolved
        and (serves(settings.method) or not maps.presolved.rotated)
    ):
        inputs = inputs._replace(init=maps.rewriting.start(inputs.init))
        variables, solution = _solve(maps.presolved, settings, batch, mesh, inputs)
        return variables, maps.rewriting.undone(program, solution)
    inputs, settings = inputs._replace(problem=program), settings._replace(auxiliary=maps.auxiliary)
    if batch:
        axes = Axes(ConeProgram, 0)
        mapped = axes.of_inputs(inputs, jax.tree.leaves(axes.sort(program)[1]))
        solution = run_batch(settings, mapped, mesh, inputs)
    else:
        solution = solve_member(settings, inputs)
    return maps.variables(solution.x, solution.z), solution


def _compiled(maps: Maps) -> Any:
    """`solve` and `solve_batch` would keep the compilations after the layer is gone."""

    def layer(settings: Settings, batch: bool, mesh: Mesh | None, inputs: Inputs) -> Result:
        variables, solution = _solve(maps, settings, batch, mesh, inputs)
        if maps.geometric:
            objective = mask(solution.status <= Status.INACCURATE, jnp.exp(solution.objective))
            solution = dataclasses.replace(solution, objective=objective)
        return variables, solution

    return jax.jit(layer, static_argnums=(0, 1, 2))


def evaluate(
    maps: Maps,
    constants: Any,
    values: Sequence[Any],
    *,
    method: Any = None,
    init: Any = None,
    tol: Any = None,
    max_iterations: Any = None,
    smooth_gradient: Any = 0.0,
    history: bool = False,
    verbose: bool = False,
    on_device: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Result:
    """Solve for values whose shapes have been checked, and which have the constants' type."""
    settings = settings_from(ConeProgram, method, max_iterations, history, verbose, on_device)
    starts, usable = read_init(maps.sizes, init)
    starts = tuple(in_precision(each, constants.dtype) for each in starts)
    data: Any = constants, tuple(values)
    inputs = Inputs(data, starts, usable, *tolerances(constants.dtype, tol, smooth_gradient))

    axes, pairs = Axes(ConeProgram, 0), zip(maps.parameters, values, strict=True)
    marks = [axes.ranked("the batch", v.shape[: v.ndim - len(p.shape)]) for p, v in pairs]
    run = functools.partial(maps.once(_compiled), settings, any(marks))
    if any(marks):
        mapped = axes.of_inputs(inputs, [False, *marks])
        return reported(lambda: dispatch(run, inputs, mapped, mesh, progress), history, verbose)
    if any(each.ndim > 1 for each in starts):
        raise ValueError("init has a batch axis, but no parameter's value has one")
    return reported(lambda: run(None, inputs), history, verbose)
