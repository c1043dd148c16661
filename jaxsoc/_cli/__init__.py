"""The command `jaxsoc`."""

from jaxsoc._cli.command import main

__all__ = ["main"]
