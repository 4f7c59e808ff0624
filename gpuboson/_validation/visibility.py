"""Estimates the visibility V as the value at which a score's expected mean is the observed one."""

from __future__ import annotations

import numpy as np

from .._model.experiment import Experiment
from . import statistics
from .data import MIDDLE_VISIBILITIES, SetName, ValidationData
from .events import Events, can_interfere
from .hypotheses import MODEL, LeftOut, with_visibility
from .report import Interval
from .statistics import MIN_VALUES_FOR_MEAN, StratifiedSample

_MIN_EVENTS_PER_STRATUM = 5  # events of a reference, for their number of photons to be used


def why_no_visibility(experiment: Experiment, events: Events) -> str | None:
    """Returns why the events cannot show a visibility, worded for `LeftOut`, or else None."""
    if not can_interfere(with_visibility(experiment, 1)):
        return "no two photons of this input interfere in this matrix"
    if np.count_nonzero(events.sizes > 1) < MIN_VALUES_FOR_MEAN:
        return f"fewer than {MIN_VALUES_FOR_MEAN} events have two photons or more"
    return None


def estimate_visibility(data: ValidationData) -> Interval:
    """Estimates V from the correlation score.

    The score's mean is linear in V without post-selection, and a smooth function of V with it.

    Raises:
        LeftOut: the events or the references do not allow an estimate.
    """
    if why := why_no_visibility(data.experiment, data.events):
        raise LeftOut(why)
    apparent = _apparent_visibility(data)
    return Interval(*(min(1.0, x / data.allowance.damping) for x in apparent))


def _apparent_visibility(data: ValidationData) -> Interval:
    """Estimates the product of V and the damping by the matrix's errors."""
    observed = data.scores["observed"].sample("pairs")
    observed = observed.where(observed.strata > 1)
    # The allowance is for the mean over all events, but those without a pair score 0.
    shift = data.allowance.shifts.get("pairs", 0.0) * (len(data.events) / len(observed.values)) ** 2

    if exact := data.closed_form:
        points = np.array([0, *MIDDLE_VISIBILITIES, 1])
        curve = np.array(
            [[v, exact.expected_by_event(observed.strata, "pairs", v).mean(), 0] for v in points]
        )
        classical = data.sample("distinguishable", "pairs") or observed
        return _crossing(observed, curve, classical.where(classical.strata > 1), shift)
    names: dict[float, SetName] = {0: "distinguishable", **{v: v for v in MIDDLE_VISIBILITIES}}
    names[1] = MODEL if data.visibility == 1 else 1.0
    for end in names[0], names[1]:
        if end in data.missing:
            raise LeftOut(data.missing[end])
    references = {
        v: data.scores[name].sample("pairs") for v, name in names.items() if name in data.scores
    }
    return visibility_between(observed, references, shift)


def visibility_between(
    observed: StratifiedSample, references: dict[float, StratifiedSample], shift: float = 0
) -> Interval:
    """Estimates V by interpolating a score between `references` at several visibilities.

    `shift` is as for `_crossing`.
    """
    sizes = statistics.common_strata(
        [sample.strata for sample in references.values()], _MIN_EVENTS_PER_STRATUM
    )
    observed = observed.where(np.isin(observed.strata, sizes))
    if len(observed.values) < MIN_VALUES_FOR_MEAN:
        raise LeftOut("too few exact samples have as many photons as the events")
    curve = np.array(
        [[v, *sample.weighted_mean(observed.strata)] for v, sample in references.items()]
    )
    lowest = references[min(references)]
    return _crossing(observed, curve, lowest.where(np.isin(lowest.strata, observed.strata)), shift)


def _crossing(
    observed: StratifiedSample, curve: statistics.Values, typical: StratifiedSample, shift: float
) -> Interval:
    """Returns the V at which a curve meets the observed mean, with its confidence interval.

    Args:
        observed: the events' scores.
        curve: (points, 3), with rows (V, the expected mean, that mean's variance).
        typical: a reference's scores. They put a floor under the variance, since the events' scores
            may all be equal by chance.
        shift: the mean squared error of the expected mean that is due to the matrix.
    """
    if np.ptp(curve[:, 1]) < 1e-9:
        raise LeftOut("the pairs of modes that can be seen do not depend on the visibility")
    count = len(observed.values)
    variance = (observed.centred() ** 2).sum() / (count - len(np.unique(observed.strata)))
    if len(typical.values):
        variance = max(variance, 16 * typical.centred().var() / count)
    mean, variance = observed.values.mean(), variance / count + shift
    return Interval(*statistics.inverse_estimate(mean, variance, count, *curve.T))
