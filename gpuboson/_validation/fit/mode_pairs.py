"""Fits the sources' transmittances and visibilities to the counts in pairs of modes.

Without post-selection, photons k and l put a pair into the modes (i, j) at a rate that is linear in
their visibility. That closed form gives the slopes of the equations. Their offsets come from exact
samples of the whole device, so the fit converges to where those match the events, even if the
slopes are only approximate.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse, stats

from ..._base.binomial import total_distribution
from ..._base.types import Floats, Indices
from ..._model.experiment import Experiment
from ..._model.occupations import occupations_of
from ..events import Events, hides_collisions, mean_survival, squared_overlaps, transfer_matrix
from ..moments import PairRates, Rates
from .normal_equations import NormalEquations
from .unknowns import Unknowns

# Events with two photons or more. With fewer, the scores' estimated covariance is too noisy.
_EVENTS_PER_UNKNOWN = 15
_MAX_WEIGHTS = 2**24  # one for each pair of modes and each unknown
_WORK_PER_WEIGHT, _WORK_PER_PAIR = 250, 9  # for each unknown; the pairs are of photons
_MAX_COVARIANCE_EVENTS = 20_000  # with two photons or more
# Above this, the closed form's slopes for individual pairs of sources are too inaccurate.
_MAX_CLICKS_PER_MODE = 0.3
_FLOOR = 0.1  # of a pair's classical rate, so that a suppressed pair gets no vast weight
_LEAST_LOSS = 1e-3  # without any, `transmittance_response` would be 0 / 0


def unknowns_of_pairs(declared: Experiment, events: Events, work: float) -> Unknowns:
    """Returns as many unknowns as the events can determine within one iteration's `work`."""
    sources, modes = len(declared.occupations), declared.modes
    by_events = np.count_nonzero(events.sizes > 1) / _EVENTS_PER_UNKNOWN
    cells = modes * (modes + 1) / 2
    pairs = min(len(events), _MAX_COVARIANCE_EVENTS) * np.mean(events.sizes**2) / 2
    work_per_unknown = _WORK_PER_WEIGHT * cells + _WORK_PER_PAIR * pairs
    limits = {
        "too few events have two photons or more": by_events,
        "the pairs of modes are too many": _MAX_WEIGHTS / cells,
        "they cost more than the budget allows": work / work_per_unknown,
    }
    if (
        hides_collisions(declared)
        and by_events
        and _typical_size(events) > _MAX_CLICKS_PER_MODE * modes
    ):
        why = "with so many clicks for each mode they need the full distribution, which costs "
        limits[why + "more than the budget allows"] = 1 + sources
    why = min(limits, key=limits.__getitem__)
    return Unknowns(declared, limits[why], why)


def _typical_size(events: Events) -> float:
    """Returns the mean number of photons in the event of a random pair."""
    sizes = events.sizes.astype(np.float64)
    return float(np.average(sizes, weights=sizes * (sizes - 1)))


