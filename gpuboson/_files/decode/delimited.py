"""Reads a text table, such as CSV.

An excerpt, made of the first and the last lines, shows the separator, the header and the form of
the rows. The rows are then read in blocks.
"""

from __future__ import annotations

import itertools
import re
from typing import NoReturn

import numpy as np

from ..._base.errors import InputError
from ..._base.limits import MAX_MODES
from ..reading import refuse
from .aligned import with_tabs
from .blocks import BlockReader
from .cells import split_cells
from .ends import empty_lines_around, ends_of, refuse_long_line
from .frame import (
    Row,
    RowForm,
    first_data_row,
    is_short_row,
    treat_im_as_label,
)
from .header import aligned_names, find_header, refuse_damaged_rows
from .splitter import Splitter
from .syntax import EventSyntax, Syntax
from .table import Table, TableBuilder
from .text import Text

_MOST_CELLS = 2 * MAX_MODES + 100  # two parts of an entry for each mode, and labels
_WITH_DECIMALS = re.compile(r"[-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?")
# What a console prints around a table: a prompt, `U =`, the type or the size.
PRINTED = re.compile(r"^>>|^\w+ ?=$|(?i:matrix|array)\{|dtype: |^\[\d+ rows x ")
_CUT_SHORT = re.compile(r"^\W*\.\.|reached .*max\.print|\d+ more rows|\d+ rows omitted")


def refuse_abridged_printout(location: str) -> NoReturn:
    """Raises the error for a printout that shows `...` at `position`, such as "line 3"."""
    raise InputError(
        f"{location} leaves entries out with '...'; save the data to a file, do not print them."
    )


def refuse_open_brackets(line: int) -> NoReturn:
    """Raises the error for a printout that ends, at this line, within brackets."""
    refuse(line, "ends before all brackets are closed; the file is cut short, so save it again")


def read_delimited(text: Text, syntax: Syntax, separator: str | None = None) -> Table:
    """Returns the table in `text`. The separator is found from the text, unless it is given."""
    if separator is None and (tabbed := with_tabs(text)):
        table = read_delimited(tabbed, syntax, "\t")
        table.separator = " "
        return table
    if syntax.keeps_all_lines:
        return _as_typed(text, syntax, separator)

    head_spans, tail_spans, has_middle = ends_of(text.body)
    spans = head_spans + tail_spans
    lines = [(text.line_number(span.index), text.body[span.start : span.end]) for span in spans]
    height = spans[-1].index - spans[0].index + 1 if has_middle else len(spans)
    splitter = Splitter(lines, height, syntax, separator)
    spans = [span for span, cells in zip(spans, splitter.excerpt, strict=True) if cells]
    excerpt = [
        _row(text.line_number(span.index), cells, syntax)
        for span, cells in zip(spans, filter(None, splitter.excerpt), strict=True)
    ]
    treat_im_as_label(excerpt)

    form = RowForm.of(excerpt, spaced=splitter.separator == " ")
    first = len(excerpt) if form is None else first_data_row(excerpt, form)
    if form is None or first == len(excerpt):
        return _without_rows(excerpt)
    first, stop = _extent(excerpt, first, form)
    if has_middle and not first < len(head_spans) < stop:
        other = excerpt[stop if first < len(head_spans) else 0]
        refuse(other.line, "starts many lines that are not rows; remove them, or start each with #")
    above, below = excerpt[:first], excerpt[stop:]
    head = excerpt[first:stop][: len(head_spans) - first if has_middle else None]

    header = find_header(above, head, form)
    refuse_damaged_rows(above + below, header, head)
    names = header.names if header else _names_in_comment(text, head, form, splitter.separator)
    if not syntax.holds_entries and _all_have_decimals(head):
        syntax = EventSyntax(all_decimals=True)
    table = BlockReader(text, syntax, splitter, form).read(
        spans[first], spans[stop - 1], len(names)
    )
    _refuse_omissions(table, text)
    if syntax.holds_entries:
        _refuse_blanked_rows(table, text, len(form.labels))

    table.ends_abruptly = text.body[-1].isdigit() and not below
    table.typed, table.separator = [row.cells for row in head], splitter.separator
    table.header_may_be_prose = form.spaced or header is None
    _name_columns(table, names)
    header_lines = header.lines if header else []
    others = [row for row in above + below if not PRINTED.search(" ".join(row.cells[:12]))]
    table.header_lines = [f"line {row.line}" for row in others if row.line in header_lines]
    table.ignored = [f"line {row.line}" for row in others if row.line not in header_lines]
    if not syntax.holds_entries and text.numbers is None and table.empty_lines is not None:
        around = empty_lines_around(text, spans[first], spans[stop - 1], header is not None)
        empty = np.sort(np.concatenate([table.empty_lines, around]))
        table.empty_lines = empty[~np.isin(empty, text.comment_lines)] if text.comments else empty
    return table


