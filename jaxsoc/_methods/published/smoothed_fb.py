"""Narushima, Ogasawara and Hayashi (2013), Algorithm 13. Equation numbers are the paper's."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import rowwise
from jaxsoc._linear import dense
from jaxsoc._linear.reductions import norm
from jaxsoc._methods.method import Report, Task
from jaxsoc._methods.published.base import PublishedMethod, PublishedRun, is_finite
from jaxsoc._methods.published.line_search import backtrack
from jaxsoc._methods.published.view import Pair, fischer_burmeister, merit_of
from jaxsoc._methods.published.views import MixedView
from jaxsoc._tracing.loops import select

_UNBOUNDED = 1e10


def consistent_smoothing(pair: Pair, delta: jax.Array, cone: Cone) -> jax.Array:
    """t̄ of (46), (106) and (107): up to this t, the Jacobian is within δ of a generalised one."""
    layout, (x, y) = rowwise.rows(cone), pair
    # The first entry and the smaller eigenvalue of w = x² + y².
    head = rowwise.total(x * x + y * y, cone)
    low = head - 2 * rowwise.radius(rowwise.head(x, cone) * x + rowwise.head(y, cone) * y, cone)
    scalar = jnp.sqrt(head / (2 * (1 - delta**2)))
    interior = low / jnp.sqrt(2 * (2 * head - low * delta**2))
    boundary = jnp.sqrt(head / (8 * (2 - delta)))
    inside = low > 8 * jnp.finfo(x.dtype).eps * head
    bound = delta * jnp.where(layout.width == 1, scalar, jnp.where(inside, interior, boundary))
    # Where δ is too large for its case, the root above is NaN or infinite.
    applies = jnp.isfinite(bound) & (head > 0) & ~layout.zero
    return jnp.min(jnp.where(applies, bound, _UNBOUNDED))


class Parameters(NamedTuple):
    """The parameters of outer iteration k."""

    t: jax.Array
    cap: jax.Array  # t₀η̄ᵏ
    beta: jax.Array


class FBState(NamedTuple):
    w: jax.Array
    pair: Pair
    parameters: Parameters
    report: Report


class FBRun(PublishedRun):
    def __init__(self, task: Task, method: "SmoothedFB") -> None:
        super().__init__(task, MixedView(task.form), method.stop_at)
        self.method = method

    def residual_norm(self, pair: Pair) -> jax.Array:
        """‖H_FB‖."""
        return norm(fischer_burmeister(self.cone).residual(pair))

    def init(self) -> FBState:
        w = self.start()
        pair = self.view.pair(w)
        size = self.residual_norm(pair)
        t = jnp.minimum(size, self.method.t_max)
        parameters = Parameters(t, t, jnp.full_like(t, self.method.beta0))
        return FBState(w, pair, parameters, self.first_report(size, t))

    def step(self, state: FBState, active: jax.Array) -> FBState:
        method, (t, cap, beta) = self.method, state.parameters
        equations = fischer_burmeister(self.cone, t)  # H_t of (32)
        residual, jacobian = equations.linearize(state.pair, self.view.jacobians(state.w))
        direction = -dense.lu(jacobian)(residual, False)  # (49)
        merit, target = merit_of(residual), beta**2 / 2

        search = backtrack(
            self.along(state.w, direction, equations.merit),
            (merit, (state.w, state.pair)),
            lambda length: 2 * method.sigma * length * merit,  # (50)
            method.rho,
            active & is_finite(direction),
            accept_below=target,  # Step 2.2
        )
        w, pair = search.found
        size, outer = self.residual_norm(pair), search.merit <= target  # (51)

        cap = method.eta_bar * cap
        consistent = consistent_smoothing(pair, method.kappa_hat * size, self.cone)
        next_t = jnp.minimum(jnp.minimum(method.kappa * size**method.r, cap), consistent)  # (52)
        parameters = select(outer, Parameters(next_t, cap, method.eta * beta), state.parameters)
        return FBState(
            w, pair, parameters, self.next_report(state.report, search, size, t, outer=outer)
        )


@dataclass(frozen=True, kw_only=True)
class SmoothedFB(PublishedMethod):
    """Narushima, Ogasawara and Hayashi's Newton method on the smoothed Fischer-Burmeister function.

    Outer iteration k takes Newton steps at a fixed smoothing t until the residual is below β₀ηᵏ,
    and then lowers t far enough for quadratic convergence. It takes every form. The source is
    Algorithm 13 of "A smoothing method with appropriate parameter control based on
    Fischer-Burmeister function for second-order cone complementarity problems" (2013).

    Args:
        stop_at: Stop once ‖H_FB‖ is this small at an outer iterate, whatever `tol` is. The paper
            uses 1e-8.
        beta0: The residual that ends the first outer iteration.
        eta: The factor by which that residual falls.
        eta_bar: t is at most t₀η̄ᵏ. In (0, `eta`].
        kappa: t is at most κ‖H_FB‖ʳ.
        r: The power in that bound, from 1 up.
        kappa_hat: t keeps the Jacobian within κ̂‖H_FB‖ of a generalised Jacobian of H_FB, by
            the bound t̄ of eqs. (106) and (107).
        t_max: t₀ = min(t_max, ‖H_FB‖). Step 0 has no cap, but the paper's results have this one.
        sigma: The sufficient decrease of the line search. In (0, 1/2).
        rho: The factor by which the line search shortens a step.
    """

    beta0: float = 2.0
    eta: float = 0.1
    eta_bar: float = 0.1
    kappa: float = 1.0
    r: float = 2.0
    kappa_hat: float = 0.2
    t_max: float = 1.0
    sigma: float = 0.1
    rho: float = 0.66

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("(0, inf)", "beta0", "kappa", "kappa_hat")
        self._require("(0, 1)", "eta", "eta_bar", "rho")
        self._require("[1, inf)", "r")
        self._require("(0, inf]", "t_max")
        self._require("(0, 0.5)", "sigma")
        if self.eta_bar > self.eta:
            raise ValueError(
                f"eta_bar must be at most eta, which is {self.eta}, not {self.eta_bar}"
            )

    def _run(self, task: Task) -> FBRun:
        return FBRun(task, self)
