"""Where the unknowns of a conic problem lie, and how its Newton systems are to be factored.

The unknowns are stacked as w = (x, z), and the rows of z in this order:

    the zero rows | cone blocks that are kept | cone blocks that are folded

A folded block, such as a bound, has so few entries in A that it is eliminated beforehand, which
adds A'SA to P. A kept block has its own rows in the factor. All of this is static.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.kinds.base import Kind
from jaxsoc._cones.kinds.catalogue import Group, groups_of
from jaxsoc._cones.kinds.nonnegative import Nonnegative
from jaxsoc._cones.kinds.stack import Stack
from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc._linear.sparse.sums import Sums, pairs_within

_FOLDED_ROW = 2  # the entries that a folded row may have, on average over its block


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray

    def where(self, chosen: np.ndarray) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen])


class Products(NamedTuple):
    """Sparse entries times a vector: for each term, its place in the result and in each factor."""

    targets: np.ndarray
    entries: np.ndarray
    sources: np.ndarray


def _sorted(cone: Cone, lengths: np.ndarray, fold_all: bool) -> tuple[list[Group], list[Group]]:
    """The groups to keep and those to fold, given how many entries each row of A has."""
    kept: list[Group] = []
    folded: list[Group] = []
    # A cone of zero rows alone gets one row of padding, so that no array is empty.
    for kind, rows in groups_of(cone) or [Group(Nonnegative(1, 1), np.array([[-1]]))]:
        short = np.append(lengths, 0)[rows].sum(axis=0) <= _FOLDED_ROW * kind.size
        if fold_all or (short.all() and not kind.is_low_rank):
            folded.append(Group(kind, rows))
        elif kind.size == 1 and short.any():
            for side, own in (folded, rows[:, short]), (kept, rows[:, ~short]):
                side.append(Group(dataclasses.replace(kind, count=own.size), own))
        else:
            kept.append(Group(kind, rows))
    return kept, folded


@jax.tree_util.register_static
class Layout:
    """The layout for a cone and the patterns of P and A, where None stands for a full matrix.

    With `dense`, P and the rows of A that are not folded are held as dense arrays, and only the
    rest as sparse entries. P must store both of its triangles.
    """

    def __init__(
        self, n: int, cone: Cone, P: Pattern | None, A: Pattern | None, dense: bool, symmetric: bool
    ) -> None:
        m = cone.size
        self.n, self.free, self.dense, self.symmetric = n, n + cone.zero, dense, symmetric
        lengths = np.full(m, n + _FOLDED_ROW) if A is None else np.bincount(A.rows, minlength=m)
        kept, folded = _sorted(cone, lengths, fold_all=dense and not symmetric)
        self.stack, self.kept_groups = Stack(tuple(g.kind for g in kept + folded)), len(kept)
        # For each group, which of its blocks are bounds on one variable.
        self.bounds = [
            (np.append(lengths, 0)[g.rows[0]] <= 1) & (g.kind.size == 1) for g in kept + folded
        ]
        self.kept = self.free + sum(group.rows.size for group in kept)
        self.size, self.is_unconstrained = self.free + self.stack.size, m == cone.zero

        # The cone's row at each place of z, where m stands for padding; and the way back.
        rows = np.concatenate([np.arange(cone.zero), *(g.rows.ravel() for g in kept + folded)])
        self.rows = np.where(rows < 0, m, rows).astype(np.int32)
        self.places = np.argsort(self.rows, kind="stable")[:m].astype(np.int32)

        none = np.zeros(0, np.int32)
        in_A = Entries(none, none) if A is None else Entries(n + self.places[A.rows], A.columns)
        self.from_A = np.flatnonzero(in_A.rows >= (self.kept if dense else n)).astype(np.int32)
        in_P = Entries(none, none) if dense or P is None else Entries(P.rows, P.columns)
        self.entries = Entries(
            *map(np.concatenate, zip(in_P, in_A.where(self.from_A), strict=True))
        )

    def rows_of(self, chosen: Callable[[Kind], bool]) -> np.ndarray:
        """A column that marks the places of the cone's rows whose kind is chosen."""
        kinds = self.stack.kinds
        flags = np.repeat(list(map(chosen, kinds)), [kind.size * kind.count for kind in kinds])
        return np.pad(flags, (self.free, 0))[:, None]

    @property
    def curved(self) -> np.ndarray:
        return self.rows_of(lambda kind: kind.size > 1)

    def _products(self, of_P: bool, of_A: bool, transposed_from: int) -> Products:
        rows, columns = self.entries
        direct = np.flatnonzero(np.where(rows < self.n, of_P, of_A))
        mirrored = np.flatnonzero(rows >= transposed_from)
        targets = np.concatenate([rows[direct], columns[mirrored]])
        shift = 0 if of_A else transposed_from
        sources = np.concatenate([columns[direct], rows[mirrored] - shift])
        return Products(*np.array([targets, np.append(direct, mirrored), sources], np.int32))

    def _sums(self, size: int, products: Products) -> Sums:
        return Sums(size, products.targets, self.entries.rows.size, *products[1:])

    @functools.cached_property
    def products(self) -> Products:
        return self._products(True, True, self.n)

    @functools.cached_property
    def whole(self) -> Sums:
        return self._sums(self.size, self.products)

    @functools.cached_property
    def times_P(self) -> Sums:
        return self._sums(self.n, self._products(True, False, self.size))

    @functools.cached_property
    def times_cone_rows(self) -> Sums:
        rows, columns = self.entries
        own = np.flatnonzero(rows >= self.free)
        return Sums(self.stack.size, rows[own] - self.free, rows.size, own, columns[own])

    @functools.cached_property
    def folded_transpose(self) -> Sums:
        return self._sums(self.n, self._products(False, False, self.kept))

    @functools.cached_property
    def folding(self) -> tuple[Entries, Sums]:
        """The lower triangle of A'SA over the folded blocks, from A and the blocks of S, flat."""
        block, within, corner, stride = np.zeros((4, self.size), int)
        row, entry = self.kept, 0
        for kind in self.stack.kinds[self.kept_groups :]:
            span = slice(row, row + kind.size * kind.count)
            within[span], number = np.divmod(np.arange(kind.size * kind.count), kind.count)
            block[span], stride[span] = row + number, kind.count
            corner[span] = entry + number + within[span] * kind.size * kind.count
            row, entry = span.stop, entry + kind.size**2 * kind.count

        rows, columns = self.entries
        own = np.flatnonzero(rows >= self.kept)
        own = own[np.argsort(block[rows[own]], kind="stable")]
        a, b = (own[side] for side in pairs_within(np.bincount(block[rows[own]])))
        twice = (a != b) & (columns[a] == columns[b])  # both orders land on the diagonal
        a, b = np.concatenate([a, b[twice]]), np.concatenate([b, a[twice]])
        high, low = np.maximum(columns[a], columns[b]), np.minimum(columns[a], columns[b])
        keys, targets = np.unique(high.astype(np.int64) * self.n + low, return_inverse=True)
        in_S = corner[rows[a]] + within[rows[b]] * stride[rows[b]]
        return Entries(*np.divmod(keys, self.n)), Sums(keys.size, targets, rows.size, a, b, in_S)
