"""What one source may do in a trial, and with what probability. It serves ``detected``."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Indices, Mask
from .experiment import Experiment
from .sources import SourceCounts
from .surviving import surviving_table

# Which photons of a source without ``photon_numbers`` enter the isometry, in each emission: a first
# one in the common internal state, a first one in a state of its own, and a second one.
_SINGLE_PHOTONS = np.array(
    [[0, 1, 0, 0, 1, 0, 0], [0, 0, 1, 0, 0, 1, 0], [0, 0, 0, 1, 1, 1, 0]], bool
)


class Emissions(NamedTuple):
    """The things that a source may do. In the last it is not active, as only scattershot allows.

    Attributes:
        entering: (kinds, emissions), the photons that enter the isometry. The kinds are the
            arguments of `Sources.land`: common, distinguishable and, where there are any, second.
        photons: (emissions,), their total.
        log_weights: (sources, emissions), the log-probability of each emission of an active source.
            The last is the log-weight of not being active: 0 if `picks_sources`, else -infinity.
        picks_sources: whether it has all the sources of a scattershot job, and not only n equal
            ones. Among trials with enough photons, brighter sources are active more often.
    """

    entering: SourceCounts
    photons: Indices
    log_weights: Floats
    picks_sources: bool

    @property
    def active(self) -> Mask:
        """(emissions,), whether the source takes part in the trial."""
        return np.arange(len(self.photons)) < len(self.photons) - 1

    @classmethod
    def of(cls, experiment: Experiment, most_photons: int) -> Emissions:
        """Returns the emissions of an experiment's sources, of up to this many photons each."""
        survival, lists = experiment.survival, experiment.photon_numbers
        picks_sources = bool(experiment.settings.scattershot) and bool(
            np.ptp(survival) > 0 or (lists is not None and (lists != lists[0]).any())
        )
        sources = slice(None if picks_sources else experiment.photons)
        entering: SourceCounts = _SINGLE_PHOTONS
        if lists is None:
            logs = _logs_of_single_photons(experiment, survival[experiment.photon_columns[sources]])
        else:
            table = surviving_table(experiment, survival)[sources, : most_photons + 1]
            entering, logs = _identical_photons(table, experiment)
        inactive = np.full(len(logs), 0 if picks_sources else -np.inf)
        return cls(entering, entering.sum(axis=0), np.column_stack([logs, inactive]), picks_sources)


def _logs_of_single_photons(experiment: Experiment, survival: Floats) -> Floats:
    """Returns (sources, emissions): the log-probabilities of the active `_SINGLE_PHOTONS`."""
    noise = experiment.settings.noise
    same, pair = math.sqrt(noise.indistinguishability), noise._pair_probability
    with np.errstate(divide="ignore"):
        kept, lost = np.log(survival), np.log1p(-survival)
        firsts = lost, kept + np.log(same), kept + np.log1p(-same)
        seconds = np.log(noise.brightness - pair * survival), np.log(pair) + kept
        logs = [first + second for second in seconds for first in firsts]
        logs[0] = np.logaddexp(logs[0], np.log1p(-noise.brightness))
    return np.column_stack(logs)


def _identical_photons(table: Floats, experiment: Experiment) -> tuple[SourceCounts, Floats]:
    """Returns `Emissions.entering`, and the active emissions' logs, for a `surviving_table`.

    No photon comes first. Then come 1, 2 and so on, each in the common state and then in its own.
    """
    same = math.sqrt(experiment.settings.noise.indistinguishability)
    counts = np.arange(table.shape[1], dtype=np.int16).repeat(2)[1:]
    is_common = np.arange(len(counts)) % 2 == 1
    entering = np.zeros((2, len(counts) + 1), np.int16)
    entering[:, :-1] = counts * is_common, counts * ~is_common
    shares = np.where(counts == 0, 1, np.where(is_common, same, 1 - same))
    with np.errstate(divide="ignore"):
        return entering, np.log(table[:, counts]) + np.log(shares)
