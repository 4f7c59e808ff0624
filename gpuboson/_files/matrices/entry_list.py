"""Reads a matrix from a list of its entries, with columns such as row, col, re and im."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._base.types import Complexes
from ..decode.table import Table
from ..labels import stem_and_number, whole_numbers, words_of
from ..read_summary import ReadSummary, short_list
from ..reading import check_shape
from .axes import INPUT_WORDS, OUTPUT_WORDS
from .parts import is_real, named_parts
from .physics import are_whole, is_passive

_ROW_WORDS = frozenset(["row", "rows", "i", "r"])
_COLUMN_WORDS = frozenset(["col", "cols", "column", "columns", "j", "c"])
_FILLERS = frozenset(["mode", "port", "channel", "ch", "index", "idx", "no", "number", "id"])
_VALUE_WORDS = frozenset(["value", "val", "v", "entry", "u", "z", "amplitude", "re", "real"])
_SECOND_PARTS = frozenset(["im", "imag", "imaginary", "phase", "angle", "arg"])
_HEADER = "row,col,re,im"


def from_entry_list(table: Table, degrees: bool | None, summary: ReadSummary) -> Complexes | None:
    """Returns the matrix, or None if the header is not that of a list. Absent entries are 0."""
    names = table.names
    words = (OUTPUT_WORDS, INPUT_WORDS) if names_its_inputs(table) else (_ROW_WORDS, _COLUMN_WORDS)
    sides = [_columns_named(names, vocabulary) for vocabulary in words]
    if any(len(positions) != 1 for positions in sides) or table.width < 3 or _is_lettered(names):
        return None
    (row_place,), (column_place,) = sides
    rows, columns = _indices(table, row_place), _indices(table, column_place)
    others = [j for j in range(table.width) if j not in (row_place, column_place)]
    entries = _entries(table, others, degrees, summary)

    rows, columns = _from_zero(rows, columns)
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    check_shape(shape)
    positions = rows * shape[1] + columns
    order = np.argsort(positions, kind="stable")
    repeats = order[1:][np.diff(positions[order]) == 0]
    if len(repeats):
        table.refuse(repeats.min(), "gives an entry for the second time; keep one matrix in a file")
    matrix = np.zeros(shape, complex)
    matrix.flat[positions] = entries
    summary.steps.append(f"a list of {table.height:,} entries")
    return matrix


def is_header_of_a_list(names: list[str]) -> bool:
    """Whether all words belong in a list's header: `row col value`, but not `row by column`."""
    known = _ROW_WORDS | _COLUMN_WORDS | INPUT_WORDS | OUTPUT_WORDS | _FILLERS | _VALUE_WORDS
    words = [set(words_of(name)) for name in names]
    has_values = any(cell & _VALUE_WORDS for cell in words)
    return len(names) > 2 and has_values and all(cell <= known for cell in words)


def names_its_inputs(table: Table) -> bool:
    """Whether the header of a list says which index is the input, so that no order is assumed."""
    return all(len(_columns_named(table.names, side)) == 1 for side in (INPUT_WORDS, OUTPUT_WORDS))


def _columns_named(names: list[str], vocabulary: frozenset[str]) -> list[int]:
    positions = []
    for position, name in enumerate(names):
        words = set(words_of(name)) - _FILLERS
        if words and words <= vocabulary and stem_and_number(name)[1] is None:
            positions.append(position)
    return positions


def _is_lettered(names: list[str]) -> bool:
    """Whether the columns are simply named a, b, c and so on, so that i and j mean nothing."""
    return {"a", "b", "c", "d"} <= {name.lower() for name in names}


def _indices(table: Table, column: int) -> NDArray[np.int64]:
    """Reads a column of numbers, or of labels such as out3."""
    if column in table.words:
        numbers = np.array([stem_and_number(text)[1] for text in table.texts(column)], float)
    else:
        numbers = table.numbers[:, column]
    real = numbers.real.astype(float)
    is_valid = (numbers == np.floor(real)) & (real >= 0) & (real < 2**31)
    if not is_valid.all():
        table.refuse(
            is_valid.argmin(), f"has no mode number under {table.names[column]!r}; correct it"
        )
    return real.astype(np.int64)


