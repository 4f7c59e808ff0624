"""Reads a text table, such as CSV: its first and last lines show its form, then blocks follow."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..labels import whole_numbers
from ..reading import refuse
from .aligned import with_tabs
from .cells import find_separator, split_cells, trimmed
from .frame import (
    Header,
    Row,
    RowForm,
    aligned_names,
    find_header,
    first_data_row,
    is_row_without_values,
    refuse_damaged_rows,
    take_im_for_a_label,
)
from .plain_rows import plain_rows, row_labels
from .syntax import BRACKETS, KET, NUMPY_SCALAR, Block, EventSyntax, Syntax
from .table import Table, TableBuilder
from .text import Text, end_of_line, line_at

_SAMPLE_ROWS = 20  # at each end, to learn the table's form from
_SAMPLE_CHARACTERS = 20_000  # but no more than this, once there are a few rows
_MOST_TITLE_LINES = 2000
_NOTHING = ' \t,;"\f'

_ROW_START = re.compile(r"""[\s"',;|(\[+-]*+[.\d]|(?:[^\d]*+\d++){3}""")
_QUOTED_OR_PATTERN = re.compile(rf'"[^"]*+"|(?<![\w"])({KET}|{BRACKETS})')
_BESIDE_A_PATTERN = re.compile(r'(?<=\d) *[:=x*] *(?="[|(\[])|(?<=[>)\]]") *[:=x*] *(?=\d)')
_BOTH_PARTS = re.compile(r"(?:[-+]?[\d.]++(?:e[-+]\d++)? ?[-+][\d.]++(?:e[-+]\d++)?j )++", re.ASCII)
_WITH_DECIMALS = re.compile(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"\.000(?!\d)")
_POINT = re.compile(r"\d\.\d")
_CUT_SHORT = re.compile(r"^\W*\.\.|reached .*max\.print|\d+ more rows|\d+ rows omitted")


def refuse_cut_printout(place: str) -> NoReturn:
    """Raises the error for a printout that shows `...` at `place`, such as "line 3"."""
    raise InputError(
        f"{place} leaves entries out with '...'; save the data to a file, do not print them."
    )


@dataclass
class _Span:
    """A line of the text: where it starts and ends, and its index among the lines."""

    start: int
    end: int
    index: int


def read_delimited(text: Text, syntax: Syntax, separator: str | None = None) -> Table:
    """Returns the table in `text`. The separator is found from the text, unless it is given."""
    if separator is None and (tabbed := with_tabs(text)):
        text, separator = tabbed, "\t"
    return _Reader(text, syntax, separator).table()


