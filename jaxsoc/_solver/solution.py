"""What a solve returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsoc._problems.status import Status

_ADVICE = {
    Status.INACCURATE: "near a solution, but this precision gives too few digits: use float64",
    Status.PRIMAL_INFEASIBLE: "no point meets the constraints: the certificate shows why",
    Status.DUAL_INFEASIBLE: "the objective is unbounded along x: add a constraint or curvature",
    Status.MAX_ITERATIONS: "raise max_iterations, or pass a better init",
    Status.STALLED: "use float64, rescale the problem, or try another init or method",
    Status.INVALID_INPUT: (
        "look for NaN, a meaningless infinity or an indefinite P in the data, or for a layer's "
        "parameter that breaks its sign or bounds"
    ),
}
_MEMBERS_SHOWN = 8


class SolveError(RuntimeError):
    """Some member was not solved. `Solution.check` raises it."""


class History(NamedTuple):
    """One entry per iteration, `max_iterations` long.

    Past `solution.iterations` the entries are NaN, and the counts zero. Under `jax_debug_nans`
    they are all zero.
    """

    residual: jax.Array
    """The error that `tol` bounds, after the iteration."""
    merit: jax.Array
    """The method's own measure of progress."""
    step: jax.Array
    """The step length, which is 1 for a full step."""
    mu: jax.Array
    """The smoothing parameter, or what stands for it in the method."""
    evaluations: jax.Array
    """How often the problem's functions have been evaluated."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The result of a solve: a pytree of arrays, with one entry per member.

    The variables that the problem's form does not have are None.

    Attributes:
        x: The solution of a program or a complementarity problem.
        y: The complement of x.
        p: The free variables of a `MixedSOCCP`.
        s: A program's slack.
        z: A program's dual variable.
        r: The contact forces.
        u: The relative velocities at the contacts.
        objective: A program's value, which is ±inf if it is infeasible or unbounded.
        status: A `Status` value.
        iterations: The number of steps, each of which factors a Newton system.
        residual: The error that `tol` bounds.
        history: A `History`, if one was asked for.
    """

    x: Any = None
    y: Any = None
    p: Any = None
    s: Any = None
    z: Any = None
    r: Any = None
    u: Any = None
    objective: Any = None
    status: jax.Array
    iterations: jax.Array
    residual: jax.Array
    history: History | None = None

    @property
    def solved(self) -> jax.Array:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED.value

    def check(self) -> "Solution":
        """Return the solution if every member is solved. Call it outside `jit`.

        Raises:
            SolveError: Names the members that failed, and what to try.
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "check() needs concrete values: return the solution from jit or vmap first"
            )
        status = np.asarray(self.status.cpu() if hasattr(self.status, "cpu") else self.status)
        lines = []
        for code in np.unique(status[status != Status.SOLVED]):
            members = [
                i[0] if len(i) == 1 else tuple(i) for i in np.argwhere(status == code).tolist()
            ]
            shown = ", ".join(map(str, members[:_MEMBERS_SHOWN]))
            more = f" and {len(members) - _MEMBERS_SHOWN} more" * (len(members) > _MEMBERS_SHOWN)
            which = f" in member{'s' * (len(members) > 1)} {shown}{more}" if status.ndim else ""
            lines.append(f"{Status(code).name}{which}: {_ADVICE[Status(code)]}")
        if lines:
            raise SolveError("\n".join(lines))
        return self

    def __repr__(self) -> str:
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        fields = {name: value for name, value in fields.items() if value is not None}
        fields.pop("history", None)
        values = self.status, self.iterations, self.residual, *fields.values()
        if not all(map(is_readable, values)) or self.status.dtype.kind != "i":
            return f"Solution({', '.join(f'{name}={value!r}' for name, value in fields.items())})"
        status, iterations, residual = (
            np.asarray(fields.pop(name)) for name in ("status", "iterations", "residual")
        )
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            parts = [f"{count} {Status(code).name}" for code, count in counts]
            parts += [
                f"iterations ≤ {iterations.max(initial=0)}",
                f"residual ≤ {residual.max(initial=0):.1e}",
            ]
            parts += [f"{name}: {value.dtype}{list(value.shape)}" for name, value in fields.items()]
        else:
            parts = [
                Status(int(status)).name,
                f"iterations={iterations}",
                f"residual={residual:.1e}",
            ]
            parts += [f"{name}={_brief(value)}" for name, value in fields.items()]
        return f"Solution({', '.join(parts)})"


def is_readable(value: Any) -> bool:
    """Whether this is an array whose entries this process can read now."""
    concrete = isinstance(value, jax.Array | np.ndarray | np.generic)
    return (
        concrete
        and not isinstance(value, jax.core.Tracer)
        and getattr(value, "is_fully_addressable", True)
    )


def _brief(value: jax.Array) -> str:
    style = {"float_kind": "{:.6g}".format}
    return np.array2string(np.asarray(value), 1000, threshold=6, edgeitems=2, formatter=style)  # type: ignore[arg-type]
