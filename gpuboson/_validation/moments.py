"""The first two moments of the occupations, measured or in closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats
from .._model.emitted import Emitted
from .events import Events, pair_rates


class Rates(NamedTuple):
    """The mean numbers of photons, and of pairs of photons, in one event.

    Attributes:
        singles: (m,), the mean number of photons in each mode.
        pairs: (p, p), the mean number of ordered pairs of photons in any two of the first p modes.
        events: the number of events that were averaged, or infinity if the rates are exact.
    """

    singles: Floats
    pairs: Floats
    events: float = np.inf

    @property
    def covariance(self) -> Floats:
        """(p, p): the covariance of the occupations of the first p modes."""
        means = self.singles[: len(self.pairs)]
        return self.pairs + np.diag(means) - np.outer(means, means)


def measured_rates(events: Events, modes: int, paired: int | None = None) -> Rates:
    """Returns the events' rates. Pairs are counted in the first `paired` modes, or in all."""
    paired = modes if paired is None else min(paired, modes)
    singles = np.bincount(events.modes[events.modes >= 0], minlength=modes)
    counts = np.zeros(paired**2)
    for _, lower, higher in events.pairs():
        counts += np.bincount((lower * paired + higher)[higher < paired], minlength=paired**2)
    pairs = counts.reshape(paired, paired)
    total = max(1, len(events))
    return Rates(singles / total, (pairs + pairs.T) / total, len(events))


def exact_rates(
    transfer: Complexes, emitted: Emitted, visibility: float, paired: int | None = None
) -> Rates:
    """Returns the rates in closed form, for number-resolving detectors and no post-selection.

    Args:
        transfer: (m, sources), from `transfer_matrix`.
        emitted: the photons that enter its columns.
        visibility: the same for every pair of sources.
        paired: the number of modes whose pairs are wanted. By default, all.
    """
    classical, exchange = pair_rates(transfer[:paired], transfer[:paired], emitted)
    return Rates(np.abs(transfer) ** 2 @ emitted.means, classical + visibility * exchange)
