"""Reads each line of a text matrix as cells, and each cell as a number if it is one."""

from __future__ import annotations

import re
from dataclasses import dataclass

from .._base import native
from .cells import split_cells
from .expressions import parse_entry
from .reading import Line, refuse

DATE = re.compile(r"\s*+\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ t][\d:.]*)?\s*$")
_NAME = re.compile(r"\s*+(?:im|i|j) ?\d+\s*$")  # a column's, not the unit times a number
_ACCOUNTING = re.compile(r"\s*+\([\d.,]++\)\s*$")
_BOTH_PARTS = re.compile(r"(?:[-+]?[\d.]++(?:e[-+]\d++)? ?[-+][\d.]++(?:e[-+]\d++)?j )++", re.ASCII)
_SPELLINGS = (
    (",", ",", "."),
    (" ", " + ", "+"),
    (" ", " - ", "-"),
    ("^", "*^", "e"),
    ("m", "im", "i"),
    ("i", "i", "j"),
    ("*", "*j", "j"),
    (" ", " j", "j"),
)
_POINT = re.compile(r"\d\.\d")
INTEGER = re.compile(r"\s*+\d{1,9}\s*$")
NOT_A_LABEL = re.compile(
    r"\s*+(?:[-+(]*\d*[.,]\d|[-+]?\d+[-+*/^]|#|n/?a\s*$|\.\.\.|null|none|total|sum\b)"
)


@dataclass
class Row:
    line: int
    cells: list[str]
    values: list[complex | None]  # None for a cell that is no number
    whole: bool  # whether all are numbers, but perhaps the first

    @property
    def labelled(self) -> bool:
        return self.values[0] is None

    @property
    def shape(self) -> tuple[bool, int]:
        return self.labelled, len(self.cells)


def parse_rows(lines: list[Line], separator: str) -> list[Row]:
    split = [(line[0], cells) for line in lines if (cells := split_cells(line, separator))]
    if blank := min((_leading_blanks(cells) for _, cells in split[len(split) // 2 :]), default=0):
        split = [(n, cells[min(blank, _leading_blanks(cells)) :]) for n, cells in split]
    if separator == " ":
        split = _with_parts_joined(split)
    rows = [_row(number, cells) for number, cells in split]
    _drop_remarks(rows)
    _check_signs(rows)
    numeric = [(row.line, "".join(row.cells[row.labelled :])) for row in rows if row.whole]
    if (comma := next((n for n, text in numeric if "," in text), None)) and (
        point := next((n for n, text in numeric if "." in text and _POINT.search(text)), None)
    ):
        refuse(comma, f"has a comma in a number, but line {point} has a point; use one throughout")
    return rows


def _drop_remarks(rows: list[Row]) -> None:
    """Cuts off columns of words to the right of all the numbers."""
    if sum(row.whole for row in rows) > len(rows) / 2 and all(
        row.values[-1] is not None for row in rows[len(rows) // 2 :]
    ):
        return
    ends = [
        max((j + 1 for j, v in enumerate(row.values) if v is not None), default=0) for row in rows
    ]
    width = max(ends, default=0)
    for row, end in zip(rows, ends, strict=True):
        if (
            end == width > 1
            and not any(map(NOT_A_LABEL.match, row.cells[width:]))
            and len(rows) > 1
        ):
            del row.cells[width:], row.values[width:]
            row.whole = None not in row.values[1:]


def _check_signs(rows: list[Row]) -> None:
    for row in rows:
        if row.whole and row.cells[-1].rstrip()[-2:] != "j)" and "(" in "".join(row.cells):
            for cell in filter(_ACCOUNTING.match, row.cells):
                refuse(
                    row.line,
                    f"has {cell.strip()}, which a spreadsheet means as negative; write its sign",
                )


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate([*cells, "end"]) if cell.strip())


def _row(number: int, cells: list[str]) -> Row:
    first = _value(cells[0])
    rest = _read_quickly(cells[1:]) or [_value(cell) for cell in cells[1:]]
    whole = None not in rest and (bool(rest) or first is not None)
    return Row(number, cells, [first, *rest], whole)


def _read_quickly(cells: list[str]) -> list[complex | None] | None:
    """Most lines need only to be spelled as Python spells numbers, which is 20 times faster."""
    given = text = "\0".join(cells)
    if "_" in text or not text.isascii():
        return None
    for sign, old, new in _SPELLINGS:
        if sign in text:  # a search for one character is far faster than for two
            text = text.replace(old, new)
    if native.module is not None and (values := native.module.read_numbers(text)) is not None:
        return list(values)
    try:
        return list(map(complex, cells if text is given else text.split("\0")))
    except ValueError:
        return None


def _value(cell: str) -> complex | None:
    return None if DATE.match(cell) or _NAME.match(cell) else parse_entry(cell.replace(",", "."))


def _with_parts_joined(split: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """NumPy pads `0.5  +0.25j`. That is one entry only if, read so, every entry has both parts."""
    joined = []
    for number, cells in split:
        text = " ".join(cells).replace("i", "j") + " "
        if _BOTH_PARTS.fullmatch(text):
            cells = text.replace("j ", "j\0").replace(" ", "").split("\0")[:-1]
        elif _value(cells[-1]) is not None and not all(map(INTEGER.match, cells)):
            return split
        joined.append((number, cells))
    if all(len(cells) == len(split) for _, cells in split) and joined != split:
        changed = next(
            (n for (n, old), (_, new) in zip(split, joined, strict=True) if len(new) < len(old)), 0
        )
        if changed:
            refuse(changed, "may hold entries such as `1 -1j` or pairs of entries; add commas")
    return joined
