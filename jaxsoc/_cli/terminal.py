"""What the command shows: tables on stdout, and messages and signs of life on stderr."""

import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_QUIET_SECONDS = 1.0
_TICK_SECONDS = 0.25


def show(rows: dict[str, object]) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        print(f"{name:{width}}  {value}", flush=True)


def tell(kind: str, message: object) -> None:
    """Write a warning or an error as one line."""
    tqdm.write(f"jaxsoc: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def timed(activity: str, work: Callable[[], T]) -> tuple[T, float]:
    """Do some work, and return its result and the seconds it took.

    If it is long and stderr is a terminal, a clock runs there meanwhile. The solver is one compiled
    call, which cannot report its iterations, so the clock has a thread of its own.
    """
    done = threading.Event()
    style = "{desc} {elapsed}"
    with tqdm(
        desc=activity, bar_format=style, delay=_QUIET_SECONDS, leave=False, disable=None
    ) as clock:

        def tick() -> None:
            while not done.wait(_TICK_SECONDS):
                clock.update()

        thread = threading.Thread(target=tick, daemon=True)
        thread.start()
        start = time.perf_counter()
        try:
            return work(), time.perf_counter() - start
        finally:
            done.set()
            thread.join()
