"""Dense Newton systems: every row is eliminated, which leaves P + A'SA."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.base import Slopes
from jaxsoc._cones.kinds.stack import Stack, StackSlopes
from jaxsoc._cones.numerics.small import settled
from jaxsoc._linear import dense
from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.kkt.matrix import Kkt, dense_times, widened

Solve = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
"""From a right-hand side to the step of the free unknowns, and u."""


def inverses(
    layout: Layout, slopes: StackSlopes, floor: jax.Array, of_rows: jax.Array
) -> StackSlopes:
    """(D + δC)⁻¹ and S = (H + δ)⁻¹, in the places of D and C.

    A large S in A'SA leaves rounding in all that it is added to, so δ is `of_rows`. But a bound
    adds to one diagonal entry alone, where nothing cancels, and its δ is far below the `floor`.
    """
    found, of_bounds = [], float(jnp.finfo(floor.dtype).eps) ** 0.25 * floor
    for (frame, d, c), bounds in zip(slopes, layout.bounds, strict=True):
        inverse = 1 / (d + jnp.where(bounds[:, None], of_bounds[None], of_rows[None])[None] * c)
        found.append(Slopes(frame, inverse, c * inverse))
    return found


def first(a: jax.Array, b: jax.Array) -> jax.Array:
    return a


def second(a: jax.Array, b: jax.Array) -> jax.Array:
    return b


def at_fixed_x(stack: Stack, inverted: StackSlopes, rhs: jax.Array) -> jax.Array:
    """The u that meets the cone rows if x does not move.

    On a curved block its rounding is 1/δ times that of `rhs`. The step of x makes up for it, but
    only if every use gets the same rounding.
    """
    u = stack.apply(inverted, first, rhs)
    return u if stack.is_polyhedral else settled(u)


def folded(matrix: Kkt, inverted: StackSlopes) -> jax.Array:
    """The entries of A'SA over the folded blocks, at the places of `Layout.folding`."""
    layout, like = matrix.layout, inverted[0].z[0]
    if not layout.folding[0].rows.size:
        return like[:0]
    pairs = list(zip(layout.stack.kinds, inverted, strict=True))[layout.kept_groups :]
    blocks = [kind.entries(a.frame, a.z).reshape(-1, like.shape[1]) for kind, a in pairs]
    return layout.folding[1](matrix.values, matrix.values, jnp.concatenate(blocks))


def _assemble(matrix: Kkt, inverted: StackSlopes, floor: jax.Array) -> jax.Array:
    layout, n = matrix.layout, matrix.layout.n
    total = jnp.where(np.eye(n, dtype=bool)[None], floor[:, None, None], 0)
    if matrix.P is not None:
        total += matrix.P
    if matrix.A is not None:
        zero, stack = layout.free - n, Stack(layout.stack.kinds[: layout.kept_groups])

        # Within a member, each column of A takes the place of a member, and they share the slopes.
        def weighted(A: jax.Array, own: StackSlopes, floor: jax.Array) -> jax.Array:
            own = jax.tree.map(lambda a: a[..., None], own)
            blocks = [stack.apply(own, second, A[zero:])] if own else []
            return jnp.concatenate([A[:zero] * (1 / floor), *blocks])

        SA = jax.vmap(weighted, (0, -1, 0))(matrix.A, inverted[: layout.kept_groups], floor)
        total += dense.upper_product(matrix.A.mT if matrix.At is None else matrix.At, SA)
    i, j = layout.folding[0]
    if i.size:
        values, below = folded(matrix, inverted).T, np.flatnonzero(i != j)
        places = np.append(i, j[below]), np.append(j, i[below])
        total = total.at[:, *places].add(jnp.concatenate([values, values[:, below]], axis=1))
    return total


def factor(matrix: Kkt, slopes: StackSlopes, floor: jax.Array) -> Solve:
    layout, stack, A = matrix.layout, matrix.layout.stack, matrix.A
    n, free, kept = layout.n, layout.free, layout.kept
    definite: jax.Array | bool = True
    if not layout.symmetric and matrix.P is not None:
        # This only chooses the factorisation, so one irregular probe is test enough.
        probe = np.sin(np.arange(1, n + 1) ** 2.0).astype(floor.dtype)[:, None] + 0 * floor[None]
        image, mirrored = (matrix.times_P(probe, side) for side in (False, True))
        rounding = 1e2 * float(jnp.finfo(floor.dtype).eps)
        definite = (abs(image - mirrored).max(axis=0) <= rounding * abs(image).max(axis=0)).all()
    inverted = inverses(layout, slopes, floor, floor)
    solve_x = dense.members(_assemble(matrix, inverted, floor), definite)

    def solve(rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        r, e, unmoved = rhs[:n], rhs[n:free], at_fixed_x(stack, inverted, rhs[free:])
        weighted = jnp.concatenate([e / floor[None], stack.apply(slopes, second, unmoved)])
        if kept < layout.size:
            r += layout.folded_transpose(matrix.values, weighted[kept - n :])
        x = solve_x(r if A is None else r + dense_times(A, weighted[: kept - n], True))
        moved = widened(layout.times_cone_rows(matrix.values, x), free - n, len(rhs) - n)
        if A is not None:
            moved += widened(dense_times(A, x), 0, len(moved))
        u = unmoved - stack.apply(inverted, first, moved[free - n :])
        return jnp.concatenate([x, (moved[: free - n] - e) / floor[None]]), u

    return solve
