"""Draws a trial's photons and dark counts, given that ``detected`` allows their total.

A lab waits through the many trials in which too few photons survive. Here the number of those
trials is drawn, but they are not run. Probabilities are held as logarithms, so that heavy loss
cannot underflow.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.binomial import NEVER
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.stream import Draws, Purpose
from .._base.types import Floats, Indices, Ints, Mask
from .detection import Detection
from .experiment import Experiment
from .features import check_supported, feature_set
from .sources import NOWHERE, SAMPLING, random_subsets

# `Coincidences` draws in place of `Sources.fire` and `Detection.dark_counts`, so it must handle
# every feature that they do, or refuse it.
COINCIDENCE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
_LEAST_PROBABILITY = 1e-290  # so that the number of a lab's trials fits a double
_BLOCK_ATTEMPTS = 2**18


class _Emission(NamedTuple):
    """One thing that a source may do in a trial, and which of its photons enter the isometry.

    Attributes:
        active: whether the source takes part in the trial. Only scattershot has inactive ones.
        common: whether a first photon in the common internal state enters.
        distinguishable_first: whether a first photon in an internal state of its own enters.
        second: whether a second photon enters.
    """

    active: bool
    common: bool
    distinguishable_first: bool
    second: bool

    @property
    def photons(self) -> int:
        return self.common + self.distinguishable_first + self.second


_FIRST_PHOTONS = (False, False), (True, False), (False, True)
_EMISSIONS = (
    *(_Emission(True, *first, second) for second in (False, True) for first in _FIRST_PHOTONS),
    _Emission(False, False, False, False),
)


class Survivors(NamedTuple):
    """The photons that survive in a batch of trials, and the dark counts.

    Attributes:
        columns, common, distinguishable_first, second: (trials, n), as for `Sources.land`.
        dark_modes: each trial's modes with a dark count, padded with `NOWHERE`.
    """

    columns: Ints
    common: Mask
    distinguishable_first: Mask
    second: Mask
    dark_modes: Ints


def check_trials_countable(log_probability: float) -> None:
    """Refuses a selection that a trial meets with a probability of 0, or too near to 0."""
    if log_probability == -math.inf:
        raise InputError(
            "post-selection cannot succeed, so 0 trials were made: with these sources and "
            "this loss, no trial has the photons that detected wants. Ask for another number."
        )
    if log_probability < math.log(_LEAST_PROBABILITY):
        raise InputError(
            f"a trial has the photons that detected wants with a probability of "
            f"1e{log_probability / math.log(10):.0f}, too small to count a lab's trials; "
            "raise the transmittance, which with uniform loss hardly changes such shots."
        )


def failures_before_success(uniforms: Floats, probability: float | Floats) -> Floats:
    """Turns each uniform into a geometric number: the failed trials before the first success.

    Each trial succeeds with this `probability`, which may be given for each uniform.
    """
    with np.errstate(divide="ignore"):  # a probability of 1 gives no failures
        log_failure = np.log1p(-probability)
    failures: Floats = np.floor(np.log1p(-uniforms) / log_failure)
    return failures


class Coincidences:
    """An experiment's sources and dark counts, given that their total is in `Detection.arrivals`.

    Attributes:
        probability: the probability that a lab's trial has such a total.
    """

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        check_supported(
            experiment.settings.features,
            COINCIDENCE_FEATURES,
            f"with detected, {SAMPLING}",
            "use min_photons in place of detected",
        )
        self._experiment = experiment
        survival = experiment.survival
        # In scattershot trials with enough photons, sources with less loss are active more often.
        self._picks_sources = bool(experiment.settings.scattershot) and bool(np.ptp(survival) > 0)
        if not self._picks_sources:
            survival = survival[experiment.photon_columns[: experiment.photons]]
        self._log_emissions = _log_emissions(experiment, survival, self._picks_sources)
        self._possible = (self._log_emissions > -np.inf).any(axis=0)  # only these are drawn
        self._log_weights = self._total_weights()
        self._dark = _DarkCounts(experiment, detection.most_dark)

        log_photons = self._log_weights[0, -1] - np.logaddexp.reduce(self._log_weights[0, -1])
        totals = np.add.outer(
            np.arange(len(self._dark.log_distribution)), np.arange(len(log_photons))
        )
        allowed = detection.arrivals
        inside = (totals >= allowed.start) & (totals < allowed.stop)
        logs = np.where(inside, np.add.outer(self._dark.log_distribution, log_photons), -np.inf)
        log_probability = float(np.logaddexp.reduce(logs.ravel()))
        check_trials_countable(log_probability)
        self.probability = min(1.0, math.exp(log_probability))
        joint = np.exp(logs - log_probability)
        # [d, a]: the probability of d dark counts and a photons, given that the total is allowed.
        self._joint: Floats = np.where(joint > NEVER, joint, 0)

    @property
    def photon_distribution(self) -> Floats:
        """The probability of each number of surviving photons, up to the most that can occur."""
        distribution: Floats = np.trim_zeros(self._joint.sum(axis=0), "b")
        return distribution

    @property
    def uniforms(self) -> int:
        """The number of uniforms that a trial needs."""
        return 1 + len(self._log_emissions) + self._most_dark

    @functools.cached_property
    def _most_dark(self) -> int:
        return int(np.flatnonzero(self._joint.any(axis=1))[-1])

    def _total_weights(self) -> Floats:
        """Returns [j, l, a]: the log-weight that the sources from j on supply a photons.

        Here l of those sources are active. If the active sources are not drawn here, l is always 0.
        """
        experiment = self._experiment
        active = experiment.photons if self._picks_sources else 0
        shape = len(self._log_emissions) + 1, active + 1, experiment.most_photons + 1
        check_fits(
            200 * math.prod(shape),
            "the table for detected, with so many unequal sources,",
            "give them one transmittance, or use min_photons",
        )
        weights = np.full(shape, -np.inf)
        weights[-1, 0, 0] = 0
        for j in reversed(range(len(self._log_emissions))):
            weights[j] = np.logaddexp.reduce(self._by_emission(weights[j + 1], j), axis=2)
        return weights

    def _by_emission(self, later_weights: Floats, j: int) -> Floats:
        """Returns [l, a, emission]: the log-weights from source j on, split by its emission.

        `later_weights` is [l, a], for the sources after j.
        """
        active, photons = later_weights.shape
        padded = np.full((active + 1, photons + 2), -np.inf)
        padded[1:, 2:] = later_weights
        shifted = []
        for emission in _EMISSIONS:
            first_row = 1 - (emission.active and self._picks_sources)
            shifted.append(padded[first_row:, 2 - emission.photons :][:active, :photons])
        by_emission: Floats = np.stack(shifted, axis=2) + self._log_emissions[j]
        return by_emission

    @functools.cached_property
    def _boundaries(self) -> list[Floats]:
        """For each source, the cumulative probabilities of its emissions in each state.

        Each table is [emission, l * (most photons + 1) + a], with l and a as in `_total_weights`.
        """
        tables = []
        for j, weights in enumerate(self._log_weights[:-1]):
            with np.errstate(invalid="ignore"):  # no trial reaches a state of weight 0
                logs = self._by_emission(self._log_weights[j + 1], j)[:, :, self._possible]
                probabilities = np.exp(logs - weights[:, :, None]).reshape(weights.size, -1)
                cumulative = probabilities.cumsum(axis=1).T
                tables.append(cumulative[:-1] / cumulative[-1])
        return tables

    def draw(self, draws: Draws) -> Survivors:
        """Returns what the sources and the dark counts do in each trial."""
        experiment, sources = self._experiment, len(self._log_emissions)
        uniforms = draws.uniforms(Purpose.COINCIDENCES, self.uniforms).T
        cumulative = self._joint.cumsum()
        cells = np.searchsorted(cumulative / cumulative[-1], uniforms[0], side="right")
        dark_counts, state = np.divmod(cells, self._joint.shape[1])

        # A trial's state is the number of photons (and of active sources) that its remaining
        # sources must still supply, as an index into the tables of `_boundaries`.
        active_stride = self._joint.shape[1] if self._picks_sources else 0
        state += experiment.photons * active_stride
        active, *entering = np.array(_EMISSIONS)[self._possible].T
        steps = np.sum(entering, axis=0) + active * active_stride
        emissions = np.zeros((sources, len(draws)), np.uint8)
        for j, boundaries in enumerate(self._boundaries):
            source_uniforms = np.ascontiguousarray(uniforms[1 + j])
            for boundary in boundaries:
                emissions[j] += boundary.take(state) <= source_uniforms
            state -= steps.take(emissions[j])

        shape = len(draws), experiment.photons
        by_trial = np.ascontiguousarray(emissions.T, np.intp)
        if self._picks_sources:
            is_active = active[by_trial]
            columns = np.nonzero(is_active)[1].astype(np.int32).reshape(shape)
            by_trial = by_trial[is_active].reshape(shape)
        elif experiment.settings.scattershot:
            columns = random_subsets(draws, experiment.photons, len(experiment.photon_columns))
        else:
            columns = experiment.photon_columns[None].repeat(len(draws), axis=0)
        common, distinguishable_first, second = (kind.take(by_trial) for kind in entering)
        dark_modes = self._dark.place(dark_counts, uniforms[1 + sources :])
        return Survivors(columns, common, distinguishable_first, second, dark_modes)

    def lab_trials(self, first_attempts: Draws, attempts: NDArray[np.int64]) -> Floats:
        """Returns how many trials a lab would have needed for each shot.

        `attempts` counts each shot's trials that were run. Before each of them, a lab would also
        have seen some trials with a total that is not allowed.
        """
        trials = attempts.astype(np.float64)
        if self.probability == 1:
            return trials
        ends = attempts.cumsum()
        for first in range(0, int(ends[-1]), _BLOCK_ATTEMPTS):
            places = np.arange(first, min(first + _BLOCK_ATTEMPTS, ends[-1]))
            shots = np.searchsorted(ends, places, side="right")
            numbers = (places - (ends - attempts)[shots]).astype(np.uint64)
            draws = Draws(first_attempts.stream, first_attempts.shots[shots], numbers)
            uniforms = draws.uniforms(Purpose.LAB_TRIALS, 1)[:, 0]
            # They are added one by one, so that a shot's sum does not depend on its batch.
            np.add.at(trials, shots, failures_before_success(uniforms, self.probability))
        return trials


def _log_emissions(experiment: Experiment, survival: Floats, may_be_inactive: bool) -> Floats:
    """Returns (sources, emissions): the log-probability of each emission of an active source.

    The last column is the log-weight of being inactive: 0 if the source may be, else -infinity.
    """
    noise = experiment.settings.noise
    same, pair = math.sqrt(noise.indistinguishability), noise._pair_probability
    with np.errstate(divide="ignore"):
        kept, lost = np.log(survival), np.log1p(-survival)
        firsts = lost, kept + np.log(same), kept + np.log1p(-same)
        seconds = np.log(noise.brightness - pair * survival), np.log(pair) + kept
        logs = [first + second for second in seconds for first in firsts]
        logs[0] = np.logaddexp(logs[0], np.log1p(-noise.brightness))
    return np.column_stack([*logs, np.full(len(survival), 0 if may_be_inactive else -np.inf)])


class _DarkCounts:
    """Draws the modes of the dark counts, given their number, which is at most `most`.

    Attributes:
        log_distribution: the log-probability of each number of dark counts.
    """

    def __init__(self, experiment: Experiment, most: int) -> None:
        probabilities = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        self._always = np.flatnonzero(probabilities == 1)
        self._modes = np.flatnonzero((probabilities > 0) & (probabilities < 1))
        probabilities = probabilities[self._modes]
        most -= len(self._always)
        check_fits(
            16 * (most + 1) * (len(probabilities) + 1),
            "the table for detected, with so many dark counts,",
            "use min_photons",
        )
        # [r, i]: the log of the sum, over all sets of r modes from the i-th on, of the product of
        # their odds p / (1 - p).
        self._log_sums = np.full((most + 1, len(probabilities) + 1), -np.inf)
        self._log_sums[0] = 0
        log_odds = np.log(probabilities) - np.log1p(-probabilities)
        for r in range(1, most + 1):
            starting_at = log_odds + self._log_sums[r - 1, 1:]
            self._log_sums[r, :-1] = np.logaddexp.accumulate(starting_at[::-1])[::-1]
        log_distribution = self._log_sums[:, 0] + np.log1p(-probabilities).sum()
        self.log_distribution: Floats = np.concatenate(
            [np.full(len(self._always), -np.inf), log_distribution]
        )

    def place(self, counts: Indices, uniforms: Floats) -> Ints:
        """Returns each trial's modes with a dark count, padded with `NOWHERE`.

        Args:
            counts: (trials,), the number of dark counts in each trial.
            uniforms: (most dark counts, trials).
        """
        modes = np.full((len(counts), int(counts.max(initial=0))), NOWHERE, np.int32)
        modes[:, : len(self._always)] = self._always[: modes.shape[1]]
        counts = counts - len(self._always)
        first = np.zeros(len(counts), np.intp)  # the first mode that each trial may still choose
        for remaining in range(int(counts.max(initial=0)), 0, -1):
            trials = np.flatnonzero(counts >= remaining)
            # The probability that the next dark count is in mode i or later is the ratio of the
            # sums for i and for `first`.
            sums = self._log_sums[remaining]
            targets = sums[first[trials]] + np.log1p(-uniforms[remaining - 1, trials])
            chosen = np.maximum(np.searchsorted(-sums, -targets, side="right") - 1, first[trials])
            modes[trials, len(self._always) + counts[trials] - remaining] = self._modes[chosen]
            first[trials] = chosen + 1
        return modes
