"""Reads shots from an open file of any format."""

from __future__ import annotations

import contextlib
import dataclasses
import zipfile
from typing import IO, TypeVar

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.text import counted
from ..._model.shot_stack import ShotStack
from ..._model.shots import JobDescription, JobResults, ShotTable
from .. import samples_npz
from ..decode.formats import ZIP_SIGNATURES, decode
from ..decode.numpy_files import NpzArchive
from ..decode.syntax import EventSyntax
from ..decode.table import Table
from ..read_summary import ReadSummary
from ..reading import check_rows, damage_reported, peek, unpacked
from ..samples_csv import NO_PHOTONS
from .aggregate_rows import find_aggregate_rows
from .columns import Column, columns_of
from .first_line import refuse_ambiguous_header, with_header_settled
from .hints import EventHints
from .layout import shots_of
from .members import table_and_vectors
from .named import events_of

Results = TypeVar("Results", bound=JobResults)

_OUR_FIRST_HEADERS = "photon_0", "mode_0", "input_0", "probability", NO_PHOTONS


def read_samples(
    file: IO[bytes], name: str, hints: EventHints, summary: ReadSummary
) -> ShotTable | ShotStack:
    """Returns the shots in a file, and notes in `summary` how they were read."""
    file, inner_name = unpacked(file)
    is_archive = peek(file, 4).startswith(ZIP_SIGNATURES)
    shots = _our_npz(file, hints) if is_archive else _our_empty_csv(file)
    if shots is None:
        with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
            members = decode(file, inner_name or name, EventSyntax(), stack)
            table, vectors = table_and_vectors(members, hints, summary)
            shots = _from_table(table, vectors, hints, summary)
    return with_mode_count(shots, hints.modes)


def _our_npz(file: IO[bytes], hints: EventHints) -> ShotTable | ShotStack | None:
    with damage_reported("zip or .npz"), zipfile.ZipFile(file) as archive:
        if not samples_npz.is_ours(archive) or hints.key is not None:
            return None
        if hints.columns is not None or not (hints.count is None or hints.count is False):
            raise InputError("it is gpuboson's own file, which has no columns to name; drop them.")
        return samples_npz.read(NpzArchive(archive))


def _our_empty_csv(file: IO[bytes]) -> ShotTable | None:
    """Reads a file of only empty lines, or returns None for any other file.

    gpuboson 0.1.0 wrote such files for a real device's shots of no photons.
    """
    if not peek(file, 2).startswith(b"\n\n"):
        return None
    lines = 0
    while piece := file.read(2**20):
        if piece.strip(b"\n"):
            return None
        lines += len(piece)
    shots = lines - 1
    warn(f"this file has only empty lines, and is read as {counted(shots, 'shot')} of no photons.")
    return ShotTable(JobDescription(None), np.zeros((shots, 0), np.int32), None, None, None, shots)


def _from_table(
    table: Table, vectors: dict[str, Table], hints: EventHints, summary: ReadSummary
) -> ShotTable:
    if table.numbers.ndim != 2:
        raise InputError(
            f"its array has shape {table.numbers.shape}; save a table with a row for each event."
        )
    if table.may_be_transposed:
        raise InputError(
            "its keys do not say whether the events or the modes are outermost; save it with "
            "orient='split', or as a list of events."
        )
    if not table.height and (table.names or [""])[0].lower() not in _OUR_FIRST_HEADERS:
        if table.lines is not None and len(table.lines):
            table.refuse(0, "is not an event; write whole numbers, such as 1,0,2 or |1,0,2>")
        if not table.width:
            raise InputError("it holds no events; write one on each line.")
    check_rows(table.height)
    table, may_have_header = with_header_settled(table, hints)
    summary.skipped += table.ignored
    columns = _all_columns(table, vectors)
    while len(aggregate_rows := find_aggregate_rows(columns, table)):
        summary.skipped += map(table.location, aggregate_rows)
        table = table.without_rows(aggregate_rows)
        vectors = {name: vector.without_rows(aggregate_rows) for name, vector in vectors.items()}
        columns = _all_columns(table, vectors)
    try:
        shots = shots_of(events_of(columns, table, hints, summary), hints, summary)
    except InputError as error:
        if may_have_header:
            refuse_ambiguous_header(table, error)
        raise
    if may_have_header:
        refuse_ambiguous_header(table)
    return shots


def _all_columns(table: Table, vectors: dict[str, Table]) -> list[Column]:
    columns = columns_of(table)
    for position, (name, vector) in enumerate(vectors.items(), table.width):
        columns.append(Column(name, position, vector.numbers[:, 0], vector.words.get(0), table))
    return columns


def with_mode_count(samples: Results, given: int | None) -> Results:
    """Sets the shots' number of modes to `given`. Refuses it if the file stores another number."""
    known = samples._description.modes
    if given is not None and known not in (None, given):
        raise InputError(
            f"it has {known} modes, but {given} are expected; check that it belongs to this matrix."
        )
    samples._description = dataclasses.replace(samples._description, modes=known or given)
    return samples
