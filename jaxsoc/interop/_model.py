"""A parametrised cone program as plain data. It is what a pickled layer holds."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse.matrix import Pattern


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    lower: np.ndarray | None  # the bounds that its attributes promise, flat, if there are any
    upper: np.ndarray | None
    definite: int = 0  # 1 if it is declared PSD, and −1 if NSD
    logarithmic: bool = False  # whether a geometric program takes its logarithm


class Affine(NamedTuple):
    """A vector that is affine in the parameters, each flattened by rows."""

    constant: np.ndarray
    slopes: tuple[sparse.coo_array, ...]  # one for each parameter, then one for each logarithm

    @property
    def is_fixed(self) -> np.ndarray:
        """Whether each entry is a constant that is finite and not zero."""
        fixed = np.isfinite(self.constant) & (self.constant != 0)
        for slope in self.slopes:
            fixed[slope.row] = False
        return fixed

    @property
    def terms(self) -> sparse.coo_array:
        """A row for each entry: its constant, and then its slopes."""
        return sparse.hstack([sparse.coo_array(self.constant[:, None]), *self.slopes], "coo")

    def picked(self, entries: np.ndarray) -> "Affine":
        return summed(entries.size, (self, entries, np.arange(entries.size), 1.0))


def summed(size: int, *terms: tuple[Affine, np.ndarray, np.ndarray, Any]) -> Affine:
    """Each term adds some entries of a vector to these targets, times these factors."""
    constant, slopes = np.zeros(size), []
    for affine, entries, targets, factors in terms:
        triplets = np.broadcast_to(factors, entries.shape), (targets, entries)
        matrix = sparse.csr_array(triplets, (size, affine.constant.size))
        constant += matrix @ affine.constant
        slopes.append([matrix @ slope for slope in affine.slopes])
    return Affine(constant, tuple(sparse.coo_array(sum(s)) for s in zip(*slopes, strict=True)))


@dataclass(frozen=True, eq=False)
class Model:
    """The maps from the parameters to a cone program, and from its solution to the variables."""

    parameters: tuple[Parameter, ...]
    P: tuple[Pattern, Affine] | None
    q: Affine
    A: tuple[Pattern, Affine]
    b: Affine
    offset: Affine
    cone: Cone
    maximize: bool
    places: tuple[np.ndarray, ...]  # of each variable's entries in (0, x, z), negative to negate
    geometric: bool = False  # whether x and the objective are logarithms of the model's
    scales: tuple[np.ndarray | None, ...] = ()  # of the entries at `places`, where any is not 1
    rotated: tuple[int, ...] = ()  # the second-order blocks that `_rotation` has taken apart

    @property
    def returned(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether the layer returns each entry of x, and of z."""
        m, n = self.A[0].shape
        returned = np.zeros(1 + n + m, bool)
        for places in self.places:
            returned[np.abs(places)] = True
        return returned[1 : 1 + n], returned[1 + n :]

    @property
    def private(self) -> np.ndarray:
        """Whether each variable is neither returned nor in the cost."""
        private = ~self.returned[0]
        private[self.q.terms.row] = False
        private[self.P[0].columns if self.P else []] = False
        return private

    def is_nonnegative(self, vector: Affine, sign: int = 1) -> np.ndarray:
        """Whether each entry, times the sign, is so for all values that the parameters promise."""
        least = sign * vector.constant
        for parameter, slope in zip_longest(self.parameters, vector.slopes):
            bounds = (parameter.lower, parameter.upper) if parameter else (None, None)
            lower, upper = (
                np.broadcast_to(none if bound is None else bound, slope.shape[1])[slope.col]
                for bound, none in zip(bounds, (-np.inf, np.inf), strict=True)
            )
            weights = sign * slope.data
            worst = np.where(weights > 0, lower, np.where(weights < 0, upper, 0))
            least = least + np.bincount(slope.row, weights * worst, least.size)
        return least >= 0

    def moved_places(
        self, column_of: np.ndarray, row_of: np.ndarray, n: int
    ) -> tuple[np.ndarray, ...]:
        """`places`, once the columns and rows have moved to these, in a program of n variables."""
        numbers = np.concatenate([[0], 1 + column_of, 1 + n + row_of]).astype(np.int32)
        return tuple(np.asarray(np.sign(own) * numbers[np.abs(own)]) for own in self.places)

    def rows(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The terms in each row of A and b, and the variable of each constant of A, or else −1."""
        pattern, of_A, of_b = self.A[0], self.A[1].terms, self.b.terms
        columns = np.append(pattern.columns[of_A.row], np.full(of_b.nnz, -1))
        sources = np.append(of_A.col, of_b.col)
        names, places = np.unique(
            columns.astype(np.int64) * of_A.shape[1] + sources, return_inverse=True
        )
        triplets = (
            np.append(of_A.data, of_b.data),
            (np.append(pattern.rows[of_A.row], of_b.row), places),
        )
        rows = sparse.csr_array(triplets, (pattern.shape[0], names.size))
        rows.eliminate_zeros()
        return rows, np.where(names % of_A.shape[1] == 0, names // of_A.shape[1], -1)
