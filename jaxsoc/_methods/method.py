"""How a method plugs into the driver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsoc._problems.form import Algebra, Criteria, Form, Point
from jaxsoc._tracing.loops import select


class Start(NamedTuple):
    point: Point  # in the user's units; the origin unless warm
    warm: jax.Array  # whether there is a point to start from
    trusted: jax.Array  # whether it is near enough a solution to give the problem's scale


class Task(NamedTuple):
    form: Form
    criteria: Criteria
    tol: jax.Array
    start: Start
    algebra: Algebra = Algebra()


class Report(NamedTuple):
    """What the driver reads of a state."""

    merit: jax.Array  # the method's own measure of progress
    step: jax.Array  # the length of the last step, 1 for a full one
    mu: jax.Array  # the smoothing or proximal parameter
    evaluations: jax.Array  # of the problem's functions, so far
    ready: jax.Array  # whether the iterate may meet `tol`, and so is worth the cost of judging
    stop: jax.Array  # whether the method can go no further, or has met its own test


def report(
    merit: jax.Array,
    *,
    step: Any = 0,
    mu: Any = 0,
    evaluations: Any = 1,
    ready: Any = True,
    stop: Any = False,
) -> Report:
    """A report whose entries have the types that a loop must keep."""
    step, mu = jnp.asarray(step, merit.dtype), jnp.asarray(mu, merit.dtype)
    flags = jnp.asarray(ready, bool), jnp.asarray(stop, bool)
    return Report(merit, step, mu, jnp.asarray(evaluations, jnp.int32), *flags)


class Run(ABC):
    """A method at work on one task. Its state is a pytree with a field `report`."""

    stays_inside: ClassVar[bool] = False  # whether `point` needs no projection on the cones
    stops_itself: bool = False  # whether to go on, until `stop`, after `tol` is met

    @abstractmethod
    def init(self) -> Any: ...

    @abstractmethod
    def step(self, state: Any, active: jax.Array) -> Any:
        """Factor one Newton system and move.

        Under `vmap` this also runs for members that have finished. An inner loop must test
        `active`, or it runs for as long as the slowest of them.
        """

    def advance(self, state: Any, active: jax.Array) -> Any:
        """`step` for the members that are active. The others stay where they are."""
        return select(active, self.step(state, active), state)

    @abstractmethod
    def point(self, state: Any) -> Point:
        """The iterate in the user's units. The driver projects it on the cones, if need be."""


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The type of every method, for annotations. To write one, see `jaxsoc.extend`."""

    @abstractmethod
    def _run(self, task: Task) -> Run:
        """Set to work, or raise a TypeError that names a method which takes this form."""
