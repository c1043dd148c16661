"""Joining the chain of second-order blocks that CVXPY makes of a power into one power block.

It states t ≥ x^1.5 as x² ≤ tw and w² ≤ x. Where x rests at zero, nothing holds w to first order,
and Newton steps do not settle. The block x ≤ t^(2/3)·1^(1/3) has no such variable.
"""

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
from jaxsoc.interop._chains import IN_ROW, Chain, chains_in
from jaxsoc.interop._indexing import either, replaced, scaled, take
from jaxsoc.interop._model import Model
from jaxsoc.interop._substitution import Substitution, substituted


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
    chains: Chain  # with the rows of them all, and a row of shares for each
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
        of_s = (chains.rows, scaled(values, np.resize(IN_ROW, self.owners.size)))
        of_z = (chains.rows, scaled(duals, chains.flows))
        return dataclasses.replace(
            solution,
            x=replaced(x, of_x, (chains.columns[ties], take(values, ties))),
            s=replaced(s, of_rows, of_s, (roots, 2 * take(s, blocks[2]))),
            z=replaced(z, of_rows, of_z, (roots, (net - scaled(price, share)) / 2)),
        )


def _new_rows(chain: Chain) -> tuple[sparse.coo_array, sparse.coo_array]:
    """The factors of the chain's rows in s and in z of its power block, and then of its sign."""
    of_s, of_z = np.zeros((2, 4, chain.rows.size))
    of_s[0, np.argmax(chain.leaves == 0)] = of_s[1, np.argmax(chain.leaves == 1)] = 1
    of_z[[0, 1, 3]] = chain.leaves == np.arange(3)[:, None]
    of_s[2:, 2], of_z[2:, 2] = 0.5, (2 - 2 * chain.shares[2], 2 * chain.shares[2])
    return sparse.coo_array(of_s), sparse.coo_array(of_z)


def with_power_blocks(model: Model) -> tuple[Powers, Model] | None:
    if not (found := chains_in(model)):
        return None
    cone = model.cone
    chains = Chain(*map(np.concatenate, zip(*found, strict=True)))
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
