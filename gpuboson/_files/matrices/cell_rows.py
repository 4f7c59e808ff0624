"""Reads a small table of real numbers as rows of text, which may differ in length."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import IO

import numpy as np

from ..._base.errors import InputError
from ..decode.formats import decode
from ..decode.syntax import EntrySyntax
from ..read_summary import ReadSummary
from ..reading import check_shape, unpacked
from .load import chosen_members

_CELL_BYTES = 100  # as a Python string


@dataclass
class CellRow:
    """The cells of a line, and its location in the file, such as "line 3"."""

    location: str
    cells: list[str]


class _CellsAsTyped(EntrySyntax):
    """Keeps every line as text, because rows of unequal length have no common form to test."""

    keeps_all_lines = True


def read_cell_rows(
    file: IO[bytes], name: str, key: str | None, summary: ReadSummary, *, no_flag: str, remedy: str
) -> list[CellRow]:
    """Returns the header and the rows of a file's table.

    Args:
        file, name: the open file, and its name.
        key: the member to take from a file that holds several.
        summary: is told which member was taken.
        no_flag: what an error says about `key`, in place of a flag.
        remedy: the end of the error for a file that holds no such table.
    """
    file, inner_name = unpacked(file)
    with contextlib.ExitStack() as stack:
        members = decode(file, inner_name or name, _CellsAsTyped(), stack)
        first, *others = chosen_members(members, key, no_flag, summary).values()
        check_shape(first.shape, _CELL_BYTES)
        table = first.load()
    if others or table.numbers.ndim != 2 or np.nan_to_num(table.numbers).imag.any():
        raise InputError(f"it holds no table of real numbers; {remedy}.")
    table.numbers = table.numbers.real.astype(float)
    lines = [CellRow("its header", table.names)] if table.names else []
    for row, cells in enumerate(zip(*map(table.texts, range(table.width)), strict=True)):
        cells = cells[: table.length(row)]
        if table.lines is None:  # NaN and null fill a cell, as a dash does in text
            cells = tuple(cell or "-" for cell in cells)
        lines.append(CellRow(table.location(row), [cell for cell in cells if cell != "%"]))
    return [line for line in lines if line.cells]
