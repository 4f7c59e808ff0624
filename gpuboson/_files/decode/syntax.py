"""The syntax of cells in a matrix and in a list of events: which are data, and their values."""

from __future__ import annotations

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .expressions import parse_entry
from .plain_rows import plain_rows
from .table import Words, lengths_of, padded

# Numbers, words and lengths, as `TableBuilder.add` takes them.
ParsedRows = tuple[NDArray[Any], dict[int, Words], NDArray[np.int32] | None]

DATE = re.compile(r"\s*+\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ tT][\d:.]*)?\s*$")
KET = r"\|[\d,;\s.]*+>"
BRACKETS = r"\([-\d,;\s.]*+\)|\[[-\d,;\s.]*+\]"
# A whole event as a key or a header. Shorter strings of digits may be numbers of rows or modes.
PATTERN = re.compile(
    rf"{KET}|{BRACKETS}|\d++(?:, *+\d++|[-; ]\d\d?\b)++|0\d++|[0-6]{{4,}}", re.ASCII
)
NUMPY_SCALAR = re.compile(r"(?:np|numpy)\.(?:u?int|float)\d*\(([-\d.e+]*+)\)")
IN_PARENTHESES = re.compile(r"\s*+\([\d.,]++\)\s*$")  # a spreadsheet's way to write a negative


class Syntax(ABC):
    """Turns cells of text into numbers. A cell that is not a number stays text, called a word."""

    holds_entries: bool  # whether the cells are entries of a matrix, and not events
    keeps_all_lines = False  # whether a text table is kept as typed, with its titles and header

    @abstractmethod
    def is_value(self, cell: str) -> bool:
        """Whether a stripped cell is data, and not a label, a time or a remark."""

    @abstractmethod
    def number(self, cell: str) -> complex | None:
        """Returns the number that a stripped cell holds, or None."""

    def are_values(self, cells: list[str]) -> bool:
        """Whether a quick test shows all the cells to be values. False proves nothing."""
        return all(map(str.isdecimal, cells))

    def numbers(self, cells: list[str]) -> NDArray[Any] | None:
        """Returns the cells as numbers if a fast path reads them all, or else None."""
        return None

    def block(self, rows: list[list[str]], labels: Collection[int] = ()) -> ParsedRows:
        """Parses rows of cells. The columns `labels` stay text, even if they look like numbers."""
        lengths = lengths_of(rows)
        words = {j: _take_column(rows, j) for j in labels}
        cells = list(itertools.chain.from_iterable(rows))
        values = self.numbers(cells)
        if values is None:
            values, flat_words = self._one_by_one(cells)
            words |= _words_by_column(flat_words, lengths)
        numbers = padded(values, lengths, math.nan)
        words = {j: column for j, column in words.items() if column.any()}
        for j in words.keys() & labels:
            numbers[:, j] = math.nan
        return numbers, words, None if numbers.size == len(cells) else lengths

    def _one_by_one(self, cells: list[str]) -> tuple[NDArray[Any], Words | None]:
        """Reads each distinct cell once. Returns their numbers, and any words."""
        numbers: dict[str, complex] = {}
        words: dict[str, str] = {}
        for cell in set(cells):
            plain = cell.strip()
            number = self.number(plain) if plain else math.nan
            numbers[cell] = math.nan if number is None else number
            if number is None or (self.holds_entries and plain.isalpha()):  # `im` may be a label
                words[cell] = plain
        dtype = complex if self.holds_entries else float
        values = np.fromiter(map(numbers.__getitem__, cells), dtype, len(cells))
        return values, np.fromiter(map(words.get, cells), object, len(cells)) if words else None


def _take_column(rows: list[list[str]], column: int) -> Words:
    """Returns the cells of a column, and replaces them with "0" in `rows`."""
    words = np.empty(len(rows), object)
    for index, row in enumerate(rows):
        if column < len(row):
            words[index], row[column] = row[column].strip() or None, "0"
    return words


def _words_by_column(flat: Words | None, lengths: NDArray[np.int32]) -> dict[int, Words]:
    if flat is None:
        return {}
    grid = padded(flat, lengths, None)  # type: ignore[arg-type]
    return {j: grid[:, j].copy() for j in np.flatnonzero(grid.astype(bool).any(axis=0)).tolist()}


