"""``load_samples``."""

from __future__ import annotations

import dataclasses
from typing import BinaryIO

import numpy as np

from .._base.checks import flag, whole_number
from .._base.errors import InputError
from .._base.types import PathLike
from .._samples import Samples
from . import samples_csv, samples_npz
from .arrays import binary_kind, damage_reported, read_array
from .atomic import as_path
from .events import as_samples
from .events_text import Events, read_events, whole_numbers
from .reading import opened, read_all


def load_samples(
    path: PathLike,
    *,
    modes: int | None = None,
    layout: str | None = None,
    one_based: bool | None = None,
    partial: bool = False,
) -> Samples:
    """Reads shots from our own files, a run folder, or a lab's list of events or counts.

    docs/files.md lists the forms. Where a file can be read in two ways, the error says so.

    Args:
        path: the file or folder.
        modes: the number of output modes, for a file that lists each photon's mode.
        layout: "occupations" or "modes": what a line lists.
        one_based: whether a list of modes counts from 1.
        partial: whether an unfinished run folder may give the shots that it has.
    """
    modes = None if modes is None else whole_number("modes", modes, least=1)
    one_based = None if one_based is None else flag("one_based", one_based)
    if layout is not None:
        samples_csv.check_layout(layout, "layout")
    path = as_path("path", path)
    if path.is_dir():
        from .._runs.collect import load_run

        return _with_modes(load_run(path, partial), modes)
    with opened(path) as file:
        return read_samples(file, modes, layout, one_based)


def read_samples(
    file: BinaryIO, modes: int | None, layout: str | None, one_based: bool | None
) -> Samples:
    kind = binary_kind(file)
    if kind == ".npz":
        with damage_reported(kind):
            archive = np.load(file, allow_pickle=False)
            if "format_version" in archive.files:
                return _with_modes(samples_npz.read(archive), modes)
    events = (
        _from_array(read_array(file, kind, None)) if kind else read_events(read_all(file), modes)
    )
    return _with_modes(as_samples(events, modes, layout, one_based), modes)


def _from_array(array: np.ndarray) -> Events:
    if np.ndim(array) != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            "it does not hold a table of whole numbers, with a row for each event; for a matrix, "
            "use load_matrix."
        )
    rows = list(range(1, len(array) + 1))
    return Events(whole_numbers(array.astype(np.float64), rows), rows)


def _with_modes(samples: Samples, given: int | None) -> Samples:
    known = samples._description.modes
    if given is not None and known not in (None, given):
        raise InputError(
            f"it has {known} modes, but {given} are expected; check that it belongs to this matrix."
        )
    samples._description = dataclasses.replace(samples._description, modes=known or given)
    return samples
