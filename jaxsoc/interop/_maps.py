"""A model's affine maps in JAX: from parameters to a cone program, and from x and z to variables.

A model splits into `Maps`, which are static, and one vector of its constants. So models that
differ only in their constants share every compilation.
"""

import collections
import dataclasses
import hashlib
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxsoc._linear.sparse.matrix import Pattern, on_pattern
from jaxsoc._problems.program.problem import ConeProgram
from jaxsoc.interop._absolutes import without_absolutes
from jaxsoc.interop._hinges import with_joined_hinges
from jaxsoc.interop._indexing import IN_BOUNDS, either, scaled, take
from jaxsoc.interop._limits import without_limits
from jaxsoc.interop._model import Affine, Model
from jaxsoc.interop._norm_bounds import without_norm_bounds
from jaxsoc.interop._pairs import with_split_pairs
from jaxsoc.interop._powers import with_power_blocks
from jaxsoc.interop._rotation import with_rotated_blocks
from jaxsoc.interop._squares import without_squares

T = TypeVar("T")

# The first that applies to a model gives another, to which the same is done.
_REWRITINGS = (
    without_squares,
    without_limits,
    with_joined_hinges,
    with_split_pairs,
    without_norm_bounds,
    with_rotated_blocks,
    with_power_blocks,
    without_absolutes,
)

# Compilations live as long as a layer needs them. The latest few outlive their layers, for the
# user who builds the same layer again in each step.
_IN_USE: "weakref.WeakValueDictionary[bytes, Maps]" = weakref.WeakValueDictionary()
_LATEST: "collections.deque[Maps]" = collections.deque(maxlen=4)


class _Term(NamedTuple):
    """One parameter's share of a vector: weights times some of its entries."""

    source: int  # which parameter
    weights: slice  # of the constants
    columns: np.ndarray  # the entry that each weight multiplies, or −1 for none
    rows: np.ndarray | int  # where each product is added, or the first of consecutive rows

    def __call__(self, constants: jax.Array, value: jax.Array, size: int) -> jax.Array:
        entries, used = take(value, np.maximum(self.columns, 0)), self.columns >= 0
        if not used.all():  # a zero weight would turn an infinite bound into NaN
            entries = either(used, entries, 0)
        products = entries * jnp.broadcast_to(constants[self.weights], entries.shape)
        if isinstance(self.rows, int):
            margins = self.rows, size - self.rows - self.columns.size, 0
            zero = np.zeros((), products.dtype)
            return lax.pad(products, zero, [(0, 0, 0)] * (value.ndim - 1) + [margins])
        empty = jnp.zeros((*value.shape[:-1], size), products.dtype)
        return empty.at[..., self.rows].add(products, **IN_BOUNDS)


class _Vector(NamedTuple):
    constant: slice  # of the constants
    terms: tuple[_Term, ...]

    def __call__(self, constants: jax.Array, flat: Sequence[jax.Array]) -> jax.Array:
        """The result has a batch axis only if a parameter that enters it has one."""
        total = constants[self.constant]
        for term in self.terms:
            share = term(constants, flat[term.source], total.shape[-1])
            total = jnp.add(*jnp.broadcast_arrays(total, share))
        return total


class _Constants:
    """Collects a model's constants while its vectors are laid out."""

    def __init__(self) -> None:
        self.parts: list[np.ndarray] = []

    def _add(self, values: np.ndarray) -> slice:
        first = sum(map(len, self.parts))
        self.parts.append(values)
        return slice(first, first + len(values))

    def _term(self, source: int, slope: sparse.coo_array) -> _Term:
        order = np.lexsort((slope.col, slope.row))
        rows, columns = (index[order].astype(np.int32) for index in (slope.row, slope.col))
        span = rows[-1] - rows[0] + 1
        if (np.diff(rows) == 0).any() or span > 4 * rows.size:
            return _Term(source, self._add(slope.data[order]), columns, rows)
        # With one product to a row and few gaps, the rows need no scatter.
        weights, spread = np.zeros(span), np.full(span, -1, np.int32)
        weights[rows - rows[0]], spread[rows - rows[0]] = slope.data[order], columns
        return _Term(source, self._add(weights), spread, int(rows[0]))

    def vector(self, affine: Affine) -> _Vector:
        terms = (self._term(k, slope) for k, slope in enumerate(affine.slopes) if slope.nnz)
        return _Vector(self._add(affine.constant), tuple(terms))


def _digest(value: Any) -> bytes:
    if isinstance(value, Pattern):
        value = value.rows, value.columns, value.shape
    if isinstance(value, dict):
        value = tuple(value.items())
    if isinstance(value, tuple):
        content = b"".join(map(_digest, value))
    elif isinstance(value, np.ndarray):
        content = repr((value.dtype, value.shape)).encode() + value.tobytes()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).digest()


def _auxiliary(model: Model) -> tuple[int, ...]:
    """The entries of x that a layer does not return. A multiplier may hang on any of them."""
    of_x, of_z = model.returned
    return () if of_z.any() else tuple(np.flatnonzero(~of_x).tolist())


