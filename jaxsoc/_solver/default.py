"""The default method: smoothing Newton, and a rescue for the members that it leaves unsolved."""

import jax
import jax.numpy as jnp

from jaxsoc._methods.interior_point import InteriorPoint, InteriorRun
from jaxsoc._methods.method import Method, Start, Task
from jaxsoc._methods.smoothing_newton import NewtonRun, SmoothingNewton
from jaxsoc._problems.conic import ConicForm
from jaxsoc._problems.function_form import FunctionForm
from jaxsoc._solver.driver import Progress, drive
from jaxsoc._solver.restarts import newton_then_rescue
from jaxsoc._tracing.chunks import rarely
from jaxsoc._tracing.loops import select, while_loop

_FAST_STEPS, _FAST_PATIENCE = 40, 6
_POLISH_STEPS, _POLISH_PATIENCE = 20, 2
_COSMETIC_STEPS = 4  # for a point that meets `tol` already
_WARM_SPARSE_STEPS = 10


def _newton_then_interior(
    task: Task, progress: Progress, limit: int, fast_steps: jax.Array
) -> Progress:
    """Newton steps, the interior-point method if they fail, and Newton steps again to polish.

    Both Newton stages are trips of one loop, so that they are compiled once.
    """

    def trip(carry: tuple[jax.Array, jax.Array, Progress]) -> tuple[jax.Array, jax.Array, Progress]:
        going, polishing, progress = carry
        found = jnp.isfinite(progress.error)
        own = task._replace(
            start=select(polishing, Start(progress.point, found, found), task.start)
        )
        polish_steps = jnp.where(progress.error <= task.tol, _COSMETIC_STEPS, _POLISH_STEPS)
        steps = jnp.where(polishing, polish_steps, fast_steps)
        run = NewtonRun(own, jnp.where(polishing, _POLISH_PATIENCE, _FAST_PATIENCE))
        stop = jnp.minimum(progress.iterations + steps, limit)
        progress = drive(run, own, progress, stop, going & (steps > 0))

        rescue = going & ~polishing & (progress.error > task.tol) & (progress.iterations < limit)
        before = progress
        progress = rarely(
            rescue, lambda: drive(InteriorRun(task), task, before, limit, rescue), before
        )
        return rescue & ~progress.proved, jnp.asarray(True), progress

    start = task.gauge.valid, jnp.asarray(False), progress
    return while_loop(lambda carry: carry[0], trip, start)[2]


def run_method(method: Method | None, task: Task, progress: Progress, limit: int) -> Progress:
    """Run a named method alone, or else the default."""
    if isinstance(task.form, ConicForm):
        if isinstance(method, InteriorPoint) and method.polish:
            return _newton_then_interior(task, progress, limit, jnp.int32(0))
        if method is None:
            # From cold, a large sparse problem seldom yields to Newton steps, and each is costly.
            sparse_steps = jnp.where(task.start.warm, _WARM_SPARSE_STEPS, 0)
            steps = sparse_steps if task.form.is_sparse else jnp.int32(_FAST_STEPS)
            return _newton_then_interior(task, progress, limit, steps)
    if method is None and isinstance(task.form, FunctionForm):
        return newton_then_rescue(task, progress, limit)
    return drive((method or SmoothingNewton())._run(task), task, progress, limit, task.gauge.valid)
