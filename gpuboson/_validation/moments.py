"""The first two moments of the occupations, measured or in closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Ints
from .events import Events, pair_rates


class Rates(NamedTuple):
    """The mean photons in each mode, and the mean ordered pairs of photons in the first modes.

    `events` is how many they were measured on, or infinite if they are exact.
    """

    singles: Floats
    pairs: Floats
    events: float = np.inf

    @property
    def covariance(self) -> Floats:
        """That of the first modes' occupations."""
        means = self.singles[: len(self.pairs)]
        return self.pairs + np.diag(means) - np.outer(means, means)


def measured_rates(events: Events, modes: int, paired: int | None = None) -> Rates:
    """Returns those of some events in so many `modes`, of which the first `paired` get pairs."""
    paired = modes if paired is None else min(paired, modes)
    singles = np.bincount(events.modes[events.modes >= 0], minlength=modes)
    counts = np.zeros(paired**2)
    for _, lower, higher in events.pairs():
        counts += np.bincount((lower * paired + higher)[higher < paired], minlength=paired**2)
    pairs = counts.reshape(paired, paired)
    total = max(1, len(events))
    return Rates(singles / total, (pairs + pairs.T) / total, len(events))


def exact_rates(
    transfer: Complexes, photons: Ints, visibility: float, paired: int | None = None
) -> Rates:
    """Returns those of counted photons in a transfer matrix, with no selection."""
    classical, exchange = pair_rates(transfer[:paired], transfer[:paired], photons)
    return Rates(np.abs(transfer) ** 2 @ photons, classical + visibility * exchange)
