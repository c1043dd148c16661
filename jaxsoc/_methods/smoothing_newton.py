"""The smoothing Newton method, which is the fast path."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones import rowwise
from jaxsoc._cones.cone import whole_number
from jaxsoc._linear.reductions import sums
from jaxsoc._methods.method import Method, Report, Run, Task, report
from jaxsoc._problems.form import Attempt, Point
from jaxsoc._problems.precision import precision
from jaxsoc._tracing.arrays import check_flag
from jaxsoc._tracing.loops import lockstep, when

_MU_WEIGHT = 5.0  # the merit is ‖R‖ + _MU_WEIGHT·μ
_OVERSHOOT = 1.5  # how far a step may raise the merit above its least value so far
_SHRINK = 0.3
_TRIALS = 12
_READY = 3.0  # the scaled residual, in units of the tolerance, from which iterates are judged


class _Evaluation(NamedTuple):
    """What a line search learns of a point, which the next step uses again."""

    spectrum: rowwise.Spectrum
    residual: jax.Array  # R(w, μ)
    size: jax.Array  # its norm
    blur: jax.Array  # about how far the point is from the one at μ = 0


class NewtonState(NamedTuple):
    w: jax.Array  # the free variables, then v, in scaled units
    here: _Evaluation
    record: jax.Array  # the least merit so far
    idle: jax.Array  # steps since the record fell by a tenth
    report: Report


class _Trial(NamedTuple):
    length: jax.Array
    there: _Evaluation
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
    """Damped Newton steps on R(w, μ) in both w and μ², while μ falls towards `least_mu`."""

    def __init__(
        self, task: Task, patience: jax.Array | int, least_mu: jax.Array | None = None
    ) -> None:
        self.task, self.patience = task, patience
        self.cone, self.free = task.form.cone, task.form.free
        self.scaling = task.gauge.scaling(task.start.point, task.start.trusted)
        self.system = task.algebra.system(task.form, self.scaling)
        self.reg = precision(task.form.dtype).newton
        self.least_mu = 0.0 if least_mu is None else least_mu / jnp.sqrt(self.scaling.gap)

    def at(self, w: jax.Array, mu: jax.Array | float) -> Point:
        parts = rowwise.split(w[self.free :], mu, self.cone)
        return Point(w[: self.free], parts.z, parts.s)

    def _evaluate(self, w: jax.Array, mu: jax.Array) -> _Evaluation:
        spectrum = rowwise.spectrum(w[self.free :], mu, self.cone)
        parts = rowwise.split(w[self.free :], mu, self.cone, spectrum)
        residual = self.system.equations(Point(w[: self.free], parts.z, parts.s))
        return _Evaluation(spectrum, residual, *map(jnp.sqrt, sums(residual**2, parts.blur**2)))

    def _merit(self, at: _Evaluation, mu: jax.Array) -> jax.Array:
        return at.size + _MU_WEIGHT * (mu - self.least_mu)

    def _is_ready(self, at: _Evaluation) -> jax.Array:
        return at.size + at.blur <= _READY * self.task.tol

    def init(self) -> NewtonState:
        start = self.task.start
        point = self.scaling.from_user(start.point)
        w = jnp.concatenate([point.free, point.s - point.z])
        square, gap = sums(self.system.equations(point) ** 2, point.s * point.z)
        off = jnp.sqrt(square) + jnp.sqrt(jnp.abs(gap))
        warm = start.warm & jnp.isfinite(off)
        mu = jnp.where(warm, jnp.minimum(0.1 * off, 1), 1)
        w, mu = self.task.gauge.opening(self.scaling, point, warm, jnp.where(warm, w, 0), mu)
        mu = jnp.maximum(mu, self.least_mu)
        here = self._evaluate(w, mu)
        merit = self._merit(here, mu)
        first = report(merit, mu=mu, ready=self._is_ready(here), stop=~jnp.isfinite(merit))
        return NewtonState(w, here, merit, jnp.int32(0), first)

    def _target(self, state: NewtonState) -> jax.Array:
        """The next μ: a quarter, less near the end, and up to a half while the residual lags."""
        mu, size = state.report.mu, state.here.size
        distance = jnp.maximum(mu, size)
        lag = size / 3 * jnp.where(state.report.step < 1, 1, jnp.minimum(1, distance / 10))
        target = jnp.minimum(mu / 2, jnp.maximum(mu * jnp.minimum(0.25, distance / 2), lag))
        return jnp.maximum(target, self.least_mu)

    def _direction(self, state: NewtonState, target: jax.Array, active: jax.Array) -> jax.Array:
        w, mu = state.w, state.report.mu
        parts = rowwise.split(w[self.free :], mu, self.cone, state.here.spectrum)
        point = Point(w[: self.free], parts.z, parts.s)
        # Away from a kink, s and z are linear in μ², not in μ.
        change = jnp.where(mu > 0, (target - mu) * (target / mu + 1) / 2, target)
        residual = state.here.residual + self.system.response(point, change * parts.drift)
        attempts = self.system.attempts(point, parts.s_slope, parts.z_slope, self.reg, False)
        return -solve_once(attempts, residual, active)

    def step(self, state: NewtonState, active: jax.Array) -> NewtonState:
        target = self._target(state)
        direction = self._direction(state, target, active)
        bound = jnp.maximum(_OVERSHOOT * state.record, state.report.merit)

        def moved(length: jax.Array) -> tuple[jax.Array, jax.Array]:
            w = jnp.where(length > 0, state.w + length * direction, state.w)
            return w, (1 - length) * state.report.mu + length * target

        # A member that has its step evaluates the same point again. One that finds none goes back.
        def attempt(trial: _Trial) -> _Trial:
            shorter = jnp.where(trial.number < _TRIALS, trial.length * _SHRINK, 0)
            length = jnp.where(trial.going & (trial.number > 0), shorter, trial.length)
            w, mu = moved(length)
            there = self._evaluate(w, mu)
            going = trial.going & (length > 0) & ~(self._merit(there, mu) <= bound)
            return _Trial(length, there, trial.number + trial.going, going)

        first = _Trial(active.astype(target.dtype), state.here, jnp.int32(0), active)
        length, here, count, _ = lockstep(lambda trial: trial.going, attempt, first)

        w, mu = moved(length)
        merit = self._merit(here, mu)
        idle = jnp.where(merit < 0.9 * state.record, 0, state.idle + active)
        news = report(
            merit,
            step=jnp.where(active, length, state.report.step),
            mu=mu,
            evaluations=state.report.evaluations + count,
            ready=self._is_ready(here),
            stop=jnp.where(active, (length == 0) | (idle >= self.patience), state.report.stop),
        )
        return NewtonState(w, here, jnp.minimum(state.record, merit), idle, news)

    def advance(self, state: NewtonState, active: jax.Array) -> NewtonState:
        return self.step(state, active)

    def point(self, state: NewtonState) -> Point:
        """At μ = 0, s and z are the projections of v and −v, which the driver makes."""
        v = state.w[self.free :]
        return self.scaling.to_user(Point(state.w[: self.free], -v, v))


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
