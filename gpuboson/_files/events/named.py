"""Gives each column of a table its role, by the caller's word, by its header, or by its cells."""

from __future__ import annotations

import re
import string

import numpy as np

from ..._base.errors import InputError, warn
from ..account import Account, listed
from ..decode.table import Table
from ..labels import numbered_series, stem_and_number
from ..samples_csv import NO_PHOTONS
from . import patterns
from .columns import Column, find, stacked
from .headers import Role, may_number_events, role_of
from .hints import EventHints
from .one_row_each import group_photons, refuse_shared_ids
from .regularity import are_like_ids, counts_up, is_photon_total, rises, sums_agree
from .selection import Events, events_in, refuse_unclear
from .unnamed import from_unnamed

# What programs call columns that have no names.
_EMPTY_STEMS = frozenset(["", "v", "x", "var", "col", "column", "field", "f"])
_OUR_INPUT = re.compile(r"input_\d+")
_OUR_PROBABILITY = re.compile(r"\d\.\d{16}e[-+]\d{2,3}")
_SET_ASIDE = Role.TIME, Role.EVENT_ID, Role.INDEX, Role.REMARK, Role.TOTAL


def events_of(columns: list[Column], table: Table, hints: EventHints, account: Account) -> Events:
    """Returns the events of a table. Each other column is used, noted in `account`, or refused."""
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
        is_in_file_order = chosen == sorted(chosen, key=lambda column: column.place)
        own = _in_order(chosen, account) if is_in_file_order else chosen
        events = events_in(own, table, hints)
    else:
        own = [column for column, role in roles.items() if role is Role.UNKNOWN]
        events, own = _find_events(own, roles, table, hints, account)
    taken.update(own)
    others = {column: role for column, role in roles.items() if column not in taken}

    if count is not None:
        events.count_by(count)
    if inputs:
        events.inputs = stacked(_in_order(inputs, account), table.height)
        if events.inputs.min(initial=0) < 0:
            table.refuse(events.inputs.min(axis=1).argmin(), "is cut short; mend or remove it")
    _use_others(events, own, others, hints, account)
    if events.values.shape[1] == 1 and not events.is_pattern:
        return group_photons(events, others, hints, account)
    if not chosen:
        refuse_shared_ids(events, own, others)
    return events


def _roles(columns: list[Column], hints: EventHints) -> dict[Column, Role]:
    """Returns what the headers say, in the order of the columns."""
    names = [column.name or "" for column in columns]
    roles = [Role.UNKNOWN if c.name is None else role_of(c.name) for c in columns]
    for stem, places in numbered_series(names).items():
        role = Role.UNKNOWN if may_number_events(stem) else role_of(stem)
        for place in places:
            roles[place] = (
                Role.UNCLEAR if role is Role.UNKNOWN and not may_number_events(stem) else role
            )
    first_named = next((place for place, name in enumerate(names) if name), len(names))
    for place in range(first_named, len(columns)):  # only on the left is an index without a name
        if columns[place].name == "":
            roles[place] = Role.UNCLEAR
    letters = "".join(name.lower() for name in names if len(name) == 1)
    if len(letters) > 1 and letters in string.ascii_lowercase:  # in p, q, r, p means nothing
        roles = [Role.UNKNOWN if len(n) == 1 else r for n, r in zip(names, roles, strict=True)]
    found = dict(zip(columns, roles, strict=True))
    if hints.columns is None:
        _find_events_in_the_index(found, hints)
    return found


def _find_events_in_the_index(roles: dict[Column, Role], hints: EventHints) -> None:
    """pandas writes a Series with its patterns under no header, and its counts under 0."""
    blank = [column for column in roles if column.name == ""]
    unknown = [column for column, role in roles.items() if role is Role.UNKNOWN]
    if not blank or [column.name for column in unknown] not in ([], ["0"]):
        return
    if any(_holds_patterns(column, hints) for column in unknown):
        return
    if len(blank) > 1 or not unknown or _holds_patterns(blank[0], hints):
        roles |= dict.fromkeys(unknown, Role.COUNT) | dict.fromkeys(blank, Role.UNKNOWN)
        for column in blank:
            column.name = None


def _holds_patterns(column: Column, hints: EventHints) -> bool:
    return patterns.holds_lists(column, alone=True) or patterns.holds_digit_strings(column, hints)


