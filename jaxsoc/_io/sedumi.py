"""SeDuMi's form: minimise c'x subject to Ax = b with x in the cone K."""

import numpy as np
from scipy import sparse

from jaxsoc._io.arrays import matrix, vector
from jaxsoc._io.constraints import Kind, standard_rows
from jaxsoc._io.errors import ReadError
from jaxsoc._io.limits import MAX_ORDER
from jaxsoc._io.matfile import require
from jaxsoc._io.records import Program
from jaxsoc._io.values import integers

ARRAYS = ("A", "At", "b", "c")
STRUCTS = ("K",)

# In the order of the variables, whatever the order of the fields in the file.
_FIELDS = {"f": Kind.FREE, "l": Kind.NONNEG, "q": Kind.SOC, "r": Kind.ROTATED}


def parse_sedumi(variables: dict) -> Program:
    """Build the program from the variables of a MAT-file."""
    require(variables, ("K",), "SeDuMi")
    kinds, sizes = _blocks(variables["K"])
    name = "At" if "At" in variables and "A" not in variables else "A"
    require(variables, (name, "b", "c"), "SeDuMi")
    b, c = vector("b", variables["b"]), vector("c", variables["c"])
    if c.size == 0:
        raise ReadError("c is empty, so the problem has no variables")
    if sizes.sum() != c.size:
        raise ReadError(f"the cones in K add up to {sizes.sum()}, but c has {c.size} entries")

    stored = matrix(name, variables[name])
    G = stored.T if name == "At" else stored
    if b.size == 0 and 0 in G.shape:
        G = sparse.csc_array((0, c.size))
    if G.shape != (b.size, c.size):
        G = G.T  # SeDuMi takes the matrix either way round
    if G.shape != (b.size, c.size):
        raise ReadError(
            f"{name} has shape {stored.shape}, but b has {b.size} and c {c.size} entries"
        )

    rows = standard_rows(
        sparse.vstack([-G, sparse.eye_array(c.size)]),
        np.concatenate([b, np.zeros(c.size)]),
        np.append(Kind.ZERO, kinds),
        np.append(b.size, sizes),
    )
    return Program(None, c, *rows)


def _blocks(K: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return the kind and the size of each block. A field that is empty or 0 has none."""
    fields = {field: vector(f"K.{field}", value) for field, value in K.items()}
    for field, value in fields.items():
        if field not in _FIELDS and value.any():
            what = "semidefinite blocks in K.s" if field == "s" else f"K.{field}"
            raise ReadError(f"unsupported cone: {what}; the supported fields are f, l, q and r")
    sizes = []
    for field, kind in _FIELDS.items():
        value = fields.get(field, np.empty(0))
        least = 2 if kind == Kind.ROTATED else 1
        sizes.append(integers(f"a size in K.{field}", value[value != 0], least, MAX_ORDER))
    return np.repeat(list(_FIELDS.values()), [part.size for part in sizes]), np.concatenate(sizes)
