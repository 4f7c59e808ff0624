"""Reads tables as pandas and R print them, with each header right-aligned above its column.

Splitting their lines at spaces would break up times, and labels such as `out 1`.
"""

from __future__ import annotations

import dataclasses
import itertools
import re

from .text import Text

_HEAD = 200_000  # characters at the start of the text, from which its form is found
_EXCERPT_ROWS = 60
_MOST_TITLE_LINES = 10
_WORD_END = re.compile(r"(?<=\S)(?= |$)")
_WORD = re.compile(r"\([^()]*+\)|\[[^\[\]]*+\]|\S++")
_NOT_IN_A_HEADER = re.compile(r"\d[.,]\d|[,;\t\"|]")
# Letters, except those of 1e3 or 2im.
_HAS_NAMES = re.compile(r"(?!(?<=i)m\b)[a-df-hk-z]", re.IGNORECASE)
_NUMBER_AND_MORE = re.compile(r"[-+]?\d\S* ")
_MAY_HAVE_SPACES = re.compile(r"[:(\[]|^\D+$")


def with_tabs(text: Text) -> Text | None:
    """Returns the text with tabs between its columns, or None if it is not an aligned table."""
    lines = text.body[:_HEAD].split("\n", _EXCERPT_ROWS)[:_EXCERPT_ROWS]
    if len(text.body) > _HEAD:
        lines.pop()
    for index, header in enumerate(lines[:_MOST_TITLE_LINES]):
        rows = list(itertools.takewhile(str.strip, lines[index + 1 :]))
        if rows and all(len(row) == len(header) for row in rows):
            cuts = _cuts(header, rows)
            return None if cuts is None else _cut(text, index, cuts)
    return None


def _cuts(header: str, rows: list[str]) -> list[int] | None:
    """Returns the character positions of the column boundaries, or None if they do not align."""
    if _NOT_IN_A_HEADER.search(header) or any("\t" in row for row in rows):
        return None
    # Such a row may hold only the name of the index.
    rows = [row for row in rows if not row.endswith(" ")]
    if not rows or header.endswith(" "):
        return None
    kinds = [[word[0].isdigit() for word in line.split()] for line in (header, rows[0])]
    if kinds[0] == kinds[1] and any(kinds[0]):  # the supposed header is a row that contains a word
        return None
    has_index = header.startswith(" ") and not any(row.startswith(" ") for row in rows)
    if not (_HAS_NAMES.search(header) or (has_index and header.replace(" ", "").isdecimal())):
        return None
    ends = {found.start() for found in _WORD_END.finditer(header)}
    for row in rows:
        ends &= {found.end() for found in _WORD.finditer(row)}
    cuts = [0, *sorted(ends)]
    names = [header[start:end].strip() for start, end in itertools.pairwise(cuts)]
    if not names or any("  " in name or _NUMBER_AND_MORE.match(name) for name in names):
        return None
    for row in rows:  # only a time, a list or a row's label has spaces in it
        for start, end in itertools.pairwise(cuts):
            cell = row[start:end].strip()
            is_labelled = start == 0 and header.startswith(" ")
            if " " in cell and not (is_labelled or _MAY_HAVE_SPACES.search(cell)):
                return None
    return cuts


def _cut(text: Text, first: int, cuts: list[int]) -> Text | None:
    """Inserts tabs at `cuts`, from the header in line `first` on. None if a row is not aligned."""
    lines = text.body.split("\n")
    stop = next((i for i in range(first, len(lines)) if len(lines[i]) != cuts[-1]), len(lines))
    if any(len(line) == cuts[-1] for line in lines[stop:]):
        return None
    spans = list(itertools.pairwise(cuts))
    # The first column's cell is the last word before its end. Any others are the row's label.
    has_index = lines[first].startswith(" ") and len(_WORD.findall(lines[stop - 1], 0, cuts[1])) > 1
    for index in range(first, stop):
        line = lines[index]
        if line.endswith(" ") and index == first + 1:  # it has only the name of the index
            lines[index] = line.strip()
            continue
        if any(line[cut] != " " for cut in cuts[1:-1]):
            return None
        cells = [line[start:end].strip() for start, end in spans]
        if has_index:
            last = cells[0] if index == first else "".join(_WORD.findall(cells[0])[-1:])
            cells[:1] = cells[0].removesuffix(last).rstrip(), last
        lines[index] = "\t".join(cells)
    return dataclasses.replace(text, body="\n".join(lines))
