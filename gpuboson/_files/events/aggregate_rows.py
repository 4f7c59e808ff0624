"""Finds aggregate rows, such as a spreadsheet's totals or means, which are not events.

A row is set aside only if both its label and its numbers show that it is an aggregate. If just one
of them does, the row is refused.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._base.errors import warn
from ..._base.types import Floats, Indices, Mask
from ..decode.table import Table, Words
from ..labels import STATISTIC, is_only_an_aggregate_name, names_an_aggregate
from . import patterns
from .columns import CLICKS, Column
from .headers import Role, role_of
from .hints import EventHints
from .regularity import counts_up

Rows = slice | Mask

_EDGE = 3  # rows at each end of a table that may be aggregates without a label
_MOST_ATYPICAL_ROWS = (
    8  # that are tested at each end. The first or last subtotal reveals the others
)
_MOST_AGGREGATES = 1000  # each takes a scan of the whole table
# Words in a column that are tested for being names. Each takes a scan of the column.
_MOST_NAMES = 20
_EXCERPT_ROWS = 100
_LONGEST_GROUPS = 20_000  # rows at the top, among which subtotals with no label are sought
_LEAST_ODDS = 30  # against an event that happens to equal the sum of two or three others
_WORD = re.compile(r"^[^\W\d_][^/]*$")  # but not n/a
_DIGIT = re.compile(r"\d")
_OUR_HEADER = re.compile(r"(?:photon|mode|input)_\d+|probability")
_NO_PHOTON = re.compile(r"00+|[|(\[][0, ]*[>)\]]")
# What the labels of STATISTIC mean, by their first letters.
_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "max": np.max,
    "min": np.min,
    "med": np.median,
    "std": np.std,
    "cou": len,
    "all": np.sum,
}
_ANNOTATIONS = Role.TIME, Role.REMARK, Role.EVENT_ID, Role.INDEX, Role.SETTING


def find_aggregate_rows(columns: list[Column], table: Table) -> Indices:
    """Returns the rows that are clearly aggregates, and refuses any other that may be one."""
    if table.height < 2 or not columns or table.numbers.dtype.kind == "c":
        return np.zeros(0, np.intp)
    data = list(filter(_may_hold_data, columns))
    labelled, remarked = _labelled(columns, data)
    dash = data[0].words[-1] if data and data[0].words is not None else None
    if (
        dash
        and not dash.strip("-")
        and _holds_sums_or_means(data, table.height - 1, slice(-1), must_vary=True)
    ):
        labelled[-1] = True
    for count, row in enumerate(np.flatnonzero(labelled)):
        if count > _MOST_AGGREGATES:
            table.refuse(row, "is one of very many aggregate rows; delete them")
        if not any(_holds_sums_or_means(data, row, rows) for rows in _groups(row, labelled)):
            table.refuse(
                row,
                "is labelled as an aggregate, but does not hold the sums or the means of the other "
                "rows; delete it, or change its label if it is an event",
            )
    if labelled[0] or labelled[-1]:
        return np.flatnonzero(labelled)
    if labelled.any():
        row = np.flatnonzero(labelled)[-1] + 1
        table.refuse(row, "follows the last aggregate row, and may be another; delete all of them")

    atypical = {column: _atypical_cells(column) for column in dict.fromkeys(columns[:1] + data[:1])}
    for is_atypical in remarked, *atypical.values():
        rows = np.flatnonzero(is_atypical)
        for row in np.union1d(rows[:_MOST_ATYPICAL_ROWS], rows[-_MOST_ATYPICAL_ROWS:]):
            if any(
                _holds_sums_or_means(data, row, group, must_vary=True)
                for group in _groups(row, is_atypical)
            ):
                table.refuse(
                    row,
                    "holds the sums or the means of other rows, and does not look like an event; "
                    "delete it. If it is an event, fill in its cells as in the other rows, with -1 "
                    "for no photon",
                )
    if len(data) > 1 or data == columns:  # counts alone are often the sum of two others
        _refuse_unlabelled_totals(data, table)
    _refuse_notes(columns, data, atypical[columns[0]], table)
    _refuse_atypical_ends(columns, atypical[columns[0]], table)
    if len(data) > 1:
        _refuse_unlabelled_subtotals(data, table)
        _check_last_row(data, atypical[columns[0]], table)
    return np.zeros(0, np.intp)


def _may_hold_data(column: Column) -> bool:
    """Whether a column may hold events or counts, so that an aggregate must agree with it."""
    if column.is_text or column.is_blank or column.is_fractional:
        return False
    role = Role.UNKNOWN if column.name is None else role_of(column.name)
    if role not in _ANNOTATIONS and not (column.name is None and column.position == 0):
        return role is not Role.FREQUENCY or patterns.holds_lists(column, alone=True)
    numbers = column.numbers[:_EXCERPT_ROWS]
    numbers = numbers[numbers == numbers]
    if role in (Role.UNKNOWN, Role.INDEX):  # it may be an index, or the events
        return len(numbers) < 3 or not counts_up(numbers)
    return patterns.holds_patterns(column, EventHints()) and role is not Role.TIME


def _labelled(columns: list[Column], data: list[Column]) -> tuple[Mask, Mask]:
    """Returns masks of the rows that are labelled as aggregates, and of those with such a remark.

    A label is a row's first cell, or a word in the first or last row that no other row has.
    """
    first, later = np.zeros((2, len(columns[0].numbers)), bool)
    has_started = first.copy()
    for column in columns if any(column.words is not None for column in columns) else ():
        is_label = _cells_that(column, names_an_aggregate)
        if column.words is not None and 0 < 3 * is_label.sum() <= 2 * len(is_label):
            marked = is_label | first | later
            for word in sorted(set(column.words[is_label]))[:_MOST_NAMES]:
                if _is_a_name(word, column.words, data, marked):
                    is_label &= column.words != word
            for row in 0, -1:
                if is_label[row] and is_only_an_aggregate_name(column.words[row]):
                    first[row] |= np.count_nonzero(column.words == column.words[row]) == 1
            first |= is_label & ~has_started
            later |= is_label & has_started
        has_started |= ~_is_empty(column)
    return first, later


def _is_a_name(word: str, words: Words, data: list[Column], marked: Mask) -> bool:
    """Whether an aggregate's label in the column `words` is really a person's or a state's name.

    A word on three consecutive rows is a name. So is a statistic such as `Max`, unless its rows
    hold that statistic, or it ends a column in which each row has a label of its own.
    """
    has_word = words == word
    if (has_word[2:] & has_word[1:-1] & has_word[:-2]).any():
        return True
    if not STATISTIC.fullmatch(word) or (has_word[-1] and len(set(words)) == len(words)):
        return False
    function = _STATISTICS[word[:3].lower()]
    return not all(
        any(_holds_statistic(function, data, row, rows) for rows in _groups(row, marked))
        for row in np.flatnonzero(has_word)[:_MOST_ATYPICAL_ROWS]
    )


def _holds_statistic(
    function: Callable[[Floats], Any], data: list[Column], row: int | np.integer, rows: Rows
) -> bool:
    """Whether each number of the row is what `function` gives for its column in `rows`."""
    for column in data:
        cell = _numbers(column, slice(row, row + 1))[0]
        numbers = _numbers(column, rows) if cell == cell else np.zeros(0)
        numbers = numbers[numbers == numbers]
        if len(numbers) and abs(cell - function(numbers)) > (0.1 if cell % 1 else 0):
            return False
    return not any(_has_a_pattern(column, row) and patterns.holds_lists(column) for column in data)


def _has_a_pattern(column: Column, row: int | np.integer) -> bool:
    word = None if column.words is None else column.words[row]
    return bool(word and word[0] in "|([0123456789" and not names_an_aggregate(word))


def _cells_that(column: Column, test: Callable[[str], bool]) -> Mask:
    """Returns a mask of the cells that start or end with a word and satisfy `test`.

    Times are skipped.
    """
    cells = [] if column.words is None else column.words.tolist()
    text = "".join(filter(None, cells))
    has_letters = not text.isascii() or text.lower() != text.upper()
    words = set(filter(None, cells)) if has_letters else set()
    found = {w for w in words if (w[0] > "|" or w[0].isalpha() or w[-2:-1].isalpha()) and test(w)}
    if not found:
        return np.zeros(len(column.numbers), bool)
    return np.fromiter(map(found.__contains__, cells), bool)


def _is_empty(column: Column) -> Mask:
    is_empty: Mask = np.isnan(column.numbers)
    return is_empty if column.words is None else is_empty & ~column.words.astype(bool)


def _atypical_cells(column: Column) -> Mask:
    """Returns a mask of the cells that are empty, or text without digits, if most are not."""
    is_text = _cells_that(
        column, lambda word: word.lower() not in CLICKS and not _DIGIT.search(word)
    )
    is_atypical = np.zeros_like(is_text)
    for kind in _is_empty(column), is_text:
        if np.count_nonzero(kind) < min(len(kind) / 2 + 1, len(kind)):
            is_atypical |= kind
    return is_atypical


def _groups(row: int | np.integer, marked: Mask) -> Iterator[Rows]:
    """Yields the groups of rows that a `marked` row may aggregate.

    They are all the unmarked rows, and then the unmarked runs just above and just below it.
    """
    yield ~marked
    others = np.flatnonzero(~marked)
    position = int(np.searchsorted(others, row))
    marks = np.flatnonzero(marked)
    for neighbour in others[max(position - 1, 0) : position + 1]:
        index = int(np.searchsorted(marks, neighbour))
        yield slice(
            marks[index - 1] + 1 if index else 0, marks[index] if index < len(marks) else None
        )


def _holds_sums_or_means(
    data: list[Column], row: int | np.integer, rows: Rows, must_vary: bool = False
) -> bool:
    """Whether the row's cells are the sums or the means of `rows`, or are empty.

    With `must_vary`, they must also be more than a copy of those rows.
    """
    data = [c for c in data if c.words is None or not _NO_PHOTON.fullmatch(c.words[row] or "")]
    cells = {column: _numbers(column, slice(row, row + 1)) for column in data}
    filled = {column: cell[0] for column, cell in cells.items() if not np.isnan(cell[0])}
    if any(_has_a_pattern(column, row) for column in data if column not in filled):
        return False
    if not filled:
        return not must_vary
    weights = max(filled, key=filled.__getitem__)
    varies = False
    for column, cell in filled.items():
        numbers = _numbers(column, rows)
        numbers, counts = numbers[numbers == numbers], _numbers(weights, rows)[numbers == numbers]
        if not len(numbers):
            return False
        is_mean = abs(cell - numbers.mean()) <= (0.05 if cell % 1 else 0)
        is_weighted = cell == numbers @ counts and filled[weights] == counts.sum()
        if not (cell == numbers.sum() or is_mean or is_weighted):
            return False
        varies = varies or bool(np.count_nonzero(numbers) > 1 and (numbers != cell).any())
    return varies or not must_vary


def _numbers(column: Column, rows: Rows) -> Floats:
    words = None if column.words is None else column.words[rows]
    return Column(None, 0, column.numbers[rows], words, column.table).as_floats()


def _refuse_unlabelled_totals(data: list[Column], table: Table) -> None:
    """Refuses totals at either end of the table that only their numbers reveal."""
    height = table.height
    for top, bottom in itertools.product(range(_EDGE), repeat=2):
        body = slice(top, height - bottom)
        excerpt = slice(top, min(top + _EXCERPT_ROWS, body.stop))
        outside = [*range(top), *range(height - bottom, height)]
        for row in outside if height - len(outside) > 1 else ():
            if (
                all(_exceeds(column, row, excerpt) for column in data)
                and _holds_sums_or_means(data, row, body, must_vary=True)
                and all(
                    _holds_sums_or_means(data, other, body)
                    or any(
                        _holds_statistic(statistic, data, other, body)
                        for statistic in _STATISTICS.values()
                    )
                    for other in outside
                )
                and not _may_be_coincidence(data, body, table)
            ):
                table.refuse(
                    row,
                    "holds the sums of the other rows, so it seems to be their total; delete it. "
                    "If it is an event, move it in between the others",
                )


def _refuse_unlabelled_subtotals(data: list[Column], table: Table) -> None:
    """Refuses a table that consists of groups of rows, each with its sums directly below it."""
    values = np.nan_to_num([_numbers(column, slice(_LONGEST_GROUPS)) for column in data[:16]]).T
    marks = [-1]
    while len(marks) < 5:
        rest = values[marks[-1] + 1 :]
        is_sum = (2 * rest == rest.cumsum(axis=0)).all(axis=1) & (rest.any(axis=1).cumsum() > 2)
        row = marks[-1] + 1 + int(is_sum.argmax()) if is_sum.any() else None
        if row is None or not _holds_sums_or_means(
            data, row, slice(marks[-1] + 1, row), must_vary=True
        ):
            break
        marks.append(row)
    if len(marks) == 5 or (len(marks) > 2 and marks[-1] >= table.height - _EDGE):
        events = np.arange(table.height) < marks[-1]
        events[marks] = False
        if not _may_be_coincidence(data, events, table):
            table.refuse(
                marks[1],
                f"holds the sums of the rows above it, as {table.location(marks[2])} does, so both "
                "seem to be subtotals; delete all such rows. If they are events, move one",
            )


def _check_last_row(data: list[Column], is_atypical: Mask, table: Table) -> None:
    """Refuses maxima with no id, and warns of a count with no pattern that exceeds all others.

    `is_atypical` marks the rows whose first cell is of a different kind from most.
    """
    row, others = table.height - 1, slice(-1)
    cells = [_numbers(column, slice(row, None))[0] for column in data]
    is_isolated = is_atypical[row] and is_atypical.sum() == 1 < row
    if is_isolated and not np.isnan(cells).any() and _holds_statistic(np.max, data, row, others):
        table.refuse(
            row,
            "holds the maxima of the other rows, and starts differently; delete it. If it is an "
            "event, fill in its first cell as in the other rows",
        )
    is_large = cells[-1] == cells[-1] and _is_empty(data[0])[row]
    if is_large and not (_numbers(data[-1], others) >= cells[-1]).any():
        warn(
            f"{table.location(row)} has no pattern, but the highest count, and is read as events "
            "with no photon. If it is a total, delete it; if not, write -1 for its mode."
        )


def _may_be_coincidence(data: list[Column], rows: Rows, table: Table) -> bool:
    """Whether an event could easily equal the sum of `rows`, as 1,1 equals 1,0 plus 0,1."""
    events = np.nan_to_num([_numbers(column, rows) for column in data]).T
    summed = int(events.any(axis=1).sum())
    photons = events.sum(axis=1)
    have_equal_photons = bool(len(data) > 1 and np.ptp(photons) == 0 and photons.sum() > 2)
    if table.names and all(map(_OUR_HEADER.fullmatch, table.names)):  # it may have very few shots
        return summed < 8 and not (
            have_equal_photons and table.names[0] == "mode_0" and photons.sum() > 5
        )
    return (
        summed < 4
        and not have_equal_photons
        and float(np.prod(1 + events.sum(axis=0))) < _LEAST_ODDS
    )


def _exceeds(column: Column, row: int, rows: slice) -> bool:
    """Whether a cell is at least the sum of `rows`, or that column is constant."""
    cell, numbers = _numbers(column, slice(row, row + 1))[0], _numbers(column, rows)
    return bool(cell >= np.nansum(numbers) or (numbers == cell).all())


def _refuse_atypical_ends(columns: list[Column], is_atypical: Mask, table: Table) -> None:
    """Refuses a first or last row that has the form of an aggregate, whatever its numbers are.

    `is_atypical` marks the rows whose first cell is of a different kind from most.
    """
    first, last = columns[0], columns[-1]
    is_rare = 2 * int(is_atypical.sum()) < table.height and not is_atypical[_EDGE:-_EDGE].any()
    are_only_ends = is_rare and not _is_empty(first)[~is_atypical].any()
    for row, others in (0, slice(1, None)), (table.height - 1, slice(-1)):
        word = first.words[row] if first.words is not None and is_atypical[row] else None
        is_repeated = first.texts(slice(1, 2) if row == 0 else slice(-2, -1)) == [word]
        if word and are_only_ends and len(columns) > 1 and _WORD.search(word) and not is_repeated:
            table.refuse(
                row,
                f"has {word[:30]!r} where the events have a time, a number or a pattern, so it "
                "may be an aggregate row; delete it, or fill that cell in as in the other rows",
            )
        is_isolated = (
            table.length(row) == 1 < len(columns) - 1 and not _is_empty(last)[others].any()
        )
        if is_isolated and first.numbers[row] == _numbers(last, others).sum():
            table.refuse(row, f"holds only the sum of {last}, so it seems to be a total; delete it")


def _refuse_notes(
    columns: list[Column], data: list[Column], is_atypical: Mask, table: Table
) -> None:
    """Refuses a note that would be read as an event with no photon.

    Such a row has no data, but it has an atypical first cell, or a cell in a column that the events
    leave empty.
    """
    if not data or not (has_no_event := _is_empty(data[0])).any():
        return
    for column in columns:
        is_filled = ~_is_empty(column)
        is_note = has_no_event & is_filled
        if column is columns[0]:
            is_note &= is_atypical
        elif (
            not column.name or is_filled[~has_no_event].any() or role_of(column.name) is Role.REMARK
        ):
            continue
        if is_note.any():
            table.refuse(
                is_note.argmax(),
                f"has no event, but something under {column} that the events lack; delete it. "
                "If it is an event with no photon, write -1 for its mode",
            )
