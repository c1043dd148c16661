"""The error that every reader raises."""


class ReadError(ValueError):
    """A file holds no problem that can be read.

    Attributes:
        reason: What is wrong.
        line: The line at fault in a text file, counted from 1, or `None`.
        path: The file.
    """

    def __init__(self, reason: str, line: int | None = None, path: str | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.line = line
        self.path = path

    def __str__(self) -> str:
        place = [self.path] if self.path else []
        if self.line is not None:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.reason}" if place else self.reason
