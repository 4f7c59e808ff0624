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
from ..._model.occupations import occupations_of
from ..events import Events, mean_survival, pair_rates, saturates, transfer_matrix
from ..moments import Rates
from .device import squared_overlaps
from .linear import Equations
from .unknowns import Unknowns

_EVENTS_AN_UNKNOWN = 15  # with two photons or more; with fewer, their covariance is too rough
_MOST_WEIGHTS = 2**24  # one for each pair of modes and each unknown
_WORK_A_WEIGHT, _WORK_A_PAIR = 250, 9  # for each unknown; the pairs are of photons
_MOST_FOR_COVARIANCE = 20_000  # such events
_MOST_CLICKS_A_MODE = 0.3  # past it, the slopes for single pairs of sources were found too rough
_FLOOR = 0.1  # of a pair's classical rate, so that a suppressed pair gets no vast weight


def unknowns_of_pairs(declared: Experiment, events: Events, work: float) -> Unknowns:
    """Returns as many as the pairs of modes in these events can determine, for a round's `work`."""
    sources, modes = len(declared.occupations), declared.modes
    by_events = np.count_nonzero(events.sizes > 1) / _EVENTS_AN_UNKNOWN
    cells = modes * (modes + 1) / 2
    pairs = min(len(events), _MOST_FOR_COVARIANCE) * np.mean(events.sizes**2) / 2
    work_an_unknown = _WORK_A_WEIGHT * cells + _WORK_A_PAIR * pairs
    limits = {
        "too few events have two photons or more": by_events,
        "the pairs of modes are too many": _MOST_WEIGHTS / cells,
        "they cost more than the budget allows": work / work_an_unknown,
    }
    if saturates(declared) and by_events and _typical_size(events) > _MOST_CLICKS_A_MODE * modes:
        why = "with so many clicks for each mode they need the whole law, which costs more than "
        limits[why + "the budget allows"] = 1 + sources
    why = min(limits, key=limits.__getitem__)
    return Unknowns(declared, limits[why], why)


def _typical_size(events: Events) -> float:
    """Returns the mean number of photons in the event of a random pair."""
    sizes = events.sizes.astype(np.float64)
    return float(np.average(sizes, weights=sizes * (sizes - 1)))


class PairScores:
    """A score of the pairs of modes for each of the `unknowns`, whose mean in a `device` is 0.

    What single modes explain is taken out, so that the efficiencies hardly move the scores. The
    device has the `expected` rates, and the `events` show the scores' noise.

    Attributes:
        slopes: [score, unknown], how each mean follows each unknown, or a transmittance's log, if
            there is no selection.
    """

    def __init__(
        self,
        declared: Experiment,
        device: Experiment,
        unknowns: Unknowns,
        expected: Rates,
        events: Events,
    ) -> None:
        self._unknowns, self._expected = unknowns, expected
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
        paired = np.cumsum(events.sizes > 1)
        self._by_mode, self._precision = self._learn_noise(
            events[paired <= _MOST_FOR_COVARIANCE], saturates(device)
        )

    def means(self, rates: Rates) -> Floats:
        """Returns each score's mean for each event."""
        of_singles = (rates.singles - self._expected.singles) @ self._by_mode
        return np.asarray(self._unordered(rates.pairs) @ self._weights - of_singles)

    def equations(self, observed: Rates, current: Floats, responses: Floats) -> Equations:
        """Returns those of the unknowns, which are the `current` ones in the device.

        `responses` has the factor by which each unknown's true slopes differ from `slopes`.
        """
        slopes = self.slopes * responses
        precision = self._precision / (1 / observed.events + 1 / self._expected.events)
        gaps = self.means(observed) + slopes @ current
        return Equations(slopes.T @ precision @ slopes, slopes.T @ precision @ gaps)

    def _learn_noise(self, events: Events, regresses: bool) -> tuple[Floats, Floats]:
        """Returns what a photon in each mode adds to the scores, and the rest's inverse covariance.

        The former is 0 unless it `regresses`, for clicks that make the closed form inexact.
        """
        owners, lower, higher = map(np.concatenate, zip(*events.pairs(), strict=True))
        places, shape = (owners, self._places[lower, higher]), (len(events), len(self._weights))
        scores = sparse.csr_matrix((np.ones(len(owners)), places), shape) @ self._weights
        by_mode = np.zeros((self._modes, self._unknowns.count))
        paired, fitted = np.count_nonzero(events.sizes > 1), self._unknowns.count + 1
        if regresses and paired > _EVENTS_AN_UNKNOWN * (self._modes + fitted):
            counts = occupations_of(events.modes, self._modes).astype(np.float64)
            counts -= counts.mean(axis=0)
            by_mode = np.linalg.pinv(counts.T @ counts, 1e-10, hermitian=True) @ counts.T @ scores
            scores, fitted = scores - counts @ by_mode, fitted + self._modes
        precision = np.linalg.pinv(scores.T @ scores / len(events), 1e-8, hermitian=True)
        # An estimated covariance is too sure of its least directions, by Hartlap's factor.
        return by_mode, precision * max(0.1, 1 - fitted / paired)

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
    missing = max(0.0, device.photons - _typical_size(events))
    unselected = (device.photons - 2) * (1 - mean_survival(transfer_matrix(device)))
    return min(1.0, missing / max(unselected, 1e-9))
