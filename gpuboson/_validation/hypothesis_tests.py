"""The tests that compare the events' scores and counts with those of a hypothesis."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from .._model.occupations import occupations_of
from . import statistics
from .data import ValidationData
from .events import Events, hides_collisions, mean_emitted
from .hypotheses import MIN_REFERENCE_EVENTS, MODEL, LeftOut
from .report import Test
from .statistics import MIN_VALUES_FOR_MEAN, StratifiedSample

_PHOTONS_PER_BIN, _MAX_BINS = 25, 40


def p_value_against(data: ValidationData, name: str, score: str) -> float | None:
    """Returns the p-value of the events' `score` under hypothesis `name`, if both have it."""
    observed, reference = data.sample("observed", score), data.sample(name, score)
    if observed is None or reference is None:
        return None
    return statistics.inflated_p_value(
        statistics.stratified_rank_test(observed, reference), data.inflation(score, name)
    )


def _p_value_of_exact_mean(
    data: ValidationData, observed: StratifiedSample, score: str
) -> float | None:
    """Returns the p-value of a t-test of the `observed` score against its exact mean.

    It returns None if that mean is unknown, if the events are too few, or if the model's reference
    is as large as the events. The rank test against the reference is then used.
    """
    exact = data.closed_form
    if exact is None or len(data.references.get(MODEL, ())) >= len(data.events):
        return None
    counted = observed.where(observed.strata >= (1 if score == "row_norm" else 2))
    if len(counted.values) < MIN_VALUES_FOR_MEAN:
        return None
    residuals = counted.values - exact.expected_by_event(counted.strata, score, data.visibility)
    min_variance = 0.0
    if score == "sharing":  # its variance is at least that of a Poisson count
        min_variance = max(exact.mean(score, data.visibility), 10 / len(residuals))
    return statistics.inflated_p_value(
        statistics.t_test(residuals, 0, min_variance), data.inflation(score, None)
    )


def _test_score(data: ValidationData, name: str, description: str, score: str, rival: str) -> Test:
    """Tests one score under the model and under a rival.

    Args:
        data: the events and the references.
        name: the test's name in the report.
        description: the score in words, for the report's sentence.
        score: an attribute of `Scores`.
        rival: the hypothesis that the test is aimed at.
    """
    observed, model_sample, rival_sample = (
        data.sample(key, score) for key in ("observed", MODEL, rival)
    )
    assert observed is not None
    if all(
        np.ptp(x.centred()) < 1e-6 for x in (observed, model_sample, rival_sample) if x is not None
    ):
        means = [
            x.weighted_mean(observed.strata)[0]
            for x in (observed, model_sample, rival_sample)
            if x is not None
        ]
        if len(means) > 1 and not np.ptp(means) > 1e-6:
            raise LeftOut("it is the same for all events and samples with as many photons")

    expected = {}
    exact = data.closed_form
    p = None
    if exact and hasattr(exact, score):
        expected["the model"] = exact.expected_by_event(
            observed.strata, score, data.visibility
        ).mean()
        p = _p_value_of_exact_mean(data, observed, score)
    elif model_sample:
        expected["the model"] = model_sample.weighted_mean(observed.strata)[0]
    if rival_sample:
        expected[f"{rival} sampling"] = rival_sample.weighted_mean(observed.strata)[0]
    p = p_value_against(data, MODEL, score) if p is None else p
    rival_p = p_value_against(data, rival, score)
    if p is None and rival_p is None:
        raise LeftOut(data.missing[MODEL])

    mean = float(observed.values.mean())
    expectations = " and ".join(
        f"{who} {x:.3g}" for who, x in expected.items() if not math.isnan(x)
    )
    sentence = f"The mean {description} is {mean:.3g}" + (
        f"; expected from {expectations}." if expectations else "."
    )
    return Test(name, mean, p, sentence, rival=rival, rival_p_value=rival_p)


def row_norm(data: ValidationData) -> Test:
    """Tells the model from uniform sampling, by how bright the events' modes are."""
    return _test_score(data, "row norm", "log row norm", "row_norm", "uniform")


def _require(data: ValidationData, what: str) -> None:
    """Raises `LeftOut` if `what` is missing: "permanents", or a hypothesis's reference."""
    if what in data.missing:
        raise LeftOut(data.missing[what])


def _require_pairs(data: ValidationData) -> None:
    if data.events.sizes.max() < 2:
        raise LeftOut("no event has two photons")


