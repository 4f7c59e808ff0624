"""The two public exception classes, and warnings that point at the caller's line."""

import sys
import warnings

from .text import printable


class InputError(ValueError):
    """An argument or a file cannot be used. The message gives the cause and the remedy."""

    __module__ = "gpuboson"

    def __str__(self) -> str:
        return printable(super().__str__())  # it may quote a file, or its name


class BackendError(RuntimeError):
    """An engine cannot run here, or computed a sum wrongly. The message gives cause and remedy."""

    __module__ = "gpuboson"


def warn(message: str) -> None:
    """Issues a ``UserWarning`` from the first frame outside this package."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gpuboson":
        level += 1
        frame = frame.f_back
    warnings.warn(printable(message), stacklevel=level)
