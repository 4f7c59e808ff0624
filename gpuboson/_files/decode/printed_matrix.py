"""Reads a table as programs print it, with its brackets and wrapped rows."""

from __future__ import annotations

import itertools
import re

import numpy as np

from ..reading import refuse
from .delimited import PRINTED, read_delimited, refuse_abridged_printout, refuse_open_brackets
from .expressions import FUNCTIONS, MAX_NESTING, parse_entry
from .syntax import Syntax
from .table import Table
from .text import Line, Text

_NUMBER = r"[-+]?[\d.]++(?:[ed][-+]?\d++)?"
_PAIR = re.compile(rf"(?:complex)?\( *+({_NUMBER}) *+, *+({_NUMBER}) *+\)")
_INDEX_PAIR = re.compile(r'^\s*+"?\((\d++), *+(\d++)\)"?(?=[\s,;]++\(?[-+.\d])')
_JSON_PAIR = re.compile(rf"\[ *+({_NUMBER}) *+, *+({_NUMBER}) *+\]")
_CALL = re.compile(rf"({'|'.join(FUNCTIONS)})\[([^][]*+)\]")
_OPENING = re.compile(
    r"[\[{][\[{\s]*+(?:$|[-+.\d(√\"']|(?:sqrt|exp|sin|cos|np|array|complex|i|j|im)\b)"
)
_NAME_AND_CALLS = re.compile(r"^[^=:]*+[=:]|[a-z_.]{0,20}(?:array|matrixn?|tensor)\(|complexf\d\d$")
_AFTER = re.compile(r",\s*+(?:dtype|shape|device)=(?:\([^()]*+\)|[^,()]*+)")
_COLUMNS = re.compile(r"\s*+columns? \d+(?: (?:through|and) \d+)?:?\s*$")
_FACTOR = re.compile(rf"\s*+({_NUMBER}) +\*\s*$")
_BETWEEN_ROWS = re.compile(r"(?:np\.)?array\(|dtype=[\w.]+|[\s,;)]")
_WRAPPED = re.compile(r"^\s*+(?:\[,1\]|columns? \d)", re.IGNORECASE | re.MULTILINE)
_SCALED = re.compile(r" \*[ \t]*$", re.MULTILINE)


def is_wrapped(text: Text) -> bool:
    """Whether R, MATLAB or Octave printed the text in blocks of columns."""
    head = text.body[:2000]
    return ("[," in head or "olumn" in head) and bool(_WRAPPED.search(head))


def is_printed(text: Text) -> bool:
    """Whether the text has brackets, pairs, a common factor or blocks, as printouts do."""
    body = text.body
    tail = body[-2000:]
    has_pairs = "," in tail and tail.count("(") > tail.count("j)")
    has_factor = "*" in body[:2000] and bool(_SCALED.search(body[:2000]))
    return "[" in body or "{" in body or has_pairs or has_factor or is_wrapped(text)


def read_printed(text: Text, syntax: Syntax) -> Table:
    """Returns the table of a printout, times any factor that stands beside it."""
    typed = [(number, line.lower()) for number, line in text.lines()]
    if syntax.keeps_all_lines and any(
        _INDEX_PAIR.match(line) for _, line in typed
    ):  # pairs of sources
        pairs = [(number, _INDEX_PAIR.sub(r"\1-\2", line)) for number, line in text.lines()]
        return read_delimited(text.rearranged(pairs), syntax)
    last = [line for _, line in typed[-2:] if _INDEX_PAIR.match(line) and line.count(",") == 1]
    if len(last) == 2:
        refuse(
            typed[-1][0],
            "seems to be an entry of a printed sparse matrix, whose size is unknown; save the full "
            "matrix. If the bracket is a complex number, write it as 1+2i",
        )
    lines, factor = _plain_rows(typed)
    table = read_delimited(text.rearranged(lines), syntax)
    if is_wrapped(text):  # the lines above the first block are not a part of the table
        titles = itertools.takewhile(lambda line: not _WRAPPED.match(line[1]), typed)
        notes = [
            n for n, line in titles if not (PRINTED.search(line.strip()) or _FACTOR.match(line))
        ]
        table.ignored[:0] = [f"line {number}" for number in notes if number < lines[0][0]]
    if factor != 1:
        doubles = table.numbers.astype(np.promote_types(table.numbers.dtype, float))
        with np.errstate(all="ignore"):
            table.numbers = doubles * (factor if factor.imag else factor.real)
        table.typed = []
    return table


def _plain_rows(lines: list[Line]) -> tuple[list[Line], complex]:
    """Returns lines without brackets, and any factor that stands beside the whole matrix."""
    if any("[[[" in text[:200] for _, text in lines[:50]):  # JSON has [re, im] for an entry
        lines = [(number, _from_pairs(_JSON_PAIR, text)) for number, text in lines]
    lines = [
        (line[0], _plain_entries(*line)) if "(" in line[1] or "[" in line[1] else line
        for line in lines
    ]
    if any(text.lstrip().startswith("[,1]") for _, text in lines[:50]):  # as R prints
        heads = [text.lstrip().startswith("[,") for _, text in lines]
        return _unwrapped([(n, re.sub(r"^\s*+\[\d+,\]", "", text)) for n, text in lines], heads), 1
    for index, (_, text) in enumerate(lines):
        if ("[" in text or "{" in text) and (found := _OPENING.search(text)):
            before = _NAME_AND_CALLS.sub("", text[: found.start()][:200]).strip()
            factor = parse_entry(before + "1") if before[-1:] in ("", "*") else None
            if factor is not None:
                first = lines[index][0], text[found.start() :]
                rows, after = _bracketed([first, *lines[index + 1 :]])
                return lines[:index] + rows, factor * after

    factor = 1
    for index, (_, text) in enumerate(lines[:50]):  # as MATLAB and Octave print
        if found := _FACTOR.match(text):
            factor = parse_entry(found[1]) or 1
            del lines[index]
            break
    return _unwrapped(lines, [bool(_COLUMNS.match(text)) for _, text in lines]), factor


