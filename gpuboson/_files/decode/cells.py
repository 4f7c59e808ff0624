"""Finds the separator between the cells of a text table, and splits its lines."""

from __future__ import annotations

import collections
import csv
import operator
import re
from collections.abc import Sequence

from ..._base.errors import InputError

_QUOTED = re.compile(r'"[^"]*"')
_SPACE_BEFORE_TIME = re.compile(r"(?<=\d) (?=\d\d?:\d\d|[AaPp][Mm]\b)")
_NAME_OF_MONTH = re.compile(r" (?:Jan|Feb|Ma[ry]|Apr|Ju[nl]|Aug|Sep|Oct|Nov|Dec)[a-z]* (?=\d)")
_SEPARATING_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
_COMMA_BEFORE_NAME = re.compile(r",[A-Za-z]{2}")
_FRACTION = re.compile(r",0*+[1-9]")
_SPACED_UNIT = re.compile(r"( [-+] [\d.]+) (im|i|j)\b", re.IGNORECASE)


def find_separator(lines: Sequence[str], whole_numbers: bool) -> str:
    """Returns the separator that most lines suggest, with each line weighted by its digits.

    The result " " stands for any white space. `whole_numbers` says that the cells should be whole
    numbers, so that the comma in 4,12 is not a decimal comma.
    """
    if lines and _COMMA_BEFORE_NAME.search(lines[0]) and not any(s in lines[-1] for s in ";\t|"):
        commas = {_QUOTED.sub("", line).count(",") for line in lines[:5]}
        if len(commas) == 1 and ", " not in lines[0]:  # a header, and rows with as many cells
            return ","
    votes: collections.Counter[str] = collections.Counter()
    for line in lines:
        line = line[:300]
        if '"' in line:
            line = _QUOTED.sub("q", line)
        if " " in line:
            line = _NAME_OF_MONTH.sub("", line)
        if ":" in line:
            line = _SPACE_BEFORE_TIME.sub("", line)
        if separator := _separator(line.strip(" \t;,|"), whole_numbers):
            votes[separator] += sum(map(line.count, "0123456789")) + 1
    if votes:
        return votes.most_common(1)[0][0]
    return next((char for char in ",;|" if any(char in _QUOTED.sub("", s) for s in lines)), " ")


def _separator(line: str, whole_numbers: bool) -> str | None:
    for separator in ";|":
        if separator in line:
            return separator
    space = "\t" if "\t" in line else " " if " " in line else None
    if "," not in line:
        return space
    if space is None or _SEPARATING_COMMA.search(line) or ("." in line and space == " "):
        return ","
    # Every comma lies between digits, and something else separates: they may be decimal commas.
    list_and_count = space == " " and line.count(",") <= line.count(" ") and _FRACTION.search(line)
    return "," if whole_numbers and list_and_count else space


def split_cells(line: str, separator: str, join_entries: bool = False) -> list[str]:
    """Returns the cells of a line, without their quotes, and without empty ones at the end.

    With `join_entries`, expressions such as `1 + 2i` and `1 / sqrt(2)` stay in one cell even if
    spaces are the separator.
    """
    if "'" in line and (line.lstrip().startswith("'") or f"{separator}'" in line):
        line = line.replace("'", '"')
    if separator == " ":
        words = line.rstrip("; \t").split()
        has_fragments = join_entries and _has_fragments(words)
        if '"' not in line and not has_fragments:
            return words
        line = _join_entries(words) if has_fragments else " ".join(words)
    if '"' in line and line.count('"') % 2 == 0:  # an unpaired quote would swallow the later cells
        try:
            quoted = [line.replace('="', '"')]  # spreadsheets write ="01" to keep leading zeros
            cells = next(csv.reader(quoted, delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"a quoted cell cannot be read ({error}); check its quotes.") from None
    else:
        cells = line.split(separator)
    return trimmed(cells)


def trimmed(cells: list[str]) -> list[str]:
    """Removes the empty cells at the end, and a semicolon that ends the line."""
    while cells and not cells[-1].strip("; \t\f"):
        cells.pop()
    if cells:
        cells[-1] = cells[-1].rstrip("; \t")
    return cells


def _has_fragments(words: list[str]) -> bool:
    """Whether any word starts or ends like a fragment of an expression, such as `+` or `/2`."""
    ends, starts = set(map(operator.itemgetter(-1), words)), set(map(operator.itemgetter(0), words))
    return not (ends.isdisjoint("+-*/^(") and starts.isdisjoint("*/^)ijIJ"))


def _join_entries(words: list[str]) -> str:
    """Joins the words of one entry, as in `1 + 2i` and `1 / sqrt(2)`."""
    text = " ".join(words)
    if min(map(len, words), default=0) <= 2:
        if not {"i", "j", "im", "I", "J"}.isdisjoint(words):
            text = _SPACED_UNIT.sub(r"\1\2", text)
        text = text.replace(" + ", "+").replace(" - ", "-")
    for char in "+-*/^(":
        if char in text:  # a search for one character is far faster than for two
            text = text.replace(f"{char} ", char)
    for char in "*/^)":
        if char in text:
            text = text.replace(f" {char}", char)
    return text
