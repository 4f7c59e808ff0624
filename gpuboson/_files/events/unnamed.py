"""Distinguishes events from ids, times and counts by their numbers, where headers do not help."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..decode.table import Table
from ..read_summary import ReadSummary
from . import patterns
from .columns import Column, WholeNumbers
from .hints import EventHints
from .regularity import (
    MOST_ROWS_RISING_AT_RANDOM,
    counts_up,
    is_photon_total,
    is_regular,
    look_like_ids,
    rises,
    rows_are_distinct,
    rows_are_sorted,
    rows_ascend,
    sums_agree,
)
from .selection import EventRows, events_in, refuse_unclear

_LEAST_UNIX_TIME = 10**8  # no count of one pattern is as large, and every Unix time is larger


def from_unnamed(
    columns: list[Column], table: Table, hints: EventHints, may_count: bool, summary: ReadSummary
) -> EventRows:
    """Returns the events in columns whose headers say nothing, and sets the other columns aside.

    `may_count` is whether one of them may hold counts.
    """
    columns = _without_dates_and_remarks(columns, summary)
    pattern = _pattern_column(columns, hints)
    if pattern is not None:
        events = events_in([pattern], table, hints)
        for column in columns:
            if column is not pattern:
                _use_beside_pattern(column, pattern, events, may_count, summary)
        return events

    while len(columns) > 1 and (time := _fractional_time(columns)):
        columns = [column for column in columns if column is not time]
        summary.ignored.append(f"{time}, a time")
    events = events_in(columns, table, hints)
    while len(columns) > 1 and len(events.values) > 1:
        position, role = _extra_column(columns, events.values, hints, may_count)
        if role is None:
            break
        extra = columns[position]
        columns = [column for column in columns if column is not extra]
        events = events_in(columns, table, hints)
        if role == "counts":
            events.count_by(extra)
            summary.steps.append(f"counts from {extra}")
            break
        summary.ignored.append(f"{extra}, {role}")
    return events


def _without_dates_and_remarks(columns: list[Column], summary: ReadSummary) -> list[Column]:
    """Drops the columns of text at either end. Text between the numbers is refused later."""
    kept = list(columns)
    for end in 0, -1:
        while len(kept) > 1 and kept[end].is_text and kept[end].excerpt:
            if end == -1 and not np.isnan(kept[end].numbers).all():  # it may be damaged numbers
                break
            summary.ignored.append(f"{kept.pop(end)}, text")
    return kept


def _pattern_column(columns: list[Column], hints: EventHints) -> Column | None:
    """Returns the column whose every cell is a whole event, if there is one."""
    lists = [column for column in columns if patterns.holds_lists(column, len(columns) == 1)]
    if len(lists) > 1:
        refuse_unclear(lists[:-1], lists[-1:], ", as several columns hold patterns")
    if lists:
        return lists[0]
    if len(columns) > 3:
        return None
    strings = [column for column in columns if patterns.holds_digit_strings(column, hints)]
    strings = [c for c in strings if len(c.excerpt[0]) == hints.modes] or [
        column for column in strings if len(columns) == 1 or not _is_like_a_time(column)
    ]
    if len(strings) == 1 and (hints.layout != "occupations" or hints.modes != len(columns)):
        return strings[0]
    if len(columns) == 2 and not strings and columns[0].words is not None:
        return columns[0] if patterns.holds_lists(columns[0], alone=True) else None
    return None


def _is_like_a_time(column: Column) -> bool:
    """Whether long numbers rise, and have digits that are too high for occupations."""
    return rises(column.as_floats()) and max(map(max, column.excerpt)) > "6"


def _use_beside_pattern(
    column: Column, pattern: Column, events: EventRows, may_count: bool, summary: ReadSummary
) -> None:
    """Uses a column beside the patterns as their counts, sets it aside, or refuses it."""
    numbers, height = column.as_floats(), len(events.values)
    comes_first = column.position < pattern.position
    is_long = height > (2 if comes_first else MOST_ROWS_RISING_AT_RANDOM)
    if column.is_text or not may_count:
        summary.ignored.append(str(column))
    elif counts_up(numbers) and numbers[0] <= 1 and (is_long or (comes_first and height > 1)):
        summary.ignored.append(f"{column}, an index")
    elif rises(numbers) and is_long and not events.are_distinct:
        summary.ignored.append(f"{column}, a time or an id")
    elif events.counts is not None or _may_not_be_counts(numbers, events.values, comes_first):
        refuse_unclear([column], [pattern])
    else:
        events.count_by(column)
        summary.steps.append(f"counts from {column}")


def _fractional_time(columns: list[Column]) -> Column | None:
    """Returns a column at either end of rising fractions, unless they could be frequencies."""
    for column in columns[0], columns[-1]:
        if column.is_fractional and len(column.numbers) > 2:
            numbers = column.as_floats()
            could_be_shares = numbers.sum() < 1.01
            if rises(numbers) and not could_be_shares:
                return column
    return None


def _extra_column(
    columns: list[Column], values: WholeNumbers, hints: EventHints, may_count: bool
) -> tuple[int, str | None]:
    """Returns the position and the role of a first or last column that is not part of the events.

    The role is None if there is no such column.
    """
    height, width = values.shape
    if height > max(8, hints.modes or 0) and values[0, 0] <= 1 and counts_up(values[:, 0]):
        return 0, "an index"
    fits_as_occupations = width == hints.modes and sums_agree(values)
    if fits_as_occupations:
        return 0, None
    ambiguous = None
    for position, rest in (-1, values[:, :-1]), (0, values[:, 1:]):
        column = values[:, position]
        if column.min() < 0 or not _stands_out(column, rest, values, hints):
            continue
        is_distinct = rows_are_distinct(rest)
        is_countable = is_distinct and may_count and rest.min() >= 0
        is_long = height > (MOST_ROWS_RISING_AT_RANDOM if position else 2)
        if rises(column) and is_long and rest.shape[1] > 1 and not is_distinct:
            if len(np.unique(column)) > height / 2:
                return position, "a time or an id"
        elif is_countable and not _may_not_be_counts(column, rest, position == 0):
            is_a_mode = column.max() <= (hints.modes or rest.max() + 1)
            may_be_coincidence = not sums_agree(rest) and height * (rest.shape[1] - 1) < 8
            is_constant = is_long and np.ptp(column) == 0  # a run's number, a herald or a trigger
            if not (is_a_mode and (may_be_coincidence or is_constant)):
                return position, "counts"
        ambiguous = position if ambiguous is None else ambiguous
    if ambiguous is not None:
        others = [column for column in columns if column is not columns[ambiguous]]
        refuse_unclear([columns[ambiguous]], others, ": photons, counts, times or ids")
    return 0, None


def _may_not_be_counts(numbers: NDArray[Any], events: WholeNumbers, comes_first: bool) -> bool:
    """Whether a column beside these rows could as well hold times, ids or photon totals."""
    height = len(numbers)
    if rises(numbers) and numbers[0] > _LEAST_UNIX_TIME:
        return True
    if rises(numbers) and height > (2 if comes_first else MOST_ROWS_RISING_AT_RANDOM):
        return not (height > MOST_ROWS_RISING_AT_RANDOM and _is_sorted_table(events))
    if height > 2 and is_photon_total(numbers, events):
        return not _is_sorted_table(events)
    return comes_first and look_like_ids(numbers, events)


def _is_sorted_table(events: WholeNumbers) -> bool:
    return rows_are_distinct(events) and rows_are_sorted(events)


def _stands_out(
    column: WholeNumbers, rest: WholeNumbers, values: WholeNumbers, hints: EventHints
) -> bool:
    """Whether the rows `values` look like events only without `column`, which leaves `rest`."""
    height, width = values.shape
    highest = int(column.max())
    bound = hints.modes or 10 * (int(rest.max()) + 1)
    if width != hints.modes and height > 3 and rest.shape[1] > 1 and highest > 0:
        is_sum = np.array_equal(column, rest.sum(axis=1, dtype=np.int64))
        is_spare = rest.shape[1] == hints.modes and sums_agree(rest)
        if (is_sum and rest.shape[1] > 2) or is_spare:
            return True
    if sums_agree(values) or (rows_ascend(values) and highest <= bound):
        return False
    if highest > bound:
        is_rare = 10 * np.count_nonzero(column > bound) < height  # a damaged cell, refused later
        is_like_the_rest = highest <= 2 * int(rest.max())
        is_countable = rest.min() >= 0 and rows_are_distinct(rest)
        return is_countable or not (is_rare or is_like_the_rest)
    if width == hints.modes or height < 3:
        return False
    if rest.shape[1] == hints.modes and rest.min() >= 0 and rest.mean() <= 1 < highest:
        return True
    is_significant = height > 2 * MOST_ROWS_RISING_AT_RANDOM or (
        rest.min() >= 0 and rows_are_distinct(rest)
    )
    return is_regular(rest) and is_significant
