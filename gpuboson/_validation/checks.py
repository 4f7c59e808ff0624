"""The tests. Each returns a `Test`, or raises `LeftOut` with the reason."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Floats
from .._samples import occupations_of
from . import statistics
from .report import Test
from .statistics import LEAST_FOR_A_MEAN, Values
from .study import MIDDLE, ValidationData

MODEL = "indistinguishable"
_PHOTONS_A_BIN, _MOST_BINS = 25, 40
_FORBIDDEN = -25  # log q / p_classical, where interference leaves only rounding


class LeftOut(Exception):
    pass


def _too_costly() -> LeftOut:
    return LeftOut("exact samples of this size and selection cost more than the budget allows")


def _values(study: ValidationData, score: str, name: str | float) -> Values | None:
    values: Values = getattr(study.scores[name], score) if name in study.scores else np.zeros(0)
    return values if len(values) else None


def _p_value(
    study: ValidationData, score: str, name: str, mean: float | None = None
) -> float | None:
    """Against a hypothesis's reference or, failing that, against its exact mean."""
    observed, reference = _values(study, score, "observed"), _values(study, score, name)
    if observed is not None and reference is not None:
        return statistics.same_level(observed, reference)
    if observed is not None and mean is not None and len(observed) >= LEAST_FOR_A_MEAN:
        return statistics.has_mean(observed, mean)
    return None


def _versus(
    study: ValidationData, name: str, what: str, score: str, rival: str, mean: float | None
) -> Test:
    observed, theirs, ours = (_values(study, score, key) for key in ("observed", rival, MODEL))
    p, rival_p = _p_value(study, score, MODEL, mean), _p_value(study, score, rival)
    if observed is None or (p is None and rival_p is None):
        raise _too_costly()
    if np.ptp(np.concatenate([x for x in (observed, theirs, ours) if x is not None])) < 1e-6:
        raise LeftOut("it is the same for every outcome of this matrix and input")
    expected = {"the model": ours.mean() if mean is None and ours is not None else mean}
    expected[f"{rival} sampling"] = None if theirs is None else theirs.mean()
    told = " and ".join(
        f"{who} {value:.3g}" for who, value in expected.items() if value is not None
    )
    sentence = f"The mean {what} is {observed.mean():.3g}; expected from {told}."
    return Test(name, float(observed.mean()), p, sentence, rival=rival, rival_p_value=rival_p)


def row_norm(study: ValidationData) -> Test:
    mean = study.closed_form and study.closed_form.row_norm
    return _versus(study, "row norm", "log row norm", "row_norm", "uniform", mean)


def _need_permanents(study: ValidationData) -> None:
    if MODEL not in study.scores:
        raise _too_costly()
    if not len(study.scores["observed"].log_q) or len(study.scores[MODEL].log_q) < 50:
        raise LeftOut(
            "too few events hold all the photons, and the others' permanents cost too much"
        )


def likelihood_ratio(study: ValidationData) -> Test:
    _need_permanents(study)
    what = "log-likelihood ratio for interference"
    return _versus(study, "likelihood ratio", what, "log_ratio", "distinguishable", None)


def correlations(study: ValidationData) -> Test:
    exact = study.closed_form
    mean = exact and exact.pairs + study.visibility * exact.pairs_gain
    return _versus(study, "correlations", "score of mode pairs", "pairs", "distinguishable", mean)


def bunching(study: ValidationData) -> Test:
    settings, exact = study.experiment.settings, study.closed_form
    if settings.detectors.threshold or settings.postselect.collision_free:
        raise LeftOut("no event can show two photons in a mode")
    if MODEL in study.scores or exact is None or len(study.events) < LEAST_FOR_A_MEAN:
        what = "number of photons that join another"
        return _versus(study, "bunching", what, "collisions", "distinguishable", None)
    modes, mean = study.events.modes, exact.sharing + study.visibility * exact.sharing_gain
    pairs = sum(
        ((modes[:, d:] == modes[:, :-d]) & (modes[:, d:] >= 0)).sum(axis=1)
        for d in range(1, modes.shape[1])
    ) + np.zeros(len(modes))
    return Test(
        "bunching",
        float(pairs.mean()),
        statistics.has_mean(pairs, mean, max(mean, 10 / len(pairs))),  # at least Poisson's variance
        f"The mean number of pairs that share a mode is {pairs.mean():.3g}; expected from the "
        f"model {mean:.3g} and distinguishable sampling {exact.sharing:.3g}.",
        rival="distinguishable",
        rival_p_value=_p_value(study, "collisions", "distinguishable"),
    )


