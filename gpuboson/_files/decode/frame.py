"""Distinguishes the rows of a text table from the titles, header and notes around them.

A line that may be a damaged row counts as a row, so that its fault is reported and the line is not
skipped in silence.
"""

from __future__ import annotations

import collections
import itertools
import re
from dataclasses import dataclass
from functools import cached_property

from ..labels import is_numbering, names_an_aggregate, numbered_series, whole_numbers
from .syntax import DATE, Syntax
from .text import SPREADSHEET_ERROR

NOT_A_LABEL = re.compile(
    r"\s*+(?:[-+(]*\d*[.,]\d|[-+]?\d+[-+*/^]|#\w|n/?a\s*$|\.\.\.|null|none|total|sum\b)",
    re.IGNORECASE,
)
_NO_VALUE = re.compile(rf"{SPREADSHEET_ERROR}|#{{3,}}|\?+|(?i:n/?a|null|none|err(?:or|:\d+))")
_WORD = re.compile(r"[^\W\d_]{3}")
_DECIMAL = re.compile(r"\d[.,]\d{3}")
_DIGITS = re.compile(r"\d+")
_LETTER = re.compile(r"[A-Za-z]")
_DIGIT = re.compile(r"\d")
_OPEN_PATTERN = re.compile(r"[|(\[]\s*+\d(?![\d, ]*+>$)")  # a pattern that is cut short


@dataclass
class Row:
    """A line of a table, split into cells.

    `line` is its number in the file. `values` and `texts` are the positions of the cells that hold
    data and of those that hold other text.
    """

    line: int
    cells: list[str]
    values: list[int]
    texts: list[int]

    @classmethod
    def of(cls, line: int, cells: list[str], syntax: Syntax) -> Row:
        row = cls(line, [cell.strip() for cell in cells], [], [])
        tested = 1 if len(cells) > 2 and syntax.are_values(row.cells[1:]) else len(cells)
        for position, cell in enumerate(row.cells[:tested]):
            if cell:
                (row.values if syntax.is_value(cell) else row.texts).append(position)
        row.values += range(tested, len(cells))
        return row

    @cached_property
    def labels(self) -> tuple[int, ...]:
        """The positions of the text cells to the left of the last value."""
        return tuple(
            position for position in self.texts if self.values and position < self.values[-1]
        )

    @cached_property
    def indent(self) -> int:
        """The number of empty cells at the start of the line."""
        return min(self.values[:1] + self.texts[:1], default=0)

    @cached_property
    def numbers(self) -> list[str]:
        """The values that contain digits. The others, such as `i` and `e`, may be names."""
        return [
            self.cells[position] for position in self.values if _DIGIT.search(self.cells[position])
        ]

    @cached_property
    def stems(self) -> set[tuple[int, str]]:
        """The position and the text of each label and remark, with every number replaced by 0."""
        texts = ((position, _DIGITS.sub("0", self.cells[position])) for position in self.texts)
        return {(position, text) for position, text in texts if any(map(str.isalnum, text))}

    @cached_property
    def whole_values(self) -> list[int] | None:
        return whole_numbers([self.cells[position] for position in self.values])


def treat_im_as_label(rows: list[Row]) -> None:
    """Marks `im` as text in a column or line that also has `re`. Elsewhere it is Julia's i."""
    columns = {
        position for row in rows for position in row.texts if row.cells[position].lower() == "re"
    }
    for row in rows:
        has_re = any(row.cells[position].lower() == "re" for position in row.texts)
        for position in list(row.values) if has_re else columns.intersection(row.values):
            if row.cells[position].lower() == "im":
                row.values.remove(position)
                row.texts = sorted([*row.texts, position])


