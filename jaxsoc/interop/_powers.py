"""Joining the chain of second-order blocks that CVXPY makes of a power into one power block.

It states t ≥ x^1.5 as x² ≤ tw and w² ≤ x. Where x rests at zero, nothing holds w to first order,
and Newton steps do not settle. The block x ≤ t^(2/3)·1^(1/3) has no such variable.

Each link of a chain bounds a mean m by √(uv). So the first link's mean is at most a monomial in the
chain's leaves, and may itself be one of them. The multipliers are monomials in the same way.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxsoc._cones.layout import second_order_heads
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc._solver.solution import Solution
from jaxsoc.interop._indexing import either, replaced, scaled, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import Substitution, substituted

_IN_ROW = np.array([1.0, 1.0, 2.0])  # a link's rows are (u, v, 2m)
_Key = tuple[bytes, bytes]  # the terms of u, v or m, by which equal ones are known


class _Chain(NamedTuple):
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
                names, values = terms.indices[own], terms.data[own] / _IN_ROW[row - head]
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

    def chain(self, root: int) -> _Chain | None:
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
        return _Chain(
            np.array(rows),
            np.array([monomials[self.keys[row]] for row in rows]),
            np.array(flows),
            shares,
            np.array([-1 if row in self.columns else order.index(self.keys[row]) for row in rows]),
            np.array([self.columns.get(row, -1) for row in rows]),
        )


def _monomials(bases: Sequence[jax.Array], owners: np.ndarray, exponents: np.ndarray) -> jax.Array:
    """One for each row, in the bases of its chain. At a base of zero its derivative is zero."""
    factors = []
    for base, exponent in zip(bases, exponents.T, strict=True):
        own = take(base, owners)
        powers = jnp.broadcast_to(exponent.astype(own.dtype), own.shape)
        factors.append(either(own > 0, either(own > 0, own, 1) ** powers, exponent == 0))
    return jnp.stack(factors).prod(axis=0)


class Powers(NamedTuple):
    """The new blocks come last. A mean that is a leaf keeps its sign by a new nonnegative row."""

    forth: Substitution
    chains: _Chain  # with the rows of them all, and a row of shares for each
    owners: np.ndarray  # each row's chain
    signs: np.ndarray  # each chain's nonnegative row, if it has one

    def start(self, variables: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return self.forth.start(variables)

    def undone(self, program: ConeProgram, solution: Solution) -> Solution:
        """The chains' solution, in which each tie is as large as its link allows."""
        chains, (x, s, z) = self.chains, (solution.x, solution.s, solution.z)
        share, count = chains.shares[:, 2], len(chains.shares)
        blocks = s.shape[-1] - 3 * count + np.arange(3 * count).reshape(count, 3).T
        values = _monomials([take(s, rows) for rows in blocks], self.owners, chains.exponents)

        net = take(z, blocks[2]) + either(share > 0, take(z, self.signs), 0)  # on the mean
        held = scaled(net, np.divide(1, share, where=share > 0, out=0 * share))
        price = either(net > 0, held, scaled(net, 1 / (share - 1)))
        prices = [scaled(take(z, blocks[k]), 1 / chains.shares[:, k]) for k in (0, 1)]
        duals = _monomials([*prices, price], self.owners, chains.exponents)

        roots = chains.rows[np.searchsorted(self.owners, np.arange(count)) + 2]
        ties, (of_x, of_rows) = np.flatnonzero(chains.columns >= 0), self.forth.sources()
        of_s = (chains.rows, scaled(values, np.resize(_IN_ROW, self.owners.size)))
        of_z = (chains.rows, scaled(duals, chains.flows))
        return dataclasses.replace(
            solution,
            x=replaced(x, of_x, (chains.columns[ties], take(values, ties))),
            s=replaced(s, of_rows, of_s, (roots, 2 * take(s, blocks[2]))),
            z=replaced(z, of_rows, of_z, (roots, (net - scaled(price, share)) / 2)),
        )


def _new_rows(chain: _Chain) -> tuple[np.ndarray, np.ndarray]:
    """The factors of the chain's rows in s and in z of its power block, and then of its sign."""
    of_s, of_z = np.zeros((2, 4, chain.rows.size))
    of_s[0, np.argmax(chain.leaves == 0)] = of_s[1, np.argmax(chain.leaves == 1)] = 1
    of_z[[0, 1, 3]] = chain.leaves == np.arange(3)[:, None]
    of_s[2:, 2], of_z[2:, 2] = 0.5, (2 - 2 * chain.shares[2], 2 * chain.shares[2])
    return of_s, of_z


def with_power_blocks(model: Model) -> tuple[Powers, Model] | None:
    if not model.rotated:
        return None
    links, cone = _Links(model), model.cone
    if not (found := list(filter(None, map(links.chain, links.heads)))):
        return None
    chains = _Chain(*map(np.concatenate, zip(*found, strict=True)))
    chains = chains._replace(shares=chains.shares.reshape(-1, 3))
    is_signed, end = chains.shares[:, 2] > 0, cone.zero + cone.nonneg
    own = cone.size + np.arange(4 * len(found)).reshape(-1, 4)
    later = np.setdiff1d(np.arange(end, cone.size), chains.rows)
    order = np.concatenate([np.arange(end), own[is_signed, 3], later, own[:, :3].ravel()])
    identity = sparse.eye_array(cone.size, format="csr")
    of_s, of_z = (
        sparse.vstack([identity, sparse.block_diag(each) @ identity[chains.rows]], "csr")[order]
        for each in zip(*map(_new_rows, found), strict=True)
    )

    stay = np.flatnonzero(~np.isin(second_order_heads(cone), chains.rows))
    alphas = chains.shares[:, 0] / (1 - chains.shares[:, 2])
    cone = dataclasses.replace(
        cone,
        nonneg=cone.nonneg + int(is_signed.sum()),
        soc=tuple(cone.soc[k] for k in stay),
        power=(*cone.power, *alphas),
    )
    rotated = tuple(np.flatnonzero(np.isin(stay, model.rotated)).tolist())
    gone = chains.columns[chains.columns >= 0]
    owners = np.repeat(np.arange(len(found)), [chain.rows.size for chain in found])
    signs = np.where(is_signed, end + np.cumsum(is_signed) - 1, 0)
    plan = Powers(Substitution.of(model, gone, of_s, of_z), chains, owners, signs)
    return plan, substituted(model, of_s, gone, cone=cone, rotated=rotated)
