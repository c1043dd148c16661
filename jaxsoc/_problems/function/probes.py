"""Learning the scale of a user's functions from a few of their values.

Differences serve here, not derivatives. A derivative is infinite at the edge of a domain, huge
beside a pole and zero at a multiple root, and in none of these cases says how large the terms are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.rows import anycone
from jaxsoc._linear.reductions import peak
from jaxsoc._problems.form import Form, Point
from jaxsoc._problems.scales import positive_or
from jaxsoc._tracing.loops import vary_like

# The share of a direction that a difference covers. More blurs the local size of the terms, and
# less loses them in rounding.
_STRIDE = 1 / 8
_BASES = (0, 1, 1e-1, 1e-3, 1e1, 1e3)  # multiples of the identity, in order of preference
_RUNGS = 9  # lengths from 10^−_RUNGS to 10^_RUNGS are tried


def typical(values: jax.Array, fallback: jax.Array | float) -> jax.Array:
    """The geometric mean of the positive finite entries."""
    counts = (values > 0) & jnp.isfinite(values)
    mean = jnp.sum(jnp.log(jnp.where(counts, values, 1))) / jnp.sum(counts, dtype=values.dtype)
    return positive_or(jnp.exp(mean), fallback)


class Response(NamedTuple):
    """How the equations change along some directions, with one row for each."""

    lesser: jax.Array  # per unit of the direction, on the side where they change less
    any: jax.Array  # whether they change on either side


class Probes:
    """A form's equations on flat vectors (free, z, s), and fixed directions to try them along."""

    def __init__(self, form: Form, inputs: tuple[str, ...]) -> None:
        self.form, (centre, widths) = form, anycone.inward(form.cone)
        sizes = form.free, form.cone.size, form.cone.size
        self.inputs = np.repeat([name in inputs for name in Point._fields], sizes)
        self.identity = np.concatenate([np.ones(form.free), centre, centre])
        self._inward = np.concatenate([np.ones(form.free), centre + widths, centre + widths])

    def factors(self, count: int) -> np.ndarray:
        """Rows of uneven numbers near ±1, so that few sums cancel. The first row is positive."""
        rng, shape = np.random.default_rng(0), (count, self.inputs.size)
        signs = np.where(np.arange(count)[:, None] == 0, 1, rng.choice([-1, 1], shape))
        return (signs * rng.uniform(0.6, 1, shape)).astype(self.form.dtype)

    def inward(self, count: int) -> np.ndarray:
        """Directions of the functions' own variables that point into the cones."""
        factors = np.where(self.identity > 0, abs(self.factors(count)), self.factors(count))
        return (factors * (self._inward * self.inputs)).astype(self.form.dtype)

    def point(self, flat: jax.Array) -> Point:
        return self.form.unflatten(flat)

    def equations(self, flat: jax.Array) -> jax.Array:
        return self.form.equations(self.point(flat))

    def respond(self, points: jax.Array, directions: jax.Array) -> tuple[jax.Array, Response]:
        """The equations at some points, and their response at the first.

        A side on which an equation is undefined has no say in it.
        """
        moved = [points[:1] + stride * directions for stride in (_STRIDE, -_STRIDE)]
        values = jax.vmap(self.equations)(jnp.concatenate([points, *moved]))
        changes = jnp.abs(values[len(points) :] - values[:1]).reshape(2, len(directions), -1)
        lesser = positive_or(jnp.fmin(*changes) / _STRIDE, 0)
        return values[: len(points)], Response(lesser, jnp.any(changes > 0, axis=0))

    def base(self) -> tuple[jax.Array, jax.Array]:
        """The origin, or else a multiple of the identity where the equations are defined.

        The second result is the equations there, which are not finite if no such point is found.
        """
        multiples = jnp.asarray(_BASES, self.form.dtype)[:, None]
        points = multiples * (self.identity * self.inputs).astype(self.form.dtype)[None]
        # No cone keeps a free variable off the edge of the domain, so it must not start there.
        below = points.at[:, : self.form.free].add(-1e-6)
        values = jax.vmap(self.equations)(jnp.concatenate([points, below]))
        first = jnp.argmax(jnp.isfinite(values).reshape(2, len(points), -1).all(axis=(0, 2)))
        return points[first], values[first]

    def lengths(self, base: jax.Array, values: jax.Array) -> jax.Array:
        """How far from the base each equation changes by its value there or ends, or else 0."""
        direction, target = self.inward(1)[0], jnp.abs(values)

        def descend(found: jax.Array, length: jax.Array) -> tuple[jax.Array, None]:
            change = jnp.abs(self.equations(base + length * direction) - values)
            between = length * jnp.fmax(target / change, 0.1)
            return jnp.where(~(change < target) & (target > 0), between, found), None

        rungs = np.logspace(_RUNGS, -_RUNGS, 2 * _RUNGS + 1, dtype=self.form.dtype)
        found = jax.lax.scan(
            descend, vary_like(jnp.zeros_like(values), values), jnp.asarray(rungs)
        )[0]
        return jnp.where(found > rungs[-1], found, 0)  # below that, the value is rounding

    def fading(
        self, flat: jax.Array, values: jax.Array, base: jax.Array, close: jax.Array, unit: jax.Array
    ) -> jax.Array:
        """Which equations creep up to their values on the way from the base, as exp(−x) does.

        One that arrives at a kink, as max(1 − x, 0) does, is never `close` for long.
        """
        back = jnp.where(self.inputs, base - flat, 0)
        start = jnp.where(self.inputs, base, flat)

        def visit(count: jax.Array, share: jax.Array) -> tuple[jax.Array, None]:
            left = jnp.abs(self.equations(start - share * back) - values)
            return count + jnp.int32((share < 1) & (left > 0) & (left < close)), None

        shares = unit / peak(back) * np.geomspace(1e-2, 1e5, 100, dtype=self.form.dtype)
        none = vary_like(jnp.zeros(values.size, jnp.int32), values)
        return jax.lax.scan(visit, none, shares)[0] > 1
