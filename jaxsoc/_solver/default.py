"""The default method: smoothing Newton, and a rescue for the members that it leaves unsolved."""

import jax
import jax.numpy as jnp

from jaxsoc._methods.interior_point import InteriorPoint, InteriorRun
from jaxsoc._methods.method import Method, Start, Task
from jaxsoc._methods.smoothing_newton import NewtonRun, SmoothingNewton
from jaxsoc._problems.conic import ConicForm
from jaxsoc._problems.contact_form import ContactForm
from jaxsoc._problems.function_form import FunctionForm
from jaxsoc._problems.linear import LinearForm
from jaxsoc._solver.contact_rounds import contact_rounds
from jaxsoc._solver.driver import Progress, drive
from jaxsoc._solver.restarts import is_lost, newton_then_rescue, scattered
from jaxsoc._tracing.chunks import rarely
from jaxsoc._tracing.loops import select, while_loop

_FAST_STEPS, _FAST_PATIENCE = 40, 6
_POLISH_STEPS, _POLISH_PATIENCE = 20, 2
_COSMETIC_STEPS, _COSMETIC_SPARSE_STEPS = 4, 1  # for a point that meets `tol` already
_WARM_SPARSE_STEPS = 10


def _newton_then_interior(
    task: Task, progress: Progress, limit: int, fast_steps: jax.Array, restarts: bool = True
) -> Progress:
    """Newton steps, the interior-point method if they fail, and Newton steps again to polish.

    A linear problem need not be monotone, so it goes on to Newton steps from other points. All the
    Newton stages are trips of one loop, so that they are compiled once.
    """
    restarts = restarts and isinstance(task.form, LinearForm)
    cosmetic = _COSMETIC_SPARSE_STEPS if task.form.is_sparse else _COSMETIC_STEPS

    def trip(carry: tuple[jax.Array, jax.Array, Progress]) -> tuple[jax.Array, jax.Array, Progress]:
        going, number, progress = carry
        polishing = number == 1
        found = jnp.isfinite(progress.error)
        own = task._replace(
            start=select(polishing, Start(progress.point, found, found), task.start)
        )
        polish_steps = jnp.where(progress.error <= task.tol, cosmetic, _POLISH_STEPS)
        steps = jnp.where(polishing, polish_steps, fast_steps)
        if restarts:
            own = own._replace(start=select(number > 1, scattered(task, number), own.start))
            steps = jnp.where(number > 1, _FAST_STEPS, steps)
        run = NewtonRun(own, jnp.where(polishing, _POLISH_PATIENCE, _FAST_PATIENCE))
        stop = jnp.minimum(progress.iterations + steps, limit)
        progress = drive(run, own, progress, stop, going & (steps > 0))

        rescue = going & (number == 0) & (progress.error > task.tol) & (progress.iterations < limit)
        before = progress
        progress = rarely(
            rescue, lambda: drive(InteriorRun(task), task, before, limit, rescue), before
        )
        again = rescue & ~progress.proved
        if restarts:
            again |= going & is_lost(task, progress, limit, number)
        return again, number + 1, progress

    start = task.gauge.valid, jnp.int32(0), progress
    return while_loop(lambda carry: carry[0], trip, start)[2]


def run_method(method: Method | None, task: Task, progress: Progress, limit: int) -> Progress:
    """Run a named method alone, or else the default."""
    if isinstance(task.form, ConicForm):
        if isinstance(method, InteriorPoint) and method.polish:
            return _newton_then_interior(task, progress, limit, jnp.int32(0), restarts=False)
        if method is None:
            # From cold, a large sparse problem seldom yields to Newton steps, and each is costly.
            sparse_steps = jnp.where(task.start.warm, _WARM_SPARSE_STEPS, 0)
            steps = sparse_steps if task.form.is_sparse else jnp.int32(_FAST_STEPS)
            return _newton_then_interior(task, progress, limit, steps)
    if method is None and isinstance(task.form, ContactForm):
        return contact_rounds(task, task.form, progress, limit)
    if method is None and isinstance(task.form, FunctionForm):
        return newton_then_rescue(task, progress, limit)
    return drive((method or SmoothingNewton())._run(task), task, progress, limit, task.gauge.valid)
