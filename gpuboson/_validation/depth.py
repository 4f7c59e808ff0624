"""How many photons' joint interference the tests examine, and whether the events show any.

A classical sampler can match all the statistics of one and of two photons. So only what the
permanents say beyond those tells a device from such a *pairwise* sampler.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

from .._model.experiment import Experiment
from . import statistics
from .data import ValidationData
from .events import can_interfere, meeting_sources
from .hypotheses import MODEL, PAIRWISE
from .report import Test
from .statistics import StratifiedSample

MANY_PHOTONS = "many photons"  # the name of the test
_MIN_EVENTS = 20  # of three photons or more, in each set
_MIN_EVENTS_OF_ORDER = 10
_LEAST_OVERLAP = 0.3  # of two photons that count as interfering: a visibility of 0.09
_PAIRWISE_SHARE = 0.5  # of the model's excess: the most that a pairwise sampler is taken to reach


def interference_order(data: ValidationData) -> int:
    """Returns the most photons whose joint interference a test examines."""
    order = int(data.events.sizes.max(initial=0))
    if sample := data.sample("observed", "log_ratio"):
        order = min(order, max(2, int(np.sort(sample.strata)[::-1][:_MIN_EVENTS_OF_ORDER][-1])))
    else:
        order = min(order, 2)
    return min(order, largest_group(data.model))


def largest_group(device: Experiment) -> int:
    """Returns a bound on the photons that can interfere jointly in the device.

    Joint interference is a ring of exchanges. Where the photons that meet form no ring, as at
    separate splitters, each interferes with only one other at a time.
    """
    if not can_interfere(device):
        return 1
    columns = device.photon_columns
    if device.photon_numbers is not None:  # a source may emit several
        columns = columns.repeat(np.where(device.photon_numbers[:, 2:].any(axis=1), 3, 1))
    meets = meeting_sources(device, _LEAST_OVERLAP)[np.ix_(columns, columns)]
    np.fill_diagonal(meets, False)
    _, groups = csgraph.connected_components(meets, directed=False)
    sizes = np.bincount(groups)
    has_ring = np.bincount(groups, meets.sum(axis=1)) >= 2 * sizes
    return int(sizes[has_ring].max(initial=2))


def many_photons(data: ValidationData) -> Test | None:
    """Tests the part of the likelihood ratio that the events' pairs of modes do not explain.

    At the same scores of pairs, distinguishable photons stand for any pairwise sampler. One that
    matches every pair of modes gets a little further, so the events must be nearer to the model.
    """
    against_model = _excess_over(data, MODEL)
    if against_model is None or largest_group(data.model) < 3:
        return None
    over_model, error, count = against_model
    p = statistics.normal_p_value(over_model, error)
    p = statistics.inflated_p_value(p, data.inflation("log_ratio", MODEL))
    excess, error, _ = _excess_over(data, "distinguishable") or (0.0, np.inf, 0)
    beyond = excess - _PAIRWISE_SHARE * max(0, excess - over_model)
    sentence = (
        f"In {count:,} events of three photons or more, the score of their probabilities is "
        f"{excess:.3g} above what their pairs of modes explain; expected from the model "
        f"{excess - over_model:.3g}."
    )
    rival_p = statistics.normal_p_value(max(0, beyond), error)
    return Test(MANY_PHOTONS, excess, p, sentence, rival=PAIRWISE, rival_p_value=rival_p)


def _excess_over(data: ValidationData, name: str) -> tuple[float, float, int] | None:
    """Compares the events' likelihood ratios with a reference's, at equal scores of pairs.

    Returns:
        The difference, its standard error and the number of events, or None if they are too few.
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
