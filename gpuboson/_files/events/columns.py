"""The columns of a table of events, and their cells as whole numbers."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..decode.syntax import EventSyntax
from ..decode.table import Table, Words
from ..read_summary import short_list
from .hints import ColumnName

WholeNumbers = NDArray[np.signedinteger[Any]]  # in the smallest type that holds them; -1 is a blank

CLICKS = {"true": 1, "false": 0}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*")
_WHOLE = re.compile(r"(\d{1,15})(?:[.,]0*)?", re.ASCII)
_PART_OF_A_PATTERN = re.compile(r"[(\[|] ?\d+, ?\d|\d, ?\d+[)\]>]|^\d+[)\]>]")
_EXCERPT_CELLS = 200
_ARE_WHOLE = (
    "are whole numbers, 0 or more, not rates or frequencies; save how often each pattern occurred"
)


@dataclass(eq=False)
class Column:
    """One column of a table, or a vector that is stored beside the table.

    Attributes:
        name: its header, or None if the table has no header.
        position: its position in the table, counted from 0.
        numbers, words: its cells that are numbers, and those that are text, as in `Table`.
        table: the table that it came from, which locates each row in the file for errors.
    """

    name: str | None
    position: int
    numbers: NDArray[Any]
    words: Words | None
    table: Table

    def __str__(self) -> str:
        return self.name or f"column {self.position}"

    @cached_property
    def is_blank(self) -> bool:
        return (
            self.words is None and self.numbers.dtype.kind == "f" and np.isnan(self.numbers).all()
        )

    @cached_property
    def excerpt(self) -> list[str]:
        """The text of up to about 200 cells that are not empty, spread over the whole column."""
        rows = slice(None, None, 1 + len(self.numbers) // _EXCERPT_CELLS)
        return list(filter(None, self.texts(rows)))

    def texts(self, rows: slice) -> list[str]:
        """Returns cells as text, also those that are numbers."""
        words = {} if self.words is None else {0: self.words}
        return Table(self.numbers[:, None], words).texts(0, rows)

    @cached_property
    def is_text(self) -> bool:
        """Whether most of its cells are neither numbers nor patterns, as dates and remarks are."""
        if self.words is None or any(map(_PART_OF_A_PATTERN.search, self.excerpt[:3])):
            return False
        return 2 * sum(map(EventSyntax().is_value, self.excerpt)) < max(1, len(self.excerpt))

    @cached_property
    def is_fractional(self) -> bool:
        """Whether many of its cells are numbers that are not whole."""
        if self.words is None and self.numbers.dtype.kind != "f":
            return False
        fractions = [
            cell
            for cell in self.excerpt
            if re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*(e.*)?|.*e-.*", cell)
        ]
        return len(fractions) > 1 and 3 * len(fractions) > len(self.excerpt)

    @property
    def holds_clicks(self) -> bool:
        """Whether its cells are true and false."""
        if self.numbers.dtype.kind == "b":
            return True
        return self.words is not None and any(cell.lower() in CLICKS for cell in self.excerpt[:1])

    def refuse(self, row: int | np.integer, cause: str) -> NoReturn:
        self.table.refuse(row, cause)

    def as_floats(self) -> NDArray[np.float64]:
        """Returns its numbers, also those such as 007, 0,5 and true. Any other cell gives NaN."""
        return self._with_words_read(_float)

    def _with_words_read(self, read: Callable[[str], float]) -> NDArray[np.float64]:
        values = self.numbers.real.astype(float)
        if self.words is not None:
            rows = np.flatnonzero(self.words)
            words = self.words[rows].tolist()
            known = {word: read(word) for word in set(words)}
            values[rows] = np.fromiter(map(known.__getitem__, words), float, len(rows))
        return values

    def whole(self, what: str = "events") -> WholeNumbers:
        """Returns its cells as whole numbers, with -1 for an empty one.

        Any other cell is refused.

        `what` names the numbers in the error, such as "counts".
        """
        values = self.numbers
        if values.dtype.kind == "c":
            raise InputError("it holds complex numbers, not events; for a matrix, use load_matrix.")
        if self.words is not None:
            values = self._with_words_read(_whole_number)
            if (wrong := np.isnan(values) & self.words.astype(bool)).any():
                self._refuse_word(wrong.argmax(), self.words[wrong.argmax()])
        if values.dtype.kind == "f":
            values = np.where(np.isnan(values), -1, values)
            is_valid = (values >= -1) & (values < 2**53) & (values == np.floor(values))
        else:
            is_valid = (values >= -1) & (values < 2**53) if values.itemsize > 4 else values >= -1
        if not is_valid.all():
            row = is_valid.argmin()
            self.refuse(row, f"has {values[row]:g}, but {what} {_ARE_WHOLE}")
        return smallest(values)

    def _refuse_word(self, row: np.integer, word: str) -> NoReturn:
        if _THOUSANDS.fullmatch(word):
            self.refuse(row, f"has {word}; write whole numbers with no thousands separator")
        if word[:2].lower() in ("0x", "0b"):
            self.refuse(
                row,
                f"has the mask {word[:30]}, whose lowest bit may be the first mode or the last; "
                "write a digit for each mode, first mode first, as 0110",
            )
        if not np.isnan(_float(word)):
            self.refuse(row, f"has {word[:30]}, but events and counts {_ARE_WHOLE}")
        self.refuse(row, f"has {word[:30]!r}, which is not a number; write whole numbers")


def _float(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return CLICKS.get(word.lower(), np.nan)


def _whole_number(word: str) -> float:
    """Returns the whole number in a word, or NaN if it has none or is ambiguous, like 2,000."""
    if word.lower() in CLICKS:
        return CLICKS[word.lower()]
    found = _WHOLE.fullmatch(word)
    return int(found[1]) if found and not _THOUSANDS.fullmatch(word) else np.nan


def smallest(values: NDArray[Any]) -> WholeNumbers:
    """Returns whole numbers, of -1 or more, in the smallest type that holds them."""
    highest = int(values.max(initial=0))
    dtype = next(t for t in (np.int8, np.int16, np.int32, np.int64) if highest <= np.iinfo(t).max)
    return values.astype(dtype, copy=False)


def columns_of(table: Table) -> list[Column]:
    """Returns the columns, without those that have neither a name nor a cell."""
    columns = [
        Column(table.names[j] if table.names else None, j, table.numbers[:, j], words, table)
        for j, words in ((j, table.words.get(j)) for j in range(table.width))
    ]
    if not table.height or (table.lines is None and not table.names):
        return columns
    return [column for column in columns if column.name or not column.is_blank]


def stacked(columns: list[Column], height: int) -> WholeNumbers:
    """Returns the whole numbers of the columns as an array (height, columns)."""
    values: WholeNumbers = np.empty((height, len(columns)), np.int8, order="F")
    for position, column in enumerate(columns):
        numbers = column.whole()
        if numbers.itemsize > values.itemsize:
            values = values.astype(numbers.dtype, order="F")
        values[:, position] = numbers
    return values


def find(columns: list[Column], name: ColumnName, argument: str) -> Column:
    """Returns the column that the caller named. Text is tried as a header, then as a position."""
    found = []
    if isinstance(name, str):
        found = [column for column in columns if column.name == name] or [
            column for column in columns if (column.name or "").lower() == name.strip().lower()
        ]
    if not found and (isinstance(name, int) or name.removeprefix("-").isdecimal()):
        position = int(name) if len(str(name)) < 10 else len(columns)
        position += (columns[-1].position + 1) * (position < 0) if columns else 0
        found = [column for column in columns if column.position == position]
    if len(found) != 1:
        raise InputError(
            f"{argument} names {name!r}, which matches {'several' if found else 'none'} of its "
            f"columns: {short_list(list(map(str, columns)))}; give a header, or a position "
            "counted from 0."
        )
    return found[0]
