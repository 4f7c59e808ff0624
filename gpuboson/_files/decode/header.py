"""Finds the header among the lines above the rows of a text table."""

from __future__ import annotations

import re
import string
from dataclasses import dataclass

from ..labels import is_numbering, numbered_series, whole_numbers, words_of
from ..reading import refuse
from .frame import Row, RowForm, first_cells_differ

_NUMBER_AFTER_WORD = re.compile(r"([A-Za-z])\0(\d+\)?)(?=\0|$)")
_NOT_IN_A_ROW = re.compile(
    r"(?!NaN)[A-Za-z]{3}|=|:$|\d:\d\d|\d([-/.])\d\d?\1\d{2,4}\b|\d[ *]?[xX*] ?\d+$"
)
_CLOCK = re.compile(r"\d:\d")
_UNIT = re.compile(r"[(\[].*[)\]]|-?")


@dataclass
class Header:
    """The column names, the `line` that has them, and the `lines` that surely hold no data."""

    names: list[str]
    line: int
    lines: list[int]


def find_header(above: list[Row], rows: list[Row], form: RowForm) -> Header | None:
    """Returns the header among the lines `above` the first `rows`, if there is one."""
    spaced = form.spaced
    for index in reversed(range(max(0, len(above) - 3), len(above))):
        row, later = above[index], above[index + 1 :]
        if index and form.is_headed_by(above[index - 1]) and _may_be_units(row):
            return _with_units(above[index - 1], row)
        names = aligned_names(row.cells, rows, form, spaced)
        if names is None:
            series = numbered_series(row.cells).values()
            is_all_numbered = any(len(positions) == len(row.cells) for positions in series)
            if series and not row.values and (is_all_numbered or not spaced):
                longest = max(rows, key=lambda other: len(other.cells))
                refuse(
                    longest.line,
                    f"has {len(longest.cells)} cells, but the header in line {row.line} has "
                    f"{len(row.cells)}; give every column a name",
                )
            continue
        numbers = sorted(set(whole_numbers(row.numbers) or ()))
        may_be_row = len(numbers) > 1 and not is_numbering(numbers)
        may_be_row = may_be_row or len(set(row.cells)) == 1 < len(row.cells)
        header = Header(names, row.line, [] if may_be_row else [row.line])
        if index and not spaced and _continues(above[index - 1], row):
            upper = ""
            for position, name in enumerate(row.cells):  # a merged cell has its text on the left
                upper = "".join(above[index - 1].cells[position : position + 1]) or upper
                header.names[position] = f"{upper} {name}".strip()
            header.lines.append(above[index - 1].line)
        elif index and len(set(above[index - 1].cells[1:])) == 1 < len(above[index - 1].cells) - 1:
            header.lines.append(above[index - 1].line)  # pandas repeats the name of the values
        is_mode = any(0 in positions for positions in numbered_series(names).values())
        if [len(line.cells) for line in later] == [1] and first_cells_differ(rows) and not is_mode:
            is_cut = any(rest.cells[0].startswith(later[0].cells[0]) for rest in rows)
            is_printed = not names[0] and (spaced or not is_cut)
            if is_printed or row.numbers or len(header.lines) > 1:  # else it may be a damaged row
                header.lines.append(later[0].line)
            header.names[0] = later[0].cells[0]  # pandas puts the name of the index below
        return header
    return None


def _may_be_units(row: Row) -> bool:
    """Whether a line below a complete header may hold units, since it cannot be a header itself."""
    cells = row.cells[bool(row.indent) :]
    is_partial = len(set(cells)) < len(cells) or any(map(_UNIT.fullmatch, cells))
    return is_partial and not row.numbers


