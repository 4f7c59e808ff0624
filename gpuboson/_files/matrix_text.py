"""Reads a matrix from text: finds its rows among titles, headers and labels."""

from __future__ import annotations

import collections
import re
from dataclasses import dataclass

import numpy as np

from .._engines import native
from .._errors import InputError
from .._types import Complexes
from .cells import find_separator, split_cells
from .expressions import MAX_LENGTH, MAX_NESTING, parse_entry
from .matrix_brackets import plain_rows
from .reading import Line, numbered_lines, refuse

_DATE = re.compile(r"\s*+\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?:[ t][\d:.]*)?\s*$")
_NAME = re.compile(r"\s*+(?:im|i|j) ?\d+\s*$")  # a column's, not the unit times a number
_ACCOUNTING = re.compile(r"\s*+\([\d.,]++\)\s*$")
_DECIMAL = re.compile(r"\d[.,]\d{3}")
_BOTH_PARTS = re.compile(r"(?:[-+]?[\d.]++(?:e[-+]\d++)? ?[-+][\d.]++(?:e[-+]\d++)?j )++", re.ASCII)
_SPELLINGS = (
    (",", ",", "."),
    (" ", " + ", "+"),
    (" ", " - ", "-"),
    ("^", "*^", "e"),
    ("m", "im", "i"),
    ("i", "i", "j"),
    ("*", "*j", "j"),
    (" ", " j", "j"),
)
_POINT = re.compile(r"\d\.\d")
_INTEGER = re.compile(r"\s*+\d{1,9}\s*$")
_NOT_A_LABEL = re.compile(
    r"\s*+(?:[-+(]*\d*[.,]\d|[-+]?\d+[-+*/^]|#|n/?a\s*$|\.\.\.|null|none|total|sum\b)"
)


@dataclass
class Row:
    line: int
    cells: list[str]
    values: list[complex | None]  # None for a cell that is no number
    whole: bool  # whether all are numbers, but perhaps the first

    @property
    def labelled(self) -> bool:
        return self.values[0] is None

    @property
    def shape(self) -> tuple[bool, int]:
        return self.labelled, len(self.cells)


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
    rows = _parse(lines, separator)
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


