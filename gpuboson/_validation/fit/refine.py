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
from ..statistics import Sample
from ..visibility import visibility_between

_LEAST_WINDOW = 0.2  # of the visibilities that are sampled
_MOST_REGRESSED = 10_000  # events


def refined_visibility(
    device: Experiment, events: Events, rough: Interval, count: int, resources: Resources
) -> Interval:
    """Returns the `device`'s visibility, or the `rough` one if permanents cannot narrow it.

    The events are compared with up to `count` exact samples at three visibilities around that.
    """
    width = min(1, max(_LEAST_WINDOW, 1.5 * (rough.high - rough.low)))
    lowest = float(np.clip(rough.estimate - width / 2, 0, 1 - width))
    points = np.linspace(lowest, min(1, lowest + width), 3).tolist()
    work, selector = resources.work / 7, resources.selector  # of three samples and four scorings
    scorer = Scorer(device, selector, work)
    try:
        affordable = affordable_permanents(scorer, events, events, work)
        if affordable < len(events) / 4:
            return rough
        count = min(count, affordable)
        sets = [events[:affordable]]
        for v in points:
            found = simulate(with_visibility(device, v), count, work, resources.seed(), selector)
            sets.append(found.events)
        scores = scorer.score_together(sets, [len(own) for own in sets])
        observed, *references = _best_score(sets, scores, device.modes)
        refined = visibility_between(observed, dict(zip(points, references, strict=True)))
    except LeftOut:
        return rough
    is_cut = 0 < points[0] == refined.low or 1 > points[-1] == refined.high
    is_narrower = refined.high - refined.low < rough.high - rough.low
    return refined if is_narrower and not is_cut else rough


def _best_score(sets: list[Events], scores: list[Scores], modes: int) -> list[Sample]:
    """Returns the sum of some scores that best tells the second set from the last.

    What the counts in single modes explain, in the third set, is taken out of it.
    """
    features = [_features(own) for own in scores]
    middle = sets[2][:_MOST_REGRESSED]
    counts = Sample(occupations_of(middle.modes, modes), middle.sizes).centred()
    centred = Sample(features[2][: len(middle)], middle.sizes).centred()
    by_mode = np.linalg.pinv(counts.T @ counts, 1e-10, hermitian=True) @ counts.T @ centred
    rest = centred - counts @ by_mode
    by_mode = np.vstack([by_mode, np.zeros(by_mode.shape[1])])  # for the -1 of no photon
    rests = [x - by_mode[own.modes].sum(axis=1) for x, own in zip(features, sets, strict=True)]

    def means(place: int) -> Floats:
        columns = (Sample(column, sets[place].sizes) for column in rests[place].T)
        return np.array([column.mean_like(middle.sizes)[0] for column in columns])

    weights = np.linalg.pinv(rest.T @ rest / len(rest), 1e-8) @ np.nan_to_num(means(3) - means(1))
    samples = [Sample(x @ weights, own.sizes) for x, own in zip(rests, sets, strict=True)]
    return [own.where(own.strata > 1) for own in samples]


def _features(scores: Scores) -> Floats:
    """The last would be best if the photons were all identical or all distinguishable."""
    ratio = np.tanh(np.nan_to_num(scores.log_ratio) / 2)
    return np.column_stack([scores.pairs, scores.collisions, ratio])
