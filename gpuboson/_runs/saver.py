"""Decides when a running job's work goes to disk."""

from __future__ import annotations

import time
from pathlib import Path

from .._base.errors import InputError
from .._base.signals import uninterrupted
from .._base.types import ProgressCallback
from . import disk
from .checkpoints import Checkpoints
from .chunks import ChunkWriter, Records
from .manifest import Manifest

FIRST_SECONDS = 1.0  # short, so that a short job is saved too. The interval then doubles.
MOST_SECONDS = 20.0  # the longest interval between two saves
_STILL_VALID = "The folder is valid: the same command resumes from what it holds."


class Saver:
    """Holds a run's new shots and checkpoints in memory, and saves them at intervals.

    As a context manager, it also saves on exit, whatever the reason. It calls `on_progress` with
    the number of shots that are done.
    """

    def __init__(self, manifest: Manifest, on_progress: ProgressCallback) -> None:
        self.checkpoints = Checkpoints(manifest.folder)
        self._chunks = ChunkWriter(manifest)
        self._on_progress = on_progress
        self._done = 0
        self._interval = FIRST_SECONDS
        self._saved_at = time.monotonic()
        self._outdated: list[Path] = []

    def __enter__(self) -> Saver:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: object
    ) -> None:
        if error is not None:
            error.add_note(_STILL_VALID)
        try:
            self.save()
        except (OSError, InputError) as failure:
            if error is None:
                failure.add_note(_STILL_VALID)
                raise
            if not isinstance(error, OSError | InputError):  # the first error is the one to report
                error.add_note(f"The latest work could not be saved: {failure}")

    def on_progress(self, shots: float) -> None:
        """Reports how many shots of the current batch are done, and saves if that is due."""
        self.save_if_due()
        self._on_progress(self._done + shots)

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= self._interval:
            self.save()
            self._interval = min(2 * self._interval, MOST_SECONDS)

    def add(self, first: int, records: Records, seconds: float, backend: str) -> None:
        """Takes the finished shots from number `first`, which `backend` made in `seconds`."""
        self._chunks.add(first, records, seconds, backend)
        self._done += len(records)

    def batch_ended(self) -> None:
        """Marks the batch's checkpoints for removal, once its shots are on disk."""
        self._outdated += self.checkpoints.batch_ended()
        self.on_progress(0)

    def save(self) -> None:
        """Writes the new shots and checkpoints. Signals are deferred until that is done."""
        with uninterrupted():
            self._chunks.save()
            for path in self._outdated:
                disk.remove(path)
            self._outdated = []
            self.checkpoints.save()
            self._saved_at = time.monotonic()