def _find_events(
    unknown: list[Column],
    roles: dict[Column, Role],
    table: Table,
    hints: EventHints,
    account: Account,
) -> tuple[Events, list[Column]]:
    """Returns the events, and the columns whose roles are thereby settled."""
    has_count = hints.count is not None or Role.COUNT in roles.values()
    unnamed = [column for column in unknown if column.name is None]
    if unnamed:
        return from_unnamed(unnamed, table, hints, not has_count, account), unnamed
    if not unknown:  # such as a column of patterns headed `sample` or `clicks`
        unknown = [c for c in roles if roles[c] is not Role.TIME and _holds_patterns(c, hints)][:1]
    if not unknown and roles:
        if _is_our_empty_table(roles, table):
            return events_in([], table, hints), []
        raise InputError(
            f"none of its columns, {listed(list(map(str, roles)))}, seems to hold events; name "
            "those that do with columns= (--columns)."
        )

    series = {
        stem: [unknown[place] for place in places]
        for stem, places in numbered_series([column.name or "" for column in unknown]).items()
    }
    if not series:
        return _from_words(unknown, roles, table, hints, account)
    stem, own = max(series.items(), key=lambda item: len(item[1]))
    in_series = set(own)
    together = [column for column in unknown if column in in_series or _may_be_events(column)]
    has_strays = len(together) > len(own)
    if has_strays and _are_one_row_of_modes(together, own, len(series), table, hints):
        return events_in(together, table, hints), together
    ordered = _in_order(own, account)
    if stem in _EMPTY_STEMS:
        if any(len(c.name or "") > 3 or re.match(r"0\d", c.name or "") for c in own if not stem):
            refuse_unclear(own, own, ", whose headers look like patterns")
        return from_unnamed(ordered, table, hints, not has_count, account), own
    return events_in(ordered, table, hints), own


def _may_be_events(column: Column) -> bool:
    return not (column.is_text or column.is_blank or column.is_fractional)


def _is_our_empty_table(roles: dict[Column, Role], table: Table) -> bool:
    """Whether it is our own file of shots without photons."""
    names = [column.name for column in roles]
    return names == ["probability"] or (names == [NO_PHOTONS] and not table.numbers.any())


def _from_words(
    unknown: list[Column],
    roles: dict[Column, Role],
    table: Table,
    hints: EventHints,
    account: Account,
) -> tuple[Events, list[Column]]:
    """The same, where no headers are numbered: `pattern`, or `signal, idler`."""
    lists = [column for column in unknown if patterns.holds_lists(column)]
    if not lists and len(unknown) == 1:  # `sample` is an id only if it holds no patterns
        lists = [c for c in roles if roles[c] is not Role.TIME and patterns.holds_lists(c)]
    if len(lists) > 1:
        refuse_unclear(lists[:-1], lists[-1:], ", as several columns hold patterns")
    own = lists or list(filter(_may_be_events, unknown)) or unknown
    if len(own) > 1:
        strings = [column for column in own if patterns.holds_digit_strings(column, hints)]
        if len(strings) == 1 and hints.layout != "occupations":
            own = strings
        else:  # the numbers may show a stranger among them, but it is then the caller's to name
            trial = Account()
            found = from_unnamed(own, table, hints, True, trial)
            if found.values.shape[1] == len(own):
                return found, own
            notes = " ".join(trial.ignored + trial.steps)
            odd = [c for c in (own[0], own[-1]) if str(c) in notes] or own[-1:]
            refuse_unclear(odd, [column for column in own if column not in odd])
    return events_in(own, table, hints), own


def _are_one_row_of_modes(
    together: list[Column], own: list[Column], series_count: int, table: Table, hints: EventHints
) -> bool:
    """Whether columns such as H1, V1, H2, V2 are the modes, in the file's order."""
    if len(together) != (hints.modes or len(together)) or any(
        c.words is not None for c in together
    ):
        return False
    numbered = numbered_series([column.name or "" for column in together])
    if any(list(own.values()) != sorted(own.values()) for own in numbered.values()):
        return False
    if hints.modes and series_count > 1 and sum(map(len, numbered.values())) == len(together):
        return True
    is_lossless = table.height > 3 and sums_agree(stacked(together, table.height))
    return is_lossless and not sums_agree(stacked(own, table.height))


def _in_order(columns: list[Column], account: Account) -> list[Column]:
    """Returns columns in the order of their headers' numbers, if those are one series."""
    labels = [stem_and_number(column.name or "") for column in columns]
    numbers = [number for _, number in labels if number is not None]
    if len(numbers) < len(columns) or len({stem for stem, _ in labels}) != 1:
        return columns
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"two of its columns have one number, among {listed(list(map(str, columns)))}; give "
            "each a header of its own."
        )
    if numbers != sorted(numbers):
        account.steps.append("columns put in the order of their numbers")
    return [columns[place] for place in np.argsort(numbers)]


