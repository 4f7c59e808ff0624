"""Looks for a change of the device while its events were recorded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Indices
from . import statistics
from .data import ValidationData
from .events import mean_squared_overlap
from .hypotheses import IN_ORDER, MODEL, LeftOut
from .report import Test
from .statistics import StratifiedSample

# Each score that is followed, what it shows, and the fewest photons of an event that shows it.
_SCORES = {
    "pairs": ("the interference", 2),
    "row_norm": ("the balance of the modes", 1),
    "sizes": ("the number of photons", 0),
}


class Change(NamedTuple):
    """The largest change of a score's mean.

    Attributes:
        score: an attribute of `Scores`.
        statistic: its largest standardised cumulative sum.
        p_value: if the events are in random order, corrected for the number of scores.
        first: how many of the events `IN_ORDER` come before the change.
    """

    score: str
    statistic: float
    p_value: float
    first: int


def _largest_change(data: ValidationData) -> Change | None:
    """Returns the most significant change, or None if the events' order can show none."""
    if IN_ORDER not in data.scores:
        return None
    scores, events = data.scores[IN_ORDER], data.given[data.in_order]
    changes = []
    for score, (_, fewest) in _SCORES.items():
        (places,) = np.nonzero(scores.sizes >= fewest)
        strata = events.strata(by_size=score != "sizes")[places]
        found = statistics.change_point_test(
            StratifiedSample(getattr(scores, score)[places], strata)
        )
        if found:
            changes.append(Change(score, *found[:2], int(places[found[2]]) + 1))
    if not changes:
        return None
    largest = max(changes, key=lambda change: change.statistic)
    return largest._replace(p_value=min(1.0, largest.p_value * len(changes)))


def drift(data: ValidationData) -> Test | None:
    """Tests whether the first events differ from the later ones, wherever they are divided."""
    if not len(data.in_order) and len(data.given) >= statistics.MIN_ORDERED_VALUES:
        raise LeftOut("the events are counted or sorted, and not in the order of time")
    if not (change := _largest_change(data)):
        return None
    sentence = (
        f"The largest change over the events is in {_SCORES[change.score][0]}, near event "
        f"{data.in_order[change.first - 1] + 1:,}."
    )
    return Test("drift", change.statistic, change.p_value, sentence)


def drift_note(data: ValidationData) -> str:
    """Says what changed and when, for events that fail the test of `drift`."""
    change = _largest_change(data)
    assert change is not None
    scores, what = data.scores[IN_ORDER], _SCORES[change.score][0]
    parts = scores[: change.first], scores[change.first :]
    if change.score == "sizes":
        what = "the mean number of photons, from {:.3g} to {:.3g},"
        what = what.format(*(part.sizes.mean() for part in parts))
    elif change.score == "pairs" and (ends := _pair_scores(data, scores.sizes)):
        classical, gain = ends
        before, after = (
            np.clip((part.pairs.sum() / _pair_count(part.sizes) - classical) / gain, 0, 1)
            for part in parts
        )
        what = f"the visibility, from about {before:.2f} to {after:.2f},"
    return (
        f"the device drifts: there is a change in {what} near event "
        f"{data.in_order[change.first - 1] + 1:,}. Any estimate is a mean over the run; validate "
        "its parts one by one. If the events are not in the order of time, shuffle them."
    )


def _pair_count(sizes: Indices) -> float:
    return max(1.0, float((sizes * (sizes - 1) / 2).sum()))


def _pair_scores(data: ValidationData, sizes: Indices) -> tuple[float, float] | None:
    """Returns a pair's mean correlation score at visibility 0, and what visibility 1 adds to it."""
    visibility = data.visibility * mean_squared_overlap(data.model) / data.allowance.damping
    samples = [data.sample(name, "pairs") for name in ("distinguishable", MODEL)]
    if exact := data.closed_form:
        means = [exact.expected_by_event(sizes, "pairs", v).mean() for v in (0, data.visibility)]
    else:
        means = [sample.weighted_mean(sizes)[0] for sample in samples if sample]
    if len(means) < 2 or visibility < 0.1 or not means[1] > means[0]:
        return None
    classical, model = (float(mean) * len(sizes) / _pair_count(sizes) for mean in means)
    return classical, (model - classical) / visibility
