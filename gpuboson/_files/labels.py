"""Interprets the labels of rows and columns, such as `ch3` or `Total`, for all the readers.

The *stem* of a label is its text without its last number: `ch` for `ch3`. A *series* is a set of
labels with one stem. An *aggregate* is a row or column that is computed from the others, such as
their total or their mean.
"""

from __future__ import annotations

import collections
import functools
import re
from collections.abc import Sequence

_LAST_NUMBER = re.compile(r"(.*?)(\d{1,9})(?:\.0)?(\D*)", re.ASCII | re.DOTALL)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[#%°]")
_LONGEST_LABEL = 200

# What spreadsheets and pandas call an aggregate, in the languages that labs most often use.
_AGGREGATE = re.compile(
    "(?:sub)?totals?|sums?|summary|mean|average|avg|overall|totale|totaal|totalt|totaux"
    "|(?:zwischen)?summe|(?:ins)?gesamt|(?:gesamt)?ergebnis|mittelwert|durchschnitt|somme|moyenne"
    "|somma|m[eé]dia|suma|soma|promedio|som|gemiddelde|summa|razem|celkem|toplam|yhteensä|összesen"
    "|\u03c3|\u2211|σύνολο|итого?|всего|сумма|среднее|[合总總総小][计計]|总和|平均值?|합계|총계|평균"
)
STATISTIC = re.compile("(?:all|(?:min|max)(?:imum)?|median|std(?:d?ev)?|count)[ :.]*", re.I | re.A)
_TAG = re.compile(r"(?:grand |(?:day|run) ?\d+ )?\S{1,30}(?: \(.*\))?", re.IGNORECASE)
_LETTERS = re.compile(r"[^\W\d_]+|\u2211")
_SETTING = re.compile(
    "settings?|config(?:uration)?|param(?:eter)?s|iteration|angle|theta|phi|phase|voltage|basis"
)

Series = dict[int, int]  # maps the position of each label of a series to its number


def words_of(label: str) -> list[str]:
    """Returns the words of a label in lower case: `eventId (ns)` has event, id and ns."""
    return [word.lower() for word in _WORD.findall(label[:_LONGEST_LABEL])]


def names_an_aggregate(label: str) -> bool:
    """Whether a row's label is one such as `Total`, `Day 2 total`, `Sum of counts` or `max`."""
    words = _LETTERS.findall(label[:_LONGEST_LABEL].lower())
    if len(words) > 3 or not words:
        return False
    is_alone = STATISTIC.fullmatch(label.strip())
    return bool(is_alone or _AGGREGATE.fullmatch(words[0]) or _AGGREGATE.fullmatch(words[-1]))


def is_only_an_aggregate_name(remark: str) -> bool:
    """Whether a remark is only an aggregate's name: `Grand total` is, but `total loss` is not."""
    return names_an_aggregate(remark.lower().removeprefix("grand ")) and bool(
        _TAG.fullmatch(remark)
    )


@functools.lru_cache(maxsize=4096)
def names_a_setting(label: str) -> bool:
    """Whether a header names a setting of the device, as `config` and `angle (rad)` do."""
    return any(map(_SETTING.fullmatch, words_of(label)))


@functools.lru_cache(maxsize=4096)
def stem_and_number(label: str) -> tuple[str, int | None]:
    """Returns the label without its last number, in lower case, and that number."""
    plain = label[:_LONGEST_LABEL].strip().lower()
    found = _LAST_NUMBER.fullmatch(plain)
    if found is None:
        return plain, None
    return f"{found[1].strip()} {found[3].strip()}".strip(), int(found[2])


def numbered_series(labels: Sequence[str]) -> dict[str, Series]:
    """Returns each set of two or more labels that differ only in a number, by their stem."""
    series: dict[str, Series] = collections.defaultdict(dict)
    for position, label in enumerate(labels):
        stem, number = stem_and_number(label)
        if number is not None:
            series[stem][position] = number
    return {stem: positions for stem, positions in series.items() if len(positions) > 1}


def whole_numbers(cells: Sequence[str]) -> list[int] | None:
    """Returns the cells as integers if all are written like 2 and not like 2.0, or else None."""
    plain = [cell.strip() for cell in cells]
    if all(cell.isascii() and cell.isdecimal() and len(cell) < 10 for cell in plain):
        return [int(cell) for cell in plain]
    return None


def is_numbering(numbers: Sequence[int] | None) -> bool:
    """Whether the numbers count from 0 or 1 without a gap or a repeat, in any order."""
    if not numbers:
        return False
    first = min(numbers)
    return first in (0, 1) and sorted(numbers) == list(range(first, first + len(numbers)))
