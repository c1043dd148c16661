"""Loops and branches that suit `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def varying(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes that some leaf varies over."""
    kinds = (jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(tree))
    return frozenset().union(*(kind.varying for kind in kinds))


def vary_like(tree: T, model: Any) -> T:
    """Mark `tree` as varying over every `shard_map` axis that some leaf of `model` varies over."""
    return vary(tree, varying(model))


def vary(tree: T, axes: frozenset[Any]) -> T:
    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(proceed: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, where parts of the carry may begin as constants inside a `shard_map`."""
    return lax.while_loop(proceed, lambda c: vary_like(body(c), start), vary_like(start, start))


@custom_vmap
def _anyone(flag: jax.Array) -> jax.Array:
    """The flag, or under `vmap` whether any member's is set, as one value for them all."""
    return flag


@_anyone.def_vmap
def _any_member(size: int, mapped: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _anyone(jnp.any(flags)), False


def when(needed: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """A branch that costs nothing under `vmap` unless some member takes it.

    `lax.cond` would run both sides, and XLA would lift the work out of a loop of one trip.
    """
    otherwise = vary_like(otherwise, (needed, otherwise))
    return lax.cond(
        _anyone(jnp.asarray(needed)),
        lambda: select(needed, compute(), otherwise),
        lambda: otherwise,
    )


def select(condition: jax.Array, yes: T, no: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
