"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. `solution.status` holds one of these values for each member."""

    SOLVED = 0
    """The returned point meets `tol`, whichever method found it."""
    INACCURATE = 1
    """The point is near a solution, but short of `tol`."""
    PRIMAL_INFEASIBLE = 2
    """No point meets the constraints. The proof is in `z`, or in `x` for a `LinearSOCCP`."""
    DUAL_INFEASIBLE = 3
    """The objective improves without limit along the direction in `x`."""
    MAX_ITERATIONS = 4
    """The iterations ran out. The best iterate that was judged is returned."""
    STALLED = 5
    """The method could make no more progress. The best iterate that was judged is returned."""
    INVALID_INPUT = 6
    """The data hold a NaN or a meaningless infinity, or P is clearly indefinite."""
