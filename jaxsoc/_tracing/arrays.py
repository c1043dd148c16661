"""Checking what a user passes, and turning it into JAX arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def to_jax(value: Any) -> jax.Array:
    """`jnp.asarray`, except that integers too large for JAX's type become floats."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
        if value.min() < limits.min or value.max() > limits.max:
            value = value.astype(float)
    try:
        return jnp.asarray(value)
    except OverflowError:
        return jnp.asarray(np.asarray(value, float))


def as_array(name: str, value: Any) -> jax.Array:
    """A dense real array, or an error that names the argument."""
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be a dense array, not a sparse matrix")
    try:
        array = to_jax(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, not {value!r:.60}"
        ) from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not {array.dtype}")
    return array


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
