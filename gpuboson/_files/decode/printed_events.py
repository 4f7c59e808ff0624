"""Reads events as Python, NumPy, Perceval and MATLAB print them."""

from __future__ import annotations

import dataclasses
import re
from typing import Any, NoReturn

from ..reading import refuse
from .delimited import PRINTED, read_delimited, refuse_abridged_printout, refuse_open_brackets
from .nested import MOST_NESTING, JsonWalker, Unexpected
from .printed_matrix import is_wrapped, read_printed
from .syntax import BRACKETS, KET, NUMPY_SCALAR, Syntax
from .table import Member, Members
from .text import Line, Text, end_of_line, line_at

_HEAD = 20_000  # characters at the start of the text, from which its form is found
_CALL = r"(?:[A-Za-z_][\w.]*+(?:\((?:<class '\w+'>, *)?(?=\s*+[\[{(])|(?=\{)))"  # Counter(, BSCount
_NAME = r"^[ \t]*+(?:[A-Za-z_][\w \[\]]{0,60}+[=:][ \t]*+)?"
# A bracket that opens a whole dictionary or list of events, and not a single event.
_OUTERMOST = re.compile(
    rf"""{_NAME}(?P<start>{_CALL}?(?:\{{(?=\s*+(?:[-\d'"(\[{{|]|np\.))"""
    rf"""|[\[(](?=\s*+(?:['"(\[{{|]|{_CALL}|[\w.]+\([\d'"|]))))""",
    re.MULTILINE,
)
_MATLAB_ROWS = re.compile(rf"{_NAME}\[\s*+\d++(?:[ ,]++\d++)++ *+(?:;|\n[^\]]*+\];)", re.MULTILINE)
_PATTERN = re.compile(f"{KET}|{BRACKETS}")
_DATA_LINE = re.compile(rf"^\W*+\d[\W\d]*$|{KET}", re.MULTILINE)
# A pattern without brackets and its count, as in `0110: 5`, but not a time such as 12:30.
_COUNT_LINE = re.compile(
    r"""^[ \t]*+["']?(\d(?:\d{2}|\d*+[-, ]|\d(?=["']|: ))[-\d, ]*?)["']? *(?::|=>?|->) *"""
    r"""([\d.]++),?[ \t]*$""",
    re.MULTILINE,
)

_GAP = re.compile(r"[\s,;]*+")
_CALL_START = re.compile(_CALL + r"\s*+")
_CALL_END = re.compile(r"(?:,\s*+(?:dtype|shape)=(?:\([^()]*+\)|[^,()]*+))*+\s*+\)")
_FLAT_LIST = re.compile(r"\[[\d,\s]*+\]|\([\d,\s]*+\)")
_TEXT_CALL = re.compile(rf"""[\w.]++\(["']?({KET}|(?<=["'])[^"'\n]*+)["']?\)""")  # np.str_('01')
_ATOM = re.compile(
    r"""(?P<number>[-+]?\d++(?:\.(?!\.)\d*+)?(?:[eE][-+]?\d++)?)"""
    r"""|(?P<ket>\|[^|>\n]*+>)|'(?P<single>[^'\n]*+)'|"(?P<double>[^"\n]*+)"|"""
    r"""(?:np\.)?(?P<word>True|False|None|true|false|null|nan)_?\b"""
)
_WORDS = {"true": True, "false": False}
_COUNT_AFTER = re.compile(r" *+[:=] *+(\d++)")


def decode_printed_events(text: Text, syntax: Syntax) -> Members:
    """Returns the members of a text that is not JSON: a printout, or else a text table."""
    head = text.body[:_HEAD]
    if is_wrapped(text) or _MATLAB_ROWS.search(head):
        return {"": Member.of(read_printed(text, syntax))}
    found = _OUTERMOST.search(head)
    if found and not _DATA_LINE.search(head, 0, found.start()):
        titles = dataclasses.replace(text, body=head[: found.start()]).lines()
        return _read_nested(text.body, found.start("start"), syntax, titles)
    if _has_patterns_in_a_line(head):
        return _read_nested(f"[{text.body}]", 0, syntax, [])
    if any(char in head for char in ":=>") and _COUNT_LINE.search(head):
        pairs = dataclasses.replace(text, body=_COUNT_LINE.sub(r'"\1",\2', text.body))
        table = read_delimited(pairs, syntax, ",")
        if table.width == 2:
            table.names = ["pattern", "count"]
        return {"": Member.of(table)}
    return {"": Member.of(read_delimited(text, syntax))}


