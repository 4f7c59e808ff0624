"""Finds the events among the arrays, sheets or keys of a file."""

from __future__ import annotations

import math

import numpy as np

from ..._base.errors import InputError
from ..decode.syntax import PATTERN
from ..decode.table import Member, Members, Table, joined_path
from ..labels import numbered_series, words_of
from ..members import expanded_for_key, group_of, last_name, refuse_to_choose, under_key
from ..read_summary import ReadSummary
from .columns import columns_of
from .headers import Role, role_of
from .hints import EventHints
from .patterns import holds_patterns

_FLAG = "--events-key"
_INPUT_WORDS = frozenset(["in", "input", "inputs", "source", "sources", "herald", "heralds"])
_MOST_TABLES = 20  # that are loaded to find which of them holds the events


def table_and_vectors(
    members: Members, hints: EventHints, summary: ReadSummary
) -> tuple[Table, dict[str, Table]]:
    """Returns the table of the events, and the vectors beside it that have a cell for each row.

    If the events are stored as vectors alone, the table has no columns.
    """
    members = expanded_for_key(members, hints.key)
    scope = members if hints.key is None else under_key(members, hints.key, _FLAG)
    if len(scope) == 1 and hints.layout != "modes":
        _refuse_a_flat_array(*scope.values())
    if len(members) == 1:
        ((only, member),) = scope.items()
        return _one_setting(only, member, member.load(), hints), {}
    name, table = _main_table(scope, is_named=hints.key is not None and len(scope) == 1)
    alternatives, named = [], (hints.count, *(hints.columns or ()))
    if name is not None:
        alternatives = [
            key for key in members if _holds_similar_events(key, members[key], members[name], table)
        ]
        alternatives = [key for key in alternatives if key != name and last_name(key) not in named]
        if scope.keys() & alternatives:
            refuse_to_choose(scope, _FLAG)
        table = _one_setting(name, members[name], table, hints)
        summary.steps.append(f"from {name}")
        group = group_of(name)
    else:
        group = group_of(next(key for key in scope if _length(scope[key]) == table.height))

    vectors = {}
    may_have_vectors = table.height > 1 and table.names[1:] != ["count"]  # a dictionary has none
    for other, member in members.items():
        if other == name:
            continue
        is_beside = group_of(other) == group
        holds_counts = is_beside and role_of(last_name(other)) is Role.COUNT
        is_wanted = last_name(other) in named or holds_counts
        is_column = _length(member) == table.height and (is_wanted or may_have_vectors)
        is_column = is_column and other not in alternatives
        vector = member.load() if is_column and (is_beside or is_wanted) else None
        if vector is not None and vector.numbers.size == table.height:  # a sheet has a header too
            is_row = vector.width > 1  # as MATLAB stores a vector
            vectors[last_name(other)] = Table(vector.numbers.reshape(-1, 1)) if is_row else vector
        elif holds_counts and hints.count is None and _may_count(member, table):
            raise InputError(
                f"{other!r} has {math.prod(member.shape):,} cells, but there are {table.height:,} "
                "rows of events; store one count for each row, of one setting. If each row is one "
                "event, say count=False (--count none)."
            )
        else:
            summary.ignored.append(other)
    return table, vectors


def _holds_similar_events(name: str, member: Member, chosen: Member, table: Table) -> bool:
    """Whether a JSON list or dictionary holds events in the form of `chosen`, even just one."""
    if not (member.parts and member.shape) or member.shape[1:] != chosen.shape[1:]:
        return False
    if _INPUT_WORDS.intersection(words_of(name)) or 0 in member.shape:
        return False
    loaded = member.load()
    if len(member.shape) > 1:
        return loaded.height == 1 and loaded.names == table.names and not _is_a_matrix(loaded)
    cells = loaded.texts(0, slice(20)) + table.texts(0, slice(1))
    is_plain = role_of(last_name(name)) in (Role.UNKNOWN, Role.SETTING, Role.REMARK)
    return is_plain and len(set(map(len, cells))) == 1 and all(map(PATTERN.fullmatch, cells))


def _may_count(member: Member, table: Table) -> bool:
    """Whether a member is a vector, or has counts of the table's rows for several settings."""
    if member.long_axes > 1 and table.height in member.shape:
        return member.is_array or not (member.load().words or member.load().names)
    return member.long_axes == 1


