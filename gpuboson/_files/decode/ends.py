"""Finds the first and the last lines of a text table, from which its form is worked out."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..reading import refuse
from .text import Text, end_of_line, line_at

MOST_CHARACTERS = 2**24  # in a line: 100,000 entries with all their digits

_EXCERPT_ROWS = 20  # at each end
_EXCERPT_CHARACTERS = 20_000  # at each end, once there are a few rows
_MOST_TITLE_LINES = 2000
_BLANK_CHARACTERS = ' \t,;"\f\n'
_NOT_BLANK = re.compile(f"[^{_BLANK_CHARACTERS}]")
_ROW_START = re.compile(r"""[\s"',;|(\[+-]*+[.\d]|(?:[^\d]*+\d++){3}""")


@dataclass
class Span:
    """A line of the text: where it starts and ends, and its index among the lines."""

    start: int
    end: int
    index: int


def ends_of(body: str) -> tuple[list[Span], list[Span], bool]:
    """Returns the first and the last lines that are not blank, and whether more lie between."""
    head = _take_excerpt(_forwards(body), body)
    if not head or not _NOT_BLANK.search(body, head[-1].end):
        return head, [], False
    after_head = itertools.takewhile(lambda span: span.start > head[-1].start, _backwards(body))
    tail = _take_excerpt(after_head, body)[::-1]
    return head, tail, bool(_NOT_BLANK.search(body, head[-1].end, tail[0].start))


def _forwards(body: str) -> Iterator[Span]:
    end = index = 0
    while found := _NOT_BLANK.search(body, end):
        index += body.count("\n", end, found.start())
        end = end_of_line(body, found.start())
        yield Span(body.rfind("\n", 0, found.start()) + 1, end, index)


def _backwards(body: str) -> Iterator[Span]:
    start, index = len(body), line_at(body, len(body)) - 1
    while (last := _last_before(body, start)) >= 0:
        index -= body.count("\n", last, start)
        start = body.rfind("\n", 0, last) + 1
        yield Span(start, end_of_line(body, last), index)


def _last_before(body: str, position: int) -> int:
    """Returns the position of the last character before `position` that is not blank, or -1."""
    while position > 0:
        start = max(0, position - 1000)
        if kept := len(body[start:position].rstrip(_BLANK_CHARACTERS)):
            return start + kept - 1
        position = start
    return -1


def _take_excerpt(spans: Iterator[Span], body: str) -> list[Span]:
    """Takes lines until enough of them look like rows."""
    taken: list[Span] = []
    rows = characters = 0
    for span in spans:
        if span.end - span.start > MOST_CHARACTERS:
            refuse_long_line(span.index + 1)
        taken.append(span)
        rows += bool(_ROW_START.match(body, span.start, min(span.end, span.start + 200)))
        characters += span.end - span.start
        enough = rows >= _EXCERPT_ROWS or (len(taken) > 5 and characters > _EXCERPT_CHARACTERS)
        if enough or len(taken) > _MOST_TITLE_LINES:
            break
    return taken


def refuse_long_line(line: int) -> None:
    """Raises the error for a line that is longer than a row of the largest matrix."""
    refuse(line, "is longer than any row can be; write one row, or one event, on each line")


def empty_lines_around(text: Text, first: Span, last: Span, headed: bool) -> NDArray[np.int32]:
    """Returns the empty lines that start the file or follow its header, and those that end it."""
    body = text.body
    above = _last_before(body, first.start)
    leading = body.count("\n", above + 1, first.start) - (above >= 0) if headed or above < 0 else 0
    trailing = 0 if _NOT_BLANK.search(body, last.end) else body.count("\n", last.end + 1)
    before = np.arange(first.index - leading, first.index, dtype=np.int32) + 1
    return np.concatenate([before, np.arange(trailing, dtype=np.int32) + last.index + 2])
