"""The base of the public problem classes: pytree structure, conversion and shape checks."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsoc._cones.algebra.blockwise import check_cone
from jaxsoc._cones.cone import Cone
from jaxsoc._linear.sparse.matrix import Sparse, is_foreign_sparse
from jaxsoc._linear.sparse.or_dense import Matrix
from jaxsoc._problems.form import Form
from jaxsoc._tracing.arrays import as_array


def as_matrix(name: str, value: Any) -> Matrix:
    if is_foreign_sparse(value):
        try:
            value = Sparse(value)
        except TypeError as error:
            raise TypeError(f"{name}: {error}") from None
    if isinstance(value, Sparse):
        return value.with_values(as_array(name, value.values))
    return as_array(name, value)


def check_nonempty(cone: Cone) -> None:
    check_cone(cone, allow_zero=True)
    if not cone.size:
        raise ValueError("cone must have at least one row")
    if cone.exp or cone.power:
        raise ValueError(
            "a complementarity problem needs a cone that is its own dual, which an exponential or "
            f"power block is not: got {cone}. ConeProgram takes them"
        )


def check_shape(name: str, array: Matrix, expected: tuple[int, ...], reason: str) -> None:
    """Check the trailing dimensions; any before them are batch axes."""
    if array.ndim < len(expected) or array.shape[array.ndim - len(expected) :] != expected:
        raise ValueError(f"{name} must have shape {expected} {reason}, not {array.shape}")


def float_type(arrays: Any) -> np.dtype | None:
    """The working precision that some arrays ask for. Integers and Python numbers ask for none."""
    kinds = [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays)]
    sizes = [
        k.dtype.itemsize for k in kinds if jnp.issubdtype(k.dtype, jnp.floating) and not k.weak_type
    ]
    return np.dtype(np.float64 if max(sizes) == 8 else np.float32) if sizes else None


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def in_precision(array: Any, dtype: np.dtype) -> jax.Array:
    """`jnp.asarray(array, dtype)`, at no cost if there is nothing to convert."""
    same = isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type
    return array if same else jnp.asarray(array, dtype)


class Problem(ABC):
    """The type of every problem: an immutable pytree whose leaves are its arrays.

    It is for annotations and `isinstance`. How to subclass it is private.
    """

    _ranks: ClassVar[dict[str, int | None]]
    """The fields that hold arrays, each with one member's rank, or None for any pytree."""

    _default_iterations: ClassVar[int] = 500

    _has_separate_rescue: ClassVar[bool] = True
    """Whether the default method's later stages need code that its first ones do not."""

    _may_leave_device = True

    _checked_under: np.dtype | None = None
    """JAX's default float when the arrays were checked. No copy or mapped problem inherits it."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], tuple[tuple[str, Any], ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._ranks]
        static = (item for item in self._fields().items() if item[0] not in self._ranks)
        return children, tuple(sorted(static))

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        problem = object.__new__(cls)
        problem._set(**dict(static), **dict(zip(cls._ranks, children, strict=True)))
        return problem

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_checked_under"}

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _with(self, **fields: Any) -> Self:
        """A copy with other fields, unchecked."""
        problem = object.__new__(type(self))
        problem._set(**self._fields() | fields)
        return problem

    def _set_arrays(self, **arrays: Any) -> None:
        """Store the arrays in their common working precision."""
        dtype = float_type(arrays) or default_float()
        self._set(**jax.tree.map(lambda leaf: in_precision(leaf, dtype), arrays))
        self._set(_checked_under=default_float())

    def _prepared(self, member: Self, hint: np.dtype | None) -> Self:
        """The problem with every leaf in the working precision and every traced value a leaf.

        New leaves come first. `member` gives the shapes of one member of the batch, and `hint` is
        the precision of the starting point. Mapping over a problem bypasses its constructor, so
        the checks then run here.
        """
        if self._checked_under is not None and self._checked_under == default_float():
            return self
        problem = self._with()
        problem._check()
        return problem

    @abstractmethod
    def _check(self) -> None:
        """Convert the fields in place, and raise an error that names any that is wrong."""

    @abstractmethod
    def _sizes(self) -> dict[str, int]:
        """The solution's variables, in order, with their lengths."""

    @abstractmethod
    def _form(self) -> Form:
        """The form of a prepared problem with no batch axes."""

    def _kept_on_device(self) -> Self:
        """The same problem, for a solve that is to make no callback."""
        return self._with(_may_leave_device=False)

    def _dtype(self) -> np.dtype:
        """The working precision of a prepared problem."""
        return float_type(self) or default_float()