class _Reader:
    """Reads one text table."""

    def __init__(self, text: Text, syntax: Syntax, separator: str | None) -> None:
        self._text, self._body, self._syntax = text, text.body, syntax
        self._line_count = line_at(self._body, len(self._body))
        self._head_spans = _sample(self._forwards(), self._body)
        last_of_head = self._head_spans[-1].index if self._head_spans else 0
        after_head = itertools.takewhile(lambda span: span.index > last_of_head, self._backwards())
        self._tail_spans = _sample(after_head, self._body)[::-1]
        spans = self._head_spans + self._tail_spans
        lines = [self._quote_patterns(self._body[span.start : span.end]) for span in spans]
        self._separator = separator or find_separator(lines, not syntax.holds_entries)
        cells = [split_cells(line, self._separator, syntax.holds_entries) for line in lines]
        numbers = [self._line_number(span.index) for span in spans]
        self._joins_parts = self._has_padded_parts(cells, numbers)
        self._sample = [
            (span, Row.of(number, self._joined(row), syntax))
            for span, number, row in zip(spans, numbers, cells, strict=True)
            if row
        ]
        take_im_for_a_label([row for _, row in self._sample])
        self._first_with: dict[str, int] = {}  # the first line with a decimal comma, or point

    def table(self) -> Table:
        """Returns the rows, with their header and an account of the other lines."""
        sample = [row for _, row in self._sample]
        for row in sample:
            if row.texts and _CUT_SHORT.search(" ".join(row.cells[:12])):
                refuse_cut_printout(f"line {row.line}")
            if row.cells[-1] == "\\":
                refuse(row.line, "goes on in a later block, as pandas prints; save it with to_csv")
        form = RowForm.of(sample)
        first = len(sample) if form is None else first_data_row(sample, form)
        if form is None or first == len(sample):
            return self._without_rows(sample)
        stop = len(sample)
        while not form.may_be_row(sample[stop - 1]):
            stop -= 1
        if not self._syntax.holds_entries:  # an event may have no photons
            rows = sample[first:stop]
            while first > 1 and is_row_without_values(sample[first - 1], rows):
                first -= 1
            while stop < len(sample) and is_row_without_values(sample[stop], rows):
                stop += 1
        above, rows, below = sample[:first], sample[first:stop], sample[stop:]
        head = rows[: max(1, len(self._head_spans) - first)]

        spaced = self._separator == " "
        header = find_header(above, head, form, spaced)
        in_comment = None if header else self._header_in_comment(head, form)
        names = (header or in_comment or Header([], [])).names
        refuse_damaged_rows(above + below, header, head)
        self._note_decimals(head)
        start, end = self._sample[first][0], self._sample[stop - 1][0]
        table = self._read_rows(start, end, form, len(names))
        _check_for_dots(table)
        if table.lengths is not None and "dtype:" in self._body[-100:]:
            refuse(
                sample[-1].line, "ends a printout that omits repeated labels; use to_csv instead"
            )

        table.typed, table.separator = [row.cells for row in head], self._separator
        table.header_may_be_prose = spaced or header is None
        if names:
            table.names = names + [""] * (table.width - len(names))
            _check_named(table, len(names))
        header_lines = header.lines if header else []
        table.ignored = [
            f"line {row.line}" for row in above + below if row.line not in header_lines
        ]
        self._add_empty_lines_around(table, start, end, headed=header is not None)
        return table

    def _without_rows(self, sample: list[Row]) -> Table:
        """Returns a table of no rows, whose last line may be a header."""
        names = sample[-1].cells if sample else []
        table = TableBuilder().finish(len(names))
        table.names, table.typed = names, [row.cells for row in sample]
        table.lines = np.array([row.line for row in sample], np.int32)
        return table

    # The lines at the two ends

    def _forwards(self) -> Iterator[_Span]:
        start = 0
        for index in range(self._line_count):
            end = end_of_line(self._body, start)
            yield _Span(start, end, index)
            start = end + 1

    def _backwards(self) -> Iterator[_Span]:
        end = len(self._body)
        for index in reversed(range(self._line_count)):
            start = self._body.rfind("\n", 0, end) + 1
            yield _Span(start, end, index)
            end = start - 1

    def _line_number(self, index: int) -> int:
        return index + 1 if self._text.numbers is None else self._text.numbers[index]

    def _header_in_comment(self, head: list[Row], form: RowForm) -> Header | None:
        """NumPy writes the header as a comment."""
        lines = [line for line in self._text.comments if line < head[0].line]
        for line in reversed(lines[-3:]):
            comment = re.sub(r"^\s*+\w+:", "", self._text.comments[line])
            for separator in dict.fromkeys([self._separator, ",", " "]):
                cells = [cell.strip() for cell in split_cells(comment, separator)]
                names = aligned_names(cells, head, form, spaced=True)
                if names and len(names) == max(len(row.cells) for row in head):
                    return Header(names, [line])
        return None

    def _note_decimals(self, head: list[Row]) -> None:
        """Tells the syntax of events if all numbers have decimals, as 2.000 then is plainly 2."""
        values = [row.cells[place] for row in head[-3:] for place in row.values]
        several = any(len(row.values) > 1 for row in head)
        if (
            not self._syntax.holds_entries
            and several
            and all(map(_WITH_DECIMALS.fullmatch, values))
        ):
            self._syntax = EventSyntax(all_decimals=True)

    def _add_empty_lines_around(self, table: Table, start: _Span, end: _Span, headed: bool) -> None:
        """Adds the empty lines between the header and the rows, and those that end the file."""
        before = self._body[: start.start]
        above = len(before) - len(before.rstrip(_NOTHING + "\n"))
        leading = before.count("\n", len(before) - above) - (above < len(before))
        after = self._body[end.end + 1 :]
        trailing = 0 if after.strip(_NOTHING + "\n") else after.count("\n")
        indices = list(range(end.index + 1, end.index + 1 + trailing))
        if headed or above == len(before):
            indices += range(start.index - leading, start.index)
        lines = [index + 1 for index in indices if index + 1 not in self._text.comments]
        if lines and self._text.numbers is None and table.empty_lines is not None:
            table.empty_lines = np.sort(np.append(table.empty_lines, lines)).astype(np.int32)

    # Lines as cells

    def _quote_patterns(self, text: str) -> str:
        """Puts patterns such as (1, 2) in quotes, so that their commas separate nothing."""
        if self._syntax.holds_entries or not any(sign in text for sign in "([>"):
            return text
        if "p." in text:
            text = NUMPY_SCALAR.sub(r"\1", text)
        if "'" in text:
            text = text.replace("'", '"')
        text = _QUOTED_OR_PATTERN.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)
        return _BESIDE_A_PATTERN.sub(" ", text) if any(sign in text for sign in ":=x*") else text

    def _has_padded_parts(self, rows: list[list[str]], lines: list[int]) -> bool:
        """NumPy pads `0.5  +0.25j`. That is one entry only if, read so, all have both parts."""
        if not self._syntax.holds_entries or self._separator != " ":
            return False
        shortened = []
        for cells, line in zip(rows, lines, strict=True):
            joined = _with_parts_joined(cells)
            if joined is not None and len(joined) < len(cells):
                shortened.append(line)
            is_data = bool(cells) and self._syntax.is_value(cells[-1])
            if joined is None and is_data and whole_numbers(cells) is None:
                return False
        height = len(rows) if not self._tail_spans else self._body.rstrip().count("\n") + 1
        if shortened and all(len(cells) == height for cells in rows):
            refuse(shortened[0], "may hold entries such as `1 -1j` or pairs of entries; add commas")
        return True

    def _joined(self, cells: list[str]) -> list[str]:
        if not self._joins_parts or all(cell[-1:] in "ij" for cell in cells):
            return cells
        return _with_parts_joined(cells) or cells

    def _split_block(self, text: str) -> tuple[list[list[str]], list[int] | None]:
        """Returns the rows, and the index of each one's line if a quoted cell spans lines."""
        text = self._quote_patterns(text)
        lines = text.split("\n")
        separator, entries = self._separator, self._syntax.holds_entries
        if separator != " " and "'" not in text and '="' not in text:
            if '"' not in text:
                return [trimmed(line.split(separator)) for line in lines], None
            try:
                return _csv_rows(lines, separator)
            except csv.Error:  # a stray quote, which then harms only its own line
                pass
        if separator == " " and not entries and not any(sign in text for sign in "\"';"):
            return list(map(str.split, lines)), None
        return [self._joined(split_cells(line, separator, entries)) for line in lines], None

    # The rows, block by block

    def _read_rows(self, first: _Span, last: _Span, form: RowForm, least_width: int) -> Table:
        builder = TableBuilder()
        filled, empty = [], [np.zeros(0, np.int32)]
        labels = form.labels if self._syntax.holds_entries else ()
        index = first.index
        for text in _blocks(self._body, first.start, last.end):
            count = line_at(text, len(text))
            lines = np.arange(index + 1, index + count + 1, dtype=np.int32)
            if self._text.numbers is not None:
                lines = np.array(self._text.numbers[index : index + count], np.int32)
            index += count
            if (plain := self._plain_block(text, count, form)) is not None:
                builder.add(*plain)
                filled.append(lines)
                for mark in "." if self._separator == "," else ",.":
                    if mark in text and not form.labels:
                        line = lines[text.count("\n", 0, text.index(mark))]
                        self._first_with.setdefault(mark, line)
                continue
            rows, starts = self._split_block(text)
            lines = lines if starts is None else lines[starts]
            has_cells = np.fromiter(map(bool, rows), bool, len(rows))
            empty.append(lines[~has_cells])
            filled.append(lines[has_cells])
            if rows := list(filter(None, rows)):
                block = self._syntax.block(rows, labels)
                builder.add(*block)
                if self._syntax.holds_entries and "," in text and self._separator != ",":
                    self._note_marks(",.", rows, filled[-1], form)
                elif self._syntax.holds_entries:
                    self._note_marks(",." if '"' in text else ".", rows, filled[-1], form)
        if len(self._first_with) == 2:
            refuse(
                self._first_with[","],
                f"has a comma in a number, but line {self._first_with['.']} has a point; use one "
                "throughout",
            )
        table = builder.finish(least_width)
        table.lines = np.concatenate(filled)
        table.empty_lines = np.concatenate(empty)
        if self._text.comments and len(table.empty_lines):
            table.empty_lines = np.setdiff1d(table.empty_lines, list(self._text.comments))
        return table

    def _plain_block(self, text: str, count: int, form: RowForm) -> Block | None:
        """Reads `count` lines in one go, if they hold nothing but plain numbers and a label."""
        has_labels = form.labels == (0,) and self._separator != " "
        if self._syntax.holds_entries and (has_labels or not form.labels):
            entries = plain_rows(text, self._separator, has_labels)
            if entries is not None and has_labels:
                entries[:, 0] = np.nan
                return entries, {0: row_labels(text, self._separator)}, None
            if entries is not None:
                return entries, {}, None
        numbers = None if form.labels else self._plain_numbers(text, count)
        return None if numbers is None else (numbers, {}, None)

    def _plain_numbers(self, text: str, count: int) -> NDArray[Any] | None:
        """Reads `count` lines of plain real numbers with NumPy, which is several times faster."""
        if not text.isascii() or not text.strip() or any(sign in text for sign in '"(ijn'):
            return None
        if isinstance(self._syntax, EventSyntax):
            has_thousands = (
                not self._syntax.all_decimals and "." in text and _THOUSANDS.search(text)
            )
            if has_thousands or _has_leading_zeros(text):
                return None
        try:
            delimiter = None if self._separator == " " else self._separator
            numbers = np.loadtxt(text.split("\n"), delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        loses_digits = (
            not self._syntax.holds_entries and numbers.shape[1] < 4 and numbers.max() > 1e15
        )
        return None if len(numbers) != count or loses_digits else numbers

    def _note_marks(
        self, marks: str, rows: list[list[str]], lines: NDArray[np.int32], form: RowForm
    ) -> None:
        """Notes the first line whose entries have a decimal comma, and the first with a point."""
        for mark in set(marks) - self._first_with.keys():
            for cells, line in zip(rows, lines.tolist(), strict=True):
                entries = "\0".join(cells[: form.end])
                if mark in entries and (mark == "," or _POINT.search(entries)):
                    self._first_with[mark] = line
                    break


def _sample(spans: Iterator[_Span], body: str) -> list[_Span]:
    """Returns the first lines that hold anything, until enough of them look like rows."""
    taken: list[_Span] = []
    rows = characters = 0
    for span in spans:
        line = body[span.start : span.end]
        if line.strip(_NOTHING):
            taken.append(span)
            rows += bool(_ROW_START.match(line[:200]))
            characters += len(line)
        enough = rows >= _SAMPLE_ROWS or (len(taken) > 5 and characters > _SAMPLE_CHARACTERS)
        if enough or len(taken) > _MOST_TITLE_LINES:
            break
    return taken


def _blocks(body: str, start: int, stop: int) -> Iterator[str]:
    """Yields whole lines, a small share of the text at a time. No block ends within quotes."""
    size = min(max((stop - start) // 50, 2**15), 2**20)
    while start <= stop:
        end = end_of_line(body, min(start + size, stop))
        quotes = body.count('"', start, end)
        for _ in range(100):
            if quotes % 2 == 0 or end >= stop:
                break
            end, previous = end_of_line(body, end + 1), end
            quotes += body.count('"', previous, end)
        yield body[start:end]
        start = end + 1


def _csv_rows(lines: list[str], separator: str) -> tuple[list[list[str]], list[int] | None]:
    """Returns what `_Reader._split_block` does, by the rules of CSV."""
    rows = list(map(trimmed, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    if len(rows) == len(lines):
        return rows, None
    ended = (f"{line}\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    rows, starts = [], [0]
    for cells in reader:
        rows.append(trimmed(cells))
        starts.append(reader.line_num)
    return rows, starts[:-1]


def _with_parts_joined(cells: list[str]) -> list[str] | None:
    text = " ".join(cells).replace("i", "j") + " "
    if not _BOTH_PARTS.fullmatch(text):
        return None
    return text.replace("j ", "j\0").replace(" ", "").split("\0")[:-1]


def _has_leading_zeros(text: str) -> bool:
    """Whether a number starts like 01. This is ten times faster than a regular expression."""
    codes = np.frombuffer(f" {text} ".encode(), np.uint8)
    digit = (codes >= ord("0")) & (codes <= ord("9"))
    places = np.flatnonzero((codes[1:-1] == ord("0")) & digit[2:] & ~digit[:-2])
    return not set(codes[places].tobytes()) <= set(b".+-eE")


def _check_for_dots(table: Table) -> None:
    for words in table.words.values():
        dots = (words == "...") | (words == "..")
        if dots.any():
            refuse_cut_printout(table.place(int(dots.argmax())))


def _check_named(table: Table, named: int) -> None:
    """Refuses a number in a column beyond the header's."""
    if table.width > named:
        beyond = ~np.isnan(table.numbers[:, named:]).all(axis=1)
        if beyond.any():
            table.refuse(beyond.argmax(), f"has more than the {named} cells of the header; mend it")
