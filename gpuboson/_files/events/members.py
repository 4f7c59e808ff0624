"""Finds the events among the arrays, sheets or keys of a file."""

from __future__ import annotations

import numpy as np

from ..._base.errors import InputError
from ..account import Account
from ..decode.table import Member, Members, Table
from ..labels import numbered_series
from ..members import group_of, last_name, refuse_to_choose, under_key
from .columns import columns_of
from .headers import Role, role_of
from .hints import EventHints
from .patterns import holds_digit_strings, holds_lists

_FLAG = "--events-key"


def table_and_vectors(
    members: Members, hints: EventHints, account: Account
) -> tuple[Table, dict[str, Table]]:
    """Returns the table of the events, and the vectors beside it that have a cell for each row.

    If the events are stored as vectors alone, the table has no columns.
    """
    scope = members if hints.key is None else under_key(members, hints.key, _FLAG)
    if len(scope) == 1 and hints.layout != "modes":
        _refuse_a_flat_array(*scope.values())
    if len(members) == 1:
        return next(iter(scope.values())).load(), {}
    name, table = _main_table(scope, is_named=hints.key is not None and len(scope) == 1)
    if name is not None:
        account.steps.append(f"from {name}")
        group = group_of(name)
    else:
        group = group_of(next(own for own in scope if _length(scope[own]) == table.height))

    vectors = {}
    for other, member in members.items():
        if other == name:
            continue
        is_beside = group_of(other) == group
        holds_counts = is_beside and role_of(last_name(other)) is Role.COUNT
        is_wanted = last_name(other) in (hints.count, *(hints.columns or ())) or holds_counts
        is_column = _length(member) == table.height and (table.height > 1 or is_wanted)
        if is_column and (is_beside or is_wanted):
            vectors[last_name(other)] = member.load()
        elif holds_counts and member.long_axes == 1 and hints.count is None:
            raise InputError(
                f"{other!r} has {_length(member):,} cells, but there are {table.height:,} rows of "
                "events; store one count for each row, or say count=False (--count none)."
            )
        else:
            account.ignored.append(other)
    return table, vectors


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
    if is_named:
        ((name, member),) = members.items()
        return name, member.load()
    tables = {
        name: member
        for name, member in members.items()
        if len(member.shape) == 2 and member.long_axes == 2 and not member.is_complex
    }
    loaded = {name: member.load() for name, member in tables.items() if len(tables) < 20}
    if len(loaded) > 1:  # such as the events and the matrix
        loaded = {name: table for name, table in loaded.items() if not _is_a_matrix(table)}
    if not tables:
        loaded = _short_tables(members)
    if len(loaded) == 1:
        return loaded.popitem()
    vectors = [name for name in members if members[name].long_axes == 1]
    if not tables and not loaded and len(vectors) > 1:
        names = list(map(last_name, vectors))
        is_keyed = numbered_series(names) or Role.EVENT_ID in map(role_of, names)
        is_timed = Role.TIME in map(role_of, names) or Role.COUNT in map(role_of, names)
        lengths = {(_length(members[name]), group_of(name)) for name in vectors}
        if (is_keyed or is_timed) and len(lengths) == 1:
            return None, Table(np.zeros((lengths.pop()[0] or 0, 0), np.int8))
    refuse_to_choose(members, _FLAG)


def _short_tables(members: Members) -> dict[str, Table]:
    """Returns the vectors of patterns, or else a lone table of one row or column."""
    tables = {}
    for name, member in members.items():
        if member.shape and member.is_text:
            table = member.load()
            has_patterns = any(
                holds_lists(column, alone=True) or holds_digit_strings(column, EventHints())
                for column in (columns_of(table) if table.numbers.ndim == 2 else [])
            )
            if has_patterns or table.lengths is not None or table.width > 1:
                tables[name] = table
    lone = [name for name, member in members.items() if member.long_axes]
    if not tables and len(lone) == 1 and len(members[lone[0]].shape) == 2:
        return {lone[0]: members[lone[0]].load()}
    return tables


def _is_a_matrix(table: Table) -> bool:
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
