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

_WORK_PER_SOURCE = 300  # of a trial's uniforms and bookkeeping, in the plan's units
_ADVISED_GAIN = 10


class Device:
    """An experiment with loss, noise, imperfect detectors, scattershot or post-selection.

    Attributes:
        selective: whether any trial can be rejected.
        numbers_per_trial: about how many uniforms and modes the host holds for each.
        coincidences: with ``detected``, what draws only the trials that have enough photons.
        enumerated: for a small job with ``detected``, what draws the shots without any trial.
        interferometer: what the interfering photons go through.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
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
        """Tells the user if ``detected`` would be far faster than ``min_photons``, by `plan`."""
        experiment = self._experiment
        rules = experiment.settings.postselect
        if not rules.min_photons or rules.detected is not None or experiment.ideal:
            return
        try:
            coincidences = Coincidences(experiment, self._detection)
        except InputError:  # so it would be no help
            return
        photons = min(
            experiment.photons, len(coincidences.photon_distribution) - 1, rules.min_photons
        )
        sum_work = plan.shot_work(photons)
        trial_work = _WORK_PER_SOURCE * (1 + experiment.photons)
        gain = (trial_work / coincidences.probability + sum_work) / (trial_work + sum_work)
        if gain >= _ADVISED_GAIN:
            least = rules.min_photons
            say(
                f"note: only 1 trial in {_roughly(1 / coincidences.probability)} has the photons "
                f"for min_photons={least}. With PostSelect(detected=({least}, None)) or --detected "
                f"{least}: you would get different shots from the same distribution, about "
                f"{_roughly(gain)} times faster."
            )

    def run_trials(
        self, algorithm: Algorithm[Any], draws: Draws, on_progress: ProgressCallback
    ) -> Trials:
        """Returns what the detectors report in the trials that have these random numbers."""
        experiment = self._experiment
        photons, dark_modes = self.fire(draws)
        inputs = self.inputs_of(photons)
        if experiment.ideal and not self.selective:
            found = algorithm.sample(photons.columns, draws, on_progress)
            return Trials(found.modes, found.probabilities, inputs, np.ones(len(draws), bool))

        arrivals, probabilities, finished = self._arrivals(
            algorithm, photons, dark_modes, draws, on_progress
        )
        modes, accepted = self.detect(arrivals, draws)
        known = probabilities if experiment.ideal else None
        return Trials(modes, known, inputs, finished & accepted)

    def fire(self, draws: Draws) -> tuple[Photons, Ints]:
        """Returns each trial's photons, and the modes of its dark counts."""
        if self.coincidences:
            columns, common, lone_first, second, dark_modes = self.coincidences.draw(draws)
            return self._sources.land(draws, columns, common, lone_first, second), dark_modes
        return self._sources.fire(draws), self._detection.dark_counts(draws)

    def inputs_of(self, photons: Photons) -> Ints | None:
        """Returns each trial's input modes, if they vary."""
        if not self._experiment.settings.scattershot:
            return None
        return self._experiment.occupied_columns.astype(np.int32)[photons.columns]

    def detect(self, arrivals: Ints, draws: Draws) -> tuple[Ints, Mask]:
        """Returns the sorted modes that each trial reports, and whether it is kept."""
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
        """Returns the arrivals' modes, the algorithm's probabilities, and which trials finished.

        Dark counts and distinguishable photons are cheap, so they come first, and a trial that they
        rule out is never summed. The others are grouped by their number of interfering photons.
        """
        detection = self._detection
        common = np.ones(photons.columns.shape, bool) if photons.common is None else photons.common
        others = dark_modes
        if photons.landed is not None:
            others = detection.report(np.hstack([photons.landed, others]))
        most_others = np.count_nonzero((others < NOWHERE).any(axis=0))
        others = others[:, :most_others]
        interfering = np.count_nonzero(common, axis=1)
        to_sum = detection.may_be_accepted(others, interfering)

        width = max(detection.width, common.shape[1] + most_others)
        arrivals = np.full((len(draws), width), NOWHERE, np.int32)
        arrivals[:, width - most_others :] = others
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
            found = algorithm.sample(columns, draws[group], group_progress, stops)
            places = group[found.trials]
            arrivals[places, :n] = self._spatial(found.modes)
            probabilities[places] = found.probabilities
            finished[places] = True
        return arrivals, probabilities, finished

    def _spatial(self, rows: Ints) -> Ints:
        """Returns the modes of these rows of the interferometer."""
        rank = self.interferometer.internal_modes
        return rows if rank == 1 else rows // np.int32(rank)

    def _may_be_accepted(self, others: Ints, photons: int, trials: Indices, drawn: Ints) -> Mask:
        """Judges trials part of the way through their `photons` stages, with their `others`."""
        so_far = self._detection.report(np.hstack([self._spatial(drawn), others[trials]]))
        return self._detection.may_be_accepted(so_far, photons - drawn.shape[1])


def _roughly(number: float) -> str:
    return count_text(int(float(f"{number:.2g}")))
