"""Finds the pair of sources that each visibility belongs to, in a table or a list of pairs."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.types import Floats
from ..decode.syntax import DATE
from ..labels import is_numbering, numbered_series, stem_and_number, whole_numbers
from ..read_summary import ReadSummary, short_list
from .cell_rows import CellRow

HIGHEST_FRACTION = 2  # a higher number is a visibility in per cent

_PER_CENT = re.compile(r"%[)\]]?$")
_NUMBER = re.compile(
    r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"(?: ?(?:\u00b1|\+/-) ?[\d.,]+)? ?(%?)"
)
_BLANK = re.compile(r"|-+|[x*./\\]|n/?a|nan|null|none", re.IGNORECASE)
_PAIR = re.compile(r"[(\[]?(\w+(?: \d+)?) ?(?:[-/&,:]|vs\.?) ?(\w+(?: \d+)?)[)\]]?")
_VISIBILITY = re.compile(r"^v(?![a-z\d])|vis|hom|indist|value|%", re.IGNORECASE)
_ERROR_BAR = re.compile(r"err|std|sigma|unc|delta|\+/?-|\u00b1", re.IGNORECASE)
_REMARK = re.compile(r"comment|note|remark|status", re.IGNORECASE)
_HIGHEST_LABEL = 50  # an ambiguous whole number above this is a visibility in per cent
_HIGHEST_VALUE = 105


@dataclass
class Pairwise:
    """The visibilities that a file gives, before they are checked and completed.

    Attributes:
        values: (sources, sources), with NaN for a pair that has none.
        sources: their labels, for errors.
    """

    values: Floats
    sources: list[str]


def pairwise_of(lines: list[CellRow], summary: ReadSummary) -> Pairwise:
    """Returns the visibilities in a file's lines. Those in per cent are not yet divided by 100."""
    header, rows = _header_and_rows(lines, summary)
    table = [header, *rows] if header else rows
    # A sheet may have empty columns on the left. Without labels, one may be a blank diagonal.
    has_labels = header or any(_is_text(cell) for line in rows for cell in line.cells)
    while has_labels and all(len(line.cells) > 1 and not line.cells[0] for line in table):
        for line in table:
            del line.cells[0]
    for j in reversed(range(min(len(line.cells) for line in table))):
        if all(DATE.match(row.cells[j]) for row in rows):
            for line in table:
                del line.cells[j]
    pairs = _as_pairs(header, rows)
    found = _from_table(header, rows) if pairs is None else _from_pairs(pairs)
    if header or pairs:
        summary.steps.append(f"in the order {short_list(found.sources)}")
    if np.nanmax(found.values, initial=0) <= HIGHEST_FRACTION:
        for line in table:
            if any(_PER_CENT.search(cell) for cell in line.cells):
                raise InputError(
                    f"{line.location} says per cent, but the numbers look like fractions; write "
                    "them as fractions, with no per cent sign."
                )
    return found


def _is_text(cell: str) -> bool:
    return not (_NUMBER.fullmatch(cell) or _BLANK.fullmatch(cell))


def _number(cell: str, line: CellRow) -> float:
    """Returns the visibility in a cell, or NaN if it is blank. Text is refused."""
    if _is_text(cell):
        raise InputError(
            f"{line.location} has {cell[:40]!r}, which is not a visibility; write one as 0.94 or "
            "94%, and start any line that is not a row with #."
        )
    found = _NUMBER.fullmatch(cell)
    return float(found[1].replace(",", ".")) if found else np.nan


def _label(cell: str) -> str:
    """Spells 1.0 as 1, since programs write the numbers of sources as they do the values."""
    found = _NUMBER.fullmatch(cell)
    number = float(found[1].replace(",", ".")) if found and not found[2] else np.nan
    return str(int(number)) if number % 1 == 0 else cell


def _are_labels(cells: list[str]) -> bool:
    """Whether the cells are ascending whole numbers, as the labels of sources are."""
    numbers = whole_numbers(cells) or []
    is_plausible = is_numbering(numbers) or max(numbers, default=0) < _HIGHEST_LABEL
    return len(numbers) > 1 and numbers == sorted(set(numbers)) and is_plausible


