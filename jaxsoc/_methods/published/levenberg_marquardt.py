"""Pan and Chen's least-squares Algorithm 5.1, as run in Section 6, with that paper's numbers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxsoc._cones.algebra import block
from jaxsoc._cones.cone import whole_number
from jaxsoc._linear.reductions import norm
from jaxsoc._methods.method import Task
from jaxsoc._methods.published.base import PublishedMethod
from jaxsoc._methods.published.line_search import Grippo
from jaxsoc._methods.published.pan_chen import PanChenRun, damped_direction
from jaxsoc._methods.published.view import Reformulation


class MarquardtRun(PanChenRun):
    def __init__(self, task: Task, method: "LevenbergMarquardt") -> None:
        super().__init__(task, method.stop_at)
        self.method, self.full_step_ratio = method, method.eta  # (32)
        self.sigma, self.shrink = method.sigma, method.beta  # (33)
        self.equations = Reformulation(self.cone, self.on_block, lambda x, y: method.rho1 * y)

    def on_block(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """One block's rows of (12): the Fischer-Burmeister function, and the gap φ₀ of (11)."""
        rows = self.method.rho1 * block.fischer_burmeister(x, y, 0.0)
        if not self.method.rho2:
            return rows
        return jnp.append(rows, self.method.rho2 * jax.nn.relu(jnp.sum(x * y)))

    def first_memory(self, merit: jax.Array) -> Grippo:
        return Grippo.start(merit, self.method.m_hat, self.method.s)

    def direction(
        self, jacobian: jax.Array, residual: jax.Array, active: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        method, n = self.method, jacobian.shape[1]
        nu = jnp.minimum(method.p1, method.p2 / n * norm(residual) ** method.varrho)  # (35)
        return damped_direction(jacobian, residual, nu), nu  # (31)


@dataclass(frozen=True, kw_only=True)
class LevenbergMarquardt(PublishedMethod):
    """Pan and Chen's semismooth Levenberg-Marquardt method.

    It minimises the squares of the Fischer-Burmeister function and of each block's positive gap,
    with Grippo's line search. It takes every form. The source is Algorithm 5.1 of "A least-square
    semismooth Newton method for the second-order cone complementarity problem".

    Args:
        stop_at: Stop once max(Ψ, |F'G|) is this small, whatever `tol` is. The paper uses 1e-6.
        rho1: The weight of the Fischer-Burmeister rows. In (0, 1].
        rho2: The weight of the gaps. With `rho1=1, rho2=0` this is the paper's "FB semismooth
            method".
        p1: For n unknowns the damping is ν = min(p₁, p₂‖Φ‖^ϱ / n).
        p2: The factor in the damping. The paper's p₂ is this over n.
        varrho: The power in the damping. In [1, 2].
        eta: A full step that cuts ‖Φ‖ by this factor needs no line search.
        sigma: The sufficient decrease of the line search. In (0, 1/2).
        beta: The factor by which the line search shortens a step.
        m_hat: How many earlier merits the line search remembers. With 0 it is monotone.
        s: The line search is monotone up to this iteration.
    """

    rho1: float = 0.9
    rho2: float = 0.1
    p1: float = 1.0
    p2: float = 1e-5
    varrho: float = 1.0
    eta: float = 1e-6
    sigma: float = 1e-4
    beta: float = 0.5
    m_hat: int = 5
    s: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require("(0, 1]", "rho1")
        self._require("[0, 1)", "rho2")
        self._require("(0, inf)", "p1", "p2")
        self._require("[1, 2]", "varrho")
        self._require("(0, 1)", "eta", "beta")
        self._require("(0, 0.5)", "sigma")
        for name in ("m_hat", "s"):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), 0))

    def _run(self, task: Task) -> MarquardtRun:
        return MarquardtRun(task, self)
