"""Linear systems that are known only through products with their matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.dense import Solve, dot
from jaxsoc._linear.reductions import norm
from jaxsoc._linear.refine import Linear
from jaxsoc._tracing.loops import select, while_loop

_BASIS = 30  # vectors that GMRES keeps between restarts: more converge faster, and cost memory
_CYCLES = 50  # with these two limits higher, an ill-conditioned solve is slower and more exact
_NORMAL_STEPS = 2000
_GAIN = 0.9  # GMRES has stagnated once a cycle leaves this share of the residual


class _Arnoldi(NamedTuple):
    basis: jax.Array  # orthonormal rows
    rotation: jax.Array  # the Givens rotations so far, multiplied together
    triangle: jax.Array  # the rotated Hessenberg matrix
    steps: jax.Array
    going: jax.Array


class _Conjugate(NamedTuple):
    x: jax.Array
    residual: jax.Array
    direction: jax.Array
    slope: jax.Array  # the squared norm of the last gradient
    steps: jax.Array
    going: jax.Array


def _cycle(operator: Linear, rhs: jax.Array, target: jax.Array, active: jax.Array) -> jax.Array:
    """The vector of least residual in one Krylov space."""
    most, size, info = min(_BASIS, rhs.size), norm(rhs), jnp.finfo(rhs.dtype)

    def extend(state: _Arnoldi) -> _Arnoldi:
        basis, rotation, triangle, k, _ = state
        vector = operator(basis[k])
        whole, column = norm(vector), jnp.zeros(most + 1, rhs.dtype)
        for _ in range(2):  # one pass of Gram-Schmidt loses orthogonality
            overlap = dot(basis, vector)
            vector, column = vector - dot(overlap, basis), column + overlap
        below, column = norm(vector), dot(rotation, column)
        pivot = jnp.hypot(column[k], below)
        independent = pivot > 10 * info.eps * whole
        cos, sin, upper, lower = column[k] / pivot, below / pivot, rotation[k], rotation[k + 1]
        turned = rotation.at[k].set(cos * upper + sin * lower)
        turned = turned.at[k + 1].set(cos * lower - sin * upper)
        grown = triangle.at[:, k].set(column.at[k].set(pivot)[:most])
        return _Arnoldi(
            basis.at[k + 1].set(jnp.where(independent & (below > 0), vector / below, 0)),
            *select(independent, (turned, grown, k + 1), (rotation, triangle, k)),
            independent & (k + 1 < most) & (size * jnp.abs(turned[k + 1, 0]) > target),
        )

    first = jnp.zeros((most + 1, rhs.size), rhs.dtype).at[0].set(rhs / jnp.maximum(size, info.tiny))
    identity = jnp.eye(most + 1, dtype=rhs.dtype)
    start = _Arnoldi(first, identity, identity[:most, :most], jnp.int32(0), active)
    basis, rotation, triangle, count, _ = while_loop(lambda state: state.going, extend, start)
    reached = jnp.where(jnp.arange(most, dtype=count.dtype) < count, size * rotation[:most, 0], 0)
    return dot(jnp.append(jax.scipy.linalg.solve_triangular(triangle, reached), 0), basis)


def _gmres(operator: Linear, rhs: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Restarted GMRES. Return x and its residual, once that meets `target` or stops falling."""

    def restart(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, residual, count, going = carry
        trial = x + _cycle(operator, residual, target, going)
        left = rhs - operator(trial)
        before, after = norm(residual), norm(left)
        going = (after < _GAIN * before) & (after > target) & (count + 1 < _CYCLES)
        return *select(after < before, (trial, left), (x, residual)), count + 1, going

    start: tuple[jax.Array, ...] = jnp.zeros_like(rhs), rhs, jnp.int32(0), norm(rhs) > target
    x, residual, *_ = while_loop(lambda carry: carry[3], restart, start)
    return x, residual


def adjoint_of(operator: Linear, like: jax.Array) -> Linear:
    """The transpose. `jax.linear_transpose` would refuse an operator that uses `small.settled`."""
    backward = jax.vjp(operator, jnp.zeros_like(like))[1]
    return lambda y: backward(y)[0]


def _cgls(operator: Linear, adjoint: Linear, rhs: jax.Array, target: jax.Array) -> jax.Array:
    """Conjugate gradients on ‖Jx − r‖², for a J of norm near 1."""
    flat = jnp.finfo(rhs.dtype).eps ** 1.5

    def descend(state: _Conjugate) -> _Conjugate:
        x, residual, direction, slope, count, _ = state
        gradient = adjoint(residual)
        steep = jnp.sum(gradient**2)
        direction = gradient + steep / slope * direction
        image = operator(direction)
        length = jnp.sum(gradient * direction) / jnp.sum(image**2)
        moves = jnp.isfinite(length) & (steep > flat * jnp.sum(residual**2))
        x, residual = select(
            moves, (x + length * direction, residual - length * image), (x, residual)
        )
        going = moves & (norm(residual) > target) & (count < min(_NORMAL_STEPS, 10 * rhs.size))
        return _Conjugate(x, residual, direction, steep, count + 1, going)

    zero, one = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype)
    start = _Conjugate(zero, rhs, zero, one, jnp.int32(0), norm(rhs) > target)
    return while_loop(lambda state: state.going, descend, start).x


def _target(rhs: jax.Array) -> jax.Array:
    """The residual that is enough. Newton steps need no more, and the derivative refines."""
    return jnp.finfo(rhs.dtype).eps ** (1 / 3) * norm(rhs)


def solver(operator: Linear) -> Solve:
    """Solve with a square matrix by GMRES, and go on by least squares where that stagnates.

    GMRES is the faster when the eigenvalues lie to one side of zero. Least squares does not depend
    on the order or the signs of the equations, and takes a singular matrix.
    """

    def solve(rhs: jax.Array, transpose: bool) -> jax.Array:
        forward, backward = operator, adjoint_of(operator, rhs)
        if transpose:
            forward, backward = backward, forward
        x, residual = _gmres(forward, rhs, _target(rhs))
        return x + _cgls(forward, backward, residual, _target(rhs))

    return solve
