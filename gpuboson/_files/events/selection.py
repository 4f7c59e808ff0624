"""Holds the numbers from the columns that were selected as the events."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats
from ..decode.table import Table
from ..read_summary import short_list
from . import patterns
from .columns import Column, WholeNumbers, stacked
from .hints import EventHints
from .regularity import rows_are_distinct


@dataclass
class EventRows:
    """The rows of a table, as numbers that are either occupations or modes.

    Attributes:
        values: (rows, columns), with short rows padded with -1.
        table: the table that they came from, which locates each row in the file for errors.
        are_occupations: whether the cells can only be occupations, as kets and clicks are.
        is_pattern: whether each row came from one cell.
        names: the headers of the columns of `values`, in lower case, if they have any.
        first_rows: the table's row where each event starts, if events span several.
    """

    values: WholeNumbers
    table: Table
    are_occupations: bool = False
    is_pattern: bool = False
    names: list[str] | None = None
    counts: WholeNumbers | None = None
    probabilities: Floats | None = None
    inputs: WholeNumbers | None = None
    first_rows: WholeNumbers | None = None

    @cached_property
    def are_distinct(self) -> bool:
        """Whether no row occurs twice, as in a table of counts."""
        return rows_are_distinct(self.values)

    def refuse(self, row: int | np.integer, cause: str) -> NoReturn:
        self.table.refuse(row if self.first_rows is None else self.first_rows[row], cause)

    def count_by(self, column: Column) -> None:
        """Uses `column` as the number of times that each row occurred."""
        self.counts = column.whole("counts")
        if self.counts.min(initial=0) < 0:
            column.refuse(self.counts.argmin(), "has a missing or negative count; fill it in")


def events_in(columns: list[Column], table: Table, hints: EventHints) -> EventRows:
    """Returns the events in these columns: one of patterns, or several of numbers."""
    names = [(column.name or "").lower() for column in columns]
    if len(columns) == 1 and names[0] not in ("photon_0", "mode_0"):
        if patterns.holds_lists(columns[0], alone=True):
            values, has_kets = patterns.read_lists(columns[0])
            return EventRows(values, table, has_kets, is_pattern=True)
        if patterns.holds_digit_strings(columns[0], hints):
            return EventRows(patterns.read_digit_strings(columns[0]), table, True, is_pattern=True)
        if hints.layout != "modes":
            patterns.refuse_lost_zeros(columns[0], hints.modes)
    values = stacked(columns, table.height)
    for before, after in zip(columns, range(1, len(columns)), strict=False):
        holes = (values[:, after - 1] < 0) & (values[:, after] >= 0)
        if holes.any() and (holes := holes & np.isnan(before.as_floats())).any():
            table.refuse(holes.argmax(), "has an empty cell before a number; fill it in")
    are_clicks = bool(columns) and all(column.holds_clicks for column in columns)
    return EventRows(values, table, are_clicks, names=names if any(names) else None)


def refuse_unclear(columns: list[Column], events: list[Column], why: str = "") -> NoReturn:
    """Raises the error for columns of unclear role. `events` are the likely columns of events."""
    names = short_list([repr(column.name) if column.name else str(column) for column in columns])
    raise InputError(
        f"it is unclear what {names} hold{'s' * (len(columns) == 1)}{why}. Name the columns of the "
        f"events with columns={columns_as_argument(events)} (--columns), and any column of counts "
        f"with count={_reference(columns[-1])} (--count)."
    )


def columns_as_argument(columns: list[Column]) -> str:
    """Returns the list that names these columns, as a caller would type it."""
    positions = sorted(column.position for column in columns)
    if len(positions) > 6 and positions[-1] - positions[0] == len(positions) - 1:
        return f"range({positions[0]}, {positions[-1] + 1})"
    return f"[{', '.join(map(_reference, columns))}]"


def _reference(column: Column) -> str:
    return repr(column.name) if column.name else str(column.position)
