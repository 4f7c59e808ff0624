"""Each event's probability for identical photons and for distinguishable ones."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math

import numpy as np
from scipy import special

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Ints
from .._engines.selector import EngineSelector
from .._exact.identical import log_probabilities
from .._exact.stacks import Outcomes
from .._exact.transitions import log_transitions
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .._model.settings import Settings
from .._sums.outcome_plan import outcome_work
from .._sums.repeats import LOG_FACTORIALS, log_mu
from .events import Events, mean_survival, source_columns, transfer_matrix
from .hypotheses import charged

# An event that lacks photons is less informative. It gets probabilities only if the work would pay
# for this many such events.
_MIN_EVENTS = 1000
_BLOCK_EVENTS = 2**16


class Likelihoods:
    """The probabilities of events in one experiment, with all its loss and no other imperfection.

    A click may hide several photons, so an event's probability is a sum over all the outcomes that
    give its clicks. Where that is too expensive, each click is taken as one photon. `work` is the
    limit for one set of events.
    """

    def __init__(self, experiment: Experiment, selector: EngineSelector, work: float) -> None:
        self._selector = selector
        self._work = work
        self._n = experiment.photons
        self._only_clicks = experiment.settings.detectors._only_clicks
        # Each source counts as one of single photons, so the brightest must not exceed one.
        brightness = Emitted.of(experiment).means / experiment.occupations
        brightness /= brightness.max(initial=1)
        self._transfer = transfer_matrix(experiment) * np.sqrt(brightness)
        self._lost = (1 - (np.abs(self._transfer) ** 2).sum(axis=0)).clip(0)
        self._lossy = bool((self._lost > 1e-5).any())
        # All other features are dropped on purpose. These probabilities are only scores, which the
        # tests compare with those of exact samples of the real device. The one test that takes them
        # as exact, `forbidden_outcomes`, lists the features for which they are.
        settings = Settings(self._lossy, scattershot=experiment.settings.scattershot)
        self._experiment = dataclasses.replace(
            experiment, settings=settings, occupied=self._transfer
        )

    def work(self, sizes: Indices) -> Floats:
        """Returns the work of an event of each of these sizes, or 0 if it gets no probabilities."""
        by_size = np.zeros(sizes.max(initial=0) + 1)
        for size in np.unique(sizes).tolist():
            by_size[size] = self._work_of_sum(size, self._arrivals(size))
        return by_size[sizes]

    def why_no_probabilities(self, sizes: Indices) -> str:
        """Returns why most events of these `sizes` get no probabilities, worded for `LeftOut`."""
        size = int(np.median(sizes[self.work(sizes) == 0]))
        if not size:
            return "too few events hold a photon"
        if size > self._n:
            return f"most events have more photons than the {self._n} of the input"
        if self._lossy or self._only_clicks:
            return f"the permanents of events with {size} photons cost more than the budget allows"
        return "too few events show all their photons"

    def log_probabilities(self, events: Events) -> tuple[Floats, Floats]:
        """Returns each event's log-probability for identical and for distinguishable photons.

        Each result is (events,), and is NaN for an event whose `work` is 0.
        """
        log_values = np.full((2, len(events)), np.nan)
        sizes = events.sizes
        for size in np.unique(sizes).tolist():
            if not (arrivals := self._arrivals(size)):
                continue
            (places,) = np.nonzero(sizes == size)
            assignments = self._assignments(size, arrivals)
            step = max(1, _BLOCK_EVENTS // len(assignments))
            for block in np.split(places, range(step, len(places), step)):
                log_values[:, block] = self._summed(events[block], size, assignments)
        # Rounding cannot tell 0 from a tiny probability, so all those below a floor are made equal.
        floor = -2 * LOG_FACTORIALS[self._n] - self._n * np.log(len(self._transfer)) - 100
        floor = floor + sizes * np.log(mean_survival(self._transfer))
        ideal, classical = log_values
        forbidden = classical < floor
        ideal = np.where(forbidden, floor - 60, np.maximum(ideal, classical - 60))
        return ideal, np.maximum(classical, floor)

    @functools.cached_property
    def _work_by_size(self) -> dict[int, float]:
        """The work of one outcome, for each number of photons that gets permanents."""
        n = self._n
        columns = self._experiment.photon_columns[None, :n]
        lossy_rows = {size: n + size for size in range(n * self._lossy)} | {n: 0}
        works = {
            size: charged(outcome_work(self._transfer, columns, rows, self._selector.methods))
            for size, rows in lossy_rows.items()
        }
        most = self._work / _MIN_EVENTS
        return {size: work for size, work in works.items() if work <= most or size == n}

    def _arrivals(self, size: int) -> list[int]:
        """Returns the numbers of arriving photons to sum over, for an event of this size."""
        if self._only_clicks and 0 < size < self._n:
            hidden = list(range(size if self._lossy else self._n, self._n + 1))
            is_known = self._work_by_size.keys() >= set(hidden)
            if is_known and self._work_of_sum(size, hidden) <= self._work / _MIN_EVENTS:
                return hidden
        return [size] if size in self._work_by_size else []

    def _work_of_sum(self, size: int, arrivals: list[int]) -> float:
        """Returns the work of all the outcomes that an event of this size is summed over."""
        return sum(
            (math.comb(k - 1, k - size) if k else 1) * self._work_by_size[k] for k in arrivals
        )

    def _assignments(self, size: int, arrivals: list[int]) -> Indices:
        """Returns every assignment of the n photons to the `size` clicks of an event.

        The result is (assignments, n). An entry is the index of a click, or `size` for a lost
        photon.
        """
        clicks = range(size)
        assignments = [
            [*sorted([*clicks, *hidden]), *[size] * (self._n - photons)]
            for photons in arrivals
            for hidden in itertools.combinations_with_replacement(clicks, photons - size)
        ]
        return np.array(assignments, np.intp).reshape(len(assignments), self._n)

    def _summed(self, events: Events, size: int, assignments: Indices) -> Floats:
        """Returns (2, events): both log-probabilities, summed over the `assignments`."""
        clicks = np.pad(events.modes[:, :size], ((0, 0), (0, 1)), constant_values=-1)
        modes = clicks[:, assignments].reshape(len(events) * len(assignments), self._n)
        inputs = None if events.inputs is None else events.inputs.repeat(len(assignments), axis=0)
        ideal = log_probabilities(
            self._experiment, Outcomes(modes, inputs), self._selector, no_progress
        )
        classical = self._log_classical(modes, source_columns(self._experiment, inputs))
        both = np.reshape([ideal, classical], (2, len(events), len(assignments)))
        with np.errstate(divide="ignore"):
            return np.asarray(special.logsumexp(both, axis=2))

    def _log_classical(self, modes: Ints, columns: Ints) -> Floats:
        """Returns log-probabilities of distinguishable photons, which follow Per |a|^2.

        One extra mode collects all the lost photons.
        """
        intensities: Complexes = np.vstack([np.abs(self._transfer) ** 2, self._lost]) + 0j
        modes = np.where(modes < 0, np.int32(len(self._transfer)), modes)
        squared = log_transitions(intensities, modes, columns, self._selector, no_progress)
        return (squared + log_mu(columns) - log_mu(modes)) / 2