def log_probability(study: ValidationData) -> Test:
    _need_permanents(study)
    observed, reference = study.scores["observed"].log_q, study.scores[MODEL].log_q
    distance, p = statistics.same_shape(observed, reference)
    sentence = (
        f"The log-probabilities of {len(observed):,} events and of {len(reference):,} exact "
        "samples "
        f"differ by up to {distance:.1%} in their distribution."
    )
    return Test("log-probability", distance, p, sentence)


def binned_modes(study: ValidationData) -> Test:
    """Modes of like brightness share a bin, so that a wrong matrix does not average out."""
    if (reference := study.references.get(MODEL)) is None:
        raise _too_costly()
    events, m = study.events[: 10 * len(reference)], study.experiment.modes
    # The bins must not depend on either sample, so they follow the matrix.
    light = np.abs(study.experiment.isometry[:m]) ** 2 @ (
        study.experiment.occupations * study.experiment.survival
    )
    photons = min(len(events), len(reference)) * reference.sizes.mean()
    count = int(min(photons / _PHOTONS_A_BIN, len(events) / 10, _MOST_BINS, m))
    if count < 2 or not light.any():
        raise LeftOut("there are too few events or modes for two bins")
    order, bins = np.argsort(light, kind="stable"), np.full(m + 1, -1, np.int32)
    middles = (np.cumsum(light[order]) - light[order] / 2) / light.sum()
    bins[order] = np.minimum(middles * count, count - 1)
    binned = (occupations_of(bins[some.modes], count) for some in (events, reference))
    chi2, degrees, p = statistics.same_means(*binned)
    sentence = (
        f"The photons in bins of modes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("binned modes", chi2, p, sentence)


def forbidden_outcomes(study: ValidationData) -> Test:
    """Under the model, q / p_classical is below t with a chance of at most t."""
    settings, count, p = study.experiment.settings, study.unreportable, 1.0
    flaws = study.visibility < 1, settings.noise.g2, np.any(settings.detectors.dark_count)
    if len(study.events) and not any(flaws):
        scores = study.scores["observed"]
        exact = (scores.sizes == study.experiment.photons) | (not settings.detectors.threshold)
        ratios = (scores.ideal - scores.classical)[exact & ~np.isnan(scores.ideal)]
        count += int((ratios < _FORBIDDEN).sum())
        if count:
            p = len(ratios) * math.exp(ratios.min(initial=0)) / study.acceptance
    sentence = f"{count:,} of {len(study.given):,} events cannot occur in the model"
    if study.unreportable:
        sentence += (
            f", {study.unreportable:,} of them by their number of photons or their modes alone"
        )
    return Test(
        "forbidden outcomes", count, 0.0 if study.unreportable else min(1, p), sentence + "."
    )


def indistinguishability(study: ValidationData) -> Test:
    """The mean score of mode pairs is linear in V, or with selection a smooth curve."""
    observed = _values(study, "pairs", "observed")
    if observed is None or len(observed) < LEAST_FOR_A_MEAN:
        raise LeftOut(f"it needs {LEAST_FOR_A_MEAN} events")
    curve: Floats
    if exact := study.closed_form:
        curve = np.array([[0, exact.pairs, 0], [1, exact.pairs + exact.pairs_gain, 0]])
    else:
        keys: dict[float, str | float] = {0: "distinguishable", **{v: v for v in MIDDLE}}
        keys[1] = MODEL if study.visibility == 1 else 1.0
        found = {v: _values(study, "pairs", key) for v, key in keys.items()}
        if found[0] is None or found[1] is None:
            raise _too_costly()
        curve = np.array(
            [[v, x.mean(), x.var() / len(x)] for v, x in found.items() if x is not None]
        )
    if abs(curve[-1, 1] - curve[0, 1]) < 1e-9:
        raise LeftOut("no two photons of this input interfere in this matrix")
    estimate, low, high = statistics.invert(observed, *curve.T)
    sentence = (
        f"The pairs of modes look like a Hong-Ou-Mandel visibility of {estimate:.2f}, between "
        f"{low:.2f} and {high:.2f} at {statistics.CONFIDENCE:.0%} confidence."
    )
    return Test("indistinguishability", estimate, None, sentence, interval=(low, high))


CHECKS: dict[str, Callable[[ValidationData], Test]] = {
    "row norm": row_norm,
    "likelihood ratio": likelihood_ratio,
    "correlations": correlations,
    "bunching": bunching,
    "log-probability": log_probability,
    "binned modes": binned_modes,
    "forbidden outcomes": forbidden_outcomes,
    "indistinguishability": indistinguishability,
}
