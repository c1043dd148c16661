"""Smoothing Newton steps on a conic problem.

With s = p_μ(v) and z = s − v, the pair lies on the central path for any v. So a step is that of an
interior-point method from a perfectly centred point, but no boundary limits its length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._cones.numerics.small import inner
from jaxsoc._linear.kkt import system
from jaxsoc._linear.kkt.matrix import widened
from jaxsoc._methods.conic import Job, Outcome, Tally, counted
from jaxsoc._methods.newton import rules
from jaxsoc._problems.conic.data import Pair
from jaxsoc._tracing.lanes import choose, loop

_CAREFUL_OVERSHOOT = 1.1  # where the problem is not monotone. More leaves the path more often


class Place(NamedTuple):
    unknowns: jax.Array  # the free ones, then v
    mu: jax.Array
    point: Pair
    slopes: StackSlopes
    residual: jax.Array
    size: jax.Array  # the norm of the residual


def place_at(job: Job, unknowns: jax.Array, mu: jax.Array | None = None) -> Place:
    layout = job.plan.layout
    s, z, slopes = layout.stack.split(unknowns[layout.free :], mu)
    point = Pair(jnp.concatenate([unknowns[: layout.free], z]), s)
    residual = system.image(job.units.matrix, *point) - job.units.rhs
    size = jnp.sqrt(inner(residual, residual))
    return Place(unknowns, 0 * size if mu is None else mu, point, slopes, residual, size)


def unknowns_of(w: jax.Array, s: jax.Array) -> jax.Array:
    """(free unknowns, s − z), of a point or of a direction."""
    return jnp.concatenate([w[: -len(s)], s - w[-len(s) :]])


class _State(NamedTuple):
    place: Place
    change: jax.Array
    record: jax.Array  # the least merit so far
    idle: jax.Array  # steps since the record fell by a tenth
    going: jax.Array
    tally: Tally


class _Move(NamedTuple):
    step: jax.Array
    mu: jax.Array  # at its end
    evaluations: jax.Array


class _Path(NamedTuple):
    job: Job
    least_mu: jax.Array | float  # where the path ends
    careful: jax.Array | None  # whether to keep close to it, where the problem is not monotone

    def merit(self, place: Place) -> jax.Array:
        return rules.merit(place.size, place.mu, self.least_mu)

    def arrived(self, place: Place) -> jax.Array:
        """Away from a kink, the point moves by about μ² on the rest of the way to μ = 0."""
        return place.size + 10 * (place.mu**2 - self.least_mu**2) <= self.job.target

    def next_mu(self, place: Place) -> jax.Array:
        mu, size = place.mu, place.size
        target = rules.next_mu(size, mu)
        if self.careful is not None:
            slower = jnp.minimum(0.85 * mu, jnp.maximum(rules.fastest_mu(size, mu), 0.3 * size))
            target = jnp.where(self.careful, slower, target)
        return jnp.maximum(target, self.least_mu)

    def bound(self, place: Place, record: jax.Array) -> jax.Array:
        """The largest merit that a step from this place may reach."""
        bound = rules.OVERSHOOT * record
        if self.careful is not None:
            bound = jnp.where(self.careful, _CAREFUL_OVERSHOOT * record, bound)
        return jnp.maximum(bound, self.merit(place))

    def shift(self, place: Place, mu: jax.Array) -> jax.Array:
        """What moves the pair to another μ, to first order in μ²."""
        ratio = mu / jnp.maximum(place.mu, jnp.finfo(mu.dtype).tiny)
        return (1 - ratio**2)[None] * place.point.s


def _newton(path: _Path, solve: system.Solve, place: Place) -> _Move:
    mu = path.next_mu(place)
    shift, size = path.shift(place, mu), len(place.residual)
    dw, ds = solve(widened(shift, size - len(shift), size) - place.residual)
    return _Move(unknowns_of(dw, ds - shift), mu, jnp.zeros_like(mu, jnp.int32))


def _chords(
    path: _Path, solve: system.Solve, start: Place, bound: jax.Array, active: jax.Array
) -> _Move:
    """The Newton step and, if its merit is within `bound`, further ones with the same factors.

    Broyden's update corrects each for the two before it.
    """
    job, free = path.job, path.job.plan.layout.free
    Chain = tuple[Place, _Move, jax.Array, jax.Array, jax.Array]

    def extend(chain: Chain) -> Chain:
        place, move, earlier, last, going = chain
        mu, before, first = path.next_mu(place), path.merit(place), move.evaluations == 0
        drift = job.plan.layout.stack.apply(place.slopes, lambda d, c: c, path.shift(place, mu))
        response = job.units.matrix.times_z(drift) + widened(drift, free, len(last))
        step = unknowns_of(*solve(response - place.residual))
        step = rules.broyden(step, earlier, last)
        reached = place_at(job, place.unknowns + step, mu)
        merit, count = path.merit(reached), move.evaluations + going.astype(jnp.int32)
        taken = going & (first | (merit < before))
        move = _Move(*choose(taken, (move.step + step, mu), move[:2]), count)
        going &= (merit <= jnp.where(first, bound, rules.CHORD_GAIN * before)) & ~path.arrived(
            reached
        )
        return reached, move, last, step, going & rules.has_chord_left(count, merit, before)

    none = jnp.zeros_like(start.unknowns)
    move = _Move(none, start.mu, jnp.zeros_like(start.mu, jnp.int32))
    return loop(lambda chain: chain[4], extend, (start, move, none, none, active))[1]


def _step(path: _Path, patience: jax.Array, state: _State) -> _State:
    job, old, active = path.job, state.place, state.going
    floor = system.pivot_floor(old.mu.dtype) + 0 * old.mu
    solve = system.factor(job.plan, job.units.matrix, old.slopes, floor)
    bound = path.bound(old, state.record)
    costly = job.plan.pattern is None and job.plan.layout.n >= rules.COSTLY_ORDER
    move = _chords(path, solve, old, bound, active) if costly else _newton(path, solve, old)
    Trial = tuple[jax.Array, Place, jax.Array, jax.Array]

    def attempt(trial: Trial) -> Trial:
        length, _, number, going = trial
        length = rules.next_length(length, number, going)
        unknowns = choose(length > 0, old.unknowns + length[None] * move.step, old.unknowns)
        place = place_at(job, unknowns, (1 - length) * old.mu + length * move.mu)
        number += going.astype(jnp.int32)
        return length, place, number, going & (length > 0) & ~(path.merit(place) <= bound)

    first = active.astype(bound.dtype), old, jnp.zeros_like(state.idle), active
    length, place, trials, _ = loop(lambda trial: trial[3], attempt, first)
    merit = path.merit(place)
    idle = jnp.where(merit < 0.9 * state.record, 0, state.idle + 1)
    count = counted(
        job, state.tally, active, place.point, merit, length, place.mu, move.evaluations + trials
    )
    over = path.arrived(place) | (length == 0) | (idle >= patience) | (count.iterations >= job.stop)
    # Below the regularisation, a step that gains little needs the refined solves of the polish.
    is_fine = (place.mu <= job.target) & (place.size <= floor) & (path.least_mu == 0)
    over |= is_fine & (merit > state.record / 2)
    change = choose(active, abs(place.point.w - old.point.w), state.change)
    return _State(place, change, jnp.minimum(state.record, merit), idle, active & ~over, count)


def smooth(
    job: Job,
    start: Outcome,
    warm: jax.Array,
    patience: jax.Array,
    least_mu: jax.Array | float = 0.0,
    careful: jax.Array | None = None,
) -> tuple[Outcome, jax.Array]:
    """Damped Newton steps while μ falls towards `least_mu`. Also returns whether they arrived."""
    path, (w, s) = _Path(job, least_mu, careful), start.point
    residual = system.image(job.units.matrix, w, s) - job.units.rhs
    off = jnp.sqrt(inner(residual, residual)) + jnp.sqrt(abs(inner(s, w[-len(s) :])))
    warm &= jnp.isfinite(off)
    mu = jnp.maximum(rules.first_mu(warm, off), least_mu)
    place = place_at(job, jnp.where(warm[None], unknowns_of(w, s), 0), mu)
    going = job.active & ~path.arrived(place) & (start.tally.iterations < job.stop)
    idle = jnp.zeros_like(start.tally.iterations)
    first = _State(place, start.change, path.merit(place), idle, going, start.tally)
    last = loop(lambda state: state.going, lambda state: _step(path, patience, state), first)
    return Outcome(last.place.point, last.change, last.tally), path.arrived(last.place)
