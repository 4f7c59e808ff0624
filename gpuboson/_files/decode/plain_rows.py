"""Fast paths, through the compiled reader, for rows and whole files of plain numbers."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray

from ..._base import native
from .table import Table
from .text import Text, end_of_line

_SHORT_TEXT = 2**20  # characters. In a longer text, the time to find the table's form is negligible
_FRACTION = re.compile(r"\d[.,]\d")


def plain_rows(text: str, separator: str, labelled: bool = False) -> NDArray[np.complex128] | None:
    """Returns lines of plain numbers as an array (rows, columns), or None for any other text.

    If `labelled`, the first cell of each line is skipped, and its entry is 0.
    """
    if native.module is None or not text.isascii():
        return None
    if "^" in text:
        text = text.replace("*^", "e")
    if separator != "," and "," in text:
        if "." in text:
            return None
        text = text.replace(",", ".")
    found = native.module.read_rows(text, separator, labelled)
    return found and np.frombuffer(found[0], np.complex128).reshape(-1, found[1])


def row_labels(text: str, separator: str) -> NDArray[np.object_]:
    """Returns the first cell of each line, or None for an empty one."""
    labels = [line.partition(separator)[0].strip(' "') or None for line in text.split("\n")]
    return np.array(labels, object)


def read_plain_table(text: Text) -> Table | None:
    """Returns a table of decimal numbers, or None if the text needs the general reader.

    The table may have labels on both axes, with an empty top left cell. The result is the same as
    that of `read_delimited`, in a fraction of the time.
    """
    if len(text.body) > _SHORT_TEXT or text.comments or text.numbers is not None:
        return None
    body = text.body.rstrip("\n")
    first, last = body[: end_of_line(body, 0)], body[body.rfind("\n") + 1 :]
    separator = next((char for char in ";\t," if char in last), " ")
    if not _FRACTION.search(last) or (separator == "," and "." not in last):
        return None
    has_labels = separator != " " and first.startswith((separator, f'""{separator}'))
    if has_labels:
        body = body[len(first) + 1 :]
    numbers = plain_rows(body, separator, has_labels)
    if numbers is None:
        return None
    lines = np.arange(1 + has_labels, 1 + has_labels + len(numbers), dtype=np.int32)
    table = Table(numbers, lines=lines, separator=separator)
    if not has_labels:
        is_whole = first.replace(separator, " ").split(maxsplit=1)[0].strip('"').isdecimal()
        return None if is_whole else table  # a whole number may be a label

    table.names = [name.strip(' "') for name in first.split(separator)]
    labels = row_labels(body, separator)
    if len(table.names) != table.width or not all(table.names[1:]) or not labels.all():
        return None
    if any('"' in name or "." in name for name in table.names):
        return None
    if all(label.isdecimal() and len(label) < 10 for label in labels):
        numbers[:, 0] = labels.astype(int)
    else:
        numbers[:, 0], table.words = np.nan, {0: labels}
    return table