@dataclass
class RowForm:
    """What most rows of a table look like.

    Attributes:
        labels: the columns of text among or before the values.
        end: the column after the last value. Any further cells are remarks.
        shortest: the median of that column over the rows, which is the shortest common length.
        stems: the `Row.stems` of all the rows.
        spaced: whether only spaces separate the cells, so that a title also has several cells.
    """

    labels: tuple[int, ...]
    end: int
    shortest: int
    stems: set[tuple[int, str]]
    spaced: bool

    @classmethod
    def of(cls, rows: list[Row], spaced: bool) -> RowForm | None:
        """Returns the commonest form, weighting rows by their number of values, or None."""
        votes: collections.Counter[tuple[int, ...]] = collections.Counter()
        for row in reversed(rows):  # a tie goes to the later row, since titles come first
            if row.values:
                votes[row.labels] += len(row.values)
        if not votes:
            return None
        labels = votes.most_common(1)[0][0]
        rows = [row for row in rows if row.values and row.labels == labels]
        ends = sorted(row.values[-1] + 1 for row in rows)
        stems = set().union(*(row.stems for row in rows if row.numbers))
        return cls(labels, ends[-1], ends[len(ends) // 2], stems, spaced)

    def fits(self, row: Row) -> bool:
        """Whether the line has values, and text only where the rows have text."""
        if not row.values or any(j < self.end and j not in self.labels for j in row.texts):
            return False
        is_note = bool(row.labels) and len(row.values) == 1 and row.values[0] + 1 < self.shortest
        return not is_note or self._may_be_damaged(row)

    def may_be_row(self, row: Row) -> bool:
        """Whether the line is a row, intact or damaged. `wavelength,1550` is a note, not a row."""
        return self.fits(row) or self._may_be_damaged(row)

    def may_continue_with(self, row: Row) -> bool:
        """Whether a line directly below a row is also a row. It need only be as wide as one."""
        if row.stems & self.stems:
            return True
        if len(row.cells) < max(2, self.shortest):
            return False
        if self.spaced:
            is_like_a_row = row.indent in row.values or 2 * len(row.numbers) >= len(row.cells)
            return is_like_a_row and len(row.cells) <= self.end + 1
        return bool(row.numbers) or not any(" " in cell for cell in row.cells[: self.end])

    def is_headed_by(self, row: Row) -> bool:
        """Whether a line is a complete header by itself, with a distinct name for each column."""
        names = row.cells[row.indent :]
        is_whole = len(row.cells) >= self.end and all(names) and len(set(names)) == len(names) > 1
        return is_whole and not row.numbers and not (self.spaced and not numbered_series(names))

    def _may_be_damaged(self, row: Row) -> bool:
        """Whether a line that does not have the form of the rows still resembles one."""
        numbers, first = row.numbers, row.cells[row.indent]
        if len(row.cells) >= self.shortest and not row.cells[-1].endswith(":"):
            for_values = [row.cells[j] for j in row.texts if j < self.end and j not in self.labels]
            is_labelled = bool(self.labels and numbers) and not self.spaced
            errors = sum(bool(_NO_VALUE.fullmatch(cell)) for cell in for_values)
            if is_labelled or (errors and numbers) or 2 * errors > len(for_values):
                return True
            is_a_header = len(set(for_values)) == len(for_values) and numbered_series(for_values)
            if row.stems & self.stems and not is_a_header:
                return True
        if len(_DECIMAL.findall(" ".join(row.cells))) >= max(3, self.end - 1):
            return True
        if _OPEN_PATTERN.match(first):
            return True
        if len(row.cells) == self.end == 1 and first[:1].isdigit() and not _WORD.search(first):
            return not DATE.match(first)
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
    header = None
    for index, row in enumerate(head):
        below = head[index + 1 :]
        # Above a header, a line may give a setting such as `photons,3`, or the totals.
        if row.texts and (len(row.values) == 1 or names_an_aggregate(row.cells[row.indent])):
            titles = itertools.takewhile(lambda other: len(other.numbers) < 2, below[:20])
            if any(
                _is_plain_header(other, form) and not form.may_be_row(other) for other in titles
            ):
                continue
        unit = row.cells[0]  # such as UTC above times, with n/a for the other columns
        is_unit = unit.isalpha() and below and below[0].cells[0][:1].isdigit() and not row.values
        if is_unit and header is head[index - 1] and "n/a" in row.cells and len(row.cells) > 2:
            continue
        if header is not None and (row.stems & form.stems or _is_row_below(header, row, below)):
            return index
        if form.may_be_row(row) and not _numbers_the_columns(row, below, form):
            return index
        header = row if form.is_headed_by(row) else header
    return len(head)


def _is_row_below(header: Row, row: Row, below: list[Row]) -> bool:
    """Whether a line below a complete header is a row.

    A line with a number is a row, unless it looks like `,0,1` and the supposed header was a title.
    """
    numbers = row.whole_values or []
    may_be_header = row.indent > 0 and is_numbering(numbers) and not row.texts
    may_be_header = may_be_header and first_cells_differ(below[:5])
    return bool(row.numbers) and (bool(numbered_series(header.cells)) or not may_be_header)


def is_short_row(row: Row, rows: list[Row]) -> bool:
    """Whether all the text in a line looks like that of the rows, as its time or its id would.

    An event with one photon or none has as few numbers as a note, so only its text identifies it.
    """

    def shapes(line: Row) -> set[tuple[int, str]]:
        texts = ((position, _DIGITS.sub("0", line.cells[position])) for position in line.texts)
        return {(position, _LETTER.sub("a", text)) for position, text in texts}

    return bool(row.texts) and shapes(row) <= set().union(*map(shapes, rows))


def _is_plain_header(row: Row, form: RowForm) -> bool:
    return not row.values and len(row.cells) >= max(2, form.end)


def _numbers_the_columns(row: Row, below: list[Row], form: RowForm) -> bool:
    """Whether a line of whole numbers is clearly a header, such as `,0,1,2` or `0,1,2,count`."""
    numbers = row.whole_values if row.values else None
    rows = [other for other in below if form.fits(other)]
    if not numbers or not rows:
        return False
    numbering = is_numbering(sorted(set(numbers)))  # they repeat under `re` and `im`
    has_name_below = below[0].texts == [0] and not below[0].values and 0 not in form.labels
    if numbering and row.texts == [0] and has_name_below:  # as in pandas' header of several lines
        return True
    if any(j < form.end and j not in form.labels for j in row.texts):
        names = [row.cells[position] for position in row.texts]
        return is_numbering(numbers) and len(numbers) > 1 and not any(map(NOT_A_LABEL.match, names))
    if row.indent > max(other.indent for other in rows):  # the top left cell is empty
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
