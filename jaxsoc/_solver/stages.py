"""The stages of a conic solve. Each runs for the members that the earlier ones left unsolved."""

import enum
import math
from typing import NamedTuple

from jaxsoc._methods.interior.method import InteriorPoint
from jaxsoc._methods.method import Method
from jaxsoc._methods.newton.polish import HOPELESS
from jaxsoc._methods.newton.smoothing import SmoothingNewton


class Steps(enum.IntEnum):
    INTERIOR = 0  # the predictor-corrector
    SMOOTHING = 1  # smoothing Newton
    POLISH = 2  # Newton steps at μ = 0, which judge the point


class Start(enum.IntEnum):
    """The first three run in units that come from the data, the others in ones fitted to them."""

    COLD = 0
    GIVEN = 1  # the user's `init`, or else cold
    SCATTERED = 2  # one of a fixed sequence of points
    LAST = 3  # where the last path-following stage ended
    BEST = 4


class When(enum.IntEnum):
    UNSOLVED = 0
    WARM = 1  # and the user gave a start
    LOST = 2  # and the best point is far from a solution
    CLOSE = 3  # and the best point has a small residual
    ONWARD = 4  # and the last round's path goes on under new boosts


class Stage(NamedTuple):
    steps: Steps
    start: Start
    budget: int  # of iterations
    depth: float = 1.0  # a path is followed until its measure is this share of the tolerance
    when: When = When.UNSOLVED
    patience: int = 9  # Newton steps in a row that may gain little
    embedded: bool = False  # the interior point can then prove infeasibility
    careful: bool = False  # it refines its solves, smoothing slows down, and the polish pivots
    final: bool = False  # the polish lets an interior point pass if no active set settles
    optional: bool = False  # the polish leaves a point that is still far inside to the next path
    hope: float = math.inf  # times `tol`: the polish gives up at a root whose error is larger


INTERIOR, SMOOTHING, POLISH = Steps
COLD, GIVEN, SCATTERED, LAST, BEST = Start

_POLISH = Stage(POLISH, LAST, 8, patience=3)
_LONG_POLISH = Stage(POLISH, LAST, 20, patience=6)
_REFIT = Stage(POLISH, BEST, 10, when=When.CLOSE, hope=1.0)  # a path would find the same root
_NEWTON = Stage(SMOOTHING, GIVEN, 40), _POLISH, _REFIT._replace(hope=HOPELESS)
_WARM_NEWTON = Stage(SMOOTHING, GIVEN, 10, when=When.WARM), _POLISH
_ONWARD = Stage(INTERIOR, LAST, 25, when=When.ONWARD, careful=True), _POLISH, _REFIT
_INTERIOR = (
    Stage(INTERIOR, COLD, 35),
    _POLISH._replace(optional=True),
    _REFIT,
    Stage(INTERIOR, LAST, 25, careful=True),
    _LONG_POLISH._replace(optional=True),
    _REFIT,
    Stage(INTERIOR, LAST, 25, 1e-1, careful=True),
    Stage(POLISH, LAST, 30, patience=15),  # the rescue takes longer to reach the same kinks
    _REFIT,
)
_RESCUE = (
    Stage(INTERIOR, COLD, 120, 1e-1, embedded=True, careful=True),
    _POLISH,
    Stage(INTERIOR, LAST, 60, 1e-2, embedded=True, careful=True),
    _POLISH,
    Stage(INTERIOR, LAST, 40, 1e-6, embedded=True, careful=True),
    _LONG_POLISH,
    Stage(POLISH, BEST, 20, careful=True),
    Stage(POLISH, BEST, 20, careful=True, final=True),
)
# A linear problem need not be monotone, and then only other starts may lead to a solution.
_RESTART = Stage(SMOOTHING, SCATTERED, 40, when=When.LOST, patience=12, careful=True)
_RESTARTS = (_RESTART, _POLISH._replace(patience=1)) * 37


def serves(method: Method | None) -> bool:
    """Whether the method has stages. The others run one member at a time, in `driver`."""
    if isinstance(method, SmoothingNewton):
        return not method.matrix_free
    return method is None or isinstance(method, InteriorPoint)


def stages_for(
    method: Method | None, sparse: bool, monotone: bool, warm: bool, rescue: bool, boosted: bool
) -> tuple[Stage, ...]:
    """Smoothing Newton needs the fewest solves on dense data, and the interior point on sparse.

    Where blocks can be `boosted`, a round may first take up the last one's point.
    """
    resumed = (_POLISH,) * boosted
    if isinstance(method, SmoothingNewton):
        newton = Stage(SMOOTHING, GIVEN, 2**30, patience=method.patience)
        deeper = newton._replace(start=LAST, depth=1e-2)
        return *resumed, newton, *_NEWTON[1:], deeper, _POLISH._replace(final=True)
    if isinstance(method, InteriorPoint):
        judge = Stage(POLISH, LAST, 0, final=True)
        # A proof needs balanced blocks, so a path that proves nothing first shows their sizes.
        stages = resumed + _INTERIOR[:2] * boosted + _RESCUE
        return tuple(s if method.polish or s.steps != POLISH else judge for s in stages)
    first = resumed + ((_ONWARD * boosted + _WARM_NEWTON * warm + _INTERIOR) if sparse else _NEWTON)
    return first + (_INTERIOR * (not sparse) + _RESCUE + _RESTARTS * (not monotone)) * rescue
