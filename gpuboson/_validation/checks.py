"""The tests. Each returns a `Test`, or raises `LeftOut` with the reason."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.types import Floats
from .._model.occupations import occupations_of
from . import statistics
from .data import MIDDLE, ValidationData
from .report import Test
from .statistics import LEAST_FOR_A_MEAN, Values

MODEL = "indistinguishable"
_PHOTONS_A_BIN, _MOST_BINS = 25, 40
_FORBIDDEN = -25  # log q / p_classical, where interference leaves only rounding


class LeftOut(Exception):
    """A test cannot be made. The message completes "Left out: the test, since ..."."""


def _too_costly() -> LeftOut:
    return LeftOut("exact samples of this size and selection cost more than the budget allows")


def _values(data: ValidationData, score: str, name: str | float) -> Values | None:
    """Returns one score of the set of events with this name, or None if it has none."""
    values: Values = getattr(data.scores[name], score) if name in data.scores else np.zeros(0)
    return values if len(values) else None


def _p_value(
    data: ValidationData, score: str, name: str, mean: float | None = None
) -> float | None:
    """Compares the events with a hypothesis's reference or, failing that, its exact `mean`."""
    observed = _values(data, score, "observed")
    reference = _values(data, score, name)
    if observed is not None and reference is not None:
        return statistics.same_level(observed, reference)
    if observed is not None and mean is not None and len(observed) >= LEAST_FOR_A_MEAN:
        return statistics.has_mean(observed, mean)
    return None


def _against_rival(
    data: ValidationData, name: str, what: str, score: str, rival: str, mean: float | None
) -> Test:
    """Tests one `score` under the model and under a `rival`.

    `name` is the test's, `what` describes the score, and `mean` is the model's exact one, if known.
    """
    observed, theirs, ours = (_values(data, score, key) for key in ("observed", rival, MODEL))
    p = _p_value(data, score, MODEL, mean)
    rival_p = _p_value(data, score, rival)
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


def row_norm(data: ValidationData) -> Test:
    """Tells the model from uniform sampling, by how bright the events' modes are."""
    mean = data.closed_form and data.closed_form.row_norm
    return _against_rival(data, "row norm", "log row norm", "row_norm", "uniform", mean)


def _need_permanents(data: ValidationData) -> None:
    """Leaves a test out unless both the events and the model's reference have probabilities."""
    if MODEL not in data.scores:
        raise _too_costly()
    if not len(data.scores["observed"].log_q) or len(data.scores[MODEL].log_q) < 50:
        raise LeftOut(
            "too few events hold all the photons, and the others' permanents cost too much"
        )


