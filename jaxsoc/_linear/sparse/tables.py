"""LDL' of quasi-definite matrices on the device, driven by tables that the pattern fixes.

The factor is one array with a slot for each entry and the members last. A short loop runs through
the tables, so the size of the program does not depend on the pattern. The last pivots, where the
factor is nearly full, may go to LAPACK as one block.

Nothing pivots. A pivot that is too small, of the wrong sign or lost in the rounding of its own
terms is raised instead, which adds a proximal term on that one unknown.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsoc._linear import dense
from jaxsoc._linear.sparse.schedule import Schedule, Terms, schedule
from jaxsoc._linear.sparse.sums import add_at, gather, pairs_within, products, set_at
from jaxsoc._linear.sparse.symbolic import Symbolic

_ROUNDINGS = 2  # of its terms, by which a pivot is raised so that later ones keep their signs
LEAST_FLOOR = 8  # roundings. With fewer, a large update swamps its pivot. With more, squares hide


def lowered(share: Any, floor: jax.Array) -> jax.Array:
    """This share of the floor, but no less than the least."""
    return jnp.maximum(share * floor, LEAST_FLOOR * float(jnp.finfo(floor.dtype).eps))


def _floors(shares: Any, floor: jax.Array) -> jax.Array:
    return floor[None] if shares is None else lowered(shares[:, None], floor[None])


def _levels(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's height and depth in a forest where a parent follows its children."""
    size, up = parents.size, parents.tolist()
    heights, depths = [0] * (size + 1), [0] * (size + 1)
    for node in range(size):
        heights[up[node]] = max(heights[up[node]], heights[node] + 1)
    for node in reversed(range(size)):
        depths[node] = depths[up[node]] + 1
    return np.array(heights[:size], int), np.array(depths[:size], int)


class _Writes(NamedTuple):
    """The rows that each step of a loop writes.

    XLA takes a gather to read the whole of its array, and so shares each tiny step among threads,
    at many times its cost. It never does that to an update in place. So on a CPU the new rows pass
    through a buffer. That has one row more, of zeros, or XLA would see through it.
    """

    places: np.ndarray  # (steps, rows)
    buffered: bool

    @classmethod
    def of(cls, places: np.ndarray, spare: int, members: int | None) -> "_Writes":
        if members in (None, 1):
            return cls(places, False)
        return cls(np.pad(places, ((0, 0), (0, 1)), constant_values=spare), True)

    def buffer(self, like: jax.Array) -> jax.Array | None:
        shape = self.places.shape[1], *like.shape[1:]
        return jnp.zeros_like(like, shape=shape) if self.buffered else None


def _passed(buffer: jax.Array | None, rows: jax.Array) -> tuple[jax.Array | None, jax.Array]:
    """The buffer for the next step, and the rows to write."""
    if buffer is None:
        return None, rows
    buffer = lax.dynamic_update_slice_in_dim(buffer, rows, 0, 0)
    return buffer, buffer


def _sweep(plan: Schedule, members: int | None, lower: jax.Array, x: jax.Array) -> jax.Array:
    def step(carry: Any, table: Any) -> tuple[Any, None]:
        buffer, rows = _passed(carry[1], products((lower, carry[0]), table[1]))
        return (add_at(carry[0], table[0], rows), buffer), None

    if not len(plan.targets):
        return x
    writes = _Writes.of(plan.targets, 0, members)
    return lax.scan(step, (x, writes.buffer(x)), (writes.places, plan.terms))[0][0]


