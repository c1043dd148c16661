"""The Jordan algebra of one block x = (t, u), a vector of any size from 1 up.

Two devices keep derivatives of every order right. Smooth functions are written in ‖u‖², never in
‖u‖, so the axis u = 0 is an ordinary point. Homogeneous functions work on x / scale, where the
scale is a power of two that autodiff takes for a constant, so no square leaves the float range.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsoc._cones.numerics import taylor
from jaxsoc._cones.numerics.autodiff import derivatives_of
from jaxsoc._cones.numerics.small import power_of_two
from jaxsoc._cones.numerics.taylor import ScalarFunction


def _block(head: jax.Array, tail: jax.Array) -> jax.Array:
    return jnp.concatenate([head[None], tail])


def _scale(*arrays: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A constant power of two near the largest entry, or 1 if all vanish; and whether they do."""
    power = power_of_two(jnp.max(jnp.abs(lax.stop_gradient(jnp.hstack(arrays))), initial=0))
    vanishes = power == 0
    return jnp.where(vanishes, 1, power), vanishes


def _root(a: jax.Array) -> jax.Array:
    """The square root of a number, with value and derivatives 0 from 0 down."""
    return jnp.where(a <= 0, 0, jnp.sqrt(jnp.where(a <= 0, 1, a)))


def _norm(u: jax.Array) -> jax.Array:
    """‖u‖, with derivatives 0 at 0."""
    scale, _ = _scale(u)
    return scale * _root(jnp.sum(jnp.square(u / scale)))


def _direction(u: jax.Array) -> jax.Array:
    """u / ‖u‖, or the first unit vector at 0."""
    scale, vanishes = _scale(u)
    u = jnp.where(vanishes, jnp.arange(u.size) == 0, u / scale)
    return u / jnp.sqrt(jnp.sum(u * u))


def product(x: jax.Array, y: jax.Array) -> jax.Array:
    """x∘y."""
    return _block(jnp.sum(x * y), x[0] * y[1:] + y[0] * x[1:])


def det(x: jax.Array) -> jax.Array:
    """t² − ‖u‖², the product of the eigenvalues."""
    return x[0] * x[0] - jnp.sum(x[1:] * x[1:])


@jax.jit
def eigenvalues(x: jax.Array) -> jax.Array:
    """t − ‖u‖ and t + ‖u‖."""
    radius = _norm(x[1:])
    return jnp.stack([x[0] - radius, x[0] + radius])


@jax.jit
def frame(x: jax.Array) -> jax.Array:
    """The two idempotents that go with the eigenvalues, as the columns of a (size, 2) array."""
    if x.size == 1:
        return jnp.array([[0, 1]], x.dtype)
    w, one = _direction(x[1:]), jnp.ones((), x.dtype)
    return jnp.stack([_block(one, -w), _block(one, w)], axis=1) / 2


@jax.jit
def sqrt(x: jax.Array) -> jax.Array:
    """The root in the cone, or NaN if x is outside the cone by more than rounding."""
    scale, apex = _scale(x)
    x = x / scale
    slack = 16 * math.sqrt(x.size) * float(jnp.finfo(x.dtype).eps)
    outside = (x[0] < 0) | (det(x) < -slack * x[0] * x[0])
    head = jnp.sqrt(jnp.where(apex | outside, 1, (x[0] + _root(det(x))) / 2))
    root = jnp.sqrt(scale) * _block(head, x[1:] / (2 * head))
    return jnp.where(outside, jnp.nan, jnp.where(apex, 0, root))


@jax.jit
def inverse(x: jax.Array) -> jax.Array:
    """(t, −u) / det(x), or NaN if x is singular."""
    scale, _ = _scale(x)
    x = x / scale
    singular = det(x) == 0
    return jnp.where(
        singular, jnp.nan, _block(x[0], -x[1:]) / jnp.where(singular, 1, det(x)) / scale
    )


def _smooth_plus(v: jax.Array, mu: jax.Array) -> jax.Array:
    """(v + sqrt(v² + 4μ²)) / 2 for a number, as max(v, 0) plus a term that cannot cancel."""
    size = lax.stop_gradient(jnp.maximum(jnp.abs(v), jnp.abs(mu)))
    kink = size < jnp.finfo(v.dtype).tiny
    flat = kink | (size == jnp.inf)
    size, mu = jnp.where(flat, 1, size), jnp.where(flat, 0, mu)
    a, m = jnp.where(flat, 1, jnp.where(v < 0, -v, v)) / size, 2 * mu / size
    linear = jnp.where(kink, v / 2, jnp.where(v < 0, 0, v))
    return linear + mu * (m / (a + jnp.sqrt(a * a + m * m)))


