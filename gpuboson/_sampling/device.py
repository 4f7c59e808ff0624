"""Trials of a real device: the sources, then Algorithm B, then the detectors."""

from __future__ import annotations

import functools

import numpy as np

from .._base.progress import split_progress
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.sources import NOWHERE, Photons, Sources
from .algorithm_b import EarlyStops, algorithm_b
from .interferometer import Interferometer
from .trials import Trials


class Device:
    """An experiment with loss, noise, imperfect detectors, scattershot or post-selection.

    Attributes:
        selective: whether any trial can be rejected.
        numbers_a_trial: about how many uniforms and modes the host holds for each.
    """

    def __init__(self, experiment: Experiment, interferometer: Interferometer) -> None:
        self._experiment = experiment
        self._interferometer = interferometer
        self._sources = Sources(experiment)
        self._detection = Detection(experiment)
        self.selective = self._detection.selective
        self.numbers_a_trial = experiment.photons
        if not experiment.ideal:
            self.numbers_a_trial = 4 * experiment.photons + self._detection.uniforms

    def run_trials(self, engine: Engine, draws: Draws, on_progress: ProgressCallback) -> Trials:
        """Returns what the detectors report in the trials that have these random numbers."""
        experiment = self._experiment
        photons = self._sources.fire(draws)
        inputs = None
        if experiment.settings.scattershot:
            inputs = experiment.occupied_columns.astype(np.int32)[photons.columns]
        if experiment.ideal and not self.selective:
            found = algorithm_b(self._interferometer, engine, photons.columns, draws, on_progress)
            return Trials(found.modes, found.probabilities, inputs, np.ones(len(draws), bool))

        arrivals, probabilities, finished = self._arrivals(engine, photons, draws, on_progress)
        reported = self._detection.report(arrivals)[:, : self._detection.width]
        accepted = finished & self._detection.may_be_accepted(reported, 0)
        modes = np.where(reported < NOWHERE, reported, np.int32(-1))
        return Trials(modes, probabilities if experiment.ideal else None, inputs, accepted)

    def _arrivals(
        self, engine: Engine, photons: Photons, draws: Draws, on_progress: ProgressCallback
    ) -> tuple[Ints, Floats, Mask]:
        """Returns where everything lands, Algorithm B's probabilities, and which trials finished.

        Dark counts and distinguishable photons are cheap, so they come first, and a trial that they
        rule out is never summed. The others are grouped by their number of interfering photons.
        """
        detection = self._detection
        common = np.ones(photons.columns.shape, bool) if photons.common is None else photons.common
        others = detection.dark_counts(draws)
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
        planner = self._interferometer.planner
        works = {
            n: int(trials_by_photons[n]) * (1 + planner.shot_work(n, engine.can_sweep))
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
            found = algorithm_b(
                self._interferometer, engine, columns, draws[group], group_progress, stops
            )
            places = group[found.trials]
            arrivals[places, :n] = found.modes
            probabilities[places] = found.probabilities
            finished[places] = True
        return arrivals, probabilities, finished

    def _may_be_accepted(self, others: Ints, photons: int, trials: Indices, drawn: Ints) -> Mask:
        """Judges trials part of the way through their `photons` stages, with their `others`."""
        so_far = self._detection.report(np.hstack([drawn, others[trials]]))
        return self._detection.may_be_accepted(so_far, photons - drawn.shape[1])
