"""Trials of a real device: the sources, then the sampling algorithm, then the detectors."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.memory import rounded_count_text
from .._base.progress import no_progress, say, split_progress
from .._base.stream import Draws, Stream
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.batch_data import UnequalShots
from .._engines.trial_plans import TrialPlan
from .._model.coincidences import AllowedTotals, Coincidences
from .._model.detection import Detection, row_counts
from .._model.experiment import Experiment
from .._model.recorded_coincidences import RecordedCoincidences
from .._model.sources import NOWHERE, Photons, Sources
from .._model.superposed_source import ConditionedSource, SuperposedSource
from .algorithm import Algorithm, EarlyStops, SampledTrials
from .enumerated import EnumeratedSampler, is_enumerated
from .interferometer import Interferometer
from .trials import Trials
from .urn_model import UrnModel

_WORK_PER_SOURCE = 300  # the work of the uniforms and the bookkeeping for one source in one trial
_LEAST_ADVISED_SPEEDUP = 10
_IMITATED_TRIALS, _LEAST_ACCEPTED = 4096, 4  # to find the acceptance rate, near the term limit
_MOST_IMITATED_NUMBERS = 2**21  # in memory at once


class Device:
    """Runs the trials of a job with loss, noise, imperfect detectors, scattershot or selection.

    It also runs those of any stack. `Job` describes the arguments.

    Attributes:
        experiment: what it simulates, with the loss written as the algorithm needs it.
        detection: the detectors and the rules of post-selection.
        selective: whether post-selection can reject a trial.
        numbers_per_trial: about how many uniforms and modes the host holds in memory for one trial.
        coincidences: with ``detected``, draws only the trials that have enough photons. Otherwise
            None.
        enumerated: for an enumerated job, draws the shots without running trials. Otherwise None.
        interferometer: the matrix that the interfering photons go through.
    """

    def __init__(self, experiment: Experiment, stack_size: int | None = None) -> None:
        self.experiment = experiment
        self._stack_size = stack_size
        self._sources: Sources | SuperposedSource
        if experiment.settings.superposition:
            self.detection = Detection(experiment)
            self._sources = SuperposedSource.of(experiment, self.detection)
        else:
            self._sources, self.detection = Sources(experiment), Detection(experiment)
        self.selective = self.detection.selective
        self.numbers_per_trial = experiment.photons
        if not experiment.ideal:
            self.numbers_per_trial = 4 * experiment.photons + self.detection.uniforms
        self.enumerated = (
            EnumeratedSampler(experiment, self.detection) if is_enumerated(experiment) else None
        )
        self.coincidences: AllowedTotals | None = None
        rules = experiment.settings.postselect
        if isinstance(self._sources, SuperposedSource):
            self.coincidences = self._sources.totals
            superposed = None if self.enumerated else self._sources
            self.interferometer = Interferometer.of(experiment, superposed=superposed)
        elif rules.detected is not None and self.selective and not experiment.ideal:
            kind = Coincidences if experiment.recorded is None else RecordedCoincidences
            self.coincidences = coincidences = kind(experiment, self.detection)
            self.numbers_per_trial = 3 * experiment.photons + coincidences.uniforms
            self.interferometer = Interferometer.of(experiment, coincidences)
        else:
            self.interferometer = Interferometer.of(experiment)
        if experiment.photon_numbers is not None:  # each photon has a place, besides each source
            self.numbers_per_trial += max(self.interferometer.supply.sources, self.detection.width)
        # Each of a shot's trials may have too many photons. A stack's matrices differ in their
        # rates, so it allows for ``max_trials``, or else each matrix gets a job of its own.
        is_judged = self.selective and not experiment.is_stack
        if is_judged and self.interferometer.limit_depends_on_trials():
            accepted = self.imitate(UrnModel(self.interferometer), range(_IMITATED_TRIALS))
            if accepted >= _LEAST_ACCEPTED:
                self.interferometer.expect_trials(
                    min(_IMITATED_TRIALS / accepted, rules.max_trials)
                )

    def imitate(self, model: UrnModel, trials: range) -> int:
        """Runs these trials of one matrix with the model, and returns how many are accepted."""
        size = 1 + _MOST_IMITATED_NUMBERS // (1 + self.numbers_per_trial)
        accepted = 0
        for first in range(0, len(trials), size):
            draws = Draws.first_attempts(Stream(0), trials[first : first + size])
            accepted += int(np.count_nonzero(self.run_trials(model, draws, no_progress).accepted))
        return accepted

    def advise_detected(self, plan: TrialPlan) -> None:
        """Tells the user if `plan` shows that ``detected`` is far faster than ``min_photons``."""
        experiment = self.experiment
        rules = experiment.settings.postselect
        if not rules.min_photons or rules.detected is not None or experiment.ideal:
            return
        if self.enumerated:
            return
        try:
            coincidences = (
                ConditionedSource(experiment, self.detection).totals
                if experiment.settings.superposition
                else Coincidences(experiment, self.detection)
            )
        except InputError:  # ``detected`` would be refused for this job
            return
        most = self.interferometer.supply.sources
        photons = min(most, len(coincidences.photon_distribution) - 1, rules.min_photons)
        sum_work = plan.shot_work(photons)
        trial_work = _WORK_PER_SOURCE * (1 + experiment.photons)
        speedup = (trial_work / coincidences.probability + sum_work) / (trial_work + sum_work)
        if speedup >= _LEAST_ADVISED_SPEEDUP:
            least, rarity = rules.min_photons, rounded_count_text(1 / coincidences.probability, 2)
            say(
                f"note: only 1 trial in {rarity} has the photons "
                f"for min_photons={least}. With PostSelect(detected=({least}, None)) or --detected "
                f"{least}: you would get different shots from the same distribution, about "
                f"{rounded_count_text(speedup, 2)} times faster."
            )

    def run_trials(
        self,
        algorithm: Algorithm[Any],
        draws: Draws,
        on_progress: ProgressCallback,
        with_paths: bool = False,
    ) -> Trials:
        """Returns what the detectors report in the trials that have these random numbers."""
        experiment = self.experiment
        photons, dark_modes = self.fire(draws)
        inputs = self.inputs_of(photons)

        def result(modes: Ints, known: Floats | None, accepted: Mask, rows: Ints) -> Trials:
            paths = {"rows": rows, **vars(photons)} if with_paths else {}
            return Trials(modes, known, inputs, accepted, **paths)

        if experiment.ideal and photons.common is None and not self.selective:
            _, modes, known = algorithm.sample(photons.columns, draws, on_progress)
            return result(modes, known, np.ones(len(draws), bool), modes)

        columns, common = photons.interfering()
        others = [dark_modes] if photons.landed is None else [photons.landed, dark_modes]
        rows, probabilities, remaining = algorithm.sample_short(
            columns, common, draws, self.selective
        )
        finished = np.ones(len(draws), bool)
        if len(remaining):
            left = _as_slice(remaining, len(draws))
            finished[left] = False
            groups = self._sample_in_groups(
                algorithm,
                UnequalShots(columns[left], common[left], row_counts(common[left])),
                [part[left] for part in others],
                draws[left],
                on_progress,
            )
            for sampled in groups:
                places = _as_slice(remaining[sampled.trials], len(draws))
                rows[places, : sampled.modes.shape[1]] = sampled.modes
                probabilities[places] = sampled.probabilities
                finished[places] = True
        modes, accepted = self.detection.detect([self._spatial_modes(rows), *others], draws)
        return result(modes, probabilities if experiment.ideal else None, finished & accepted, rows)

    def fire(self, draws: Draws) -> tuple[Photons, Ints]:
        """Returns each trial's photons, and the modes of its dark counts, (trials, most counts)."""
        matrices = self.matrices_of(draws)
        if isinstance(self._sources, SuperposedSource):
            return self._sources.fire(draws, matrices)
        if isinstance(self.coincidences, Coincidences):
            columns, common, lone, second, dark_modes = self.coincidences.draw(draws)
            columns = self._sources.in_matrices(columns, matrices)
            return self._sources.land(draws, columns, common, lone, second), dark_modes
        return self._sources.fire(draws, matrices), self.detection.dark_counts(draws)

    def matrices_of(self, draws: Draws) -> Ints | None:
        """Returns each trial's matrix among the experiment's stack, or None for one matrix."""
        if not (self._stack_size and self.experiment.is_stack):
            return None
        shots = draws.shots.view(np.int64)
        indices = shots - shots // self._stack_size * self._stack_size  # NumPy's % is far slower
        return (indices - self.experiment.first_index).astype(np.int32)

    def inputs_of(self, photons: Photons) -> Ints | None:
        """Returns each trial's input modes (trials, n) with scattershot, and otherwise None."""
        if not self.experiment.settings.scattershot:
            return None
        modes = self.experiment.occupied_columns.astype(np.int32)
        return np.tile(modes, len(self.experiment.indices))[photons.columns]

    def _sample_in_groups(
        self,
        algorithm: Algorithm[Any],
        shots: UnequalShots,
        others: list[Ints],
        draws: Draws,
        on_progress: ProgressCallback,
    ) -> Iterator[SampledTrials]:
        """Samples the interfering photons of trials, in groups that have equally many.

        The trials that the algorithm joins, as it does on a GPU, make one group.

        Args:
            algorithm: samples each group.
            shots: the interfering photons.
            others: the modes of the dark counts and the distinguishable photons. A trial that they
                already rule out is never summed.
            draws: the trials' random numbers.
            on_progress: is called with the fraction that is done.

        Yields:
            The trials of each group that ran to their end.
        """
        detection, interfering = self.detection, shots.photons
        to_sum = np.ones(len(draws), bool)
        if self.selective:
            reported = detection.report(others, draws.stream.threads)
            reported = reported[:, : np.count_nonzero((reported < NOWHERE).any(axis=0))]
            to_sum = detection.may_be_accepted(reported, interfering)

        trials_by_photons = np.bincount(interfering[to_sum])
        numbers = np.flatnonzero(trials_by_photons).tolist()
        # Joined trials have no reproducible probabilities, which only an ideal job reports.
        joined = 0
        if not self.experiment.ideal:
            joined = next((n for n in reversed(numbers) if n and algorithm.joins(n)), 0)
        works: dict[int, float] = collections.defaultdict(float)
        for n in numbers:
            works[max(n, joined)] += int(trials_by_photons[n]) * (1 + algorithm.plan.shot_work(n))
        callbacks = split_progress(on_progress, works.values())
        for n, group_progress in zip(works, callbacks, strict=True):
            indices = np.flatnonzero(to_sum & (np.maximum(interfering, joined) == n))
            group = _as_slice(indices, len(draws))
            own, stops = shots[group], None
            if self.selective:
                judge = functools.partial(self._may_be_accepted, reported[group], own.photons)
                stops = EarlyStops(judge, detection.heralded, detection.any_photon_may_fail)
            if 0 < n == joined:
                sampled = algorithm.sample_unequal(own, draws[group], group_progress, stops)
            else:
                columns = own.columns[own.present].reshape(len(indices), n)
                sampled = algorithm.sample(columns, draws[group], group_progress, stops)
            yield sampled._replace(trials=indices[sampled.trials])

    def _spatial_modes(self, rows: Ints) -> Ints:
        """Returns the output mode that each of these rows of the interferometer belongs to."""
        rank = self.interferometer.internal_modes
        return rows if rank == 1 else np.where(rows < NOWHERE, rows // np.int32(rank), rows)

    def _may_be_accepted(
        self, others: Ints, photons: Indices, trials: Indices, drawn: Ints
    ) -> Mask:
        """Returns whether post-selection may still accept each of some unfinished trials.

        Args:
            others: the modes of the dark counts and distinguishable photons, for a group of trials.
            photons: how many photons interfere in each trial of that group.
            trials: the indices, within the group, of the trials to judge.
            drawn: (trials, k), the rows of the interferometer that they have drawn so far.
        """
        still_to_land = photons[trials] - drawn.shape[1]
        # A joined trial may have ended already. It is judged only once, by the detectors.
        running = _as_slice(np.flatnonzero(still_to_land > 0), len(trials))
        arrivals = [self._spatial_modes(drawn[running]), others[trials[running]]]
        wanted = np.ones(len(trials), bool)
        wanted[running] = self.detection.may_be_accepted(
            self.detection.report(arrivals), still_to_land[running]
        )
        return wanted


def _as_slice(indices: Indices, count: int) -> Indices | slice:
    """Returns ascending indices below `count`, as a slice if they are all: it copies nothing."""
    return slice(None) if len(indices) == count else indices
