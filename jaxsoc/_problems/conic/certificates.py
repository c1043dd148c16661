"""Whether a direction proves that a problem has no solution.

Each sum is held to its own terms, so no change of units makes or breaks a proof. What is proved
is that any solution would be 1/tol times larger than the data explain.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._linear.kkt.matrix import Kkt
from jaxsoc._problems.conic.equilibration import by_block
from jaxsoc._problems.conic.scaling import Scaled
from jaxsoc._problems.conic.stopping import relative
from jaxsoc._problems.precision import precision
from jaxsoc._problems.status import Status
from jaxsoc._tracing.lanes import choose

_CURVATURE = 16  # roundings
# Times the root of the slip: the widest turn that it may hide. More loses true proofs with long
# blocks, and less passes false ones.
_TURN = 8.0
_SLACK = 3.0  # times the default tolerance, which is near the rounding in float32


def _cleaned(matrix: Kkt, ray: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ray without the blocks that are fading out of it, and the size of each block."""
    ray /= jnp.maximum(abs(ray).max(axis=0), jnp.finfo(ray.dtype).tiny)[None]
    size = by_block(matrix.layout, abs(ray))
    kept = size > noise[None]
    return jnp.where(kept, ray, 0), jnp.where(kept, size, 0)


def _is_slight(units: Scaled, ray: jax.Array, image: jax.Array, slip: jax.Array) -> jax.Array:
    """The entries that may come from no more than a turn on the boundary of a curved block.

    A turn by θ slips by θ² only. So if t ≥ x² makes t huge, a ray can gain through x unnoticed.
    """
    own, curved = abs(ray) * units.units, units.matrix.layout.curved
    largest = jnp.where(curved, own + abs(image) / units.weights, 0).max(axis=0)
    return own < (_TURN * jnp.sqrt(slip) * largest)[None]


def _holds(units: Scaled, ray: jax.Array, size: jax.Array, sign: jax.Array) -> jax.Array:
    """Whether Z' takes the ray to zero, but for a part in −K, while sign·rhs'ray is positive."""
    matrix, layout, finfo = units.matrix.transposed(), units.matrix.layout, jnp.finfo(ray.dtype)
    image = matrix.times(ray)
    terms = by_block(layout, matrix.entrywise(jnp.abs).times(size)) + finfo.tiny
    outside = layout.stack.project(-image[layout.free :])[1]
    slip = relative(jnp.concatenate([image[: layout.free], outside]), terms) + finfo.eps
    gains, tol = sign * units.rhs * ray, _SLACK * precision(ray.dtype).tol
    if not layout.stack.is_polyhedral:
        gains = jnp.where(_is_slight(units, ray, image, slip), jnp.minimum(gains, 0), gains)
    holds = slip * abs(gains).sum(axis=0) < tol * gains.sum(axis=0)
    if not layout.symmetric:
        return holds
    # Curvature above rounding ends the descent somewhere, however far out.
    return holds & (
        (ray * image).sum(axis=0) <= _CURVATURE * finfo.eps * (size * terms).sum(axis=0)
    )


def certificate(units: Scaled, w: jax.Array, tau: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The status that an iterate of the homogeneous embedding proves, or STALLED, and the ray.

    A program is unbounded if Px = 0, −Ax ∈ K and q'x < 0. It is infeasible if A'z = 0 and b'z < 0.
    A linear problem is infeasible if P'x = A'z, −Ax ∈ K and q'x < 0.
    """
    layout = units.matrix.layout
    is_x = (np.arange(layout.size) < layout.n)[:, None]
    noise = jnp.clip(jnp.sqrt(tau), 10 * jnp.finfo(w.dtype).eps, w.dtype.type(1e-2))
    # For each proof: the factors of x and z in the ray, the sign of its gain, and its status.
    proofs = [(1, 0, 1, Status.DUAL_INFEASIBLE), (0, 1, -1, Status.PRIMAL_INFEASIBLE)]
    proofs = proofs if layout.symmetric else [(1, -1, 1, Status.PRIMAL_INFEASIBLE)]

    def test(found: tuple[jax.Array, jax.Array], proof: jax.Array) -> tuple[Any, None]:
        of_x, of_z, sign, _ = proof.astype(w.dtype)
        ray, size = _cleaned(units.matrix, jnp.where(is_x, of_x, of_z) * w, noise)
        status = jnp.full_like(found[0], proof[3])
        return choose(_holds(units, ray, size, sign), (status, ray), found), None

    nothing = jnp.full_like(tau, Status.STALLED, jnp.int32), w
    return jax.lax.scan(test, nothing, jnp.array(proofs, jnp.int32))[0]
