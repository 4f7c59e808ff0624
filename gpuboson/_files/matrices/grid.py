"""Separates the entries of a table from the labels and remarks around them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..decode.expressions import MAX_LENGTH, MAX_NESTING
from ..decode.frame import NOT_A_LABEL
from ..decode.syntax import IN_PARENTHESES
from ..decode.table import Table
from ..labels import (
    is_numbering,
    is_only_an_aggregate_name,
    names_an_aggregate,
    numbered_series,
    whole_numbers,
    words_of,
)
from ..read_summary import ReadSummary
from .physics import are_whole, is_passive

_INDEX_WORDS = frozenset(
    ["unnamed", "index", "idx", "level", "row", "mode", "port", "channel", "no", "#"]
) | {"in", "input", "out", "output"}
_PARTS_OF_AN_ENTRY = frozenset(["re", "im", "real", "imag", "amp", "abs", "phase"])


@dataclass
class LabelledEntries:
    """The entries of a table, and its labels.

    Attributes:
        values: (rows, columns), all finite.
        column_labels, row_labels: one for each column or row, or none at all.
        corner: the header of the row labels.
        table: the table that they came from, which locates each row in the file for errors.
    """

    values: NDArray[Any]
    column_labels: list[str]
    row_labels: list[str]
    corner: str
    table: Table


def without_margins(table: Table) -> Table:
    """Removes a first line that gives the shape, and the empty columns on the left."""
    if not table.numbers.size:
        if table.typed and any(table.typed[0]):
            _refuse_word(table.location(0), next(filter(None, table.typed[0])))
        raise InputError("it holds no numbers; write one row of the matrix on each line.")
    if _starts_with_its_shape(table):
        table = table.without_first_row()
        width = max(map(table.length, range(table.height)))
        table = dataclasses.replace(table, numbers=table.numbers[:, :width], names=[])
    empty = 0
    while empty < table.width - 1 and _is_empty(table, empty):
        empty += 1
    if not empty:
        return table
    return dataclasses.replace(
        table,
        numbers=table.numbers[:, empty:],
        words={column - empty: words for column, words in table.words.items()},
        names=table.names[empty:],
        lengths=None if table.lengths is None else table.lengths - empty,
        typed=[cells[empty:] for cells in table.typed],
    )


def _is_empty(table: Table, column: int) -> bool:
    is_named = bool(table.names and table.names[column])
    return not is_named and column not in table.words and np.isnan(table.numbers[:, column]).all()


def _starts_with_its_shape(table: Table) -> bool:
    if table.height < 2 or not table.typed:
        return False
    sizes, height, width = whole_numbers(table.typed[0]), table.height - 1, table.length(1)
    if sizes not in ([height], [height, width]):
        return False
    if len(table.typed[0]) != width:
        return True
    return width == 2 <= height and is_passive(table.numbers[1:])


def grid_of(table: Table, summary: ReadSummary) -> LabelledEntries:
    """Returns the entries and labels, or refuses a cell that is neither."""
    left = _label_columns(table)
    right = _end_of_entries(table, left)
    _check_cells(table, left, right)
    summary.ignored += [_column_name(table, column) for column in range(right, table.width)]

    top = 0
    if table.typed and not (table.names and not table.header_may_be_prose):
        top, left = _numbered_frame(table, left, right)
    elif table.typed and not left and not _first_is_a_mode(table.names):
        left = _numbered_frame(table, left, right, has_header=True)[1]
    if top:
        table = table.with_first_row_as_header()
    levels = [column for column in range(left) if not _is_spare_index(table, column, left)]
    labels = zip(*(table.texts(column) for column in levels), strict=True)
    return LabelledEntries(
        table.numbers[:, left:right],
        table.names[left:right],
        [" ".join(parts).strip() for parts in labels],
        " ".join(table.names[column] for column in levels).strip() if table.names else "",
        table,
    )


def _first_is_a_mode(names: list[str]) -> bool:
    """Whether the first name is that of a column of entries, such as in0 beside in1."""
    return any(0 in positions for positions in numbered_series(names).values())


def _column_name(table: Table, column: int) -> str:
    return (table.names and table.names[column]) or f"column {column}"


def _label_columns(table: Table) -> int:
    """Returns how many columns on the left label the rows, as their text or their header shows."""
    for column in range(table.width - 1):
        has_header = bool(table.names) and _heads_an_index(table.names[column], table)
        if column in table.words:
            is_text = np.isnan(table.numbers[:, column]).all()
            if not is_text and not (has_header and not table.names[column]):
                return column
        elif not has_header:
            return column
        elif not are_whole(table.numbers[:, column]):
            if table.names[column] or table.header_may_be_prose:
                return column
            table.refuse(0, "starts a column that has no name, but holds no labels; give it a name")
    return max(0, table.width - 1)


def _heads_an_index(name: str, table: Table) -> bool:
    words = words_of(name)
    if not name or words[:1] in (["unnamed"], ["level"]):
        return any(other and not other.lower().startswith("unnamed") for other in table.names)
    is_numbered = any(char.isdigit() for char in name)
    is_repeated = table.names.count(name) > 1
    return bool(words) and _INDEX_WORDS.issuperset(words) and not is_numbered and not is_repeated


def _is_spare_index(table: Table, column: int, left: int) -> bool:
    """Whether a column only counts the lines, beside one that labels them."""
    if column == left - 1 or column in table.words:
        return False
    return bool(np.array_equal(np.diff(table.numbers[:, column]), np.ones(table.height - 1)))


def _end_of_entries(table: Table, left: int) -> int:
    """Returns the column after the last entry. Those beyond hold only remarks."""
    right = table.width
    while right > left + 1 and np.isnan(table.numbers[:, right - 1]).all():
        words = table.words.get(right - 1)
        name = table.names[right - 1] if table.names else ""
        if words is not None and (table.height == 1 or any(map(_is_damaged_entry, words))):
            break
        says_nan = table.lengths is not None and (table.lengths == right) & ~table.is_word(
            right - 1
        )
        if np.any(says_nan):
            break
        if any(char.isdigit() for char in name) or _PARTS_OF_AN_ENTRY & set(words_of(name)):
            break
        right -= 1
    return right


def _is_damaged_entry(word: str | None) -> bool:
    return bool(word and (NOT_A_LABEL.match(word) or word[0] in "({["))


def _check_cells(table: Table, left: int, right: int) -> None:
    """Refuses the first row that is not a full row of finite numbers."""
    for column in table.words.keys() & range(left):
        for row, word in enumerate(table.words[column]):
            if word and names_an_aggregate(word):
                table.refuse(
                    row, f"has {word[:40]!r}, which labels an aggregate, not a mode; delete it"
                )
            if _is_damaged_entry(word) and not (word[0] in "([" and "." not in word):
                _refuse_word(table.location(row), word)
    for words in (table.words[j].tolist() for j in table.words if j >= right):
        if (word := words[-1]) and words.count(word) == 1 and is_only_an_aggregate_name(word):
            table.refuse(table.height - 1, f"is marked {word!r}, so it is not a mode; delete it")
    is_valid = np.isfinite(table.numbers[:, left:right])
    if is_valid.all():
        return
    lengths = np.full(table.height, table.width) if table.lengths is None else table.lengths
    lengths = np.minimum(lengths, right)
    is_damaged = (~is_valid & (np.arange(left, right) < lengths[:, None])).any(axis=1)
    if is_damaged.any():
        _refuse_cell(
            table, int(is_damaged.argmax()), left, has_entries=is_valid[is_damaged][0].any()
        )
    model = int(np.bincount(lengths)[lengths].argmax())  # the first row of the commonest length
    row = int((lengths != lengths[model]).argmax())
    if row == model:
        table.refuse(0, f"has {lengths[0]} cells, but the header has {right}; give it them all")
    if not is_valid[row].any():
        _refuse_cell(table, row, left, has_entries=False)
    table.refuse(
        row,
        f"has {lengths[row]} cells, but {table.location(model)} has {lengths[model]}; give all "
        "rows one form and length, and start any other line with #",
    )


def _refuse_cell(table: Table, row: int, left: int, has_entries: bool) -> NoReturn:
    words = [cells[row] for j, cells in sorted(table.words.items()) if j >= left and cells[row]]
    is_inner_text = 0 < row < table.height - 1 and not any(map(_is_damaged_entry, words))
    if not has_entries and is_inner_text and (words or left):
        table.refuse(
            row,
            "is text among the rows; remove it. If a second matrix follows, such as the imaginary "
            "part, put it in a file of its own and give that with --imag or --phase",
        )
    if words:
        _refuse_word(table.location(row), words[0])
    table.refuse(row, "has an empty cell, or an entry that is not finite; replace it with a number")


def _refuse_word(location: str, word: str) -> NoReturn:
    if IN_PARENTHESES.match(word):
        cause = f"has {word[:40]}, which a spreadsheet means as negative; write its sign"
    elif len(word) > MAX_LENGTH or word.count("(") > MAX_NESTING:
        cause = (
            f"has an entry that exceeds {MAX_LENGTH} characters or {MAX_NESTING} nested brackets; "
            "shorten it"
        )
    else:
        cause = (
            f"has {word[:40]!r}, which is not a number; write entries such as 0, 0.5-0.1i or "
            "1/sqrt(2)"
        )
    raise InputError(f"{location} {cause}.")


def _numbered_frame(
    table: Table, left: int, right: int, has_header: bool = False
) -> tuple[int, int]:
    """Returns how many rows and columns are labels, where whole numbers may also be entries.

    They are labels if they number the modes, and the table can describe a device only without them.
    """
    values = table.numbers[:, left:right]
    height, width = values.shape
    first_row = [] if has_header else whole_numbers(table.typed[0][left:right]) or []
    if left:
        is_header = height > 1 and width > 1 and is_numbering(first_row)
        if is_header and (height != width or not is_passive(values)):
            return 1, left
        # In `out 1 0.6 0.8`, the label is two words.
        is_one_word = height > 1 and len(set(table.texts(left - 1))) == 1
        numbers = whole_numbers([cells[left] for cells in table.typed])
        return 0, left + (is_one_word and width > 1 and is_numbering(numbers))

    is_typed_whole = whole_numbers([cells[0] for cells in table.typed]) is not None
    first_column = []
    if is_typed_whole and are_whole(values[:, 0]) and np.abs(values[:, 0]).max() < 1e9:
        first_column = values[:, 0].real.astype(int).tolist()
    corner = (
        min(height, width) > 2 and is_numbering(first_row[1:]) and is_numbering(first_column[1:])
    )
    top = corner or (min(height, width) > 1 and is_numbering(first_row))
    side = corner or (min(height, width) > 1 and is_numbering(first_column))
    if not (top or side) or is_passive(values):
        return 0, 0
    rest = values[top:, side:]
    integers = are_whole(rest)
    if height == width and not corner and (integers or not is_passive(rest)):
        return 0, 0
    is_square = rest.shape[0] == rest.shape[1]
    if (is_passive(rest) and height != width) or (corner and is_passive(rest)):
        return int(top), int(side)
    if is_square and not integers:
        return int(top), int(side)
    if height != width and (is_square or not integers):
        table.refuse(
            0,
            f"starts a {'row' if top else 'column'} that counts up, and may be labels or entries; "
            "delete it, or write its entries as 1.0, 2.0",
        )
    return 0, 0
