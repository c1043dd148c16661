"""The constants that depend on the working precision."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

ERROR_PER_TOL = 50.0
"""For contact and the forms given by functions, the estimated error in x may be this many times
`tol`. The manual promises twice as much, since at a degenerate solution a Newton correction covers
half of the way."""

TANGENT_DEPTH = 1e-10
"""How far a derivative's residual is refined. One part of a right-hand side, such as a variable
that a large weight pins, can outweigh the rest a millionfold. Each thousandfold costs a solve."""


class Regularization(NamedTuple):
    """Proximal weights that keep a Newton system of a scaled problem nonsingular."""

    primal: float  # ρ
    dual: float  # δ


class Precision(NamedTuple):
    tol: float  # the default tolerance
    near: float  # the largest error that is still INACCURATE
    floor: float  # θ: a sum that cancels is measured against at least θ times its terms
    gap_rounding: float  # the same for the gap
    gap_floor: float  # the gap's least size, as a share of the product of the two sides' scales
    beyond_data: float  # a residual is measured against at most this multiple of the data
    rounding: float  # what iterative refinement aims for
    tangent: float  # the same for a derivative
    memory: int  # corrections that its refinement keeps. Each costs a pass and resolves more
    path_refinements: int  # of each solve on a careful path. With fewer, μ falls before x arrives
    path_patience: int  # of those in a row that may gain little, as along a soft direction
    path: float  # the share of the tolerance at which an interior point hands over to the polish
    smoothing: float  # the same for smoothing Newton, whose steps cost a third of the polish's
    singular: float  # an equilibrated matrix this close to a singular one is taken for it
    resolution: float  # roundings of the residual that a correction may leave unmet. Less is slower
    beyond_doubt: float  # an error below this share of the target is not examined any further
    spare_bits: int  # that a block may lose while a correction holds. More passes wrong active sets
    newton: Regularization
    derivative: Regularization


_DOUBLE = Precision(
    tol=1e-8,
    near=1e-4,
    floor=1e-4,
    gap_rounding=1e-6,
    gap_floor=1e-6,
    beyond_data=1e3,
    rounding=1e-12,
    tangent=1e-14,
    memory=0,
    path_refinements=6,
    path_patience=0,
    path=3.0,
    smoothing=0.02,
    singular=1e-11,
    resolution=1e-4,
    beyond_doubt=1e-3,
    spare_bits=20,
    newton=Regularization(1e-10, 1e-6),
    derivative=Regularization(1e-9, 1e-8),
)
_SINGLE = Precision(
    tol=1e-5,
    near=3e-3,
    floor=1e-1,
    gap_rounding=1e-1,
    gap_floor=1e-2,
    beyond_data=30.0,
    rounding=2e-6,
    tangent=2e-7,
    memory=8,
    path_refinements=16,
    path_patience=4,
    path=0.01,
    smoothing=1.0,
    singular=1e-5,
    resolution=0.05,
    beyond_doubt=0.0,
    spare_bits=10,
    newton=Regularization(1e-6, 1e-3),
    derivative=Regularization(1e-5, 3e-4),
)


def precision(dtype: Any) -> Precision:
    return _DOUBLE if jnp.dtype(dtype).itemsize == 8 else _SINGLE


def roundings(terms: jax.Array, count: int) -> jax.Array:
    """Rows of errors, as rounding might leave them in sums whose terms have these sizes.

    Each row costs a solve. With fewer, they all cancel along some direction too often.
    """
    random, shape = np.random.default_rng(0), (count, terms.size)
    weights = random.uniform(0.25, 0.5, shape) * random.choice([-1, 1], shape)
    return (weights * jnp.finfo(terms.dtype).eps).astype(terms.dtype) * terms[None]
