"""``load_samples``."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from .._base.types import PathLike
from .sample_stack import SamplesOrStack, SampleStack, for_user
from .samples import Samples

if TYPE_CHECKING:
    from .._files.events.hints import EventHints
    from .._files.read_summary import ReadSummary


def load_samples(
    path: PathLike,
    *,
    modes: int | None = None,
    layout: str | None = None,
    one_based: bool | None = None,
    partial: bool = False,
    key: str | None = None,
    columns: Iterable[str | int] | None = None,
    count: str | int | Literal[False] | None = None,
    header: bool | None = None,
    vacuum: bool | None = None,
) -> SamplesOrStack:
    """Reads shots from gpuboson's own files, a run folder, or a lab's list of events or counts.

    docs/files.md lists the forms. Where a file can be read in two ways, the error names the
    argument that settles it. A warning names any line that is set aside, such as a title or a row
    of totals.

    Args:
        path: the file or folder.
        modes: the number of output modes, for a file that lists each photon's mode.
        layout: "occupations" or "modes": what a line lists.
        one_based: whether a list of modes counts from 1.
        partial: whether to accept an unfinished run folder, and read the shots that it has.
        key: the array, sheet or setting to take from a file that holds several. A number picks an
            item of a JSON list, as in "iterations/0/counts".
        columns: the columns that hold the events, by header or by position, counted from 0.
        count: the column that says how often each row occurred, or False if there is none.
        header: whether a first line such as 0,1,2 is a header, and not an event.
        vacuum: whether an empty line in a list of modes, or an event's id that is skipped, is an
            event with no photon.

    Returns:
        The events, each as often as it was counted, as `Samples`. A file that a `SampleStack`
        wrote gives a `SampleStack`.
    """
    from .._files.events.hints import EventHints

    hints = EventHints.checked(
        modes=modes,
        layout=layout,
        one_based=one_based,
        key=key,
        columns=columns,
        count=count,
        header=header,
        vacuum=vacuum,
    )
    samples, summary = load_samples_with_summary(path, hints, partial)
    summary.warn_of_skipped_lines(path)
    return samples


def load_samples_with_summary(
    path: PathLike, hints: EventHints, partial: bool = False
) -> tuple[Samples | SampleStack, ReadSummary]:
    """Returns what `load_samples` does, and a summary of how the file was read."""
    from .._files.atomic import as_path
    from .._files.disk_errors import is_folder
    from .._files.events.load import read_samples, with_mode_count
    from .._files.read_summary import ReadSummary
    from .._files.reading import opened

    path, summary = as_path("path", path), ReadSummary()
    if is_folder(path):
        from .._runs.collect import load_run

        return Samples._of(with_mode_count(load_run(path, partial), hints.modes)), summary
    with opened(path) as file:
        return for_user(read_samples(file, path.name, hints, summary)), summary
