"""Reads a file of events, and works out the matrix, input and settings that produced them."""

import dataclasses
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from .._api.load_samples import load_samples_with_summary
from .._api.samples import Samples
from .._base.errors import InputError
from .._base.progress import say
from .._base.types import Complexes
from .._files.read_summary import ReadSummary
from .._model.apparatus import Scattershot
from .._model.occupations import photons_of
from .._model.settings import Settings
from .device import ImperfectionOptions
from .help import events_argument, events_flag
from .mistakes import file_order_checked
from .options import InputOptions, MatrixOptions, load_matrix_for

# Loss is very unlikely to leave this many events all with the same number of photons.
_MANY_EVENTS = 20

EventsFile = Annotated[
    Path | None,
    events_argument(
        metavar="EVENTS",
        help="A lab's events or counts, a file of shots, or a run folder. The .npz files and "
        "run folders that gpuboson writes also store the matrix, the input and the device.",
    ),
]


@dataclass
class EventOptions:
    """The flags that say how to read a file of events."""

    event_layout: Annotated[
        str | None,
        events_flag(
            "--layout",
            metavar="modes|occupations",
            help="What a line of EVENTS lists: each photon's mode, or each mode's photons.",
        ),
    ] = None
    one_based: Annotated[
        bool | None,
        events_flag(
            "--one-based/--zero-based", help="Whether EVENTS numbers its modes from 1 or from 0."
        ),
    ] = None
    events_key: Annotated[
        str | None, events_flag(metavar="NAME", help="The array or sheet of EVENTS to read.")
    ] = None
    columns: Annotated[
        str | None,
        events_flag(
            metavar="a,b,c",
            help="The columns that hold the events, by header or by position: 1,2,3 or 1-3.",
        ),
    ] = None
    count: Annotated[
        str | None,
        events_flag(metavar="COLUMN|none", help="The column that holds each event's count."),
    ] = None
    header: Annotated[
        bool | None,
        events_flag("--header/--no-header", help="Whether a first line such as 0,1,2 is a header."),
    ] = None
    vacuum: Annotated[
        bool | None,
        events_flag(
            "--vacuum/--no-vacuum",
            help="Whether empty lines and skipped event ids are events with no photons.",
        ),
    ] = None
    partial: Annotated[
        bool, events_flag("--partial", help="Accept an unfinished run, and use its shots so far.")
    ] = False

    def load(self, path: Path, modes: int | None = None) -> Samples:
        """Returns the events in a file or run folder, and prints their read summary."""
        shots, summary = self.read(path, modes)
        say(summary.line(path, shots._summary("event")))
        return shots

    def read(self, path: Path, modes: int | None = None) -> tuple[Samples, ReadSummary]:
        """Returns the events, and a summary of how they were read."""
        from .._files.events.hints import EventHints

        hints = EventHints.checked(
            modes=modes,
            layout=self.event_layout,
            one_based=self.one_based,
            key=self.events_key,
            columns=None if self.columns is None else _parse_columns(self.columns),
            count=False if self.count == "none" else self.count,
            header=self.header,
            vacuum=self.vacuum,
        )
        shots, summary = load_samples_with_summary(path, hints, self.partial)
        if not isinstance(shots, Samples):
            raise InputError(
                f"{path} holds the shots of a stack of matrices, and commands take no stack; in "
                "Python, save those of one matrix with gpuboson.load_samples(path)[b].save(...)."
            )
        return shots, summary


def _parse_columns(text: str) -> list[str]:
    """Reads a,b,c or 1-3, and the Python forms that errors suggest: ['a', 'b'] or range(1, 4)."""
    if bounds := re.fullmatch(r"range\((\d{1,6}), *(\d{1,6})\)", text.strip()):
        return list(map(str, range(int(bounds[1]), int(bounds[2]))))
    names: list[str] = []
    for cell in text.strip("[] ").split(","):
        name = cell.strip().strip("'\"")
        bounds = re.fullmatch(r"(\d{1,6})-(\d{1,6})", name)
        names += map(str, range(int(bounds[1]), int(bounds[2]) + 1)) if bounds else [name]
    return names


@dataclass
class EventsAndJob:
    """Events, with the arguments of `sample` that describe the device that produced them."""

    shots: Samples
    matrix: Complexes
    state: Any
    settings: Settings


def load_with_events(
    source: MatrixOptions,
    photons: InputOptions,
    samples: Path | None,
    events: EventOptions,
    device: ImperfectionOptions,
) -> EventsAndJob:
    """Reads the matrix and the events. A job stored with the events applies unless flags differ."""
    if samples is None:  # the only file named holds the events
        samples = source.matrix
        source = dataclasses.replace(source, matrix=None)
    if samples is None:
        raise InputError("no events were given; name their file after the matrix.")
    with file_order_checked(source, samples, events.read):
        matrix = None if source == MatrixOptions() else load_matrix_for(source, photons)
        shots = events.load(samples, None if matrix is None else len(matrix))
    matrix = shots.matrix if matrix is None else matrix
    if matrix is None:
        raise InputError(f"{samples} holds no matrix; name the matrix first, or use --haar.")
    return with_job(shots, matrix, photons, device)


def with_job(
    shots: Samples, matrix: Complexes, photons: InputOptions, device: ImperfectionOptions
) -> EventsAndJob:
    """Returns the job that the flags describe, completed by the one stored with the shots."""
    settings = device.settings(Settings.of(**shots._description.settings.keywords()))
    columns = matrix.shape[1]
    state: Any = shots.input_state
    if photons != InputOptions():
        state = photons.state(columns)
    elif isinstance(state, np.ndarray):  # a Haar matrix is stored up to its last occupied column
        trimmed = np.trim_zeros(state, "b")
        state = np.pad(trimmed, (0, max(0, columns - len(trimmed))))
    elif isinstance(state, Scattershot):
        if state.sources is None and shots.matrix is not None:
            state = Scattershot(state.photons, shots.matrix.shape[1])
    elif shots.inputs is not None:
        state = Scattershot(shots.inputs.shape[1])
    elif state is None:
        _check_default_input(shots, columns, settings)
        photons.note_default(columns)
    return EventsAndJob(shots, photons.projected(matrix, state, settings.lossy), state, settings)


def _check_default_input(shots: Samples, columns: int, settings: Settings) -> None:
    """Asks for the input if the events contradict the default of one photon in every mode."""
    photons = photons_of(shots.modes)
    most = int(photons.max(initial=0))
    if not len(photons) or most >= columns:
        return
    has_constant_photon_number = len(photons) >= _MANY_EVENTS and photons.min() == most
    if settings.ideal or (has_constant_photon_number and not settings.postselect._has_rules):
        raise InputError(
            f"the events have at most {most} photons, but the matrix has {columns} inputs; say "
            f"which are occupied, with --photons {most} for the first ones, or with --input or "
            "--input-modes."
        )