class Tables:
    """The tables of one pattern. Its nodes keep the matrix's numbers, so nothing is permuted.

    The slots hold the entries below the diagonal, then each diagonal entry with the updates that
    enlarge it, then the updates that shrink it, then a zero and a slot that takes the padding.
    """

    def __init__(
        self,
        symbolic: Symbolic,
        signs: np.ndarray,
        members: int | None,
        shares: np.ndarray | None = None,
    ) -> None:
        """Each node's pivot is raised to its share of the floor, if `shares` are given."""
        (order, starts, rows), head = symbolic[:3], symbolic.head_for(members)
        self.size = size = order.size
        self.members = members
        self.signs, self.pivot_of = np.append(signs, 1).astype(np.int8), np.argsort(order)
        self.shares = None if shares is None else np.append(shares, 1).astype(np.float32)
        counts = np.diff(starts)
        columns = np.repeat(np.arange(size), counts)
        self.keys = columns.astype(np.int64) * size + rows
        self.gains, self.losses, self.zero = (rows.size + k * size for k in range(3))
        self.slots = self.zero + 2

        parents = np.where(counts > 0, np.append(rows, 0)[starts[:-1]], size)[:head]
        heights, depths = np.zeros((2, size), int)
        heights[order[:head]], depths[order[:head]] = _levels(np.minimum(parents, head))
        own = np.arange(starts[head])
        below, above = order[rows[own]], order[columns[own]]
        self.above = np.append(above, size).astype(np.int32)

        a, b = pairs_within(counts[:head])
        shrinks = (a == b) & (signs[below[a]] == signs[above[a]])
        targets = self.slot(below[a], below[b]) + size * shrinks
        updates = Terms(targets, np.stack([a, b, above[a]], axis=1), above[a])
        padding = self.zero + 1, self.zero, self.zero, size
        self.updates = schedule(updates, heights, padding, members, finish=True)
        self.forward, self.backward = (
            schedule(
                Terms(target, np.stack([own, source], axis=1), source),
                levels,
                (0, own.size, 0),
                members,
                finish=False,
            )
            for target, source, levels in ((below, above, heights), (above, below, depths))
        )
        self.tail = order[head:].astype(np.int32)

    def slot(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The slots of the entries (i, j), or that of the zero for one outside the factor."""
        a, b = self.pivot_of[i], self.pivot_of[j]
        keys = np.minimum(a, b) * self.size + np.maximum(a, b)
        place = np.searchsorted(self.keys, keys)
        stored = np.append(self.keys, -1)[place] == keys
        return np.where(i == j, self.gains + i, np.where(stored, place, self.zero)).astype(np.int32)

    def _shares_of(self, nodes: np.ndarray) -> np.ndarray | None:
        return None if self.shares is None else self.shares[nodes]

    def _eliminate(self, values: jax.Array, floor: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slots once the head is eliminated, and −1 over each pivot, with one row to spare."""
        rounding = _ROUNDINGS * float(jnp.finfo(values.dtype).eps)

        def inverses(gain: jax.Array, loss: jax.Array, signs: Any, shares: Any) -> jax.Array:
            sign, least = jnp.asarray(signs, values.dtype)[:, None], _floors(shares, floor)
            return -sign / jnp.maximum(abs(gain + loss) + rounding * abs(gain), least)

        def step(carry: Any, table: Any) -> tuple[Any, None]:
            (values, pivots, first, second), (finished, targets, terms, nodes, *own) = carry, table
            gain, loss = (gather(values, start + nodes) for start in (self.gains, self.losses))
            first, rows = _passed(first, inverses(gain, loss, *own))
            pivots = set_at(pivots, finished, rows)
            second, rows = _passed(second, products((values, values, pivots), terms))
            return (add_at(values, targets, rows), pivots, first, second), None

        diagonal = values[self.gains : self.losses + 1]
        carry = values, inverses(diagonal, jnp.zeros_like(diagonal), self.signs, self.shares)
        nodes = np.where(self.updates.nodes < 0, self.size, self.updates.nodes)
        if not len(nodes):
            return carry
        finishing = _Writes.of(nodes, self.size, self.members)
        adding = _Writes.of(self.updates.targets, self.zero + 1, self.members)
        own = self.signs[nodes], self._shares_of(nodes)
        tables = finishing.places, adding.places, self.updates.terms, nodes, *own
        buffers = finishing.buffer(values), adding.buffer(values)
        return lax.scan(step, (*carry, *buffers), tables)[0][:2]

    def _dense_block(self, values: jax.Array, floor: jax.Array) -> jax.Array:
        """The tail of each member, members first, with each diagonal entry raised likewise."""
        tail, rounding = self.tail, 4 * _ROUNDINGS * float(jnp.finfo(values.dtype).eps)
        block = gather(values, self.slot(tail[:, None], tail[None]).ravel())
        gain, loss = (gather(values, first + tail) for first in (self.gains, self.losses))
        sign = self.signs[tail, None].astype(values.dtype)
        least = _floors(self._shares_of(tail), floor)
        added = loss + sign * jnp.maximum(rounding * jnp.abs(gain), least)
        return jax.vmap(dense.add_diagonal)(block.T.reshape(-1, tail.size, tail.size), added.T)

    def factor(self, values: jax.Array, floor: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """Factor the matrices in these slots, with no pivot smaller than each member's `floor`."""
        values, pivots = self._eliminate(values, floor)
        entries = np.append(np.arange(self.above.size - 1), self.zero).astype(np.int32)
        lower = gather(values, entries) * gather(pivots, self.above)
        if self.tail.size:
            signs, block = self.signs[self.tail], self._dense_block(values, floor)
            definite, sign = (signs == signs[0]).all(), int(signs[0])
            solve_tail = dense.members(sign * block, definite)

        def solve(rhs: jax.Array) -> jax.Array:
            half = _sweep(self.forward, self.members, lower, rhs)
            x = -half * pivots[:-1]
            if self.tail.size:
                x = set_at(x, self.tail, sign * solve_tail(gather(half, self.tail)))
            return _sweep(self.backward, self.members, lower, x)

        return solve

    def is_positive_definite(self, values: jax.Array) -> jax.Array:
        floor = jnp.full(values.shape[1:], jnp.finfo(values.dtype).tiny, values.dtype)
        values, _ = self._eliminate(values, floor)
        pivots = values[self.gains : self.losses] + values[self.losses : self.zero]
        definite = (pivots > 0).all(axis=0)
        if self.tail.size:
            definite &= jax.vmap(dense.is_positive_definite)(self._dense_block(values, floor))
        return definite
