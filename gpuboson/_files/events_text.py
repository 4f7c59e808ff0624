"""Reads a list of events from text, as a table of whole numbers and what the text says of them."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.types import Floats
from .cells import find_separator, split_cells
from .reading import Line, numbered_lines, refuse

Table = NDArray[np.int64]

_BLANK = -0.5  # an empty cell, while a line is read

_PATTERN = re.compile(r'\|[\d,;\s."]*+>|\([-\d,;\s."]*+\)|\[[-\d,;\s."]*+\]')
_ONLY_PUNCTUATION = re.compile(r"(?!.*?(?:\(\)|\[\]))[][(){}\s,;]*$|\w*\([{\[]\s*$")
_STARTS_A_NUMBER = re.compile(r"""[\s"',;]*+[-+]?\.?\d[-+\d.e]*+["']?(?:[\s,;|]|$)""")
_ROLES = {
    "count": r"counts?|n|freq\w*|coinc\w*|occurr?ences?|hits|events|shots|multiplicity",
    "probability": r"probability",
    "input": r"input_\d+",
    "other": r"|unnamed.*|index|id|no\.?|shot|event|sample|trial|time.*|date|prob\w*|rate|err\w*"
    r"|remarks?|notes?|comments?|label|status",
}


_NOT_VALUES = "|".join(_ROLES.values())


@dataclass
class Events:
    """Attributes:
    values: a row for each line, ending in -1 if it is short.
    layout, one_based: where the text settles them.
    named: whether it is settled that no column of `values` is a count or an index.
    """

    values: Table
    lines: list[int]
    layout: str | None = None
    one_based: bool | None = None
    named: bool = False
    counts: Table | None = None
    probabilities: Floats | None = None
    inputs: Table | None = None


def read_events(data: bytes, mode_count: int | None) -> Events:
    lines, comments = numbered_lines(data)
    lines = [line for line in lines if not _ONLY_PUNCTUATION.match(line[1])]
    if not lines:
        raise InputError("it holds no events; write one on each line.")
    if _holds_patterns(lines[len(lines) // 2][1]) or _holds_patterns(lines[-1][1]):
        return _patterns(lines)
    separator = find_separator(lines)
    start = next((i for i, line in enumerate(lines) if _is_data(line, separator)), len(lines))
    start += _numbers_the_columns(lines[start : start + 50], separator)
    stop = len(lines)
    while stop > start and not re.search(r"\d", lines[stop - 1][1]):
        stop -= 1
    body = lines[start:stop]
    above = lines[:start] or [line for line in comments if body and line[0] < body[0][0]]
    names = [n.strip() for n in split_cells(above[-1], separator)] if above else []
    if not body and not re.fullmatch(r"(photon|mode)_0|probability", names[0] if names else ""):
        refuse(lines[0][0], "is not an event; write whole numbers, such as 1,0,2 or |1,0,2>")
    return _columns(body, separator, names, mode_count)


def _holds_patterns(text: str) -> bool:
    """As against a title such as `run (3) of the chip`."""
    gaps = _PATTERN.split(text)
    return len(gaps) > 1 and not re.search(r"[a-z]{3}(?![a-z]*+\()", "".join(gaps))


def _is_data(line: Line, separator: str) -> bool:
    cells = [cell for cell in split_cells(line, separator) if cell.strip()]
    numbers = sum(bool(_STARTS_A_NUMBER.match(cell)) and cell.count("-") < 2 for cell in cells)
    half = 0 < 2 * numbers == len(cells)
    return 2 * numbers > len(cells) or (half and cells[0].strip().isdecimal())


def _numbers_the_columns(lines: list[Line], separator: str) -> bool:
    """Whether the first line is a header 0,1,2,... and no event, as pandas writes one."""
    first, *rest = [[cell.strip() for cell in split_cells(line, separator)] for line in lines] or [
        []
    ]
    names = first[first[:1] == [""] :]
    if names not in ([str(i + base) for i in range(len(names))] for base in (0, 1)) or not rest:
        return False
    if len(names) < len(first):
        return bool(rest[0][0])
    return len(names) > 3 and not any(
        names[-1] in cells or len(set(cells)) == len(cells) for cells in rest
    )


def _number(line: int, cell: str) -> float:
    try:
        return float(cell.replace(",", ".")) if cell.strip() else _BLANK
    except ValueError:
        refuse(line, f"has {cell.strip()[:30]!r}, which is not a number; write whole numbers")


def _padded(rows: list[list[float]], width: int = 0) -> Floats:
    width = max(width, max(map(len, rows), default=0))
    if len(rows) * width > 2**26 + 50 * sum(map(len, rows)):
        raise InputError("its lines differ vastly in length; write one event on each line.")
    return np.array([row + [-1] * (width - len(row)) for row in rows], float).reshape(
        len(rows), width
    )


def whole_numbers(table: Floats, lines: list[int], least: int = -1) -> Table:
    blank = table == _BLANK
    if (holes := (blank[:, :-1] & (table[:, 1:] >= 0)).any(axis=1)).any():
        refuse(lines[int(holes.argmax())], "has an empty cell before a number; fill it in")
    table = np.where(blank, -1, table)
    good = (table >= least) & (table < 2**53) & (table == np.floor(table))
    if not good.all():
        row, column = np.unravel_index(np.argmin(good), table.shape)
        found = (
            "a missing or negative count" if table[row, column] == -1 else f"{table[row, column]:g}"
        )
        refuse(lines[row], f"has {found}; events are whole numbers, 0 or more, not rates")
    return table.astype(np.int64)


def _patterns(lines: list[Line]) -> Events:
    """Kets or tuples, each perhaps with a count before or after it."""
    rows: list[list[float]] = []
    counts, numbers, kets = [], [], False
    for number, text in lines:
        patterns, gaps = _PATTERN.findall(text), _PATTERN.split(text)
        if not patterns or not (rows or _holds_patterns(text)):
            if re.search(r"\d" if rows else r"^\W*+\d[\W\d]*$|^\W*[|(\[]\s*+\d", text):
                refuse(number, "is not an event like the others; write it as (1, 2, 3) or |1,0,2>")
            continue
        beside = [re.sub(r"^\w*\(", "", gap).strip(" \t,;:\"'{}[]()=x") for gap in gaps]
        for index, pattern in enumerate(patterns):
            inner, kets = pattern[1:-1].strip(), kets or pattern[0] == "|"
            digits = pattern[0] == "|" and inner.isdecimal()
            cells = list(inner) if digits else re.findall(r'[^,;\s"]+', inner)
            rows.append([_number(number, cell) for cell in cells])
            numbers.append(number)
            counts.append((beside[index] if index == 0 else "", beside[index + 1]))
    before, after = ([pair[side] for pair in counts] for side in (0, 1))
    if not any(after) and before[1:] in (
        [str(i + s) for i in range(1, len(before))] for s in (0, 1)
    ):
        before = []  # it numbers the lines
    events = Events(
        whole_numbers(_padded(rows), numbers), numbers, "occupations" if kets else None, named=True
    )
    if any(texts := after if any(after) else before):
        for number, text in zip(numbers, texts, strict=True):
            if re.fullmatch(r"\d+[.,]\d{3}", text):
                refuse(number, f"has the count {text}; write it with no thousands separator")
        table = np.array([[_number(*pair)] for pair in zip(numbers, texts, strict=True)])
        events.counts = whole_numbers(table, numbers, 0)[:, 0]
    return events


def _columns(body: list[Line], separator: str, names: list[str], mode_count: int | None) -> Events:
    numbers = [number for number, _ in body]
    sample = [split_cells(line, separator) for line in body[:100]]
    names = _header(names, max(map(len, sample), default=len(names)))
    roles = [next((r for r, p in _ROLES.items() if re.fullmatch(p, n)), "value") for n in names]
    digits = _string_length(sample, roles, mode_count)
    if digits and not roles:
        roles = ["value", "count"][: len(sample[0])]
    table = None if digits else _quickly(body, separator)
    if table is None or table.shape[1] < len(roles):
        rows = [_row(line[0], split_cells(line, separator), roles, digits) for line in body]
        table = _padded(rows, len(roles))
        if not roles:  # a column that is empty throughout is only spacing
            table = table[:, ((table != _BLANK) & (table != -1)).any(axis=0)]
    if digits:
        roles[roles.index("value") : roles.index("value") + 1] = ["value"] * digits
    if roles and table.shape[1] != len(roles):
        long = numbers[int(np.argmax(table[:, -1] != -1))]
        refuse(long, f"does not have the {len(roles)} cells of the header or first line; mend it")

    def of(role: str) -> Floats:
        return table[:, [j for j, own in enumerate(roles) if own == role]]

    events = Events(whole_numbers(of("value") if roles else table, numbers), numbers)
    events.named = bool(roles)
    own = [name for name, role in zip(names, roles, strict=False) if role == "value"]
    if digits or (own and own == [f"mode_{i}" for i in range(len(own))]):
        events.layout = "occupations"
    elif names and own == [f"photon_{i}" for i in range(len(own))]:
        events.layout, events.one_based = "modes", False
    if "count" in roles:
        events.counts = whole_numbers(of("count"), numbers, 0)[:, 0]
    if "input" in roles:
        events.inputs = whole_numbers(of("input"), numbers, 0)
    if "probability" in roles:
        events.probabilities = of("probability")[:, 0]
        if (events.probabilities < 0).any():
            refuse(numbers[int(np.argmin(events.probabilities))], "is cut short; mend or remove it")
    return events


def _header(names: list[str], width: int) -> list[str]:
    """Returns the names of the columns, or none if the line above the events is a title."""
    ours = "".join(names[:1]) in ("photon_0", "mode_0")
    remarks = len(names) > width and all(re.fullmatch(_NOT_VALUES, name) for name in names[width:])
    return names if len(names) == width or ours or remarks else []


def _string_length(sample: list[list[str]], roles: list[str], mode_count: int | None) -> int:
    """The length of patterns written as one string of digits, such as 0110; else 0."""
    if not sample or (roles.count("value") != 1 if roles else len(sample[0]) > 2):
        return 0
    column = roles.index("value") if roles else 0
    strings = ["".join(cells[column : column + 1]).strip() for cells in sample]
    length = len(strings[0])
    if length < 2 or not all(s.isdecimal() and len(s) == length for s in strings):
        return 0
    plainly = length > 6 or length == mode_count or any(s[0] == "0" for s in strings)
    return length if plainly else 0


def _row(line: int, cells: list[str], roles: list[str], digits: int) -> list[float]:
    row: list[float] = []
    for cell, role in zip(cells, itertools.chain(roles, itertools.repeat("value")), strict=False):
        if role == "value" and digits:
            if len(cell.strip()) != digits:
                refuse(line, f"has a pattern of other than {digits} digits; mend it")
            row += [_number(line, digit) for digit in cell.strip()]
        else:
            row.append(0 if role == "other" else _number(line, cell))
    return row


def _quickly(body: list[Line], separator: str) -> Floats | None:
    """NumPy reads a plain table 10 times faster."""
    try:
        delimiter = None if separator == " " else separator
        return (
            np.loadtxt((text for _, text in body), delimiter=delimiter, comments=None, ndmin=2)
            if body
            else None
        )
    except ValueError:
        return None
