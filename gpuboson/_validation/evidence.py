"""How well each hypothesis fits the events, compared with the others."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats
from . import statistics
from .data import ValidationData
from .hypotheses import MODEL, NAMES, LeftOut
from .scores import Scores
from .statistics import Sample

_MOST_FITTED = 6000  # events of each reference that each of the two regressions learns from
_LEAST_A_SIZE = 5  # of them, for their number of photons to be used
_CHEAP = "row_norm", "pairs", "reuse"
_MOST_FEATURES = 6  # those of `_features`
_AS_FOR_A_LONE_PHOTON = [NAMES.index(name if name == "uniform" else MODEL) for name in NAMES]
_STRONG = 3  # in log-likelihood: a factor of 20


def evidence_by_event(data: ValidationData) -> Floats:
    """Returns (events, hypotheses): log-likelihoods given the number of photons, as in `NAMES`.

    Raises:
        LeftOut: a reference is missing, or has no event like those observed.
    """
    for name in NAMES:
        if name in data.missing:
            whose = "" if name == MODEL else f"for {name} sampling, "
            raise LeftOut(whose + data.missing[name])
    sets = [data.scores[name] for name in ("observed", *NAMES)]
    permanents = all(data.sample(name, "ideal") for name in ("observed", *NAMES))
    if permanents:  # keep the events whose permanents were wanted, which come first
        sets = [scores[: np.flatnonzero(~np.isnan(scores.ideal))[-1] + 1] for scores in sets]
    observed, *classes = sets
    logs: Floats = np.full((len(observed.sizes), len(NAMES)), np.nan)
    # Under heavy loss most events are lone photons. They have a regression of their own, so that
    # they do not crowd out the others, and they count only against uniform sampling: they show next
    # to nothing of interference, and its errors on so many would outweigh all true evidence.
    for fewest in 1, 2:
        learned = [
            own[np.flatnonzero(own.sizes.clip(max=2) == fewest)[:_MOST_FITTED]] for own in classes
        ]
        sizes = statistics.common_strata([own.sizes for own in learned], _LEAST_A_SIZE)
        places = np.flatnonzero(np.isin(observed.sizes, sizes))
        if len(places):
            found = statistics.log_likelihoods(
                [_features(own, permanents) for own in learned],
                _features(observed[places], permanents),
            )
            logs[places] = found[:, _AS_FOR_A_LONE_PHOTON] if fewest == 1 else found
    logs = logs[~np.isnan(logs[:, 0])]
    if not len(logs):
        raise LeftOut("too few events and samples have the same number of photons, other than 0")
    return logs


def _features(scores: Scores, permanents: bool) -> Sample:
    """Returns the rows of scores from which the regression learns."""
    columns = [scores.row_norm.clip(-50), scores.pairs, scores.reuse, scores.collisions]
    if permanents:
        columns += [np.nan_to_num(scores.ideal), np.nan_to_num(scores.classical)]
    return Sample(np.column_stack(columns).astype(np.float64), scores.sizes)


def favoured(data: ValidationData, standing: list[str]) -> str:
    """Returns the hypothesis that fits best: of those `standing`, or else of all.

    A model that stands gives way only to strong evidence, beyond the regression's own errors.
    """
    if len(standing) == 1:
        return standing[0]
    try:
        totals = dict(zip(NAMES, evidence_by_event(data).sum(axis=0).tolist(), strict=True))
        margin = _STRONG + 2 * _error_of_totals(data)
    except LeftOut:
        totals, margin = _coarse_totals(data), _STRONG
    if MODEL in standing:
        totals[MODEL] = totals.get(MODEL, np.inf) + margin
    if not totals and not standing:
        return "uniform"  # the only one that allows any event
    if not standing and not reuses_sources(data):
        totals.pop("mean-field", None)  # partly distinguishable photons may be near it otherwise
    return max(standing or NAMES, key=lambda name: totals.get(name, -np.inf))


def _error_of_totals(data: ValidationData) -> float:
    """Returns about the standard error of the summed evidence between two hypotheses that are near.

    Each slope is learned from two references, and its error then acts on all the observed events.
    """
    ratio = 2 * len(data.events) / min(len(data.references[name]) for name in NAMES)
    return math.sqrt(_MOST_FEATURES * ratio * (1 + ratio))


def reuses_sources(data: ValidationData) -> bool:
    """Whether the events' source reuse is nearer to mean-field light's than to photons'."""
    observed, light = (data.sample(name, "reuse") for name in ("observed", "mean-field"))
    photons = data.sample(MODEL, "reuse") or data.sample("distinguishable", "reuse")
    if observed is None or light is None or photons is None:
        return True
    gaps = [abs(x.mean_like(observed.strata)[0] - observed.values.mean()) for x in (light, photons)]
    return not gaps[0] > gaps[1] + 1e-9


def _coarse_totals(data: ValidationData) -> dict[str, float]:
    """Returns log-likelihoods from the means of the cheap scores, taken as normal."""
    observed = data.scores["observed"]
    sizes = observed.sizes
    means = {
        name: np.array([data.scores[name].sample(score).mean_like(sizes)[0] for score in _CHEAP])
        for name in NAMES
        if name in data.scores
    }
    if "distinguishable" not in means:
        return {}
    if exact := data.closed_form:
        means[MODEL] = np.array([exact.given(sizes, s, data.visibility).mean() for s in _CHEAP])
    elif MODEL not in means and "mean-field" in means:
        # Photons have the correlations of mean-field light, and are else like distinguishable ones.
        means[MODEL] = np.where(
            np.equal(_CHEAP, "pairs"), means["mean-field"], means["distinguishable"]
        )
    classical = data.scores["distinguishable"]
    variances = np.array([classical.sample(score).centred().var() for score in _CHEAP]) + 1e-12
    found = np.array([getattr(observed, score).mean() for score in _CHEAP])
    return {
        name: float(-len(sizes) / 2 * ((found - own) ** 2 / variances).sum())
        for name, own in means.items()
        if not np.isnan(own).any()
    }
