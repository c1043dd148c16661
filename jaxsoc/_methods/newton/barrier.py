"""Primal-dual interior-point steps, for the problems given by functions that smoothing fails on.

The steps and their line search do not depend on the units, so a huge penalty or a slight curvature
does not slow them. The pair stays strictly inside its cones and x inside the functions' domain, so
a solution may lie as near the edge of that as it likes. The steps are Mehrotra's with the
Nesterov-Todd scaling, the line search is after Deuflhard's natural monotonicity test, and a bound
that only the domain imposes enters by Coleman and Li's scaling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import anycone
from jaxsoc._cones.rows.pair import InteriorPair
from jaxsoc._linear.dense import Solve, add_diagonal
from jaxsoc._linear.reductions import peak, sums
from jaxsoc._linear.sparse.or_dense import dot
from jaxsoc._methods.method import Report, Run, Task, report
from jaxsoc._methods.newton.smoothing import NewtonRun
from jaxsoc._problems.form import Point
from jaxsoc._problems.function.domain import bounds
from jaxsoc._problems.function.equations import FunctionForm
from jaxsoc._problems.function.linearised import Linearised, equilibrated
from jaxsoc._problems.scales import positive_or, ratio
from jaxsoc._tracing.loops import select, while_loop

_TO_BOUNDARY = 0.99  # the share of the way that a step may go; nearer 1, iterates jam there
_TRIALS = 60  # halvings of a step; the first steps on a steep barrier need most of them
_PATIENCE = 15  # steps without progress; with fewer, a start far too small is given up on
# A pair that lets less than this share of a Newton step be taken is widened, up to so many times.
# Each costs a few steps to close the gap again, and saves many if the start was too small.
_CRAMPED, _WIDENINGS = 0.1, 3
# In scaled units, an entry of x below this counts as this in the length of a step. With less,
# entries on their way to zero would hold the line search up.
_SMALL = 1e-2
_VANISHING = 0.3  # nearer 1, a block with both sides on the boundary loses one of them by chance


class BarrierState(NamedTuple):
    point: Point  # in scaled units
    decided: Point  # the same, without the sides of the pair that are on their way to zero
    bounds: jax.Array  # those that the domain imposes on the free variables
    distance: jax.Array  # the last Newton step's largest change in x, relative to x
    sharp: jax.Array  # whether the proximal terms have held a step back, and are now far smaller
    widenings: jax.Array  # how often the pair may still be `_widened`
    record: jax.Array  # the least merit so far
    idle: jax.Array  # steps since it fell by a tenth
    report: Report


class _Trial(NamedTuple):
    length: jax.Array
    point: Point
    tries: jax.Array
    accepted: jax.Array


class _Newton(NamedTuple):
    """The factored Newton system at an iterate."""

    point: Point
    residual: jax.Array
    pair: InteriorPair
    linearised: Linearised
    solve: Solve
    room: jax.Array  # how far each free variable may fall and rise within the domain

    def direction(self, residual: jax.Array, shift: jax.Array) -> Point:
        """The step that undoes a residual, where s falls by `shift` if z stays."""
        rhs = dot(self.linearised.columns.s, shift) - residual
        free, u = jnp.split(self.solve(rhs, False), [self.point.free.size])
        return Point(free, -self.pair.z_slope(u), self.pair.s_slope(u) - shift)

    def longest(self, step: Point) -> jax.Array:
        return _TO_BOUNDARY / jnp.maximum(self.pair.inverse_step(step.s, step.z), _TO_BOUNDARY)


class BarrierRun(Run):
    stays_inside = True

    def __init__(self, task: Task, form: FunctionForm) -> None:
        self.task, self.form, self.cone = task, form, form.cone
        self.newton = NewtonRun(task, 0)
        self.scaling, self.system = self.newton.scaling, self.newton.path.system
        self.identity = anycone.identity(form.cone, form.dtype)
        self.eps = float(jnp.finfo(form.dtype).eps)

    def _defined(self, free: jax.Array) -> jax.Array:
        return self.form.defined(self.scaling.units.free * free)

    def _relative(self, step: Point, point: Point) -> jax.Array:
        return self.form.x(step) / (jnp.abs(self.form.x(point)) + _SMALL)

    def init(self) -> BarrierState:
        w, mu = self.newton.first_iterate()
        point = self.form.split(w, mu)[0]
        box = jnp.array([[-jnp.inf], [jnp.inf]], mu.dtype)
        if self.form.is_gradient:
            box = bounds(self._defined, point.free)
        merit = jnp.full_like(mu, jnp.inf)
        widenings = jnp.int32(0 if "z" in self.form.inputs else _WIDENINGS)
        first = report(merit, mu=mu, ready=False)
        return BarrierState(
            point,
            point,
            box,
            jnp.ones_like(mu),
            jnp.asarray(False),
            widenings,
            merit,
            jnp.int32(0),
            first,
        )

    def _gap(self, point: Point) -> tuple[jax.Array, jax.Array]:
        """The mean gap of a block, and on each row the least gap that rounding lets it keep."""
        z, s, cone = point.z, point.s, self.cone
        least = 8 * self.eps * anycone.radius(z, cone) * anycone.radius(s, cone) + self.eps**2.5
        excess = jnp.maximum(anycone.total(z * s, cone) - 2 * least, 0)
        gap = jnp.sum(jnp.where(anycone.first_rows(cone), excess, 0))
        return gap / max(anycone.degree(cone), 1), least

    def _widened(self, point: Point, step: Point) -> Point:
        """The point with a central pair, each side at least as large as the step would make it."""
        z, s = (
            anycone.on_blocks(anycone.size(abs(side) + abs(change), self.cone), self.cone, 1)
            for side, change in zip(point[1:], step[1:], strict=True)
        )
        factor = self.identity * jnp.sqrt(peak(self.identity * z * s) / (z * s))
        return Point(point.free, anycone.on_blocks(factor * z, self.cone, point.z), factor * s)

    def _factored(self, state: BarrierState) -> _Newton:
        point, free = state.point, self.form.free
        residual, pair = self.system.equations(point), InteriorPair(point.s, point.z, self.cone)
        linearised = Linearised(self.form, self.system, point)
        matrix = linearised.matrix(pair.s_slope, pair.z_slope)
        room = jnp.stack([point.free - state.bounds[0], state.bounds[1] - point.free]).clip(0)
        if self.form.is_gradient:
            ahead = jnp.where(residual[:free] > 0, room[0], room[1]) + self.eps**2
            stiffness = jnp.abs(residual[:free]) / ahead
            matrix = add_diagonal(matrix, jnp.pad(stiffness, (0, self.cone.size)))
        factors = equilibrated(matrix, balance=state.sharp)
        solve = linearised.factor(matrix, factors, pair.z_slope, state.sharp)
        return _Newton(point, residual, pair, linearised, solve, room)

    def _search(self, newton: _Newton, step: Point, dx: jax.Array, active: jax.Array) -> _Trial:
        """Halve the step until the one after it would be shorter, or would go the same way.

        `dx` is the step's relative change in x.
        """
        point, cone = newton.point, self.cone

        def attempt(trial: _Trial) -> _Trial:
            length = trial.length / 2
            free, dz, ds = (length * part for part in step)
            fall, rise = _TO_BOUNDARY * newton.room
            change = Point(jnp.clip(free, -fall, rise), dz, ds)
            moved = Point(*map(jnp.add, point, change))
            linear = newton.residual + newton.linearised.times(change)
            repair = newton.direction(self.system.equations(moved) - linear, jnp.zeros_like(ds))
            following = (1 - length) * dx + self._relative(repair, point)
            after, overlap, before = sums(following**2, following * dx, dx**2)
            bound = jnp.where(overlap > 0, 2, 1 - length / 4) ** 2 * before + self.eps
            inside = anycone.is_interior(moved.z, cone, dual=True)
            inside &= anycone.is_interior(moved.s, cone)
            return _Trial(length, moved, trial.tries + 1, inside & (after <= bound))

        usable = active & jnp.isfinite(dx).all()
        first = _Trial(2 * newton.longest(step), point, jnp.int32(0), jnp.asarray(False))
        return while_loop(lambda t: usable & ~t.accepted & (t.tries < _TRIALS), attempt, first)

    def _is_held_back(self, newton: _Newton, step: Point) -> jax.Array:
        """Whether the proximal terms leave most of the constraints' residual after a full step."""
        rows, linearised = slice(self.form.free, None), newton.linearised
        free, z, s = linearised.terms(Point(*(abs(part) + _SMALL for part in newton.point)))
        before, after = newton.residual, newton.residual + linearised.times(step)
        before, after = (ratio(each[rows], (free + z + s)[rows]) for each in (before, after))
        return after > jnp.maximum(30 * self.eps, before / 2)

    def _decided(self, point: Point, before: Point, predictor: Point) -> Point:
        """The share of each side that a predictor leaves tells which vanishes, in any units."""
        z, s = (
            anycone.size(side + change, self.cone) / positive_or(anycone.size(side, self.cone), 1)
            for side, change in zip(before[1:], predictor[1:], strict=True)
        )
        return Point(
            point.free,
            anycone.on_blocks(jnp.where(z < _VANISHING * s, 0, point.z), self.cone, point.z),
            jnp.where(s < _VANISHING * z, 0, point.s),
        )

    def step(self, state: BarrierState, active: jax.Array) -> BarrierState:
        point, newton = state.point, self._factored(state)
        predictor = newton.direction(newton.residual, point.s)
        predicted, (gap, least) = newton.longest(predictor), self._gap(point)

        # The gap must not close long before x arrives, or the active set could no longer change.
        centring = jnp.maximum((1 - predicted) ** 3, 0.1 * jnp.clip(state.distance, 0.01, 1))
        none = jnp.zeros_like(point.s)
        shift = point.s + newton.pair.correction(predictor.s, predicted * predictor.z, 0)
        shift += jnp.maximum(centring * gap, least) * newton.pair.correction(none, none, 1)
        step = newton.direction(newton.residual, shift)

        dx = self._relative(step, point)
        length, moved, tries, accepted = self._search(newton, step, dx, active)
        cramped = (state.widenings > 0) & (predicted < _CRAMPED) & (state.report.mu > _SMALL)
        point = select(cramped, self._widened(point, predictor), select(accepted, moved, point))

        distance, left, tol = peak(dx), self._gap(point)[0], self.task.tol
        merit = distance + jnp.sqrt(left)
        idle = jnp.where(cramped | (merit < 0.9 * state.record), 0, state.idle + 1)
        # While the gap falls fast it is closed further than `tol` asks, to decide each pair.
        closed = left <= jnp.where(left < gap / 10, tol**2, tol)
        news = report(
            merit,
            step=jnp.where(accepted & ~cramped, length, 0),
            mu=jnp.sqrt(left),
            evaluations=state.report.evaluations + tries,
            ready=closed & ((distance**2 <= tol) | (idle > 0)),
            stop=~(accepted | cramped) | (idle >= _PATIENCE),
        )
        return BarrierState(
            point,
            self._decided(point, state.point, predictor),
            state.bounds,
            distance,
            sharp=state.sharp | self._is_held_back(newton, step),
            widenings=state.widenings - jnp.int32(cramped),
            record=jnp.where(cramped, merit, jnp.fmin(state.record, merit)),
            idle=idle,
            report=news,
        )

    def point(self, state: BarrierState) -> Point:
        return self.scaling.to_user(state.decided)
