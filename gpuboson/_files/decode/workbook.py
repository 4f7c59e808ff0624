"""Reads Excel workbooks, through openpyxl. Each sheet is converted to CSV and read as text."""

from __future__ import annotations

import csv
import functools
import io
import zipfile
from typing import IO, Any

from ..._base.errors import InputError
from ..reading import check_text_size
from .delimited import read_delimited
from .syntax import Syntax
from .table import Member, Members, Table
from .text import with_ascii_punctuation, without_comments

_MOST_ROWS = 2**20  # of a sheet, in Excel


def decode_workbook(file: IO[bytes], archive: zipfile.ZipFile, syntax: Syntax) -> Members:
    """Returns the sheets that are not empty. `archive` is `file`, opened as a zip archive."""
    import openpyxl

    check_text_size(sum(entry.file_size for entry in archive.infolist()))
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    members: Members = {}
    for sheet in book.worksheets:
        text, shape, has_values = _as_csv(sheet, syntax)
        if has_values:
            members[sheet.title] = Member(shape, functools.partial(_table, text, syntax))
        elif shape[0]:
            members[sheet.title] = Member.unreadable("a sheet with no numbers")
    return members


def _as_csv(sheet: Any, syntax: Syntax) -> tuple[str, tuple[int, int], bool]:
    """Returns a line for each row, the shape of the part in use, and whether any cell is data."""
    sheet.reset_dimensions()  # writers declare them wrongly, and openpyxl would cut or pad to them
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    height = width = written = 0
    has_values = False
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _MOST_ROWS:
            raise InputError("a sheet has more rows than Excel allows; save it again.")
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            text.write("\n" * (number - written - 1))
            writer.writerow(cells)
            check_text_size(text.tell())
            height, width, written = height + 1, max(width, len(cells)), number
            has_values = has_values or any(map(syntax.is_value, filter(None, cells)))
    return text.getvalue(), (height, width), has_values


def _table(text: str, syntax: Syntax) -> Table:
    return read_delimited(without_comments(with_ascii_punctuation(text)), syntax, ",")
