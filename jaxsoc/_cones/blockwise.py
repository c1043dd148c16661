"""Functions of one block, carried over to a whole cone, and the checks on their inputs."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsoc._cones import block
from jaxsoc._cones.cone import Cone
from jaxsoc._cones.layout import groups, join, split, take
from jaxsoc._tracing.arrays import as_array

VectorLike = ArrayLike | Sequence[ArrayLike]
BlockFunction = Callable[..., jax.Array]


def check_cone(cone: Cone, *, allow_zero: bool = False) -> None:
    """Raise unless `cone` is a cone, and by default one without zero rows."""
    if not isinstance(cone, Cone):
        raise TypeError(f"cone must be a jaxsoc.Cone, not {type(cone).__name__}")
    if cone.zero and not allow_zero:
        raise ValueError(f"cone must have no zero rows, which have no Jordan algebra: got {cone}")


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
    common = jnp.result_type(float, *arrays)
    dtype = common if common.itemsize >= 4 else jnp.float32
    return [array.astype(dtype) for array in arrays]


def as_scalar(name: str, value: ArrayLike, like: jax.Array) -> jax.Array:
    """Check that `value` is one real number, and give it the type of `like`."""
    array = as_array(name, value)
    if array.shape != ():
        raise ValueError(f"{name} must be a scalar, not an array of shape {array.shape}")
    return array.astype(like.dtype)


def _per_group(f: BlockFunction, cone: Cone, *vectors: jax.Array) -> list[jax.Array]:
    pieces = zip(*(split(vector, cone) for vector in vectors), strict=True)
    return [jax.vmap(f)(*blocks) for blocks in pieces]


def map_blocks(
    f: BlockFunction, cone: Cone, *vectors: jax.Array, zero: BlockFunction | None = None
) -> jax.Array:
    """Apply `f` to each block of the vectors and `zero` to their zero rows, and join the results.

    `f` takes one block of each vector and returns a block. `zero` takes all the zero rows of each
    vector at once; a cone without such rows does not need it.
    """
    check_cone(cone, allow_zero=zero is not None)
    zero_rows = [vector[: cone.zero] for vector in vectors]
    front = zero_rows[0] if zero is None else zero(*zero_rows)
    return join(front, _per_group(f, cone, *vectors), cone)


def stack_blocks(f: BlockFunction, cone: Cone, x: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Stack the results of `f`, each of the given shape, in the order of the blocks of x."""
    results = jnp.concatenate([jnp.zeros((0, *shape), x.dtype), *_per_group(f, cone, x)])
    places = np.concatenate([np.arange(0), *(group.blocks for group in groups(cone))])
    return take(results, np.argsort(places))


def frames(x: jax.Array, cone: Cone) -> jax.Array:
    """The spectral frames of all blocks of x, with shape (2, n)."""
    return join(jnp.zeros((0, 2), x.dtype), _per_group(block.frame, cone, x), cone).T


def smooth_project(v: jax.Array, mu: jax.Array | float, cone: Cone) -> jax.Array:
    """(v + sqrt(v² + 4μ²e)) / 2, and 0 on the zero rows: at μ = 0, the projection on K."""
    return map_blocks(lambda part: block.smooth_project(part, mu), cone, v, zero=jnp.zeros_like)
