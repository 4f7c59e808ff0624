"""Finds the columns that hold the events, from the caller's arguments or from their headers."""

from __future__ import annotations

import re
import string

import numpy as np

from ..._base.errors import InputError
from ..decode.table import Table
from ..labels import numbered_series, stem_and_number
from ..read_summary import ReadSummary, short_list
from ..samples_csv import NO_PHOTONS
from . import patterns
from .beside import use_other_columns
from .columns import Column, find, stacked
from .headers import Role, role_of, role_of_series
from .hints import EventHints
from .one_row_each import group_photons, refuse_shared_ids
from .regularity import sums_agree
from .selection import EventRows, events_in, refuse_unclear
from .unnamed import from_unnamed

# The stems that programs give to columns without names, as in V1 or col2.
_EMPTY_STEMS = frozenset(["", "v", "x", "var", "col", "column", "field", "f"])
_OUR_INPUT = re.compile(r"input_\d+")


def events_of(
    columns: list[Column], table: Table, hints: EventHints, summary: ReadSummary
) -> EventRows:
    """Returns the events of a table. Each other column is used, noted in `summary`, or refused."""
    count = None
    if hints.count is not None and hints.count is not False:
        count = find(columns, hints.count, "count (--count)")
    chosen = [find(columns, name, "columns (--columns)") for name in hints.columns or ()]
    if count in chosen or len(set(chosen)) < len(chosen):
        raise InputError("columns and count name one column twice; name each once.")
    taken = {count, *chosen}
    inputs = [c for c in columns if _OUR_INPUT.fullmatch(c.name or "") and c not in taken]
    taken.update(inputs)
    roles = _roles([column for column in columns if column not in taken], hints)

    if chosen:
        is_in_file_order = chosen == sorted(chosen, key=lambda column: column.position)
        event_columns = _in_order(chosen, summary) if is_in_file_order else chosen
        events = events_in(event_columns, table, hints)
    else:
        event_columns = [column for column, role in roles.items() if role is Role.UNKNOWN]
        events, event_columns = _find_events(event_columns, roles, table, hints, summary)
    taken.update(event_columns)
    others = {column: role for column, role in roles.items() if column not in taken}

    if count is not None:
        events.count_by(count)
    if inputs:
        events.inputs = stacked(_in_order(inputs, summary), table.height)
        if events.inputs.min(initial=0) < 0:
            table.refuse(events.inputs.min(axis=1).argmin(), "is cut short; correct or remove it")
    if not chosen:
        refuse_shared_ids(events, event_columns, others)
    use_other_columns(events, event_columns, others, hints, summary)
    if events.values.shape[1] == 1 and not events.is_pattern:
        return group_photons(events, others, hints, summary)
    return events


def _roles(columns: list[Column], hints: EventHints) -> dict[Column, Role]:
    """Returns the roles that the headers suggest, in the order of the columns."""
    names = [column.name or "" for column in columns]
    roles = [Role.UNKNOWN if c.name is None else role_of(c.name) for c in columns]
    for stem, positions in numbered_series(names).items():
        role = role_of_series(stem)
        for position in positions:
            roles[position] = role
    first_named = next((position for position, name in enumerate(names) if name), len(names))
    for position in range(first_named, len(columns)):  # an unnamed index stands only on the left
        if columns[position].name == "":
            roles[position] = Role.UNCLEAR
    letters = "".join(name.lower() for name in names if len(name) == 1)
    if len(letters) > 1 and letters in string.ascii_lowercase:  # in p, q, r, p is just a letter
        roles = [Role.UNKNOWN if len(n) == 1 else r for n, r in zip(names, roles, strict=True)]
    found = dict(zip(columns, roles, strict=True))
    if hints.columns is None:
        _find_events_in_the_index(found, hints)
    return found


def _find_events_in_the_index(roles: dict[Column, Role], hints: EventHints) -> None:
    """Updates `roles` for a pandas Series: patterns under no header, and counts under 0."""
    blank = [column for column in roles if column.name == ""]
    unknown = [column for column, role in roles.items() if role is Role.UNKNOWN]
    if not blank or [column.name for column in unknown] not in ([], ["0"]):
        return
    if any(patterns.holds_patterns(column, hints) for column in unknown):
        return
    if len(blank) > 1 or not unknown or patterns.holds_patterns(blank[0], hints):
        roles |= dict.fromkeys(unknown, Role.COUNT) | dict.fromkeys(blank, Role.UNKNOWN)
        for column in blank:
            column.name = None


