"""Reads shots from an open file of any form."""

from __future__ import annotations

import dataclasses
from typing import BinaryIO

import numpy as np

from .._base.errors import InputError
from .._model.shots import ShotTable
from . import samples_npz
from .arrays import binary_kind, damage_reported, read_array
from .events import as_samples
from .events_text import Events, read_events, whole_numbers
from .reading import read_all


def read_samples(
    file: BinaryIO, modes: int | None, layout: str | None, one_based: bool | None
) -> ShotTable:
    """Returns the file's shots. `gpuboson.load_samples` describes the other arguments."""
    kind = binary_kind(file)
    if kind == ".npz":
        with damage_reported(kind):
            archive = np.load(file, allow_pickle=False)
            if "format_version" in archive.files:
                return with_mode_count(samples_npz.read(archive), modes)
    events = (
        _from_array(read_array(file, kind, None)) if kind else read_events(read_all(file), modes)
    )
    return with_mode_count(as_samples(events, modes, layout, one_based), modes)


def _from_array(array: np.ndarray) -> Events:
    if np.ndim(array) != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            "it does not hold a table of whole numbers, with a row for each event; for a matrix, "
            "use load_matrix."
        )
    rows = list(range(1, len(array) + 1))
    return Events(whole_numbers(array.astype(np.float64), rows), rows)


def with_mode_count(samples: ShotTable, given: int | None) -> ShotTable:
    """Gives shots the caller's number of modes, or refuses it if they have another."""
    known = samples._description.modes
    if given is not None and known not in (None, given):
        raise InputError(
            f"it has {known} modes, but {given} are expected; check that it belongs to this matrix."
        )
    samples._description = dataclasses.replace(samples._description, modes=known or given)
    return samples
