"""Iterative refinement: solving with an operator, given the factors of a regularised one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._linear.reductions import sums
from jaxsoc._tracing.loops import select, while_loop

Linear = Callable[[jax.Array], jax.Array]


class Refined(NamedTuple):
    x: jax.Array
    residual: jax.Array


class _Carry(NamedTuple):
    best: Refined
    direction: jax.Array
    image: jax.Array  # the operator times the direction; a unit vector, or zero at first
    steps: jax.Array
    going: jax.Array


def refine(
    operator: Linear,
    approximate: Linear,
    rhs: jax.Array,
    *,
    tol: jax.Array | float,
    steps: int,
    gain: float,
    active: jax.Array,
) -> Refined:
    """Solve until the residual is `tol` times the right-hand side, or stops falling by `gain`.

    Each correction is made orthogonal to the last and scaled to minimise the residual (Orthomin),
    which also removes the few error modes that regularisation makes slow. The first is taken as it
    is. The result is finite whenever `rhs` is.
    """
    # A null direction has no image but rounding, and must not be stretched without limit.
    stretch = float(jnp.finfo(rhs.dtype).eps) ** -0.25

    def improve(carry: _Carry) -> _Carry:
        x, residual = carry.best
        direction = approximate(residual)
        image = operator(direction)
        overlap, before = sums(image * carry.image, residual**2)
        direction, image = direction - overlap * carry.direction, image - overlap * carry.image
        square, projection = sums(image**2, residual * image)
        square = jnp.maximum(square, jnp.finfo(rhs.dtype).tiny)
        first = carry.steps == 0
        length = jnp.where(first, 1, jnp.clip(projection / square, -stretch, stretch))
        trial = Refined(x + length * direction, residual - length * image)
        after, given = sums(trial.residual**2, rhs**2)
        better = (after < gain**2 * before) | (first & jnp.isfinite(after))
        going = better & (after > tol**2 * given) & (carry.steps + 1 < steps)
        kept = jnp.where(first, 0, jax.lax.rsqrt(square))
        return _Carry(
            select(better, trial, carry.best),
            kept * direction,
            kept * image,
            carry.steps + 1,
            going,
        )

    zero = jnp.zeros_like(rhs)
    start = _Carry(Refined(zero, rhs), zero, zero, jnp.int32(0), active & jnp.any(rhs != 0))
    return while_loop(lambda carry: carry.going, improve, start).best


def restarted(operator: Linear, refined: Callable[[jax.Array], Refined], rhs: jax.Array) -> Refined:
    """Solve, and solve again for what the residual that `refine` updates has drifted by.

    The first correction leaks the large parts of a solution into its small ones. Later ones take
    that back, but for its rounding, which only the true residual shows.
    """

    def again(_: int, total: Refined) -> Refined:
        return jax.tree.map(jnp.add, total, refined(rhs - total.residual - operator(total.x)))

    return jax.lax.fori_loop(0, 2, again, Refined(jnp.zeros_like(rhs), jnp.zeros_like(rhs)))
