"""The tests. Each returns a `Test`, or None if it does not apply, or raises `LeftOut`."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._model.features import feature_set
from .._model.occupations import occupations_of
from . import statistics
from .data import ValidationData
from .events import Events, saturates
from .hypotheses import MODEL, LeftOut
from .report import Test
from .statistics import LEAST_FOR_A_MEAN, Sample

_PHOTONS_A_BIN, _MOST_BINS = 25, 40
_FORBIDDEN = -25  # log q / p_classical, where interference leaves only rounding
# With these alone, the device cannot give an event that interference forbids for identical photons.
# The other tests compare with exact samples, or use the closed form only if it `has_closed_form`.
_FORBIDDING_FEATURES = feature_set(
    "lossy scattershot brightness transmittance",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)


def p_against(data: ValidationData, name: str, score: str) -> float | None:
    """Compares a score of the events with that of a hypothesis's reference, if both have it."""
    observed, reference = data.sample("observed", score), data.sample(name, score)
    if observed is None or reference is None:
        return None
    return statistics.inflated(statistics.same_level(observed, reference), data.inflation)


def _has_exact_mean(data: ValidationData, observed: Sample, score: str) -> float | None:
    """Compares a score with its exact mean, if that is known and tells more than the reference."""
    exact = data.closed_form
    if exact is None or len(data.references.get(MODEL, ())) >= len(data.events):
        return None
    counted = observed.where(observed.strata >= (1 if score == "row_norm" else 2))
    if len(counted.values) < LEAST_FOR_A_MEAN:
        return None
    gaps = counted.values - exact.given(counted.strata, score, data.visibility)
    least_variance = 0.0
    if score == "sharing":  # it is at least Poisson's
        least_variance = max(exact.mean(score, data.visibility), 10 / len(gaps))
    return statistics.inflated(statistics.has_mean(gaps, 0, least_variance), data.inflation)


def _against_rival(data: ValidationData, name: str, what: str, score: str, rival: str) -> Test:
    """Tests one `score`, which is `what` in words, under the model and under a `rival`."""
    observed, ours, theirs = (data.sample(key, score) for key in ("observed", MODEL, rival))
    assert observed is not None
    if all(np.ptp(x.centred()) < 1e-6 for x in (observed, ours, theirs) if x is not None):
        means = [x.mean_like(observed.strata)[0] for x in (observed, ours, theirs) if x is not None]
        if len(means) > 1 and not np.ptp(means) > 1e-6:
            raise LeftOut("it is the same for all events and samples with as many photons")

    expected = {}
    exact = data.closed_form
    p = None
    if exact and hasattr(exact, score):
        expected["the model"] = exact.given(observed.strata, score, data.visibility).mean()
        p = _has_exact_mean(data, observed, score)
    elif ours:
        expected["the model"] = ours.mean_like(observed.strata)[0]
    if theirs:
        expected[f"{rival} sampling"] = theirs.mean_like(observed.strata)[0]
    p = p_against(data, MODEL, score) if p is None else p
    rival_p = p_against(data, rival, score)
    if p is None and rival_p is None:
        raise LeftOut(data.missing[MODEL])

    mean = float(observed.values.mean())
    told = " and ".join(f"{who} {x:.3g}" for who, x in expected.items() if not math.isnan(x))
    sentence = f"The mean {what} is {mean:.3g}" + (f"; expected from {told}." if told else ".")
    return Test(name, mean, p, sentence, rival=rival, rival_p_value=rival_p)


def row_norm(data: ValidationData) -> Test:
    """Tells the model from uniform sampling, by how bright the events' modes are."""
    return _against_rival(data, "row norm", "log row norm", "row_norm", "uniform")


def _need(data: ValidationData, what: str) -> None:
    """Leaves a test out if the permanents, or the reference of this name, are missing."""
    if what in data.missing:
        raise LeftOut(data.missing[what])


def _need_pairs(data: ValidationData) -> None:
    if data.events.sizes.max() < 2:
        raise LeftOut("no event has two photons")


