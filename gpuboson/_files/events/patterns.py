"""Reads a column of patterns. A pattern is a whole event in one cell: |1,0,2>, (0, 2) or 102."""

from __future__ import annotations

import re

import numpy as np

from ..._base.errors import InputError
from ..decode.syntax import NUMPY_SCALAR
from ..decode.table import TableBuilder, lengths_of, padded
from .columns import Column, WholeNumbers, smallest
from .hints import EventHints

_BLOCK_ROWS = 4096
_LONGEST_MODE_NUMBER = 6  # digits
_LIST = re.compile(r"[|(\[].*|\d++(?:[-; ]++\d++|, *+\d++)++[,;]?", re.DOTALL)
_DECIMAL_COMMA = re.compile(r"\d+,\d+")
_ONE_LIST = r"[-\d,;. ]*+"
_VALID_LIST = re.compile(rf"\({_ONE_LIST}\)|\[{_ONE_LIST}\]|\|{_ONE_LIST}>|\d{_ONE_LIST}|-1|", re.A)
_DASH = re.compile(r"(?<=\d)-")
_PUNCTUATION = str.maketrans("()[]|>,;", " " * 8)


def holds_lists(column: Column, alone: bool = False) -> bool:
    """Whether most cells list several numbers.

    A cell such as 0,5 counts as a list only if `alone`, which says that no other column can hold
    the events.
    """
    if column.words is None or column.is_text:
        return False
    lists = [cell for cell in column.excerpt if _LIST.fullmatch(cell)]
    if not alone:
        lists = [cell for cell in lists if not _DECIMAL_COMMA.fullmatch(cell)]
    return 2 * len(lists) > len(column.excerpt) or (alone and bool(lists))


def holds_digit_strings(column: Column, hints: EventHints) -> bool:
    """Whether most cells have a digit for each mode, such as 0110, and are not mode numbers."""
    cells = [cell for cell in column.excerpt if cell.isdecimal()]
    if 2 * len(cells) <= len(column.excerpt) or hints.layout == "modes":
        return False
    lengths = sorted(map(len, cells))
    length = lengths[len(lengths) // 2]
    if length < 2 or 10 * lengths.count(length) < 7 * len(lengths):
        return False
    if hints.modes is not None and length == len(str(hints.modes)) != hints.modes:
        return hints.layout == "occupations"  # with twelve modes, 07 is a mode number
    has_zeros = any(cell[0] == "0" for cell in cells)
    is_too_long = length > _LONGEST_MODE_NUMBER or length == hints.modes
    return has_zeros or is_too_long or hints.layout == "occupations"


def holds_patterns(column: Column, hints: EventHints) -> bool:
    """Whether the cells are lists or strings of digits, given that no other column has events."""
    return holds_lists(column, alone=True) or holds_digit_strings(column, hints)


def refuse_lost_zeros(column: Column, modes: int | None) -> None:
    """Refuses strings of digits that were read as numbers before they were saved."""
    cells = column.excerpt
    lengths = {len(cell) for cell in cells}
    if len(lengths) > 1 and all(cell.isdecimal() and max(cell) < "5" for cell in cells):
        longest = max(lengths)
        if longest > len(str(modes)) if modes else longest > 3:
            raise InputError(
                f"{column} seems to hold a digit for each mode, but its cells differ in length, as "
                "if leading zeros were lost; save the patterns as text, with all their digits."
            )


def read_digit_strings(column: Column) -> WholeNumbers:
    """Returns the occupations, (rows, modes), of cells that have a digit for each mode."""
    if (is_rounded := column.numbers > 2**53).any():
        column.refuse(is_rounded.argmax(), "has a long pattern as a number; save it as text")
    lengths = sorted(map(len, column.excerpt))
    length = lengths[len(lengths) // 2]
    blocks = []
    for start in range(0, len(column.numbers), _BLOCK_ROWS):
        cells = column.texts(slice(start, start + _BLOCK_ROWS))
        digits = "".join(cells)
        if set(map(len, cells)) != {length} or not (digits.isascii() and digits.isdecimal()):
            is_valid = [len(c) == length and c.isascii() and c.isdecimal() for c in cells]
            column.refuse(
                start + is_valid.index(False),
                f"has a pattern of other than {length} digits, as if leading zeros were lost; "
                "save the patterns as text, with all their digits",
            )
        blocks.append(np.frombuffer(digits.encode(), np.int8).reshape(-1, length) - ord("0"))
    return np.concatenate(blocks)


def read_lists(column: Column) -> tuple[WholeNumbers, bool]:
    """Returns a row of numbers for each cell, padded with -1, and whether the cells are kets."""
    builder = TableBuilder()
    has_kets = False
    for start in range(0, len(column.numbers), _BLOCK_ROWS):
        cells = column.texts(slice(start, start + _BLOCK_ROWS))
        positions = {cell: position for position, cell in enumerate(dict.fromkeys(cells))}
        distinct = list(positions)
        has_kets = has_kets or any(cell[:1] == "|" for cell in distinct)
        try:
            rows = numbers_of_lists(distinct)
        except ValueError:
            wrong = next(cell for cell in distinct if not _is_readable(cell))
            column.refuse(
                start + cells.index(wrong),
                f"has {wrong[:30]!r}, which is not an event like the others; write whole numbers, "
                "as (1, 2, 3) or |1,0,2>",
            )
        builder.add(rows[np.fromiter(map(positions.__getitem__, cells), np.intp, len(cells))])
    values = builder.finish().numbers
    if values.dtype.kind == "f":
        values[np.isnan(values)] = -1
    return smallest(values), has_kets


def _is_readable(cell: str) -> bool:
    try:
        numbers_of_lists([cell])
    except ValueError:
        return False
    return True


def numbers_of_lists(cells: list[str]) -> WholeNumbers:
    """Returns a row for each cell, padded with -1.

    Raises ValueError unless all are whole numbers.
    """
    cells = [
        _plain(cell) if "," not in cell or "p" in cell or "e" in cell else cell for cell in cells
    ]
    if not all(map(_VALID_LIST.fullmatch, cells)):
        raise ValueError
    text = "\n".join(cells)
    if ",," in text.replace(" ", ""):
        raise ValueError
    if "-" in text:
        text = _DASH.sub(" ", text)
    text = text.translate(_PUNCTUATION)
    lengths = lengths_of(list(map(str.split, text.split("\n"))))
    numbers = np.array(text.split(), float)
    if not ((numbers >= -1) & (numbers < 2**31) & (numbers == np.floor(numbers))).all():
        raise ValueError
    return padded(smallest(numbers), lengths, -1)


def _plain(cell: str) -> str:
    """Spells |102> as |1 0 2>, and drops the types that NumPy prints."""
    if cell[:1] == "|" and cell[1:-1].isdecimal():
        return " ".join(cell)
    cell = NUMPY_SCALAR.sub(r"\1", cell).replace("True", "1").replace("False", "0")
    return " ".join(cell.split())
