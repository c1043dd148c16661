"""A contact problem's scales and its stopping test, which the manual's page on friction states."""

import jax
import jax.numpy as jnp

from jaxsoc._cones.rows import rowwise
from jaxsoc._linear.reductions import peak, peaks, sums
from jaxsoc._linear.sparse import or_dense as mx
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.contact.law import Law, joined, length, parts
from jaxsoc._problems.form import Algebra, Criteria, Form, Point, Scaling
from jaxsoc._problems.precision import ERROR_PER_TOL, Regularization, precision, roundings
from jaxsoc._problems.scales import positive_or, ratio, worst

# The least size of a contact that has no q, as a share of the problem's speed. With less, steps are
# spent on forces that are exactly zero.
_IDLE = 1e-3
# A contact below this share of the usual size gets a unit of its own. With less it is lost in the
# rounding of the others, and with more the units of neighbours differ for no gain.
_SLOW = 1e-3
# The least size of r, as a share of the force that would stop its contact. With less, the rounding
# of a fast contact that barely touches would count as an error.
_GRAZING = 1e-2
# How much more a single contact may miss by than all of them together. With less, piles that
# converge slowly fail; with more, the errors add up to too much along a stack.
_LEEWAY = 10.0
_MOST_LEEWAY = 30.0  # the same where rounding leaves no choice, which still keeps the promise
_PAST_KINK = 8.0  # roundings. With fewer, a contact that is at a kink never settles


def mobilities(W: Matrix) -> jax.Array:
    """Each contact's mean diagonal entry, as a positive constant of shape (contacts, 1)."""
    own = jnp.abs(mx.diagonal(W)).reshape(-1, 3).mean(axis=1, keepdims=True)
    return jax.lax.stop_gradient(positive_or(own, positive_or(peak(own), 1)))


def _largest(x: jax.Array) -> jax.Array:
    """Each contact's largest magnitude, with shape (contacts, 1)."""
    normal, tangential = parts(jnp.abs(x))
    return jnp.maximum(normal, jnp.maximum(tangential[:, :1], tangential[:, 1:]))


def _crosses(v: jax.Array, step: jax.Array, noise: jax.Array) -> jax.Array:
    """Whether a step takes some contact to another state, by more than rounding could."""

    def eigenvalues(v: jax.Array) -> jax.Array:
        normal, tangential = parts(v)
        return normal + jnp.array([[-1, 1]], v.dtype) * length(tangential)

    beyond = -jnp.sign(eigenvalues(v)) * eigenvalues(v + step)
    return jnp.any(beyond > _PAST_KINK * _largest(noise + jnp.finfo(v.dtype).eps * jnp.abs(v)))


class ContactData(Form):
    """What the test needs of a contact problem."""

    W: Matrix
    q: jax.Array
    law: Law


