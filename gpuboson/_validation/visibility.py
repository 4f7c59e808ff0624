"""Estimates the visibility V: that at which the mean of a score is the observed one."""

from __future__ import annotations

import numpy as np

from .._model.experiment import Experiment
from . import statistics
from .data import MIDDLE, Name, ValidationData
from .events import Events, can_interfere
from .hypotheses import MODEL, LeftOut, with_visibility
from .report import Interval
from .statistics import LEAST_FOR_A_MEAN, Sample

_LEAST_A_SIZE = 5  # events of a reference, for their number of photons to be used


def why_no_visibility(experiment: Experiment, events: Events) -> str | None:
    """Returns why the events can show none, as `LeftOut` says it, or None if they may."""
    if not can_interfere(with_visibility(experiment, 1)):
        return "no two photons of this input interfere in this matrix"
    if np.count_nonzero(events.sizes > 1) < LEAST_FOR_A_MEAN:
        return f"fewer than {LEAST_FOR_A_MEAN} events have two photons or more"
    return None


def estimate_visibility(data: ValidationData) -> Interval:
    """Returns it by the score of mode pairs, which is linear in V, or with selection smooth.

    Raises:
        LeftOut: the events or the references do not allow it.
    """
    if why := why_no_visibility(data.experiment, data.events):
        raise LeftOut(why)
    observed = data.scores["observed"].sample("pairs")
    observed = observed.where(observed.strata > 1)

    if exact := data.closed_form:
        points = np.array([0, *MIDDLE, 1])
        curve = np.array([[v, exact.given(observed.strata, "pairs", v).mean(), 0] for v in points])
        classical = data.sample("distinguishable", "pairs") or observed
        return _crossing(observed, curve, classical.where(classical.strata > 1))
    names: dict[float, Name] = {0: "distinguishable", **{v: v for v in MIDDLE}}
    names[1] = MODEL if data.visibility == 1 else 1.0
    for end in names[0], names[1]:
        if end in data.missing:
            raise LeftOut(data.missing[end])
    found = {
        v: data.scores[name].sample("pairs") for v, name in names.items() if name in data.scores
    }
    return visibility_between(observed, found)


def visibility_between(observed: Sample, references: dict[float, Sample]) -> Interval:
    """Returns it from a score of the events, and of exact samples at some visibilities."""
    sizes = statistics.common_strata([own.strata for own in references.values()], _LEAST_A_SIZE)
    observed = observed.where(np.isin(observed.strata, sizes))
    if len(observed.values) < LEAST_FOR_A_MEAN:
        raise LeftOut("too few exact samples have as many photons as the events")
    curve = np.array([[v, *own.mean_like(observed.strata)] for v, own in references.items()])
    lowest = references[min(references)]
    return _crossing(observed, curve, lowest.where(np.isin(lowest.strata, observed.strata)))


def _crossing(observed: Sample, curve: statistics.Values, typical: Sample) -> Interval:
    """Returns where a `curve` of rows (V, mean, that mean's variance) meets the observed mean.

    The events' scores may all be equal by chance. Those of a `typical` sample then tell how far
    the few that were missed would have moved the mean.
    """
    if np.ptp(curve[:, 1]) < 1e-9:
        raise LeftOut("the pairs of modes that can be seen do not depend on the visibility")
    count = len(observed.values)
    variance = (observed.centred() ** 2).sum() / (count - len(np.unique(observed.strata)))
    if len(typical.values):
        variance = max(variance, 16 * typical.centred().var() / count)
    return Interval(*statistics.invert(observed.values.mean(), variance / count, count, *curve.T))
