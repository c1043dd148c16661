"""Mehrotra's predictor-corrector, on the problem itself or on a homogeneous embedding of it.

The embedding is that of Andersen and Ye (1999) for monotone complementarity problems, in the
conic form that Goulart and Chen use for Clarabel:

    Px + A'z + qτ = 0,    Ax + s = bτ,    κ + q'x + b'z + x'Px/τ = 0.

If τ stays positive, (x, z, s)/τ tends to a solution. If not, it runs off along a certificate. It
takes one more solve in each step. Without it, τ = 1 and κ = 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt import system
from jaxsoc._linear.kkt.matrix import widened
from jaxsoc._linear.kkt.refinement import Effort, refined
from jaxsoc._linear.kkt.system import Direction
from jaxsoc._methods.conic import Job, Outcome, Tally, counted
from jaxsoc._problems.conic.certificates import certificate
from jaxsoc._problems.conic.data import Pair
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status
from jaxsoc._tracing.lanes import Flag, both, branch, choose, loop

_TO_BOUNDARY, _CAUTION = 0.99, 0.15
_TRUSTED_STEPS = 4.0  # the second-order term of a predictor longer than this many steps is damped
# Of a restarted pair. Less undoes progress, which is slow where no point is strictly feasible, and
# more leaves a pair jammed.
_LEAST_SHIFT = 1e-2
_PATIENCE = 5  # steps in a row that leave μ and τ as they were
_LOOSEST_SOLVE = 1e-4


class Iterate(NamedTuple):
    w: jax.Array
    s: jax.Array
    tau: jax.Array
    kappa: jax.Array

    @property
    def point(self) -> Pair:
        inverse = 1 / self.tau[None]
        return Pair(self.w * inverse, self.s * inverse)


class Options(NamedTuple):
    cold: jax.Array
    embedded: Flag
    careful: Flag  # whether to refine each solve


class _State(NamedTuple):
    at: Iterate
    change: jax.Array
    mu: jax.Array
    infeasibility: jax.Array  # the share of the first residual that is left
    floor: jax.Array
    idle: jax.Array
    record: jax.Array  # μ, when it last halved
    proof: jax.Array
    going: jax.Array
    tally: Tally


class _Pass(NamedTuple):
    """The solves of a step: the response to τ, the predictor and the corrector."""

    number: jax.Array
    response: Direction
    step: Iterate
    inverse_length: jax.Array


def _mu(job: Job, at: Iterate, embedded: Flag) -> jax.Array:
    degree = job.plan.layout.stack.degree + embedded.astype(at.s.dtype)
    return (inner(at.s, at.w[-len(at.s) :]) + at.tau * at.kappa) / degree


def _direction(job: Job, options: Options, state: _State) -> _Pass:
    matrix, rhs, layout = job.units.matrix, job.units.rhs, job.plan.layout
    n, free, stack, (w, s, tau, kappa), mu = layout.n, layout.free, layout.stack, state.at, state.mu
    residual = system.image(matrix, w, s) - rhs * tau[None]
    slopes, pairs = stack.scaling(s, w[free:])
    solve = system.factor(job.plan, matrix, slopes, state.floor)
    constants = precision(w.dtype)
    tol = jnp.minimum(jnp.maximum(mu * tau**2 / 10, constants.rounding), _LOOSEST_SOLVE)
    effort = Effort(tol, constants.path_refinements, constants.path_patience)

    def gap_equation() -> tuple[jax.Array, ...]:
        """Its residual, its slope in w, and its slope in −τ once κ is eliminated."""
        Px = matrix.times_P(w[:n])
        twice = Px + (Px if layout.symmetric else matrix.times_P(w[:n], True))
        costs, curvature = jnp.concatenate([-rhs[:n], rhs[n:]]), inner(w[:n], Px) / tau
        slope = costs + widened(twice / tau[None], 0, len(w))
        return kappa + inner(costs, w) + curvature, slope, (kappa + curvature) / tau

    gap, slope, stiffness = branch(options.embedded, gap_equation, lambda: (tau, residual, tau))

    def one_solve(done: _Pass) -> _Pass:
        last, correcting = done.step, done.number == 2
        sigma = jnp.where(correcting, (1 - 1 / jnp.maximum(done.inverse_length, 1)) ** 3, 0)
        trust = jnp.minimum(1, _TRUSTED_STEPS / jnp.maximum(done.inverse_length, 1))
        shift = branch(
            correcting,
            lambda: s + stack.correction(pairs, trust[None] * last.s, last.w[free:], sigma * mu),
            lambda: s,
        )
        share = jnp.where(options.embedded, 1 - sigma, 1)
        goal = jnp.where(
            done.number == 0, rhs, widened(shift, free, len(w)) - share[None] * residual
        )
        dw, ds = found = branch(
            options.careful,
            lambda: refined(matrix, solve, goal, jnp.ones_like(w[:, :1]), effort, state.going)[0],
            lambda: solve(goal),
        )

        def with_tau() -> tuple[Direction, Iterate]:
            response = choose(jnp.broadcast_to(done.number == 0, tau.shape), found, done.response)
            excess = tau * kappa + jnp.where(correcting, last.tau * last.kappa, 0) - sigma * mu
            divisor = stiffness - inner(slope, response.w)
            dtau = (share * gap - excess / tau + inner(slope, dw)) / jnp.where(
                divisor == 0, 1, divisor
            )
            moved = dw + dtau[None] * response.w, ds - shift + dtau[None] * response.s
            return response, Iterate(*moved, dtau, -(excess + kappa * dtau) / tau)

        response, step = branch(
            options.embedded,
            with_tau,
            lambda: (done.response, Iterate(dw, ds - shift, 0 * tau, 0 * tau)),
        )
        of_scalars = jnp.maximum(
            -step.tau / tau, -step.kappa / jnp.where(options.embedded, kappa, 1)
        )
        inverse = jnp.maximum(stack.inverse_step(pairs, step.s, step.w[free:]), of_scalars)
        return _Pass(done.number + 1, response, step, inverse)

    first = _Pass(1 - jnp.int32(options.embedded), Direction(w, s), state.at, tau)
    return loop(lambda done: done.number < 3, one_solve, first)


def _is_jammed(at: Iterate, length: jax.Array) -> jax.Array:
    """Whether s'z is so near the rounding in its terms that further steps would only wander."""
    z = at.w[-len(at.s) :]
    roundings = jnp.where(length < 0.5, 1000, 30).astype(z.dtype)
    return inner(at.s, z) <= roundings * float(jnp.finfo(z.dtype).eps) * inner(abs(at.s), abs(z))


