"""What the parsers return: problems as plain float64 NumPy and SciPy data."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxsoc._cones.cone import Cone


class Program(NamedTuple):
    """Optimise x'Px/2 + q'x + offset subject to Ax + s = b with s in the cone."""

    P: sparse.csc_array | None
    q: np.ndarray
    A: sparse.csc_array
    b: np.ndarray
    cone: Cone
    offset: float = 0.0
    maximize: bool = False
    omissions: tuple[str, ...] = ()  # one warning for each part of the file that is left out


class Complementarity(NamedTuple):
    """Find x and y = Mx + q in the cone with x'y = 0."""

    M: sparse.csc_array
    q: np.ndarray
    cone: Cone
    scale: np.ndarray | None = None  # the file's variable is scale * x


class Contact(NamedTuple):
    """Coulomb friction in the local form u = Wr + q."""

    W: sparse.csc_array
    q: np.ndarray
    mu: np.ndarray


Record = Program | Complementarity | Contact
