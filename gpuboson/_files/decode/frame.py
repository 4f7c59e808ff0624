"""Tells the rows of a text table from the titles, header and notes around them.

A line that may be a damaged row counts as a row, so that its fault is reported and not skipped.
"""

from __future__ import annotations

import collections
import re
from dataclasses import dataclass
from functools import cached_property

from ..labels import is_numbering, whole_numbers
from .syntax import DATE, Syntax

NOT_A_LABEL = re.compile(
    r"\s*+(?:[-+(]*\d*[.,]\d|[-+]?\d+[-+*/^]|#\w|n/?a\s*$|\.\.\.|null|none|total|sum\b)",
    re.IGNORECASE,
)
_DECIMAL = re.compile(r"\d[.,]\d{3}")
_DIGITS = re.compile(r"\d+")
_LETTER = re.compile(r"[A-Za-z]")
_DIGIT = re.compile(r"\d")
_OPEN_PATTERN = re.compile(r"[|(\[]\s*+\d(?![\d, ]*+>$)")  # a pattern that is cut short


@dataclass
class Row:
    """A line of a table, with the places of its values and of its other cells."""

    line: int
    cells: list[str]
    values: list[int]
    texts: list[int]

    @classmethod
    def of(cls, line: int, cells: list[str], syntax: Syntax) -> Row:
        row = cls(line, [cell.strip() for cell in cells], [], [])
        tested = 1 if len(cells) > 2 and syntax.are_values(row.cells[1:]) else len(cells)
        for place, cell in enumerate(row.cells[:tested]):
            if cell:
                (row.values if syntax.is_value(cell) else row.texts).append(place)
        row.values += range(tested, len(cells))
        return row

    @cached_property
    def labels(self) -> tuple[int, ...]:
        """The places of text to the left of its last value."""
        return tuple(place for place in self.texts if self.values and place < self.values[-1])

    @cached_property
    def indent(self) -> int:
        """The number of empty cells that it starts with."""
        return min(self.values[:1] + self.texts[:1], default=0)

    @cached_property
    def whole_values(self) -> list[int] | None:
        return whole_numbers([self.cells[place] for place in self.values])


def take_im_for_a_label(rows: list[Row]) -> None:
    """`im` is Julia's imaginary unit, but not in a column or a line that also has `re`."""
    columns = {place for row in rows for place in row.texts if row.cells[place].lower() == "re"}
    for row in rows:
        has_re = any(row.cells[place].lower() == "re" for place in row.texts)
        for place in list(row.values) if has_re else columns.intersection(row.values):
            if row.cells[place].lower() == "im":
                row.values.remove(place)
                row.texts = sorted([*row.texts, place])


