"""The largest sizes that a file may declare or unpack to."""

from jaxsoc._io.errors import ReadError

MAX_BYTES = 2**28  # of the file, and of its content once unpacked
MAX_ORDER = 10_000_000  # variables, rows or cones
MAX_ENTRIES = 50_000_000  # stored in one array


def check_limit(what: str, size: float, limit: int, line: int | None = None) -> None:
    """Refuse a size beyond its limit. Call this before allocating anything of that size."""
    if size > limit:
        raise ReadError(f"{what} is {size:,.15g}, beyond the limit of {limit:,}", line)