def _as_typed(text: Text, syntax: Syntax, separator: str | None) -> Table:
    """Returns a table with every line as a row of text cells, also its titles and its header."""
    lines = [(text.line_number(number - 1), line) for number, line in text.lines()]
    separator = separator or next((line[0] for _, line in lines if line[0] in ";\t"), None)
    rows = Splitter(lines, len(lines), syntax, separator).excerpt
    builder = TableBuilder()
    if any(rows):
        builder.add(*syntax.block(rows, range(max(map(len, rows)))))
    table = builder.finish()
    table.numbers = np.full(table.numbers.shape, np.nan)
    table.lines = np.array([number for number, _ in lines], np.int32)
    return table


def _row(line: int, cells: list[str], syntax: Syntax) -> Row:
    """Returns a line of the excerpt as a `Row`. Refuses one that is too long or abridged."""
    if len(cells) > _MOST_CELLS:
        refuse_long_line(line)
    row = Row.of(line, cells, syntax)
    if row.texts and _CUT_SHORT.search(" ".join(row.cells[:12])):
        refuse_abridged_printout(f"line {line}")
    if row.cells[-1] == "\\":
        refuse(
            line, "continues in a later block, as pandas prints wide tables; save it with to_csv"
        )
    return row


def _without_rows(excerpt: list[Row]) -> Table:
    """Returns a table of no rows, whose last line may be a header."""
    names = excerpt[-1].cells if excerpt else []
    table = TableBuilder().finish(len(names))
    table.names, table.typed = names, [row.cells for row in excerpt]
    table.lines = np.array([row.line for row in excerpt], np.int32)
    return table


def _extent(excerpt: list[Row], first: int, form: RowForm) -> tuple[int, int]:
    """Returns the start and stop of the rows in the excerpt. `first` is the first with values."""
    stop = len(excerpt)
    while stop > first + 1 and not form.may_be_row(excerpt[stop - 1]):
        stop -= 1
    rows = list(filter(form.fits, excerpt[first:stop]))
    while first > 0 and is_short_row(excerpt[first - 1], rows):
        if first == 1 and not excerpt[0].values:  # a title or a header, whatever it looks like
            break
        first -= 1
    for above, row in itertools.pairwise(excerpt[stop - 1 :]):
        is_next = row.line == above.line + 1 and form.may_continue_with(row)
        if not (is_next or is_short_row(row, rows)):
            break
        stop += 1
    return first, stop


def _names_in_comment(text: Text, head: list[Row], form: RowForm, separator: str) -> list[str]:
    """Returns the column names in a comment above the rows, where NumPy writes them, or []."""
    lines = [line for line in text.comments if line < head[0].line]
    for line in reversed(lines[-3:]):
        comment = re.sub(r"^\s*+\w+:", "", text.comments[line])
        for char in dict.fromkeys([separator, ",", " "]):
            cells = [cell.strip() for cell in split_cells(comment, char)]
            names = aligned_names(cells, head, form, spaced=True)
            if names and len(names) == max(len(row.cells) for row in head):
                return names
    return []


def _all_have_decimals(head: list[Row]) -> bool:
    """Whether all numbers have decimals, so that 2.000 means 2 and not two thousand."""
    values = (row.cells[position] for row in head[-3:] for position in row.values)
    return any(len(row.values) > 1 for row in head) and all(map(_WITH_DECIMALS.fullmatch, values))


def _refuse_omissions(table: Table, text: Text) -> None:
    """Refuses a printout that leaves out rows, columns or repeated labels."""
    for words in table.words.values() if ".." in text.body else ():
        dots = (words == "...") | (words == "..")
        if dots.any():
            refuse_abridged_printout(table.location(int(dots.argmax())))
    if table.lengths is not None and "dtype:" in text.body[-100:]:
        raise InputError("it is a printout that omits repeated labels; save it with to_csv.")


def _refuse_blanked_rows(table: Table, text: Text, labels: int) -> None:
    """Refuses rows of empty cells, if the matrix would be square with exactly those rows."""
    empty = [] if table.empty_lines is None else table.empty_lines.tolist()
    is_short = len(empty) == table.width - labels - table.height > 0 and text.numbers is None
    if is_short and text.body.split("\n", empty[0])[empty[0] - 1].strip():
        refuse(empty[0], "has only empty cells; fill in its entries, or delete the line")


def _name_columns(table: Table, names: list[str]) -> None:
    """Gives the table its header, or refuses a number in a column beyond it."""
    if names and table.width > len(names):
        beyond = ~np.isnan(table.numbers[:, len(names) :]).all(axis=1)
        if beyond.any():
            cause = f"has more than the {len(names)} cells of the header; correct it"
            table.refuse(beyond.argmax(), cause)
    table.names = names and names + [""] * (table.width - len(names))