def _plain_cells(text: str, count: int) -> NDArray[np.complex128] | None:
    """Parses `count` plain numbers that are separated by zero bytes, or returns None."""
    row = plain_rows(text, "\0")
    return row.ravel() if row is not None and row.size == count else None


class EntrySyntax(Syntax):
    """The entries of a matrix: complex numbers and expressions, with decimal points or commas."""

    holds_entries = True

    _PLAIN = re.compile(
        r"\(?[-+]?[\d.,]*\d[\d.,]*+(?:[eE][-+]?\d+)?(?: ?[-+][-+\d.,eE ]*+)?[ij]?\)?"
    )
    _LABEL = re.compile(r"(?:im|i|j) ?\d+", re.IGNORECASE)  # a label, not i times a number
    _SPELLINGS = (  # a character to search for first, the old text, and the new text
        (",", ",", "."),
        (" ", " + ", "+"),
        (" ", " - ", "-"),
        ("^", "*^", "e"),
        ("m", "im", "i"),
        ("i", "i", "j"),
        ("*", "*j", "j"),
        (" ", " j", "j"),
    )

    def is_value(self, cell: str) -> bool:
        if len(cell) < 100 and self._PLAIN.fullmatch(cell):
            return not DATE.match(cell)
        return self.number(cell) is not None

    def are_values(self, cells: list[str]) -> bool:
        return _plain_cells("\0".join(cells), len(cells)) is not None

    def number(self, cell: str) -> complex | None:
        if DATE.match(cell) or self._LABEL.fullmatch(cell) or IN_PARENTHESES.match(cell):
            return None
        values = self._spelled_as_python(cell, 1)
        return values[0] if values else parse_entry(cell.lower().replace(",", "."))

    def numbers(self, cells: list[str]) -> NDArray[Any] | None:
        text = "\0".join(cells)
        if (plain := _plain_cells(text, len(cells))) is not None:
            return plain
        values = self._spelled_as_python(text, len(cells))
        return None if values is None else np.array(values, complex)

    def _spelled_as_python(self, text: str, count: int) -> Sequence[complex] | None:
        """Parses `count` cells by respelling them for Python's `complex`, or returns None.

        That serves most cells, and is 20 times faster than the parser of expressions.
        """
        if "_" in text or not text.isascii():
            return None
        text = text.lower()
        for char, old, new in self._SPELLINGS:
            if char in text:  # a search for one character is far faster than for two
                text = text.replace(old, new)
        if "(" in text and text.count("(") != text.count("j)"):
            return None
        try:
            values = list(map(complex, text.split("\0")))
        except ValueError:
            return None
        return values if len(values) == count else None


class EventSyntax(Syntax):
    """The cells of a list of events: numbers, clicks, and whole patterns such as |1,0,2>.

    A cell stays text if a number would lose a part of it: the leading zero of 0110, the digits of a
    long pattern, or the separator of 2,000.
    """

    holds_entries = False

    _VALUE = re.compile(
        rf"[-+]?[.,]?\d[-\d.,;\s]*+(?:e[-+]?\d+)?|{KET}|{BRACKETS}|[(\[]np\..*|true|false|nan?"
        r"|0[xb][\da-f]+",
        re.IGNORECASE,
    )
    _NUMBER = re.compile(r"[-+]?(?!0\d|\d{16})(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
    # A date, or the unit (-) of a dimensionless number.
    _OTHER = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d{4}|[(\[]-[)\]]")
    _MISSING = frozenset(["nan", "NaN", "NA", "<NA>", "None", "null"])

    def __init__(self, all_decimals: bool = False) -> None:
        """`all_decimals` is whether every number has decimals, so that 2.000 and 2,000 are 2."""
        self.all_decimals = all_decimals

    def is_value(self, cell: str) -> bool:
        return cell.isdecimal() or bool(self._VALUE.fullmatch(cell) and not self._OTHER.match(cell))

    def number(self, cell: str) -> complex | None:
        if self.all_decimals:
            cell = cell.replace(",", ".")
        elif cell.endswith(".000") and cell != "0.000":
            return None
        if self._NUMBER.fullmatch(cell):
            return float(cell)
        return math.nan if cell in self._MISSING else None