def _parse(lines: list[Line], separator: str) -> list[Row]:
    split = [(line[0], cells) for line in lines if (cells := split_cells(line, separator))]
    if blank := min((_leading_blanks(cells) for _, cells in split[len(split) // 2 :]), default=0):
        split = [(n, cells[min(blank, _leading_blanks(cells)) :]) for n, cells in split]
    if separator == " ":
        split = _with_parts_joined(split)
    rows = [_row(number, cells) for number, cells in split]
    _drop_remarks(rows)
    _check_signs(rows)
    numeric = [(row.line, "".join(row.cells[row.labelled :])) for row in rows if row.whole]
    if (comma := next((n for n, text in numeric if "," in text), None)) and (
        point := next((n for n, text in numeric if "." in text and _POINT.search(text)), None)
    ):
        refuse(comma, f"has a comma in a number, but line {point} has a point; use one throughout")
    return rows


def _drop_remarks(rows: list[Row]) -> None:
    """Cuts off columns of words to the right of all the numbers."""
    if sum(row.whole for row in rows) > len(rows) / 2 and all(
        row.values[-1] is not None for row in rows[len(rows) // 2 :]
    ):
        return
    ends = [
        max((j + 1 for j, v in enumerate(row.values) if v is not None), default=0) for row in rows
    ]
    width = max(ends, default=0)
    for row, end in zip(rows, ends, strict=True):
        if (
            end == width > 1
            and not any(map(_NOT_A_LABEL.match, row.cells[width:]))
            and len(rows) > 1
        ):
            del row.cells[width:], row.values[width:]
            row.whole = None not in row.values[1:]


def _check_signs(rows: list[Row]) -> None:
    for row in rows:
        if row.whole and row.cells[-1].rstrip()[-2:] != "j)" and "(" in "".join(row.cells):
            for cell in filter(_ACCOUNTING.match, row.cells):
                refuse(
                    row.line,
                    f"has {cell.strip()}, which a spreadsheet means as negative; write its sign",
                )


def _leading_blanks(cells: list[str]) -> int:
    return next(index for index, cell in enumerate([*cells, "end"]) if cell.strip())


def _row(number: int, cells: list[str]) -> Row:
    first = _value(cells[0])
    rest = _read_quickly(cells[1:]) or [_value(cell) for cell in cells[1:]]
    whole = None not in rest and (bool(rest) or first is not None)
    return Row(number, cells, [first, *rest], whole)


def _read_quickly(cells: list[str]) -> list[complex | None] | None:
    """Most lines need only to be spelled as Python spells numbers, which is 20 times faster."""
    given = text = "\0".join(cells)
    if "_" in text or not text.isascii():
        return None
    for sign, old, new in _SPELLINGS:
        if sign in text:  # a search for one character is far faster than for two
            text = text.replace(old, new)
    if native.module is not None and (values := native.module.read_numbers(text)) is not None:
        return list(values)
    try:
        return list(map(complex, cells if text is given else text.split("\0")))
    except ValueError:
        return None


def _value(cell: str) -> complex | None:
    return None if _DATE.match(cell) or _NAME.match(cell) else parse_entry(cell.replace(",", "."))


def _with_parts_joined(split: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """NumPy pads `0.5  +0.25j`. That is one entry only if, read so, every entry has both parts."""
    joined = []
    for number, cells in split:
        text = " ".join(cells).replace("i", "j") + " "
        if _BOTH_PARTS.fullmatch(text):
            cells = text.replace("j ", "j\0").replace(" ", "").split("\0")[:-1]
        elif _value(cells[-1]) is not None and not all(map(_INTEGER.match, cells)):
            return split
        joined.append((number, cells))
    if all(len(cells) == len(split) for _, cells in split) and joined != split:
        changed = next(
            (n for (n, old), (_, new) in zip(split, joined, strict=True) if len(new) < len(old)), 0
        )
        if changed:
            refuse(changed, "may hold entries such as `1 -1j` or pairs of entries; add commas")
    return joined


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
            or (row.labelled and _NOT_A_LABEL.match(row.cells[0]))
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
    if row.cells[-1].endswith(":") or _DATE.match(row.cells[0]):
        return False
    if (row.whole and not row.labelled) or _NOT_A_LABEL.match(row.cells[0]):
        return True
    if 2 * len(numbers) < len(row.cells):
        return False
    amplitudes = shape[0] and all(abs(value.real) <= 1 for value in numbers)
    return len(numbers) > 2 or len(row.cells) == shape[1] or amplitudes


def _refuse_row(row: Row, model: Row | None) -> None:
    labels = model.labelled if model else None in row.values[1:]
    skip = int(labels and not _NOT_A_LABEL.match(row.cells[0]))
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
    if not cells or not all(map(_INTEGER.match, cells)):
        return False
    first = int(cells[0])
    return first <= 1 and [int(cell) for cell in cells] == list(range(first, first + len(cells)))


def _passive(values: Complexes) -> bool:
    with np.errstate(all="ignore"):
        squares = np.abs(values) ** 2
        return bool(max(squares.sum(axis=0).max(), squares.sum(axis=1).max()) < 1.05)


def _find_indices(body: list[Row], values: Complexes, header: list[str]) -> tuple[int, int]:
    """Whether the first row numbers the columns, and whether the first column numbers the rows."""
    height, width = values.shape
    if body[0].labelled:
        return int(
            height > 1 and height != width and _counts_up(body[0].cells[1:]) and width > 1
        ), 0
    if width == 2 and body[0].cells == [str(height - 1), "2"] and _passive(values[1:]):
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