def _header_and_rows(
    lines: list[CellRow], summary: ReadSummary
) -> tuple[CellRow | None, list[CellRow]]:
    """Returns the header, if any, and the rows. Titles above and notes below are set aside."""

    def has_values(line: CellRow) -> bool:
        numbers = [_number(cell, line) for cell in line.cells if _NUMBER.fullmatch(cell)]
        return min(numbers, default=np.inf) <= _HIGHEST_VALUE

    def is_header(line: CellRow) -> bool:
        names = list(filter(None, line.cells))
        numbers = names[1:] if names and _is_text(names[0]) else names
        if _are_labels(numbers):
            return len(numbers) < len(line.cells) or is_numbering(whole_numbers(numbers))
        return (
            len(line.cells) > 1
            and all(map(_is_text, names[len(names) > 1 :]))
            and not has_values(line)
        )

    start = next((index for index, line in enumerate(lines) if has_values(line)), len(lines))
    start += start < len(lines) and is_header(lines[start])
    if not any(map(has_values, lines[start:])):
        raise InputError(
            "it holds no visibilities; write a table of them, or one pair on each line."
        )
    headers = list(filter(is_header, lines[:start]))
    width = max(len(line.cells) for line in lines[start:])
    headers = [line for line in headers if abs(len(line.cells) - width) < 2]  # the rest are titles
    header = headers[-1] if headers else None
    labels = {line.cells[0] for line in lines[start:] if has_values(line)}
    labels = set(filter(_is_text, labels)) | set(header.cells if header else ())
    stems = {stem_and_number(label)[0] for label in labels}

    def is_row(line: CellRow) -> bool:
        """Whether a line is a row by its label, since a row of a triangle may have no number."""
        is_labelled = stem_and_number(line.cells[0])[0] in stems and line.cells[0] != ""
        return is_labelled or (not header and not any(map(_is_text, line.cells)))

    while (
        start
        and lines[start - 1] is not header
        and not has_values(lines[start - 1])
        and is_row(lines[start - 1])
    ):
        start -= 1
    stop = len(lines)
    while all(map(_is_text, lines[stop - 1].cells)) and not is_row(lines[stop - 1]):
        stop -= 1
    summary.skipped += [
        line.location for line in lines[:start] + lines[stop:] if line is not header
    ]
    return header, lines[start:stop]


def _as_pairs(header: CellRow | None, rows: list[CellRow]) -> list[CellRow] | None:
    """Returns each row as two sources and a value, or None if the rows are those of a table."""
    names = header.cells if header else []
    has_sources = _is_text(rows[0].cells[0]) and rows[0].cells[0] in names
    if names and not names[0] and (len(names) == 3 or has_sources):  # a corner, and the sources
        return None
    positions = [j for j, name in enumerate(names) if _VISIBILITY.search(name)]
    positions = [j for j in positions if not _ERROR_BAR.search(names[j])]
    if positions[:1] == [0] and (
        len(positions) > 1 or _is_text(rows[0].cells[0])
    ):  # it is a corner
        del positions[0]
    in_one_cell = _PAIR.fullmatch(rows[0].cells[0]) and _is_text(rows[0].cells[0])
    width = 1 if in_one_cell else 2
    column = positions[0] if positions else width + (len(names) > 3 and not names[0])
    start = max(0, column - width)
    pairs = []
    for row in rows:
        cells = row.cells + [""] * (column + 3)
        value = cells.pop(column)
        sources = [_label(cell) for cell in cells[start : start + width]]
        found = _PAIR.fullmatch(sources[0]) if in_one_cell else None
        pairs.append(
            CellRow(row.location, [*(found.groups() if found else [*sources, ""][:2]), value])
        )

    def names_two_sources(line: CellRow) -> bool:
        numbers = whole_numbers(line.cells[:2])
        if numbers is None:
            return all(_is_text(cell) or cell in ("x", "X") for cell in line.cells[:2])
        return bool(positions) or max(numbers) < max(_HIGHEST_LABEL, len(rows))

    invalid = [line for line in pairs if not names_two_sources(line)]
    is_table = any(all(map(_NUMBER.fullmatch, line.cells[:2])) for line in invalid)
    if is_table or 2 * len(invalid) >= len(pairs):
        return None
    if invalid:
        raise InputError(
            f"{invalid[0].location} does not name two sources, as the others do; correct it."
        )
    has_more = any(_NUMBER.fullmatch(cell) for row in rows for cell in row.cells[column + 1 :])
    if len(positions) > 1 or (has_more and not positions):
        raise InputError(
            "it lists pairs of sources, but several columns may hold their visibilities; head the "
            "right one V, and delete any other that is named like it."
        )
    if _ERROR_BAR.search("".join(names[column : column + 1])):
        raise InputError(
            f"it lists pairs of sources, but {names[column]!r} seems to hold error bars; give "
            "their visibilities in a column headed V."
        )
    return pairs