def _find_events(
    unknown: list[Column],
    roles: dict[Column, Role],
    table: Table,
    hints: EventHints,
    summary: ReadSummary,
) -> tuple[EventRows, list[Column]]:
    """Returns the events, and the columns whose roles are thereby settled."""
    has_count = hints.count is not None or Role.COUNT in roles.values()
    unnamed = [column for column in unknown if column.name is None]
    if unnamed:
        return from_unnamed(unnamed, table, hints, not has_count, summary), unnamed
    if not unknown:  # such as a column of patterns headed `excerpt` or `clicks`
        unknown = [
            c for c in roles if roles[c] is not Role.TIME and patterns.holds_patterns(c, hints)
        ][:1]
    if not unknown and roles:
        if _is_our_empty_table(roles, table):
            return events_in([], table, hints), []
        raise InputError(
            f"none of its columns, {short_list(list(map(str, roles)))}, seems to hold events; name "
            "those that do with columns= (--columns)."
        )

    series = {
        stem: [unknown[position] for position in positions]
        for stem, positions in numbered_series([column.name or "" for column in unknown]).items()
    }
    if not series:
        return _from_words(unknown, roles, table, hints, summary)
    stem, event_columns = max(series.items(), key=lambda item: len(item[1]))
    in_series = set(event_columns)
    together = [column for column in unknown if column in in_series or _may_be_events(column)]
    has_others = len(together) > len(event_columns)
    if has_others and _are_one_row_of_modes(together, event_columns, len(series), table, hints):
        return events_in(together, table, hints), together
    ordered = _in_order(event_columns, summary)
    if stem in _EMPTY_STEMS:
        if any(
            len(c.name or "") > 3 or re.match(r"0\d", c.name or "")
            for c in event_columns
            if not stem
        ):
            refuse_unclear(event_columns, event_columns, ", whose headers look like patterns")
        return from_unnamed(ordered, table, hints, not has_count, summary), event_columns
    return events_in(ordered, table, hints), event_columns


def _may_be_events(column: Column) -> bool:
    return not (column.is_text or column.is_blank or column.is_fractional)


def _is_our_empty_table(roles: dict[Column, Role], table: Table) -> bool:
    """Whether the table is gpuboson's own file of shots without photons."""
    names = [column.name for column in roles]
    return names == ["probability"] or (names == [NO_PHOTONS] and not table.numbers.any())


def _from_words(
    unknown: list[Column],
    roles: dict[Column, Role],
    table: Table,
    hints: EventHints,
    summary: ReadSummary,
) -> tuple[EventRows, list[Column]]:
    """Does the work of `_find_events` for unnumbered headers: `pattern`, or `signal, idler`."""
    lists = [column for column in unknown if patterns.holds_lists(column)]
    if not lists and len(unknown) == 1:  # `excerpt` is an id only if it holds no patterns
        lists = [c for c in roles if roles[c] is not Role.TIME and patterns.holds_lists(c)]
    if len(lists) > 1:
        refuse_unclear(lists[:-1], lists[-1:], ", as several columns hold patterns")
    event_columns = lists or list(filter(_may_be_events, unknown)) or unknown
    if len(event_columns) > 1:
        strings = [
            column for column in event_columns if patterns.holds_digit_strings(column, hints)
        ]
        if len(strings) == 1 and hints.layout != "occupations":
            event_columns = strings
        # If the numbers show that a column is not a part of the events, the caller must decide.
        else:
            found = from_unnamed(event_columns, table, hints, True, ReadSummary())
            if not found.is_pattern and found.values.shape[1] == len(event_columns):
                return found, event_columns
            if found.is_pattern or np.array_equal(found.values[:, 0], event_columns[0].numbers):
                refuse_unclear(event_columns[-1:], event_columns[:-1])
            refuse_unclear(event_columns[:1], event_columns[1:])
    return events_in(event_columns, table, hints), event_columns


def _are_one_row_of_modes(
    together: list[Column],
    event_columns: list[Column],
    series_count: int,
    table: Table,
    hints: EventHints,
) -> bool:
    """Whether columns such as H1, V1, H2, V2 are the modes, in the file's order."""
    has_words = any(column.words is not None and not column.holds_clicks for column in together)
    if has_words or hints.modes not in (None, len(together)):
        return False
    numbered = numbered_series([column.name or "" for column in together])
    if any(list(series.values()) != sorted(series.values()) for series in numbered.values()):
        return False
    if hints.modes and series_count > 1 and sum(map(len, numbered.values())) == len(together):
        return True
    is_lossless = table.height > 3 and sums_agree(stacked(together, table.height))
    return is_lossless and not sums_agree(stacked(event_columns, table.height))


def _in_order(columns: list[Column], summary: ReadSummary) -> list[Column]:
    """Returns columns in the order of their headers' numbers, if those are one series."""
    labels = [stem_and_number(column.name or "") for column in columns]
    numbers = [number for _, number in labels if number is not None]
    if len(numbers) < len(columns) or len({stem for stem, _ in labels}) != 1:
        return columns
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"two of its columns have one number, among {short_list(list(map(str, columns)))}; "
            "give each a header of its own."
        )
    if numbers != sorted(numbers):
        summary.steps.append("columns put in the order of their numbers")
    return [columns[position] for position in np.argsort(numbers)]
