"""Turns bytes into text, replaces typographic characters by ASCII, and removes comments."""

from __future__ import annotations

import array
import codecs
import dataclasses
import heapq
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..._base.errors import InputError, warn
from ..labels import is_numbering, names_an_aggregate, whole_numbers
from ..read_summary import short_list

Line = tuple[int, str]  # its number, counted from 1, and its text

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000⎡⎢⎣⎤⎥⎦⎛⎜⎝⎞⎟⎠│", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("\u201c\u201d\u201e\u2018\u2019", '"')
    | dict.fromkeys("\u00d7\u00b7\u22c5", "*")
    | dict.fromkeys("\u2148\u2149\U0001d456", "i")
    | dict.fromkeys("\u27e9\u3009", ">")
    | dict.fromkeys("\u2026\u22ee\u22ef\u22f1", "...")
    | {"\u03c0": "pi", "\u2028": "\n", "\u0085": "\n"}
)
# A spreadsheet's error value in any language: #VALUE!, #NAME?, #N/A, #NV, or a narrow column's ###.
SPREADSHEET_ERROR = (
    r"#(?:[^\s,;#]++(?<=[^a-z][!?])|(?i:value|n/a|num|div/0|ref|name|null)\b"
    r"|(?:N[./]?[ABDV]|\u041d/\u0414)\b)"
)
# 50% and 50 % start no comment, and `Event #,` is a header.
_COMMENT = re.compile(
    rf"""^["\s]*+(?!{SPREADSHEET_ERROR}|###+[,;\t])(?:#|%|//)"""
    rf"""|\s(?!{SPREADSHEET_ERROR})(?:#(?!#*[,;\t"])|%(?![,;\t"]| *+$| ++[\d.,]++ %)|//)"""
)
_WORDS_IN_A_CELL = re.compile(r"[A-Za-z]{2}[^,;\t]*+$")
_MORE_NUMBERS = re.compile(r"""[,;\t]"?[-|(\[]?\d""")
_A_VALUE = re.compile(r"""[ "|(\[]*+(?:[-+.]*+\d|true|false)""", re.IGNORECASE)
_RULE = re.compile(r"[-+=|: ]*+")  # a horizontal line of a drawn table
_MOST_KEPT = 5000  # comments. Only those above the rows are ever used
_MOST_MARKS = 20  # comment marks that are tested in a line, since each test reads the whole line
_MARKS_OF_COMMENTS = "#", "%", "//"


@dataclass
class Text:
    """A text with its comments removed.

    Attributes:
        body: the remaining text, in which every line keeps its position.
        comments: the text of the first comments, by line number.
        comment_lines: the line numbers of all the comments.
        numbers: the line of the file that each line of `body` came from, if they were rearranged.
    """

    body: str
    comments: dict[int, str] = field(default_factory=dict)
    comment_lines: array.array[int] = field(default_factory=lambda: array.array("i"))
    numbers: list[int] | None = None

    def line_number(self, index: int) -> int:
        """Returns the line of the file for a line of `body`, which is counted from 0."""
        return index + 1 if self.numbers is None else self.numbers[index]

    def lines(self) -> list[Line]:
        """Returns the lines that are not blank, with their numbers."""
        numbered = enumerate(self.body.split("\n"), 1)
        return [(number, line) for number, line in numbered if line.strip(' \t,;"\f')]

    def rearranged(self, lines: list[Line]) -> Text:
        """Returns a text of these lines, which keep their numbers."""
        body = "\n".join(line for _, line in lines)
        return dataclasses.replace(self, body=body, numbers=[number for number, _ in lines])


