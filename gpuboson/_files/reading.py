"""What every reader starts with: an open file, and its text as numbered lines."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NoReturn

from .._base.errors import InputError

MAX_TEXT_BYTES = 2**30  # a 4,000 x 4,000 matrix with all its digits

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
# A spreadsheet's errors start with # too, and 50% is no comment.
_COMMENT = re.compile(
    r"""(?:^["\s]*+|\s)(?:#(?!(?:value|n/a|num|div/0|ref|name|null)\b|##+[,;\t])|%|//)"""
)


def refuse(line: int, cause: str) -> NoReturn:
    raise InputError(f"line {line} {cause}.")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Yields a seekable file. Errors in the block gain the file's name."""
    try:
        with path.open("rb") as raw:
            file: BinaryIO = raw if raw.seekable() else io.BytesIO(read_all(raw))
            if peek(file, 2) == b"\x1f\x8b":
                file = io.BytesIO(read_all(gzip.GzipFile(fileobj=file)))
            yield file
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot read {path}: {cause}; check the file's name and folder."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def peek(file: BinaryIO, size: int) -> bytes:
    head = file.read(size)
    file.seek(0)
    return head


def read_all(file: BinaryIO | gzip.GzipFile) -> bytes:
    size = 0
    if isinstance(file, io.BufferedReader) and file.seekable():
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
    pieces = []
    while size <= MAX_TEXT_BYTES and (piece := file.read(2**24)):
        pieces.append(piece)
        size = max(size, sum(map(len, pieces)))
    if size > MAX_TEXT_BYTES:
        raise InputError("it is past the limit of 1 GiB for text; save it as .npy or .npz.")
    return b"".join(pieces)


def decode(data: bytes) -> str:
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


def numbered_lines(data: bytes) -> tuple[list[Line], list[Line]]:
    """Returns the lines that hold anything, and the comments, in lower case and plain signs."""
    text = decode(data).lower()
    if not text.isascii():
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
        for code, plain in _PLAIN.items():  # str.translate is 20 times slower on such text
            text = text.replace(chr(code), plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines, comments = [], []
    commented = "#" in text or "%" in text or "//" in text
    for number, line in enumerate(text.split("\n"), 1):
        marked = commented and ("#" in line or "%" in line or "//" in line)
        if marked and (found := _COMMENT.search(line)):
            comments.append((number, line[found.end() :]))
            line = line[: found.start()]
        if line.strip(' \t,;"\f'):
            lines.append((number, line))
    return lines, comments
