"""Reads a matrix from text: finds its rows among titles, headers and labels."""

from __future__ import annotations

import collections
import re
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError
from .._base.types import Complexes
from .cells import find_separator, split_cells
from .expressions import MAX_LENGTH, MAX_NESTING
from .matrix_brackets import plain_rows
from .matrix_rows import DATE, INTEGER, NOT_A_LABEL, Row, parse_rows
from .reading import numbered_lines, refuse

_DECIMAL = re.compile(r"\d[.,]\d{3}")


@dataclass
class Table:
    """The numbers, the names of their columns if any, and the line of each row."""

    values: Complexes
    names: list[str]
    lines: list[int]


def read_table(data: bytes) -> Table:
    lines, comments = numbered_lines(data)
    if comments and comments[0][1].startswith("%matrixmarket"):
        refuse(comments[0][0], "starts a Matrix Market file; read it with scipy.io.mmread")
    lines, factor = plain_rows(lines)
    separator = find_separator(lines)
    rows = parse_rows(lines, separator)
    above, body = _find_body(rows)

    labelled, width = body[0].shape
    # The header is the nearest line above that is long enough. NumPy writes it as a comment.
    heads = [(row.line, row.cells) for row in above[-2:]]
    heads += [(c[0], split_cells(c, separator)) for c in comments[:100] if c[0] < body[0].line]
    header = max(((n, cells) for n, cells in heads if len(cells) >= width - 1), default=(0, []))[1]
    values = np.array([row.values[labelled:] for row in body], np.complex128)
    top, left = _find_indices(body, values, header)
    values = values[top:, left:]
    for row in body[top:] if not np.isfinite(values).all() else ():
        if not np.isfinite(np.array(row.values[labelled:], np.complex128)).all():
            refuse(row.line, "has an entry that is not finite; replace it with a number")
    if separator == "," and width % 2 == 0 and _look_like_decimals(body[top:], values):
        refuse(body[0].line, "may use commas both as decimal points and as separators; use points")
    skipped = labelled + left if len(header) >= width else max(0, len(header) - values.shape[1])
    names = header[skipped:][: values.shape[1]] if len(header) >= values.shape[1] else []
    with np.errstate(all="ignore"):
        scaled = values if factor == 1 else values * factor
    return Table(scaled, [name.strip() for name in names], [row.line for row in body[top:]])