class PairScores:
    """One score for each unknown, summed over an event's pairs of modes, with mean 0 in `device`.

    The part that single modes explain is removed, so that the efficiencies hardly change the
    scores. `expected` holds the device's rates, and the `events` give the scores' covariance.

    Attributes:
        slopes: (scores, unknowns), the derivative of each score's mean by each unknown (by its log,
            for a transmittance), if there is no post-selection.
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
        self._sources = PairRates(device)

        visibilities = device.settings.noise.indistinguishability * squared_overlaps(device)
        classical = self._unordered(self._sources.of(self._rows)[0]).clip(0)
        rates = (classical + self._exchange(visibilities)).clip(0)
        derivatives = np.column_stack(
            self._rate_derivatives(squared_overlaps(declared), visibilities)
        )
        floored = rates + _FLOOR * classical + 1e-12 * rates.max()
        weights = derivatives / floored[:, None]

        seen = self._unordered(expected.pairs)
        can_be_seen = np.outer(expected.singles, expected.singles) > 0
        np.fill_diagonal(can_be_seen, expected.pairs.diagonal() > 0)
        floor = _FLOOR * classical * can_be_seen[self._lower, self._higher]
        self._measure = measure = seen + floor * seen.sum() / rates.sum()
        self._rest = rest = self._without_single_modes(weights)
        self._weights = rest - seen @ rest / seen.sum()
        self.slopes: Floats = self._weights.T @ (weights * measure[:, None])
        self._events, self._hides_collisions = events, hides_collisions(device)

    @property
    def free_cells(self) -> int:
        """The number of pairs of modes that can be seen, less the values that `explain` fits."""
        return int(np.count_nonzero(self._measure)) - self._modes - self._unknowns.count

    def explain(self, change: Floats) -> tuple[Floats, Floats]:
        """Explains a `change` (m, m) of the pair rates by the unknowns and the efficiencies.

        Returns:
            The changes of the unknowns; and what remains in each pair of modes, in units of the
            standard deviation of one event's count there.
        """
        roots = np.sqrt(self._measure)
        relative = self._unordered(change) / np.where(roots > 0, self._measure, np.inf)
        relative = self._without_single_modes(relative)
        unknowns = self._least_squares @ (self._rest.T @ (self._measure * relative))
        return unknowns, roots * (relative - self._rest @ unknowns)

    @functools.cached_property
    def _least_squares(self) -> Floats:
        normal = self._rest.T @ (self._rest * self._measure[:, None])
        return np.asarray(np.linalg.pinv(normal, 1e-8, hermitian=True))

    def means(self, rates: Rates) -> Floats:
        """Returns (unknowns,): the mean of each score, for events with these rates."""
        of_singles = (rates.singles - self._expected.singles) @ self._noise[0]
        return np.asarray(self._unordered(rates.pairs) @ self._weights - of_singles)

    def equations(self, observed: Rates, current: Floats, responses: Floats) -> NormalEquations:
        """Returns the normal equations of the unknowns.

        Args:
            observed: the events' rates.
            current: (unknowns,), their values in the device.
            responses: (unknowns,), the factor by which each one's true slopes differ from `slopes`.
        """
        slopes = self.slopes * responses
        precision = self._noise[1] / (1 / observed.events + 1 / self._expected.events)
        residuals = self.means(observed) + slopes @ current
        return NormalEquations(slopes.T @ precision @ slopes, slopes.T @ precision @ residuals)

    @functools.cached_property
    def _noise(self) -> tuple[Floats, Floats]:
        """The scores' dependence on single modes, and their remaining covariance.

        Returns:
            What a photon in each mode adds to each score, (m, unknowns), and the inverse covariance
            of the remainder. The first is 0 unless hidden collisions make the closed form inexact.
        """
        events = self._events[np.cumsum(self._events.sizes > 1) <= _MAX_COVARIANCE_EVENTS]
        owners, lower, higher = map(np.concatenate, zip(*events.pairs(), strict=True))
        places, shape = (
            (owners, self._pair_indices[lower, higher]),
            (len(events), len(self._weights)),
        )
        scores = sparse.csr_matrix((np.ones(len(owners)), places), shape) @ self._weights
        by_mode = np.zeros((self._modes, self._unknowns.count))
        paired, fitted = np.count_nonzero(events.sizes > 1), self._unknowns.count + 1
        if self._hides_collisions and paired > _EVENTS_PER_UNKNOWN * (self._modes + fitted):
            counts = occupations_of(events.modes, self._modes).astype(np.float64)
            counts -= counts.mean(axis=0)
            by_mode = np.linalg.pinv(counts.T @ counts, 1e-10, hermitian=True) @ counts.T @ scores
            scores, fitted = scores - counts @ by_mode, fitted + self._modes
        precision = np.linalg.pinv(scores.T @ scores / len(events), 1e-8, hermitian=True)
        # The inverse of an estimated covariance is biased upward. Hartlap's factor corrects that.
        return by_mode, precision * max(0.1, 1 - fitted / paired)

    @functools.cached_property
    def _pair_indices(self) -> Indices:
        """(m, m): the index of the pair (lower mode, higher mode) among the unordered pairs."""
        places = np.zeros((self._modes, self._modes), np.intp)
        places[self._lower, self._higher] = np.arange(len(self._lower))
        return places

    def _unordered(self, ordered: Floats) -> Floats:
        """Returns the rate of each unordered pair of modes."""
        return np.asarray(ordered[self._lower, self._higher] / (1 + (self._lower == self._higher)))

    def _exchange_with(self, source: int, visibilities: Floats) -> Floats:
        """Returns the pair rates that one source adds, given its visibility with each other one."""
        (others,) = np.nonzero(visibilities)
        products = self._rows[:, others] * self._rows[:, [source]].conj()
        strengths = 2 * (self._sources.pairs[source] * visibilities)[others]
        return self._unordered(((products * strengths) @ products.conj().T).real)

    def _exchange(self, visibilities: Floats) -> Floats:
        """Returns the rates that all interference adds."""
        by_source = (
            self._exchange_with(*source_and_row)
            for source_and_row in enumerate(np.triu(visibilities))
        )
        return sum(by_source, np.zeros(len(self._lower)))

    def _rate_derivatives(self, declared: Floats, visibilities: Floats) -> list[Floats]:
        """Returns the derivative of the rates by each unknown."""
        derivatives = [self._exchange(declared)]
        intensities = np.abs(self._rows) ** 2
        for source in range(len(self._unknowns.transmittances)):
            with_others = np.outer(
                intensities[:, source], intensities @ self._sources.pairs[source]
            )
            classical = self._unordered(with_others + with_others.T)
            derivatives.append(classical + self._exchange_with(source, visibilities[source]))
        one_source = np.eye(len(declared))
        for first, second in zip(*self._unknowns.pairs, strict=True):
            derivatives.append(self._exchange_with(first, one_source[second]))
        return derivatives

    def _without_single_modes(self, values: Floats) -> Floats:
        """Subtracts from each column its weighted least-squares fit by u_i + u_j."""
        has_mode, weighted, inverse = self._single_mode_fit
        return np.asarray(values - has_mode @ (inverse @ (weighted @ values)))

    @functools.cached_property
    def _single_mode_fit(self) -> tuple[Any, Any, Floats]:
        """That fit's design matrix, its weighted transpose, and the inverse of their product."""
        count = len(self._measure)
        places = np.tile(np.arange(count), 2), np.concatenate([self._lower, self._higher])
        has_mode = sparse.csr_matrix((np.ones(2 * count), places), (count, self._modes))
        weighted = has_mode.T @ sparse.diags(self._measure)
        inverse = np.linalg.pinv((weighted @ has_mode).toarray(), 1e-10, hermitian=True)
        return has_mode, weighted, inverse


