"""How many photons survive their loss, from sources with ``photon_numbers``.

A list such as that of a thermal source allows far more photons than ever arrive. So arrays and
limits go by these distributions, and not by `Experiment.most_photons`.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.binomial import NEVER, RARE, most_but_rarely, thinned, total_distribution
from .._base.errors import InputError, warn
from .._base.limits import MAX_PHOTONS
from .._base.types import Floats, Indices, Ints
from .experiment import Experiment

# The chance of a shot that is too wide for `Samples.modes`. Run folders depend on it, so it cannot
# change. No product of round probabilities equals it, so rounding decides no width.
_TOO_WIDE = math.exp(-42)
_CUT_ENTRY = 1e-11  # `gpuboson.sources` cuts at 1e-12, and Poisson's ratios fall along a list
_NOTICEABLE = 1e-4  # of the trials that a selection keeps
_REMEDY = "use fewer or weaker sources, or more loss"


def surviving_table(experiment: Experiment, survival: Floats) -> Floats:
    """Returns (..., sources, most + 1): the probability that so many photons of a source survive.

    `survival` is (..., c), the probability for one photon of each occupied column.
    """
    emitted = experiment.photon_numbers
    assert emitted is not None
    return thinned(emitted, survival[..., experiment.photon_columns])


def first_among_survivors(experiment: Experiment, survival: Floats) -> Floats:
    """Returns, for each entry of `surviving_table`, the chance that the first photon survived."""
    emitted, table = experiment.photon_numbers, surviving_table(experiment, survival)
    assert emitted is not None
    of_source = survival[..., experiment.photon_columns]
    with_first = np.zeros(table.shape)
    with_first[..., 1:] = of_source[..., None] * thinned(emitted[:, 1:], of_source)
    chances: Floats = with_first / np.where(table > 0, table, 1)
    return chances


def entering_table(experiment: Experiment) -> Floats:
    """Returns the `surviving_table` at the isometry. In a stack, each source has its least loss."""
    return surviving_table(experiment, np.atleast_2d(experiment.survival).max(axis=0))


def most_entering(experiment: Experiment, least: int) -> int:
    """Returns the most photons that ever enter the isometry, in a trial with at least `least`."""
    return _most_given(
        total_distribution(entering_table(experiment), experiment.photons), least, NEVER
    )


def survival_by_settings(experiment: Experiment) -> Floats:
    """Returns (c,): a photon's highest probability to be detected, whatever the matrix."""
    efficiency = np.max(experiment.settings.detectors.efficiency)
    return np.broadcast_to(experiment.transmittance * efficiency, experiment.occupations.shape)


def warn_of_cut_lists(experiment: Experiment, least: int) -> None:
    """Warns if trials of at least `least` photons are so rare that the ends of the lists matter.

    A list counts as cut if the ratio of its last two entries gives a next one that is below
    `_CUT_ENTRY`. Such a list is continued by that ratio, and compared with the given one.
    """
    lists = experiment.photon_numbers
    if lists is None or not len(lists) or not 0 < least <= MAX_PHOTONS:
        return
    longer = np.pad(lists, ((0, 0), (0, least)))
    for row in longer:
        last = int(np.flatnonzero(row)[-1])
        if last and row[last] ** 2 < _CUT_ENTRY * row[last - 1]:
            steps = np.arange(1, least + 1)
            row[last + steps] = row[last] * min(1, row[last] / row[last - 1]) ** steps
    if np.count_nonzero(longer) == np.count_nonzero(lists):  # no list was continued
        return
    survival = survival_by_settings(experiment)[experiment.photon_columns]
    given, whole = (
        float(total_distribution(thinned(table, survival), experiment.photons)[least:].sum())
        for table in (lists, longer)
    )
    if 0 < given < (1 - _NOTICEABLE) * whole:
        warn(
            f"{least} photons are so rare here that the ends of photon_numbers matter. If those "
            f"lists were cut, as those of gpuboson.sources are, up to {1 - given / whole:.2%} of "
            "such trials are missing. Give its functions a lower cutoff, such as cutoff=1e-40."
        )


def most_detected(experiment: Experiment, least: int, rarity: float = _TOO_WIDE) -> int:
    """Returns the most photons that reach the detectors, in a trial where at least `least` do.

    More do so with a probability of at most `rarity`. The result does not depend on the matrix,
    whose own loss is left out. docs/random-stream.md states the rule.
    """
    table = surviving_table(experiment, survival_by_settings(experiment))
    if experiment.settings.scattershot:
        # Choosing with replacement lengthens the tails (Hoeffding 1963).
        table = np.broadcast_to(table.mean(axis=0), table.shape)
    most = _most_given(total_distribution(table, experiment.photons), least, rarity)
    return min(most, experiment.most_photons, MAX_PHOTONS)


def most_interfering(experiment: Experiment) -> int:
    """Returns about the most photons that ever interfere in a trial, whatever the matrix."""
    if experiment.photon_numbers is None:
        return experiment.photons
    return most_detected(experiment, experiment.settings.postselect._fewest, NEVER)


def _most_given(distribution: Floats, least: int, rarity: float) -> int:
    """Does `most_but_rarely`, given that the number is at least `least`."""
    return most_but_rarely(distribution, rarity * float(distribution[least:].sum()))


def check_photon_limit(distribution: Floats) -> None:
    """Refuses a job if the photons that enter the isometry, so distributed, are too many."""
    if (chance := float(distribution[MAX_PHOTONS + 1 :].sum())) > RARE:
        raise InputError(
            f"with these photon_numbers, more than {MAX_PHOTONS} photons enter the interferometer "
            f"with a probability of {chance:.2g}, but that is the limit for all but one trial in "
            f"10^10; {_REMEDY}."
        )


def check_trial_photons(photons: Ints | Indices, limit: int, what: str) -> None:
    """Ends an accepted job if any trial has more `photons` than the `limit`.

    `what` says what those photons do, for the message.
    """
    if photons.max(initial=0) > limit:
        raise InputError(
            f"by a rare chance, {photons.max()} photons {what} in one trial, but the limit is "
            f"{limit}. Leaving it out would bias the shots; use another seed, or weaker sources."
        )
