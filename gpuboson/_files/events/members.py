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
from .patterns import holds_patterns

_FLAG = "--events-key"
_MOST_TABLES = 20  # that are loaded, to see which holds the events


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
        vector = member.load() if is_column and (is_beside or is_wanted) else None
        if vector is not None and vector.numbers.size == table.height:  # a sheet has a header too
            vectors[last_name(other)] = vector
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
    """Returns the one table that can be the events, or None and no columns for vectors alone."""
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
    names = list(map(last_name, vectors))
    has_roles = {Role.EVENT_ID, Role.TIME, Role.COUNT}.intersection(map(role_of, names))
    places = {(max(members[name].shape), group_of(name)) for name in vectors}
    if (
        not tables
        and len(vectors) > 1
        and len(places) == 1
        and (has_roles or numbered_series(names))
    ):
        return None, Table(np.zeros((places.pop()[0], 0), np.int8))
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
    """Whether it has complex numbers as text, or fractions in most of its columns."""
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