def _from_pairs(pairs: list[CellRow]) -> Pairwise:
    sources = _in_order([label for line in pairs for label in line.cells[:2]])
    position_of = {label: position for position, label in enumerate(sources)}
    values = _blank_table(len(sources), len(pairs))
    for line in pairs:
        first, second = (position_of[label] for label in line.cells[:2])
        value = _number(line.cells[2], line)
        if np.isnan(value) and first != second:
            raise InputError(f"{line.location} has no visibility; fill it in.")
        if values[first, second] != value and not np.isnan(values[first, second]):
            raise InputError(
                f"{line.location} gives its pair a second visibility; keep one of them."
            )
        values[first, second] = value
    is_one_way = np.isnan(values[np.tril_indices(len(values), -1)]).all()
    is_both_ways = (np.isnan(values) == np.isnan(values.T)).all()
    if not (_have_an_order(sources) or is_one_way or is_both_ways):
        raise InputError(
            f"it does not say in which order the sources {short_list(sources)} enter; number them."
        )
    return Pairwise(values, sources)


def _blank_table(sources: int, cells: int) -> Floats:
    if sources * (sources - 1) // 2 > 100 + 10 * cells:
        raise InputError(
            f"it names {sources:,} sources, but lacks most of their pairs; give them all."
        )
    return np.full((sources, sources), np.nan)


def _have_an_order(labels: list[str]) -> bool:
    """Whether the labels have a natural order: one stem with numbers, or single letters."""
    stems, numbers = zip(*map(stem_and_number, labels), strict=True)
    return (len(set(stems)) == 1 and None not in numbers) or {1} == set(map(len, labels))


def _in_order(labels: list[str]) -> list[str]:
    """Returns the distinct labels in their natural order, or else in the order of the file."""
    distinct = list(dict.fromkeys(labels))
    if _have_an_order(distinct):
        distinct.sort(key=lambda label: (stem_and_number(label)[1] or 0, label))
    return distinct


def _from_table(header: CellRow | None, rows: list[CellRow]) -> Pairwise:
    firsts = [row.cells[0] for row in rows]
    has_labels = 2 * sum(map(_is_text, firsts)) > len(firsts) or _are_labels(firsts)
    cells = [row.cells[has_labels:] for row in rows]
    if not any(cells):
        raise InputError("it has only one column; write a table, or two sources on each line.")
    names = header.cells if header else []
    if names and _REMARK.search(names[-1]) and len(names) > 2:
        names = names[:-1]
        cells = [
            row_cells[:-1] if row_cells and _is_text(row_cells[-1]) else row_cells
            for row_cells in cells
        ]
    width = max(map(len, cells))
    has_corner = names and (
        not names[0] or (has_labels and names[0] not in firsts and len(names) > width)
    )
    names = names[bool(has_corner) :]
    width = max(width, len(names))

    # The rows of an upper triangle may start at the diagonal, and so get shorter.
    lengths = [len(row_cells) for row_cells in cells if row_cells]
    is_ragged = lengths == list(range(len(lengths), 0, -1)) and all(
        row_cells[0] for row_cells in cells if row_cells
    )
    is_ragged = is_ragged and bool(cells[0]) and (len(rows) > 1 or not has_labels)
    grid = np.full((len(rows), width), np.nan)
    for index, (row, row_cells) in enumerate(zip(rows, cells, strict=True)):
        start = width - len(row_cells) if is_ragged else 0
        grid[index, start : start + len(row_cells)] = [_number(cell, row) for cell in row_cells]

    if has_labels and len(names) == width and (found := _by_labels(grid, firsts, names)):
        return found
    labels = names or (firsts if has_labels else [])
    values = _by_positions(grid, len(names) or None)
    if len(labels) == len(values):
        return _by_labels(values, labels, labels) or Pairwise(values, labels)
    return Pairwise(values, list(map(str, range(len(values)))))


