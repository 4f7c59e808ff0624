"""Splits the lines of one text table into cells, by the rules that its excerpt shows.

The excerpt is the first and the last lines of the table.
"""

from __future__ import annotations

import csv
import re

from ..labels import whole_numbers
from ..reading import refuse
from .cells import find_separator, split_cells, trimmed
from .syntax import BRACKETS, KET, NUMPY_SCALAR, Syntax
from .text import Line

_QUOTED_OR_PATTERN = re.compile(rf'"[^"]*+"|(?<![\w"])({KET}|{BRACKETS})')
_BESIDE_A_PATTERN = re.compile(r'(?<=\d) *[:=x*] *(?="[|(\[])|(?<=[>)\]]") *[:=x*] *(?=\d)')
_BOTH_PARTS = re.compile(r"(?:[-+]?[\d.]++(?:e[-+]\d++)? ?[-+][\d.]++(?:e[-+]\d++)?j )++", re.ASCII)


class Splitter:
    """Finds the separator of a table, and splits its lines.

    Attributes:
        separator: the character between cells. " " stands for any spaces and tabs.
        excerpt: the cells of the lines from which the separator was found.
    """

    def __init__(
        self, lines: list[Line], height: int, syntax: Syntax, separator: str | None
    ) -> None:
        """Finds the rules from the excerpt `lines`. The whole table has `height` lines."""
        self._syntax = syntax
        quoted = [self._quote_patterns(line) for _, line in lines]
        self.separator = separator or find_separator(quoted, not syntax.holds_entries)
        joins = syntax.holds_entries and not syntax.keeps_all_lines  # in visibilities, - is a blank
        rows = [split_cells(line, self.separator, joins) for line in quoted]
        self._joins_parts = self._has_padded_parts(rows, [number for number, _ in lines], height)
        self.excerpt = list(map(self._joined, rows))

    def split(self, text: str) -> tuple[list[list[str]], list[int] | None]:
        """Returns the rows, and the index of each one's line if a quoted cell spans lines."""
        text = self._quote_patterns(text)
        lines = text.split("\n")
        separator, entries = self.separator, self._syntax.holds_entries
        if separator != " " and "'" not in text and '="' not in text:
            if '"' not in text:
                return [trimmed(line.split(separator)) for line in lines], None
            try:
                return _csv_rows(lines, separator)
            except csv.Error:  # a stray quote, which then harms only its own line
                pass
        if separator == " " and not entries and not any(char in text for char in "\"';"):
            return list(map(str.split, lines)), None
        return [self._joined(split_cells(line, separator, entries)) for line in lines], None

    def _quote_patterns(self, text: str) -> str:
        """Puts patterns such as (1, 2) in quotes, so that their commas are not separators."""
        if self._syntax.holds_entries or not any(char in text for char in "([>"):
            return text
        if "p." in text:
            text = NUMPY_SCALAR.sub(r"\1", text)
        if "'" in text:
            text = text.replace("'", '"')
        text = _QUOTED_OR_PATTERN.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)
        return _BESIDE_A_PATTERN.sub(" ", text) if any(char in text for char in ":=x*") else text

    def _has_padded_parts(self, rows: list[list[str]], lines: list[int], height: int) -> bool:
        """Whether `0.5  +0.25j`, as NumPy pads it, is one entry.

        It is if that reading gives every entry both a real and an imaginary part.
        """
        if not self._syntax.holds_entries or self.separator != " ":
            return False
        shortened = []
        for cells, line in zip(rows, lines, strict=True):
            joined = _with_parts_joined(cells)
            if joined is not None and len(joined) < len(cells):
                shortened.append(line)
            is_data = bool(cells) and self._syntax.is_value(cells[-1])
            if joined is None and is_data and whole_numbers(cells) is None:
                return False
        if shortened and all(len(cells) == height for cells in rows):
            refuse(shortened[0], "may hold entries such as `1 -1j` or pairs of entries; add commas")
        return True

    def _joined(self, cells: list[str]) -> list[str]:
        if not self._joins_parts or all(cell[-1:] in "ij" for cell in cells):
            return cells
        return _with_parts_joined(cells) or cells


def _csv_rows(lines: list[str], separator: str) -> tuple[list[list[str]], list[int] | None]:
    """Returns what `Splitter.split` does, by the rules of CSV."""
    rows = list(map(trimmed, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    if len(rows) == len(lines):
        return rows, None
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    rows, starts = [], [0]
    for cells in reader:
        rows.append(trimmed(cells))
        starts.append(reader.line_num)
    return rows, starts[:-1]


def _with_parts_joined(cells: list[str]) -> list[str] | None:
    text = " ".join(cells).replace("i", "j") + " "
    if not _BOTH_PARTS.fullmatch(text):
        return None
    return text.replace("j ", "j\0").replace(" ", "").split("\0")[:-1]
