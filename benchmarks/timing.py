"""The clocks that the benchmarks share."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax

_CALLS_PER_TURN = 3  # the first finds the caches filled by another solver


def best_time(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least number of seconds that a call took, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return min(times), result


def side_by_side(
    calls: dict[str, Callable[[], Any]], rounds: int
) -> tuple[dict[str, float], dict[str, Any]]:
    """`best_time` of several calls, which take turns so that a slow spell meets them all."""
    seconds, results = dict.fromkeys(calls, float("inf")), {}
    for _ in range(rounds):
        for name, call in calls.items():
            best, results[name] = best_time(call, _CALLS_PER_TURN)
            seconds[name] = min(seconds[name], best)
    return seconds, results


def compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], float]:
    """The call compiled for these arguments, and the seconds spent tracing and compiling it.

    The arguments are put where the call wants them, as a peer's are put in its own format.
    """
    start = time.perf_counter()
    executable = jax.jit(function).lower(*args).compile()
    seconds = time.perf_counter() - start
    placed = jax.device_put(args, executable.input_shardings[0])
    return functools.partial(executable, *placed), seconds
