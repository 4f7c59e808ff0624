"""What the counts in pairs of modes say of the sources: their transmittances and visibilities.

Without selection, photons k and l put a pair into the modes (i, j) at a rate that is linear in
their visibility. That closed form gives the equations' slopes. Their offsets come from exact
samples of the whole device, so the fit settles where those match the events, even with rough
slopes.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from ..._base.types import Floats, Indices
from ..._model.experiment import Experiment
from ..events import Events, mean_survival, pair_rates, transfer_matrix
from ..moments import Rates
from .device import Values, squared_overlaps
from .linear import Equations

_EVENTS_AN_UNKNOWN = 15  # with two photons or more; with fewer, their covariance is too rough
_MOST_WEIGHTS = 2**24  # one for each pair of modes and each unknown
_MOST_FOR_COVARIANCE = 20_000  # events
_FLOOR = 0.1  # of a pair's classical rate, so that a suppressed pair gets no vast weight


class Unknowns:
    """Lays out V, the logs of the transmittances, and the deviations of the pairs of sources.

    Attributes:
        transmittances, deviations: their places, after V's. Those left out have none.
        pairs: the two sources of each deviation.
        why_fewer: the reason for any that are left out, as `LeftOut` says it.
    """

    def __init__(self, declared: Experiment, events: Events) -> None:
        sources, modes = len(declared.occupations), declared.modes
        by_events = int(np.count_nonzero(events.sizes > 1)) // _EVENTS_AN_UNKNOWN
        by_memory = _MOST_WEIGHTS // (modes * (modes + 1) // 2)
        pairs = np.triu_indices(sources, 1)
        most, all_of_them = min(by_events, by_memory), 1 + sources + len(pairs[0])
        self.transmittances = 1 + np.arange(sources if 1 + sources <= most else 0)
        self.pairs = pairs if all_of_them <= most and sources > 2 else (pairs[0][:0], pairs[1][:0])
        self.deviations = 1 + sources + np.arange(len(self.pairs[0]))
        self.count = 1 + len(self.transmittances) + len(self.deviations)
        self.why_fewer = (
            "too few events have two photons or more"
            if by_events < by_memory
            else "the pairs of modes are too many"
        )

    def vector(self, values: Values) -> Floats:
        transmittances = values.transmittances[: len(self.transmittances)]
        return np.concatenate([[values.visibility], transmittances, values.deviations[self.pairs]])

    def as_matrix(self, by_pair: Floats, sources: int) -> Floats:
        """Returns the symmetric matrix that has a number for each of the `pairs`."""
        matrix = np.zeros((sources, sources))
        matrix[self.pairs] = by_pair
        return matrix + matrix.T


class PairScores:
    """A score of the pairs of modes for each of the `unknowns`, whose mean in a `device` is 0.

    What single modes explain is taken out, so that the efficiencies hardly move the scores.

    Attributes:
        slopes: [score, unknown], how each mean follows each unknown if there is no selection.
    """

    def __init__(
        self, declared: Experiment, device: Experiment, unknowns: Unknowns, expected: Rates
    ) -> None:
        self._unknowns = unknowns
        self._modes = device.modes
        self._lower, self._higher = np.triu_indices(device.modes)
        transfer = transfer_matrix(device)
        self._rows = transfer / np.sqrt(mean_survival(transfer))
        self._photons = device.occupations

        visibilities = device.settings.noise.indistinguishability * squared_overlaps(device)
        classical = self._unordered(pair_rates(self._rows, self._rows, self._photons)[0]).clip(0)
        rates = (classical + self._exchange(visibilities)).clip(0)
        changes = np.column_stack(self._changes(squared_overlaps(declared), visibilities))
        floored = rates + _FLOOR * classical + 1e-12 * rates.max()
        weights = changes / floored[:, None]

        seen = self._unordered(expected.pairs)
        can_be_seen = np.outer(expected.singles, expected.singles) > 0
        np.fill_diagonal(can_be_seen, expected.pairs.diagonal() > 0)
        floor = _FLOOR * classical * can_be_seen[self._lower, self._higher]
        measure = seen + floor * seen.sum() / rates.sum()
        rest = self._less_single_modes(weights, measure)
        self._weights = rest - seen @ rest / seen.sum()
        self.slopes: Floats = self._weights.T @ (weights * measure[:, None])

    def means(self, rates: Rates) -> Floats:
        """Returns each score's mean for each event."""
        return np.asarray(self._unordered(rates.pairs) @ self._weights)

    def equations(
        self, events: Events, observed: Rates, expected: Rates, current: Values, slopes: Floats
    ) -> Equations:
        """Returns those of the unknowns, whose `current` values gave the `expected` rates."""
        scores = self._by_event(events)
        count, size = scores.shape
        covariance = scores.T @ scores / count * (count / len(events[:_MOST_FOR_COVARIANCE]))
        covariance *= 1 / observed.events + 1 / expected.events
        # An estimated covariance is too sure of its least directions, by Hartlap's factor.
        precision = np.linalg.pinv(covariance, 1e-8, hermitian=True) * (1 - (size + 1) / count)
        gaps = self.means(observed) + slopes @ self._unknowns.vector(current)
        return Equations(slopes.T @ precision @ slopes, slopes.T @ precision @ gaps)

    def _by_event(self, events: Events) -> Floats:
        """Returns (events, scores), for those among the first that have two photons or more."""
        events = events[:_MOST_FOR_COVARIANCE]
        events = events[events.sizes > 1]
        owners, lower, higher = map(np.concatenate, zip(*events.pairs(), strict=True))
        places = self._places[lower, higher]
        shape = len(events), len(self._weights)
        has_pair = sparse.csr_matrix((np.ones(len(owners)), (owners, places)), shape)
        return np.asarray(has_pair @ self._weights)

    @functools.cached_property
    def _places(self) -> Indices:
        places = np.zeros((self._modes, self._modes), np.intp)
        places[self._lower, self._higher] = np.arange(len(self._lower))
        return places

    def _unordered(self, ordered: Floats) -> Floats:
        """Returns the rate of each unordered pair of modes."""
        return np.asarray(ordered[self._lower, self._higher] / (1 + (self._lower == self._higher)))

    def _exchange_with(self, source: int, visibilities: Floats) -> Floats:
        """Returns the rates that one source's interference adds, at these with the others."""
        (others,) = np.nonzero(visibilities)
        products = self._rows[:, others] * self._rows[:, [source]].conj()
        strengths = 2 * self._photons[source] * (self._photons * visibilities)[others]
        return self._unordered(((products * strengths) @ products.conj().T).real)

    def _exchange(self, visibilities: Floats) -> Floats:
        """Returns the rates that all interference adds."""
        by_source = (self._exchange_with(*own) for own in enumerate(np.triu(visibilities)))
        return sum(by_source, np.zeros(len(self._lower)))

    def _changes(self, declared: Floats, visibilities: Floats) -> list[Floats]:
        """Returns the derivative of the rates by each unknown."""
        changes = [self._exchange(declared)]
        intensities = np.abs(self._rows) ** 2
        light = intensities @ self._photons
        for source in range(len(self._unknowns.transmittances)):
            own = intensities[:, source]
            with_others = np.outer(self._photons[source] * own, light - own)
            classical = self._unordered(with_others + with_others.T)
            changes.append(classical + self._exchange_with(source, visibilities[source]))
        one_source = np.eye(len(declared))
        for first, second in zip(*self._unknowns.pairs, strict=True):
            changes.append(self._exchange_with(first, one_source[second]))
        return changes

    def _less_single_modes(self, weights: Floats, measure: Floats) -> Floats:
        """Returns each column less the nearest of the form u_i + u_j, by this `measure`."""
        count = len(measure)
        places = np.tile(np.arange(count), 2), np.concatenate([self._lower, self._higher])
        has_mode = sparse.csr_matrix((np.ones(2 * count), places), (count, self._modes))
        weighted = has_mode.T @ sparse.diags(measure)
        inverse = np.linalg.pinv((weighted @ has_mode).toarray(), 1e-10, hermitian=True)
        return np.asarray(weights - has_mode @ (inverse @ (weighted @ weights)))


def transmittance_response(device: Experiment, events: Events) -> float:
    """Returns the factor by which selection weakens what a transmittance does to the pairs.

    It is 0 if each event holds all the photons, and exact for equal sources and counted photons.
    """
    n, sizes = device.photons, events.sizes.astype(np.float64)
    pairs = sizes * (sizes - 1)
    missing = max(0.0, n - pairs @ sizes / pairs.sum())  # in the event of a typical pair
    unselected = (n - 2) * (1 - mean_survival(transfer_matrix(device)))
    return min(1.0, missing / max(unselected, 1e-9))
