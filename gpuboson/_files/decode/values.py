"""Turns arrays, lists and records into tables, for every parser except that of text tables."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..labels import names_a_setting
from ..reading import check_shape, damage_reported
from .syntax import Syntax
from .table import Member, Table, TableBuilder, lengths_of, padded

REAL_AND_IMAGINARY = ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("r", "i")

_NUMBER_TYPES = frozenset([int, float, bool])
_BATCH_CELLS = 4096


def array_member(
    shape: Sequence[int], dtype: np.dtype[Any], read: Callable[[], Any], syntax: Syntax, kind: str
) -> Member:
    """Returns the member of an array that a file declares.

    Args:
        shape, dtype: as the file declares them.
        read: returns the array, dense or sparse. It is called only if the shape is within limits.
        syntax: the rules for reading any text in the array.
        kind: the file's format, for errors.
    """
    shape = tuple(map(int, shape))

    def load() -> Table:
        check_shape(shape, dtype.itemsize + 16)
        with damage_reported(kind):
            return table_of_array(read(), syntax)

    if dtype.names and len(shape) == 1:
        return Member((shape[0], len(dtype.names)), load)
    is_numeric = dtype.kind in "biufc"
    return Member(shape, load, dtype.kind == "c", is_array=is_numeric, is_text=dtype.kind in "SU")


def table_of_array(array: Any, syntax: Syntax) -> Table:
    """Returns a dense or sparse array as a table. A vector becomes one column."""
    if not isinstance(array, np.ndarray | np.generic):
        if array.format in ("csr", "csc", "bsr"):
            array.check_format(full_check=True)  # SciPy would write to memory at a bad index
        array = array.toarray()
    array = np.atleast_1d(array)
    if array.dtype.kind in "biufc":
        return Table(array[:, None] if array.ndim == 1 else array)
    if array.dtype.names and array.ndim == 1:
        columns = [table_of_array(array[name], syntax) for name in array.dtype.names]
        return side_by_side(columns, array.dtype.names)
    if array.dtype.kind in "Mm":
        array = array.astype(str)
    if array.dtype.kind not in "SUO":
        raise InputError(f"its array has the type {array.dtype}; save a plain numeric array.")
    return table_of_items(map(_as_python, array), syntax)


def _as_python(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return [_as_python(cell) for cell in item.ravel().tolist()]
    if isinstance(item, np.generic):
        item = item.item()
    return item.decode(errors="replace") if isinstance(item, bytes) else item


def side_by_side(tables: Sequence[Table], names: Sequence[str]) -> Table:
    """Joins tables of equal height.

    The columns of a wider one are headed `name 0`, `name 1`, ...
    """
    if any(table.numbers.ndim != 2 for table in tables):
        raise InputError("its columns hold whole tables; save a plain numeric array.")
    joined = Table(np.hstack([table.numbers for table in tables]))
    for table, name in zip(tables, names, strict=True):
        start = len(joined.names)
        joined.words |= {start + column: words for column, words in table.words.items()}
        joined.names += [name] if table.width == 1 else [f"{name} {j}" for j in range(table.width)]
    return joined


def member_of_items(items: Iterable[Any], syntax: Syntax) -> Member:
    """Returns the member of a list, whose items `table_of_items` describes."""
    items = iter(items)
    first = list(itertools.islice(items, 1))
    table = table_of_items(itertools.chain(first, items), syntax)
    return Member.of(table, vector=not first or not _is_row(first[0]))


def table_of_items(items: Iterable[Any], syntax: Syntax, may_have_header: bool = True) -> Table:
    """Returns a table with a row for each item: a list of cells, a record, or a single cell.

    The items are taken a few thousand cells at a time, so they are never all in memory. If
    `may_have_header`, a first item that is a list of names is the header.
    """
    builder = TableBuilder()
    names: dict[str, None] = {}
    forms: set[type] = set()
    done = 0
    for batch in _batches(items):
        is_first = not forms
        item_forms = [type(item) if _is_row(item) else str for item in batch]
        forms = forms or {item_forms[0]}
        if others := set(item_forms) - forms:
            row = done + min(map(item_forms.index, others)) + 1
            raise InputError(
                f"row {row} of its list has another form than the first; give all rows one form, "
                "and delete any title or total."
            )
        done += len(batch)
        if forms == {dict}:
            if not syntax.holds_entries and dict in map(type, batch[0].values()):
                batch = list(map(_with_inner_settings, batch))
            names |= dict.fromkeys(itertools.chain.from_iterable(batch))
            check_shape((len(batch), len(names)))
            batch = [[record.get(name) for name in names] for record in batch]
        elif forms == {str}:
            batch = [[item] for item in batch]
        elif is_first and may_have_header and _is_header(batch[0], syntax):
            header, *batch = batch
            names = dict.fromkeys(header)
        if batch:
            _add_rows(builder, batch, syntax, may_nest=forms == {list})
    table = builder.finish(len(names))
    if names:
        table.names = [*names, *[""] * (table.width - len(names))]
    return table


def _with_inner_settings(record: dict[str, Any]) -> dict[str, Any]:
    """Returns the record with an added field for each device setting in its nested dictionaries."""
    found = {}
    for name, fields in record.items():
        if isinstance(fields, dict) and names_a_setting(str(name)):
            found[name] = str(sorted(map(str, fields.items())))
        elif isinstance(fields, dict):
            found |= {f"{name}/{k}": str(v) for k, v in fields.items() if names_a_setting(str(k))}
    return record | found


def _is_row(item: Any) -> bool:
    return isinstance(item, list) or (isinstance(item, dict) and complex_of(item) is None)


def _is_header(cells: list[Any], syntax: Syntax) -> bool:
    is_text = all(isinstance(cell, str) and not syntax.is_value(cell.strip()) for cell in cells)
    return is_text and len(set(cells)) == len(cells) > 0


def _batches(items: Iterable[Any]) -> Iterator[list[Any]]:
    batch, cells = [], 0
    for item in items:
        batch.append(item)
        cells += 1 + (len(item) if isinstance(item, list | dict) else 0)
        if cells > _BATCH_CELLS:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch


def _add_rows(builder: TableBuilder, rows: list[list[Any]], syntax: Syntax, may_nest: bool) -> None:
    lengths = lengths_of(rows)
    cells = list(itertools.chain.from_iterable(rows))
    is_even = len(cells) == len(rows) * len(rows[0]) and (lengths == lengths[0]).all()
    numbers = _plain_numbers(cells)
    if numbers is not None:
        builder.add(padded(numbers, lengths, math.nan), None, None if is_even else lengths)
        return
    if may_nest and syntax.holds_entries and is_even and set(map(type, cells)) == {list}:
        numbers = _plain_numbers(list(itertools.chain.from_iterable(cells)))
        if numbers is not None and len(set(map(len, cells))) == 1:
            builder.add(numbers.reshape(len(rows), len(rows[0]), len(cells[0])))
            return
    builder.add(*syntax.block([[_cell_text(cell, syntax) for cell in row] for row in rows]))


def _plain_numbers(cells: list[Any]) -> NDArray[np.float64] | None:
    if not _NUMBER_TYPES.issuperset(map(type, cells)):
        return None
    try:
        return np.fromiter(cells, float, len(cells))
    except OverflowError:
        return None


def complex_of(record: dict[str, Any]) -> complex | None:
    """Returns the number that a record such as {"re": 1, "im": 0} stands for, or None."""
    if not 2 <= len(record) <= 3:
        return None
    parts = {name.lower(): value for name, value in record.items() if name != "__complex__"}
    for real, imaginary in REAL_AND_IMAGINARY:
        if parts.keys() == {real, imaginary}:
            numbers = _plain_numbers([parts[real], parts[imaginary]])
            return None if numbers is None else complex(*numbers)
    return None


def _cell_text(cell: Any, syntax: Syntax) -> str:
    """Returns a value as a text table would spell it."""
    if isinstance(cell, str):
        return cell.replace("\0", "?")
    if isinstance(cell, dict):
        number = complex_of(cell)
        return "{...}" if number is None else str(number)
    if isinstance(cell, list) and syntax.holds_entries:
        pair = _plain_numbers(cell) if len(cell) == 2 else None
        return str(cell)[:40] + "," if pair is None else str(complex(*pair))
    return "" if cell is None else str(cell)
