"""The rules of smoothing Newton steps, for one member or for arrays that have the members last."""

import jax
import jax.numpy as jnp

_FIRST_MU = 0.7  # in scaled units: more costs a step, and less meets the kinks too early
# How far a step may raise the merit above its least value so far. More crosses kinks in fewer
# steps, and lets a run wander for longer.
OVERSHOOT = 1.5
COSTLY_ORDER = 64  # from here on, a dense factorisation costs as much as several solves
_CHORDS = 3  # the usual steps with one factorisation. Broyden's update remembers two
# Another chord follows only one that cut the merit to this share. More saves factorisations, and
# spends solves on steps that gain little.
CHORD_GAIN = 0.8
_SWIFT_GAIN = 0.1  # the same beyond the usual steps, where a new factorisation would gain as much
RELAXING_STEPS = 60  # from a solution to the point of a smoothed derivative

_MU_WEIGHT = 2.0  # in the merit. More lets μ fall ahead of the residual, and less holds it back
# A rejected step shrinks by this, so many times. A gentler search costs evaluations, not steps.
_SHRINK, _TRIALS = 0.4, 14
_LEAST_DIVISOR = 0.3  # less lets the update lengthen a step further, and overshoot more often


def merit(residual: jax.Array, mu: jax.Array, least_mu: jax.Array | float) -> jax.Array:
    return residual + _MU_WEIGHT * (mu - least_mu)


def first_mu(warm: jax.Array, miss: jax.Array) -> jax.Array:
    """A warm start is smoothed in proportion to how far it misses."""
    return jnp.where(warm, jnp.minimum(0.1 * miss, 1), _FIRST_MU)


def fastest_mu(residual: jax.Array, mu: jax.Array) -> jax.Array:
    """A quarter of μ, and less near the end."""
    return mu * jnp.minimum(0.25, 0.4 * jnp.maximum(mu, residual))


def next_mu(residual: jax.Array, mu: jax.Array) -> jax.Array:
    """`fastest_mu`, or up to a half of μ while the residual lags."""
    lag = residual * jnp.minimum(0.3, 0.03 * jnp.maximum(mu, residual))
    return jnp.minimum(mu / 2, jnp.maximum(fastest_mu(residual, mu), lag))


def next_length(length: jax.Array, trials: jax.Array, going: jax.Array) -> jax.Array:
    """A member that has its step evaluates the same point again. One that finds none goes back."""
    shorter = jnp.where(trials < _TRIALS, length * _SHRINK, 0)
    return jnp.where(going & (trials > 0), shorter, length)


def has_chord_left(count: jax.Array, merit: jax.Array, before: jax.Array) -> jax.Array:
    return (count < _CHORDS) | (merit < _SWIFT_GAIN * before)


def broyden(step: jax.Array, earlier: jax.Array, last: jax.Array) -> jax.Array:
    """A chord step, corrected for the two before it, which are zero at first."""

    def share(a: jax.Array, b: jax.Array) -> jax.Array:
        return (a * b).sum(axis=0) / jnp.maximum((b * b).sum(axis=0), jnp.finfo(b.dtype).tiny)

    step += share(step, earlier)[None] * last
    return step / jnp.maximum(1 - share(step, last), _LEAST_DIVISOR)[None]


def relaxed_within(tol: jax.Array | float, mu: jax.Array) -> jax.Array:
    """The merit at which the point of a smoothed derivative counts as found.

    Without an interior, the residual falls only as the point runs off to infinity.
    """
    return jnp.minimum(tol * jnp.maximum(mu, 1), 1e-3 * mu)