def likelihood_ratio(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by each event's two probabilities."""
    _require(data, "permanents")
    _require_pairs(data)
    description = "log-likelihood ratio for interference"
    return _test_score(data, "likelihood ratio", description, "log_ratio", "distinguishable")


def correlations(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by the events' pairs of modes."""
    _require_pairs(data)
    return _test_score(data, "correlations", "score of mode pairs", "pairs", "distinguishable")


def source_reuse(data: ValidationData) -> Test:
    """Tells the model from mean-field light, by the pairs of modes that one source lights."""
    _require_pairs(data)
    description = "score of pairs that point at one source"
    return _test_score(data, "source reuse", description, "reuse", "mean-field")


def bunching(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by how often photons share a mode."""
    exact = data.closed_form
    if hides_collisions(data.experiment):
        raise LeftOut("no event can show two photons in a mode")
    _require_pairs(data)
    if exact is None or len(data.references.get(MODEL, ())) >= len(data.events):
        description = "number of photons that join another"
        return _test_score(data, "bunching", description, "collisions", "distinguishable")
    pairs, sizes = np.zeros(len(data.events)), data.events.sizes
    for events, lower, higher in data.events.pairs():
        pairs += np.bincount(events[lower == higher], minlength=len(pairs))
    model_mean, rival_mean = (
        exact.expected_by_event(sizes, "sharing", v).mean() for v in (data.visibility, 0)
    )
    return Test(
        "bunching",
        float(pairs.mean()),
        _p_value_of_exact_mean(data, StratifiedSample(pairs, sizes), "sharing"),
        f"The mean number of pairs that share a mode is {pairs.mean():.3g}; expected from the "
        f"model {model_mean:.3g} and distinguishable sampling {rival_mean:.3g}.",
        rival="distinguishable",
        rival_p_value=p_value_against(data, "distinguishable", "collisions"),
    )


def log_probability(data: ValidationData) -> Test:
    """Compares the distribution of log q, for identical photons, with that of exact samples."""
    _require(data, "permanents")
    observed, reference = (data.scores[name].sample("ideal") for name in ("observed", MODEL))
    distance, p = statistics.kolmogorov_smirnov_test(
        *(x.where(x.strata > 0) for x in (observed, reference))
    )
    sentence = (
        f"The log-probabilities of {len(observed.values):,} events and of "
        f"{len(reference.values):,} exact samples differ by up to {distance:.1%} in their "
        "distribution."
    )
    p = statistics.inflated_p_value(p, data.inflation("ideal", MODEL))
    return Test("log-probability", distance, p, sentence)


def binned_modes(data: ValidationData, against: str = MODEL) -> Test:
    """Compares the photons in bins of modes with those of exact samples.

    Modes of similar brightness share a bin, so that a wrong matrix does not average out.
    """
    _require(data, against)
    reference = data.references[against]
    events = data.events[: 10 * len(reference)]
    m = data.experiment.modes
    # The bins must not depend on either sample, so they follow the matrix.
    intensity = np.abs(data.experiment.isometry[:m]) ** 2 @ (
        mean_emitted(data.experiment).means * data.experiment.survival
    )
    photons = min(events.sizes.sum(), reference.sizes.sum())
    bin_count = int(
        min(photons / _PHOTONS_PER_BIN, np.count_nonzero(events.sizes) / 10, _MAX_BINS, m)
    )
    if bin_count < 2 or not intensity.any():
        raise LeftOut("there is only one mode" if m < 2 else "the photons are too few for two bins")
    order = np.argsort(intensity, kind="stable")
    bins = np.full(m + 1, -1, np.int32)  # the last entry keeps -1, no photon, as it is
    middles = (np.cumsum(intensity[order]) - intensity[order] / 2) / intensity.sum()
    bins[order] = np.minimum(middles * bin_count, bin_count - 1)
    observed_bins, reference_bins = (
        StratifiedSample(occupations_of(bins[x.modes], bin_count), x.sizes)
        for x in (events, reference)
    )
    inflation = data.inflation(None, against)
    chi2, degrees, p = statistics.mean_vector_test(observed_bins, reference_bins, inflation)
    sentence = (
        f"The photons in bins of modes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("binned modes", chi2, p, sentence)


def outcome_counts(data: ValidationData, against: str = MODEL) -> Test | None:
    """Compares each outcome's count with that among exact samples, if some are common enough.

    A fit has so many parameters that a small device could match all the scores with a wrong matrix.
    """
    if against in data.missing:
        return None
    both = data.events, data.references[against]
    outcomes = np.split(Events.joined(both).distinct()[1], [len(data.events)])
    observed, reference = (
        StratifiedSample(labels, x.sizes) for labels, x in zip(outcomes, both, strict=True)
    )
    chi2, degrees = statistics.homogeneity(observed, reference)
    if not degrees:
        return None
    chi2 /= data.inflation(None, against, degrees)
    sentence = (
        f"The counts of the common outcomes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("outcome counts", chi2, float(stats.chi2.sf(chi2, degrees)), sentence)


def photon_number(data: ValidationData) -> Test | None:
    """Compares the numbers of photons, which the other tests take as given, if they can vary."""
    sizes = data.events.sizes
    reference = data.references.get(MODEL, data.references.get("distinguishable", data.events))
    if not np.ptp(np.concatenate([sizes, reference.sizes])):
        return None
    exact = data.closed_form
    against = None
    if MODEL in data.references and (not exact or len(reference) >= MIN_REFERENCE_EVENTS):
        mean, against = float(reference.sizes.mean()), MODEL
        p = statistics.stratified_rank_test(
            *(StratifiedSample(x, np.zeros_like(x)) for x in (sizes, reference.sizes))
        )
    elif exact and len(sizes) >= MIN_VALUES_FOR_MEAN:
        mean = exact.photons
        p = statistics.t_test(sizes, mean, max(float(reference.sizes.var()), 10 / len(sizes)))
    else:
        raise LeftOut(data.missing[MODEL])
    sentence = f"The mean number of photons is {sizes.mean():.4g}; expected {mean:.4g}."
    p = statistics.inflated_p_value(p, data.inflation("sizes", against))
    return Test("photon number", float(sizes.mean()), p, sentence)
