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

from .._base.binomial import LAST_TOTAL, NEVER
from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS
from .._base.memory import check_fits
from .._base.stream import Draws, Purpose, pick_early
from .._base.types import Floats, Indices, Ints
from .dark_counts import DarkCounts
from .detection import Detection
from .emissions import Emissions
from .experiment import Experiment
from .features import check_supported, feature_set
from .sources import SAMPLING, SourceCounts, random_subsets
from .surviving import most_entering

# `Coincidences` draws in place of `Sources.fire` and `Detection.dark_counts`, so it must handle
# every feature that they do, or refuse it.
COINCIDENCE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
    "photon_numbers first_photon_visibility",
)
_LEAST_PROBABILITY = 1e-290  # so that the number of a lab's trials fits a double
_BLOCK_ATTEMPTS = 2**18


class Survivors(NamedTuple):
    """The photons that survive in a batch of trials, and the dark counts.

    Attributes:
        columns, common, distinguishable, second: (trials, n), as for `Sources.land`.
        dark_modes: each trial's modes with a dark count, padded with `NOWHERE`.
    """

    columns: Ints
    common: SourceCounts
    distinguishable: SourceCounts
    second: SourceCounts | None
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


class AllowedTotals:
    """The numbers of photons and of dark counts, given that their total is in `Detection.arrivals`.

    Entry a of `log_photons` is the log-probability that a photons survive in a lab's trial.

    Attributes:
        probability: the probability that a lab's trial has such a total.
    """

    def __init__(self, experiment: Experiment, detection: Detection, log_photons: Floats) -> None:
        self._dark = DarkCounts(experiment, detection.most_dark)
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

    @functools.cached_property
    def most_dark(self) -> int:
        """The most dark counts that such a trial has."""
        return int(np.flatnonzero(self._joint.any(axis=1))[-1])

    def draw_totals(self, for_numbers: Floats, for_modes: Floats) -> tuple[Indices, Ints]:
        """Returns each trial's number of photons, and the modes of its dark counts.

        The uniforms are (trials,) and (`most_dark`, trials).
        """
        cumulative = self._joint.cumsum()
        cells = np.searchsorted(cumulative / cumulative[-1], for_numbers, side="right")
        dark_counts, photons = np.divmod(cells, self._joint.shape[1])
        return photons, self._dark.place(dark_counts, for_modes)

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


