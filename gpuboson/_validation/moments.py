"""The first two moments of the occupations, measured or in closed form."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats
from .._exact.distribution import kept_distribution
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .events import Events, firing_together, pair_rates, transfer_matrix

_MAX_RANK = 6  # of the sources' matrix of interference, in `PairRates`


class Rates(NamedTuple):
    """The mean numbers of photons, and of pairs of photons, in one event.

    Attributes:
        singles: (m,), the mean number of photons in each mode.
        pairs: (p, p), the mean number of ordered pairs of photons in any two of the first p modes.
        events: the number of events that were averaged, or infinity if the rates are exact.
        by_size: the share of the events with each number of photons, if they were measured.
    """

    singles: Floats
    pairs: Floats
    events: float = np.inf
    by_size: Floats = np.zeros(0)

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
    by_size = np.bincount(events.sizes) / total
    return Rates(singles / total, (pairs + pairs.T) / total, len(events), by_size)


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


def closed_form_rates(device: Experiment) -> Rates:
    """Returns the `exact_rates` of a device that `has_closed_form`."""
    visibility = device.settings.noise.indistinguishability
    return exact_rates(transfer_matrix(device), Emitted.of(device), visibility)


def rates_from_distribution(device: Experiment) -> Rates:
    """Returns a small device's exact rates."""
    occupations, probabilities = kept_distribution(device, "")
    singles = occupations @ probabilities
    return Rates(singles, (occupations * probabilities) @ occupations.T - np.diag(singles))


class PairRates:
    """The closed form of `pair_rates`, for any overlaps and averaged over any `recorded` inputs.

    Where many sources differ, it keeps only the largest components of their interference.

    Attributes:
        means: (c,), the mean number of photons that each column's sources emit.
        pairs: (c, c), the mean number of ordered pairs of photons from any two columns.
    """

    def __init__(self, experiment: Experiment) -> None:
        means, antibunching = Emitted.of(experiment)
        together = firing_together(experiment)
        products = together * np.outer(means, means)
        self.means: Floats = means * together.diagonal()
        self.pairs: Floats = products - np.diag(together.diagonal() * antibunching)
        overlaps = 1 if experiment.overlaps is None else np.abs(experiment.overlaps) ** 2
        values, vectors = np.linalg.eigh(products * overlaps)
        largest = values[-_MAX_RANK:].clip(0)
        self._components = (vectors[:, -_MAX_RANK:] * np.sqrt(largest)).T[
            largest > 1e-9 * values[-1]
        ]

    def work(self, modes: int) -> float:
        """Returns the work of `of` for so many rows."""
        return (1 + len(self._components)) * modes**2 * (20.0 + len(self.means))

    def of(self, rows: Complexes) -> tuple[Floats, Floats]:
        """Returns (classical, exchange) for all the pairs of these rows of a transfer matrix."""
        light = np.abs(rows) ** 2
        exchange = -(light * (self._components**2).sum(axis=0)) @ light.T
        for strengths in self._components:
            exchange += np.abs((rows * strengths) @ rows.conj().T) ** 2
        return light @ self.pairs @ light.T, exchange
