"""The result of decoding a file: its members, each of which loads as a table.

A *member* is one array, sheet or JSON value. A *word* is a cell that holds text.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..reading import check_shape

Words = NDArray[np.object_]  # a column's cells that are text; None for the others


@dataclass
class Table:
    """Cells in rows and columns, with what the file says about them.

    Attributes:
        numbers: (rows, columns), in any numeric type. NaN stands where a cell is empty or is text.
            An array with more than two axes keeps them all.
        words: the cells that are text, for each column that has any. A word such as `i` or `pi`
            is among the numbers too.
        names: a header for each column, or none at all.
        header_may_be_prose: whether `names` came from a comment, or from a line that only spaces
            divide, so that they may be the words of a title.
        header_lines: the locations, such as "line 2", of the header, unless it was a comment.
        lines: the line of each row, if the file is text.
        separator: what stands between the cells, if the file is a text table.
        lengths: the number of cells in each row, if they differ.
        typed: the first rows of a text table as they were typed, where 1 and 1.0 differ.
        empty_lines: the lines of a text table that have nothing in any cell, after its header.
        ignored: the locations of the titles and notes that were set aside.
        ends_abruptly: whether the text stops at a digit of the last row, with no end of line.
        may_be_transposed: whether the file leaves open which of its axes is the rows.
    """

    numbers: NDArray[Any]
    words: dict[int, Words] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    header_may_be_prose: bool = False
    header_lines: list[str] = field(default_factory=list)
    lines: NDArray[np.int32] | None = None
    separator: str = ""
    lengths: NDArray[np.int32] | None = None
    typed: list[list[str]] = field(default_factory=list)
    empty_lines: NDArray[np.int32] | None = None
    ignored: list[str] = field(default_factory=list)
    ends_abruptly: bool = False
    may_be_transposed: bool = False

    @property
    def height(self) -> int:
        return len(self.numbers)

    @property
    def width(self) -> int:
        return int(self.numbers.shape[1])

    def location(self, row: int) -> str:
        """Returns where the user finds a row: "line 7", or else "row 3", counted from 1."""
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def refuse(self, row: int | np.integer, cause: str) -> NoReturn:
        """Raises an error about one row."""
        raise InputError(f"{self.location(int(row))} {cause}.")

    def length(self, row: int) -> int:
        """Returns the number of cells in a row."""
        return self.width if self.lengths is None else int(self.lengths[row])

    def is_word(self, column: int) -> NDArray[np.bool_]:
        """Returns which cells of a column are text."""
        if column not in self.words:
            return np.zeros(self.height, bool)
        return self.words[column].astype(bool)

    def texts(self, column: int, rows: slice = slice(None)) -> list[str]:
        """Returns the cells of a column as text, also those that are numbers."""
        words: list[Any] = self.words[column][rows].tolist() if column in self.words else []
        if words and all(words):
            return words
        numbers = self.numbers[rows, column].tolist()
        words = words or [None] * len(numbers)
        return [word or _spelled(number) for word, number in zip(words, numbers, strict=True)]

    def without_rows(self, rows: NDArray[np.intp]) -> Table:
        """Returns a copy that lacks these rows."""
        words = {j: np.delete(cells, rows) for j, cells in self.words.items()}
        return dataclasses.replace(
            self,
            numbers=np.delete(self.numbers, rows, axis=0),
            words={j: cells for j, cells in words.items() if cells.any()},
            lines=None if self.lines is None else np.delete(self.lines, rows),
            lengths=None if self.lengths is None else np.delete(self.lengths, rows),
            typed=[cells for row, cells in enumerate(self.typed) if row not in rows],
        )

    def without_first_row(self) -> Table:
        return dataclasses.replace(
            self,
            numbers=self.numbers[1:],
            words={j: words[1:] for j, words in self.words.items() if words[1:].any()},
            lines=None if self.lines is None else self.lines[1:],
            lengths=None if self.lengths is None else self.lengths[1:],
            typed=self.typed[1:],
        )

    def with_first_row_as_header(self) -> Table:
        """Returns the table below its first row, which a text table gives as `typed`."""
        names = [cell.strip() for cell in self.typed[0]]
        names += [""] * (self.width - len(names))
        return dataclasses.replace(self.without_first_row(), names=names, header_may_be_prose=False)


def _spelled(number: complex) -> str:
    if number != number:
        return ""
    return str(int(number.real)) if number.imag == 0 and number.real % 1 == 0 else str(number)


@dataclass
class Member:
    """One array, sheet or value of a file. Its shape is known before it is loaded.

    Attributes:
        shape: () for a single value, or for something that cannot be loaded.
        load: returns it as a table. A vector becomes one column.
        is_complex: whether it is known to hold complex numbers.
        is_array: whether it is a binary array of numbers alone, and not yet in memory.
        is_text: whether it is known to hold text.
        in_struct: whether it is a field of a MATLAB struct, and not a variable of its own.
        parts: for a JSON list or dictionary, a function that returns the members within it, by
            their relative paths.
    """

    shape: tuple[int, ...]
    load: Callable[[], Table]
    is_complex: bool = False
    is_array: bool = False
    is_text: bool = False
    in_struct: bool = False
    parts: Callable[[], Members] | None = None

    @classmethod
    def of(cls, table: Table, *, vector: bool = False) -> Member:
        """Returns the member of a table that is already in memory."""
        shape = table.numbers.shape[:1] if vector else table.numbers.shape
        is_complex = table.numbers.dtype.kind == "c" and bool(table.numbers.imag.any())
        return cls(shape, lambda: table, is_complex, is_text=bool(table.words))

    @classmethod
    def unreadable(cls, what: str, remedy: str = "save a plain numeric array") -> Member:
        """Returns a member that can be listed and ignored, but not loaded."""

        def load() -> Table:
            raise InputError(f"it holds {what}; {remedy}.")

        return cls((), load)

    @property
    def long_axes(self) -> int:
        """The number of axes longer than 1.

        MATLAB stores a vector with two axes, one of them long.
        """
        return sum(length > 1 for length in self.shape)


Members = dict[str, Member]  # by name. In a format without names, the one member is named ""


def joined_path(*names: str) -> str:
    """Returns the name of a member within others, as in a/b."""
    return "/".join(filter(None, names))


class TableBuilder:
    """Collects a table block by block, each in the smallest type that holds it.

    Python's strings and lists take 30 times the memory of their text, so they are kept for only one
    block at a time.
    """

    def __init__(self) -> None:
        self._blocks: list[NDArray[Any]] = []
        self._words: list[dict[int, Words]] = []
        self._lengths: list[NDArray[np.int32] | None] = []
        self._height = self._width = self._cells = 0

    def add(
        self,
        numbers: NDArray[Any],
        words: dict[int, Words] | None = None,
        lengths: NDArray[np.int32] | None = None,
        order: NDArray[np.intp] | None = None,
    ) -> None:
        """Adds rows, as the attributes of `Table` describe them.

        With `order`, `numbers` has only the distinct rows, and `order` has each row's index among
        them.
        """
        numbers = _compact(numbers, force=order is not None)
        numbers = numbers if order is None else numbers[order]
        if self._blocks and numbers.shape[2:] != self._blocks[0].shape[2:]:
            raise InputError("its lists are nested unevenly; give all rows one form.")
        self._blocks.append(numbers)
        self._words.append(words or {})
        self._lengths.append(lengths)
        self._height += len(numbers)
        self._width = max(self._width, numbers.shape[1])
        self._cells += numbers.size if lengths is None else int(lengths.sum())
        check_padding(self._height, self._width, self._cells)

    def finish(self, least_width: int = 0) -> Table:
        """Returns the rows as one table. Short rows end in NaN."""
        width = max(self._width, least_width)
        if not self._blocks:
            return Table(np.zeros((0, width), np.int8))
        if len(self._blocks) == 1 and self._width == width:
            return Table(self._blocks[0], self._words[0], lengths=self._lengths[0])

        padded = any(block.shape[1] < width for block in self._blocks)
        types = {block.dtype for block in self._blocks}
        dtype = np.result_type(*types, np.float32 if padded else np.bool_)
        shape = (self._height, width, *self._blocks[0].shape[2:])
        check_padding(self._height, width, self._cells)
        check_shape(shape, dtype.itemsize)
        table = Table(np.empty(shape, dtype))
        if padded or any(lengths is not None for lengths in self._lengths):
            table.lengths = np.empty(self._height, np.int32)
        start = 0
        for block, words, lengths in zip(self._blocks, self._words, self._lengths, strict=True):
            rows = slice(start, start + len(block))
            table.numbers[rows, : block.shape[1]] = block
            if block.shape[1] < width:
                table.numbers[rows, block.shape[1] :] = np.nan
            for column, cells in words.items():
                if column not in table.words:
                    table.words[column] = np.empty(self._height, object)
                table.words[column][rows] = cells
            if table.lengths is not None:
                table.lengths[rows] = block.shape[1] if lengths is None else lengths
            start = rows.stop
        self._blocks.clear()
        return table


def check_padding(height: int, width: int, cells: int) -> None:
    """Refuses `height` rows with `cells` cells in all, if padding them would waste much memory."""
    if height * width > 2**22 + 50 * cells:
        raise InputError(
            "its rows differ vastly in length; write one event, or one row of the matrix, on each."
        )


def padded(values: NDArray[Any], lengths: NDArray[np.int32], filler: float) -> NDArray[Any]:
    """Cuts a flat array into rows of these lengths, padded with `filler`."""
    width = int(lengths.max(initial=0))
    if len(values) == len(lengths) * width:
        return values.reshape(len(lengths), width)
    check_padding(len(lengths), width, len(values))
    rows = np.full((len(lengths), width), filler, values.dtype)
    rows[np.arange(width) < lengths[:, None]] = values
    return rows


def lengths_of(rows: Sequence[Sequence[Any]]) -> NDArray[np.int32]:
    return np.fromiter(map(len, rows), np.int32, len(rows))


def _compact(numbers: NDArray[Any], force: bool) -> NDArray[Any]:
    """Returns the numbers in a smaller type that holds them exactly.

    A small array is left as it is, unless `force` is set.
    """
    if numbers.dtype.kind not in "if" or (numbers.size < 1000 and not force):
        return numbers
    with np.errstate(all="ignore"):
        for dtype in np.int8, np.int16, np.float32:
            smaller = numbers.astype(dtype)
            if ((smaller == numbers) | (numbers != numbers)).all() and (
                dtype is np.float32 or not np.isnan(numbers).any()
            ):
                return smaller
    return numbers
