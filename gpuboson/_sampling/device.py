"""Trials of a real device: the sources, then the sampling algorithm, then the detectors."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.memory import count_text
from .._base.progress import say, split_progress
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.trial_plans import TrialPlan
from .._model.coincidences import Coincidences
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.sources import NOWHERE, Photons, Sources
from .algorithm import Algorithm, EarlyStops
from .enumerated import EnumeratedSampler, is_enumerated
from .interferometer import Interferometer
from .trials import Trials

_WORK_PER_SOURCE = 300  # the work of the uniforms and the bookkeeping for one source in one trial
_LEAST_ADVISED_SPEEDUP = 10


class Device:
    """Runs the trials of a job with loss, noise, imperfect detectors, scattershot or selection.

    It also runs those of any stack. `Job` describes the arguments.

    Attributes:
        selective: whether post-selection can reject a trial.
        numbers_per_trial: about how many uniforms and modes the host holds in memory for one trial.
        coincidences: with ``detected``, draws only the trials that have enough photons. Otherwise
            None.
        enumerated: for an enumerated job, draws the shots without running trials. Otherwise None.
        interferometer: the matrix that the interfering photons go through.
    """

    def __init__(self, experiment: Experiment, stack_size: int | None = None) -> None:
        self._experiment = experiment
        self._stack_size = stack_size
        self._sources = Sources(experiment)
        self._detection = Detection(experiment)
        self.selective = self._detection.selective
        self.numbers_per_trial = experiment.photons
        if not experiment.ideal:
            self.numbers_per_trial = 4 * experiment.photons + self._detection.uniforms
        self.enumerated = (
            EnumeratedSampler(experiment, self._detection) if is_enumerated(experiment) else None
        )
        self.coincidences, photon_distribution = None, None
        rules = experiment.settings.postselect
        if rules.detected is not None and self.selective and not experiment.ideal:
            self.coincidences = Coincidences(experiment, self._detection)
            photon_distribution = self.coincidences.photon_distribution
            self.numbers_per_trial = 3 * experiment.photons + self.coincidences.uniforms
        self.interferometer = Interferometer.of(experiment, photon_distribution)

    def advise_detected(self, plan: TrialPlan) -> None:
        """Tells the user if `plan` shows that ``detected`` is far faster than ``min_photons``."""
        experiment = self._experiment
        rules = experiment.settings.postselect
        if not rules.min_photons or rules.detected is not None or experiment.ideal:
            return
        try:
            coincidences = Coincidences(experiment, self._detection)
        except InputError:  # ``detected`` would be refused for this job
            return
        photons = min(
            experiment.photons, len(coincidences.photon_distribution) - 1, rules.min_photons
        )
        sum_work = plan.shot_work(photons)
        trial_work = _WORK_PER_SOURCE * (1 + experiment.photons)
        speedup = (trial_work / coincidences.probability + sum_work) / (trial_work + sum_work)
        if speedup >= _LEAST_ADVISED_SPEEDUP:
            least, rarity = rules.min_photons, _two_digit_text(1 / coincidences.probability)
            say(
                f"note: only 1 trial in {rarity} has the photons "
                f"for min_photons={least}. With PostSelect(detected=({least}, None)) or --detected "
                f"{least}: you would get different shots from the same distribution, about "
                f"{_two_digit_text(speedup)} times faster."
            )

    def run_trials(
        self, algorithm: Algorithm[Any], draws: Draws, on_progress: ProgressCallback
    ) -> Trials:
        """Returns what the detectors report in the trials that have these random numbers."""
        experiment = self._experiment
        photons, dark_modes = self.fire(draws)
        inputs = self.inputs_of(photons)
        if experiment.ideal and not self.selective:
            sampled = algorithm.sample(photons.columns, draws, on_progress)
            return Trials(sampled.modes, sampled.probabilities, inputs, np.ones(len(draws), bool))

        arrivals, probabilities, finished = self._arrivals(
            algorithm, photons, dark_modes, draws, on_progress
        )
        modes, accepted = self.detect(arrivals, draws)
        known = probabilities if experiment.ideal else None
        return Trials(modes, known, inputs, finished & accepted)

    def fire(self, draws: Draws) -> tuple[Photons, Ints]:
        """Returns each trial's photons, and the modes of its dark counts, (trials, most counts)."""
        matrices = self.matrices_of(draws)
        if self.coincidences:
            columns, common, lone_first, second, dark_modes = self.coincidences.draw(draws)
            columns = self._sources.in_matrices(columns, matrices)
            return self._sources.land(draws, columns, common, lone_first, second), dark_modes
        return self._sources.fire(draws, matrices), self._detection.dark_counts(draws)

    def matrices_of(self, draws: Draws) -> Ints | None:
        """Returns each trial's matrix among the experiment's stack, or None for one matrix."""
        if not (self._stack_size and self._experiment.is_stack):
            return None
        shots = draws.shots.view(np.int64)
        indices = shots - shots // self._stack_size * self._stack_size  # NumPy's % is far slower
        return (indices - self._experiment.first_index).astype(np.int32)

    def inputs_of(self, photons: Photons) -> Ints | None:
        """Returns each trial's input modes (trials, n) with scattershot, and otherwise None."""
        if not self._experiment.settings.scattershot:
            return None
        modes = self._experiment.occupied_columns.astype(np.int32)
        return np.tile(modes, len(self._experiment.indices))[photons.columns]

    def detect(self, arrivals: Ints, draws: Draws) -> tuple[Ints, Mask]:
        """Applies the detectors and post-selection.

        Args:
            arrivals: (trials, width), the mode of each photon and dark count, or `NOWHERE`.
            draws: the trials' random numbers.

        Returns:
            The sorted modes that each trial reports, padded with -1, and whether each trial is
                accepted.
        """
        reported = self._detection.through_pixels(self._detection.report(arrivals), draws)
        accepted = self._detection.is_accepted(reported)
        reported = reported[:, : self._detection.width]
        return np.where(reported < NOWHERE, reported, np.int32(-1)), accepted

    def _arrivals(
        self,
        algorithm: Algorithm[Any],
        photons: Photons,
        dark_modes: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
    ) -> tuple[Ints, Floats, Mask]:
        """Draws the modes in which the photons arrive at the detectors.

        Dark counts and distinguishable photons, here called the *others*, are cheap to draw. So
        they come first, and a trial that they already rule out is never summed. The remaining
        trials are grouped by their number of interfering photons.

        Returns:
            The arrivals as `detect` takes them; the probability (trials,) of the interfering
                photons' outcome; and whether each trial ran to its end.
        """
        detection = self._detection
        common = np.ones(photons.columns.shape, bool) if photons.common is None else photons.common
        others = dark_modes
        if photons.landed is not None:
            others = detection.report(np.hstack([photons.landed, others]))
        other_width = np.count_nonzero((others < NOWHERE).any(axis=0))
        others = others[:, :other_width]
        interfering = np.count_nonzero(common, axis=1)
        to_sum = detection.may_be_accepted(others, interfering)

        width = max(detection.width, common.shape[1] + other_width)
        arrivals = np.full((len(draws), width), NOWHERE, np.int32)
        arrivals[:, width - other_width :] = others
        probabilities = np.ones(len(draws))
        finished = np.zeros(len(draws), bool)

        trials_by_photons = np.bincount(interfering[to_sum])
        works = {
            n: int(trials_by_photons[n]) * (1 + algorithm.plan.shot_work(n))
            for n in np.flatnonzero(trials_by_photons).tolist()
        }
        callbacks = split_progress(on_progress, works.values())
        for n, group_progress in zip(works, callbacks, strict=True):
            group = np.flatnonzero(to_sum & (interfering == n))
            columns = photons.columns[group][common[group]].reshape(len(group), n)
            stops = None
            if self.selective:
                may_be_accepted = functools.partial(self._may_be_accepted, others[group], n)
                stops = EarlyStops(
                    may_be_accepted, detection.heralded, detection.any_photon_may_fail
                )
            sampled = algorithm.sample(columns, draws[group], group_progress, stops)
            places = group[sampled.trials]
            arrivals[places, :n] = self._spatial_modes(sampled.modes)
            probabilities[places] = sampled.probabilities
            finished[places] = True
        return arrivals, probabilities, finished

    def _spatial_modes(self, rows: Ints) -> Ints:
        """Returns the output mode that each of these rows of the interferometer belongs to."""
        rank = self.interferometer.internal_modes
        return rows if rank == 1 else rows // np.int32(rank)

    def _may_be_accepted(self, others: Ints, photons: int, trials: Indices, drawn: Ints) -> Mask:
        """Returns whether post-selection may still accept each of some unfinished trials.

        Args:
            others: the modes of the dark counts and distinguishable photons, for a group of trials.
            photons: how many photons interfere in each trial of that group.
            trials: the indices, within the group, of the trials to judge.
            drawn: (trials, k), the rows of the interferometer that they have drawn so far.
        """
        so_far = self._detection.report(np.hstack([self._spatial_modes(drawn), others[trials]]))
        return self._detection.may_be_accepted(so_far, photons - drawn.shape[1])


def _two_digit_text(number: float) -> str:
    """Returns a count as text, rounded to two significant digits."""
    return count_text(int(float(f"{number:.2g}")))
