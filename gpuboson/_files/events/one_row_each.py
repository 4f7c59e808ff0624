"""Reads tables with one row for each photon, whose ids say which photons form an event."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._base.text import counted
from ..decode.table import padded
from ..labels import numbered_series
from ..read_summary import ReadSummary
from .columns import Column
from .headers import Role
from .hints import EventHints
from .selection import EventRows, refuse_unclear


def group_photons(
    events: EventRows, others: dict[Column, Role], hints: EventHints, summary: ReadSummary
) -> EventRows:
    """Returns the events of a table with one column of modes. Without ids, each row is an event."""
    ids = _id_columns(others)
    keys = _keys(ids) if ids else None
    if keys is None or keys.max(initial=-1) + 1 == len(keys):
        is_identified = any(others[column] is Role.EVENT_ID for column in ids)
        if Role.TIME in others.values() and not is_identified and events.counts is None:
            _refuse_time_tags(hints)
        return events
    if events.counts is not None or events.are_occupations or hints.layout == "occupations":
        raise InputError(
            f"its rows share values of {ids[0]}, so each seems to be one photon, but it also has "
            "counts or clicks; write one row for each photon, with its event and its mode."
        )
    modes = events.values[:, 0]
    blocks = 1 + np.count_nonzero(np.diff(keys))
    is_by_mode = (modes[1:] >= modes[:-1]).all()
    if keys.max() + 1 < blocks < 0.75 * len(keys) and not is_by_mode and len(keys) > 20:
        raise InputError(
            f"values of {ids[0]} come back after others, as if several runs were joined; give each "
            "event an id of its own, or add a column `run`."
        )
    order = np.argsort(keys, kind="stable")
    photons = np.bincount(keys).astype(np.int32)
    summary.steps.append(f"one row for each photon, grouped by {' and '.join(map(str, ids))}")
    for column in ids:
        if str(column) in summary.ignored:
            summary.ignored.remove(str(column))
    first_rows = order[np.cumsum(photons) - photons]
    values = padded(modes[order], photons, -1)
    grouped = EventRows(values, events.table, names=["photon_1"], first_rows=first_rows)
    if len(ids) == 1 and ids[0].words is None:
        _add_skipped_ids(grouped, ids[0], photons, hints, summary)
    return grouped


def _add_skipped_ids(
    events: EventRows,
    ids: Column,
    photons: NDArray[np.int32],
    hints: EventHints,
    summary: ReadSummary,
) -> None:
    """Adds an event without photons for each skipped id, if the caller says so.

    Such an event has no row, so its id is skipped. But so is the id of an event that was discarded.
    """
    skipped = int(np.ptp(ids.as_floats())) + 1 - len(photons)
    if skipped <= 0 or hints.vacuum is False:
        return
    if hints.vacuum:
        events.values = np.pad(events.values, ((0, 1), (0, 0)), constant_values=-1)
        events.counts = np.append(np.ones(len(photons), np.int64), min(skipped, 2**62))
        summary.steps.append(f"{counted(skipped, 'skipped id')} read as no photon, at the end")
    elif photons.min() == 1:
        raise InputError(
            f"{ids} skips {counted(skipped, 'number')}, which may be events with no photon; say "
            "whether they are with vacuum=True or vacuum=False (--vacuum or --no-vacuum)."
        )


def _refuse_time_tags(hints: EventHints) -> None:
    if hints.columns is None:
        raise InputError(
            "it lists raw time tags, a time and a channel for each click, and which clicks "
            "coincide depends on your window and delays; group them first, and give each row its "
            "event's number in a column `event`. If each row is an event of one photon, name its "
            "channel with columns= (--columns)."
        )


def _id_columns(others: dict[Column, Role]) -> list[Column]:
    """Returns the columns that together identify an event.

    In a table from pandas' `explode`, that is the index.
    """
    named = [column for column, role in others.items() if role is Role.EVENT_ID]
    if len(named) > 1:  # such as `id` for the row, beside `event`
        named = [column for column in named if _repeats(column)] or named
    ids = named or [c for c, role in others.items() if role is Role.INDEX and _repeats(c)]
    runs = [c for c in others if (c.name or "").lower().startswith(("run", "batch"))]
    return ids and ids + runs


def _repeats(column: Column) -> bool:
    return bool(_keys([column]).max(initial=-1) + 1 < len(column.numbers))


def _keys(columns: list[Column]) -> NDArray[np.intp]:
    """Numbers the distinct rows of these columns, in the order in which they first occur."""
    keys = np.zeros(len(columns[0].numbers), np.intp)
    for column in columns:
        cells = column.numbers.real
        if column.words is not None:
            seen: dict[object, int] = {}
            pairs = zip(column.words, cells, strict=True)
            cells = np.fromiter((seen.setdefault(w or n, len(seen)) for w, n in pairs), np.intp)
        is_id = np.isfinite(column.numbers)
        if column.words is not None:  # ids may be text, but not just a few among numbers
            are_numbers = 2 * np.count_nonzero(is_id) > len(is_id)
            is_id |= np.isfinite(column.as_floats()) if are_numbers else column.words.astype(bool)
        if not is_id.all():
            column.refuse(is_id.argmin(), f"has no id like the others under {column}; correct it")
        distinct, positions = np.unique(cells, return_inverse=True)
        _, firsts, keys = np.unique(keys * len(distinct) + positions, True, True)
        keys = np.argsort(np.argsort(firsts))[keys]
    return keys


def refuse_shared_ids(
    events: EventRows, event_columns: list[Column], others: dict[Column, Role]
) -> None:
    """Refuses rows of several numbers if many share their id, as under `event, photon, mode`."""
    ids = [column for column, role in others.items() if role is Role.EVENT_ID]
    if not ids or events.is_pattern or len(event_columns) < 2:
        return
    is_shared = np.logical_and.reduce([c.numbers[1:] == c.numbers[:-1] for c in ids])
    are_neighbours = len(is_shared) / 4 < np.count_nonzero(is_shared) < len(is_shared)
    # Ids also repeat where runs were joined, but the headers then form a numbered series.
    is_numbered = bool(numbered_series([column.name or "" for column in event_columns]))
    if are_neighbours or (len(event_columns) == 2 and not is_numbered and all(map(_repeats, ids))):
        why = f", since rows share values of {ids[0]}, as if each were one photon"
        refuse_unclear(event_columns[:-1], event_columns[-1:], why)
