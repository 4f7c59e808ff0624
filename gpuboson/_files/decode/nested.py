"""Parses nested lists and dictionaries in text, such as JSON, into the members of a file.

A long list is read an item at a time, because as Python objects it would take 20 times the memory
of its text.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..labels import names_an_aggregate
from . import perceval
from .syntax import PATTERN, Syntax
from .table import Member, Members, Table, joined_path
from .values import complex_of, member_of_items, side_by_side, table_of_items

MOST_NESTING = 20

_MOST_MEMBERS = 10_000
_PROBED_ITEMS = 20  # at the start of a list, which show whether it holds rows or whole tables
_JSON_IN_A_STRING = re.compile(r'\s*+(?:\{\s*+"|\[\s*+[\[{"])')
_PAIR = re.compile(r"\(?[A-Za-z]*\d+ ?[-,&] ?[A-Za-z]*\d+\)?")
_SPACE = re.compile(r"\s*+")
_COMMA = re.compile(r"\s*+(,?)\s*+")
_COLON = re.compile(r"\s*+:\s*+")


class Unexpected(Exception):
    """The text departs from the walker's grammar, at the character position in `args[0]`."""


@dataclass(slots=True)
class Dictionary:
    """A dictionary that is not an item of a list. A key may occur twice."""

    keys: list[str]
    values: list[Any]


