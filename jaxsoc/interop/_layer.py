"""A CVXPY problem as a JAX function."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsoc._problems.problem import default_float, float_type, in_precision
from jaxsoc._problems.status import Status
from jaxsoc._solver.lazy import is_staging
from jaxsoc._solver.solution import Solution, is_readable
from jaxsoc._tracing.arrays import as_array, check_flag
from jaxsoc.interop import _options
from jaxsoc.interop._evaluation import evaluate
from jaxsoc.interop._failures import warn, warn_of_failures
from jaxsoc.interop._maps import split
from jaxsoc.interop._optional import require_cvxpy


def _known(array: Any) -> Any:
    """An array's value, which `grad` knows too. Under `jit` or `vmap` it is None."""
    return array.to_concrete_value() if isinstance(array, jax.core.Tracer) else array


def _as_array(name: str, value: Any) -> Any:
    """Floats stay as they are, since `jit` takes them faster than `jnp.asarray` does."""
    plain = type(value) is np.ndarray or isinstance(value, jax.Array)
    real = plain and value.dtype in (np.float32, np.float64)
    return value if real or type(value) is float else as_array(name, value)


@jax.tree_util.register_static
class CvxpyLayer:
    """A JAX function from a CVXPY problem's parameters to its solution.

    It is built and called like the layer of `cvxpylayers.jax`. It works under `jit`, `vmap`, `scan`
    and every derivative, in the precision of its arguments. It keeps no reference to the problem,
    and can be pickled and copied. It is a pytree without leaves, and equal models with equal
    options give equal layers.

    Args:
        problem: A convex problem that follows CVXPY's DPP rules.
        parameters: All the problem's parameters, in the order of the layer's arguments.
        variables: The variables to return, in order. A constraint's `dual_variables` may be among
            them.
        solver: Ignored, with a warning: jaxsoc is the solver.
        gp: Whether the problem is a geometric program.
        verbose: Print each solve's iterations.
        canon_backend: CVXPY's backend for the reduction to a cone program.
        solver_args: Another solver's settings. Tolerances and iteration limits are taken over, and
            the rest get one warning.
        **options: Defaults for each call: the keyword arguments of `jaxsoc.solve`, such as `tol`,
            `method` and `smooth_gradient`, and for a batch `mesh` and `progress`.

    Raises:
        ValueError: If the problem is not DPP, or has integer variables.
        ImportError: If CVXPY is not installed.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        require_cvxpy("CvxpyLayer")
        from jaxsoc.interop._reduction import reduce

        options = _options.checked(options) | ({"verbose": True} if verbose else {})
        model = reduce(problem, parameters, variables, bool(gp), canon_backend)
        self.__setstate__({"_model": model, "_options": options})
        if solver is not None:
            warn(f"jaxsoc ignores solver={solver!r}, and solves the problem itself")
        self._solver_args = _options.translated(solver_args, self._notify)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("_model", "_options", "_solver_args")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._model, self._options = state["_model"], state["_options"]
        self._solver_args = state.get("_solver_args", {})
        self._maps, constants = split(self._model)
        with np.errstate(over="ignore"):
            self._constants = {np.dtype(t): constants.astype(t) for t in (np.float32, np.float64)}
        self._digest = hashlib.sha256(self._maps.key + constants.tobytes()).digest()
        self._notified: set[str] = set()
        self._last: Solution | None = None

    def __deepcopy__(self, memo: Any) -> "CvxpyLayer":
        twin = object.__new__(type(self))  # the model never changes, and a mesh cannot be copied
        vars(twin).update(vars(self), _notified=set(self._notified))
        return twin

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CvxpyLayer) or type(other) is not type(self):
            return NotImplemented
        return self._digest == other._digest and all(
            _options.key(getattr(self, name)) == _options.key(getattr(other, name))
            for name in ("_options", "_solver_args")
        )

    def __call__(self, *values: Any, **options: Any) -> tuple[jax.Array, ...]:
        """Return the value of each variable. The arguments are those of `solve`.

        Warns:
            UserWarning: If a member is not solved. Under `jit` or `vmap` that cannot be seen, so
                use `solve` there, and read the status.
        """
        variables, solution = self.solve(*values, **options)
        if is_readable(status := _known(solution.status)):
            dtype = solution.x.dtype
            warn_of_failures(
                self._model.parameters,
                np.asarray(status),
                lambda: [np.asarray(each, dtype) for each in jax.tree.map(_known, values)],
            )
        return variables

    def solve(
        self,
        *values: Any,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
        **options: Any,
    ) -> tuple[tuple[jax.Array, ...], Solution]:
        """Return the value of each variable, and the solution with each member's status.

        Args:
            *values: One array for each parameter. Any of them may have one leading batch axis, and
                the members share the others.
            solver_args: As for the constructor, whose settings they override.
            warm_start: Start from this layer's last solution, if that had as many members. It has
                no effect under `jit` or `vmap`.
            **options: As for the constructor, whose options they override. `init` takes the
                solution of an earlier call, also under `jit`.

        Returns:
            A tuple of the variables' values, and the `Solution` of the cone program that CVXPY made
            of the problem. Its `objective` is the problem's.
        """
        arrays = [_as_array(*pair) for pair in zip(self._labels(values), values, strict=True)]
        batch, dtype = self._batch(arrays), float_type(arrays) or default_float()
        arrays = [
            in_precision(each, dtype) if isinstance(each, jax.Array) else np.asarray(each, dtype)
            for each in arrays
        ]
        options = self._keywords(solver_args, options, dtype)
        check_flag("warm_start", warm_start)
        if warm_start and options.get("init") is None:
            if any(_known(array) is None for array in arrays) or is_staging():
                self._notify(
                    "warm_start=True has no effect under jit or vmap. There, pass the solution of "
                    "an earlier layer.solve as init"
                )
            else:
                options["init"] = self._start(self._last, batch, dtype)
        variables, solution = evaluate(self._maps, self._constants[dtype], arrays, **options)
        if _known(solution.status) is not None:
            self._last = jax.tree.map(_known, solution)
        return variables, solution

    def _notify(self, message: str) -> None:
        """Warn, unless this layer has said so before."""
        if message not in self._notified:
            self._notified.add(message)
            warn(message)

    def _keywords(self, solver_args: Any, options: dict[str, Any], dtype: Any) -> dict[str, Any]:
        own = [_options.translated(solver_args, self._notify), _options.checked(options)]
        return _options.merged([self._solver_args, self._options, *own], dtype, self._notify)

    def _start(self, last: Solution | None, batch: tuple[int, ...], dtype: np.dtype) -> Solution:
        """The last solution if it fits, or else a failed one, which needs no other compilation."""
        fields: dict[str, Any] = {"iterations": None, "residual": None}
        if last is not None and last.status.shape == batch:
            names = *self._maps.sizes, "status"
            return Solution(**fields, **{name: getattr(last, name) for name in names})
        fields |= {name: np.zeros((*batch, n), dtype) for name, n in self._maps.sizes.items()}
        fields["status"] = np.full(batch, Status.STALLED, np.int32)
        return Solution(**fields)

    def _labels(self, values: Sequence[Any]) -> list[str]:
        """How messages name each of a call's values."""
        names = [parameter.name for parameter in self._model.parameters]
        if len(values) != len(names):
            raise TypeError(
                f"the layer takes one value for each of its parameters ({', '.join(names)}), "
                f"but got {len(values)}"
            )
        return [f"{name} (argument {index})" for index, name in enumerate(names)]

    def _batch(self, arrays: Sequence[Any]) -> tuple[int, ...]:
        """Check the values' shapes, and return that of their batch axis if there is one."""
        batch: tuple[int, ...] = ()
        first = ""
        for name, parameter, array in zip(
            self._labels(arrays), self._model.parameters, arrays, strict=True
        ):
            shape = tuple(np.shape(array))
            if shape == parameter.shape:
                continue
            if shape[1:] != parameter.shape:
                raise ValueError(
                    f"{name} must have shape {parameter.shape}, or that after one batch axis, "
                    f"not {shape}"
                )
            if batch and batch != shape[:1]:
                raise ValueError(f"{name} has {shape[0]} members but {first} has {batch[0]}")
            batch, first = shape[:1], name
        return batch

    def __repr__(self) -> str:
        takes = ", ".join(f"{p.name}: {p.shape}" for p in self._model.parameters)
        gives = ", ".join(str(places.shape) for places in self._model.places)
        return f"CvxpyLayer({takes} -> {gives})"