def _one_setting(name: str, member: Member, table: Table, hints: EventHints) -> Table:
    """Returns the member's `table`, unless its rows or columns are dictionaries of counts.

    A single such dictionary is returned in its place. Several are refused, since each is the result
    of a different setting.
    """
    if member.parts is None or not table.names or hints.count is not None:
        return table
    keys = table.names
    if not keys[0] and Role.COUNT not in map(role_of, keys):  # its rows have keys too
        keys = keys if PATTERN.fullmatch(keys[1]) else table.texts(0, slice(100))
    if 2 * sum(bool(PATTERN.fullmatch(key)) for key in keys) <= len(keys):
        return table
    settings = {joined_path(name, inner): part for inner, part in member.parts().items()}
    if len(settings) == 1:
        return settings.popitem()[1].load()
    refuse_to_choose(
        settings, _FLAG, "its keys look like patterns, with counts for several settings. It"
    )


def _refuse_a_flat_array(member: Member) -> None:
    if member.is_array and len(member.shape) == 1:
        raise InputError(
            f"its array has shape {member.shape}; save a table with a row for each event. If each "
            "number is the mode of a single photon, say layout='modes' (--layout modes)."
        )


def _length(member: Member) -> int | None:
    """Returns the length of a vector, or None for anything else."""
    return max(member.shape) if member.shape and member.long_axes <= 1 else None


def _main_table(members: Members, is_named: bool) -> tuple[str | None, Table]:
    """Returns the name and the table of the one member that can be the events.

    If the events are stored as vectors alone, the name is None and the table has no columns.
    """
    if is_named:
        ((name, member),) = members.items()
        return name, member.load()
    candidates = {name: member for name, member in members.items() if _may_be_events(member)}
    if len(candidates) > _MOST_TABLES:
        refuse_to_choose(members, _FLAG)
    try:
        tables = {name: member.load() for name, member in candidates.items()}
    except InputError:
        if len(candidates) == 1:
            raise
        refuse_to_choose(members, _FLAG)
    tables = {
        name: table
        for name, table in tables.items()
        if members[name].long_axes == 2 or _holds_patterns(table)
    }
    if len(tables) > 1:  # such as the events and the matrix
        tables = {name: table for name, table in tables.items() if not _is_a_matrix(table)}
    if len(tables) == 1:
        return tables.popitem()

    long = [name for name, member in members.items() if member.long_axes]
    if len(long) == 1 and len(members[long[0]].shape) == 2:  # a table of one row or one column
        return long[0], members[long[0]].load()
    vectors = [name for name in long if members[name].long_axes == 1]
    vectors = [name for name in vectors if not (members[name].parts and members[name].load().names)]
    names = list(map(last_name, vectors))
    has_roles = {Role.EVENT_ID, Role.TIME, Role.COUNT}.intersection(map(role_of, names))
    lengths_and_groups = {(max(members[name].shape), group_of(name)) for name in vectors}
    if (
        not tables
        and len(vectors) > 1
        and len(lengths_and_groups) == 1
        and (has_roles or numbered_series(names))
    ):
        return None, Table(np.zeros((lengths_and_groups.pop()[0], 0), np.int8))
    refuse_to_choose(members, _FLAG)


def _may_be_events(member: Member) -> bool:
    is_table = len(member.shape) == member.long_axes == 2
    return not member.is_complex and (is_table or (member.is_text and bool(member.shape)))


def _holds_patterns(table: Table) -> bool:
    """Whether a table of one row or one column has whole events in its cells."""
    if table.numbers.ndim != 2 or table.lengths is not None:
        return table.lengths is not None
    return any(holds_patterns(column, EventHints()) for column in columns_of(table))


def _is_a_matrix(table: Table) -> bool:
    """Whether a table has complex numbers as text, or fractions in most of its columns."""
    numbers = table.numbers[:100]
    if numbers.dtype.kind not in "fc":
        return False
    is_fraction = (numbers != np.round(numbers.real)) & (numbers == numbers)
    has_complex_words = any(
        word and word.rstrip(")")[-1:] in ("i", "j") and word[0] in "(-0"
        for words in table.words.values()
        for word in words[:3]
    )
    return has_complex_words or bool(is_fraction.any(axis=0).mean() > 0.5)
