"""Dong and Tang (2022), Algorithm 4.1. Equation numbers are the paper's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.algebra import block
from jaxsoc._cones.cone import whole_number
from jaxsoc._linear import dense
from jaxsoc._methods.method import Report, Task
from jaxsoc._methods.published.base import PublishedMethod, PublishedRun, is_finite
from jaxsoc._methods.published.line_search import backtrack
from jaxsoc._methods.published.view import Reformulation
from jaxsoc._methods.published.views import MixedView


def expm1(mu: jax.Array) -> jax.Array:
    """The default h. Pickles name this function, as they cannot name `jnp.expm1`."""
    return jnp.expm1(mu)


class CHKSState(NamedTuple):
    w: jax.Array
    merit: jax.Array  # f_t
    short_steps: jax.Array  # how many shortened steps have ended with f_t < 1
    report: Report  # with μ


class CHKSRun(PublishedRun):
    def __init__(self, task: Task, method: "RegularizedCHKS") -> None:
        super().__init__(task, MixedView(task.form), method.stop_at)
        self.method = method

    def h(self, mu: jax.Array) -> jax.Array:
        value = jnp.asarray(self.method.h(mu), mu.dtype)
        if value.shape != ():
            raise ValueError(f"h must return a scalar, not an array of shape {value.shape}")
        return value

    def equations(self, mu: jax.Array) -> Reformulation:
        """The last two rows of (3.2).

        φ_t is written as in the proof of Lemma 5.1, with 4μe under the root; (3.1) misprints that
        as 4μᵗe. A zero row takes the limit of φ_t / 2 deep inside the cone.
        """
        weight = mu**self.method.t
        return Reformulation(
            self.cone,
            lambda x, y: block.chks(x + weight * y, weight * x + y, jnp.sqrt(mu)),
            lambda x, y: weight * x + y,
        )

    def merit(self, w: jax.Array, mu: jax.Array) -> jax.Array:
        """f_t of (4.1)."""
        return self.h(mu) ** 2 + 2 * self.equations(mu).merit(self.view.pair(w))

    def init(self) -> CHKSState:
        w = self.start()
        mu = jnp.asarray(self.method.mu0, w.dtype)
        merit = self.merit(w, mu)
        return CHKSState(w, merit, jnp.int32(0), self.first_report(jnp.sqrt(merit), mu))

    def mu_along(self, state: CHKSState) -> Callable[[jax.Array], jax.Array]:
        """μ as a function of the step length, from the first row of (4.3)."""
        method, mu = self.method, state.report.mu
        zeta = method.gamma * jnp.minimum(1, state.merit)  # (4.2)
        h, slope = jax.value_and_grad(self.h)(mu)
        # Rounding must leave μ positive.
        target = jnp.maximum(mu - h / slope, 0) + jnp.maximum(
            zeta, jnp.finfo(mu.dtype).tiny ** 0.75
        )

        # The paper's step is straight in μ, but φ_t is nearly linear in μᵗ. So (4.3) misses much of
        # the change in φ_t, and the steps dwindle once the residual is smaller than that miss.
        safeguarded = (
            method.safeguard_after is not None and state.short_steps >= method.safeguard_after
        )
        power = jnp.where(safeguarded, method.t, 1).astype(mu.dtype)
        return lambda length: ((1 - length) * mu**power + length * target**power) ** (1 / power)

    def step(self, state: CHKSState, active: jax.Array) -> CHKSState:
        method, w, mu = self.method, state.w, state.report.mu
        pair, mu_at = self.view.pair(w), self.mu_along(state)
        _, change_by_mu = jax.jvp(
            lambda length: self.equations(mu_at(length)).residual(pair),
            (jnp.zeros_like(mu),),
            (jnp.ones_like(mu),),
        )
        residual, jacobian = self.equations(mu).linearize(pair, self.view.jacobians(w))
        direction = -dense.lu(jacobian)(residual + change_by_mu, False)  # (4.3)

        def evaluate(length: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            trial = w + length * direction, mu_at(length)
            return self.merit(*trial), trial

        search = backtrack(
            evaluate,
            (state.merit, (w, mu)),
            lambda length: method.sigma * length**2 * state.merit,  # (4.4)
            method.delta,
            active & is_finite(direction),
        )
        w, mu = search.found
        short_steps = state.short_steps + ((search.length < 1) & (search.merit < 1))
        report = self.next_report(state.report, search, jnp.sqrt(search.merit), mu)
        return CHKSState(w, search.merit, short_steps, report)


@dataclass(frozen=True, kw_only=True)
class RegularizedCHKS(PublishedMethod):
    """Dong and Tang's smoothing Newton method, in which μ is an unknown and also regularises.

    For a monotone problem its iterates stay bounded even if the solution set is not. It takes every
    form. The source is Algorithm 4.1 of "New convergence analysis of a class of smoothing
    Newton-type methods for second-order cone complementarity problem" (2022).

    Args:
        stop_at: Stop once ‖H_t‖ is this small, whatever `tol` is. The paper uses 1e-5.
        h: A JAX function of μ that meets the paper's Assumption 3.1, such as μ, e^μ − 1 or
            e^μ + μ − 1. The method drives h(μ) to zero. It must be pure: compilations are
            kept by its identity.
        t: The problem is regularised by μᵗ. In (0, 1/2].
        mu0: The first μ.
        gamma: A full step takes μ to at least γ·min(1, ‖H_t‖²). In (0, 1), and at most `mu0`.
        sigma: The sufficient decrease of the line search.
        delta: The factor by which the line search shortens a step.
        safeguard_after: A safeguard that is not in the paper. After this many shortened steps with
            ‖H_t‖ < 1, the steps are straight in μᵗ and not in μ. Without it the method can take
            thousands of steps to reach 1e-8. None gives the algorithm as printed.
    """

    h: Callable[[jax.Array], Any] = expm1
    t: float = 0.5
    mu0: float = 1e-2
    gamma: float = 1e-4
    sigma: float = 1e-3
    delta: float = 0.8
    safeguard_after: int | None = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.h):
            raise TypeError(f"h must be a function, not {self.h!r:.60}")
        self._require("(0, 0.5]", "t")
        self._require("(0, inf)", "mu0")
        self._require("(0, 1)", "gamma", "sigma", "delta")
        if self.safeguard_after is not None:
            object.__setattr__(
                self, "safeguard_after", whole_number("safeguard_after", self.safeguard_after, 0)
            )
        if self.gamma > self.mu0:
            raise ValueError(f"gamma must be at most mu0, which is {self.mu0}, not {self.gamma}")

    def _run(self, task: Task) -> CHKSRun:
        return CHKSRun(task, self)