def likelihood_ratio(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by each event's two probabilities."""
    _need(data, "permanents")
    _need_pairs(data)
    what = "log-likelihood ratio for interference"
    return _against_rival(data, "likelihood ratio", what, "log_ratio", "distinguishable")


def correlations(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by the events' pairs of modes."""
    _need_pairs(data)
    return _against_rival(data, "correlations", "score of mode pairs", "pairs", "distinguishable")


def source_reuse(data: ValidationData) -> Test:
    """Tells the model from mean-field light, by the pairs of modes that one source lights."""
    _need_pairs(data)
    what = "score of pairs that point at one source"
    return _against_rival(data, "source reuse", what, "reuse", "mean-field")


def bunching(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by how often photons share a mode."""
    exact = data.closed_form
    if saturates(data.experiment):
        raise LeftOut("no event can show two photons in a mode")
    _need_pairs(data)
    if MODEL in data.scores or exact is None:
        what = "number of photons that join another"
        return _against_rival(data, "bunching", what, "collisions", "distinguishable")
    pairs, sizes = np.zeros(len(data.events)), data.events.sizes
    for events, lower, higher in data.events.pairs():
        pairs += np.bincount(events[lower == higher], minlength=len(pairs))
    ours, theirs = (exact.given(sizes, "sharing", v).mean() for v in (data.visibility, 0))
    return Test(
        "bunching",
        float(pairs.mean()),
        _has_exact_mean(data, Sample(pairs, sizes), "sharing"),
        f"The mean number of pairs that share a mode is {pairs.mean():.3g}; expected from the "
        f"model {ours:.3g} and distinguishable sampling {theirs:.3g}.",
        rival="distinguishable",
        rival_p_value=p_against(data, "distinguishable", "collisions"),
    )


def log_probability(data: ValidationData) -> Test:
    """Compares the distribution of log q with that of exact samples."""
    _need(data, "permanents")
    observed, reference = (data.scores[name].sample("ideal") for name in ("observed", MODEL))
    distance, p = statistics.same_shape(*(x.where(x.strata > 0) for x in (observed, reference)))
    sentence = (
        f"The log-probabilities of {len(observed.values):,} events and of "
        f"{len(reference.values):,} exact samples differ by up to {distance:.1%} in their "
        "distribution."
    )
    return Test("log-probability", distance, statistics.inflated(p, data.inflation), sentence)


def binned_modes(data: ValidationData) -> Test:
    """Compares the photons in bins of modes with those of exact samples.

    Modes of like brightness share a bin, so that a wrong matrix does not average out.
    """
    _need(data, MODEL)
    reference = data.references[MODEL]
    events = data.events[: 10 * len(reference)]
    m = data.experiment.modes
    # The bins must not depend on either sample, so they follow the matrix.
    light = np.abs(data.experiment.isometry[:m]) ** 2 @ (
        data.experiment.occupations * data.experiment.survival
    )
    photons = min(events.sizes.sum(), reference.sizes.sum())
    count = int(min(photons / _PHOTONS_A_BIN, np.count_nonzero(events.sizes) / 10, _MOST_BINS, m))
    if count < 2 or not light.any():
        raise LeftOut("there is only one mode" if m < 2 else "the photons are too few for two bins")
    order = np.argsort(light, kind="stable")
    bins = np.full(m + 1, -1, np.int32)  # the last entry keeps -1, no photon, as it is
    middles = (np.cumsum(light[order]) - light[order] / 2) / light.sum()
    bins[order] = np.minimum(middles * count, count - 1)
    ours, theirs = (
        Sample(occupations_of(bins[x.modes], count), x.sizes) for x in (events, reference)
    )
    chi2, degrees, p = statistics.same_means(ours, theirs, data.inflation)
    sentence = (
        f"The photons in bins of modes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("binned modes", chi2, p, sentence)


def outcome_counts(data: ValidationData) -> Test | None:
    """Compares each outcome's count with that among exact samples, if some are common enough.

    A fit has so many values that a small device could match all the scores with a wrong matrix.
    """
    if MODEL in data.missing:
        return None
    both = data.events, data.references[MODEL]
    outcomes = np.split(Events.joined(both).distinct()[1], [len(data.events)])
    ours, theirs = (Sample(own, x.sizes) for own, x in zip(outcomes, both, strict=True))
    chi2, degrees, p = statistics.same_shares(ours, theirs, data.inflation)
    sentence = (
        f"The counts of the common outcomes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("outcome counts", chi2, p, sentence) if degrees else None


def photon_number(data: ValidationData) -> Test | None:
    """Compares the numbers of photons, which the other tests take as given, if they can vary."""
    sizes = data.events.sizes
    like = data.references.get(MODEL, data.references.get("distinguishable", data.events))
    if not np.ptp(np.concatenate([sizes, like.sizes])):
        return None
    exact = data.closed_form
    if MODEL in data.references:
        mean = float(like.sizes.mean())
        p = statistics.same_level(*(Sample(x, np.zeros_like(x)) for x in (sizes, like.sizes)))
    elif exact and len(sizes) >= LEAST_FOR_A_MEAN:
        mean = exact.photons
        p = statistics.has_mean(sizes, mean, max(float(like.sizes.var()), 10 / len(sizes)))
    else:
        raise LeftOut(data.missing[MODEL])
    sentence = f"The mean number of photons is {sizes.mean():.4g}; expected {mean:.4g}."
    p = statistics.inflated(p, data.inflation)
    return Test("photon number", float(sizes.mean()), p, sentence)


def repeats(data: ValidationData) -> Test:
    """Looks for events that were recorded twice.

    An outcome of independent events is seen an odd number of times at least as often as an even
    one. And they repeat earlier ones no more often than exact samples do.
    """
    counts = np.bincount(data.given.distinct()[1])
    even = int(np.count_nonzero(counts % 2 == 0))
    # The total's own parity settles that of one outcome.
    p = statistics.more_than_half(even - 1, len(counts) - 1)
    sentence = f"{even:,} of the {len(counts):,} outcomes were seen an even number of times."
    if MODEL in data.references:
        both = data.events, data.references[MODEL]
        count = min(map(len, both))
        ours, theirs = (_repeated(some[:count]) for some in both)
        # Only twice too many count, so that other faults hardly look like this one.
        p = min(1, 2 * min(p, statistics.more_than_half(ours, ours + 2 * theirs)))
        sentence += (
            f" Among {count:,} events, {ours:,} repeat an earlier one, and among as many exact "
            f"samples {theirs:,}."
        )
    return Test("repeats", len(data.given) - len(counts), p, sentence)


def _repeated(events: Events) -> int:
    return len(events) - len(events.distinct()[0])


def forbidden_outcomes(data: ValidationData) -> Test:
    """Counts the events that the model rules out.

    Under the model, q / p_classical is below t with a chance of at most t, or with selection t
    times the ratio of the shares of trials that the two keep.
    """
    settings = data.experiment.settings
    count = data.unreportable
    p = 1.0
    is_exact = settings.features <= _FORBIDDING_FEATURES
    if is_exact and "permanents" not in data.missing:
        ratios, sizes = data.scores["observed"].sample("log_ratio")
        ratios = ratios[(sizes == data.experiment.photons) | (not settings.detectors._merges)]
        count += int((ratios < _FORBIDDEN).sum())
        if count:
            kept = data.acceptance.get("distinguishable", 1) / data.acceptance[MODEL]
            p = len(ratios) * math.exp(ratios.min(initial=0)) * kept
    sentence = f"{count:,} of {len(data.given):,} events were found that cannot occur in the model"
    if data.unreportable:
        sentence += (
            f", {data.unreportable:,} of them by their number of photons or their modes alone"
        )
    return Test(
        "forbidden outcomes", count, 0.0 if data.unreportable else min(1, p), sentence + "."
    )


CHECKS: dict[str, Callable[[ValidationData], Test | None]] = {
    "row norm": row_norm,
    "likelihood ratio": likelihood_ratio,
    "correlations": correlations,
    "bunching": bunching,
    "source reuse": source_reuse,
    "log-probability": log_probability,
    "binned modes": binned_modes,
    "outcome counts": outcome_counts,
    "photon number": photon_number,
    "repeats": repeats,
    "forbidden outcomes": forbidden_outcomes,
}


def make_tests(data: ValidationData) -> tuple[list[Test], dict[str, str]]:
    """Returns the tests that were made, and why each other one was not."""
    tests, left_out = [], {}
    for name, check in CHECKS.items():
        try:
            if not len(data.events) and name != "forbidden outcomes":
                raise LeftOut(data.missing[MODEL])
            if test := check(data):
                tests.append(test)
        except LeftOut as reason:
            left_out[name] = str(reason)
    return tests, left_out


def failed_tests(tests: list[Test], level: float) -> list[str]:
    """Returns the names of the tests that reject the model.

    They share half the level equally, by Bonferroni's rule. Source reuse, which alone may see
    mean-field light, gets a quarter more. The last quarter allows for approximate p-values.
    """
    found = {test.name: test.p_value for test in tests if test.p_value is not None}
    return [
        name
        for name, p in found.items()
        if p < level * (1 / 2 / len(found) + (name == "source reuse") / 4)
    ]