def _step(job: Job, options: Options, state: _State) -> _State:
    at, eps = state.at, float(jnp.finfo(state.mu.dtype).eps)
    _, _, step, inverse = _direction(job, options, state)
    # A short step stays further from the boundary, so that the next one can be longer.
    share = _TO_BOUNDARY - _CAUTION * (1 - 1 / jnp.maximum(inverse, 1))
    length = share / jnp.maximum(inverse, share)
    tau, kappa = at.tau + length * step.tau, at.kappa + length * step.kappa
    level = 1 / jnp.maximum(tau, kappa)  # the embedding is homogeneous: keep it near 1
    w, s = ((a + length[None] * b) * level[None] for a, b in zip(at[:2], step[:2], strict=True))
    new = Iterate(w, s, tau * level, kappa * level)
    mu = _mu(job, new, options.embedded)
    moved = state.going & (mu > 0) & jnp.isfinite(mu + w.sum(axis=0))
    new, mu = choose(moved, (new, mu), (at, state.mu))
    change = choose(moved, abs(step.w - step.tau[None] * at.point.w) / new.tau[None], state.change)

    def certified() -> tuple[jax.Array, jax.Array]:
        proof, ray = certificate(job.units, new.w, new.tau)
        found = state.going & (new.tau < new.kappa) & (proof != Status.STALLED)
        return choose(found, (proof, ray), (state.proof, new.w))

    runs_off = both(options.embedded, (state.going & (new.tau < new.kappa)).any())
    proof, w = branch(runs_off, certified, lambda: (state.proof, new.w))
    changed = abs(mu - state.mu) / state.mu + abs(new.tau - at.tau) / at.tau > 0.03
    halved = mu < state.record / 2
    # Below the regularisation, a path that creeps needs other units or refined solves.
    is_fine = mu <= system.pivot_floor(mu.dtype)
    idle = jnp.where(jnp.where(is_fine & ~options.careful, halved, changed), 0, state.idle + 1)
    infeasibility = state.infeasibility * jnp.where(
        moved, jnp.maximum(1 - length, mu / state.mu / 10), 1
    )
    length = jnp.where(moved, length, 0)
    count = counted(job, state.tally, state.going, new.point, mu, length, mu, 1)
    arrived = jnp.maximum(mu / new.tau**2, infeasibility) <= job.target
    over = arrived | (idle >= _PATIENCE) | (mu < eps**2) | (count.iterations >= job.stop)
    # A breakdown at a μ below the regularisation comes from rounding, and a boost does not cure it.
    spent = ~moved & is_fine
    over |= ~options.embedded & (spent | (mu > 1 / eps))
    if any(kind.jams for kind in job.plan.layout.stack.kinds):
        over |= ~options.careful & _is_jammed(new, length)
    going = state.going & ~over & (proof == Status.STALLED)
    floor = jnp.where(moved, state.floor, jnp.minimum(system.BOOST * state.floor, 1))
    at, record = new._replace(w=w), jnp.where(halved, mu, state.record)
    return _State(at, change, mu, infeasibility, floor, idle, record, proof, going, count)


def follow_path(job: Job, options: Options, start: Outcome) -> tuple[Outcome, jax.Array]:
    """Go on from an interior point, or begin at the center, until μ meets the target.

    Returns:
        The last iterate, and the status that it proves. If that is not STALLED, w is the ray.
    """
    layout, (w, s) = job.plan.layout, start.point
    center, one = layout.stack.center(w.dtype), jnp.ones_like(w[0])
    # New units can reveal a residual far above μ. A pair that is nearer the boundary than that
    # cannot move far enough to remove it, so the pair is first shifted inside by as much.
    residual = abs(system.image(job.units.matrix, w, s) - job.units.rhs).max(axis=0)
    shift = jnp.where(residual > _LEAST_SHIFT, jnp.minimum(residual, 1), 0)
    inward = center * jnp.where(options.cold, 1, shift)[None]
    w, s = (jnp.where(options.cold, 0, part) for part in start.point)
    at = Iterate(w + widened(inward, layout.free, len(w)), s + inward, one, 0 * one)
    mu = _mu(job, at, jnp.asarray(False))
    first = _State(
        at._replace(kappa=jnp.where(options.embedded, mu, 0)),
        start.change,
        mu,
        one,
        system.pivot_floor(w.dtype) * one,
        jnp.zeros_like(start.tally.iterations),
        mu,
        jnp.full_like(start.tally.iterations, Status.STALLED),
        job.active & (start.tally.iterations < job.stop),
        start.tally,
    )
    last = loop(lambda state: state.going, lambda state: _step(job, options, state), first)
    point = choose(last.proof == Status.STALLED, last.at.point, Pair(*last.at[:2]))
    return Outcome(point, last.change, last.tally), last.proof
