"""The Maros–Mészáros form: minimise x'Px/2 + q'x + r subject to l ≤ Ax ≤ u."""

import numpy as np
from scipy import sparse

from jaxsoc._io.arrays import matrix, vector
from jaxsoc._io.constraints import Kind, standard_rows
from jaxsoc._io.errors import ReadError
from jaxsoc._io.matfile import require
from jaxsoc._io.records import Program
from jaxsoc._io.values import integers

ARRAYS = ("P", "q", "r", "A", "l", "u", "n", "m")

_INFINITE = 1e19  # the files write 1e20, sometimes less a few roundings


def parse_maros(variables: dict) -> Program:
    """Build the program from the variables of a MAT-file."""
    require(variables, ("P", "q", "r", "A", "l", "u"), "Maros-Meszaros")
    P, G = matrix("P", variables["P"]), matrix("A", variables["A"])
    m, n = G.shape
    if n == 0:
        raise ReadError("A has no columns, so the problem has no variables")
    if P.shape != (n, n):
        raise ReadError(f"P has shape {P.shape}, but A has {n} columns")
    for name, extent in (("m", m), ("n", n)):
        if name in variables:
            integers(f"{name}, a dimension of A,", vector(name, variables[name], 1), extent, extent)

    lower, upper = (vector(name, variables[name], m, finite=False) for name in "lu")
    if (impossible := (lower >= _INFINITE) | (upper <= -_INFINITE)).any():
        raise ReadError(f"row {impossible.argmax()} has l = +infinity or u = -infinity")
    equal = np.flatnonzero(lower == upper)
    above = np.flatnonzero((lower != upper) & (upper < _INFINITE))
    below = np.flatnonzero((lower != upper) & (lower > -_INFINITE))
    G = G.tocsr()
    rows = standard_rows(
        sparse.vstack([-G[equal], -G[above], G[below]]),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        (Kind.ZERO, Kind.NONNEG),
        (equal.size, above.size + below.size),
    )
    offset = float(vector("r", variables["r"], 1)[0])
    return Program(P, vector("q", variables["q"], n), *rows, offset)