def _by_labels(grid: Floats, rows: list[str], columns: list[str]) -> Pairwise | None:
    """Arranges `grid` by its labels. Returns None if rows and columns name different sources."""
    if _have_an_order(rows) and _have_an_order(columns) and not {*rows} & {*columns}:
        numbers = [[stem_and_number(label)[1] for label in labels] for labels in (rows, columns)]
        if None not in numbers[0] + numbers[1]:  # such as `source 1` and `S1`
            rows, columns = (list(map(str, axis)) for axis in numbers)
    if not {*rows} & {*columns}:
        return None
    for labels in rows, columns:
        if len(set(labels)) < len(labels):
            raise InputError(
                f"a label occurs twice among {short_list(labels)}; give each source its own."
            )
    sources = list(dict.fromkeys(rows + columns if columns[0] in rows[1:] else columns + rows))
    is_shifted = len(sources) > max(len(rows), len(columns)) and not numbered_series(sources)
    if {*rows} != {*columns} and not (is_shifted or _have_an_order(sources)):
        raise InputError(
            f"only one of its axes has {short_list(sorted({*rows} ^ {*columns}))}; delete what "
            "is not a source, and give each source a row and a column."
        )
    if None not in (stem_and_number(label)[1] for label in sources):
        sources = _in_order(sources)
    values = _blank_table(len(sources), grid.size)
    values[np.ix_(*([sources.index(label) for label in axis] for axis in (rows, columns)))] = grid
    return Pairwise(values, sources)


def _by_positions(grid: Floats, sources: int | None) -> Floats:
    """Returns the square table that `grid` is a part of, from the positions of its numbers.

    `sources` is the number of sources that the header names.
    """
    is_filled = ~np.isnan(grid)
    block = grid[is_filled.any(axis=1)][:, is_filled.any(axis=0)]
    side, size = len(block), sources or max(grid.shape)
    if not side or block.shape[1] != side or size < side:
        raise InputError(
            f"its numbers fill {side} rows and {block.shape[1]} columns, which is not a "
            "square, triangle or list of pairs; give every pair of sources a visibility."
        )
    above, below = (~np.isnan(half[np.triu_indices(side, 1)]) for half in (block, block.T))
    edge = block.diagonal()
    is_diagonal = any((edge == value).all() for value in (0, 1, 100))
    halves = [np.nan_to_num(half[np.triu_indices(side, 1)]) for half in (block, block.T)]
    is_triangle = halves[0].any() != halves[1].any() and not (is_diagonal or np.isnan(edge).any())
    is_square = (above.any() and below.any()) or sources == side
    # Too large to be values of g2.
    if is_square and is_triangle and edge.min() > np.max(halves) / 2:
        raise InputError(
            "the diagonal of its triangle may hold the visibilities of pairs; label each row and "
            "each column with its source, or give it a diagonal of ones."
        )
    if is_square or is_diagonal:
        return np.pad(block, (0, (sources or side) - side), constant_values=np.nan)
    if size == side > 1:
        warn(
            f"a triangle of {side} rows with no labels and no ones is read as the visibilities of "
            f"{side + 1} sources, without their diagonal. To be sure of the reading, label the "
            "sources, or write 1 on the diagonal."
        )
    block = block.T if below.any() else block
    return np.pad(
        block,
        ((0, max(1, (sources or 0) - side)), (max(1, (sources or 0) - side), 0)),
        constant_values=np.nan,
    )
