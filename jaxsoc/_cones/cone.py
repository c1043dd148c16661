"""The description of a product cone."""

import itertools
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as a Python integer, or raise an error that names the argument."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a static integer, not {value!r}") from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


@dataclass(frozen=True, init=False, repr=False)
class Cone:
    """The cone K = {0}^zero × R₊^nonneg × SOC(soc[0]) × SOC(soc[1]) × …, in that order.

    A second-order block (t, u) means ‖u‖ ≤ t. The dual K* is the same with the zero rows free.
    A cone is static and hashable.

    Args:
        zero: The number of rows that must be zero.
        nonneg: The number of rows that must be nonnegative.
        soc: The size of each second-order block, from 1 up.
    """

    zero: int
    nonneg: int
    soc: tuple[int, ...]

    def __init__(self, zero: int = 0, nonneg: int = 0, soc: Iterable[int] = ()) -> None:
        try:
            sizes = tuple(soc)
        except TypeError:
            raise TypeError(f"soc must list the block sizes, as in soc=({soc},)") from None
        object.__setattr__(self, "zero", whole_number("zero", zero, 0))
        object.__setattr__(self, "nonneg", whole_number("nonneg", nonneg, 0))
        object.__setattr__(self, "soc", tuple(whole_number("a size in soc", k, 1) for k in sizes))

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.zero + self.nonneg + sum(self.soc)

    def __repr__(self) -> str:
        parts = [f"{name}={rows}" for name in ("zero", "nonneg") if (rows := getattr(self, name))]
        if len(self.soc) > 8:
            runs = [f"({size},) * {len(list(run))}" for size, run in itertools.groupby(self.soc)]
            parts.append("soc=" + " + ".join(runs if len(runs) <= 6 else [*runs[:5], "..."]))
        elif self.soc:
            parts.append(f"soc={self.soc}")
        return f"Cone({', '.join(parts)})"
