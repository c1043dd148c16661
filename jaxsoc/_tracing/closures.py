"""Turning the values that a function closes over into arguments."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Return `pure` and `constants`, where `pure(constants, *args) = function(*args)`.

    `jax.closure_convert` will not do. It caches on the function's identity, so a rebound closure
    gives the old answer, and it leaves integer tracers behind.
    """
    with jax.default_matmul_precision("highest"):
        traced, shape = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shape)

    def pure(constants: list[Any], *args: Any) -> Any:
        return structure.unflatten(
            jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(args))
        )

    return pure, list(traced.consts)
