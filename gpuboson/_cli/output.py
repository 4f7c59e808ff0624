"""The flags for the output, and the writing of shots to a file or to standard output."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

from .._base.errors import InputError
from .._base.progress import Bar
from .._base.signals import uninterrupted
from .._files import samples_csv
from .._files.disk_errors import with_retries
from .._files.save_samples import Writer, open_writer
from .._model.shots import ShotTable
from .help import out_flag

LAYOUT_HELP = "What a line of CSV lists: each photon's mode, or each mode's photons."

Layout = Annotated[str, out_flag("--format", metavar="modes|occupations", help=LAYOUT_HELP)]
Out = Annotated[
    Path | None,
    out_flag(
        "--out",
        "-o",
        metavar="FILE",
        help="The file to write: .csv, or .npz, which also stores the matrix, the input and the "
        "device.  [default: CSV on standard output]",
    ),
]


def refuse_to_overwrite(out: Path | None, inputs: Iterable[Path | None]) -> None:
    """Refuses an output that is one of the command's input files."""
    for path in inputs:
        with contextlib.suppress(OSError):
            if out is not None and path is not None and out.samefile(path):
                raise InputError(f"--out would overwrite the input {path}; choose another name.")


class Destination:
    """Writes shots to standard output or to a file, which is checked before any work starts."""

    def __init__(self, out: Path | None, layout: str) -> None:
        samples_csv.check_layout(layout)
        self._layout, self.trials = layout, 0
        self._writer = None if out is None else open_writer(out, layout)

    def __enter__(self) -> Destination:
        return self

    def __exit__(self, *error: object) -> None:
        if self._writer is not None:
            self._writer.close()

    def write(self, batches: Iterator[ShotTable], bar: Bar) -> None:
        """Writes batches as they come. If writing a file fails, its finished shots are kept."""
        batches = self._counting_trials(batches)
        if self._writer is None:
            return self._print(batches, bar)
        try:
            self._writer.write(batches)
        except BaseException as error:
            with uninterrupted():
                self._rescue(self._writer, error)
            raise

    @staticmethod
    def _rescue(writer: Writer, error: BaseException) -> None:
        """Saves the finished shots, and adds a note to the `error` that says where they are."""
        if writer.is_finished:
            error.add_note(f"All {writer.shots:,} shots were written.")
        elif writer.shots:
            try:
                path = with_retries(writer.rescue)
                error.add_note(f"The {writer.shots:,} finished shots are in {path}.")
            except (OSError, InputError) as failure:
                error.add_note(f"The finished shots could not be kept: {failure}")

    def _counting_trials(self, batches: Iterator[ShotTable]) -> Iterator[ShotTable]:
        for batch in batches:
            self.trials += batch.trials or 0
            yield batch

    def _print(self, batches: Iterator[ShotTable], bar: Bar) -> None:
        out = sys.stdout.buffer
        for index, batch in enumerate(batches):
            if out.isatty():
                bar.hide()
            if index == 0:
                out.write(samples_csv.header(batch, self._layout))
            out.writelines(samples_csv.lines(batch, self._layout))
            out.flush()
