"""The command's exit codes."""

from jaxsoc._problems.status import Status

CHECK_FAILED = 1
USAGE = 2  # as argparse has it
FILE = 3
MEMORY = 4
_FIRST_STATUS = 10


class UsageError(Exception):
    """The arguments are well formed, but do not go together."""


def for_status(status: Status) -> int:
    return 0 if status == Status.SOLVED else _FIRST_STATUS + status
