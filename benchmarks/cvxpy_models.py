"""Small CVXPY models from five fields, with synthetic data."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list[cp.Parameter]
    variables: list[cp.Variable]
    values: list[np.ndarray]  # the first has a batch axis, and the members share the rest


def portfolio(rng, batch, assets=20, factors=5):
    """Finance: long-only weights under a cap on factor risk."""
    w = cp.Variable(assets, nonneg=True)
    mean, loadings, cap = cp.Parameter(assets), cp.Parameter((factors, assets)), cp.Parameter()
    objective = cp.Maximize(mean @ w - 0.5 * cp.sum_squares(w))
    problem = cp.Problem(objective, [cp.sum(w) == 1, cp.norm(loadings @ w) <= cap])
    exposure = rng.normal(size=loadings.shape)
    even = np.linalg.norm(exposure.mean(axis=1))
    values = [rng.normal(0.05, 0.2, (batch, assets)), exposure, np.array(1.1 * even)]
    return Model(problem, [mean, loadings, cap], [w], values)


def sparse_coding(rng, batch, atoms=16, size=10):
    """Statistics: the elastic net, with a learned dictionary and penalty."""
    code = cp.Variable(atoms)
    signal, dictionary = cp.Parameter(size), cp.Parameter((size, atoms))
    penalty = cp.Parameter(nonneg=True)
    misfit = cp.sum_squares(dictionary @ code - signal)
    objective = cp.Minimize(misfit + penalty * cp.norm1(code) + 0.1 * cp.sum_squares(code))
    values = [rng.normal(size=(batch, size)), rng.normal(size=(size, atoms)), np.array(1.0)]
    return Model(cp.Problem(objective), [signal, dictionary, penalty], [code], values)


def control(rng, batch, states=4, inputs=2, horizon=6):
    """Control: a linear predictive controller whose thrust is bounded in norm."""
    x, u = cp.Variable((states, horizon + 1)), cp.Variable((inputs, horizon))
    start, A, B = (cp.Parameter(shape) for shape in (states, (states, states), (states, inputs)))
    constraints = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.norm(u, axis=0) <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)
    drift = 0.9 * np.eye(states) + 0.1 * rng.normal(size=A.shape)
    values = [rng.normal(size=(batch, states)), drift, 0.5 * rng.normal(size=B.shape)]
    return Model(problem, [start, A, B], [u, x], values)


def grasp(rng, batch, fingers=4):
    """Robotics: the least forces inside friction cones that balance a wrench."""
    force = cp.Variable((fingers, 3))  # a normal and two tangential entries each
    wrench, G = cp.Parameter(6), cp.Parameter((6, 3 * fingers))
    friction = cp.Parameter(fingers, nonneg=True)
    constraints = [
        G @ cp.vec(force, order="C") == wrench,
        cp.norm(force[:, 1:], axis=1) <= cp.multiply(friction, force[:, 0]),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(force)), constraints)
    held = rng.uniform(-0.3, 0.3, (batch, fingers, 3)) + np.array([1.0, 0, 0])
    matrix = rng.normal(size=G.shape)
    values = [held.reshape(batch, -1) @ matrix.T, matrix, rng.uniform(0.6, 0.9, fingers)]
    return Model(problem, [wrench, G, friction], [force], values)


def transport(rng, batch, sources=4, sinks=6):
    """Logistics: a shipping plan with congestion, which meets demand within the supply."""
    plan = cp.Variable((sources, sinks), nonneg=True)
    cost, supply, demand = (cp.Parameter(shape) for shape in (plan.shape, sources, sinks))
    objective = cp.Minimize(cp.sum(cp.multiply(cost, plan)) + 0.5 * cp.sum_squares(plan))
    constraints = [cp.sum(plan, axis=1) <= supply, cp.sum(plan, axis=0) == demand]
    need = rng.uniform(0.5, 1, sinks)
    stock = np.full(sources, 1.1 * need.sum() / sources)
    values = [rng.uniform(size=(batch, *plan.shape)), stock, need]
    return Model(cp.Problem(objective, constraints), [cost, supply, demand], [plan], values)


MODELS: dict[str, Callable[..., Model]] = {
    build.__name__: build for build in (portfolio, sparse_coding, control, grasp, transport)
}


def by_clarabel(problem, parameters, variables, values) -> list[np.ndarray]:
    """The variables at one value of each parameter, solved tightly."""
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = np.asarray(value)
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # short of so tight an aim
        problem.solve(solver=cp.CLARABEL, **tight)
    return [variable.value for variable in variables]