class Maps:
    """All of a model but its constants and names. Equal ones are one object; see `split`."""

    def __init__(self, model: Model, constants: _Constants) -> None:
        self.parameters = tuple(parameter._replace(name="") for parameter in model.parameters)
        matrices = {name: M for name, M in (("P", model.P), ("A", model.A)) if M is not None}
        affine = {name: M[1] for name, M in matrices.items()}
        affine |= {"q": model.q, "b": model.b, "offset": model.offset}
        self._patterns = {name: M[0] for name, M in matrices.items()}
        self._vectors = {name: constants.vector(each) for name, each in affine.items()}
        self.places, self.maximize, self.geometric = model.places, model.maximize, model.geometric
        self.scales = model.scales or (None,) * len(model.places)
        self.rotated = model.rotated
        rewritten = next(filter(None, (rewrite(model) for rewrite in _REWRITINGS)), None)
        self.rewriting = rewritten[0] if rewritten else None
        presolved = Maps(rewritten[1], constants) if rewritten else None
        self.key: bytes = _digest(
            (vars(self), dataclasses.astuple(model.cone), presolved and presolved.key)
        )
        self.cone, self.presolved = model.cone, presolved
        logarithms = [k for k, parameter in enumerate(self.parameters) if parameter.logarithmic]
        self._owners = [*range(len(self.parameters)), *logarithms]  # of each term's source
        self.sizes = {"x": model.q.constant.size, "s": self.cone.size, "z": self.cone.size}
        self.auxiliary = _auxiliary(model)
        self._built: dict[Callable[..., Any], Any] = {}

    def once(self, build: Callable[["Maps"], T]) -> T:
        """`build(self)`, which is kept for as long as these maps are."""
        if build not in self._built:
            self._built[build] = build(self)
        return self._built[build]

    def _flat(self, values: Sequence[jax.Array]) -> tuple[list[jax.Array], list[Any]]:
        """Each parameter's entries, then their logarithms; and whether each keeps its promises."""
        flat, logarithms, valid = [], [], []
        for parameter, value in zip(self.parameters, values, strict=True):
            leading = value.shape[: value.ndim - len(parameter.shape)]
            value = value.reshape(*leading, math.prod(parameter.shape))
            rules = [(lax.ge, parameter.lower), (lax.le, parameter.upper)]
            rules += [(lax.gt, np.zeros(()))] * parameter.logarithmic
            met = [
                holds(value, jnp.broadcast_to(bound.astype(value.dtype), value.shape))
                for holds, bound in rules
                if bound is not None
            ]
            valid.append(jnp.stack(met).all(axis=(0, -1))[..., None] if met else None)
            # CVXPY's reduction relies on the attributes, so to break one is invalid input.
            flat.append(either(valid[-1], value, np.nan) if met else value)
            logarithms += [jnp.log(flat[-1])] if parameter.logarithmic else []
        return flat + logarithms, valid

    def program(self, constants: jax.Array, values: Sequence[jax.Array]) -> ConeProgram:
        """The cone program at these values, which have the constants' type."""
        flat, valid = self._flat(values)
        data = {name: vector(constants, flat) for name, vector in self._vectors.items()}
        judged = (vector for name, vector in self._vectors.items() if name != "offset")
        entering = {term.source for vector in judged for term in vector.terms}
        for source, value in enumerate(flat[: len(values)]):
            # If it enters no data, its batch axis and its validity must still reach the solver.
            if not any(self._owners[each] == source for each in entering):
                ok = np.True_ if valid[source] is None else valid[source]
                shape = jnp.broadcast_shapes(data["q"].shape, (*value.shape[:-1], 1))
                data["q"] = either(ok, jnp.broadcast_to(data["q"], shape), np.nan)
        P, A = (
            on_pattern(self._patterns[name], data[name]) if name in data else None for name in "PA"
        )
        offset = data["offset"][..., 0]
        return ConeProgram(
            P, data["q"], A, data["b"], self.cone, offset=offset, maximize=self.maximize
        )._with(_rotated=self.rotated)

    def variables(self, x: jax.Array, z: jax.Array) -> tuple[jax.Array, ...]:
        """The model's variables at a solution of its cone program."""
        n = x.shape[-1]

        def pick(places: np.ndarray, scale: np.ndarray | None) -> jax.Array:
            index = abs(places)
            dual = bool((index > n).any())
            source, index = (z, index - n) if dual else (x, index)
            value = take(source, np.asarray(np.maximum(index - 1, 0)))
            if (places < 0).any():
                value = either(places > 0, value, -value)
            if (places == 0).any():
                value = either(places != 0, value, 0)
            if scale is not None:
                value = scaled(value, scale)
            return jnp.exp(value) if self.geometric and not dual else value

        return tuple(map(pick, self.places, self.scales))


def split(model: Model) -> tuple[Maps, np.ndarray]:
    """A model's maps, which it shares with every model of the same structure, and its constants."""
    constants = _Constants()
    maps = Maps(model, constants)
    maps = _IN_USE.setdefault(maps.key, maps)
    if maps not in _LATEST:
        _LATEST.append(maps)
    return maps, np.concatenate(constants.parts).astype(np.float64)
