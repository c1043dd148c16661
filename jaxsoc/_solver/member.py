"""The solve of one member: finding the solution, and then making it differentiable."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.layout import has_later_blocks
from jaxsoc._methods.method import Method, Start, Task
from jaxsoc._methods.newton.rules import RELAXING_STEPS, relaxed_within
from jaxsoc._methods.newton.smoothing import NewtonRun, NewtonState, SmoothingNewton
from jaxsoc._problems.conic.form import ConicForm
from jaxsoc._problems.conic.problem import conic_form
from jaxsoc._problems.form import Algebra, Form, Point
from jaxsoc._problems.function.equations import FunctionForm
from jaxsoc._problems.problem import Problem
from jaxsoc._problems.status import Status
from jaxsoc._solver.conic_batch import solve_conic
from jaxsoc._solver.conic_chunk import Order, Root
from jaxsoc._solver.default import run_method
from jaxsoc._solver.derivative import Site, attach, borrow, form_at, mask, point_at
from jaxsoc._solver.driver import no_progress, verdict
from jaxsoc._solver.solution import History, Solution
from jaxsoc._solver.stages import serves, stages_for
from jaxsoc._tracing.chunks import in_chunks
from jaxsoc._tracing.loops import select, while_loop


class Settings(NamedTuple):
    """The static part of a call."""

    method: Method | None
    max_iterations: int
    history: bool
    on_device: bool
    rescue: bool = True  # whether the default method goes on after its first stages
    auxiliary: tuple[int, ...] = ()  # the entries of a program's x that nobody asked for


class Inputs(NamedTuple):
    """The traced part of a call."""

    problem: Problem
    init: tuple[jax.Array, ...]  # leading variables of a solution, or none
    usable: jax.Array  # whether to start from them
    tol: jax.Array
    kappa: jax.Array | None


class Found(NamedTuple):
    solution: Solution
    point: Point
    root: tuple[Site, jax.Array] | None  # where the derivative is taken, and w there
    levels: jax.Array | None = None  # of a program's boosts, without which no root is found again


def _start(form: Form, inputs: Inputs) -> Start:
    no = jnp.asarray(False)
    if not inputs.init:
        return Start(form.origin(), no, no)
    point = form.lift(*inputs.init)
    warm = inputs.usable & jnp.isfinite(sum(jnp.sum(0 * part) for part in point))
    return Start(select(warm, point, form.origin()), warm, no)


def _relax(task: Task, kappa: jax.Array, site: Site, w: jax.Array) -> tuple[Site, jax.Array]:
    """Move the site to where s∘z = κe, if there is such a point."""
    run = NewtonRun(task, RELAXING_STEPS, jnp.sqrt(kappa))
    mu = jnp.asarray(run.path.least_mu)
    wanted = site.ok & (kappa > 0) & jnp.isfinite(kappa)

    def arrived(state: NewtonState) -> jax.Array:
        return state.report.merit <= relaxed_within(task.form.default_tol, mu)

    def step(
        carry: tuple[NewtonState, jax.Array, jax.Array],
    ) -> tuple[NewtonState, jax.Array, jax.Array]:
        state, count, going = carry
        state = run.step(state, going)
        return state, count + 1, ~arrived(state) & ~state.report.stop & (count < RELAXING_STEPS)

    state = while_loop(lambda carry: carry[2], step, (run.init(), jnp.int32(0), wanted))[0]
    return select(wanted & arrived(state), (site._replace(mu=mu), state.w), (site, w))


def _task(settings: Settings, inputs: Inputs) -> Task:
    form = inputs.problem._form()
    algebra = Algebra(bool(getattr(settings.method, "matrix_free", False)))
    return Task(form, form.criteria(), inputs.tol, _start(form, inputs), algebra)


def _root(
    task: Task, kappa: jax.Array | None, point: Point, status: jax.Array
) -> tuple[Site, jax.Array]:
    ok = status <= Status.INACCURATE
    site = Site(task.criteria.scaling(point, ok), jnp.zeros((), task.form.dtype), ok, task.algebra)
    scaled = site.scaling.from_user(task.criteria.decided(point))
    w = jnp.concatenate([scaled.free, scaled.s - scaled.z])
    if kappa is None:
        return site, w
    return _relax(task._replace(start=Start(point, ok, ok)), kappa, site, w)


@jax.default_matmul_precision("highest")
def _find(settings: Settings, inputs: Inputs) -> Found:
    task, limit = _task(settings, inputs), settings.max_iterations
    form = task.form
    progress = no_progress(form, limit if settings.history else None)
    progress = run_method(settings.method, task, progress, limit, settings.rescue)
    status, point = verdict(task, progress, limit), progress.point
    solution = _solution(form, point, status, progress.iterations, progress.error, progress.history)
    if conic := _factored_conic(settings, inputs):
        return Found(
            solution, conic.lift(*(getattr(solution, k) for k in inputs.problem._sizes())), None
        )
    return Found(solution, point, _root(task, inputs.kappa, point, status))


def _solution(
    form: Form,
    point: Point,
    status: jax.Array,
    iterations: jax.Array,
    error: jax.Array,
    history: History | None,
) -> Solution:
    values = jax.tree.map(
        lambda value: jnp.where(jnp.isnan(value), 0, value), form.outputs(point, status)
    )
    return Solution(**values, status=status, iterations=iterations, residual=error, history=history)


def _factored_conic(settings: Settings, inputs: Inputs) -> ConicForm | None:
    return None if getattr(settings.method, "matrix_free", False) else conic_form(inputs.problem)


def _conic_root(root: Root, ok: jax.Array, inputs: Inputs) -> tuple[Site, jax.Array]:
    x, z, s = root.scaling.from_user(root.point)
    algebra = Algebra(smoothed=inputs.kappa is not None)
    return Site(root.scaling, root.mu, ok, algebra, root.levels), jnp.concatenate([x, s - z])


@jax.default_matmul_precision("highest")
def _find_conic(settings: Settings, form: ConicForm, inputs: Inputs) -> Found:
    stages = stages_for(
        settings.method,
        form.plan.pattern is not None,
        form.symmetric,
        bool(inputs.init),
        settings.rescue,
        form.boosts.count > 0,
    )
    call = *_start(form, inputs)[:2], inputs.tol, inputs.kappa
    order = Order(stages, settings.max_iterations, settings.history, settings.auxiliary)
    result = solve_conic(form, order, *call)
    solution = _solution(form, *result[:5])
    root = _conic_root(result.root, result.status <= Status.INACCURATE, inputs)
    return Found(solution, result.point, root, result.root.levels)


@jax.default_matmul_precision("highest")
def _root_anew(settings: Settings, data: tuple[Inputs, Point, jax.Array]) -> tuple[Site, jax.Array]:
    inputs, point, status = data
    return _root(_task(settings, inputs), inputs.kappa, point, status)


def _check_blocks(method: Method | None, problem: Problem) -> None:
    form = problem._form()
    by_functions = isinstance(form, FunctionForm) and (
        method is None or isinstance(method, SmoothingNewton)
    )
    if has_later_blocks(form.cone) and not (
        by_functions or (serves(method) and conic_form(problem))
    ):
        raise TypeError(
            f"{method} takes no semidefinite, exponential or power blocks in a "
            f"{type(problem).__name__}: got {form.cone}. The default method and SmoothingNewton() "
            "take them"
        )


def _placed(settings: Settings, inputs: Inputs) -> Inputs:
    return (
        inputs._replace(problem=inputs.problem._kept_on_device()) if settings.on_device else inputs
    )


def find(settings: Settings, inputs: Inputs) -> Found:
    """Solve one member. Nothing that this returns has a derivative."""
    _check_blocks(settings.method, inputs.problem)
    inputs = jax.tree.map(lax.stop_gradient, _placed(settings, inputs))
    if serves(settings.method) and (form := conic_form(inputs.problem)):
        return _find_conic(settings, form, inputs)
    return in_chunks(functools.partial(_find, settings), inputs.problem._form().chunk, inputs)


@jax.default_matmul_precision("highest")
def rebuild(settings: Settings, inputs: Inputs, found: Found) -> dict[str, jax.Array]:
    """The solution's fields again, this time as differentiable functions of the problem."""
    inputs = _placed(settings, inputs)
    problem, root = inputs.problem, found.root
    if root is None:
        data = jax.tree.map(lax.stop_gradient, (inputs, found.point, found.solution.status))
        if conic := _factored_conic(settings, data[0]):
            ok = data[2] <= Status.INACCURATE
            call = data[1], ok, data[0].tol, data[0].kappa
            fitted = solve_conic(conic, Order(), *call, levels=found.levels)
            root = _conic_root(fitted.root, ok, inputs)
        else:
            root = in_chunks(functools.partial(_root_anew, settings), problem._form().chunk, data)
    site, w = root
    problem = mask(site.ok, problem)
    w = mask(site.ok, attach(problem, site, w))
    form, point = form_at(problem, site), point_at(problem, site, w)
    # A smoothed derivative of curved outputs needs their slopes at the smoothed point too.
    point = point if form.curved else borrow(found.point, point)
    return mask(site.ok, form.outputs(point, jnp.int32(Status.SOLVED)))


def with_derivative(solution: Solution, rebuilt: dict[str, jax.Array]) -> Solution:
    values = {name: getattr(solution, name) for name in rebuilt}
    return dataclasses.replace(solution, **borrow(values, rebuilt))


def solve_member(settings: Settings, inputs: Inputs) -> Solution:
    found = find(settings, inputs)
    return with_derivative(found.solution, rebuild(settings, inputs, found))
