"""Siconos text files: LCPs, SOCLCPs, and local and global contact problems.

No field says which of these a file is, so the sizes and the count of numbers decide.
"""

import numpy as np
from scipy import sparse

from jaxsoc._cones.cone import Cone
from jaxsoc._io.arrays import matrix, ranges, vector
from jaxsoc._io.condense import condense
from jaxsoc._io.limits import MAX_ENTRIES, MAX_ORDER
from jaxsoc._io.records import Complementarity, Contact
from jaxsoc._io.stream import NumberStream
from jaxsoc._io.values import integers

_DENSE, _BLOCKS = 0, 1


def parse_siconos(content: bytes) -> Complementarity | Contact:
    """Parse a file of any of the four kinds, up to its last expected number."""
    stream = NumberStream(content)
    is_lcp = _starts_lcp(stream.rest[:10].tolist())
    n = stream.size("the dimension", 1, MAX_ORDER)
    if is_lcp:
        return Complementarity(_matrix(stream, "M", (n, n)), stream.take("q", n), Cone(nonneg=n))

    count = stream.size("the number of cones or contacts", 1, MAX_ORDER)
    if n == 2 and count > 1 and stream.rest[1:3].tolist() == [2 * count] * 2:
        raise stream.error("two-dimensional contact is not supported", 2)
    if n != 3:
        return _soclcp(stream, _matrix(stream, "M", (n, n)), count)

    # The 3 is the dimension of space, unless cone boundaries from 0 to 3 follow a q of that size.
    first = _matrix(stream, "the first matrix", None)
    order = first.shape[0]
    if order == 3 and stream.rest[3 : 4 + count : count].tolist() == [0, 3]:
        return _soclcp(stream, first, count)
    if order == 3 * count and stream.rest.size <= 4 * count + 1:
        return Contact(first, stream.take("q", order), _coefficients(stream, count))
    if stream.rest.size and stream.rest[0] not in (_DENSE, _BLOCKS):
        raise stream.error(
            f"inconsistent sizes: with {count} contact(s), either the first matrix (of order "
            f"{order}) has order {3 * count} and {4 * count} numbers follow (here "
            f"{stream.rest.size}), or a matrix H starts here",
            0,
        )
    H = _matrix(stream, "H", (order, 3 * count))
    f, w = stream.take("f", order), stream.take("w", 3 * count)
    return condense(first, H, f, w, _coefficients(stream, count))


def _starts_lcp(head: list[float]) -> bool:
    """An LCP starts `n storage n n`; the other kinds have the storage in third place."""
    # For n = 1 in block storage that fits a SOCLCP too, whose run of ones is longer.
    return head[2:4] == head[:1] * 2 and head != [1] * 10


def _coefficients(stream: NumberStream, count: int) -> np.ndarray:
    mu = stream.take("mu", count)
    if (mu < 0).any():
        cause = f"the friction coefficient of contact {mu.argmin()} is {mu.min():g} < 0"
        raise stream.error(cause, count - int(mu.argmin()))
    return mu


def _soclcp(stream: NumberStream, M: sparse.csc_array, count: int) -> Complementarity:
    """Read what follows M, and scale each cone ‖z_rest‖ ≤ τ z₀ to the standard one."""
    n = M.shape[0]
    q = stream.take("q", n)
    bounds = stream.rising("the cone boundaries", count + 1, n)
    if bounds[0] != 0:
        raise stream.error(f"the cone boundaries start at {bounds[0]}, not at 0", count + 1)
    tau = stream.take("tau", count)
    if tau.min() < np.finfo(float).tiny:
        cause = f"tau of cone {tau.argmin()} is {tau.min():g}, but must be positive"
        raise stream.error(cause, count - int(tau.argmin()))
    scale = np.ones(n)
    scale[bounds[:-1]] = 1 / tau
    D = sparse.diags_array(scale)
    cone = Cone(soc=np.diff(bounds).tolist())
    return Complementarity(matrix("M/tau", D @ M @ D), vector("q/tau", D @ q), cone, scale)


def _matrix(stream: NumberStream, name: str, shape: tuple[int, int] | None) -> sparse.csc_array:
    """Read a matrix of the given shape, or a square one of any order."""
    (storage,) = stream.take(f"the storage type of {name}", 1)
    if storage not in (_DENSE, _BLOCKS):
        raise stream.error(f"{name} has storage type {storage:g}, not 0 (dense) or 1 (blocks)")
    rows = stream.size(f"the number of rows of {name}", 1, MAX_ORDER)
    columns = stream.size(f"the number of columns of {name}", 1, MAX_ORDER)
    shape = shape or (rows, rows)
    if (rows, columns) != shape:
        raise stream.error(f"{name} has shape {(rows, columns)}, but should have {shape}")
    if storage == _BLOCKS:
        return matrix(name, _blocks(stream, name, rows, columns))
    for extent in shape:
        stream.integers(f"a repeated dimension of {name}", 1, extent, extent)
    count = stream.checked_size(f"the number of entries of {name}", rows * columns, 0, MAX_ENTRIES)
    return matrix(name, stream.take(name, count).reshape(shape, order="F"))


def _blocks(stream: NumberStream, name: str, rows: int, columns: int) -> sparse.coo_array:
    stored = stream.size(f"the number of blocks of {name}", 0, MAX_ENTRIES)
    (down,) = stream.integers(f"the number of block rows of {name}", 1, 1, rows)
    (across,) = stream.integers(f"the number of block columns of {name}", 1, 1, columns)
    row_edges = np.append(0, stream.rising(f"the block row ends of {name}", down, rows))
    column_edges = np.append(0, stream.rising(f"the block column ends of {name}", across, columns))
    # Empty block rows at the bottom need no pointer.
    (filled,) = stream.integers(f"the number of block pointers of {name}", 1, 1, down + 1)
    stream.integers(f"the number of block indices of {name}", 1, stored, stored)
    pointers = stream.rising(f"the block pointers of {name}", filled, stored, strictly=False)
    if pointers[0] != 0:
        raise stream.error(f"the block pointers of {name} do not start at 0", filled)
    block_row, _ = ranges(np.diff(pointers))
    block_column = stream.integers(f"a block column index of {name}", stored, 0, across - 1)

    height = np.diff(row_edges)[block_row]
    area = height * np.diff(column_edges)[block_column]
    total = area.sum(dtype=float)  # an integer sum could overflow
    count = stream.checked_size(f"the number of entries of {name}", total, 0, MAX_ENTRIES)
    start = stream.position
    values = stream.take(name, count + stored)
    # Each block opens with its running number; anything else there shows a lost or extra entry.
    labels = np.cumsum(area + 1) - area - 1
    what = f"the running number of a block of {name}"
    integers(what, values[labels], 0, stored, lambda k: stream.line(start + labels[k]))
    block, place = ranges(area)
    row = row_edges[block_row[block]] + place % height[block]
    column = column_edges[block_column[block]] + place // height[block]
    return sparse.coo_array((np.delete(values, labels), (row, column)), shape=(rows, columns))