def _find_body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Returns the lines above the matrix, and its rows. Nothing that may be a row is skipped."""
    votes: collections.Counter[tuple[bool, int]] = collections.Counter()
    for row in rows:
        if row.whole and row.cells[0].strip():
            votes[row.shape] += (
                1 if row.labelled and len(row.cells) == 2 else 2 + (len(row.cells) > 1)
            )
    if not votes:
        broken = next((row for row in rows if row.values.count(None) < len(row.cells)), None)
        if broken or rows:
            _refuse_row(broken or rows[0], None)
        raise InputError("it holds no numbers; write one row of the matrix on each line.")
    shape = votes.most_common(1)[0][0]
    fitting = [
        i for i, row in enumerate(rows) if row.whole and row.shape == shape and row.cells[0].strip()
    ]
    body = rows[fitting[0] : fitting[-1] + 1]
    for row in body:
        if (
            not row.whole
            or row.shape != shape
            or (row.labelled and NOT_A_LABEL.match(row.cells[0]))
        ):
            _refuse_row(row, body[0])
    above, below = rows[: fitting[0]], rows[fitting[-1] + 1 :]
    for row in above:
        numbers = [value for value in row.values if value is not None]
        sizes = row.whole and numbers in ([len(body)], [len(body), shape[1] - shape[0]])
        heading = _counts_up(row.cells[row.labelled :]) and len(numbers) >= max(2, shape[1] - 1)
        if not sizes and not heading and _may_be_a_row(row, shape):
            _refuse_row(row, body[0])
    for row in below:
        if _may_be_a_row(row, shape):
            _refuse_row(row, body[0])
    return above, body


def _may_be_a_row(row: Row, shape: tuple[bool, int]) -> bool:
    """As against a title, or a note such as `wavelength,1550`."""
    numbers = [value for value in row.values if value is not None]
    if len(_DECIMAL.findall(" ".join(row.cells))) >= max(3, shape[1] - 1):
        return True
    if row.cells[-1].endswith(":") or DATE.match(row.cells[0]):
        return False
    if (row.whole and not row.labelled) or NOT_A_LABEL.match(row.cells[0]):
        return True
    if 2 * len(numbers) < len(row.cells):
        return False
    amplitudes = shape[0] and all(abs(value.real) <= 1 for value in numbers)
    return len(numbers) > 2 or len(row.cells) == shape[1] or amplitudes


def _refuse_row(row: Row, model: Row | None) -> None:
    labels = model.labelled if model else None in row.values[1:]
    skip = int(labels and not NOT_A_LABEL.match(row.cells[0]))
    bad = [cell.strip() for cell, v in zip(row.cells, row.values, strict=True) if v is None]
    bad = bad[skip * row.labelled :]
    if any("..." in cell for cell in bad):
        refuse(row.line, "leaves entries out with '...'; save the matrix, do not print it")
    if model is not None and len(bad) == len(row.cells) - skip:
        refuse(
            row.line,
            "is text among the rows; remove it. If a second matrix follows, such as the imaginary "
            "part, put it in a file of its own and give that with --imag or --phase",
        )
    if bad and (len(bad[0]) > MAX_LENGTH or bad[0].count("(") > MAX_NESTING):
        refuse(
            row.line,
            f"has an entry past {MAX_LENGTH} characters or {MAX_NESTING} nested brackets; cut it",
        )
    if bad:
        found = f"{bad[0][:40]!r}, which is not a number" if bad[0] else "an empty cell"
        refuse(row.line, f"has {found}; write entries such as 0, 0.5-0.1i or 1/sqrt(2)")
    assert model is not None
    refuse(
        row.line,
        f"has {len(row.cells)} cells, but line {model.line} has {len(model.cells)}; give all "
        "rows one form and length, and start any other line with #",
    )


def _counts_up(cells: list[str]) -> bool:
    if not cells or not all(map(INTEGER.match, cells)):
        return False
    numbers = [int(cell.strip()) for cell in cells]
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def _passive(values: Complexes) -> bool:
    with np.errstate(all="ignore"):
        squares = np.abs(values) ** 2
        return bool(max(squares.sum(axis=axis).max(initial=0) for axis in (0, 1)) < 1.05)


def _find_indices(body: list[Row], values: Complexes, header: list[str]) -> tuple[int, int]:
    """Whether the first row numbers the columns, and whether the first column numbers the rows."""
    height, width = values.shape
    if body[0].labelled:
        return int(
            height > 1 and height != width and _counts_up(body[0].cells[1:]) and width > 1
        ), 0
    if width == 2 < height and body[0].cells == [str(height - 1), "2"] and _passive(values[1:]):
        return 1, 0  # it gives the shape
    numbered = width > 1 and _counts_up([row.cells[0] for row in body])
    if width > 1 and len(header) >= width and not header[0].strip():
        return 0, 1
    if numbered and len(header) == width - 1 and not _passive(values):
        return 0, 1
    corner = (
        min(height, width) > 2
        and _counts_up(body[0].cells[1:])
        and _counts_up([row.cells[0] for row in body[1:]])
    )
    top = corner or (min(height, width) > 1 and _counts_up(body[0].cells))
    left = corner or (numbered and height > 1)
    if not (top or left) or _passive(values) or (height == width and not corner):
        return 0, 0
    rest = values[top:, left:]
    integers = bool((rest == np.round(rest)).all())
    if _passive(rest) or (rest.shape[0] == rest.shape[1] and not integers):
        return int(top), int(left)
    if height != width and (rest.shape[0] == rest.shape[1] or not integers):
        refuse(
            body[0].line,
            f"starts a {'row' if top else 'column'} that counts up, and may be labels or entries; "
            "delete it, or write its entries as 1.0, 2.0",
        )
    return 0, 0


def _look_like_decimals(body: list[Row], values: Complexes) -> bool:
    """0,5,0,25 is far more likely 0.5 and 0.25 than four entries."""
    if values[:, ::2].any() or not values.size or np.abs(values.real).max() < 2:
        return False
    return not any("." in cell for row in body for cell in row.cells)
