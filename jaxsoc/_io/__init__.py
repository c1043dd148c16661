"""Readers of problem files."""

from jaxsoc._io.errors import ReadError
from jaxsoc._io.reader import Loaded, load, read

__all__ = ["Loaded", "ReadError", "load", "read"]
