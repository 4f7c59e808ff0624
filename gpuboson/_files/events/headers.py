"""Works out from a column's header what the column holds. docs/files.md lists the words."""

from __future__ import annotations

import enum
import re

from ..labels import names_a_setting, words_of


class Role(enum.Enum):
    """What a column holds."""

    UNKNOWN = enum.auto()  # the events, or something else
    COUNT = enum.auto()  # how often its row occurred
    COUNT_OR_TOTAL = enum.auto()  # a count, or the number of photons in its row
    TOTAL = enum.auto()  # the number of photons in its row
    SUM = enum.auto()  # a sum, which is set aside only if it is the number of photons
    AMOUNT = enum.auto()  # a quantity, which is the count only beside a column of patterns
    UNCLEAR = enum.auto()  # of unclear meaning, but never a part of the events
    FREQUENCY = enum.auto()  # a rate, share or probability
    TIME = enum.auto()
    EVENT_ID = enum.auto()
    INDEX = enum.auto()  # the number of a line
    REMARK = enum.auto()
    SETTING = enum.auto()  # of the device; rows that differ in it belong to different jobs


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_COUNTS = _words(
    "count counts cnt cts occurrence occurrences occurence occurences freq frequency frequencies "
    "coinc coincidence coincidences tally"
)
_COUNTS_OR_TOTALS = _words("n hits multiplicity events shots")
_MANY_EVENTS = _words("events shots samples")
_PHOTONS = _words("photon photons nphotons nphoton nph click clicks nclicks fold nfold")
_HOW_MANY = _words("n num number no nb of total tot count counts sum detected")
_FILLERS = _words(
    "of in raw measured observed total n num number no nb event events pattern shot sample"
)
_TIME_UNITS = _words("s sec secs second seconds ms us ns ps min h")
_TIMES = _words(
    "time times timestamp timestamps timetag timetags tag tags stamp date datetime t ts epoch utc "
    "clock delay duration elapsed"
)
_FREQUENCIES = _words(
    "p prob probs probability probabilities rate rates hz khz cps fraction proportion share "
    "percent percentage % relative rel normalised normalized norm"
)
_EVENT_IDS = _words("event evt shot sample trial pulse frame id ids")
_INDICES = _words("index idx unnamed row line seq no nr # rank")
_NUMBER_OF = _words("id ids index idx no nr num number #")
_REMARKS = _words(
    "err error errors std sigma uncertainty remark remarks note notes comment comments label status"
)
_RUNS = _words("run batch")
_AMOUNTS = _words("num number size weight weights value values")
_UNCLEAR = _words("trigger trig sync herald heralds in input inputs source valid flag")
_PER_TIME = re.compile(r"(?:/|per)[ _]?(?:s|sec|second|min|minute|h|hour)\b", re.IGNORECASE)


def role_of(header: str) -> Role:
    """Returns the role that a header suggests. One without letters, such as 0, gives UNKNOWN."""
    words = set(words_of(header))
    if not words:
        return Role.UNKNOWN if header.strip() else Role.INDEX
    if words & _REMARKS or (words & _RUNS and not words & _COUNTS):
        return Role.REMARK
    if words & _FREQUENCIES or _PER_TIME.search(header):
        return Role.FREQUENCY
    if words & _PHOTONS and words <= _PHOTONS | _HOW_MANY:
        if words == {"photon"} or words == {"click"}:
            return Role.UNKNOWN
        return Role.TOTAL
    if words & _COUNTS:
        if words <= _COUNTS | _FILLERS | _TIME_UNITS:
            return Role.COUNT
        is_time = words & _TIMES and not words & {"count", "counts"}  # `coincidence time`
        return Role.TIME if is_time else Role.UNCLEAR
    if words & _MANY_EVENTS and words & _HOW_MANY and words <= _MANY_EVENTS | _HOW_MANY:
        return Role.COUNT
    if len(words) == 1 and words <= _COUNTS_OR_TOTALS:
        return Role.COUNT_OR_TOTAL
    if words <= {"total", "sum"}:
        return Role.SUM
    if words & _TIMES or words <= _TIME_UNITS - {"s", "h", "second", "min"}:
        return Role.TIME
    if words & _EVENT_IDS and words <= _EVENT_IDS | _NUMBER_OF:
        return Role.EVENT_ID
    if words & {"trigger", "sync"} and words & _NUMBER_OF:
        return Role.EVENT_ID
    if words <= _INDICES:
        return Role.INDEX
    if names_a_setting(header):
        return Role.SETTING
    if words <= _AMOUNTS:
        return Role.AMOUNT
    return Role.UNCLEAR if words <= _UNCLEAR | _AMOUNTS else Role.UNKNOWN


def role_of_series(stem: str) -> Role:
    """Returns the role of columns named `stem` and a number. UNKNOWN ones may hold the events."""
    words = set(words_of(stem))
    if words & {"unnamed", "level"}:
        return Role.INDEX
    if words & ({"in", "input", "source", "herald"} | _RUNS):
        return Role.UNCLEAR
    role = role_of(stem)
    return (
        role
        if role in (Role.TIME, Role.REMARK, Role.SETTING) and "bin" not in words
        else Role.UNKNOWN
    )
