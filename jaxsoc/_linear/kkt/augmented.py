"""Sparse Newton systems: the quasi-definite matrix of x, the zero rows and the kept blocks.

A large block of H is a diagonal plus two outer products. Each of those takes one more row and
column, which gives the product back when it is eliminated.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.kinds.stack import Stack, StackSlopes
from jaxsoc._linear.kkt.layout import Entries, Layout
from jaxsoc._linear.kkt.matrix import Kkt, widened
from jaxsoc._linear.kkt.pivots import MILD_SHARE, floor_shares
from jaxsoc._linear.kkt.reduced import Solve, at_fixed_x, first, folded, inverses, second
from jaxsoc._linear.sparse import host
from jaxsoc._linear.sparse.matrix import Pattern, on_pattern
from jaxsoc._linear.sparse.sums import gather
from jaxsoc._linear.sparse.symbolic import Symbolic, analyse
from jaxsoc._linear.sparse.tables import Tables, lowered


class Augmented:
    """The matrix's pattern: entries that are `fixed` by the data, and ones that `vary` with H."""

    def __init__(self, layout: Layout, single: bool) -> None:
        self.layout, self.single = layout, single
        rows, columns = layout.entries
        self.from_data = np.flatnonzero((rows < layout.kept) & (rows >= columns))
        self.fixed = layout.entries.where(self.from_data)
        signs = [np.ones(layout.n, int), -np.ones(layout.kept - layout.n, int)]
        pieces: list[tuple[np.ndarray, ...]] = [layout.folding[0]]
        row, self.size = layout.free, layout.kept
        for kind in layout.stack.kinds[: layout.kept_groups]:
            block = row + np.arange(kind.size * kind.count).reshape(kind.size, kind.count)
            row += block.size
            if not kind.is_low_rank:
                pieces.append(tuple(block[side] for side in np.tril_indices(kind.size)))
                continue
            pieces.append((block, block))
            for sign in (1, -1):
                extra = self.size + np.arange(kind.count)
                pieces += [(np.broadcast_to(extra, block.shape), block), (extra, extra)]
                signs.append(np.full(kind.count, sign))
                self.size += kind.count
        self.vary = Entries(*(np.concatenate([p[k].ravel() for p in pieces]) for k in (0, 1)))
        self.signs = np.concatenate(signs)

    @functools.cached_property
    def symbolic(self) -> Symbolic:
        rows, columns = map(np.append, self.fixed, self.vary)
        firm = np.zeros(self.size, bool)
        firm[rows[(rows == columns) & (rows < self.layout.n)]] = True
        return analyse(self.size, rows, columns, firm if self.single else None)

    def varying(
        self, matrix: Kkt, slopes: StackSlopes, inverted: StackSlopes, floor: jax.Array
    ) -> jax.Array:
        """The entries that vary, and a zero."""
        pieces = [folded(matrix, inverted)]
        for kind, (frame, d, c) in zip(self.layout.stack.kinds[: self.layout.kept_groups], slopes):  # noqa: B905
            # The rounding of a block's entries must not outweigh its smallest eigenvalue.
            least = floor[None, None] if kind.size > 1 else float(jnp.finfo(floor.dtype).eps)
            eigenvalues = (d + least * c) / (c + least * d)
            if not kind.is_low_rank:
                lower = np.ravel_multi_index(np.tril_indices(kind.size), (kind.size,) * 2)
                entries = kind.entries(frame, eigenvalues).reshape(kind.size**2, -1)
                pieces.append(-gather(entries, lower.astype(np.int32)))
                continue
            diagonal, added, removed = kind.low_rank(frame, eigenvalues)
            one = jnp.ones_like(diagonal)
            pieces += [jnp.broadcast_to(-diagonal, added.shape), added, one, removed, -one]
        pieces.append(jnp.zeros_like(floor))
        return jnp.concatenate([piece.reshape(-1, floor.size) for piece in pieces])


Factor = Callable[[Kkt, jax.Array, jax.Array], Callable[[jax.Array], jax.Array]]


def by_tables(pattern: Augmented, members: int | None) -> Factor:
    symbolic, signs, shares = pattern.symbolic, pattern.signs, None
    if pattern.single:
        shares = floor_shares(pattern.layout, pattern.fixed, pattern.vary, symbolic, signs)
    tables = Tables(symbolic, signs, members, shares)
    fixed = np.full(tables.slots, pattern.layout.entries.rows.size, np.int32)
    fixed[tables.slot(*pattern.fixed)] = pattern.from_data
    vary = np.full(tables.slots, pattern.vary.rows.size, np.int32)
    vary[tables.slot(*pattern.vary)] = np.arange(pattern.vary.rows.size)
    return lambda matrix, varying, floor: tables.factor(
        gather(matrix.values, fixed) + gather(varying, vary), floor
    )


def on_host(pattern: Augmented) -> Factor:
    symmetric, (rows, columns), every = pattern.layout.symmetric, pattern.vary, pattern.size
    fixed, from_data, vary = pattern.fixed, pattern.from_data, np.arange(rows.size)
    if not symmetric:
        from_data = np.flatnonzero(pattern.layout.entries.rows < pattern.layout.kept)
        fixed = pattern.layout.entries.where(from_data)
        of_A, below = fixed.rows >= pattern.layout.n, np.flatnonzero(rows != columns)
        from_data, vary = np.append(from_data, from_data[of_A]), np.append(vary, below)
        fixed = Entries(*map(np.append, fixed, fixed.where(of_A)[::-1]))
        rows, columns = np.append(rows, columns[below]), np.append(columns, rows[below])
    diagonal = np.arange(every)
    rows, columns = np.r_[fixed.rows, rows, diagonal], np.r_[fixed.columns, columns, diagonal]
    whole = Pattern(rows, columns, (every, every))

    def factor(matrix: Kkt, varying: jax.Array, floor: jax.Array) -> Callable[..., jax.Array]:
        ridge = pattern.signs[:, None].astype(floor.dtype) * floor[None]
        picked = gather(matrix.values, from_data.astype(np.int32))
        values = jnp.concatenate([picked, gather(varying, vary.astype(np.int32)), ridge])

        def one(values: jax.Array, rhs: jax.Array) -> jax.Array:
            return host.factor(on_pattern(whole, values), symmetric)(rhs, False)

        return functools.partial(jax.vmap(one, 1, 1), values)

    return factor


def factor(
    pattern: Augmented, method: Factor, matrix: Kkt, slopes: StackSlopes, floor: jax.Array
) -> Solve:
    layout, stack = matrix.layout, matrix.layout.stack
    free, kept, count = layout.free, layout.kept, layout.kept_groups
    of_folded = lowered(MILD_SHARE, floor) if pattern.single else floor
    inverted = inverses(layout, slopes, floor, of_folded)
    solve_nodes = method(matrix, pattern.varying(matrix, slopes, inverted, floor), floor)
    short = Stack(stack.kinds[count:])

    def solve(rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
        nodes = widened(rhs[:kept], 0, pattern.size)
        if short.kinds:
            unmoved = at_fixed_x(short, inverted[count:], rhs[kept:])
            weighted = short.apply(slopes[count:], second, unmoved)
            nodes += widened(layout.folded_transpose(matrix.values, weighted), 0, pattern.size)
        step = solve_nodes(nodes)
        moved = layout.times_cone_rows(matrix.values, step)
        u = [rhs[free:kept] - moved[: kept - free] - step[free:kept]]
        if short.kinds:
            u.append(unmoved - short.apply(inverted[count:], first, moved[kept - free :]))
        return step[:free], jnp.concatenate(u)

    return solve
