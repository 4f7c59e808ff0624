"""How well each hypothesis fits the events, compared with the others."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats
from . import statistics
from .data import ValidationData
from .hypotheses import MODEL, NAMES, LeftOut
from .scores import Scores
from .statistics import StratifiedSample

_MAX_TRAINING_EVENTS = 6000  # from each reference, for each of the two regressions
_MIN_EVENTS_PER_STRATUM = 5  # training events, for their number of photons to be used
_CHEAP_SCORES = "row_norm", "pairs", "reuse"
_MAX_FEATURES = 6  # the columns of `_features`
_SAME_FOR_ONE_PHOTON = "distinguishable", "mean-field"  # these take the model's likelihood there
_STRONG_EVIDENCE = 3  # in log-likelihood: a factor of 20


def evidence_by_event(data: ValidationData) -> dict[str, Floats]:
    """Estimates each event's log-likelihood under each hypothesis, given its number of photons.

    Returns:
        (events,) for each hypothesis, up to a constant for each event. Events whose number of
        photons is too rare in the references are omitted.

    Raises:
        LeftOut: a reference is missing, or has too few events of the observed sizes.
    """
    for name in NAMES:
        if name in data.missing:
            whose = "" if name == MODEL else f"for {name} sampling, "
            raise LeftOut(whose + data.missing[name])
    names = [name for name in (MODEL, *data.rivals) if name in data.references]
    sets = [data.scores[name] for name in ("observed", *names)]
    permanents = all(data.sample(name, "ideal") for name in ("observed", *names))
    single_classes = [0 if name in _SAME_FOR_ONE_PHOTON else i for i, name in enumerate(names)]
    if permanents:  # keep the events whose permanents were wanted, which come first
        sets = [scores[: np.flatnonzero(~np.isnan(scores.ideal))[-1] + 1] for scores in sets]
    observed, *classes = sets
    logs: Floats = np.full((len(observed.sizes), len(names)), np.nan)
    # Under heavy loss most events have one photon. They get a regression of their own, so that they
    # do not crowd out the others. They count only against uniform sampling: they show almost
    # nothing of interference, and the regression's errors on so many would outweigh the true
    # evidence.
    for size_class in 1, 2:
        training = [
            reference[
                np.flatnonzero(reference.sizes.clip(max=2) == size_class)[:_MAX_TRAINING_EVENTS]
            ]
            for reference in classes
        ]
        sizes = statistics.common_strata(
            [reference.sizes for reference in training], _MIN_EVENTS_PER_STRATUM
        )
        places = np.flatnonzero(np.isin(observed.sizes, sizes))
        if len(places):
            estimates = statistics.log_likelihoods(
                [_features(reference, permanents) for reference in training],
                _features(observed[places], permanents),
            )
            logs[places] = estimates[:, single_classes] if size_class == 1 else estimates
    logs = logs[~np.isnan(logs[:, 0])]
    if not len(logs):
        raise LeftOut("too few events and samples have the same number of photons, other than 0")
    return dict(zip(names, logs.T, strict=True))


def _features(scores: Scores, permanents: bool) -> StratifiedSample:
    """Returns (events, features): the scores that the logistic regression uses."""
    columns = [scores.row_norm.clip(-50), scores.pairs, scores.reuse, scores.collisions]
    if permanents:
        columns += [np.nan_to_num(scores.ideal), np.nan_to_num(scores.classical)]
    return StratifiedSample(np.column_stack(columns).astype(np.float64), scores.sizes)


def favoured(data: ValidationData, unrejected: list[str]) -> str:
    """Returns the best-fitting hypothesis among the `unrejected`, or among all if there are none.

    A model that is not rejected loses only to strong evidence, beyond the regression's own errors.
    """
    if len(unrejected) == 1:
        return unrejected[0]
    try:
        totals = {name: float(logs.sum()) for name, logs in evidence_by_event(data).items()}
        margin = _STRONG_EVIDENCE + 2 * _error_of_totals(data)
    except LeftOut:
        totals, margin = _normal_approximation_totals(data), _STRONG_EVIDENCE
    if MODEL in unrejected:
        totals[MODEL] = totals.get(MODEL, np.inf) + margin
    if not totals and not unrejected:
        return "uniform"  # the only one that allows any event
    if not unrejected and not reuses_sources(data):
        # Partly distinguishable photons can resemble mean-field light in every other score.
        totals.pop("mean-field", None)
    return max(unrejected or NAMES, key=lambda name: totals.get(name, -np.inf))


def _error_of_totals(data: ValidationData) -> float:
    """Estimates the standard error of the total log-likelihood ratio of two similar hypotheses.

    Each regression coefficient is estimated from two references, and its error then affects all the
    observed events. A regression on few pairs of photons also overfits them.
    """
    references = [events for name, events in data.references.items() if isinstance(name, str)]
    ratio = 2 * len(data.events) / min(map(len, references))
    paired = max(1, min(int(np.count_nonzero(events.sizes > 1)) for events in references))
    return math.sqrt(_MAX_FEATURES * ratio * (1 + ratio)) + 2 * _MAX_FEATURES**2 / paired


def reuses_sources(data: ValidationData) -> bool:
    """Whether the events' source reuse is nearer to mean-field light's than to photons'."""
    observed, light = (data.sample(name, "reuse") for name in ("observed", "mean-field"))
    photons = data.sample(MODEL, "reuse") or data.sample("distinguishable", "reuse")
    if observed is None or light is None or photons is None:
        return True
    gaps = [
        abs(x.weighted_mean(observed.strata)[0] - observed.values.mean()) for x in (light, photons)
    ]
    return not gaps[0] > gaps[1] + 1e-9


def _normal_approximation_totals(data: ValidationData) -> dict[str, float]:
    """Returns log-likelihoods from the means of the cheap scores, taken as independent normals."""
    observed = data.scores["observed"]
    sizes = observed.sizes
    means = {
        name: np.array(
            [data.scores[name].sample(score).weighted_mean(sizes)[0] for score in _CHEAP_SCORES]
        )
        for name in NAMES
        if name in data.scores
    }
    if "distinguishable" not in means:
        return {}
    if exact := data.closed_form:
        means[MODEL] = np.array(
            [exact.expected_by_event(sizes, s, data.visibility).mean() for s in _CHEAP_SCORES]
        )
    elif MODEL not in means and "mean-field" in means:
        # Identical photons have the correlations of mean-field light, and the other cheap scores of
        # distinguishable photons.
        means[MODEL] = np.where(
            np.equal(_CHEAP_SCORES, "pairs"), means["mean-field"], means["distinguishable"]
        )
    classical = data.scores["distinguishable"]
    variances = (
        np.array([classical.sample(score).centred().var() for score in _CHEAP_SCORES]) + 1e-12
    )
    observed_means = np.array([getattr(observed, score).mean() for score in _CHEAP_SCORES])
    return {
        name: float(-len(sizes) / 2 * ((observed_means - expected) ** 2 / variances).sum())
        for name, expected in means.items()
        if not np.isnan(expected).any()
    }