def decode_text(data: bytes) -> str:
    """Decodes by the byte-order mark, else as UTF-8, else as the Windows code page."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and (zero := data.find(0, 0, 8)) >= 0:  # UTF-16 or UTF-32 with no mark
        order = "be" if zero % 2 == 0 else "le"
        encoding = f"utf-32-{order}" if data[:4].count(0) == 3 else f"utf-16-{order}"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is neither text nor a known format; save it as .npy or as text.")
    return text


def with_ascii_punctuation(text: str) -> str:
    """Returns the text with ASCII for typographic characters, and \\n at the end of each line."""
    if not text.isascii():
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
        for code, plain in _PLAIN.items():  # str.translate is 20 times slower on such text
            text = text.replace(chr(code), plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def without_comments(text: str) -> Text:
    """Removes what follows #, % or //, and the horizontal lines of a drawn table."""
    may_have_rules = "---" in text[:20_000]  # a drawn table has one near its top
    marks = [mark for mark in _MARKS_OF_COMMENTS + ("---",) * may_have_rules if mark[0] in text]
    if not marks:
        return Text(text)
    result, body = Text(text), io.StringIO()
    copied, number = 0, 1
    whole_lines: list[Line] = []
    for start, _ in itertools.groupby(heapq.merge(*(_starts(text, mark) for mark in marks))):
        line = text[start : end_of_line(text, start)]
        marks_in_line = itertools.islice(_COMMENT.finditer(line), _MOST_MARKS)
        beside = text.rfind("\n", 0, start - 1) + 1 if start else len(line) + 1
        neighbour = text[beside : end_of_line(text, beside)]
        found = next((mark for mark in marks_in_line if not _is_in_a_cell(neighbour, mark)), None)
        if found or _RULE.fullmatch(line):
            number += text.count("\n", copied, start)
            if len(result.comments) < _MOST_KEPT:
                result.comments[number] = line[found.end() :] if found else ""
                whole_lines += [(number, line)] if found and not found.start() else []
            result.comment_lines.append(number)
            body.write(text[copied : start + (found.start() if found else 0)])
            copied = start + len(line)
    if result.comments:
        result.body = body.getvalue() + text[copied:]
        _warn_of_hidden_rows(whole_lines, result.body)
    return result


def _warn_of_hidden_rows(comments: list[Line], body: str) -> None:
    """Warns of comments that may be rows whose first cell, a remark or a path, starts with a mark.

    If the rows start with a number or a date, a mark before that is clearly meant as a comment.
    """
    rows = body[:20_000].split("\n")
    top = next((number for number, row in enumerate(rows, 1) if row.strip()), 0)
    rows = list(filter(str.strip, rows))[:20]
    commonest = max(",;\t", key="".join(rows).count)
    separator = commonest if commonest in "".join(rows) else None

    def form(line: str) -> tuple[int, ...]:
        cells = line.split(separator)
        return tuple(j for j, cell in enumerate(cells) if j and _A_VALUE.match(cell))

    forms = {form(row): not _A_VALUE.match(row) for row in rows}  # whether they start with text
    hidden = []
    for number, line in comments:
        first, *rest = line.split(separator)
        is_narrow = first.startswith("###") and not first.strip("#")  # as a spreadsheet shows it
        if (
            (columns := form(line))
            and columns in forms
            and (is_narrow or (forms[columns] and separator))
        ):
            is_title = len(columns) < 2 or is_numbering(whole_numbers(rest))
            is_title = is_title and number < top and not is_narrow
            hidden += [] if is_title or names_an_aggregate(first) else [f"line {number}"]
    if hidden:
        warn(
            f"skipped as comments, though they look like rows: {short_list(hidden)}. If such a "
            "line is a row, take the #, % or // off its start; if not, delete it."
        )


def _is_in_a_cell(neighbour: str, mark: re.Match[str]) -> bool:
    """Whether a mark is part of a remark such as `run #3`, since the row goes on after it.

    `neighbour` is the line above or below the mark's line, which shows how many cells a row has.
    """
    line = mark.string
    before, after = line[: mark.start()], line[mark.end() :]
    if not before.strip('" \t'):
        return False
    if before.count('"') % 2 and '"' in after:
        return True
    is_as_wide = all(line.count(char) == neighbour.count(char) for char in ",;\t")
    is_row = _WORDS_IN_A_CELL.search(before[-100:]) or (
        is_as_wide and not _COMMENT.search(neighbour)
    )
    return bool(is_row and _MORE_NUMBERS.search(after))


def _starts(text: str, mark: str) -> Iterator[int]:
    """Yields the start of each line that contains `mark`."""
    position = text.find(mark)
    while position >= 0:
        yield text.rfind("\n", 0, position) + 1
        position = text.find(mark, end_of_line(text, position))


def end_of_line(text: str, position: int) -> int:
    """Returns the end of the line that contains the character at `position`."""
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def line_at(text: str, position: int) -> int:
    """Returns the number, from 1, of the line that contains the character at `position`."""
    if position > 10_000 and text.find("\n", 0, 1000) < 0:  # long lines are faster to find
        number, start = 1, 0
        while start := text.find("\n", start, position) + 1:
            number += 1
        return number
    return text.count("\n", 0, position) + 1
