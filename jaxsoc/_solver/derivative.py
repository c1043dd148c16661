"""The implicit derivative of a solution, whichever method found it.

The residual R(w, data) vanishes at the solution, so dw = −(∂R/∂w)⁻¹ (∂R/∂data) d(data). The rule
uses nothing of the iterations, and is itself differentiable.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.algebra.blockwise import smooth_project
from jaxsoc._linear.krylov import adjoint_of
from jaxsoc._linear.reductions import norm, peak
from jaxsoc._linear.refine import Linear, Refined, refine, restarted
from jaxsoc._problems.conic.boosted import boosted_point, boosted_rows
from jaxsoc._problems.conic.form import ConicForm
from jaxsoc._problems.conic.problem import conic_form
from jaxsoc._problems.form import Algebra, Attempt, Form, Point, Scaling, jacobian
from jaxsoc._problems.precision import TANGENT_DEPTH, precision
from jaxsoc._problems.problem import Problem
from jaxsoc._problems.scales import positive_or
from jaxsoc._solver.conic_tangent import solve_tangent
from jaxsoc._tracing.chunks import in_chunks, rarely
from jaxsoc._tracing.loops import select, vary_like, when, while_loop

T = TypeVar("T")

_REFINEMENTS = 30  # more resolve softer directions, at a solve each
_PASSES = 3  # each further one removes what rounding left of a part that has no derivative


class _Pass(NamedTuple):
    going: jax.Array
    number: jax.Array
    rhs: jax.Array
    best: Refined


class Site(NamedTuple):
    """Where the derivative is taken. None of it is differentiated."""

    scaling: Scaling
    mu: jax.Array  # in scaled units
    ok: jax.Array  # whether this member has a derivative
    algebra: Algebra
    levels: jax.Array | None = None  # of a program's boosts, which come before the scaling


def form_at(problem: Problem, site: Site) -> Form:
    """The form in which the derivative is taken: the conic one, wherever it is factored."""
    return (None if site.algebra.matrix_free else conic_form(problem)) or problem._form()


def mask(ok: jax.Array, tree: T) -> T:
    """Cut the derivative where not `ok`. A selection stops NaN, and a product would not."""

    def cut(leaf: jax.Array) -> jax.Array:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.where(ok, leaf, lax.stop_gradient(leaf)) if inexact else leaf

    return jax.tree.map(cut, tree)


@jax.custom_jvp
def borrow(value: T, source: T) -> T:
    """`value` with the derivative of `source`, which is not computed unless it is needed."""
    return value


@borrow.defjvp
def _borrow_jvp(primals: tuple[T, T], tangents: tuple[T, T]) -> tuple[T, T]:
    return borrow(*primals), tangents[1]


def _improve(
    best: Refined,
    factor: Callable[[], Linear],
    operator: Linear,
    rhs: jax.Array,
    active: jax.Array,
    restarts: bool,
    first: bool,
    last: bool,
) -> Refined:
    """Solve by this attempt if the earlier ones fell short."""
    enough, guard = precision(rhs.dtype).rounding ** 0.75 * norm(rhs), when if first else rarely
    eps = float(jnp.finfo(rhs.dtype).eps)

    def trip(solve: Linear, carry: _Pass) -> _Pass:
        # A residual well above rounding can still hide a large error along a soft direction.
        once = functools.partial(
            refine,
            operator,
            solve,
            tol=min(eps, TANGENT_DEPTH) if restarts else eps,
            steps=_REFINEMENTS,
            gain=0.9,
            active=carry.going,
        )
        found = restarted(operator, once, carry.rhs) if restarts else once(carry.rhs)
        closer = norm(found.residual) < norm(carry.best.residual)
        best, count = select((carry.number > 0) | closer, found, carry.best), carry.number + 1
        # Where no derivative exists, part of the right-hand side is out of the Jacobian's range,
        # and the solution is huge along its null space. Solving again without that part is not.
        going = carry.going & (count < _PASSES) & (norm(best.residual) > enough)
        return _Pass(going, count, carry.rhs - best.residual, best)

    needed = active & (norm(best.residual) > enough)

    def passes() -> Refined:
        step, start = (
            functools.partial(trip, factor()),
            _Pass(needed, jnp.int32(0), rhs, best),
        )
        return (while_loop(lambda carry: carry.going, step, start) if last else step(start)).best

    return guard(needed, passes, best)


@jax.default_matmul_precision("highest")
def _solve_tangent(
    transpose: bool, data: tuple[Problem, Site, jax.Array], rhs: jax.Array
) -> jax.Array:
    problem, site, w = data
    form = problem._form()
    system = site.algebra.system(form, site.scaling)
    point, parts = form.split(w, site.mu)
    slopes = parts.s_slope, parts.z_slope
    forward = jacobian(system, point, *slopes, form.cone)
    product = adjoint_of(forward, rhs) if transpose else forward
    attempts, *factors, restarts = system.tangent(point, *slopes, precision(form.dtype).derivative)
    # A residual is judged in balanced units, or else one large equation would hide the others.
    rows, columns = factors[:: -1 if transpose else 1]

    def operator(x: jax.Array) -> jax.Array:
        return rows * product(columns * x)

    def factor(attempt: Attempt) -> Linear:
        solve = attempt()
        return lambda rhs: solve(rhs / rows, transpose) / columns

    rhs = rows * rhs
    size = positive_or(peak(rhs), 1)
    unit = jnp.where(site.ok, rhs / size, 0)
    best = Refined(jnp.zeros_like(rhs), unit)
    for attempt in attempts:
        way, place = functools.partial(factor, attempt), (attempt is attempts[k] for k in (0, -1))
        best = _improve(best, way, operator, unit, site.ok, restarts, *place)
    return columns * best.x * size + 0 * unit  # a NaN in the right-hand side must not pass for zero


def _solve_conic_tangent(
    transpose: bool, problem: Problem, site: Site, w: jax.Array, rhs: jax.Array
) -> jax.Array:
    form, mu = conic_form(problem), site.mu if site.algebra.smoothed else None
    assert form is not None
    return solve_tangent(form, site.scaling, mu, site.ok, site.levels, w, rhs, transpose)


@jax.custom_jvp
def attach(problem: Problem, site: Site, w: jax.Array) -> jax.Array:
    """The root w of the scaled residual, as a differentiable function of the problem."""
    return w


def point_at(problem: Problem, site: Site, w: jax.Array) -> Point:
    """The point in the user's units that w stands for."""
    form = form_at(problem, site)
    v = w[form.free :]
    s = smooth_project(v, site.mu, form.cone)
    point = site.scaling.to_user(form.off_edge(Point(w[: form.free], s - v, s)))
    if isinstance(form, ConicForm) and site.levels is not None:
        return boosted_point(form.boosts, site.levels, point, undo=True)
    return point


