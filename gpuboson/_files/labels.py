"""The numbers in labels such as `ch3` and `out 10`, which all readers treat alike."""

from __future__ import annotations

import collections
import functools
import re
from collections.abc import Sequence

_LAST_NUMBER = re.compile(r"(.*?)(\d{1,9})(?:\.0)?(\D*)", re.ASCII | re.DOTALL)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[#%°]")
_LONGEST_LABEL = 200

# What spreadsheets and pandas call a summary, in the languages that labs most often use.
_SUMMARY = re.compile(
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

Series = dict[int, int]  # the places of labels that differ only in a number, and those numbers


def words_of(label: str) -> list[str]:
    """Returns the words in lower case: `eventId (ns)` has event, id and ns."""
    return [word.lower() for word in _WORD.findall(label[:_LONGEST_LABEL])]


def names_a_summary(label: str) -> bool:
    """Whether a row's label is one such as `Total`, `Day 2 total`, `Sum of counts` or `max`."""
    words = _LETTERS.findall(label[:_LONGEST_LABEL].lower())
    if len(words) > 3 or not words:
        return False
    is_alone = STATISTIC.fullmatch(label.strip())
    return bool(is_alone or _SUMMARY.fullmatch(words[0]) or _SUMMARY.fullmatch(words[-1]))


def is_a_tag(remark: str) -> bool:
    """Whether a remark is only a summary's name: `Grand total`, but not `total loss`."""
    return names_a_summary(remark.lower().removeprefix("grand ")) and bool(_TAG.fullmatch(remark))


@functools.lru_cache(maxsize=4096)
def names_a_setting(label: str) -> bool:
    """Whether a header is one such as `config` or `angle (rad)`."""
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
    for place, label in enumerate(labels):
        stem, number = stem_and_number(label)
        if number is not None:
            series[stem][place] = number
    return {stem: places for stem, places in series.items() if len(places) > 1}


def whole_numbers(cells: Sequence[str]) -> list[int] | None:
    """Returns the cells as ints if all are written as such: 2, but not 2.0."""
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
