"""The choice among dense algebra, tables and the host, from a count of the work."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.kinds.stack import StackSlopes
from jaxsoc._linear.kkt import augmented, reduced
from jaxsoc._linear.kkt.layout import Layout
from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._linear.sparse.matrix import Pattern
from jaxsoc._linear.sparse.symbolic import TABLE_PRODUCT, dense_work

# Tables take about 20 bytes for each product, and a second for each million to build and compile.
MOST_PRODUCTS = 4_000_000
_LARGEST_TAIL = 3000  # beyond this order, a dense block costs more than the host's sparse factor
_DENSE_ENTRY = 4.0  # nanoseconds for each entry of a dense A, in the products of one step
_SPARSE_ENTRY = 2.5  # and for each of a sparse one
_HOST_PRODUCT, _HOST_CALLS = 3.0, 3e5  # of SuperLU, and of a step's callbacks
_DENSE_BYTES, _TABLE_BYTES, _CHUNKS = 2_000_000, 30_000_000, (256, 128, 64, 32, 8, 4)
_SMALL_BYTES = 250_000  # beyond 32 members, a chunk only spreads the cost of calling its kernels

Factor = Callable[[Kkt, StackSlopes, jax.Array], reduced.Solve]


def full(height: int, width: int) -> Pattern:
    return Pattern(*np.indices((height, width)).reshape(2, -1), (height, width))  # type: ignore[call-arg]


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Plan:
    layout: Layout
    pattern: augmented.Augmented | None  # None for dense algebra
    on_host: bool
    _made: dict[Any, Any] = field(default_factory=dict)  # freed with the plan

    def chunk(self, itemsize: int) -> int:
        """How many members to take at once on a CPU.

        Dense members go one by one through LAPACK, so they should stay in cache. Tables gain more
        from long rows than they lose to the cache.
        """
        if self.on_host:
            return 1
        layout = self.layout
        if self.pattern is None:
            entries, most = 3 * layout.n * layout.kept, _DENSE_BYTES
        else:
            entries, most = self.pattern.symbolic.rows.size, _TABLE_BYTES
        each = itemsize * (entries + 8 * layout.size)
        return next((k for k in _CHUNKS if k * each <= (most if k <= 32 else _SMALL_BYTES)), 1)

    def once(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(self, ...)`, traced only once for each shape."""
        return self._made.setdefault(function, jax.jit(functools.partial(function, self)))

    def factor(self, members: int | None) -> Factor:
        """The factorisation for so many members on a CPU, or with None on an accelerator."""
        if (pattern := self.pattern) is None:
            return reduced.factor
        if members not in self._made:
            method = (
                augmented.on_host(pattern)
                if self.on_host
                else augmented.by_tables(pattern, members)
            )
            self._made[members] = functools.partial(augmented.factor, pattern, method)
        return self._made[members]


@functools.lru_cache(maxsize=16)
def plan_for(
    n: int,
    cone: Cone,
    P: Pattern | None,
    A: Pattern | None,
    symmetric: bool,
    single: bool,
    may_leave: bool,
) -> Plan:
    """The cheapest plan for these patterns, where None stands for a full matrix.

    The host is used only if `may_leave`, and if the factor is too large or needs pivoting.
    """
    layout = Layout(n, cone, P, A, True, symmetric)
    rows = layout.kept - n
    work = dense_work(n, 2.0 * n * n * rows) + _DENSE_ENTRY * n * rows
    dense = Plan(layout, None, False)
    # A full A gains nothing from tables, and a full P only where the dense rows are many.
    if A is None or (P is None and (rows < n or not symmetric)):
        return dense

    layout = Layout(n, cone, P or full(n, n), A, False, symmetric)
    pattern = augmented.Augmented(layout, single)
    symbolic, counts = pattern.symbolic, np.diff(pattern.symbolic.starts).astype(float)
    fits = symbolic.products <= MOST_PRODUCTS and counts.size - symbolic.head <= _LARGEST_TAIL
    on_host = may_leave and not (fits and symmetric)
    sparse = symbolic.work
    if on_host:
        sparse = _HOST_CALLS + (counts**2).sum() / 2 * (
            TABLE_PRODUCT if symmetric else _HOST_PRODUCT
        )
    if work <= sparse + _SPARSE_ENTRY * layout.entries.rows.size or not (on_host or symmetric):
        return dense
    return Plan(layout, pattern, on_host)
