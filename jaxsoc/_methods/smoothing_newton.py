"""The smoothing Newton method, which is the fast path."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones import rowwise
from jaxsoc._cones.cone import whole_number
from jaxsoc._linear.matrix import norm, sums
from jaxsoc._methods.method import Method, Report, Run, Task, report
from jaxsoc._problems.form import Attempt, Point
from jaxsoc._problems.precision import precision
from jaxsoc._tracing.arrays import check_flag
from jaxsoc._tracing.loops import select, when, while_loop

_MU_WEIGHT = 5.0  # the merit is ‖R‖ + _MU_WEIGHT·μ
_OVERSHOOT = 1.5  # how far a step may raise the merit above its least value so far
_SHRINK = 0.3
_TRIALS = 12
_READY = 3.0  # the scaled residual, in units of the tolerance, from which iterates are judged


class NewtonState(NamedTuple):
    w: jax.Array  # the free variables, then v, in scaled units
    norms: jax.Array  # (2,) ‖R(w, μ)‖, and about how far the point is from the one at μ = 0
    record: jax.Array  # the least merit so far
    idle: jax.Array  # steps since the record fell by a tenth
    report: Report


class _Trial(NamedTuple):
    length: jax.Array
    norms: jax.Array
    number: jax.Array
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
        self.system = task.algebra.system(task.form, self.scaling)
        self.reg = precision(task.form.dtype).newton
        self.least_mu = least_mu / jnp.sqrt(self.scaling.gap)

    def at(self, w: jax.Array, mu: jax.Array | float) -> Point:
        parts = rowwise.split(w[self.free :], mu, self.cone)
        return Point(w[: self.free], parts.z, parts.s)

    def _norms(self, w: jax.Array, mu: jax.Array) -> jax.Array:
        parts = rowwise.split(w[self.free :], mu, self.cone)
        residual = self.system.equations(Point(w[: self.free], parts.z, parts.s))
        return jnp.stack([norm(residual), norm(parts.blur)])

    def init(self) -> NewtonState:
        start = self.task.start
        point = self.scaling.from_user(start.point)
        w = jnp.concatenate([point.free, point.s - point.z])
        off = jnp.sum(jnp.sqrt(jnp.abs(sums(self.system.equations(point) ** 2, point.s * point.z))))
        warm = start.warm & jnp.isfinite(off)
        mu = jnp.where(warm, jnp.minimum(0.1 * off, 1), 1)
        w, mu = self.task.gauge.opening(self.scaling, point, warm, jnp.where(warm, w, 0), mu)
        mu = jnp.maximum(mu, self.least_mu)
        norms = self._norms(w, mu)
        merit = norms[0] + _MU_WEIGHT * (mu - self.least_mu)
        first = report(merit, mu=mu, ready=self._is_ready(norms), stop=~jnp.isfinite(merit))
        return NewtonState(w, norms, merit, jnp.int32(0), first)

    def _is_ready(self, norms: jax.Array) -> jax.Array:
        return norms[0] + norms[1] <= _READY * self.task.tol

    def _target(self, state: NewtonState) -> jax.Array:
        """The next μ: a quarter, less near the end, and up to a half while the residual lags."""
        mu, size = state.report.mu, state.norms[0]
        distance = jnp.maximum(mu, size)
        lag = size / 2 * jnp.where(state.report.step < 1, 1, jnp.minimum(1, distance / 5))
        target = jnp.minimum(mu / 2, jnp.maximum(mu * jnp.minimum(0.25, distance / 2), lag))
        return jnp.maximum(target, self.least_mu)

    def step(self, state: NewtonState, active: jax.Array) -> NewtonState:
        w, mu = state.w, state.report.mu
        fall = mu - self._target(state)
        parts = rowwise.split(w[self.free :], mu, self.cone)
        point, drift = Point(w[: self.free], parts.z, parts.s), -fall * parts.drift
        residual = self.system.predict(point, drift)
        attempts = self.system.attempts(point, parts.s_slope, parts.z_slope, self.reg, False)
        direction = -solve_once(attempts, residual, active)

        def merit(length: jax.Array, norms: jax.Array) -> jax.Array:
            return norms[0] + _MU_WEIGHT * (mu - length * fall - self.least_mu)

        def attempt(trial: _Trial) -> _Trial:
            length = trial.length * _SHRINK
            norms = self._norms(w + length * direction, mu - length * fall)
            rejected = ~(merit(length, norms) <= bound)
            return _Trial(length, norms, trial.number + 1, rejected & (trial.number + 1 < _TRIALS))

        bound = jnp.maximum(_OVERSHOOT * state.record, state.report.merit)
        first = _Trial(jnp.full_like(mu, 1 / _SHRINK), state.norms, jnp.int32(0), active)
        length, norms, count, _ = while_loop(lambda trial: trial.going, attempt, first)

        value = merit(length, norms)
        moved = value <= bound
        w, mu, norms, value = select(
            moved,
            (w + length * direction, mu - length * fall, norms, value),
            (w, mu, state.norms, state.report.merit),
        )
        idle = jnp.where(value < 0.9 * state.record, 0, state.idle + 1)
        news = report(
            value,
            step=jnp.where(moved, jnp.where(count == 1, 1, length), 0),
            mu=mu,
            evaluations=state.report.evaluations + count,
            ready=self._is_ready(norms),
            stop=~moved | (idle >= self.patience),
        )
        return NewtonState(w, norms, jnp.minimum(state.record, value), idle, news)

    def point(self, state: NewtonState) -> Point:
        return self.scaling.to_user(self.at(state.w, self.least_mu))


@dataclass(frozen=True, kw_only=True)
class SmoothingNewton(Method):
    """Damped Newton steps on the equilibrated problem, with the CHKS-smoothed projection.

    This is the default method without its rescue. It takes every problem form, and gives no
    certificates of infeasibility.

    Args:
        patience: Stall after this many steps in a row that fail to lower the merit by a tenth.
        matrix_free: Form no Jacobian. The steps and the derivative then come from Krylov
            iterations on Jacobian-vector products, in memory proportional to the unknowns.
    """

    patience: int = 20
    matrix_free: bool = False

    def __post_init__(self) -> None:
        whole_number("patience", self.patience, 1)
        check_flag("matrix_free", self.matrix_free)

    def _run(self, task: Task) -> NewtonRun:
        return NewtonRun(task, self.patience)
