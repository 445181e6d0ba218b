"""The ``pinnproj`` command: arguments and printing only."""

from ._commands import main

__all__ = ["main"]