@jax.jit
def smooth_project(v: jax.Array, mu: jax.Array | float) -> jax.Array:
    """p(v) = (v + sqrt(v² + 4μ²e)) / 2. At a kink, the derivative is its limit as μ falls to 0."""
    mu = jnp.asarray(mu, v.dtype)
    if v.size == 1:
        return _smooth_plus(v[0], mu)[None]
    scale, apex = _scale(v, mu)
    # Since p(v) = v + p(−v), it is enough to treat t ≤ 0, where p is small. So points deep in
    # the cone or its polar keep their relative accuracy, and at μ = 0 they are mapped exactly.
    upper = v[0] > 0
    w, m = jnp.where(upper, -v, v) / scale, mu / scale
    t, u = jnp.where(apex, -1, w[0]), w[1:]
    # The root is (s, tu/s) with s² = t² + excess, so p = (s + t)/2 · (1, u/s).
    excess = _smooth_plus(jnp.sum(u * u) + 4 * m * m - t * t, 2 * m * t)
    s = jnp.sqrt(t * t + excess)
    head = scale * (excess / (2 * (s - t)))
    return jnp.where(apex, v / 2, jnp.where(upper, v, 0) + _block(head, head * (u / s)))


@jax.jit
def chks(x: jax.Array, y: jax.Array, mu: jax.Array | float) -> jax.Array:
    """x + y − sqrt((x − y)² + 4μ²e)."""
    # The function is symmetric. Starting from the lower argument keeps the other's rounding out.
    swap = x[0] > y[0]
    low, high = jnp.where(swap, y, x), jnp.where(swap, x, y)
    return 2 * (low - smooth_project(low - high, mu))


@jax.jit
def fischer_burmeister(x: jax.Array, y: jax.Array, mu: jax.Array | float) -> jax.Array:
    """x + y − sqrt(w), where w = x² + y² + 2μ²e."""
    mu = jnp.asarray(mu, x.dtype)
    scale, apex = _scale(x, y, mu)
    at_apex = (1 - math.sqrt(0.5)) * (x + y)
    x, y, mu = jnp.where(apex, 1, x / scale), y / scale, mu / scale
    w = product(x, x) + product(y, y)
    trace = w[0] + 2 * mu * mu
    if x.size == 1:
        total, root = x + y, jnp.sqrt(trace)
        rationalised = 2 * (x * y - mu * mu) / jnp.where(total > 0, total + root, 1)
        return jnp.where(apex, at_apex, scale * jnp.where(total > 0, rationalised, total - root))
    # det(w) is the sum of the squares of these terms. Its root is thus good to rounding even where
    # it vanishes, and there the norm's zero derivative leaves the limit with 4I − 3w̄w̄'.
    terms = [
        det(x) + det(y) - 2 * mu * mu,
        2 * (x[0] * y[1:] - y[0] * x[1:]),
        math.sqrt(8) * mu * x[0],
        math.sqrt(8) * mu * y[0],
    ]
    head = jnp.sqrt((trace + _norm(jnp.hstack(terms))) / 2)
    return jnp.where(apex, at_apex, scale * (x + y - _block(head, w[1:] / (2 * head))))


def apply(f: ScalarFunction, x: jax.Array) -> jax.Array:
    """f(λ₁)u₁ + f(λ₂)u₂, for a function f of one number that may close over traced values.

    The value always comes from that formula. Its k-th derivative in x loses accuracy as 1/‖u‖ᵏ, so
    near the axis those derivatives come from the Taylor polynomial of f at t, evaluated in the
    algebra. What is near depends on f, not on a fixed radius: it is where the polynomial fits.
    """
    if x.size == 1:
        return f(x[0])[None]
    fixed = lax.stop_gradient(x)
    t, ends = fixed[0], eigenvalues(fixed)
    expand = jax.jit(lambda point: taylor.coefficients(f, point))

    points = jnp.hstack([t, ends, jnp.ones_like(t)])
    probes = lax.stop_gradient(jax.vmap(expand)(points))
    finite = jnp.all(jnp.isfinite(probes), axis=1)
    probes = jnp.where(jnp.isfinite(probes), probes, 0)
    fits = jax.vmap(lambda end, step: taylor.fits(probes[0], end, t, step, jnp.all(finite[:3])))
    near = jnp.all(fits(probes[1:3], ends - t))

    # The coefficients carry the derivatives in what f closes over. If they are not finite at t,
    # expand at a point where they are, so that the unused branch puts no NaN in a gradient.
    coefficients = jnp.where(finite[0], expand(points[jnp.argmax(finite)]), probes[0])
    unit = (jnp.arange(x.size) == 0).astype(x.dtype)

    def polynomial(x: jax.Array) -> jax.Array:
        z, total = jnp.where(near, x - t * unit, 0), jnp.zeros_like(x)
        for k in range(taylor.DEGREE, 0, -1):
            total = product(total + coefficients[k] * unit, z)
        return total

    far = jnp.where(near, fixed, x)
    low, high = jax.vmap(f)(eigenvalues(far)) / 2
    value = _block(high + low, (high - low) * _direction(far[1:]))
    return value + derivatives_of(polynomial(x) - polynomial(fixed))
