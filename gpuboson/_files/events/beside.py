"""Handles the named columns beside the events: each is used, set aside, or refused as unclear."""

from __future__ import annotations

import re

import numpy as np

from ..._base.errors import InputError, warn
from ..labels import words_of
from ..read_summary import ReadSummary
from .columns import Column
from .headers import Role
from .hints import EventHints
from .regularity import counts_up, is_photon_total, look_like_ids
from .selection import EventRows, columns_as_argument, refuse_unclear

_TIME = re.compile(r"\d:\d|\d[-/. ]\w+[-/.,]? ?\d")
_OUR_PROBABILITY = re.compile(r"\d\.\d{16}e[-+]\d{2,3}")


def use_other_columns(
    events: EventRows,
    event_columns: list[Column],
    others: dict[Column, Role],
    hints: EventHints,
    summary: ReadSummary,
) -> None:
    """Gives `events` their counts and probabilities, and notes the unused columns in `summary`.

    Args:
        events, event_columns: the events, and the columns that they came from.
        others: the other columns, with the roles that their headers give them.
        hints: the caller's arguments. With `columns` or `count=False`, unclear columns are ignored.
        summary: the read summary, which gains the names of the unused columns.
    """
    if hints.columns is None:
        _check_one_setting(events, event_columns, others)
    roles = {column: _checked_role(column, role, events) for column, role in others.items()}
    counts = [column for column, role in roles.items() if role is Role.COUNT]
    if hints.count is not None:
        counts = []
    counts = [column for column in counts if others[column] is Role.COUNT] or counts
    if len(counts) > 1 or (counts and events.counts is not None):
        refuse_unclear(counts, event_columns, ", as each may be the counts")

    unclear = [column for column, role in roles.items() if role is Role.UNCLEAR]
    if counts or hints.count is not None:  # then a column of fractions cannot be the weights
        unclear = [column for column in unclear if not column.is_fractional]
    if unclear and hints.columns is None and hints.count is not False:
        refuse_unclear(unclear, event_columns)

    for column in counts:
        events.count_by(column)
        summary.steps.append(f"counts from {column}")
    for column, role in roles.items():
        if role is Role.FREQUENCY:
            _use_frequencies(column, events, hints, summary)
        elif column not in counts and column.name != "":  # a nameless index needs no mention
            summary.ignored.append(str(column))


def _check_one_setting(
    events: EventRows, event_columns: list[Column], others: dict[Column, Role]
) -> None:
    """Refuses rows from several device settings, and warns if a table of counts may have them."""
    is_counted = events.counts is not None or Role.COUNT in others.values()
    for column, role in others.items():
        if is_counted and "delay" in words_of(column.name or ""):
            role = Role.SETTING  # a delay is a time only for a single event
        may_be_setting = role is Role.UNKNOWN and is_counted and not events.are_distinct
        if (
            not (role is Role.SETTING or may_be_setting)
            or len(set(column.texts(slice(None))) - {""}) < 2
        ):
            continue
        remedy = (
            "keep the rows of one setting in a file. To pool them all, name the columns of the "
            f"events with columns={columns_as_argument(event_columns)} (--columns)."
        )
        if role is Role.SETTING:
            raise InputError(
                f"its rows differ in {column.name!r}, so it holds several settings; {remedy}"
            )
        # Other columns are refused later as unclear. A column of times is not a setting, whatever
        # the language of its header.
        if column.is_fractional or (column.is_text and not _TIME.search(column.excerpt[0])):
            added = f"the counts of rows that differ in {column.name!r} are added."
            warn(f"{added} If it is a setting, {remedy}")


def _checked_role(column: Column, role: Role, events: EventRows) -> Role:
    """Checks the role that a header suggests against the column's cells, and returns the result.

    The result is COUNT, FREQUENCY or UNCLEAR. Any other role means that the column can be set
    aside.
    """
    if role in (Role.COUNT, Role.COUNT_OR_TOTAL):
        return _count_or_total(column, role, events)
    if role in (Role.AMOUNT, Role.SUM) and events.is_pattern and not column.is_text:
        return _count_or_total(column, Role.COUNT_OR_TOTAL, events)
    if role in (Role.TIME, Role.REMARK, Role.FREQUENCY, Role.SETTING):
        return role
    if column.is_text or column.is_blank or not len(column.numbers):
        return Role.REMARK
    # Where a pattern occurs twice, the rows are single events, and no column is needed to count.
    are_single_events = not events.are_distinct
    numbers = column.as_floats()
    if role in (Role.EVENT_ID, Role.INDEX):
        is_exempt = column.name == "" or (events.values.shape[1] == 1 and not events.is_pattern)
        is_valid = are_single_events or is_exempt or len(np.unique(numbers)) == len(numbers)
    elif role is Role.TOTAL:
        is_valid = (
            are_single_events or np.ptp(numbers) == 0 or is_photon_total(numbers, events.values)
        )
    elif role is Role.SUM:
        is_valid = are_single_events and is_photon_total(numbers, events.values)
    else:
        is_measured = role is Role.UNKNOWN and column.is_fractional
        is_valid = are_single_events and (is_measured or (len(numbers) > 8 and counts_up(numbers)))
    return Role.REMARK if is_valid else Role.UNCLEAR


def _count_or_total(column: Column, role: Role, events: EventRows) -> Role:
    """Returns COUNT, TOTAL or UNCLEAR, for a column whose header may mean counts."""
    numbers, height = column.as_floats(), len(events.values)
    if height > 2 and is_photon_total(numbers, events.values) and numbers.max() > 1:
        if role is Role.COUNT:
            return Role.COUNT if events.are_distinct else Role.UNCLEAR
        return Role.UNCLEAR if events.are_distinct else Role.TOTAL
    if role is Role.COUNT:
        is_counter = height > 8 and counts_up(numbers) and not events.are_distinct
        return Role.UNCLEAR if is_counter else Role.COUNT
    is_id = (height > 3 and counts_up(numbers)) or look_like_ids(numbers, events.values)
    return Role.COUNT if events.are_distinct and not is_id else Role.UNCLEAR


def _use_frequencies(
    column: Column, events: EventRows, hints: EventHints, summary: ReadSummary
) -> None:
    """Handles a column of rates or probabilities.

    It is refused in place of counts. Beside counts or a list of single events, it is kept if it is
    headed `probability`, and is otherwise ignored.
    """
    numbers = column.as_floats()
    is_probability = (column.name or "").lower() == "probability"
    first_name = (events.names or ["photon_0"])[0]
    is_numbered_as_ours = not events.is_pattern and first_name in ("photon_0", "mode_0")
    has_our_header = is_probability and is_numbered_as_ours
    if events.counts is None and hints.count is None and len(numbers) > 1 and events.are_distinct:
        total = np.nansum(numbers)
        has_our_digits = any(_OUR_PROBABILITY.fullmatch(row[-1]) for row in events.table.typed[:1])
        if not has_our_header or (total > 0.5 and not has_our_digits):
            raise InputError(
                f"each pattern occurs once, with {column.name!r} but no count, and frequencies "
                "cannot tell how many events there were; save the counts. If each line is one "
                "event, say count=False (--count none)."
            )
        if len(numbers) > 3 and abs(total - 1) < 1e-6:
            warn("this file lists a full distribution, not shots; each outcome is read once.")
    is_valid = numbers >= 0
    if has_our_header and not is_valid.all():
        column.refuse(is_valid.argmin(), "is cut short; correct or remove it")
    if is_probability and events.probabilities is None and is_valid.all():
        events.probabilities = numbers
    else:
        summary.ignored.append(str(column))
