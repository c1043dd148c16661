"""What the stopping test and the Newton systems know about a form that is given by functions."""

from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import anycone
from jaxsoc._problems.form import Form, Point, Scaling
from jaxsoc._problems.function.problem import FunctionProblem


class FunctionBase(Form):
    """A form that is known only through its equations and their derivatives."""

    inputs: ClassVar[tuple[str, ...]]
    """The fields of a point that share the unit of x, which is the first of them."""

    multipliers: ClassVar[tuple[str, ...]] = ("s", "z")
    """The sides of the pair that may hold some of x at a bound, the likelier first."""

    is_gradient: ClassVar[bool] = False
    """Whether the first equations are a gradient in the free variables."""

    def __init__(self, problem: FunctionProblem, cone: Cone, free: int) -> None:
        self.problem, self.cone, self.free, self.dtype = problem, cone, free, problem._dtype()

    def x(self, point: Point) -> jax.Array:
        """A point's `inputs`, end to end along the last axis."""
        return jnp.concatenate([getattr(point, name) for name in self.inputs], axis=-1)

    def defined(self, free: jax.Array) -> jax.Array:
        """Whether the functions are defined for these free variables."""
        return jnp.isfinite(self.equations(self.origin()._replace(free=free))).all()

    def proximal(self, columns: jax.Array) -> jax.Array:
        """What to add, in a small multiple, to the equilibrated columns of the free variables.

        No equation is known to belong to a variable, so these are columns in general position.
        """
        return jnp.asarray(
            np.random.default_rng(0).uniform(-1, 1, columns.shape).astype(self.dtype)
        )

    def is_valid(self, defined: jax.Array) -> jax.Array:
        """Whether the data mean anything, given whether the equations are finite at some point.

        An infinity can be a bound, and a function may well close over a NaN that it masks.
        """
        args, constants = (
            [a for a in jax.tree.leaves(tree) if jnp.issubdtype(a.dtype, jnp.inexact)]
            for tree in (self.problem.args, self.problem._constants)
        )
        has_nan = jnp.array([jnp.isnan(a).any() for a in args], bool).any()
        finite = jnp.array([jnp.isfinite(a).all() for a in args + constants], bool).all()
        return ~has_nan & (finite | defined)

    def off_edge(self, point: Point) -> Point:
        """Move the blocks of x that a slack holds at zero a hair into their cones.

        A function such as √x has an infinite slope there, and zero times that is NaN.
        """
        if "z" not in self.inputs:
            return point
        _, z, s = jax.lax.stop_gradient(point)
        held = (anycone.head(z, self.cone) == 0) & (anycone.lowest(s, self.cone) > 0)
        hair = jnp.finfo(self.dtype).eps ** 2 * anycone.identity(self.cone, self.dtype)
        return point._replace(z=jnp.where(held, hair, point.z))

    @abstractmethod
    def units(self, length: jax.Array, sizes: jax.Array, slopes: jax.Array) -> Scaling:
        """The scaling in which x has this length and the equations have these sizes.

        `slopes` are the equations' responses to a change of 1 in the variables besides `inputs`.
        """
