"""Each problem form in the shapes that the papers pose their problems in."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._methods.published.projection_view import projection_view
from jaxsoc._methods.published.view import Pair, View
from jaxsoc._problems.form import Form, Point
from jaxsoc._problems.function.convex import ConvexForm
from jaxsoc._problems.function.generalized import GeneralizedForm
from jaxsoc._problems.function.nonlinear import NonlinearForm
from jaxsoc._problems.linear.equations import LinearForm
from jaxsoc._problems.program.equations import ProgramForm

EXPLICIT = (LinearForm, NonlinearForm, ProgramForm, ConvexForm)
"""The forms whose equations give s as a function of the other variables."""


def _with_equations(cone: Cone, count: int) -> Cone:
    return dataclasses.replace(cone, zero=count + cone.zero)


class MixedView(View):
    """Any form, with all its variables as unknowns and its equations as the first rows."""

    def __init__(self, form: Form) -> None:
        self.form, self.cone = form, _with_equations(form.cone, form.free + form.cone.size)

    def pair(self, w: jax.Array) -> Pair:
        point = self.point(w)
        equations = self.form.equations(point)
        return Pair(jnp.append(jnp.zeros_like(equations), point.z), jnp.append(equations, point.s))

    def point(self, w: jax.Array) -> Point:
        return self.form.unflatten(w)

    def unknowns(self, point: Point) -> jax.Array:
        return jnp.concatenate(point)


class StandardView(View):
    """An explicit form as y = F(x). A program has the monotone F = (∇f(x) + A'z, b − Ax)."""

    def __init__(self, form: Form) -> None:
        self.form, self.cone = form, _with_equations(form.cone, form.free)

    def pair(self, w: jax.Array) -> Pair:
        free, z = jnp.split(w, [self.form.free])
        y = self.form.equations(Point(free, z, jnp.zeros_like(z)))
        return Pair(w, y.at[free.size :].multiply(-1) if free.size else y)

    def point(self, w: jax.Array) -> Point:
        return Point(w[: self.form.free], *(part[self.form.free :] for part in self.pair(w)))

    def unknowns(self, point: Point) -> jax.Array:
        return jnp.append(point.free, point.z)

    def jacobians(self, w: jax.Array) -> Pair:
        if isinstance(self.form, LinearForm):
            return Pair(jnp.eye(w.size, dtype=w.dtype), mx.dense(self.form.M))
        return super().jacobians(w)


class GeneralizedView(View):
    """The pair F(ζ), G(ζ) of a `GeneralizedSOCCP`."""

    def __init__(self, form: GeneralizedForm) -> None:
        self.form, self.cone = form, form.cone

    def pair(self, w: jax.Array) -> Pair:
        return Pair(self.form.F(w), self.form.G(w))

    def point(self, w: jax.Array) -> Point:
        return Point(w, *self.pair(w))

    def unknowns(self, point: Point) -> jax.Array:
        return point.free


def generalized_view(form: Form) -> View:
    """Any form as a pair F(ζ), G(ζ), with as few unknowns as it allows."""
    if isinstance(form, GeneralizedForm):
        return GeneralizedView(form)
    if isinstance(form, EXPLICIT):
        return projection_view(form) or StandardView(form)
    return MixedView(form)
