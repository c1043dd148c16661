"""The default method where no theory promises a solution: other steps, from other points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.rows import anycone
from jaxsoc._methods.method import Start, Task
from jaxsoc._methods.newton.barrier import BarrierRun
from jaxsoc._methods.newton.rescue import RescueRun
from jaxsoc._methods.newton.smoothing import NewtonRun
from jaxsoc._problems.form import Point
from jaxsoc._problems.function.equations import FunctionForm
from jaxsoc._problems.function.stopping import FunctionCriteria
from jaxsoc._solver.driver import Progress, drive
from jaxsoc._tracing.chunks import rarely
from jaxsoc._tracing.loops import rounds, select

# More starts solve more problems that are not monotone, and fail more slowly on the unsolvable.
_ROUNDS = 12
# What one stage takes of `max_iterations` is lost to the later starts.
_NEWTON_STEPS, _NEWTON_PATIENCE, _BARRIER_STEPS, _RESCUE_STEPS = 50, 8, 100, 50
_CLOSE = 1e-2  # a point with no more than this residual gives the problem's scale


class _Round(NamedTuple):
    going: jax.Array
    number: jax.Array
    used: jax.Array  # the residual of the last best point that a round began at
    progress: Progress


def scattered(task: Task, number: jax.Array) -> Start:
    """One of a fixed sequence of starts, spread around the problem's own scale."""
    form = task.form
    strides = np.random.default_rng(0).uniform(size=1 + form.free + form.cone.size)
    spread = 2 * (number.astype(form.dtype) * strides.astype(form.dtype) % 1) - 1
    w = 3 * 10 ** spread[0] * spread[1:]
    z = anycone.project(w[form.free :], form.cone, dual=True)
    scaling = task.criteria.scaling(form.origin(), jnp.asarray(False))
    free = jnp.where(number % 4 < 2, w, jnp.abs(w))[: form.free]  # many a domain is x > 0
    point = scaling.to_user(Point(free, z, z - w[form.free :]))
    return Start(point, jnp.asarray(True), jnp.asarray(False))


def _is_open(task: Task, progress: Progress, limit: int) -> jax.Array:
    """Whether another start may do better. None will if only rounding is left."""
    enough = jnp.maximum(task.tol, 1e3 * jnp.finfo(task.form.dtype).eps)
    return (progress.residual > enough) & (progress.iterations < limit)


def _barrier(task: Task, progress: Progress, limit: int, needed: jax.Array) -> Progress:
    """Interior-point steps. They need a central start, so `init` serves only if none is known."""
    form, criteria = task.form, task.criteria
    assert isinstance(form, FunctionForm) and isinstance(criteria, FunctionCriteria)
    start = task.start._replace(warm=task.start.warm & ~criteria.has_base)
    own = task._replace(criteria=criteria.near_edges(), start=start)
    stop = jnp.minimum(progress.iterations + _BARRIER_STEPS, limit)
    return drive(BarrierRun(own, form), own, progress, stop, needed)


def _newton(task: Task, progress: Progress, limit: int, active: jax.Array) -> Progress:
    stop = jnp.minimum(progress.iterations + _NEWTON_STEPS, limit)
    return drive(NewtonRun(task, _NEWTON_PATIENCE), task, progress, stop, active)


def newton_alone(task: Task, progress: Progress, limit: int) -> Progress:
    """The first stage of `newton_then_rescue`."""
    return _newton(task, progress, limit, task.criteria.valid)


def newton_then_rescue(task: Task, progress: Progress, limit: int) -> Progress:
    """Rounds of Newton steps, each followed if need be by a rescue from the same point.

    The first round begins at the user's start, and tries interior-point steps before its rescue.
    The rescue takes proximal steps in even rounds and least-squares steps in odd ones, which begin
    at the best point if that is a new one.
    """

    def trip(carry: _Round) -> _Round:
        going, number, used, progress = carry
        even, close = number % 2 == 0, progress.residual <= _CLOSE
        resume = ~even & (progress.residual < 0.5 * used)
        start = select(resume, Start(progress.point, resume, close), scattered(task, number))
        own = task._replace(start=select(number == 0, task.start, start))
        used = jnp.where(resume, progress.residual, used)

        smoothed = _newton(own, progress, limit, going)
        unsolved = (
            going & (number == 0) & (smoothed.error > task.tol) & (smoothed.iterations < limit)
        )
        tried = rarely(unsolved, lambda: _barrier(task, smoothed, limit, unsolved), smoothed)
        # A point that is nearly right needs its own scale, which the next round gives it.
        needed = (
            going & _is_open(task, tried, limit) & ~((number == 0) & (tried.residual <= _CLOSE**2))
        )
        stop = jnp.minimum(tried.iterations + _RESCUE_STEPS, limit)
        progress = rarely(
            needed, lambda: drive(RescueRun(own, even), own, tried, stop, needed), tried
        )

        unpolished = even & (progress.error > task.tol) & (progress.residual < 0.5 * used)
        going &= _is_open(task, progress, limit) | (unpolished & (progress.iterations < limit))
        return _Round(going & (number + 1 < _ROUNDS), number + 1, used, progress)

    start = _Round(
        task.criteria.valid, jnp.int32(0), jnp.full_like(progress.error, jnp.inf), progress
    )
    return rounds(lambda carry: carry.going, trip, start).progress
