"""How many photons' joint interference the tests examine, and whether the events show any.

A classical sampler can match all the statistics of one and of two photons. So only what the
permanents say beyond those tells a device from such a *pairwise* sampler.
"""

from __future__ import annotations

import numpy as np

from . import statistics
from .data import ValidationData
from .events import can_interfere
from .hypotheses import MODEL, PAIRWISE
from .report import Test
from .statistics import StratifiedSample

MANY_PHOTONS = "many photons"  # the name of the test
_MIN_EVENTS = 20  # of three photons or more, in each set
_MIN_EVENTS_OF_ORDER = 10


def interference_order(data: ValidationData) -> int:
    """Returns the most photons whose joint interference a test examines."""
    if not can_interfere(data.experiment) or data.events.sizes.max(initial=0) < 2:
        return min(1, int(data.events.sizes.max(initial=0)))
    if not (sample := data.sample("observed", "log_ratio")):
        return 2
    largest = np.sort(sample.strata)[::-1][:_MIN_EVENTS_OF_ORDER]
    return max(2, int(largest[-1]))


def many_photons(data: ValidationData) -> Test | None:
    """Tests the part of the likelihood ratio that the events' pairs of modes do not explain.

    At the same scores of pairs, distinguishable photons stand for any pairwise sampler.
    """
    against_model = _excess_over(data, MODEL)
    if against_model is None or not can_interfere(data.experiment):
        return None
    _, p, count = against_model
    p = statistics.inflated_p_value(p, data.inflation("log_ratio", MODEL))
    excess, rival_p, _ = _excess_over(data, "distinguishable") or (0.0, 1.0, 0)
    sentence = (
        f"In {count:,} events of three photons or more, the score of their probabilities is "
        f"{excess:.3g} above what their pairs of modes explain."
    )
    rival_p = rival_p if excess > 0 else 1.0
    return Test(MANY_PHOTONS, excess, p, sentence, rival=PAIRWISE, rival_p_value=rival_p)


def _excess_over(data: ValidationData, name: str) -> tuple[float, float, int] | None:
    """Compares the events' likelihood ratios with a reference's, at equal scores of pairs.

    Returns:
        The difference, its two-sided p-value and the number of events, or None if they are too few.
    """
    if name not in data.scores:
        return None
    sets = [data.scores[key] for key in ("observed", name)]
    sets = [x[np.flatnonzero((x.sizes > 2) & ~np.isnan(x.ideal))] for x in sets]
    if min(map(len, sets)) < _MIN_EVENTS:
        return None
    # The ratio's logarithm has a long tail, which this bounded function of it lacks.
    observed, reference = (StratifiedSample(np.tanh(x.log_ratio / 2), x.sizes) for x in sets)
    of_pairs = np.vstack(
        [np.column_stack([x.pairs, x.pairs**2, x.collisions, x.reuse]) for x in sets]
    )
    return *statistics.adjusted_difference(observed, reference, of_pairs), len(sets[0])
