"""Reads Matrix Market files, through SciPy."""

from __future__ import annotations

import functools
import io
import re

import numpy as np

from ..._base.errors import InputError
from ..reading import check_shape, damage_reported, sparse_as_arrays
from .syntax import Syntax
from .table import Members
from .values import array_member

BANNER = "%%matrixmarket"

_KIND = "Matrix Market"
_SIZE_LINE = re.compile(r"(?:\s*+%.*+)*+\s*+\d+[ \t]+\d+(?:[ \t]+\d+)?[ \t]*\n", re.ASCII)
_COMMENTS = re.compile(r"(?:\s*+%.*+)*+")
_NOT_IN_A_NUMBER = re.compile(r"[^-+\d.eE\s]", re.ASCII)
_NUMBERS_IN_AN_ENTRY = {"pattern": 0, "complex": 2}


def decode_matrix_market(text: str, syntax: Syntax) -> Members:
    """Returns the one matrix of a text that starts with the banner."""
    from scipy.io import mminfo, mmread

    text = text.lstrip()
    start = _COMMENTS.match(text).end()  # type: ignore[union-attr]
    banner = "%%MatrixMarket" + text[len(BANNER) :].partition("\n")[0].lower()
    body = text[start:].strip() + "\n"
    data = f"{banner}\n{body}".encode()
    with damage_reported(_KIND):
        rows, columns, entries, form, field, symmetry = mminfo(io.BytesIO(data))
    check_shape((rows, columns))
    if (
        not rows * columns
        or entries > rows * columns
        or (symmetry != "general" and rows != columns)
    ):
        raise InputError("its line of sizes is impossible; save the matrix again.")
    _check_entries(body, 2 * (form == "coordinate") + _NUMBERS_IN_AN_ENTRY.get(field, 1), field)
    if form == "array" and symmetry != "general":
        entries = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if sum(1 for line in io.StringIO(body) if line.strip()) != entries + 1:
        raise InputError(f"it declares {entries:,} entries, but has more or fewer; save it again.")
    dtype = np.dtype(complex if field == "complex" else float)
    read = functools.partial(mmread, **sparse_as_arrays(mmread))
    return {"": array_member((rows, columns), dtype, lambda: read(io.BytesIO(data)), syntax, _KIND)}


def _check_entries(body: str, numbers: int, field: str) -> None:
    """Refuses entries that are not lines of `numbers` plain numbers.

    SciPy silently drops what it does not expect: the rest of 0,5, or a part that the banner omits.
    """
    lines = io.StringIO(body)
    lines.readline()
    has_fractions = field == "integer" and any(char in body for char in ".eE")
    is_uneven = any(len(line.split()) not in (0, numbers) for line in lines)
    if is_uneven or has_fractions or _NOT_IN_A_NUMBER.search(body):
        raise InputError(
            f"not every entry is a line of {numbers} plain numbers, as its {_KIND} banner says; "
            "save it again."
        )


def refuse_without_banner(text: str) -> None:
    """Refuses the text of a file named .mtx, if its first line may give the sizes."""
    if _SIZE_LINE.match(text):
        raise InputError(
            f"its name and first line are those of a {_KIND} file, but it has no banner; add one "
            "such as '%%MatrixMarket matrix coordinate real general', or rename a plain table .txt."
        )