def _use_others(
    events: Events,
    own: list[Column],
    others: dict[Column, Role],
    hints: EventHints,
    account: Account,
) -> None:
    """Finds the counts among the other columns, and sets the rest aside or refuses them."""
    counts_are_settled = hints.count is not None
    may_ignore = hints.columns is not None or hints.count is False
    counts, unclear, frequencies = [], [], []
    for column, role in others.items():
        if role is Role.FREQUENCY:
            frequencies.append(column)
        elif role in (Role.COUNT, Role.COUNT_OR_TOTAL) and not counts_are_settled:
            role = _count_or_total(column, role, events)
            if role is Role.COUNT:
                counts.append(column)
            elif role is Role.TOTAL or hints.columns is not None:
                account.ignored.append(str(column))
            else:
                unclear.append(column)
        elif may_ignore or _is_plainly_no_count(column, role, events, counts_are_settled):
            if column.name != "":  # the index of pandas and R needs no mention
                account.ignored.append(str(column))
        else:
            unclear.append(column)

    named_so = [column for column in counts if others[column] is Role.COUNT]
    if len(counts) > 1 and len(named_so) == 1:
        account.ignored += [str(column) for column in counts if column not in named_so]
        counts = named_so
    if len(counts) + (events.counts is not None and bool(counts)) > 1:
        refuse_unclear(counts, own, ", as each may be the counts")
    if counts and all(column.is_fractional for column in unclear):
        account.ignored += map(str, unclear)
    elif unclear:
        refuse_unclear(unclear, own)
    if counts:
        events.count_by(counts[0])
        account.steps.append(f"counts from {counts[0]}")
    for column in frequencies:
        _use_frequencies(column, events, hints, account)


def _count_or_total(column: Column, role: Role, events: Events) -> Role:
    """Returns COUNT, TOTAL or UNCLEAR, for a column whose header may mean counts."""
    numbers, height = column.as_floats(), len(events.values)
    if height > 2 and is_photon_total(numbers, events.values) and numbers.max() > 1:
        is_total = role is Role.COUNT_OR_TOTAL and not events.are_distinct
        is_count = role is Role.COUNT and events.are_distinct
        return Role.TOTAL if is_total else Role.COUNT if is_count else Role.UNCLEAR
    if role is Role.COUNT:
        is_counter = height > 8 and counts_up(numbers) and not events.are_distinct
        return Role.UNCLEAR if is_counter else Role.COUNT
    is_id = (height > 3 and counts_up(numbers)) or are_like_ids(numbers, events.values)
    return Role.COUNT if events.are_distinct and not is_id else Role.UNCLEAR


def _is_plainly_no_count(column: Column, role: Role, events: Events, has_count: bool) -> bool:
    """Whether a column can be neither a part of the events nor their weights."""
    if role in (*_SET_ASIDE, Role.COUNT, Role.COUNT_OR_TOTAL) or column.is_text or column.is_blank:
        return True
    if role is Role.SUM:
        return is_photon_total(column.as_floats(), events.values) and not events.are_distinct
    if role is Role.UNKNOWN and column.is_fractional:
        return has_count or not events.are_distinct
    is_id = len(events.values) > 8 and rises(numbers := column.as_floats()) and counts_up(numbers)
    return is_id and not events.are_distinct


def _use_frequencies(column: Column, events: Events, hints: EventHints, account: Account) -> None:
    """Refuses them in place of counts. Beside counts or a list of events, they only annotate."""
    numbers = column.as_floats()
    is_probability = (column.name or "").lower() == "probability"
    first_name = (events.names or ["photon_0"])[0]
    has_our_header = (
        is_probability and not events.is_pattern and first_name in ("photon_0", "mode_0")
    )
    is_whole_law = np.nansum(numbers) > 0.5
    if events.counts is None and hints.count is None and len(numbers) > 1 and events.are_distinct:
        typed = [cells[-1] for cells in events.table.typed[:1]]
        is_ours = has_our_header and any(map(_OUR_PROBABILITY.fullmatch, typed))
        if not is_ours and (is_whole_law or not has_our_header):
            raise InputError(
                f"each pattern occurs once, with {column.name!r} but no count, and frequencies "
                "cannot tell how many events there were; save the counts. If each line is one "
                "event, say count=False (--count none)."
            )
        if len(numbers) > 3 and abs(np.nansum(numbers) - 1) < 1e-6:
            warn("this file lists a whole distribution, not shots; each outcome is read once.")
    if not is_probability or events.probabilities is not None:
        account.ignored.append(str(column))
        return
    is_sound = numbers >= 0
    if has_our_header and not is_sound.all():
        column.refuse(is_sound.argmin(), "is cut short; mend or remove it")
    if is_sound.all():
        events.probabilities = numbers
    else:
        account.ignored.append(str(column))
