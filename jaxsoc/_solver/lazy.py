"""Leaving the rescue uncompiled until a member needs it. Only a call outside `jit` can tell."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import get_abstract_mesh

from jaxsoc._problems.status import Status
from jaxsoc._solver.member import Inputs, Settings
from jaxsoc._solver.solution import Solution


def is_staging() -> bool:
    """Whether the caller is inside `jit` or `scan`, where even concrete inputs give tracers."""
    return isinstance(lax.iota(np.int32, 1), jax.core.Tracer)


def is_concrete(leaves: list[Any]) -> bool:
    return not (any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or is_staging())


def is_on_one_device(leaves: list[Any]) -> bool:
    devices = (leaf.sharding.device_set for leaf in leaves if isinstance(leaf, jax.Array))
    return len(set().union(*devices)) <= 1 and get_abstract_mesh().empty


@jax.jit
def _merged(settled: jax.Array, first: Solution, second: Solution) -> Solution:
    def one(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(lax.expand_dims(settled, range(settled.ndim, a.ndim)), a, b)

    return jax.tree.map(one, first, second)


def lazily(
    run: Callable[[Settings, Inputs], Solution], settings: Settings, inputs: Inputs
) -> Solution:
    """Solve without the rescue and, if that leaves a member open, again with it.

    The other members keep their first results, to the last bit.
    """
    leaves = jax.tree.leaves(inputs)
    separable = settings.method is None and inputs.problem._has_separate_rescue
    if not (separable and is_concrete(leaves) and is_on_one_device(leaves)):
        return run(settings, inputs)
    first = run(settings._replace(rescue=False), inputs)
    settled = np.isin(jax.device_get(first.status), (Status.SOLVED, Status.INVALID_INPUT))
    return first if settled.all() else _merged(settled, first, run(settings, inputs))
