"""Proximal steps and least-squares descent, for problems on which Newton steps stall.

Both solve a damped least-squares problem with the Jacobian of the smoothed residual, so one
compiled step serves them. A proximal step is a Newton step for the problem with y replaced by
y − λ(x − xₖ), which is monotone for a large λ. It may raise the residual, and so it leaves the
local minima that trap a descent method.
Least-squares descent needs no monotonicity at all, and takes a singular Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear import dense
from jaxsoc._linear.reductions import norm
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._methods.method import Report, Run, Task, report
from jaxsoc._methods.newton.smoothing import NewtonRun
from jaxsoc._problems.form import Point, jacobian, regularised
from jaxsoc._tracing.loops import select

# Steps in a row that may change the residual by less than a tenth. More cross longer plateaus, and
# leave fewer iterations for other starts.
_PATIENCE = 12


class RescueState(NamedTuple):
    w: jax.Array
    weight: jax.Array  # λ, or the damping relative to the residual
    mark: jax.Array  # the residual when it last changed by a tenth
    idle: jax.Array
    report: Report


class RescueRun(Run):
    stays_inside = True

    def __init__(self, task: Task, proximal: jax.Array) -> None:
        self.task, self.proximal, self.newton = task, proximal, NewtonRun(task, 0)

    def init(self) -> RescueState:
        first = self.newton.init()
        merit = first.report.merit
        return RescueState(first.w, jnp.ones_like(merit), merit, jnp.int32(0), first.report)

    def step(self, state: RescueState, active: jax.Array) -> RescueState:
        form, system = self.task.form, self.newton.path.system
        w, weight, mu = state.w, state.weight, state.report.mu
        point, parts = form.split(w, mu)
        shift = jnp.where(self.proximal, weight, 0)
        residual = system.equations(point)
        size = norm(residual)

        slopes = regularised(parts.s_slope, parts.z_slope, shift)
        product = jacobian(system, point, *slopes, form.cone)
        matrix = jax.vmap(product, out_axes=1)(jnp.eye(w.size, dtype=w.dtype))
        damping = 0.1 * jnp.where(self.proximal, weight, jnp.sqrt(weight * size))
        direction = -dense.damped_least_squares(matrix, damping)(residual, False)

        trial = form.split(w + direction, mu)[0]
        perturbed = trial._replace(s=trial.s - shift * (trial.z - point.z))
        both = jax.tree.map(lambda *sides: jnp.stack(sides), trial, perturbed)
        after, achieved = jax.vmap(lambda at: norm(system.equations(at)))(both)
        promised = size - norm(residual + dot(matrix, direction))
        # A trial where F is NaN fails these tests, like any other bad step.
        moved = (size - achieved > 0.1 * promised) & (promised > 0) & jnp.isfinite(after)
        easy = (size - achieved > 0.6 * promised) & (after < 1.01 * size)
        weight = jnp.where(moved, jnp.where(easy, weight / 3, weight), 4 * weight)
        w, size = select(moved, (w + direction, after), (w, size))

        changed = jnp.abs(size - state.mark) > 0.1 * state.mark
        idle = jnp.where(changed, 0, state.idle + 1)
        news = report(
            size,
            step=moved,
            mu=jnp.clip(0.1 * size, 0.2 * mu, 0.8 * mu),
            evaluations=state.report.evaluations + 3,
            stop=(idle >= _PATIENCE) | ~jnp.isfinite(size),
        )
        return RescueState(w, weight, jnp.where(changed, size, state.mark), idle, news)

    def point(self, state: RescueState) -> Point:
        return self.newton.unsmoothed(state.w)
