"""Writes shots to a file, all at once or as they are made."""

from __future__ import annotations

import contextlib
import io
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.signals import uninterrupted
from .._base.types import PathLike
from .._model.shot_stack import ShotStack
from .._model.shots import ShotTable, sum_of_trials
from . import samples_csv, samples_npz
from .atomic import Draft, as_path, replacing
from .leftovers import partial_names


def _is_csv(path: Path, layout: str) -> bool:
    samples_csv.check_layout(layout)
    if path.suffix.lower() not in (".csv", ".npz"):
        raise InputError(
            f"cannot tell a format from the name {path}; end it in .npz, which holds everything, "
            "or in .csv, for other tools."
        )
    return path.suffix.lower() == ".csv"


def save(samples: ShotTable, path: PathLike, layout: str) -> None:
    """Writes shots that are all in memory. `gpuboson.Samples.save` describes the arguments."""
    path = as_path("path", path)
    csv = _is_csv(path, layout)
    with replacing(path) as file:
        if csv:
            file.write(samples_csv.header(samples, layout))
            file.writelines(samples_csv.lines(samples, layout))
        else:
            arrays = samples._per_shot()
            samples_npz.write(file, samples, len(samples), samples.trials, lambda n: [arrays[n]])


def save_stack(stack: ShotStack, path: PathLike) -> None:
    """Writes the shots of a stack, which only a .npz file can hold."""
    path = as_path("path", path)
    if path.suffix.lower() != ".npz":
        raise InputError(
            f"a SampleStack is saved only as .npz, but the name is {path}; end it in .npz or, for "
            "a .csv file, save the shots of one matrix, or Samples.concatenate(stack)."
        )
    with replacing(path) as file:
        samples_npz.write_stack(file, stack)


class Writer(ABC):
    """Writes batches of shots as they come, in bounded memory. Only `finish` changes the target."""

    def __init__(self, path: Path) -> None:
        self._draft = Draft(path)
        self.shots = 0
        self.is_finished = False

    def write(self, batches: Iterable[ShotTable]) -> None:
        """Adds all the batches, and finishes the file.

        Signals are deferred until a step has ended.
        """
        for batch in batches:
            with uninterrupted():
                self.add(batch)
        with uninterrupted():
            self.finish()
            self.is_finished = True

    @abstractmethod
    def add(self, batch: ShotTable) -> None:
        """Appends the next batch."""

    @abstractmethod
    def finish(self) -> None:
        """Replaces the target with the finished file."""

    @abstractmethod
    def rescue(self) -> Path:
        """After a failure, saves the complete batches in a new file, and returns its path."""

    def close(self) -> None:
        """Removes whatever was neither finished nor rescued."""
        self._draft.discard()

    def _spare_name(self, folder: Path) -> Path:
        return next(partial_names(folder / self._draft.path.name))


def open_writer(path: Path, layout: str) -> Writer:
    """Returns the writer for a .csv or .npz file. Raises ``InputError`` if it is not writable."""
    return _CsvWriter(path, layout) if _is_csv(path, layout) else _NpzWriter(path)


class _CsvWriter(Writer):
    def __init__(self, path: Path, layout: str) -> None:
        super().__init__(path)
        self._layout, self._complete_bytes = layout, 0

    def add(self, batch: ShotTable) -> None:
        file = self._draft.file
        if not self._complete_bytes:
            file.write(samples_csv.header(batch, self._layout))
        file.writelines(samples_csv.lines(batch, self._layout))
        file.flush()
        # This is one statement, so that Ctrl-C cannot make the two counts disagree.
        self._complete_bytes, self.shots = file.tell(), self.shots + len(batch)

    def finish(self) -> None:
        self._draft.publish()

    def rescue(self) -> Path:
        path = self._spare_name(self._draft.path.parent)
        self._draft.cut(self._complete_bytes)
        self._draft.publish(path)
        return path


class _NpzWriter(Writer):
    """Collects batches in an unnamed spool file, since an array of a .npz is written in one go."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._spool = tempfile.TemporaryFile(dir=self._draft.path.parent, buffering=0)  # noqa: SIM115
        self._first: ShotTable | None = None
        self._offsets: list[dict[str, int]] = []
        self._trials: int | None = 0

    def add(self, batch: ShotTable) -> None:
        if self._first is None:
            self._first = batch
        offsets = {}
        for name, array in batch._per_shot().items():
            offsets[name] = self._spool.tell()
            self._append(array)
        self._offsets.append(offsets)
        trials = sum_of_trials([self._trials, batch.trials])
        self.shots, self._trials = self.shots + len(batch), trials

    def _append(self, array: NDArray[Any]) -> None:
        """Writes an array to the spool file.

        NumPy's own writes would raise errors without a cause.
        """
        content = io.BytesIO()
        np.save(content, array)
        rest = memoryview(content.getvalue())
        while rest:
            rest = rest[self._spool.write(rest) :]

    def finish(self) -> None:
        self._assemble(self._draft.file)
        self._draft.publish()

    def rescue(self) -> Path:
        self._draft.discard()
        with contextlib.suppress(OSError, InputError):
            return self._rescue_in(self._draft.path.parent)
        return self._rescue_in(Path(tempfile.gettempdir()))  # the first disk may be full

    def close(self) -> None:
        super().close()
        self._spool.close()

    def _rescue_in(self, folder: Path) -> Path:
        path = self._spare_name(folder)
        with replacing(path) as file:
            self._assemble(file)
        return path

    def _assemble(self, file: Any) -> None:
        def pieces(name: str) -> Iterator[NDArray[Any]]:
            for offsets in self._offsets:
                self._spool.seek(offsets[name])
                yield np.load(self._spool)

        assert self._first is not None
        samples_npz.write(file, self._first, self.shots, self._trials, pieces)
