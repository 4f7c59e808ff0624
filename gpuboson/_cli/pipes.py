"""What a command does once its output can no longer be written, as after ``| head``."""

from __future__ import annotations

import contextlib
import io
import os
import sys
from typing import TextIO


def discard_output(stream: TextIO | None = None) -> None:
    """Discards a stream, by default standard output, so that no later flush of it can fail."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), (stream or sys.stdout).fileno())


def flush_or_discard(stream: TextIO | None) -> None:
    """Empties a stream's buffer. If that failed at exit, Python would make the status 120."""
    try:
        if stream is not None:
            stream.flush()
    except OSError:
        discard_output(stream)


class _ClosablePipe(io.TextIOBase):
    """Passes text on to a stream at once, and drops it if the reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            discard_output(self._stream)
        return len(text)


def outliving_the_reader() -> contextlib.AbstractContextManager[object]:
    """Returns a context in which a closed pipe stops nothing.

    It is for a command whose result is its exit status or a file, and not what it prints.
    """
    return contextlib.redirect_stdout(_ClosablePipe(sys.stdout))
