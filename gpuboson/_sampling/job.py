"""An experiment with a seed: makes any of its shots, from the sources to the detectors."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator

import numpy as np

from .._base.progress import no_progress, progress_between, split_progress
from .._base.stream import Draws, Stream
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._model.detection import Detection
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.shots import JobDescription, ShotTable
from .._model.sources import NOWHERE, Photons, Sources
from .._sums import plan
from .algorithm_b import algorithm_b
from .interferometer import Interferometer
from .trials import PostSelection, RejectedAttempts, Trials

BATCH_SECONDS = 0.25  # how often results are handed on
_MOST_NUMBERS = 2**19  # uniforms or modes that the host holds for one round of trials


class Job:
    """Makes shots by their numbers, a fraction of a second at a time. Threads may share one.

    All that it remembers between calls is how large its batches should be, which changes no shot.

    Attributes:
        description: what its shots say of their job.
        work: the mean work of a trial that runs to its end, as the plan counts it.

    Raises:
        InputError: a shot could pass the limits, or post-selection cannot succeed.
    """

    def __init__(self, experiment: Experiment, seed: int, threads: int) -> None:
        self.experiment = experiment
        self.description = JobDescription.of(experiment, seed)
        self._stream = Stream(seed, threads)
        self._interferometer = Interferometer(
            scaled_for_bunching(experiment.isometry, experiment.occupations)
        )
        self.work = self._checked_work()
        self._sources = Sources(experiment)
        self._detection = Detection(experiment)
        self._selection = None
        if self._detection.selective:
            self._selection = PostSelection(self._stream, experiment.settings.postselect.max_trials)
        self._round_sizes: dict[Engine, int] = {}

    def _checked_work(self) -> float:
        outline = self._interferometer.outline
        sources = self.experiment.photons
        highest_chance = mean_chance = 1.0
        if sources and not self.experiment.ideal:
            chances = self.experiment.interfering()[self.experiment.photon_columns]
            highest_chance, mean_chance = float(chances.max()), float(chances.mean())
        plan.check_shot(outline, sources, highest_chance)
        return plan.trial_work(outline, sources, mean_chance)

    def batch_size(self, engine: Engine) -> int:
        """Returns how many shots take about `BATCH_SECONDS`, or 1 if one takes longer."""
        trials = self._round_size(engine)
        return min(trials, self._selection.shots_from(trials)) if self._selection else trials

    def batches(
        self,
        engine: Engine,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        earlier: RejectedAttempts | None = None,
    ) -> Iterator[ShotTable]:
        """Yields the shots with these numbers in batches: at least one, though it be empty.

        Args:
            engine: what does the arithmetic.
            shots: their numbers in the seed's stream.
            on_progress: is told how many are done, with fractions of a shot.
            earlier: with post-selection, the attempts that an earlier process saw rejected.
        """
        done = 0
        while True:
            numbers = shots[done : done + self.batch_size(engine)]
            batch_progress = progress_between(on_progress, done, done + len(numbers))
            yield self.make_batch(engine, numbers, batch_progress, earlier)
            done += len(numbers)
            on_progress(done)
            if done == len(shots):
                return

    def make_batch(
        self,
        engine: Engine,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        earlier: RejectedAttempts | None = None,
    ) -> ShotTable:
        """Returns one batch, of at most `batch_size` shots. Its progress runs from 0 to 1."""
        numbers = np.arange(shots.start, shots.stop, dtype=np.uint64)
        if self._selection and shots:
            trials, attempts = self._selection.first_accepted(
                numbers,
                earlier or RejectedAttempts(),
                functools.partial(self._run_trials, engine),
                functools.partial(self._round_size, engine),
                on_progress,
            )
        else:
            trials = self._run_trials(engine, Draws(self._stream, numbers), on_progress)
            attempts = None
        made = len(shots) if attempts is None else int(attempts.sum())
        arrays = trials.modes, trials.probabilities, trials.inputs
        table = ShotTable(self.description, *arrays, engine.name, made, shots.start)
        table._attempts = attempts
        return table

    def _run_trials(self, engine: Engine, draws: Draws, on_progress: ProgressCallback) -> Trials:
        """Runs one round of trials: the sources, then Algorithm B, then the detectors."""
        started = time.perf_counter()
        experiment = self.experiment
        photons = self._sources.fire(draws)
        inputs = None
        if experiment.settings.scattershot:
            inputs = np.flatnonzero(experiment.input_state).astype(np.int32)[photons.columns]

        if experiment.ideal and not self._selection:
            found = algorithm_b(self._interferometer, engine, photons.columns, draws, on_progress)
            trials = Trials(found.modes, found.probabilities, inputs, np.ones(len(draws), bool))
        else:
            arrivals, probabilities, finished = self._arrivals(engine, photons, draws, on_progress)
            reported = self._detection.report(arrivals)[:, : self._detection.width]
            accepted = finished & self._detection.may_be_accepted(reported, 0)
            modes = np.where(reported < NOWHERE, reported, np.int32(-1))
            trials = Trials(modes, probabilities if experiment.ideal else None, inputs, accepted)

        if 2 * len(draws) > self._round_size(engine):  # a small round says little of the speed
            seconds = time.perf_counter() - started + 1e-9
            self._set_round_size(engine, len(draws) * min(8, BATCH_SECONDS / seconds))
        return trials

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
        works = {
            n: int(trials_by_photons[n]) * (1 + self._interferometer.plan(n).work)
            for n in np.flatnonzero(trials_by_photons).tolist()
        }
        for n, group_progress in zip(
            works, split_progress(on_progress, works.values()), strict=True
        ):
            group = np.flatnonzero(to_sum & (interfering == n))
            columns = photons.columns[group][common[group]].reshape(len(group), n)
            may_be_accepted = None
            if self._selection:
                may_be_accepted = functools.partial(self._may_be_accepted, others[group], n)
            found = algorithm_b(
                self._interferometer, engine, columns, draws[group], group_progress, may_be_accepted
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

    def _round_size(self, engine: Engine) -> int:
        """Returns how many trials take about `BATCH_SECONDS`: first by the plan, then as timed."""
        if engine not in self._round_sizes:
            self._set_round_size(engine, BATCH_SECONDS * engine.work_per_second / self.work)
        return self._round_sizes[engine]

    def _set_round_size(self, engine: Engine, trials: float) -> None:
        photons = self.experiment.photons
        numbers = photons if self.experiment.ideal else 4 * photons + self._detection.uniforms
        most = _MOST_NUMBERS // (1 + numbers)
        self._round_sizes[engine] = max(engine.least_batch, int(min(trials, most)))
