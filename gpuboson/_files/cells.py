"""Finds what separates the cells of a text table, and splits its lines."""

from __future__ import annotations

import collections
import csv
import operator
import re
from collections.abc import Sequence

from .reading import Line, refuse

_QUOTED = re.compile(r'"[^"]*"')
_SEPARATING_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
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
    if "'" in text and (text.lstrip().startswith("'") or f"{separator}'" in text):
        text = text.replace("'", '"')
    if separator == " ":
        words = text.rstrip("; \t").split()
        if '"' not in text and not _any_loose(words):
            return words
        text = _join_entries(words)
    if '"' in text and text.count('"') % 2 == 0:  # a lone one would swallow the cells after it
        try:
            cells = next(
                csv.reader([text.replace('="', '"')], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            refuse(number, "has a quoted cell that is far too long; check its quotes")
    else:
        cells = text.split(separator)
    while cells and not cells[-1].replace(";", "").strip():
        cells.pop()
    if cells:
        cells[-1] = cells[-1].rstrip("; \t")
    return cells


def _any_loose(words: list[str]) -> bool:
    ends, starts = set(map(operator.itemgetter(-1), words)), set(map(operator.itemgetter(0), words))
    return not (ends.isdisjoint("+-*/^(") and starts.isdisjoint("*/^)ij"))


def _join_entries(words: list[str]) -> str:
    """Joins the words of one entry, as in `1 + 2i` and `1 / sqrt(2)`."""
    text = " ".join(words)
    if min(map(len, words), default=0) <= 2:
        if "i" in words or "j" in words or "im" in words:
            text = _SPACED_UNIT.sub(r"\1\2", text)
        text = text.replace(" + ", "+").replace(" - ", "-")
    for sign in "+-*/^(":
        if sign in text:  # a search for one character is far faster than for two
            text = text.replace(f"{sign} ", sign)
    for sign in "*/^)":
        if sign in text:
            text = text.replace(f" {sign}", sign)
    return text
