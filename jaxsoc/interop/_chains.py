"""Finding the chains of rotated second-order blocks that CVXPY makes of a power.

Each link of a chain bounds a mean m by √(uv). The means of all but the first link, the root, are
variables that only tie the links together. So the root's mean is at most a monomial in the other
rows, the leaves, and may itself be one of them. The multipliers are monomials in the same way.
"""

import collections
from typing import NamedTuple

import numpy as np

from jaxsoc._cones.layout import second_order_heads
from jaxsoc.interop._model import Model

IN_ROW = np.array([1.0, 1.0, 2.0])  # a link's rows are (u, v, 2m)
_Key = tuple[bytes, bytes]  # the terms of u, v or m, by which equal ones are known


class Chain(NamedTuple):
    """Its rows are those of its links, and the first link is the root."""

    rows: np.ndarray
    exponents: np.ndarray  # (rows, 3): of the two leaves and the root's mean, in each row's value
    flows: np.ndarray  # each row's multiplier over the same monomial in the leaves' prices
    shares: np.ndarray  # the exponents of those three in the bound on the root's mean
    leaves: np.ndarray  # which of them each row is, or −1 for a tie
    columns: np.ndarray  # the variable that each row is, or −1 for a leaf


class _Links:
    """The rotated blocks of three rows, and the variables that only tie them together."""

    def __init__(self, model: Model) -> None:
        (terms, variables), cone, returned = model.rows(), model.cone, model.returned[1]
        heads = second_order_heads(cone)[[k for k in model.rotated if cone.soc[k] == 3]]
        self.heads = [head for head in heads.tolist() if not returned[head : head + 3].any()]
        self.keys: dict[int, _Key] = {}
        uses: dict[int, list[int]] = collections.defaultdict(list)
        means: dict[int, list[int]] = collections.defaultdict(list)
        for head in self.heads:
            for row in range(head, head + 3):
                own = slice(*terms.indptr[row : row + 2])
                names, values = terms.indices[own], terms.data[own] / IN_ROW[row - head]
                self.keys[row] = names.tobytes(), values.tobytes()
                if values.tolist() == [-1] and (column := int(variables[names[0]])) >= 0:
                    (means if row == head + 2 else uses)[column].append(row)
        counts = np.bincount(model.A[0].columns, minlength=model.q.constant.size)
        counts[~model.private] = 0
        # Each tie, with the link that bounds it and the number of rows that use it.
        self.ties = {
            column: (rows[0] - 2, len(uses[column]))
            for column, rows in means.items()
            if len(rows) == 1 and 0 < len(uses[column]) == counts[column] - 1
        }
        self.columns = {row: tie for tie in self.ties for row in uses[tie] + means[tie]}

    def _in_order(self, root: int) -> list[int]:
        """The links under the root, each after all that use it. Empty if another shares one."""
        heads = [root]
        waiting: dict[int, int] = {}
        for head in heads:
            for tie in (self.columns[row] for row in (head, head + 1) if row in self.columns):
                link, uses = self.ties[tie]
                waiting[tie] = waiting.get(tie, uses) - 1
                heads += [link] * (waiting[tie] == 0)
        return [] if any(waiting.values()) else heads

    def chain(self, root: int) -> Chain | None:
        """The chain under this link, if it has several links and two leaves besides its mean."""
        heads = [] if root + 2 in self.columns else self._in_order(root)
        rows = [head + k for head in heads for k in range(3)]
        leaves = dict.fromkeys(self.keys[row] for row in rows if row not in self.columns)
        order = [*(key for key in leaves if key != self.keys[root + 2]), self.keys[root + 2]]
        if len(heads) < 2 or len(order) != 3:
            return None
        monomials = dict(zip(order, np.eye(3), strict=True))
        for head in heads[::-1]:
            shares = (monomials[self.keys[head]] + monomials[self.keys[head + 1]]) / 2
            monomials.setdefault(self.keys[head + 2], shares)
        totals, flows = collections.defaultdict[_Key, float](float), []
        for head in heads:
            flow = 1.0 if head == root else totals[self.keys[head + 2]]
            totals[self.keys[head]] += flow / 2
            totals[self.keys[head + 1]] += flow / 2
            flows += [flow / 2, flow / 2, -flow / 2]
        return Chain(
            np.array(rows),
            np.array([monomials[self.keys[row]] for row in rows]),
            np.array(flows),
            shares,
            np.array([-1 if row in self.columns else order.index(self.keys[row]) for row in rows]),
            np.array([self.columns.get(row, -1) for row in rows]),
        )


def chains_in(model: Model) -> list[Chain]:
    if not model.rotated:
        return []
    links = _Links(model)
    return list(filter(None, map(links.chain, links.heads)))