def transmittance_response(device: Experiment, events: Events) -> float:
    """Returns the factor by which post-selection weakens a transmittance's effect on the pairs.

    It is 0 if each event holds all the photons. It is exact for equal sources and number-resolving
    detectors.
    """
    size, loss = _typical_size(events), 1 - mean_survival(transfer_matrix(device))
    missing, unselected = max(0.0, device.photons - size), (device.photons - 2) * loss
    if device.photon_numbers is not None:
        emitted = total_distribution(device.photon_numbers, device.photons)
        missing, unselected = _lost_photons(emitted, round(size), max(loss, _LEAST_LOSS))
    return min(1.0, missing / max(unselected, 1e-9))


def _lost_photons(emitted: Floats, size: int, loss: float) -> tuple[float, float]:
    """Returns the mean photons lost in an event of this size, and in that of a random pair.

    `emitted` is the distribution of the number of photons before their `loss`.
    """
    totals = np.arange(len(emitted))
    given_size = emitted * stats.binom.pmf(totals - size, totals, loss)
    given_pair = emitted * totals * (totals - 1)
    return (
        float(given_size @ (totals - size) / max(given_size.sum(), 1e-300)),
        float(given_pair @ (totals - 2) / max(given_pair.sum(), 1e-300)) * loss,
    )
