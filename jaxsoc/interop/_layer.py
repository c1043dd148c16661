"""A CVXPY problem as a JAX function."""

import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxsoc._solver.batch import solve_batch
from jaxsoc._solver.solution import Solution, SolveError
from jaxsoc._solver.solve import solve
from jaxsoc._tracing.arrays import as_array
from jaxsoc.interop import _model
from jaxsoc.interop._optional import require_cvxpy

_SOLVE_OPTIONS = tuple(inspect.signature(solve).parameters)[1:]
_OPTIONS = (*_SOLVE_OPTIONS, "mesh", "progress")


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(f"CvxpyLayer has no option {unknown[0]!r}; it takes {', '.join(_OPTIONS)}")
    return options


class CvxpyLayer:
    """A pure JAX function from a CVXPY problem's parameters to its solution.

    It works under `jit`, `vmap`, `scan` and every derivative, in the precision of its arguments. It
    keeps no reference to the problem, and can be pickled and copied.

    Args:
        problem: An LP, QP or SOCP that follows CVXPY's DPP rules.
        parameters: All the problem's parameters, in the order of the layer's arguments.
        variables: The variables to return, in order. A constraint's `dual_variables` may be among
            them.
        **options: Defaults for each call: the keyword arguments of `jaxsoc.solve`, such as `tol`,
            `method` and `smooth_gradient`, and for a batch `mesh` and `progress`.

    Raises:
        ValueError: If the problem is not DPP, or needs integers or another cone.
        ImportError: If CVXPY is not installed.
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        require_cvxpy("CvxpyLayer")
        from jaxsoc.interop._reduction import reduce

        self._options = _checked(options)
        self._model = reduce(problem, parameters, variables)

    def __call__(self, *values: Any, **options: Any) -> tuple[jax.Array, ...]:
        """Return the value of each variable. The arguments are those of `solve`.

        Warns:
            UserWarning: If a member is not solved. Under `jit` or `vmap` that cannot be seen, so
                use `solve` there, and read the status.
        """
        variables, solution = self.solve(*values, **options)
        status = solution.status
        if not isinstance(status, jax.core.Tracer) and status.is_fully_addressable:
            try:
                solution.check()
            except SolveError as error:
                warnings.warn(str(error), stacklevel=2)
        return variables

    def solve(self, *values: Any, **options: Any) -> tuple[tuple[jax.Array, ...], Solution]:
        """Return the value of each variable, and the solution with each member's status.

        Args:
            *values: One array for each parameter. Any of them may have one leading batch axis, and
                the members share the others.
            **options: As for the constructor, whose options they override. `init` takes the
                solution of an earlier call.

        Returns:
            A tuple of the variables' values, and the `Solution` of the cone program that CVXPY made
            of the problem. Its `objective` is the problem's.
        """
        options = self._options | _checked(options)
        arrays, batch = self._arguments(values)
        program = _model.program(self._model, batch, arrays)
        if batch:
            solution = solve_batch(program, **options)
        else:
            solution = solve(program, **{k: v for k, v in options.items() if k in _SOLVE_OPTIONS})
        return _model.variables(self._model, solution.x, solution.z), solution

    def _arguments(self, values: tuple[Any, ...]) -> tuple[list[jax.Array], tuple[int, ...]]:
        """The values as arrays, and the shape of their batch axis if there is one."""
        parameters = self._model.parameters
        if len(values) != len(parameters):
            names = ", ".join(parameter.name for parameter in parameters)
            raise TypeError(
                f"the layer takes one value for each of its parameters ({names}), "
                f"but got {len(values)}"
            )
        batch: tuple[int, ...] = ()
        arrays, first = [], ""
        for index, (parameter, value) in enumerate(zip(parameters, values, strict=True)):
            name, shape = f"{parameter.name} (argument {index})", parameter.shape
            arrays.append(array := as_array(name, value))
            if array.shape == shape:
                continue
            if array.shape[1:] != shape:
                raise ValueError(
                    f"{name} must have shape {shape}, or that after one batch axis, "
                    f"not {array.shape}"
                )
            if batch and batch != array.shape[:1]:
                raise ValueError(f"{name} has {len(array)} members but {first} has {batch[0]}")
            batch, first = array.shape[:1], name
        return arrays, batch

    def __repr__(self) -> str:
        takes = ", ".join(f"{p.name}: {p.shape}" for p in self._model.parameters)
        gives = ", ".join(str(places.shape) for places in self._model.places)
        return f"CvxpyLayer({takes} -> {gives})"
