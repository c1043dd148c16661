"""The view of a problem that the interior-point method takes."""

from abc import abstractmethod

import jax

from jaxsoc._cones.rowwise import Operator
from jaxsoc._linear.saddle import SolvePair
from jaxsoc._problems.form import Form, Point, Scaling, System


class ConicSystem(System):
    """Scaled conditions Px + q + A'z = 0, Ax + s = b, with P monotone but perhaps not symmetric."""

    q: jax.Array
    b: jax.Array

    @abstractmethod
    def times_P(self, x: jax.Array, transpose: bool = False) -> jax.Array: ...

    @abstractmethod
    def times_A(self, x: jax.Array) -> jax.Array: ...

    @abstractmethod
    def times_At(self, z: jax.Array) -> jax.Array: ...

    @abstractmethod
    def factor(self, S: Operator, rho: jax.Array) -> SolvePair:
        """Factor the matrix with the rows (P + ρI, A') and (A, −S⁻¹)."""

    def point(self, x: jax.Array, z: jax.Array, s: jax.Array) -> Point:
        """The form's own scaled point."""
        return Point(x, z, s)


class ConicForm(Form):
    """A form with affine equations, which the interior-point method can solve."""

    @abstractmethod
    def system(self, scaling: Scaling) -> ConicSystem: ...
