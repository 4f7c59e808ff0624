"""Finds what separates the cells of a text table, and splits its lines."""

from __future__ import annotations

import collections
import csv
import re
from collections.abc import Sequence

from .reading import Line, refuse

_QUOTED = re.compile(r'"[^"]*"')
_SEPARATING_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
_PADDED_OPERATOR = re.compile(r" ?([*/^]) ?|(\() | (\))")
_SPACED_UNIT = re.compile(r"( [-+] [\d.]+) (im|i|j)\b")


def find_separator(lines: Sequence[Line]) -> str:
    """By a vote of lines from all over the file, weighed by their digits. " " means any space."""
    votes: collections.Counter[str] = collections.Counter()
    for _, line in lines[:: 1 + len(lines) // 40]:
        line = line[:1000]
        if separator := _separator(_QUOTED.sub("q", line).strip(" \t;,|")):
            votes[separator] += sum(map(str.isdigit, line)) + 1
    return votes.most_common(1)[0][0] if votes else " "


def _separator(line: str) -> str | None:
    for separator in ";|":
        if separator in line:
            return separator
    spaced = " " in line or "\t" in line
    # Where every comma lies between digits, and something else separates, commas are decimal.
    if "," in line and (
        not spaced or _SEPARATING_COMMA.search(line) or ("." in line and "\t" not in line)
    ):
        return ","
    return "\t" if "\t" in line else " " if spaced else None


def split_cells(line: Line, separator: str) -> list[str]:
    """Returns the cells, without their quotes, and without empty ones at the end."""
    number, text = line
    if "'" in text:
        text = text.replace("'", '"')
    if separator == " ":
        text = _join_entries(" ".join(text.rstrip("; \t").split()))
    if '"' in text:
        try:
            cells = next(
                csv.reader([text.replace('="', '"')], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            refuse(number, "has a quote that is never closed; close it")
    else:
        cells = text.split(separator)
    while cells and not cells[-1].strip(" \t;"):
        cells.pop()
    if cells:
        cells[-1] = cells[-1].rstrip("; \t")
    return cells


def _join_entries(text: str) -> str:
    """Drops the spaces within entries, as in `1 + 2i` and `1 / sqrt(2)`."""
    if " i" in text or " j" in text:
        text = _SPACED_UNIT.sub(r"\1\2", text)
    text = text.replace(" + ", "+").replace(" - ", "-").replace("+ ", "+").replace("- ", "-")
    if any(mark in text for mark in (" *", "* ", " /", "/ ", " ^", "^ ", "( ", " )")):
        text = _PADDED_OPERATOR.sub(r"\1\2\3", text)
    return text
