"""The named columns beside the events: each is used, set aside, or refused as unclear."""

from __future__ import annotations

import re

import numpy as np

from ..._base.errors import InputError, warn
from ..labels import words_of
from ..read_summary import ReadSummary
from .columns import Column
from .headers import Role
from .hints import EventHints
from .regularity import are_like_ids, counts_up, is_photon_total
from .selection import EventRows, columns_as_argument, refuse_unclear

_TIME = re.compile(r"\d:\d|\d[-/. ]\w+[-/.,]? ?\d")
_OUR_PROBABILITY = re.compile(r"\d\.\d{16}e[-+]\d{2,3}")


def use_other_columns(
    events: EventRows,
    own: list[Column],
    others: dict[Column, Role],
    hints: EventHints,
    account: ReadSummary,
) -> None:
    """Gives `events` their counts and probabilities, and notes in `account` what is set aside.

    Args:
        events, own: the events, and the columns that they came from.
        others: the other columns, with the roles that their headers give them.
        hints: with `columns`, or `count=False`, the caller has said that the rest are of no use.
        account: gains the names of those that are not used.
    """
    if hints.columns is None:
        _check_one_setting(events, own, others)
    roles = {column: _checked_role(column, role, events) for column, role in others.items()}
    counts = [column for column, role in roles.items() if role is Role.COUNT]
    if hints.count is not None:
        counts = []
    counts = [column for column in counts if others[column] is Role.COUNT] or counts
    if len(counts) > 1 or (counts and events.counts is not None):
        refuse_unclear(counts, own, ", as each may be the counts")

    unclear = [column for column, role in roles.items() if role is Role.UNCLEAR]
    if counts or hints.count is not None:  # then a column of fractions cannot be the weights
        unclear = [column for column in unclear if not column.is_fractional]
    if unclear and hints.columns is None and hints.count is not False:
        refuse_unclear(unclear, own)

    for column in counts:
        events.count_by(column)
        account.steps.append(f"counts from {column}")
    for column, role in roles.items():
        if role is Role.FREQUENCY:
            _use_frequencies(column, events, hints, account)
        elif column not in counts and column.name != "":  # a nameless index needs no mention
            account.ignored.append(str(column))


def _check_one_setting(events: EventRows, own: list[Column], others: dict[Column, Role]) -> None:
    """Refuses rows of several settings, and warns of a table of counts that may have them."""
    is_counted = events.counts is not None or Role.COUNT in others.values()
    for column, role in others.items():
        if is_counted and "delay" in words_of(column.name or ""):
            role = Role.SETTING  # only a single event's delay is its time
        may_part_tables = role is Role.UNKNOWN and is_counted and not events.are_distinct
        if (
            not (role is Role.SETTING or may_part_tables)
            or len(set(column.texts(slice(None))) - {""}) < 2
        ):
            continue
        remedy = (
            "keep the rows of one setting in a file. To pool them all, name the columns of the "
            f"events with columns={columns_as_argument(own)} (--columns)."
        )
        if role is Role.SETTING:
            raise InputError(
                f"its rows differ in {column.name!r}, so it holds several settings; {remedy}"
            )
        # Any other column is refused as unclear, and a time in any language is no setting.
        if column.is_fractional or (column.is_text and not _TIME.search(column.sample[0])):
            added = f"the counts of rows that differ in {column.name!r} are added."
            warn(f"{added} If it is a setting, {remedy}")


def _checked_role(column: Column, role: Role, events: EventRows) -> Role:
    """Returns the role that a column's cells bear out.

    That is COUNT, FREQUENCY or UNCLEAR, or any other for a column that can be set aside.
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
    is_list = not events.are_distinct
    numbers = column.as_floats()
    if role in (Role.EVENT_ID, Role.INDEX):
        is_exempt = column.name == "" or (events.values.shape[1] == 1 and not events.is_pattern)
        is_sound = is_list or is_exempt or len(np.unique(numbers)) == len(numbers)
    elif role is Role.TOTAL:
        is_sound = is_list or np.ptp(numbers) == 0 or is_photon_total(numbers, events.values)
    elif role is Role.SUM:
        is_sound = is_list and is_photon_total(numbers, events.values)
    else:
        is_measured = role is Role.UNKNOWN and column.is_fractional
        is_sound = is_list and (is_measured or (len(numbers) > 8 and counts_up(numbers)))
    return Role.REMARK if is_sound else Role.UNCLEAR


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
    is_id = (height > 3 and counts_up(numbers)) or are_like_ids(numbers, events.values)
    return Role.COUNT if events.are_distinct and not is_id else Role.UNCLEAR


def _use_frequencies(
    column: Column, events: EventRows, hints: EventHints, account: ReadSummary
) -> None:
    """Refuses them in place of counts. Beside counts or a list of events, they only annotate."""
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
            warn("this file lists a whole distribution, not shots; each outcome is read once.")
    is_sound = numbers >= 0
    if has_our_header and not is_sound.all():
        column.refuse(is_sound.argmin(), "is cut short; mend or remove it")
    if is_probability and events.probabilities is None and is_sound.all():
        events.probabilities = numbers
    else:
        account.ignored.append(str(column))
