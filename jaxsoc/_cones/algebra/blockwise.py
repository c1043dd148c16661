"""Functions of one block, carried over to a whole cone, and the checks on their inputs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsoc._cones.algebra import block, matrix_block, triple
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.kinds.catalogue import nonsymmetric_groups
from jaxsoc._cones.layout import groups, join, matrix_groups, split, take
from jaxsoc._tracing.arrays import as_array

VectorLike = ArrayLike | Sequence[ArrayLike]
BlockFunction = Callable[..., jax.Array]
Choice = Callable[[Any], BlockFunction]
"""It takes the module of a block's algebra, `block` or `matrix_block`, and gives a function."""


def check_cone(cone: Cone, *, allow_zero: bool = False) -> None:
    """Raise unless `cone` is a cone, and by default one with a Jordan algebra."""
    if not isinstance(cone, Cone):
        raise TypeError(f"cone must be a jaxsoc.Cone, not {type(cone).__name__}")
    if cone.zero and not allow_zero:
        raise ValueError(f"cone must have no zero rows, which have no Jordan algebra: got {cone}")
    if (cone.exp or cone.power) and not allow_zero:
        raise ValueError(
            "cone must have no exponential or power blocks, which have no Jordan algebra: got "
            f"{cone}. jordan.project and ConeProgram take them"
        )


def as_vectors(cone: Cone, *, allow_zero: bool = False, **named: VectorLike) -> list[jax.Array]:
    """Check the cone and the named vectors, and convert them to one type, float32 or float64."""
    check_cone(cone, allow_zero=allow_zero)
    arrays = [as_array(name, value) for name, value in named.items()]
    for name, array in zip(named, arrays, strict=True):
        if array.shape != (cone.size,):
            hint = "; use jax.vmap for a batch" if array.ndim > 1 else ""
            raise ValueError(
                f"{name} must have shape ({cone.size},) to match {cone}, not {array.shape}{hint}"
            )
    return as_floats(*arrays)


def as_floats(*arrays: jax.Array) -> list[jax.Array]:
    common = jnp.result_type(float, *arrays)
    return [array.astype(common if common.itemsize >= 4 else jnp.float32) for array in arrays]


def as_scalar(name: str, value: ArrayLike, like: jax.Array) -> jax.Array:
    """Check that `value` is one real number, and give it the type of `like`."""
    array = as_array(name, value)
    if array.shape != ():
        raise ValueError(f"{name} must be a scalar, not an array of shape {array.shape}")
    return array.astype(like.dtype)


def _per_group(choose: Choice, cone: Cone, *vectors: jax.Array) -> list[jax.Array]:
    modules = [block] * len(groups(cone)) + [matrix_block] * len(matrix_groups(cone))
    pieces = zip(modules, *(split(vector, cone) for vector in vectors), strict=True)
    return [jax.vmap(choose(module))(*blocks) for module, *blocks in pieces]


def map_blocks(choose: Choice, cone: Cone, *vectors: jax.Array) -> jax.Array:
    """Apply a function to each block of the vectors, and join the results.

    It takes one block of each vector and returns a block. The cone must have a Jordan algebra.
    """
    check_cone(cone)
    return join(vectors[0][:0], _per_group(choose, cone, *vectors), cone)


def _in_order(results: list[jax.Array], cone: Cone) -> jax.Array:
    places = [np.arange(0), *(group.blocks for group in groups(cone) + matrix_groups(cone))]
    return take(jnp.concatenate(results), np.argsort(np.concatenate(places)))


def _widened(x: jax.Array, cone: Cone, mode: str) -> jax.Array:
    """Pad the front of the last axis, which holds a block's eigenvalues or idempotents."""
    missing = max((2, *cone.psd)) - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(missing, 0)], mode) if missing else x


def determinants(x: jax.Array, cone: Cone) -> jax.Array:
    return _in_order([x[:0], *_per_group(lambda module: module.det, cone, x)], cone)


def eigenvalues(x: jax.Array, cone: Cone) -> jax.Array:
    """A row for each block. One with fewer eigenvalues than others repeats its lowest."""
    found = [jnp.zeros((0, 2), x.dtype), *_per_group(lambda module: module.eigenvalues, cone, x)]
    return _in_order([_widened(values, cone, "edge") for values in found], cone)


def frames(x: jax.Array, cone: Cone) -> jax.Array:
    """A row of idempotents for each column of `eigenvalues`. A mere repeat has zeros."""
    found = [jnp.zeros((0, 2), x.dtype), *_per_group(lambda module: module.frame, cone, x)]
    nothing, *found = (_widened(frame, cone, "constant") for frame in found)
    return join(nothing, found, cone).T


def smooth_project(
    v: jax.Array, mu: jax.Array | float, cone: Cone, dual: bool | jax.Array = False
) -> jax.Array:
    """The proximal map of μ² times the barrier of K: at μ = 0, the projection on K.

    In a Jordan algebra it is (v + sqrt(v² + 4μ²e)) / 2. With `dual`, it is the same for K*.
    """
    parts = _per_group(lambda module: lambda part: module.smooth_project(part, mu), cone, v)
    pieces = [join(jnp.where(dual, v[: cone.zero], 0), parts, cone)]
    for kind, rows in nonsymmetric_groups(cone):
        part = take(v, rows.T).T
        s = triple.smooth_project(kind, jnp.where(dual, -part, part), jnp.asarray(mu, v.dtype))
        pieces.append(jnp.where(dual, part + s, s).T.ravel())
    return jnp.concatenate(pieces)
