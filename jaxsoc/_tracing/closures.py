"""Turning the values that a function closes over into arguments, and compiling the result."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from jaxsoc._tracing.loops import vary, vary_like, varying

_KEPT = 16  # how many distinct functions keep their compilations


class _Itself:
    """Stands for an object that has no hash, and equals only what stands for the same one."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _program_key(jaxpr: Jaxpr) -> Hashable:
    places = {var: k for k, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    inputs, steps = tuple(var.aval for var in places), []

    def atom(var: Any) -> Hashable:
        return (var.aval, _key(np.asarray(var.val))) if isinstance(var, Literal) else places[var]

    for number, step in enumerate(jaxpr.eqns):
        settings = _key(sorted(step.params.items())), repr(step.ctx)
        steps.append((step.primitive, settings, *map(atom, step.invars)))
        places |= {var: (number, k) for k, var in enumerate(step.outvars)}  # type: ignore[misc]
    return len(jaxpr.constvars), inputs, tuple(steps), tuple(map(atom, jaxpr.outvars))


def _key(value: Any) -> Any:
    """Equal keys mean equal behaviour. What cannot be read, like a custom rule, is its own key."""
    if isinstance(value, ClosedJaxpr):
        return _program_key(value.jaxpr), tuple(map(_Itself, value.consts))
    if isinstance(value, Jaxpr):
        return _program_key(value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list):
        return type(value), *map(_key, value)
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return type(value), value


def _evaluate(jaxpr: Jaxpr, constants: list[Any], inputs: list[Any]) -> list[Any]:
    """Run a program, also on values that vary over more `shard_map` axes than in its trace."""

    def retyped(variables: Any, values: list[Any]) -> bool:
        pairs = zip(variables, values, strict=True)
        return any(var.aval.manual_axis_type.varying != varying(value) for var, value in pairs)

    variables, values = [*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs]
    if not varying(values) or not retyped(variables, values):
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*inputs)
    known = dict(zip(variables, values, strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for step in jaxpr.eqns:
        operands, name = read(step.invars), step.primitive.name
        if name == "pvary":
            results = vary(operands, frozenset(step.params["axes"]))
        elif name == "jit":
            results = _evaluate(step.params["jaxpr"].jaxpr, step.params["jaxpr"].consts, operands)
        else:
            operands = vary_like(operands, operands) if retyped(step.invars, operands) else operands
            fresh = [Var(atom.aval) for atom in step.invars]
            alone = jaxpr.replace(
                constvars=[],
                invars=fresh,
                outvars=step.outvars,
                eqns=[step.replace(invars=[*fresh])],
            )
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*operands)
        known.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


class Hoisted:
    """A traced function, called with its constants first. Two are equal if their programs are."""

    def __init__(self, jaxpr: Jaxpr, structure: Any) -> None:
        self._jaxpr, self._structure = jaxpr, structure

    def __call__(self, constants: list[Any], *args: Any) -> Any:
        return self._structure.unflatten(_evaluate(self._jaxpr, constants, jax.tree.leaves(args)))

    @functools.cached_property
    def _identity(self) -> Hashable:
        return _program_key(self._jaxpr), self._structure

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hoisted) and self._identity == other._identity


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[Hoisted, list[Any]]:
    """Return `pure` and `constants`, where `pure(constants, *args) = function(*args)`.

    `jax.closure_convert` will not do. It caches on the function's identity, so a rebound closure
    gives the old answer, and it leaves integer tracers behind.
    """
    with jax.default_matmul_precision("highest"):
        traced, shape = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    return Hoisted(traced.jaxpr, jax.tree.structure(shape)), list(traced.consts)


@functools.lru_cache(maxsize=_KEPT)
def _private_jit(function: Callable[..., Any], static: int, _: tuple[Hoisted, ...]) -> Any:
    return jax.jit(functools.partial(function), static_argnums=range(static))


def jit_for(owner: Any, jitted: Any, static: int) -> Any:
    """`jitted`, whose first `static` arguments are static, for a call that involves `owner`.

    If `owner` holds hoisted functions, the result is a copy with a cache of its own, which is
    dropped once other functions have taken its place. The shared cache would keep them all.
    """
    functions = tuple(value for value in vars(owner).values() if isinstance(value, Hoisted))
    return _private_jit(jitted.__wrapped__, static, functions) if functions else jitted