class Coincidences(AllowedTotals):
    """An experiment's sources and dark counts, given that their total is allowed."""

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        check_supported(
            experiment.settings.features,
            COINCIDENCE_FEATURES,
            f"with detected, {SAMPLING}",
            "use min_photons in place of detected",
        )
        self._experiment = experiment
        self._most_photons = _most_photons(experiment, detection.arrivals)
        self._emissions = emissions = Emissions.of(experiment, self._most_photons)
        self._picks_sources = emissions.picks_sources
        self._log_emissions = emissions.log_weights
        self._possible = (self._log_emissions > -np.inf).any(axis=0)  # only these are drawn
        # What each emission supplies: a source, if the active ones are drawn here, and photons.
        chosen = emissions.active & self._picks_sources
        self._supplied = np.column_stack([chosen, emissions.photons]).tolist()
        self._most_from_one = int(emissions.photons.max())
        self._log_weights = self._total_weights()

        log_photons = self._log_weights[0, -1]
        if self._most_photons == experiment.most_photons:
            log_photons = log_photons - np.logaddexp.reduce(log_photons)
        elif self._picks_sources:  # each choice of the sources has a weight of 1 in all
            choices = math.comb(len(self._log_emissions), experiment.photons)
            log_photons = log_photons - math.log(choices)
        super().__init__(experiment, detection, log_photons)

    def source_distributions(self) -> Floats:
        """Returns (sources, most + 1): the probability that so many of a source's photons survive.

        With scattershot it has all the sources, and one that is not chosen has no photon.
        """
        photons, steps = self._emissions.photons[self._possible], self._steps
        chances = np.zeros(self._log_weights[0].size)  # of each state, before a source
        chances[-self._joint.shape[1] :] = self._joint.sum(axis=0)
        table = np.zeros((len(self._boundaries), 1 + photons.max()))
        for row, boundaries in zip(table, self._boundaries, strict=True):
            (states,) = np.nonzero(chances)
            joint = np.diff(boundaries[:, states], axis=0, prepend=0, append=1) * chances[states]
            row[:] = np.bincount(photons, joint.sum(axis=1))
            later = (states - steps[:, None]).clip(0)
            chances = np.bincount(later.ravel(), joint.ravel(), len(chances)).astype(float)
        if len(table) < (sources := len(self._experiment.photon_columns)):
            each = table.sum(axis=0) / sources
            each[0] += 1 - len(table) / sources
            return np.tile(each, (sources, 1))
        return table

    @property
    def uniforms(self) -> int:
        """The number of uniforms that a trial needs."""
        return 1 + len(self._log_emissions) + self.most_dark

    def _total_weights(self) -> Floats:
        """Returns [j, l, a]: the log-weight that the sources from j on supply a photons.

        Here l of those sources are active. If the active sources are not drawn here, l is always 0.
        """
        experiment = self._experiment
        active = experiment.photons if self._picks_sources else 0
        shape = len(self._log_emissions) + 1, active + 1, self._most_photons + 1
        check_fits(
            max(200, 30 * self._log_emissions.shape[1]) * math.prod(shape),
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
        most = self._most_from_one
        padded = np.full((active + 1, photons + most), -np.inf)
        padded[1:, most:] = later_weights
        shifted = [
            padded[1 - chosen : 1 - chosen + active, most - sent : most - sent + photons]
            for chosen, sent in self._supplied
        ]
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
                tables.append(np.ascontiguousarray(cumulative[:-1] / cumulative[-1]))
        return tables

    @functools.cached_property
    def _steps(self) -> Indices:
        """How far each possible emission lowers a trial's state, as `draw` defines it."""
        steps: Indices = np.array(self._supplied)[self._possible] @ (self._joint.shape[1], 1)
        return steps

    def draw(self, draws: Draws) -> Survivors:
        """Returns what the sources and the dark counts do in each trial."""
        experiment, sources = self._experiment, len(self._log_emissions)
        uniforms = draws.uniforms(Purpose.COINCIDENCES, self.uniforms).T
        state, dark_modes = self.draw_totals(uniforms[0], uniforms[1 + sources :])

        # A trial's state is the number of photons (and of active sources) that its remaining
        # sources must still supply, as an index into the tables of `_boundaries`.
        state += experiment.photons * self._joint.shape[1] * self._picks_sources
        emissions = np.empty((sources, len(draws)), np.int16)
        for j, boundaries in enumerate(self._boundaries):
            emissions[j] = pick_early(boundaries, state, np.ascontiguousarray(uniforms[1 + j]))
            state -= self._steps.take(emissions[j])

        shape = len(draws), experiment.photons
        by_trial = np.ascontiguousarray(emissions.T, np.intp)
        if self._picks_sources:
            is_active = self._emissions.active[self._possible][by_trial]
            columns = np.nonzero(is_active)[1].astype(np.int32).reshape(shape)
            by_trial = by_trial[is_active].reshape(shape)
        elif experiment.settings.scattershot:
            columns = random_subsets(draws, experiment.photons, len(experiment.photon_columns))
        else:
            columns = experiment.photon_columns[None].repeat(len(draws), axis=0)
        common, distinguishable, *more = self._emissions.entering[:, self._possible].take(
            by_trial, 1
        )
        return Survivors(columns, common, distinguishable, more[0] if more else None, dark_modes)


def _most_photons(experiment: Experiment, arrivals: range) -> int:
    """Returns the most photons that ever enter the isometry, in a trial with such a total."""
    if experiment.photon_numbers is None:
        return experiment.most_photons
    most = min(experiment.most_photons, arrivals.stop - 1)
    if arrivals.stop - 1 > MAX_PHOTONS:
        most = min(most, most_entering(experiment, arrivals.start))
    if most >= LAST_TOTAL:
        raise InputError(
            f"with these photon_numbers, over {LAST_TOTAL:,} photons may enter the interferometer, "
            f"but the limit is {MAX_PHOTONS}; use fewer or weaker sources, or more loss."
        )
    return most
