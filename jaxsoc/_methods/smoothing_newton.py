"""The smoothing Newton method, which is the fast path."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones import rowwise
from jaxsoc._linear.matrix import norm
from jaxsoc._methods.method import Method, Report, Run, Task, report
from jaxsoc._problems.form import Attempt, Point
from jaxsoc._problems.precision import precision
from jaxsoc._tracing.loops import select, when, while_loop

_MU_WEIGHT = 5.0  # the merit is ‖R‖ + _MU_WEIGHT·μ
_OVERSHOOT = 1.5  # how far a step may raise the merit above its least value so far
_SHRINK = 0.3
_TRIALS = 12


class NewtonState(NamedTuple):
    w: jax.Array  # the free variables, then v, in scaled units
    size: jax.Array  # ‖R(w, μ)‖
    record: jax.Array  # the least merit so far
    idle: jax.Array  # steps since the record fell by a tenth
    report: Report


class _Trial(NamedTuple):
    length: jax.Array
    size: jax.Array
    count: jax.Array
    going: jax.Array


def solve_once(attempts: list[Attempt], rhs: jax.Array, active: jax.Array) -> jax.Array:
    """Solve by the first attempt that applies and gives finite numbers."""
    if len(attempts) == 1:
        return attempts[0].factor()(rhs, False)
    result = jnp.full_like(rhs, jnp.nan)
    for attempt in attempts:
        needed = active & attempt.applies & ~jnp.isfinite(jnp.sum(result))
        result = when(needed, lambda attempt=attempt: attempt.factor()(rhs, False), result)  # type: ignore[misc]
    return result


class NewtonRun(Run):
    """Damped Newton steps on R(w, μ) in both w and μ, while μ falls towards `least_mu`."""

    def __init__(
        self, task: Task, patience: jax.Array | int, least_mu: jax.Array | float = 0
    ) -> None:
        self.task, self.patience, self.cone, self.free = (
            task,
            patience,
            task.form.cone,
            task.form.free,
        )
        self.scaling = task.gauge.scaling(task.start.point, task.start.trusted)
        self.system = task.form.system(self.scaling)
        self.reg = precision(task.form.dtype).newton
        self.least_mu = least_mu / jnp.sqrt(self.scaling.gap)

    def at(self, w: jax.Array, mu: jax.Array | float) -> Point:
        parts = rowwise.split(w[self.free :], mu, self.cone)
        return Point(w[: self.free], parts.z, parts.s)

    def init(self) -> NewtonState:
        start = self.task.start
        point = self.scaling.from_user(start.point)
        w = jnp.concatenate([point.free, point.s - point.z])
        off = norm(self.system.equations(point)) + jnp.sqrt(jnp.abs(jnp.sum(point.s * point.z)))
        warm = start.warm & jnp.isfinite(off)
        mu = jnp.where(warm, jnp.minimum(0.1 * off, 1), 1)
        w, mu = jnp.where(warm, w, 0), jnp.maximum(mu, self.least_mu)
        size = norm(self.system.equations(self.at(w, mu)))
        merit = size + _MU_WEIGHT * (mu - self.least_mu)
        first = report(merit, mu=mu, ready=self._is_ready(size, mu), stop=~jnp.isfinite(merit))
        return NewtonState(w, size, merit, jnp.int32(0), first)

    def _is_ready(self, size: jax.Array, mu: jax.Array) -> jax.Array:
        return size + mu <= self.task.tol

    def _target(self, state: NewtonState) -> jax.Array:
        """The next μ: a fifth, less near the end, and more while the residual lags behind."""
        mu, size = state.report.mu, state.size
        distance = jnp.maximum(mu, size)
        lag = 0.4 * size * jnp.where(state.report.step < 1, 1, jnp.minimum(1, 10 * distance))
        target = jnp.minimum(0.5 * mu, jnp.maximum(mu * jnp.minimum(0.2, distance), lag))
        return jnp.maximum(target, self.least_mu)

    def step(self, state: NewtonState, active: jax.Array) -> NewtonState:
        w, mu = state.w, state.report.mu
        fall = mu - self._target(state)
        parts = rowwise.split(w[self.free :], mu, self.cone)
        point, drift = Point(w[: self.free], parts.z, parts.s), -fall * parts.drift
        residual = self.system.predict(point, drift)
        attempts = self.system.attempts(point, parts.s_slope, parts.z_slope, self.reg, False)
        direction = -solve_once(attempts, residual, active)

        def merit(length: jax.Array, size: jax.Array) -> jax.Array:
            return size + _MU_WEIGHT * (mu - length * fall - self.least_mu)

        def attempt(trial: _Trial) -> _Trial:
            length = trial.length * _SHRINK
            size = norm(self.system.equations(self.at(w + length * direction, mu - length * fall)))
            rejected = ~(merit(length, size) <= bound)
            return _Trial(length, size, trial.count + 1, rejected & (trial.count + 1 < _TRIALS))

        bound = jnp.maximum(_OVERSHOOT * state.record, state.report.merit)
        first = _Trial(jnp.full_like(mu, 1 / _SHRINK), state.size, jnp.int32(0), active)
        length, size, count, _ = while_loop(lambda trial: trial.going, attempt, first)

        value = merit(length, size)
        moved = value <= bound
        w, mu, size, value = select(
            moved,
            (w + length * direction, mu - length * fall, size, value),
            (w, mu, state.size, state.report.merit),
        )
        idle = jnp.where(value < 0.9 * state.record, 0, state.idle + 1)
        news = report(
            value,
            step=jnp.where(moved, jnp.where(count == 1, 1, length), 0),
            mu=mu,
            evaluations=state.report.evaluations + count,
            ready=self._is_ready(size, mu),
            stop=~moved | (idle >= self.patience),
        )
        return NewtonState(w, size, jnp.minimum(state.record, value), idle, news)

    def point(self, state: NewtonState) -> Point:
        return self.scaling.to_user(self.at(state.w, self.least_mu))


@dataclass(frozen=True, kw_only=True)
class SmoothingNewton(Method):
    """Damped Newton steps on the equilibrated problem, with the CHKS-smoothed projection.

    This is the default method without its rescue. It takes every problem form, and gives no
    certificates of infeasibility.

    Args:
        patience: Stall after this many steps in a row that fail to lower the merit by a tenth.
    """

    patience: int = 20

    def _run(self, task: Task) -> NewtonRun:
        return NewtonRun(task, self.patience)