@attach.defjvp
@jax.default_matmul_precision("highest")
def _attach_jvp(
    primals: tuple[Problem, Site, jax.Array], tangents: tuple[Any, ...]
) -> tuple[jax.Array, jax.Array]:
    problem, site, _ = primals
    w = attach(*primals)
    form = form_at(problem, site)

    def residual(problem: Problem, w: jax.Array) -> jax.Array:
        values = form_at(problem, site).equations(point_at(problem, site, w))
        if isinstance(form, ConicForm) and site.levels is not None:
            rows = boosted_rows(form.boosts, site.levels, values[form.free :])
            values = jnp.concatenate([values[: form.free], rows])
        return site.scaling.weights * values

    def solver(transpose: bool) -> Any:
        if isinstance(form, ConicForm) and not site.algebra.matrix_free:
            # Inside a `shard_map` the solve may close over no constant, and `jit` hides them.
            whole = jax.jit(functools.partial(_solve_conic_tangent, transpose))
            return lambda _, rhs: whole(problem, site, w, rhs)
        solve = functools.partial(_solve_tangent, transpose)
        return lambda _, rhs: in_chunks(solve, form.chunk, (problem, site, w), rhs)

    _, rhs = jax.jvp(lambda problem: residual(problem, w), (problem,), (tangents[0],))
    return w, lax.custom_linear_solve(
        lambda dw: jax.jvp(lambda w: residual(problem, w), (w,), (dw,))[1],
        vary_like(-rhs, w),
        solver(False),
        solver(True),
    )
