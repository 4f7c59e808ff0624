"""Interprets tables of real numbers, which may hold real and imaginary parts without labels."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError, warn
from ..._base.types import Complexes
from ..decode.table import Table
from ..labels import numbered_series
from ..read_summary import ReadSummary
from .parts import combined, from_parts, is_real
from .physics import (
    are_whole,
    defect,
    gram,
    has_few_magnitudes,
    has_norm_one,
    is_isometry,
    is_passive,
    is_truly_complex,
)


def interpret_unlabelled(
    values: NDArray[Any], table: Table, transposed: bool, summary: ReadSummary
) -> NDArray[Any]:
    """Returns the matrix of a table whose labels name no parts, unless it is ambiguous."""
    refuse_a_flat_list(values)
    if not is_real(values):
        return values
    height, width = values.shape
    _refuse_two_blocks(values.real, table)
    if width == 2 * height > 2:
        return _twice_as_wide(values, table, transposed, summary)
    if width % 2 == 0 and 2 < width < 2 * height and not transposed:
        _refuse_parts_in_columns(values.real)
    return values


def refuse_a_flat_list(values: NDArray[Any]) -> None:
    """Refuses the n^2 entries of a device in one row or column, whose order cannot be known."""
    if values.shape[1] == 2 < len(values) and is_real(values):
        entries = from_parts(*values.T)
    elif 1 in values.shape:
        entries = values.ravel()
    else:
        return
    side = math.isqrt(entries.size)
    if side < 2 or side**2 != entries.size or is_passive(entries[:, None]):
        return
    square = entries.reshape(side, side)
    if values.shape[1] == 2 and is_passive(values):  # it may be two real columns of a device
        is_flat = is_isometry(square) and not is_isometry(values)
    else:
        is_flat = is_passive(square)
    if is_flat:
        raise InputError(
            f"it seems to list the entries of a {side} x {side} matrix one after another, by rows "
            "or by columns; save them as a table. If it is the matrix itself, use --parts whole."
        )


def refuse_sums(values: NDArray[Any], table: Table, labels: list[list[str]]) -> None:
    """Refuses a text table whose last row or column holds the sums or the means of the others.

    `labels` has the labels of the rows and those of the columns. A last row or column that is
    numbered like the others is a mode, and is accepted.
    """
    for axis, lines in enumerate([values, values.T] if table.lines is not None else []):
        is_mode = any(len(lines) - 1 in series for series in numbered_series(labels[axis]).values())
        if is_mode or len(lines) < 3 or lines.shape[1] < 2:
            continue
        others, last = lines[:-1, :16].astype(complex), lines[-1, :16]
        sums, rounding = others.sum(axis=0), 0.005 * np.abs(last).max()
        holds_sums = any(np.abs(last - row).max() < rounding for row in (sums, sums / len(others)))
        are_varied = np.abs(others - others[0]).max() > 20 * rounding and not are_whole(others)
        is_aggregate = holds_sums and are_varied and np.count_nonzero(others, axis=0).max() > 1
        # A row of means is so small that an isometry stays one with it, but a row of sums is not.
        if is_aggregate and not (np.abs(last - sums).max() < rounding and is_isometry(lines)):
            location = "its last column" if axis else table.location(table.height - 1)
            raise InputError(
                f"{location} holds the sums or the means of the others; delete it. Only if it is a "
                "mode, use --parts whole."
            )


def _refuse_two_blocks(values: NDArray[Any], table: Table) -> None:
    """Refuses a real table whose rows may hold real and imaginary parts, stacked or in turn.

    The real part above the imaginary part of a unitary is itself a real isometry.
    """
    height, width = values.shape
    if height % 2 or not 2 < 2 * width <= height:
        return
    half, lines = height // 2, table.lines
    has_gap = lines is not None and lines[half] - lines[half - 1] > max(1, lines[1] - lines[0])
    are_square = half == width
    values = values[:, :16]  # these columns show as much as all would

    def is_unitary(reading: Complexes) -> bool:
        tolerance = min(max(5 * defect(values), 1e-6), 0.01)
        if defect(reading) >= tolerance:
            return False
        return is_truly_complex(reading) or (are_square and not has_few_magnitudes(values))

    if not (has_gap and are_square) and not has_norm_one(values[:, 0]):
        return
    if (has_gap and are_square) or is_unitary(combined(values, "stacked")):
        table.refuse(
            half,
            "starts a second block. If it is the imaginary part, use --parts stacked; if it "
            "holds more rows, --parts whole",
        )
    if is_unitary(from_parts(values[::2], values[1::2])):
        raise InputError(
            "its rows may be real and imaginary parts in turn. If so, label them re 0, im 0, re 1 "
            "and so on; if each is a mode, use --parts whole."
        )


def _twice_as_wide(
    values: NDArray[Any], table: Table, transposed: bool, summary: ReadSummary
) -> NDArray[Any]:
    """Returns the one reading of n x 2n numbers that is unitary, or else the numbers."""
    height, width = values.shape
    readings = {parts: combined(values, parts) for parts in ("interleaved", "side-by-side")}
    unitary = [parts for parts, reading in readings.items() if is_isometry(reading.T)]
    is_binary = table.lines is None and not table.names
    # Its rows may well be the columns of a real isometry.
    if transposed or (is_binary and has_few_magnitudes(values)):
        unitary = [parts for parts in unitary if is_truly_complex(readings[parts].T)]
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
    summary.steps.append(f"{unitary[0]} parts")
    return readings[unitary[0]]


def _refuse_parts_in_columns(values: NDArray[Any]) -> None:
    """Refuses a real table that is an isometry only if pairs of its columns are complex ones."""
    for parts, partner in ("interleaved", 1), ("side-by-side", values.shape[1] // 2):
        if not has_norm_one(values[:, [0, partner]]) or not is_isometry(combined(values, parts)):
            continue
        products = gram(values[:, :64])
        if np.abs(products - np.diag(products.diagonal())).max() > 0.01:  # else real, with loss
            raise InputError(
                f"its {values.shape[1]} real columns are orthonormal as {parts} real and imaginary "
                f"parts; say --parts {parts} (parts={parts!r}), or --parts whole if each number is "
                "an entry."
            )