class JsonWalker:
    """Reads one JSON value, or one on each line. The `json` module parses the items of lists."""

    closers = {"[": "]", "{": "}"}  # noqa: RUF012
    count_and_comma = re.compile(r'"([^"\\]*+)": *+(\d{1,15}+),\s*+(?=")')

    def __init__(self, text: str, syntax: Syntax, start: int = 0) -> None:
        self.text, self.syntax, self.position = text, syntax, start
        self._scan = json.JSONDecoder(strict=False).raw_decode
        self._last_keys: list[str] = []

    def members(self) -> Members:
        """Returns the members in the text. Raises `Unexpected` if the text breaks the grammar."""
        self.skip(_SPACE)
        start = self.position
        value = self.value(0)
        if not self.at_end():  # each value is a row
            self.position = start
            if self.syntax.holds_entries and isinstance(value, Member) and len(value.shape) > 1:
                tables = _members_within("", enumerate(self._to_the_end()), self.syntax)
                if len({table.shape for table in tables.values()}) > 1:
                    raise Unexpected(self.position)
                return tables
            value = self._list(JsonWalker._to_the_end)
        elif isinstance(value, Member) and len(value.shape) == 1 and not value.is_text:
            # A flat list is a table of one row.
            return {"": Member.of(Table(value.load().numbers.T))}
        return members_of("", value, self.syntax)

    def _list(self, items: Callable[[JsonWalker], Iterator[Any]]) -> Member | Dictionary:
        """Reads the next list with `items`. It is read again if a key selects one of its items."""
        at_start = copy.copy(self)
        return _list_of(items(self), lambda: items(copy.copy(at_start)), self.syntax)

    def _to_the_end(self) -> Iterator[Any]:
        while not self.at_end():
            start = self.position
            row = self.item(0)
            if not isinstance(row, list | dict):  # such as the count in `[0, 1] 5`
                raise Unexpected(start)
            yield row

    def at_end(self) -> bool:
        """Whether nothing follows."""
        self.skip(_SPACE)
        return self.position == len(self.text)

    def skip(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Moves past `pattern` if the text continues with it, and returns the match."""
        found = pattern.match(self.text, self.position)
        if found:
            self.position = found.end()
        return found

    def item(self, depth: int) -> Any:
        """Returns the next value whole, as Python objects."""
        try:
            value, self.position = self._scan(self.text, self.position)
        except (ValueError, RecursionError) as error:
            raise Unexpected(getattr(error, "pos", self.position)) from None
        return value

    def value(self, depth: int) -> Any:
        """Returns the next value: a `Member` for a table, a `Dictionary`, or a scalar."""
        opener = self.text[self.position : self.position + 1]
        if depth > MOST_NESTING:
            raise Unexpected(self.position)
        if opener not in self.closers:
            return self.item(depth)
        if not self.is_dictionary():
            return self._list(lambda walker: (walker.item(depth + 1) for _ in walker.entries()))
        keys: list[str] = []
        values: list[Any] = []
        for _ in self.entries():
            while pair := self.skip(self.count_and_comma):  # the bulk of a dictionary of counts
                keys.append(pair[1])
                values.append(int(pair[2]))
            keys.append(self.key(depth))
            is_row = len(keys) > _MOST_MEMBERS or keys[-1].isdecimal()
            inner = self.item(depth + 1) if is_row else self.value(depth + 1)
            if isinstance(inner, dict):
                inner = self._dictionary(list(inner), list(inner.values()))
            values.append(inner)
        return self._dictionary(keys, values)

    def _dictionary(self, keys: list[str], values: list[Any]) -> Dictionary:
        """Returns a `Dictionary`. The rows or columns of a table share one list of their keys."""
        if keys != self._last_keys:
            self._last_keys = keys
        return Dictionary(self._last_keys, values)

    def is_dictionary(self) -> bool:
        """Whether the bracket at the current position opens a dictionary."""
        return self.text[self.position] == "{"

    def key(self, depth: int) -> str:
        """Returns the next key, and moves past its colon."""
        key = self.item(depth + 1)
        if not self.is_key(key) or not self.skip(_COLON):
            raise Unexpected(self.position)
        return str(key)

    def is_key(self, key: Any) -> bool:
        return isinstance(key, str)

    def entries(self) -> Iterator[None]:
        """Yields before each entry within the next bracket. The caller must then read the entry."""
        closer = self.closers[self.text[self.position]]
        self.position += 1
        self.skip(_SPACE)
        while not self.text.startswith(closer, self.position):
            yield
            self.separator(closer)
        self.position += 1

    def separator(self, closer: str) -> None:
        """Moves past the comma after an entry."""
        comma = self.skip(_COMMA)
        if not (comma and comma[1]) and not self.text.startswith(closer, self.position):
            raise Unexpected(self.position)


def _list_of(
    items: Iterator[Any], again: Callable[[], Iterable[Any]], syntax: Syntax
) -> Member | Dictionary:
    """Returns a list as one table or, if its items hold whole tables, as those tables by path.

    `again` returns a fresh iterable of the same items.
    """
    first = list(itertools.islice(items, _PROBED_ITEMS))
    items = itertools.chain(first, items)
    has_gaps = None in first and any(  # a failed measurement leaves a null
        isinstance(item, dict) and _holds_a_table(item, syntax, 0) for item in first
    )
    if has_gaps or any(_holds_a_result(item, syntax) for item in first):
        members = _members_within("", enumerate(items), syntax)
        return Dictionary(list(members), list(members.values()))
    member = member_of_items(items, syntax)
    member.parts = lambda: _members_within("", enumerate(again()), syntax)
    return member


def _holds_a_result(item: Any, syntax: Syntax) -> bool:
    """Whether an item of a list is more than a row, such as the result of one device setting."""
    if isinstance(item, dict):
        return any(_holds_a_table(value, syntax, 1) for value in item.values())
    # A row of a matrix may be a list of pairs, and an event may be its input and its output.
    may_be_row = isinstance(item, list) and (syntax.holds_entries or len(item) <= 2)
    return not may_be_row and _holds_a_table(item, syntax, 0)


def _holds_a_table(value: Any, syntax: Syntax, depth: int) -> bool:
    if isinstance(value, str):
        return value.startswith(perceval.PREFIX) or bool(_JSON_IN_A_STRING.match(value))
    if depth > MOST_NESTING or not value or not isinstance(value, list | dict):
        return False
    if isinstance(value, list):
        is_pattern = isinstance(value[0], str) and _is_pattern(value[0], syntax)
        is_row = isinstance(value[0], list) and isinstance(value[-1], list)
        return is_pattern or is_row or _holds_a_table(value[0], syntax, depth + 1)
    if all(_is_pattern(key, syntax) for key in itertools.islice(value, 1)):
        return True
    return any(_holds_a_table(inner, syntax, depth + 1) for inner in value.values())


def _is_pattern(text: str, syntax: Syntax) -> bool:
    return not syntax.holds_entries and bool(PATTERN.fullmatch(text))


def _members_within(path: str, entries: Iterable[tuple[object, Any]], syntax: Syntax) -> Members:
    members: Members = {}
    for key, inner in entries:
        members |= members_of(joined_path(path, str(key)), inner, syntax)
    return members


def members_of(path: str, value: Any, syntax: Syntax) -> Members:
    """Returns the members within a value. The member under key b within key a is named a/b."""
    if isinstance(value, list):
        value = _list_of(iter(value), value.__iter__, syntax)
    if isinstance(value, Member):
        return {path: value}
    if isinstance(value, str) and _JSON_IN_A_STRING.match(value):
        with contextlib.suppress(Unexpected):  # then it is a text like any other
            return _members_within(path, JsonWalker(value, syntax).members().items(), syntax)
    if isinstance(value, str) and value.startswith(perceval.PREFIX):
        return {path: perceval.decode_perceval(value, syntax)}
    if isinstance(value, dict):
        value = Dictionary(list(value), list(value.values()))
    if not isinstance(value, Dictionary):
        return {path: Member.unreadable("a single value")}
    table = _counts(value, syntax) or _split_frame(value, syntax) or _frame(value, syntax)
    entries = functools.partial(zip, value.keys, value.values, strict=True)
    if table is not None or len(value.keys) > _MOST_MEMBERS or path.count("/") > MOST_NESTING:
        too_large = "a large dictionary that is not a table", "name a part of it with key="
        member = Member.unreadable(*too_large) if table is None else Member.of(table)
        member.parts = lambda: _members_within("", entries(), syntax)
        return {path: member}
    if len(set(value.keys)) < len(value.keys):
        raise InputError("a dictionary in it has a key twice; give each a name of its own.")
    return _members_within(path, entries(), syntax)


def _counts(value: Dictionary, syntax: Syntax) -> Table | None:
    """Returns the table of a dictionary from patterns to counts, or None."""
    if syntax.keeps_all_lines and value.keys and all(map(_PAIR.fullmatch, value.keys)):
        column = table_of_items(value.values, syntax)  # the visibilities of pairs, such as 1-2
        pairs = Table(np.full((len(value.keys), 1), np.nan), {0: np.array(value.keys, object)})
        return side_by_side([pairs, column], ["pair", "V"])
    if syntax.holds_entries or not value.keys:
        return None
    if not all(isinstance(count, int | float | str | None) for count in value.values):
        return None
    patterns = sum(not key or syntax.is_value(key.strip()) for key in value.keys[:100])
    if 2 * patterns <= sum(not names_an_aggregate(key) for key in value.keys[:100]):
        return None
    rows = map(list, zip(value.keys, value.values, strict=True))
    table = table_of_items(rows, syntax, may_have_header=False)
    table.names = ["pattern", "count"]
    are_numbers = 0 not in table.words and len(set(map(len, value.keys))) > 1
    are_texts = all(isinstance(cell, str) for cell in value.values)
    if are_texts and (are_numbers or 1 in table.words):  # the keys only number a list of patterns
        table.names = ["", "pattern"]
    return table


def _split_frame(value: Dictionary, syntax: Syntax) -> Table | None:
    """Returns the table that pandas writes with orient="split", or None."""
    if not {"columns", "data"} <= set(value.keys) <= {"columns", "index", "data"}:
        return None
    if not all(isinstance(part, Member) and part.shape for part in value.values):
        return None
    parts: dict[str, Table] = {
        key: part.load() for key, part in zip(value.keys, value.values, strict=True)
    }
    data, names = parts["data"], _labels(parts["columns"])
    if data.numbers.ndim == 3 and data.numbers.shape[2] == 2:
        data = Table(data.numbers[..., 0] + 1j * data.numbers[..., 1])
    if len(names) != data.width or parts.get("index", data).height != data.height:
        raise InputError("its columns, index and data differ in length; save it again.")
    if "index" not in parts:
        data.names = names
        return data
    table = side_by_side([parts["index"], data], ["", ""])
    table.names = [""] * parts["index"].width + names
    return table


def _labels(table: Table) -> list[str]:
    """Returns the text of each row of a table of labels. A label of several levels is a list."""
    if table.numbers.ndim != 2:
        raise InputError("its labels are nested lists; give each column one name.")
    return [" ".join(cells) for cells in zip(*map(table.texts, range(table.width)), strict=True)]


def _frame(value: Dictionary, syntax: Syntax) -> Table | None:
    """Returns the table in a dictionary of numbered lists or of similar dictionaries, or None.

    pandas puts either the columns or the rows outermost, and only the labels can tell which.
    """
    if not value.keys:
        return None
    is_numbered = all(key.isdecimal() for key in value.keys)
    if is_numbered and all(isinstance(inner, list) for inner in value.values):
        if _holds_a_result(value.values[0], syntax):
            return None
        table = table_of_items(value.values, syntax)
        table.may_be_transposed = table.lengths is None
        return table
    labels: list[str] = []
    lines = []
    for inner in value.values:
        part = _keys_and_cells(inner)
        if part is None or (labels and part[0] != labels):
            return None
        if not labels and any(
            str(cell).startswith((perceval.PREFIX, '{"')) for cell in part[1][:20]
        ):
            return None
        labels = part[0]
        lines.append(part[1])
    has_numbered_labels = all(label.isdecimal() for label in labels)
    if len(lines) == 1 and not (is_numbered or _counts_up(labels)):
        return None
    if has_numbered_labels and not is_numbered:
        rows, index, names = map(list, zip(*lines, strict=True)), labels, value.keys
    else:
        rows, index, names = iter(lines), value.keys, labels  # type: ignore[assignment]
    headed = ([label, *row] for label, row in zip(index, rows, strict=True))
    table = table_of_items(headed, syntax, may_have_header=False)
    table.names = ["", *names]
    table.may_be_transposed = syntax.holds_entries or is_numbered == has_numbered_labels
    return table


def _counts_up(labels: list[str]) -> bool:
    return len(labels) > 2 and labels == list(map(str, range(len(labels))))


def _keys_and_cells(value: Any) -> tuple[list[str], list[Any]] | None:
    """Returns the keys and values of a dictionary whose values can be table cells, or None."""
    if isinstance(value, dict):
        value = Dictionary(list(value), list(value.values()))
    if not isinstance(value, Dictionary) or not value.keys:
        return None
    if all(isinstance(cell, int | float | str | list | None) for cell in value.values):
        return value.keys, value.values
    cells = [
        dict(zip(cell.keys, cell.values, strict=True)) if isinstance(cell, Dictionary) else cell
        for cell in value.values
    ]
    is_nested = any(
        isinstance(cell, Member) or (isinstance(cell, dict) and complex_of(cell) is None)
        for cell in cells
    )
    return None if is_nested else (value.keys, cells)
