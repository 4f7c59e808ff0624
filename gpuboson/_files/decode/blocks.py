"""Reads the rows of a text table, a block of lines at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..reading import check_rows, refuse
from .ends import MOST_CHARACTERS, Span, refuse_long_line
from .frame import RowForm
from .plain_rows import plain_rows, row_labels
from .splitter import Splitter
from .syntax import EventSyntax, ParsedRows, Syntax
from .table import Table, TableBuilder
from .text import Text, end_of_line, line_at

Lines = NDArray[np.int32]  # numbers of lines in the file

_THOUSANDS = re.compile(r"\.000(?!\d)")
_POINT = re.compile(r"\d\.\d")
_PROBED_LINES = 500


class BlockReader:
    """Reads the rows of one table, each block of lines by the fastest method that suits it."""

    def __init__(self, text: Text, syntax: Syntax, splitter: Splitter, form: RowForm) -> None:
        self._text, self._syntax, self._splitter, self._form = text, syntax, splitter, form
        self._builder = TableBuilder()
        self._filled: list[Lines] = []
        self._empty: list[Lines] = [np.zeros(0, np.int32)]
        self._first_with: dict[str, int] = {}  # the first line with a decimal comma, or point

    def read(self, first: Span, last: Span, least_width: int) -> Table:
        """Returns the lines from `first` to `last` as a table of `least_width` columns or more."""
        check_rows(last.index - first.index + 1)
        index = first.index
        for block in _blocks(self._text.body, first.start, last.end):
            count = line_at(block, len(block))
            lines = np.arange(index + 1, index + count + 1, dtype=np.int32)
            if self._text.numbers is not None:
                lines = np.array(self._text.numbers[index : index + count], np.int32)
            index += count
            if len(block) > 2 * MOST_CHARACTERS:
                refuse_long_line(lines[-1])
            if not (self._add_repeats(block, lines) or self._add_plain(block, lines)):
                self._add_cell_by_cell(block, lines)
        if len(self._first_with) == 2:
            refuse(
                self._first_with[","],
                f"has a comma in a number, but line {self._first_with['.']} has a point; use one "
                "throughout",
            )
        table = self._builder.finish(least_width)
        table.lines, table.empty_lines = np.concatenate(self._filled), np.concatenate(self._empty)
        return table

    def _add_repeats(self, block: str, lines: Lines) -> bool:
        """Adds a block of mostly repeated events, parsing each distinct line once.

        Returns False, and adds nothing, if the block is of another kind.
        """
        if self._syntax.holds_entries or len(lines) < _PROBED_LINES:
            return False
        if 2 * len(set(block.split("\n", _PROBED_LINES))) > _PROBED_LINES:
            return False
        texts = block.split("\n")
        positions = {text: position for position, text in enumerate(dict.fromkeys(texts))}
        if any(text.count('"') % 2 for text in positions):
            return False
        rows, _ = self._splitter.split("\n".join(positions))
        has_cells = np.fromiter(map(bool, rows), bool, len(rows))
        order = np.fromiter(map(positions.__getitem__, texts), np.intp, len(texts))
        is_filled = has_cells[order]
        self._empty.append(lines[~is_filled])
        self._filled.append(lines[is_filled])
        if has_cells.any():
            numbers, words, lengths = self._syntax.block(list(filter(None, rows)))
            order = (np.cumsum(has_cells) - 1)[order[is_filled]]
            words = {column: cells[order] for column, cells in words.items()}
            self._builder.add(numbers, words, None if lengths is None else lengths[order], order)
        return True

    def _add_plain(self, block: str, lines: Lines) -> bool:
        """Adds a block of plain numbers, with at most a label on each line, in one call.

        Returns False, and adds nothing, if the block is of another kind.
        """
        plain = self._plain_entries(block) or self._plain_reals(block, len(lines))
        if plain is None:
            return False
        self._builder.add(*plain)
        self._filled.append(lines)
        for mark in "." if self._splitter.separator == "," else ",.":
            if mark in block and not self._form.labels:
                self._first_with.setdefault(mark, lines[line_at(block, block.index(mark)) - 1])
        return True

    def _plain_entries(self, block: str) -> ParsedRows | None:
        """Parses a block of matrix entries with the compiled reader, or returns None."""
        separator, labels = self._splitter.separator, self._form.labels
        has_labels = labels == (0,) and separator != " "
        if not self._syntax.holds_entries or (labels and not has_labels):
            return None
        entries = plain_rows(block, separator, has_labels)
        if entries is None or not has_labels:
            return None if entries is None else (entries, {}, None)
        entries[:, 0] = np.nan
        return entries, {0: row_labels(block, separator)}, None

    def _plain_reals(self, block: str, count: int) -> ParsedRows | None:
        """Parses a block of `count` lines of real numbers, or returns None."""
        if self._form.labels or not block.isascii() or not block.strip():
            return None
        if any(char in block for char in '"(ijnIJ^'):
            return None
        if isinstance(self._syntax, EventSyntax):
            may_have_thousands = not self._syntax.all_decimals and "." in block
            if (may_have_thousands and _THOUSANDS.search(block)) or _has_leading_zeros(block):
                return None
        numbers = _reals(block, self._splitter.separator)
        if numbers is None:
            return None
        loses_digits = not self._syntax.holds_entries and numbers.max() > 1e15
        return None if len(numbers) != count or loses_digits else (numbers, {}, None)

    def _add_cell_by_cell(self, block: str, lines: Lines) -> None:
        rows, starts = self._splitter.split(block)
        lines = lines if starts is None else lines[starts]
        has_cells = np.fromiter(map(bool, rows), bool, len(rows))
        self._empty.append(lines[~has_cells])
        self._filled.append(lines[has_cells])
        rows = list(filter(None, rows))
        if not rows:
            return
        if not self._syntax.holds_entries:
            self._builder.add(*self._syntax.block(rows))
            return
        self._builder.add(*self._syntax.block(rows, self._form.labels))
        may_have_commas = '"' in block or (self._splitter.separator != "," and "," in block)
        for mark in set(",." if may_have_commas else ".") - self._first_with.keys():
            self._note_mark(mark, rows, lines[has_cells])

    def _note_mark(self, mark: str, rows: list[list[str]], lines: Lines) -> None:
        """Notes the first line whose entries have this decimal mark."""
        for cells, line in zip(rows, lines.tolist(), strict=True):
            entries = "\0".join(cells[: self._form.end])
            if mark in entries and (mark == "," or _POINT.search(entries)):
                self._first_with[mark] = line
                return


def _blocks(body: str, start: int, stop: int) -> Iterator[str]:
    """Yields the text in blocks of whole lines. No block ends within quotes."""
    size = min(max((stop - start) // 50, 2**15), 2**20)
    while start <= stop:
        end = end_of_line(body, min(start + size, stop))
        quotes = body.count('"', start, end) if body.find('"', start, end) >= 0 else 0
        for _ in range(100):
            if quotes % 2 == 0 or end >= stop:
                break
            end, previous = end_of_line(body, end + 1), end
            quotes += body.count('"', previous, end)
        yield body[start:end]
        start = end + 1


def _reals(block: str, separator: str) -> NDArray[Any] | None:
    """Parses lines of real numbers with decimal points, or returns None. NumPy is the fallback."""
    if separator != "," and "," in block:
        return None
    numbers = plain_rows(block, separator)
    if numbers is not None:
        return numbers.real.copy()
    delimiter = None if separator == " " else separator
    try:
        return np.loadtxt(block.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None


def _has_leading_zeros(text: str) -> bool:
    """Whether a number starts like 01. This is ten times faster than a regular expression."""
    codes = np.frombuffer(f" {text} ".encode(), np.uint8)
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    positions = np.flatnonzero((codes[1:-1] == ord("0")) & digit[2:] & ~digit[:-2])
    return not set(codes[positions].tobytes()) <= set(b".+-eE")
