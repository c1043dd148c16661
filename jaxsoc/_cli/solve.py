"""`jaxsoc solve`: from a problem file to a summary and a solution file."""

import argparse
import errno
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsoc._cli import exits, terminal
from jaxsoc._cli.compilation import cacheable, compile_quickly
from jaxsoc._io import Loaded, load
from jaxsoc._problems.status import Status
from jaxsoc._solver.solution import Solution
from jaxsoc._solver.solve import solve


def _check_output(path: Path, source: Path) -> None:
    """Refuse, before the solve and without touching it, a path that plainly cannot be written."""
    if path.exists() and source.exists() and path.samefile(source):
        raise exits.UsageError(f"--output would overwrite the problem file {source}")
    faults = {
        errno.EISDIR: path.is_dir(),
        errno.ENOENT: not path.parent.is_dir(),
        errno.EACCES: not os.access(path if path.exists() else path.parent, os.W_OK),
    }
    for code, found in faults.items():
        if found:
            raise OSError(code, os.strerror(code), str(path))


def _numbers(array: Any) -> Any:
    """A number or a list for strict JSON, which has no infinity."""
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def _variables(loaded: Loaded, solution: Solution) -> dict[str, Any]:
    values = {name: getattr(solution, name) for name in loaded.problem._sizes()}
    if loaded.scale is not None:
        values = {"x": solution.x * loaded.scale, "y": solution.y / loaded.scale}
    return {name: _numbers(value) for name, value in values.items()}


def _solve(problem: Any, arguments: argparse.Namespace) -> tuple[Solution, dict[str, float]]:
    def call(problem: Any, tol: float | None) -> Solution:
        return solve(problem, arguments.method, tol=tol, max_iterations=arguments.max_iterations)

    inputs = cacheable(problem), arguments.tol
    try:
        compiled, compiling = terminal.timed("compiling", lambda: compile_quickly(call, *inputs))
    except TypeError as error:
        if arguments.method is None:
            raise
        raise exits.UsageError(error) from None
    solution, solving = terminal.timed("solving", lambda: jax.device_get(compiled(*inputs)))
    return solution, {"time": solving, "compile_time": compiling}


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        _check_output(arguments.output, arguments.file)
    loaded, _ = terminal.timed("reading", lambda: load(arguments.file))
    solution, seconds = _solve(loaded.problem, arguments)

    status = Status(int(solution.status))
    is_program = solution.objective is not None
    summary = {
        "status": status.name,
        **({"objective": _numbers(solution.objective)} if is_program else {}),
        "residual": _numbers(solution.residual),
        "iterations": int(solution.iterations),
        **seconds,
    }
    if arguments.json:
        print(json.dumps(summary, allow_nan=False), flush=True)
    else:
        readable = {
            "residual": f"{solution.residual:.1e}",
            "time": f"{seconds['time']:.3f} s, after {seconds['compile_time']:.1f} s to compile",
            **({"objective": f"{solution.objective:.7g}"} if is_program else {}),
        }
        terminal.show({k: v for k, v in (summary | readable).items() if k != "compile_time"})

    if arguments.output is not None:
        head = {"format": "jaxsoc-solution", "version": 1, "form": type(loaded.problem).__name__}
        record = head | summary | _variables(loaded, solution)
        try:
            arguments.output.write_text(json.dumps(record, allow_nan=False) + "\n")
        except OSError as error:  # that of a full disk names no file
            raise OSError(error.errno, error.strerror, str(arguments.output)) from None
    return exits.for_status(status)