def _plain_entries(number: int, text: str) -> str:
    """Rewrites Mathematica's calls and (re, im) pairs in line `number` as ordinary entries."""
    if "[" in text and any(f"{name}[" in text for name in FUNCTIONS if name[0] in text):
        for _ in range(MAX_NESTING):  # Mathematica's Sqrt[2]
            text, changed = _CALL.subn(r"\1(\2)", text)
            if not changed:
                break
    if "(" in text and "," in text and "j)" not in text:  # (re, im), from C++ and Fortran
        if _PAIR.fullmatch(text.strip(" \t,")):
            refuse(number, "may be one complex number or two real ones; drop its parentheses")
        text = _from_pairs(_PAIR, text)
    return text


def _from_pairs(pair: re.Pattern[str], text: str) -> str:
    pieces = pair.split(text)  # the text between two pairs, a real part, an imaginary part, ...
    pieces[2::3] = [f"{im}j" if im[0] in "+-" else f"+{im}j" for im in pieces[2::3]]
    return "".join(pieces)


def _unwrapped(lines: list[Line], heads: list[bool]) -> list[Line]:
    """Joins blocks of columns that a narrow console printed one below the other."""
    if not any(heads):
        return lines
    starts = [index for index, head in enumerate(heads) if head]
    blocks = [lines[a + 1 : b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    blocks[-1] = [line for line in blocks[-1] if line[1].strip() not in (">>", ">")]
    for start, block in zip(starts, blocks, strict=True):
        if len(block) != len(blocks[0]):
            refuse(lines[start][0], f"heads {len(block)} rows, not {len(blocks[0])}; copy them all")
    return [(row[0][0], "  ".join(text for _, text in row)) for row in zip(*blocks, strict=True)]


def _bracketed(lines: list[Line]) -> tuple[list[Line], complex]:
    """Returns the rows of a matrix in brackets, and the factor that follows it."""
    groups: list[tuple[int, list[Line]]] = []  # each innermost group's depth, and its pieces
    depth, inner, outside, tops = 0, False, "", 0
    for number, text in lines:
        if inner and "]" not in text and "[" not in text and "{" not in text and "}" not in text:
            groups[-1][1].append((number, text))  # the middle of a wrapped row
            continue
        for piece in _split_at_brackets(text):
            if piece in ("[", "{"):
                if inner and any(_BETWEEN_ROWS.sub("", part) for _, part in groups[-1][1]):
                    refuse(number, "mixes entries with rows; put each row in brackets of its own")
                groups[len(groups) - inner :] = [(depth := depth + 1, [])]
                inner, tops = True, tops + (depth == 1)
                if depth > 2:
                    refuse(number, "nests brackets more than 2 deep; save a single matrix")
            elif piece in ("]", "}"):
                if depth == 0:
                    refuse(number, "closes a bracket that was never opened; copy the whole matrix")
                depth, inner = depth - 1, False
            elif inner:
                groups[-1][1].append((number, piece))
            elif depth == 0:
                outside += piece
            elif _BETWEEN_ROWS.sub("", piece):
                _refuse_piece(number, piece)
    last = lines[-1][0]
    if depth:
        refuse_open_brackets(last)
    depths = {depth for depth, _ in groups}
    if len(depths) > 1 or (tops > 1 and depths != {1}):
        refuse(last, "ends more than one array; keep one in a file, and give another with --imag")
    return _rows_of([pieces for _, pieces in groups], depths.pop()), _factor(last, outside)


def _split_at_brackets(text: str) -> list[str]:
    for bracket in "[]{}":  # five times faster than a regular expression
        if bracket in text:
            text = text.replace(bracket, f"\0{bracket}\0")
    return text.split("\0")


def _refuse_piece(number: int, piece: str) -> None:
    if "..." in piece:
        refuse_abridged_printout(f"line {number}")
    refuse(number, f"has {piece.strip()[:30]!r} between the rows; remove it")


def _rows_of(groups: list[list[Line]], depth: int) -> list[Line]:
    if len(groups) == 1 and depth == 1:  # [a b; c d], where a new line also ends a row
        rows, carried = [], []
        for number, text in groups[0]:
            carried.append(text.rstrip().removesuffix("..."))
            if not text.rstrip().endswith("..."):
                rows += [(number, row) for row in " ".join(carried).split(";") if row.strip()]
                carried = []
        return rows
    return [(pieces[0][0], " ".join(text for _, text in pieces)) for pieces in groups]


def _factor(line: int, after: str) -> complex:
    """Reads what follows the matrix, such as `) / sqrt(2);`."""
    after = _AFTER.sub("", after[:1000]).strip(" \t,;>").lstrip(") ").rstrip(";")
    factor = parse_entry("1" + after) if after[:1] in ("", "*", "/") else None
    if factor is None:
        refuse(
            line, f"has {after[:30]!r} after the matrix; remove it. To transpose, use --transpose"
        )
    return factor
