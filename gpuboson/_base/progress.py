"""How far a job has come, and a bar that shows it."""

from __future__ import annotations

import contextlib
import itertools
import sys
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from .types import ProgressCallback

if TYPE_CHECKING:
    from rich.progress import Progress

LONG_SECONDS = 3600  # a longer job says so as it starts


def no_progress(done: float) -> None:
    """The progress callback of work that nobody watches."""


def progress_between(on_progress: ProgressCallback, start: float, stop: float) -> ProgressCallback:
    """Returns the callback for one part of some work.

    As that part goes from 0 to 1, `on_progress` is told values from `start` to `stop`.
    """
    return lambda done: on_progress(start + done * (stop - start))


def split_progress(on_progress: ProgressCallback, works: Iterable[float]) -> list[ProgressCallback]:
    """Returns a callback for each of several parts, whose shares are as their `works`."""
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
        self._enabled = enabled and (_is_terminal() or "ipykernel" in sys.modules)
        self._started = time.monotonic()
        self._display: Progress | None = None

    def __enter__(self) -> Bar:
        return self

    def __exit__(self, *error: object) -> None:
        self.hide()

    def update(self, done: float) -> None:
        if not self._enabled:
            return
        elapsed = time.monotonic() - self._started
        if elapsed < self._DELAY or done <= 0:
            return
        display = self._display or self._new_display()
        display.update(
            display.task_ids[0],
            completed=done,
            count=f"{int(done):,}/{int(self._total):,}" if self._total > 1 else "",
            left=duration(elapsed * (self._total - done) / done),
        )
        if self._display is None:
            self._display = display
            display.start()

    def hide(self) -> None:
        """Clears the bar, until the next update."""
        if self._display is not None:
            with contextlib.suppress(OSError):  # the terminal may have been closed
                self._display.stop()
            self._display = None

    def _new_display(self) -> Progress:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn

        display = Progress(
            "{task.description}",
            BarColumn(),
            TaskProgressColumn(),
            "{task.fields[count]}",
            "{task.fields[left]} left",
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        display.add_task(self._label, total=self._total, count="", left="")
        return display


def say(message: str) -> None:
    """Writes a remark to standard error. That may be closed, which must not end the job."""
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr, flush=True)


def say_if_long(seconds: float, advice: str = "") -> None:
    """Tells the user, with any `advice`, if a job of `seconds` is a long one."""
    if seconds > LONG_SECONDS:
        say(f"note: this will run for over an hour here: about {duration(seconds)}.{advice}")


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def duration(seconds: float) -> str:
    """Returns a time as text, in the unit that suits it."""
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("min", 60):
        if seconds >= 2 * length:
            count = seconds / length
            return f"{count:,.0f} {unit}" if count >= 10 else f"{count:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"