def _has_patterns_in_a_line(head: str) -> bool:
    """Whether a list of patterns continues along a line. Two on every line are two columns."""
    first, _, rest = head.strip().partition("\n")
    patterns = len(_PATTERN.findall(first)) if _PATTERN.match(first) else 0
    return patterns > 2 or (patterns == 2 and len(_PATTERN.findall(rest.rpartition("\n")[2])) < 2)


def _read_nested(body: str, start: int, syntax: Syntax, titles: list[Line]) -> Members:
    walker = _PrintoutWalker(body, syntax, start)
    try:
        members = walker.members()
    except Unexpected as stop:
        _refuse_at(body, stop.args[0])
    notes = [*titles, (line_at(body, walker.position), body[walker.position :])]
    skipped = [
        f"line {line}" for line, note in notes if note.strip() and not PRINTED.search(note.strip())
    ]
    for member in members.values():
        if member.shape:  # its table is in memory
            member.load().ignored += skipped
    return members


def _refuse_at(body: str, position: int) -> NoReturn:
    line, rest = line_at(body, position), body[position : end_of_line(body, position)].strip()
    if rest.startswith(".."):
        refuse_abridged_printout(f"line {line}")
    if not body[position:].strip():
        refuse_open_brackets(line)
    refuse(line, f"has {rest[:30]!r}, which is not an event; write it as (1, 2, 3) or |1,0,2>")


class _PrintoutWalker(JsonWalker):
    """Extends JSON's grammar by tuples, kets, calls such as Counter(...) and optional commas."""

    closers = {"[": "]", "{": "}", "(": ")"}  # noqa: RUF012
    count_and_comma = re.compile(r"([(|][\d, ]*+[)>]): (\d{1,15}+)[,\n]\s*+(?=[(|])")

    def at_end(self) -> bool:
        """Whether no data follow. A closing remark without digits or brackets is not data."""
        self.skip(_GAP)
        rest = self.text[self.position : self.position + 200]
        return len(rest) < 200 and not re.search(r"[\d\[\](){}]|\.\.", rest)

    def value(self, depth: int) -> Any:
        call = self.skip(_CALL_START)
        value = super().value(depth)
        self._end_call(call)
        return value

    def item(self, depth: int) -> Any:
        if depth > MOST_NESTING:
            raise Unexpected(self.position)
        value = self._bare_item(depth)
        is_in_outer_list = depth == 1 and self.text.startswith("[")
        if is_in_outer_list and (count := self.skip(_COUNT_AFTER)):  # |1,0>: 5, without braces
            return {"pattern": value, "count": count[1]}
        return value

    def _bare_item(self, depth: int) -> Any:
        if found := self.skip(_FLAT_LIST):
            return [_number(cell) for cell in found[0][1:-1].replace(",", " ").split()]
        if found := self.skip(_ATOM):
            return _atom(found)
        if found := self.skip(NUMPY_SCALAR):
            return _number(found[1])
        if found := self.skip(_TEXT_CALL):
            return found[1]
        call = self.skip(_CALL_START)
        if self.text[self.position : self.position + 1] not in self.closers:
            raise Unexpected(self.position)
        value: Any
        if self.is_dictionary():
            value = {self.key(depth + 1): self.item(depth + 2) for _ in self.entries()}
        else:
            value = [self.item(depth + 2) for _ in self.entries()]
        self._end_call(call)
        return value

    def _end_call(self, call: re.Match[str] | None) -> None:
        if call and "(" in call[0] and not self.skip(_CALL_END):
            raise Unexpected(self.position)

    def is_dictionary(self) -> bool:
        """Whether a dictionary follows. Braces without a colon are a list, as in Mathematica."""
        if self.text[self.position] != "{":
            return False
        end = self.text.find("}", self.position)
        return self.text.find(":", self.position, len(self.text) if end < 0 else end) >= 0

    def is_key(self, key: Any) -> bool:
        return not isinstance(key, dict)

    def separator(self, closer: str) -> None:
        self.skip(_GAP)


def _atom(found: re.Match[str]) -> Any:
    if found["number"]:
        return _number(found["number"])
    if found["word"]:
        return _WORDS.get(found["word"].lower())
    return found["ket"] or found["single"] or found["double"] or ""


def _number(text: str) -> int | float | str:
    """Returns a number, or the text itself if conversion would lose digits, as for 0110."""
    if text.isdecimal():
        return int(text) if len(text) < 16 and (text[0] != "0" or text == "0") else text
    try:
        return float(text)
    except ValueError:
        return text