class ContactCriteria(Criteria):
    """In balanced units r is divided by d and u multiplied by it, so W has a diagonal near 1."""

    def __init__(self, form: ContactData) -> None:
        W, q, law = form.W, form.q, form.law
        self.form, self.constants = form, precision(form.dtype)
        self.eps = float(jnp.finfo(form.dtype).eps)
        self.valid = jnp.isfinite(mx.entries(W)).all() & jnp.isfinite(q).all()
        self.valid &= jnp.all(jnp.isfinite(law.mu) & (law.mu >= 0))
        self.mobility = jnp.repeat(law.mobility.ravel(), 3)
        self.d = jax.lax.rsqrt(self.mobility)
        closing, largest = peaks(jnp.minimum(law.opening(self.d * q), 0).ravel(), self.d * q)
        self.length = positive_or(closing, positive_or(largest, 1))

    def _velocities(self, r: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u = Wr + q, and the magnitude of the terms in that sum."""
        W, q = self.form.W, self.form.q
        return mx.times(W, r) + q, mx.times(mx.entrywise(jnp.abs, W), jnp.abs(r)) + jnp.abs(q)

    def _sizes(self, r: jax.Array, u: jax.Array, terms: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each contact's size as a velocity, and the speed of the contacts that bear a load."""
        opening, q = self.form.law.opening, self.form.q
        loaded = (parts(self.mobility * r)[0] > opening(u)) | (opening(q) < 0)
        speed = peak(jnp.where(loaded, _largest(q), 0))
        driven = _largest(q) > self.eps * speed
        return jnp.maximum(_largest(terms), jnp.where(driven, 0, _IDLE * speed)), speed

    def error(self, point: Point) -> jax.Array:
        """The larger of Siconos's measure and each contact's own."""
        law = self.form.law
        r = law.state(point)[0]
        u, terms = self._velocities(r)

        rounding = 4 * self.eps / self.constants.tol * terms  # so that `tol` is within reach
        vectors = jnp.stack([law.defect(r, u), r, u, self.form.q, rounding])
        # Dividing by the largest entry keeps the squares in range.
        norms = jnp.linalg.norm(vectors / positive_or(peak(vectors), 1), axis=1)
        # A defect below the rounding of r proves nothing: a huge r would swallow u whole.
        together = norms[0] + self.eps * norms[1], jnp.max(norms[1:])

        size, speed = self._sizes(r, u, terms)
        push = self.mobility * r
        defect = _largest(jnp.abs(law.defect(push, u)) + self.eps / 4 * jnp.abs(push))
        allowed = jnp.clip(_largest(rounding) / 4, _LEEWAY * speed, _MOST_LEEWAY * speed)
        return worst(together, (defect, jnp.minimum(_LEEWAY * size, allowed)))

    def correction(self, point: Point, residual: jax.Array, algebra: Algebra) -> jax.Array:
        """The Newton correction of r, or 0 if the Jacobian is singular and r is not unique."""
        form, shift = self.form, self.constants.singular
        r = form.law.state(point)[0]
        u, terms = self._velocities(r)
        scaling = self._fitted_to(terms, True)
        system, at = algebra.system(form, scaling), scaling.from_user(point)
        split = rowwise.split(at.s - at.z, 0, form.cone)
        slopes = split.s_slope, split.z_slope
        solve = system.attempts(at, *slopes, Regularization(shift, shift))[0]()

        def forces(dv: jax.Array) -> jax.Array:
            """The scaled forces that a step takes away."""
            dz = split.z_slope.apply(dv, form.cone)
            return jnp.where(jnp.arange(r.size) % 3 == 0, 1, jnp.repeat(form.law.mu, 3)) * dz

        noise = roundings(scaling.weights * terms, 2)
        steps = jax.vmap(solve, (0, None))(jnp.vstack([system.equations(at), noise]), False)
        changes = jax.vmap(forces)(steps)
        # The shift's own force gives a null vector back, and shrinks any other.
        given, returned = sums(changes[-1] ** 2, forces(solve(shift * changes[-1], False)) ** 2)
        change = jnp.abs(changes[0]) + jnp.max(jnp.abs(changes[1:]), axis=0)
        size = self._sizes(r, u, terms)[0] / form.law.mobility
        error = ratio(_largest(change * scaling.units.z), jnp.clip(peak(r), _GRAZING * size, size))
        # The derivative needs each contact's state, so a point on the wrong side just fails.
        undecided = _crosses(at.s - at.z, -steps[0], jnp.max(jnp.abs(steps[1:]), axis=0))
        error = jnp.maximum(error, jnp.where(undecided, 1.01 * ERROR_PER_TOL * form.default_tol, 0))
        return jnp.where(4 * returned < given, error, 0)

    def is_rounding(self, point: Point) -> jax.Array:
        """Whether no contact misses the law by more than the rounding of its velocity."""
        r = self.form.law.state(point)[0]
        u, terms = self._velocities(r)
        defect = _largest(self.form.law.defect(self.mobility * r, u))
        return jnp.all(defect <= 2 * self.eps * self._sizes(r, u, terms)[0])

    def decided(self, point: Point) -> Point:
        """A contact whose velocity is within rounding of zero sticks.

        Forces that no body feels can drift to the edge of their cones, and that frees no body.
        """
        rounding = self.eps * _largest(self._velocities(self.form.law.state(point)[0])[1])
        moving = _largest(point.s)
        still = jnp.repeat(((moving > 0) & (moving < rounding)).ravel(), 3)
        z_N, z_T = parts(point.z)
        inside = joined(z_N + 8 * rounding / self.form.law.mobility, z_T)
        return Point(point.free, jnp.where(still, inside, point.z), jnp.where(still, 0, point.s))

    def scaling(self, hint: Point, trusted: jax.Array) -> Scaling:
        return self._units(self.length)

    def fitted(self, point: Point, known: jax.Array) -> Scaling:
        """Units in which no contact of a `known` point is lost in the rounding of the others.

        Their `gap` is that of the usual contacts, so they cannot smooth a derivative.
        """
        return self._fitted_to(self._velocities(self.form.law.state(point)[0])[1], known)

    def _fitted_to(self, terms: jax.Array, known: jax.Array | bool) -> Scaling:
        own, q = (self.d * jnp.repeat(_largest(x).ravel(), 3) for x in (terms, self.form.q))
        is_slow = known & (q > self.eps**2 * self.length) & (own < _SLOW * self.length)
        return self._units(jnp.where(is_slow, own, self.length))

    def _units(self, length: jax.Array) -> Scaling:
        d = self.d
        return Scaling(Point(d[:0], d * length, length / d), d / length, self.length**2)
