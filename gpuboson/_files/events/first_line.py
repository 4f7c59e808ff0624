"""Decides whether the first line of a text table is a header, if it could also be an event."""

from __future__ import annotations

from string import ascii_letters

import numpy as np

from ..._base.errors import InputError
from ..decode.table import Table
from ..labels import is_numbering, numbered_series, whole_numbers
from ..samples_csv import NO_PHOTONS
from . import patterns
from .columns import CLICKS, columns_of, smallest
from .headers import Role, role_of
from .hints import EventHints
from .regularity import counts_up, rows_are_distinct, rows_ascend, sums_agree

_EVENT_WORDS = "pattern", "photon", "state", "mode", "channel", "outcome", "detector"


def with_header_settled(table: Table, hints: EventHints) -> tuple[Table, bool]:
    """Returns the table with its header, and whether its first row may still be a header."""
    if table.names and table.header_may_be_prose and not _is_a_header(table):
        table.names = []
        table.ignored += table.header_lines
    if table.names or not table.typed or not table.height or hints.header is False:
        return table, False
    if hints.header:
        return table.with_first_row_as_header(), False
    cells = table.typed[0]
    names = [cell for cell in cells if cell[:1].isalpha() and cell.lower() not in CLICKS]
    numbers = whole_numbers([cell for cell in cells if cell not in names])
    if not numbers or not is_numbering(numbers) or len(cells) != table.width or table.height < 2:
        return table, False
    if any(len(cell) > 1 and cell[0] == "0" for cell in cells):  # a pattern, such as 01
        return table, False
    if any(name in other for name in names for other in table.typed[1:]):
        return table, False
    if names and len(numbers) == 1:
        if len(names[0]) > 2:  # a title such as `Run 1`
            table.ignored.append(table.location(0))
            table = table.without_first_row()
        return table, False
    has_known_name = any(role_of(name) is not Role.UNKNOWN for name in names)
    if has_known_name or _cannot_be_an_event(table, numbers, hints):
        return table.with_first_row_as_header(), False
    # pandas numbers its columns from 0. A hand-written example of two or three lines is taken as
    # events if the caller gives their layout or their first mode.
    is_typed_example = table.height <= 3 and (hints.layout or hints.one_based is not None)
    starts_an_index = table.height > 8 and numbers[0] == 1 and counts_up(table.numbers[:, 0])
    return table, (0 in numbers or bool(names)) and not (is_typed_example or starts_an_index)


def _is_a_header(table: Table) -> bool:
    """Whether the words above the rows name the columns, and are not a title of as many words."""
    names = table.names
    for stem, numbers in numbered_series(names).items():
        if stem or (is_numbering(list(numbers.values())) and 2 * len(numbers) > len(names)):
            return True
    roles = [role_of(name) for name in names]
    others = [name for name, role in zip(names, roles, strict=True) if role is Role.UNKNOWN]
    if not others:
        is_ours = names in (["probability"], [NO_PHOTONS], ["input_0"]) or not table.height
        return is_ours or any(map(patterns.holds_lists, columns_of(table)))
    if len(names) == 1:
        return True
    if all(name.lower().startswith(_EVENT_WORDS) or name in {*ascii_letters} for name in others):
        return True
    if Role.COUNT not in (roles[0], roles[-1]):
        return False
    # `signal idler counts` and `two photon counts` differ only in what stands below them.
    rest = np.delete(table.numbers, roles.index(Role.COUNT), axis=1)
    return bool(table.words) or rows_are_distinct(np.nan_to_num(rest))


def _cannot_be_an_event(table: Table, first: list[int], hints: EventHints) -> bool:
    """Whether the rows below show that a first row such as 0,1,2 is not one of them."""
    below = table.without_first_row()
    columns = [c for c in columns_of(below) if table.typed[0][c.position].isdecimal()]
    for column in columns:
        if patterns.holds_lists(column) or column.is_text or column.holds_clicks:
            return True
        if len(first) <= 2 and patterns.holds_digit_strings(column, hints):
            return True
    if below.typed and all("." in cell for cells in below.typed for cell in cells if cell):
        return True
    numbers = below.numbers[:, [column.position for column in columns]]
    if not numbers.size or not np.isfinite(numbers).all() or np.abs(numbers).max() > 2**31:
        return False
    values = smallest(numbers)
    if hints.layout == "modes" or len(first) != (hints.modes or len(first)):
        return False
    if rows_ascend(values) and hints.layout is None:
        return False
    sums = values.sum(axis=1, dtype=np.int64)
    if sums_agree(values) and len(values) > 2:
        return bool(sums[0] != sum(first))
    return len(first) > 3 and bool(sums.max() < sum(first) and values.max() < max(first))


def refuse_ambiguous_header(table: Table, error: InputError | None = None) -> None:
    """Refuses a table whose first row may be a header.

    `error` is the error, if any, that came from reading that row as an event.
    """
    cells = ",".join(table.typed[0][:6])
    if error is not None:
        raise InputError(
            f"{error} If {table.location(0)} is a header, say header=True (--header)."
        ) from None
    table.refuse(
        0,
        f"({cells}) may be a header, as pandas writes one, or an event; say which with "
        "header=True or header=False (--header or --no-header)",
    )
