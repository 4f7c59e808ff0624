"""Reads the file of ``--photon-numbers``: one distribution, or a row for each source."""

from __future__ import annotations

import re

from ..._base.errors import InputError
from ..._base.text import counted
from ..._base.types import PathLike
from ..._model.photon_numbers import PhotonNumbers, check_photon_numbers
from ..atomic import as_path
from ..read_summary import ReadSummary
from ..reading import opened
from .cell_rows import CellRow, read_cell_rows

_NUMBER = re.compile(r"(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_REMEDY = (
    "give a row p0,p1,... for all sources, or one for each, with no other columns, and start any "
    "title with #"
)
_NO_FLAG = "which --photon-numbers lacks; save it in a file of its own"


def load_photon_numbers_and_tell(path: PathLike) -> tuple[PhotonNumbers, str]:
    """Returns a checked value of ``photon_numbers``, and a line that says what was read.

    A file of one row, or of one column, has the distribution that all sources share.
    """
    path, summary = as_path("path", path), ReadSummary()
    with opened(path) as file:
        lines = read_cell_rows(file, path.name, None, summary, no_flag=_NO_FLAG, remedy=_REMEDY)
        rows = [row for row in map(_numbers, _without_header(lines)) if row]
        if all(len(row) == 1 for row in rows):
            rows = [[row[0] for row in rows]]
        found = f"a list for each of {counted(len(rows), 'source')}" if rows[1:] else "one list"
        return check_photon_numbers(rows if rows[1:] else rows[0]), summary.line(path, found)


def _without_header(lines: list[CellRow]) -> list[CellRow]:
    """Returns the lines below any header, or refuses a header that does not fit them."""
    if not lines or any(_NUMBER.match(cell.lstrip("-")) for cell in lines[0].cells):
        return lines
    # A column too many or too few could shift every probability, and still leave their sum at 1.
    labels = [re.findall(r"\d+", cell) for cell in lines[0].cells]
    counts_from_0 = all(label == [str(photons)] for photons, label in enumerate(labels))
    if len(labels) > 1 and not counts_from_0:
        raise InputError(f"its header does not count the photons from 0; {_REMEDY}.")
    return lines[1:]


def _numbers(line: CellRow) -> list[float]:
    """Returns the numbers of a line, which may end in blank cells, or refuses any other cell."""
    cells = list(line.cells)
    while cells and cells[-1] in ("", "-"):
        cells.pop()
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{line.location} has {cell[:40]!r}, which is not a probability; {_REMEDY}."
            )
    return [float(cell.replace(",", ".")) for cell in cells]
