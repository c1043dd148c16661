"""The share of the floor that each pivot of a sparse factor needs in float32, from the pattern.

Raising a pivot slows a path and makes a direction soft, so each is raised as little as it can be.
A zero pivot with several neighbours of the other sign swamps them with its update, which then
cancels, and it needs the whole floor. That is the common fate of a variable without curvature. A
pivot that its earlier neighbours have added to is seldom zero, and one with a single neighbour
leaves nothing to cancel.
"""

import numpy as np

from jaxsoc._linear.kkt.layout import Entries, Layout
from jaxsoc._linear.sparse.symbolic import Symbolic

MILD_SHARE = 0.09  # less lets redundant constraints cancel, and more hides nearly dependent ones
_SQUARE_SHARE = 2.0**-8  # about the least floor, until a breakdown raises the usual one


def _of_squares(layout: Layout, fixed: Entries, vary: Entries, symbolic: Symbolic) -> np.ndarray:
    """Whether each node is an equation that defines a variable of a square, as t = Ax − b does.

    Once t is eliminated, the pivot is a sum that cannot cancel. A small residual or a large
    weight takes it far below the floor of float32, and raising it would hide the square.
    """
    rows, columns = map(np.append, fixed, vary)
    place, linked = np.argsort(symbolic.order), rows != columns
    degrees = np.bincount(np.append(rows[linked], columns[linked]), minlength=place.size)
    curved = fixed.rows[fixed.rows == fixed.columns]
    is_square = np.isin(columns, np.setdiff1d(curved, vary.columns))  # with no bound
    defines = linked & is_square & (degrees[columns] == 1) & (place[columns] < place[rows])
    nodes = np.arange(place.size)
    return np.isin(nodes, rows[defines]) & (nodes >= layout.n) & (nodes < layout.free)


def _may_swamp(symbolic: Symbolic, signs: np.ndarray) -> np.ndarray:
    """Whether each node has no earlier neighbour of the other sign, and several later ones."""
    order, starts, rows = symbolic[:3]
    earlier, later = np.repeat(order, np.diff(starts)), order[rows]
    differ = signs[earlier] != signs[later]
    given, received = (np.bincount(ends[differ], minlength=order.size) for ends in (earlier, later))
    return (given > 1) & (received == 0)


def floor_shares(
    layout: Layout, fixed: Entries, vary: Entries, symbolic: Symbolic, signs: np.ndarray
) -> np.ndarray:
    shares = np.where(_may_swamp(symbolic, signs), 1, MILD_SHARE)
    return np.where(_of_squares(layout, fixed, vary, symbolic), _SQUARE_SHARE, shares)
