"""The iteration that Pan and Chen's two methods share: least squares with a nonmonotone search."""

from abc import abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear import dense
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._methods.method import Report, Task
from jaxsoc._methods.published.base import PublishedRun, is_finite
from jaxsoc._methods.published.line_search import Grippo, ZhangHager, backtrack
from jaxsoc._methods.published.view import Pair, Reformulation, merit_of
from jaxsoc._methods.published.views import generalized_view

_NARROW = 500  # up to this many columns, arithmetic is not worth saving


def _gram(matrix: jax.Array) -> jax.Array:
    """M'M, in little more than half the work of a general product."""
    if matrix.shape[1] <= _NARROW:
        return dot(matrix.T, matrix)
    left, right = jnp.array_split(matrix, 2, axis=1)
    cross = dot(left.T, right)
    return jnp.block([[_gram(left), cross], [cross.T, _gram(right)]])


def damped_direction(jacobian: jax.Array, residual: jax.Array, damping: jax.Array) -> jax.Array:
    """Solve (J'J + damping·I) d = −J'r: by QR, or as it stands if it is large and in float64."""
    if jacobian.shape[1] <= _NARROW or jacobian.dtype != jnp.float64:
        return -dense.damped_least_squares(jacobian, jnp.sqrt(damping))(residual, False)
    solve = dense.cholesky(dense.add_diagonal(_gram(jacobian), damping))
    return -solve(dot(residual, jacobian), False)


class PanChenState(NamedTuple):
    w: jax.Array  # ζ
    pair: Pair
    memory: Grippo | ZhangHager
    report: Report


class PanChenRun(PublishedRun):
    """Descent on Ψ = ‖Φ‖²/2."""

    equations: Reformulation  # Φ
    sigma: float
    shrink: float
    full_step_ratio: float = 0  # a full step that cuts ‖Φ‖ by this factor needs no line search

    def __init__(self, task: Task, stop_at: float | None) -> None:
        super().__init__(task, generalized_view(task.form), stop_at)

    @abstractmethod
    def first_memory(self, merit: jax.Array) -> Grippo | ZhangHager:
        """The line search's memory at the start."""

    @abstractmethod
    def direction(
        self, jacobian: jax.Array, residual: jax.Array, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The direction, and the damping that gave it."""

    def measure(self, merit: jax.Array, pair: Pair) -> jax.Array:
        """max(Ψ, |F'G|), by which both papers stop."""
        return jnp.maximum(merit, jnp.abs(jnp.sum(pair.x * pair.y)))

    def init(self) -> PanChenState:
        w = self.start()
        pair = self.view.pair(w)
        merit = self.equations.merit(pair)
        first = self.first_report(self.measure(merit, pair))
        return PanChenState(w, pair, self.first_memory(merit), first)

    def step(self, state: PanChenState, active: jax.Array) -> PanChenState:
        residual, jacobian = self.equations.linearize(state.pair, self.view.jacobians(state.w))
        direction, damping = self.direction(jacobian, residual, active)
        merit, slope = merit_of(residual), jnp.sum(residual * dot(jacobian, direction))
        search = backtrack(
            self.along(state.w, direction, self.equations.merit),
            (merit, (state.w, state.pair)),
            lambda length: -self.sigma * length * slope,
            self.shrink,
            active & is_finite(direction) & (slope < 0),
            reference=state.memory.reference,
            accept_below=self.full_step_ratio**2 * merit,
        )
        w, pair = search.found
        report = self.next_report(state.report, search, self.measure(search.merit, pair), damping)
        return PanChenState(w, pair, state.memory.after(search.merit), report)
