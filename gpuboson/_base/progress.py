"""Progress callbacks, the progress bar, and notes to the user on standard error."""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections.abc import Iterable

from .text import printable
from .types import ProgressCallback

LONG_SECONDS = 3600  # a longer job prints its expected time as it starts
_FRAMES_PER_SECOND = 4


def no_progress(done: float) -> None:
    """A progress callback that does nothing."""


def progress_between(on_progress: ProgressCallback, start: float, stop: float) -> ProgressCallback:
    """Returns the callback for one part of some work.

    As that part goes from 0 to 1, `on_progress` is called with values from `start` to `stop`.
    """
    return lambda done: on_progress(start + done * (stop - start))


def split_progress(on_progress: ProgressCallback, works: Iterable[float]) -> list[ProgressCallback]:
    """Returns a callback for each of several parts, with shares in proportion to `works`."""
    ends = list(itertools.accumulate(works, initial=0.0))
    total = ends[-1] or 1
    return [
        progress_between(on_progress, start / total, stop / total)
        for start, stop in itertools.pairwise(ends)
    ]


class Bar:
    """A progress bar with the time left, on standard error.

    It shows only on a terminal or in a notebook, and only once the job has run long enough to need
    one. `update` is its progress callback, and takes values from 0 to `total`.
    """

    _DELAY = 0.3

    def __init__(self, label: str, total: float, *, enabled: bool = True) -> None:
        self._label, self._total = label, total
        self._kind_of_display = _kind_of_display() if enabled else None
        self._started = time.monotonic()
        self._display: _TerminalDisplay | _NotebookDisplay | None = None

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *error: object) -> None:
        self.hide()

    def update(self, done: float) -> None:
        if self._kind_of_display is None:
            return
        elapsed = time.monotonic() - self._started
        if elapsed < self._DELAY or done <= 0:
            return
        if self._display is None:
            self._display = self._kind_of_display(self._label)
        count = f"{int(done):,}/{int(self._total):,} " if self._total > 1 else ""
        left = duration(elapsed * (self._total - done) / done)
        self._display.show(done / (self._total or 1), f"{count}{left} left")

    def hide(self) -> None:
        """Clears the bar, until the next update."""
        if self._display is not None:
            with contextlib.suppress(OSError):  # the terminal may have been closed
                self._display.clear()
            self._display = None


class _TerminalDisplay:
    """A bar that the library rich draws."""

    def __init__(self, label: str) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        self._progress = Progress(
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            "{task.fields[remark]}",
            console=Console(stderr=True, force_jupyter=False),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=_FRAMES_PER_SECOND,
        )
        self._task = self._progress.add_task(label, total=1, remark="")

    def show(self, share: float, remark: str) -> None:
        self._progress.update(self._task, completed=share, remark=remark)
        self._progress.start()  # only the first call does anything

    def clear(self) -> None:
        self._progress.stop()


class _NotebookDisplay:
    """A line of text that is written over. Unlike rich's bar, it needs no widgets."""

    _CELLS = 30

    def __init__(self, label: str) -> None:
        self._label, self._width, self._next_frame = label, 0, 0.0

    def show(self, share: float, remark: str) -> None:
        if time.monotonic() < self._next_frame:
            return
        self._next_frame = time.monotonic() + 1 / _FRAMES_PER_SECOND
        bar = ("#" * round(share * self._CELLS)).ljust(self._CELLS, "-")
        line = f"{self._label} [{bar}] {share:4.0%} {remark}".ljust(self._width)
        self._width = len(line)
        print(f"\r{line}", end="", file=sys.stderr, flush=True)

    def clear(self) -> None:
        print(f"\r{' ' * self._width}\r", end="", file=sys.stderr, flush=True)


def _kind_of_display() -> type[_TerminalDisplay | _NotebookDisplay] | None:
    """Returns the kind of display that standard error can show. A file or a pipe gets no bar."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookDisplay
    return _TerminalDisplay if sys.stderr is not None and sys.stderr.isatty() else None


def say(message: str) -> None:
    """Writes one line to standard error. That may be closed, which must not end the job."""
    with contextlib.suppress(OSError):
        print(printable(message), file=sys.stderr, flush=True)


def say_if_long(seconds: float, advice: str = "") -> None:
    """Tells the user, with any `advice`, if a job of `seconds` is a long one."""
    if seconds > LONG_SECONDS:
        say(f"note: this will run for over an hour here: about {duration(seconds)}.{advice}")


def duration(seconds: float) -> str:
    """Returns a time as text, in the unit that suits it."""
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("min", 60):
        if seconds >= 2 * length:
            count = seconds / length
            return f"{count:,.0f} {unit}" if count >= 10 else f"{count:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
