"""``load_matrix``."""

from __future__ import annotations

import re
from typing import Any, BinaryIO

import numpy as np

from .._checks import complex_array
from .._errors import InputError
from .._types import Complexes, PathLike
from .atomic import as_path
from .reading import NPY_MAGIC, ZIP_MAGIC, decode, numpy_file, opened


def load_matrix(path: PathLike, *, transpose: bool = False, key: str | None = None) -> Complexes:
    """Reads a matrix from a .npy file, a .npz file, or text with one row on each line.

    Args:
        path: the file. Its content, not its ending, tells the format.
        transpose: whether the file is stored as [input, output].
        key: the array to take from a .npz file that holds several.

    Returns:
        complex128, indexed ``[output, input]``.
    """
    with opened(as_path("path", path)) as (file, head):
        if key is not None and not head.startswith(ZIP_MAGIC):
            raise InputError(f"it has no named arrays, so key={key!r} (--key) must be left out.")
        binary = head.startswith((NPY_MAGIC, ZIP_MAGIC))
        matrix = complex_array("the matrix", _numpy(file, key) if binary else _text(file))
        if matrix.ndim != 2:
            raise InputError(f"its array has shape {matrix.shape}; save a two-dimensional one.")
    return np.ascontiguousarray(matrix.T) if transpose else matrix


def _numpy(file: BinaryIO, key: str | None) -> Any:
    with numpy_file(file) as loaded:
        if isinstance(loaded, np.ndarray):
            return loaded
        if key is None:
            found = [name for name in loaded.files if np.ndim(loaded[name]) == 2]
            if len(found) == 1:
                return loaded[found[0]]
        elif key in loaded.files:
            return loaded[key]
        raise InputError(f"it holds {loaded.files}; name the matrix with key= (--key).")


def _text(file: BinaryIO) -> list[list[complex]]:
    rows: list[list[complex]] = []
    for number, line in enumerate(decode(file.read()).splitlines(), 1):
        cells = re.findall(r"[^\s,]+", line.partition("#")[0])
        try:
            row = [complex(cell.replace("i", "j")) for cell in cells]
        except ValueError:
            raise InputError(f"line {number} must hold numbers such as 0.5-0.1j.") from None
        if row and rows and len(row) != len(rows[0]):
            raise InputError(f"line {number} has {len(row)} entries; give {len(rows[0])}.")
        if row:
            rows.append(row)
    if not rows:
        raise InputError("it holds no numbers; write one row of the matrix on each line.")
    return rows