@dataclass
class RowForm:
    """What most rows of a table look like.

    Attributes:
        labels: the columns of text among or before the values.
        end: the column after the last value. Any further cells are remarks.
        shortest: the same for the shortest row that is common.
    """

    labels: tuple[int, ...]
    end: int
    shortest: int

    @classmethod
    def of(cls, rows: list[Row]) -> RowForm | None:
        """Lets the rows vote, each with the number of its values. None if there are no values."""
        votes: collections.Counter[tuple[int, ...]] = collections.Counter()
        for row in reversed(rows):  # a tie goes to the later row, since titles come first
            if row.values:
                votes[row.labels] += len(row.values)
        if not votes:
            return None
        labels = votes.most_common(1)[0][0]
        ends = sorted(row.values[-1] + 1 for row in rows if row.values and row.labels == labels)
        return cls(labels, ends[-1], ends[len(ends) // 2])

    def fits(self, row: Row) -> bool:
        """Whether the line has values, and text only where the rows have text."""
        if not row.values or any(j < self.end and j not in self.labels for j in row.texts):
            return False
        is_note = bool(row.labels) and len(row.values) == 1 and row.values[0] + 1 < self.shortest
        return not is_note or self._may_be_damaged(row)

    def may_be_row(self, row: Row) -> bool:
        """Whether the line is a row, sound or damaged. `wavelength,1550` is a note."""
        return self.fits(row) or self._may_be_damaged(row)

    def _may_be_damaged(self, row: Row) -> bool:
        numbers = [row.cells[place] for place in row.values if _DIGIT.search(row.cells[place])]
        first = row.cells[row.indent]
        if len(_DECIMAL.findall(" ".join(row.cells))) >= max(3, self.end - 1):
            return True
        if _OPEN_PATTERN.match(first):
            return True
        if not numbers or row.cells[-1].endswith(":") or first.startswith(">>"):
            return False
        if DATE.match(first):
            return bool(self.labels) and len(row.values) < len(row.cells) <= self.end
        if NOT_A_LABEL.match(first):
            return True
        if 2 * len(numbers) < len(row.cells) - row.indent - max(0, len(self.labels) - 1):
            return False
        if row.indent in row.values or len(numbers) > 2:
            return True
        small = all(re.match(r"[-+(]*0?[.,]|[01]$", number) for number in numbers)
        same_length = len(row.cells) == self.end
        return (same_length and self.end > 2) or (small and (same_length or bool(self.labels)))


def first_data_row(head: list[Row], form: RowForm) -> int:
    """Returns the index of the first row among the first lines of a table."""
    for index, row in enumerate(head):
        below = head[index + 1 :]
        if form.may_be_row(row) and not _numbers_the_columns(row, below, form):
            is_setting = len(row.values) == 1 and bool(row.texts)  # such as `photons,3`
            if not (is_setting and any(_is_plain_header(other, form) for other in below[:20])):
                return index
    return len(head)


def is_short_row(row: Row, rows: list[Row]) -> bool:
    """Whether all the text in a line looks like that of the rows, as its time or its id would.

    An event may have one photon or none, and then has as few numbers as a note.
    """

    def shapes(own: Row) -> set[tuple[int, str]]:
        texts = ((place, _DIGITS.sub("0", own.cells[place])) for place in own.texts)
        return {(place, _LETTER.sub("a", text)) for place, text in texts}

    return bool(row.texts) and shapes(row) <= set().union(*map(shapes, rows))


def _is_plain_header(row: Row, form: RowForm) -> bool:
    return not row.values and len(row.cells) >= max(2, form.end)


def _numbers_the_columns(row: Row, below: list[Row], form: RowForm) -> bool:
    """Whether a line of whole numbers is plainly a header, such as `,0,1,2` or `0,1,2,count`."""
    numbers = row.whole_values if row.values else None
    rows = [other for other in below if form.fits(other)]
    if not numbers or not rows:
        return False
    numbering = is_numbering(sorted(set(numbers)))  # they repeat under `re` and `im`
    has_name_below = below[0].texts == [0] and not below[0].values and 0 not in form.labels
    if numbering and row.texts == [0] and has_name_below:  # as in pandas' header of several lines
        return True
    if any(j < form.end and j not in form.labels for j in row.texts):
        names = [row.cells[place] for place in row.texts]
        return is_numbering(numbers) and len(numbers) > 1 and not any(map(NOT_A_LABEL.match, names))
    if row.indent > max(other.indent for other in rows):  # its corner is empty
        if first_cells_differ(rows):
            return numbering or len(set(numbers)) == len(numbers)
        return numbering and (numbers == sorted(numbers) or bool(form.labels))
    if row.labels and is_numbering(numbers) and len(numbers) > 1:  # `time` above times
        return not _DIGIT.search(row.cells[0]) and all(_DIGIT.search(r.cells[0]) for r in rows)
    lacks_corner = all(len(other.cells) == len(row.cells) + 1 for other in rows)
    may_be_short_row = len(rows) < 5 and all(other.whole_values for other in rows)
    is_header = is_numbering(numbers) and len(numbers) > 1 and not may_be_short_row
    return lacks_corner and is_header and first_cells_differ(rows)


def first_cells_differ(rows: list[Row]) -> bool:
    """Whether the first column may label the rows: it has text or whole numbers, and no repeats."""
    cells = [row.cells[row.indent] for row in rows]
    labels = all(row.indent in row.texts for row in rows) or whole_numbers(cells) is not None
    return labels and len(set(cells)) == len(cells)
