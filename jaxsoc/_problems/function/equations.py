"""The base of the forms whose equations come from a user's functions."""

import functools
from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.cone import Cone
from jaxsoc._cones.rows import anycone
from jaxsoc._cones.rows.rowwise import Operator
from jaxsoc._linear.dense import Solve
from jaxsoc._problems.form import Attempt, AutodiffSystem, Form, Point, Scaling
from jaxsoc._problems.function.linearised import Linearised, as_functions
from jaxsoc._problems.function.probes import typical
from jaxsoc._problems.function.problem import FunctionProblem
from jaxsoc._problems.function.stopping import FunctionCriteria, evened
from jaxsoc._problems.precision import Regularization


class FunctionSystem(AutodiffSystem):
    """The derivative's first attempts are equilibrated: rough units would spoil their shifts."""

    form: "FunctionForm"

    def attempts(
        self, point: Point, D: Operator, C: Operator, reg: Regularization, thorough: bool
    ) -> list[Attempt]:
        slopes = as_functions(self.form.cone, D, C)

        def equilibrated(sharp: bool) -> Solve:
            linearised = Linearised(self.form, self, point)
            return linearised.factor(linearised.matrix(*slopes), slopes[1], sharp, balance=sharp)

        plain, least_squares = super().attempts(point, D, C, reg, thorough)
        own = [Attempt(functools.partial(equilibrated, sharp)) for sharp in (False, True)]
        return [*own, least_squares] if thorough else [plain, least_squares]


class FunctionForm(Form):
    """A form that is known only through its equations and their derivatives."""

    inputs: ClassVar[tuple[str, ...]]
    """The fields of a point that share the unit of x, which is the first of them."""

    multipliers: ClassVar[tuple[str, ...]] = ("s", "z")
    """The sides of the pair that may hold some of x at a bound, the likelier first."""

    is_gradient: ClassVar[bool] = False
    """Whether the first equations are a gradient in the free variables."""

    def __init__(self, problem: FunctionProblem, cone: Cone, free: int) -> None:
        self.problem, self.cone, self.free, self.dtype = problem, cone, free, problem._dtype()

    def criteria(self) -> FunctionCriteria:
        return FunctionCriteria(self)

    def system(self, scaling: Scaling) -> FunctionSystem:
        return FunctionSystem(self, scaling)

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

    def _by_block(self, sizes: jax.Array) -> jax.Array:
        return evened(anycone.size(sizes, self.cone))

    def _balanced(self, length: jax.Array, z: jax.Array, s: jax.Array) -> tuple[Point, jax.Array]:
        """Units in the ratio of the sizes z and s, and their product, which all blocks share."""
        root = jnp.sqrt(typical(z, 1)) * jnp.sqrt(typical(s, 1))
        tilt = jnp.sqrt(z) / jnp.sqrt(s)
        return Point(jnp.full(self.free, length), root * tilt, root / tilt), root**2