def _with_units(names: Row, units: Row) -> Header:
    """Returns the header with the units added to its names.

    The line of units counts as a part of the header only if all are in brackets. Otherwise it may
    be a damaged row, and is reported.
    """
    header = Header(list(names.cells), names.line, [names.line])
    for position, unit in enumerate(units.cells[: len(names.cells)]):
        if words_of(unit) and unit.lower() not in ("#", "n/a"):
            unit = f"({unit})" if unit.endswith("pi") else unit.replace("1/", "/")
            header.names[position] = f"{names.cells[position]} {unit}".strip()
    if all(_UNIT.fullmatch(unit) and unit != "-" for unit in units.cells):
        header.lines.append(units.line)
    return header


def _continues(upper: Row, lower: Row) -> bool:
    """Whether two lines are one header: `re,re,im,im` over `0,1,0,1`, or names over units."""
    names = [cell for cell in lower.cells if cell]
    incomplete = len(set(names)) < len(names) or all(map(_UNIT.fullmatch, names))
    is_merged = len(upper.cells) - upper.cells.count("") > 1 and len(set(names)) < len(names)
    if is_merged:
        return len(upper.cells) <= len(lower.cells)
    return incomplete and len(upper.cells) == len(lower.cells)


def aligned_names(
    cells: list[str], rows: list[Row], form: RowForm, spaced: bool
) -> list[str] | None:
    """Returns a name for each column of `rows`, or None if `cells` cannot be their header."""
    longest = max(len(row.cells) for row in rows)
    if spaced and len(cells) > longest:  # such as `out 1 out 2`
        cells = _NUMBER_AFTER_WORD.sub(r"\1 \2", "\0".join(cells)).split("\0")
    named = len(cells) - next(position for position, cell in enumerate([*cells, "end"]) if cell)
    if len(cells) >= form.end and named:
        too_long = spaced and len(cells) > longest and not numbered_series(cells)
        return None if too_long else list(cells)
    lacks_corner = all(len(row.cells) == len(cells) + 1 for row in rows)
    if not lacks_corner or not first_cells_differ(rows):
        return None
    first_cells = whole_numbers([row.cells[row.indent] for row in rows])
    counts_up = first_cells is not None and is_numbering(first_cells)
    if numbered_series(cells):
        plausible = first_cells is None or counts_up or spaced
    else:
        has_labels = first_cells is None and not _CLOCK.search(rows[0].cells[rows[0].indent])
        plausible = len(cells) > 1 and (has_labels or (counts_up and len(rows) > 3))
    return ["", *cells] if plausible else None


def refuse_damaged_rows(others: list[Row], header: Header | None, rows: list[Row]) -> None:
    """Refuses a title, header or note that has no word in it, and about as many digits as a row."""

    def digits(line: Row) -> int:
        return sum(map("".join(line.cells[:100]).count, string.digits))

    for row in others:
        text = " ".join(row.cells[:100])
        is_units = header and row.line == header.line + 1 and not row.values  # such as s,0/1,0/1
        if is_units and len(set(row.cells)) < len(row.cells):
            continue
        if min(map(len, row.cells)) > 2 and _shape(row) == _shape(rows[0]) and not rows[0].texts:
            _refuse_as_damaged(row)
        if _NOT_IN_A_ROW.search(text) or digits(row) < 3:
            continue
        if all(digits(row) < 0.6 * digits(other) for other in rows[:5]):
            continue
        if header and row.line in (header.line, *header.lines):
            names = list(filter(None, row.cells))
            are_names = all(name[0].isalpha() or name.isdecimal() for name in names)
            if are_names or numbered_series(names):
                continue
        _refuse_as_damaged(row)


def _shape(row: Row) -> list[str]:
    """Returns the cells without their signs, with 0 for each digit and each letter like one."""
    return [re.sub(r"[\dOolI]", "0", cell.lstrip("+-")) for cell in row.cells[:100]]


def _refuse_as_damaged(row: Row) -> None:
    text = " ".join(row.cells[:40])[:40]
    refuse(row.line, f"({text!r}) seems to be a damaged row; correct it, or start it with #")