def likelihood_ratio(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by each event's two probabilities."""
    _need_permanents(data)
    what = "log-likelihood ratio for interference"
    return _against_rival(data, "likelihood ratio", what, "log_ratio", "distinguishable", None)


def correlations(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by the events' pairs of modes."""
    exact = data.closed_form
    mean = exact and exact.pairs + data.visibility * exact.pairs_gain
    return _against_rival(
        data, "correlations", "score of mode pairs", "pairs", "distinguishable", mean
    )


def bunching(data: ValidationData) -> Test:
    """Tells the model from distinguishable photons, by how often photons share a mode."""
    settings, exact = data.experiment.settings, data.closed_form
    if settings.detectors._only_clicks or settings.postselect.collision_free:
        raise LeftOut("no event can show two photons in a mode")
    if MODEL in data.scores or exact is None or len(data.events) < LEAST_FOR_A_MEAN:
        what = "number of photons that join another"
        return _against_rival(data, "bunching", what, "collisions", "distinguishable", None)
    modes = data.events.modes
    mean = exact.sharing + data.visibility * exact.sharing_gain
    pairs = np.zeros(len(modes))
    for gap in range(1, modes.shape[1]):
        pairs += ((modes[:, gap:] == modes[:, :-gap]) & (modes[:, gap:] >= 0)).sum(axis=1)
    return Test(
        "bunching",
        float(pairs.mean()),
        statistics.has_mean(pairs, mean, max(mean, 10 / len(pairs))),  # at least Poisson's variance
        f"The mean number of pairs that share a mode is {pairs.mean():.3g}; expected from the "
        f"model {mean:.3g} and distinguishable sampling {exact.sharing:.3g}.",
        rival="distinguishable",
        rival_p_value=_p_value(data, "collisions", "distinguishable"),
    )


def log_probability(data: ValidationData) -> Test:
    """Compares the distribution of log q with that of exact samples."""
    _need_permanents(data)
    observed, reference = data.scores["observed"].log_q, data.scores[MODEL].log_q
    distance, p = statistics.same_shape(observed, reference)
    sentence = (
        f"The log-probabilities of {len(observed):,} events and of {len(reference):,} exact "
        "samples "
        f"differ by up to {distance:.1%} in their distribution."
    )
    return Test("log-probability", distance, p, sentence)


def binned_modes(data: ValidationData) -> Test:
    """Compares the photons in bins of modes with those of exact samples.

    Modes of like brightness share a bin, so that a wrong matrix does not average out.
    """
    reference = data.references.get(MODEL)
    if reference is None:
        raise _too_costly()
    events = data.events[: 10 * len(reference)]
    m = data.experiment.modes
    # The bins must not depend on either sample, so they follow the matrix.
    light = np.abs(data.experiment.isometry[:m]) ** 2 @ (
        data.experiment.occupations * data.experiment.survival
    )
    photons = min(len(events), len(reference)) * reference.sizes.mean()
    count = int(min(photons / _PHOTONS_A_BIN, len(events) / 10, _MOST_BINS, m))
    if count < 2 or not light.any():
        raise LeftOut("there are too few events or modes for two bins")
    order = np.argsort(light, kind="stable")
    bins = np.full(m + 1, -1, np.int32)  # the last entry keeps -1, no photon, as it is
    middles = (np.cumsum(light[order]) - light[order] / 2) / light.sum()
    bins[order] = np.minimum(middles * count, count - 1)
    binned = (occupations_of(bins[some.modes], count) for some in (events, reference))
    chi2, degrees, p = statistics.same_means(*binned)
    sentence = (
        f"The photons in bins of modes differ from exact samples by chi^2 = {chi2:.3g}, with "
        f"{degrees} degrees of freedom."
    )
    return Test("binned modes", chi2, p, sentence)


def forbidden_outcomes(data: ValidationData) -> Test:
    """Counts the events that the model rules out.

    Under the model, q / p_classical is below t with a chance of at most t.
    """
    settings = data.experiment.settings
    count = data.unreportable
    p = 1.0
    if len(data.events) and settings.noise._only_loses and not settings.detectors._has_dark_counts:
        scores = data.scores["observed"]
        exact = (scores.sizes == data.experiment.photons) | (not settings.detectors._merges)
        ratios = (scores.ideal - scores.classical)[exact & ~np.isnan(scores.ideal)]
        count += int((ratios < _FORBIDDEN).sum())
        if count:
            p = len(ratios) * math.exp(ratios.min(initial=0)) / data.acceptance
    sentence = f"{count:,} of {len(data.given):,} events cannot occur in the model"
    if data.unreportable:
        sentence += (
            f", {data.unreportable:,} of them by their number of photons or their modes alone"
        )
    return Test(
        "forbidden outcomes", count, 0.0 if data.unreportable else min(1, p), sentence + "."
    )


def indistinguishability(data: ValidationData) -> Test:
    """Estimates the visibility V.

    The mean score of mode pairs is linear in V, or with selection a smooth curve.
    """
    observed = _values(data, "pairs", "observed")
    if observed is None or len(observed) < LEAST_FOR_A_MEAN:
        raise LeftOut(f"it needs {LEAST_FOR_A_MEAN} events")
    curve: Floats  # rows of a visibility, the mean score there, and that mean's variance
    exact = data.closed_form
    if exact:
        curve = np.array([[0, exact.pairs, 0], [1, exact.pairs + exact.pairs_gain, 0]])
    else:
        keys: dict[float, str | float] = {0: "distinguishable", **{v: v for v in MIDDLE}}
        keys[1] = MODEL if data.visibility == 1 else 1.0
        found = {v: _values(data, "pairs", key) for v, key in keys.items()}
        if found[0] is None or found[1] is None:
            raise _too_costly()
        curve = np.array(
            [[v, x.mean(), x.var() / len(x)] for v, x in found.items() if x is not None]
        )
    if abs(curve[-1, 1] - curve[0, 1]) < 1e-9:
        raise LeftOut("no two photons of this input interfere in this matrix")
    estimate, low, high = statistics.invert(observed, *curve.T)
    given = data.experiment.settings.noise._pairwise
    on_top = f" on top of the given {given}" if given else ""
    sentence = (
        f"The pairs of modes look like a Hong-Ou-Mandel visibility of {estimate:.2f}{on_top}, "
        f"between {low:.2f} and {high:.2f} at {statistics.CONFIDENCE:.0%} confidence."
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
