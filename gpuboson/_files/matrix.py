"""``load_matrix``: reads a file or two, and puts real and imaginary parts together."""

from __future__ import annotations

import re
from typing import BinaryIO

import numpy as np

from .._base.checks import complex_array, flag
from .._base.errors import InputError, warn
from .._base.types import Complexes, PathLike
from .arrays import binary_kind, read_array
from .atomic import as_path
from .matrix_text import Table, read_table
from .reading import opened, read_all, refuse

PARTS = "whole", "interleaved", "side-by-side", "stacked"

_KINDS = {
    "real": r"real|(?<![a-z])re(?![a-z])",
    "imag": r"imag|(?<![a-z])im(?![a-z])",
    "size": r"(?<![a-z])(?:abs|amp|mag|modul)",
    "angle": r"phase|angle|(?<![a-z])(?:arg|phi)",
}


def load_matrix(
    path: PathLike,
    *,
    imag: PathLike | None = None,
    phase: PathLike | None = None,
    transpose: bool = False,
    key: str | None = None,
    parts: str | None = None,
    degrees: bool | None = None,
) -> Complexes:
    """Reads a matrix from text or from a NumPy, MATLAB or HDF5 file. See docs/files.md.

    Args:
        path: the file. Its content, not its ending, tells the format.
        imag: a second file with the imaginary part; `path` then holds the real part.
        phase: a second file with the phases; `path` then holds the amplitudes.
        transpose: whether the file is stored as [input, output].
        key: the array to take from a file that holds several.
        parts: how one table of real numbers holds real and imaginary parts, where no header says
            so: "interleaved", "side-by-side", "stacked", or "whole" if each number is an entry.
        degrees: whether phases are in degrees. By default they are radians, and at most 2 pi.

    Returns:
        complex128, indexed ``[output, input]``.
    """
    if imag is not None and phase is not None:
        raise InputError("give either imag (--imag) or phase (--phase), and only one of them.")
    if parts not in (None, *PARTS):
        raise InputError(f"parts is {parts!r}; choose one of {', '.join(PARTS)}.")
    if not isinstance(key, str | None):
        raise InputError(f"key must be the name of an array, but is {key!r}; give one such as 'U'.")
    transpose = flag("transpose", transpose)
    second = phase if imag is None else imag
    with opened(as_path("path", path)) as file:
        matrix = read_matrix(file, key, parts if second is None else "whole", degrees, transpose)
    if second is not None:
        with opened(as_path("phase" if imag is None else "imag", second)) as file:
            other = read_matrix(file, key, "whole", degrees)
            if other.shape != matrix.shape or other.imag.any() or matrix.imag.any():
                raise InputError(
                    f"it has shape {other.shape} and {path} has {matrix.shape}, but both must be "
                    "real and of one shape; check that they are the two parts of one matrix."
                )
            matrix = matrix + 1j * other if phase is None else _polar(matrix, other, degrees)
    return np.ascontiguousarray(matrix.T if transpose else matrix)


def read_matrix(
    file: BinaryIO,
    key: str | None = None,
    parts: str | None = None,
    degrees: bool | None = None,
    transposed: bool = False,
) -> Complexes:
    if kind := binary_kind(file):
        matrix = complex_array("the matrix", read_array(file, kind, key))
        if matrix.ndim != 2:
            raise InputError(f"its array has shape {matrix.shape}; save a two-dimensional one.")
        return _combined(matrix, parts or "whole")
    if key is not None:
        raise InputError(f"it has no named arrays, so key={key!r} (--key) must be left out.")
    table = read_table(read_all(file))
    with np.errstate(all="ignore"):
        matrix = (
            _combined(table.values, parts)
            if parts
            else _as_the_table_shows(table, degrees, transposed)
        )
    return complex_array("the matrix", matrix)


def _combined(values: Complexes, parts: str) -> Complexes:
    if parts == "whole":
        return values
    axis = int(parts != "stacked")
    if values.shape[axis] % 2 or values.imag.any():
        raise InputError(
            f"parts={parts!r} needs real numbers in an even number of {('rows', 'columns')[axis]}, "
            f"but the table has shape {values.shape}; check the file, or drop --parts."
        )
    if parts == "interleaved":
        return values[:, ::2] + 1j * values[:, 1::2]
    real, imaginary = np.split(values, 2, axis)
    return real + 1j * imaginary


def _polar(sizes: Complexes, angles: Complexes, degrees: bool | None) -> Complexes:
    largest = float(np.abs(angles).max(initial=0))
    if degrees is None and largest > 6.3:
        raise InputError(
            f"a phase is {largest:.4g}, beyond 2 pi, so they may be degrees; say which with "
            "--degrees or --radians (degrees=True or False)."
        )
    return sizes * np.exp(1j * (np.radians(angles.real) if degrees else angles.real))


def _as_the_table_shows(table: Table, degrees: bool | None, transposed: bool) -> Complexes:
    values, (height, width), first = table.values, table.values.shape, table.lines[0]
    if values.imag.any():
        return values
    if re.fullmatch(r"(row|i|out\w*) (col\w*|j|in\w*)", " ".join(table.names[:2])):
        refuse(first, "starts a list of rows, columns and values; write the matrix as a table")
    columns = {
        kind: [j for j, name in enumerate(table.names) if re.search(pattern, name)]
        for kind, pattern in _KINDS.items()
    }
    for a, b in ("real", "imag"), ("size", "angle"):
        if columns[a] and columns[b]:
            if len(columns[a]) != len(columns[b]) or sorted(columns[a] + columns[b]) != list(
                range(width)
            ):
                refuse(first, "has a header whose parts do not pair up; mend it, or use --parts")
            one, other = values[:, columns[a]], values[:, columns[b]]
            if degrees is None and re.search("deg|°", table.names[columns[b][0]]):
                degrees = True
            return one + 1j * other if a == "real" else _polar(one, other, degrees)

    if height == 2 * width > 2 and table.lines[width] - table.lines[width - 1] > max(
        1, table.lines[1] - first
    ):
        refuse(
            table.lines[width],
            "starts a second square block. If it is the imaginary part, use --parts stacked; if it "
            "holds more rows, --parts whole",
        )
    if width != 2 * height or height == 1:
        return values
    readings = {parts: _combined(values, parts) for parts in PARTS[1:3]}
    unitary = [
        p for p, u in readings.items() if np.abs(u @ u.conj().T - np.eye(height)).max() < 0.01
    ]
    if len(unitary) != 1:
        if not transposed:
            warn(
                f"a table of {height} x {width} real numbers is read as a real matrix. If it holds "
                "real and imaginary parts, use --parts interleaved or --parts side-by-side. "
                "--parts whole silences this."
            )
        return values
    warn(
        f"a table of {height} x {width} real numbers is read as {unitary[0]} real and imaginary "
        f"parts, which makes it unitary. Say so with --parts {unitary[0]}, or use --parts whole."
    )
    return readings[unitary[0]]
