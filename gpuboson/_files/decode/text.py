"""Bytes as text, in plain signs and without comments."""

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

from ..._base.errors import InputError

Line = tuple[int, str]  # its number, counted from 1, and its text

_MARKS = (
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
# A spreadsheet's errors start with # too, 50% is no comment, and `Event #,` is a header.
_COMMENT = re.compile(
    r"""^["\s]*+(?:#(?!(?:value|n/a|num|div/0|ref|name|null)\b|##+[,;\t])|%|//)"""
    r"""|\s(?:#(?!(?:value|n/a|num|div/0|ref|name|null)\b|#*[,;\t"])|%(?![,;\t"])|//)""",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-+=|: ]*+")  # of a drawn table
_MOST_KEPT = 5000  # comments. Only those above the rows are of use
_MARKS_OF_COMMENTS = "#", "%", "//"


@dataclass
class Text:
    """Text whose comments are cut out.

    Attributes:
        body: the rest, with every line in its place.
        comments: the text of the first comments, by their lines.
        comment_lines: the lines of all of them.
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
        """Returns the lines that hold anything."""
        numbered = enumerate(self.body.split("\n"), 1)
        return [(number, line) for number, line in numbered if line.strip(' \t,;"\f')]

    def rearranged(self, lines: list[Line]) -> Text:
        """Returns a text of these lines, which keep their numbers."""
        body = "\n".join(line for _, line in lines)
        return dataclasses.replace(self, body=body, numbers=[number for number, _ in lines])


def decode_text(data: bytes) -> str:
    """Decodes by the byte-order mark, else as UTF-8, else as the Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and (zero := data.find(0, 0, 8)) >= 0:  # no mark, but ASCII in wide units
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


def with_plain_signs(text: str) -> str:
    """Returns the text with ASCII for typographic signs, and with \\n at the end of each line."""
    if not text.isascii():
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
        for code, plain in _PLAIN.items():  # str.translate is 20 times slower on such text
            text = text.replace(chr(code), plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def without_comments(text: str) -> Text:
    """Cuts out what follows #, % or //, and the rules of a drawn table."""
    may_have_rules = "---" in text[:20_000]  # a drawn table has one near its top
    marks = [mark for mark in _MARKS_OF_COMMENTS + ("---",) * may_have_rules if mark[0] in text]
    if not marks:
        return Text(text)
    result, body = Text(text), io.StringIO()
    copied, number = 0, 1
    for start, _ in itertools.groupby(heapq.merge(*(_starts(text, mark) for mark in marks))):
        line = text[start : end_of_line(text, start)]
        found = _COMMENT.search(line)
        if found or _RULE.fullmatch(line):
            number += text.count("\n", copied, start)
            if len(result.comments) < _MOST_KEPT:
                result.comments[number] = line[found.end() :] if found else ""
            result.comment_lines.append(number)
            body.write(text[copied : start + (found.start() if found else 0)])
            copied = start + len(line)
    if result.comments:
        result.body = body.getvalue() + text[copied:]
    return result


def _starts(text: str, mark: str) -> Iterator[int]:
    """Yields where each line starts that has `mark` in it."""
    place = text.find(mark)
    while place >= 0:
        yield text.rfind("\n", 0, place) + 1
        place = text.find(mark, end_of_line(text, place))


def end_of_line(text: str, place: int) -> int:
    """Returns where the line ends that has `place` in it."""
    end = text.find("\n", place)
    return len(text) if end < 0 else end


def line_at(text: str, place: int) -> int:
    """Returns the number of the line that has `place` in it."""
    if place > 10_000 and text.find("\n", 0, 1000) < 0:  # long lines are found faster than counted
        number, start = 1, 0
        while start := text.find("\n", start, place) + 1:
            number += 1
        return number
    return text.count("\n", 0, place) + 1