def _entries(table: Table, positions: list[int], degrees: bool | None, summary: ReadSummary) -> Any:
    parts = named_parts([table.names[j] for j in positions])
    if parts and len(parts.first) == len(parts.second) == 1:
        used = [positions[parts.first[0]], positions[parts.second[0]]]
    else:
        parts = None
        used = [j for j in positions if table.names[j] and not table.is_word(j).all()]
        used = [j for j in used if words_of(table.names[j])[:1] not in (["unnamed"], ["index"])]
    is_half = len(used) == 1 and _SECOND_PARTS & set(words_of(table.names[used[0]]))
    if not parts and (len(used) != 1 or is_half):
        names = short_list([table.names[j] for j in positions])
        raise InputError(
            f"it lists entries by row and column, but it is unclear how {names} give their values; "
            f"head the columns {_HEADER}."
        )
    summary.ignored += [table.names[j] for j in positions if j not in used and table.names[j]]
    values = table.numbers[:, used]
    is_valid = np.isfinite(values).all(axis=1)
    if not is_valid.all():
        table.refuse(
            is_valid.argmin(), "has an entry that is missing or is not a number; correct it"
        )
    if parts and not is_real(values):
        raise InputError("the parts of its entries are themselves complex; save real numbers.")
    return parts.join(values[:, 0], values[:, 1], degrees) if parts else values[:, 0]


def _from_zero(
    rows: NDArray[np.int64], columns: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Returns the indices counted from 0. Refuses them if it is unclear where they start."""
    firsts = int(rows.min()), int(columns.min())
    is_complete = len(rows) == (np.ptp(rows) + 1) * (np.ptp(columns) + 1)
    if is_complete or firsts == (1, 1):
        return rows - firsts[0], columns - firsts[1]
    if 0 not in firsts:
        raise InputError(
            "it leaves entries out, and may count its modes from 0 or from 1; add a line for the "
            "first entry, even if that is 0."
        )
    return rows, columns


def refuse_unnamed_list(table: Table) -> None:
    """Refuses what looks like a list of entries, if no header says which index is the row."""
    if not 3 <= table.width <= 5 or table.height < 3 or table.words:
        return
    for start in range(table.width - 2):
        indices, values = table.numbers[:, start : start + 2], table.numbers[:, start + 2 :]
        if values.shape[1] > 2 or not are_whole(indices) or indices.real.min() < 0:
            continue
        distinct = len(np.unique(indices.real, axis=0))
        rows, columns = (len(np.unique(side)) for side in indices.real.T)
        is_full = min(rows, columns) > 1 and rows * columns == table.height
        is_typed = table.lines is not None and indices.real.max() <= table.height
        is_sparse = table.height > table.width and (is_typed or np.abs(values).max() <= 1)
        if table.height == table.width and are_whole(values):  # such as a matrix of 0 and 1
            return
        is_list = (is_full and np.abs(values[:, 0]).max() <= 1) or is_sparse
        is_list = is_list or (is_full and not are_whole(values))
        if distinct == table.height and is_list and not is_passive(table.numbers):
            raise InputError(
                "it seems to be a list of rows, columns and values, but no header says which "
                f"index is the row; make its header {_header_for(table, start, values.shape[1])}. "
                "If each number is an entry, use --parts whole."
            )


def refuse_list_below_sizes(table: Table) -> None:
    """Refuses a list whose first line gives the matrix's size, and then the number of entries."""
    if len(table.typed) < 2 or not 3 <= (width := len(table.typed[1])) <= 4:
        return
    sizes = whole_numbers(list(itertools.takewhile(str.isdecimal, table.typed[0]))) or []
    if not 2 <= len(sizes) <= 3 or sizes[-1] != table.height - 1:
        return
    indices = table.numbers[1:, :2].real
    are_typed_whole = all(whole_numbers(cells[:2]) for cells in table.typed[1:])
    if not are_typed_whole or not are_whole(indices) or indices.max() > max(sizes[:-1]):
        return
    may_be_dense = sizes == [width, width] and np.abs(table.numbers[1:]).max() <= 1
    if len(np.unique(indices, axis=0)) == len(indices) and not may_be_dense:
        table.refuse(
            0,
            "seems to give the size of a list of rows, columns and values, but not which index is "
            f"the row; replace it with {_header_for(table, 0, width - 2)}. List the first and the "
            "last entry of the diagonal even if they are 0, as they then give the size. If each "
            "number is an entry, delete that line and use --parts whole",
        )


def _header_for(table: Table, spare_columns: int, parts: int) -> str:
    """Returns the two headers that an error suggests for a list, with the table's separator."""
    values = ["value"] if parts == 1 else ["re", "im"]
    first, second = (
        (table.separator or ",").join(["index"] * spare_columns + sides + values)
        for sides in (["row", "col"], ["col", "row"])
    )
    return f"'{first}', or '{second}' if the column comes first"
