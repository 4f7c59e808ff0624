"""Narrows a fitted visibility with the events' permanents, which say more than pairs of modes."""

from __future__ import annotations

import numpy as np

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..._model.occupations import occupations_of
from ..data import Resources, affordable_permanents
from ..events import Events
from ..hypotheses import LeftOut, simulate, with_visibility
from ..report import Interval
from ..scores import Scorer, Scores
from ..statistics import StratifiedSample
from ..visibility import visibility_between

_MIN_WINDOW = 0.2  # the range of the visibilities that are sampled
_MAX_REGRESSED = 10_000  # events


def refined_visibility(
    device: Experiment, events: Events, preliminary: Interval, count: int, resources: Resources
) -> Interval:
    """Returns the `device`'s visibility, or the `preliminary` one if permanents cannot narrow it.

    The events are compared with up to `count` exact samples at each of three visibilities around
    the preliminary estimate.
    """
    width = min(1, max(_MIN_WINDOW, 1.5 * (preliminary.high - preliminary.low)))
    lowest = float(np.clip(preliminary.estimate - width / 2, 0, 1 - width))
    points = np.linspace(lowest, min(1, lowest + width), 3).tolist()
    # The work is shared by three sets of samples and the scoring of four sets.
    work, selector = resources.work / 7, resources.selector
    scorer = Scorer(device, selector, work)
    try:
        affordable = affordable_permanents(scorer, events, events, work)
        if affordable < len(events) / 4:
            return preliminary
        count = min(count, affordable)
        sets = [events[:affordable]]
        for v in points:
            reference = simulate(
                with_visibility(device, v), count, work, resources.seed(), selector
            )
            sets.append(reference.events)
        scores = scorer.score_together(sets, [len(part) for part in sets])
        observed, *references = _discriminant_scores(sets, scores, device.modes)
        refined = visibility_between(observed, dict(zip(points, references, strict=True)))
    except LeftOut:
        return preliminary
    is_truncated = 0 < points[0] == refined.low or 1 > points[-1] == refined.high
    is_narrower = refined.high - refined.low < preliminary.high - preliminary.low
    return refined if is_narrower and not is_truncated else preliminary


def _discriminant_scores(
    sets: list[Events], scores: list[Scores], modes: int
) -> list[StratifiedSample]:
    """Combines the `_features` into one score, by Fisher's linear discriminant.

    The score best separates the lowest visibility from the highest. The part that the counts in
    single modes explain, at the middle visibility, is removed from it.

    Args:
        sets: the observed events, then the samples at the lowest, middle and highest visibility.
        scores: those of each set.
        modes: the number of output modes.

    Returns:
        The new score of each set, for its events with two photons or more.
    """
    features = [_features(part) for part in scores]
    middle = sets[2][:_MAX_REGRESSED]
    counts = StratifiedSample(occupations_of(middle.modes, modes), middle.sizes).centred()
    centred = StratifiedSample(features[2][: len(middle)], middle.sizes).centred()
    by_mode = np.linalg.pinv(counts.T @ counts, 1e-10, hermitian=True) @ counts.T @ centred
    middle_residuals = centred - counts @ by_mode
    by_mode = np.vstack([by_mode, np.zeros(by_mode.shape[1])])  # for the -1 of no photon
    residuals = [
        x - by_mode[part.modes].sum(axis=1) for x, part in zip(features, sets, strict=True)
    ]

    def means(place: int) -> Floats:
        columns = (StratifiedSample(column, sets[place].sizes) for column in residuals[place].T)
        return np.array([column.weighted_mean(middle.sizes)[0] for column in columns])

    weights = np.linalg.pinv(
        middle_residuals.T @ middle_residuals / len(middle_residuals), 1e-8
    ) @ np.nan_to_num(means(3) - means(1))
    samples = [
        StratifiedSample(x @ weights, part.sizes) for x, part in zip(residuals, sets, strict=True)
    ]
    return [part.where(part.strata > 1) for part in samples]


def _features(scores: Scores) -> Floats:
    """Returns (events, 3): the correlation score, the collisions and a bounded likelihood ratio.

    The last would be optimal if each event's photons were all identical or all distinguishable.
    """
    ratio = np.tanh(np.nan_to_num(scores.log_ratio) / 2)
    return np.column_stack([scores.pairs, scores.collisions, ratio])
