"""The tests for events that should not be in the record: repeated, stray and forbidden ones."""

from __future__ import annotations

import math

import numpy as np

from .._model.features import feature_set
from . import statistics
from .data import ValidationData
from .events import Events
from .extra_counts import stray_clicks, unlit_modes
from .hypotheses import MODEL
from .report import Test
from .statistics import StratifiedSample

# Below this log(q / p_classical), interference has cancelled all of q but its rounding error.
_FORBIDDEN_LOG_RATIO = -25
# With these alone, the device cannot give an event that interference forbids for identical photons.
# The other tests compare with exact samples, or use the closed form only if it `has_closed_form`.
_FORBIDDING_FEATURES = feature_set(
    "lossy scattershot brightness transmittance",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)


def repeats(data: ValidationData) -> Test:
    """Looks for events that were recorded twice.

    Among independent events, an outcome's count is at least as likely to be odd as to be even and
    positive. Independent events also repeat earlier ones no more often than exact samples do.
    """
    counts = np.bincount(data.given.distinct()[1])
    even = int(np.count_nonzero(counts % 2 == 0))
    # The parity of the total fixes that of one outcome, so one is not counted.
    p = statistics.sign_test(even - 1, len(counts) - 1)
    sentence = f"{even:,} of the {len(counts):,} outcomes were seen an even number of times."
    if MODEL in data.references:
        both = data.events, data.references[MODEL]
        count = min(map(len, both))
        observed_repeats, reference_repeats = (_repeated(some[:count]) for some in both)
        # The test asks for more than twice the reference's repeats, so that other faults seldom
        # fail it.
        p = min(
            1,
            2
            * min(
                p, statistics.sign_test(observed_repeats, observed_repeats + 2 * reference_repeats)
            ),
        )
        sentence += (
            f" Among {count:,} events, {observed_repeats:,} repeat an earlier one, and among as "
            f"many exact samples {reference_repeats:,}."
        )
    return Test("repeats", len(data.given) - len(counts), p, sentence)


def _repeated(events: Events) -> int:
    """Returns the number of events that repeat an earlier one."""
    return len(events) - len(events.distinct()[0])


def strays(data: ValidationData) -> Test | None:
    """Compares the events with a stray click with those that the model's dark counts give."""
    device = data.experiment
    if not (device.settings.detectors._has_dark_counts and unlit_modes(device).any()):
        return None
    if MODEL in data.missing:
        return None
    observed, reference = (
        np.asarray(stray_clicks(device, x).any(axis=1))
        for x in (data.events, data.references[MODEL])
    )
    p = statistics.stratified_rank_test(
        *(StratifiedSample(1.0 * x, np.zeros(len(x), np.intp)) for x in (observed, reference))
    )
    sentence = (
        f"{observed.sum():,} of {len(observed):,} events have a click in a mode that no photon "
        f"reaches; expected from the dark counts {reference.mean() * len(observed):.3g}."
    )
    p = statistics.inflated_p_value(p, data.inflation_by_fit)
    return Test("stray clicks", int(observed.sum()), p, sentence)


def forbidden_outcomes(data: ValidationData) -> Test:
    """Counts the events that the model rules out.

    Under the model, the likelihood ratio q / p_classical is below t with a probability of at most
    t. With post-selection, that bound is multiplied by the share of trials kept for distinguishable
    photons, and divided by the share kept for the model.
    """
    settings = data.experiment.settings
    count = data.unreportable
    p = 1.0
    is_exact = settings.features <= _FORBIDDING_FEATURES
    if is_exact and "permanents" not in data.missing:
        ratios, sizes = data.scores["observed"].sample("log_ratio")
        ratios = ratios[(sizes == data.experiment.photons) | (not settings.detectors._merges)]
        count += int((ratios < _FORBIDDEN_LOG_RATIO).sum())
        if count:
            acceptance_ratio = data.acceptance.get("distinguishable", 1) / data.acceptance[MODEL]
            p = len(ratios) * math.exp(ratios.min(initial=0)) * acceptance_ratio
    sentence = f"{count:,} of {len(data.given):,} events were found that cannot occur in the model"
    if data.unreportable:
        sentence += (
            f", {data.unreportable:,} of them by their number of photons or their modes alone"
        )
    return Test(
        "forbidden outcomes", count, 0.0 if data.unreportable else min(1, p), sentence + "."
    )
