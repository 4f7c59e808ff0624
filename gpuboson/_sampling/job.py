"""An experiment with a seed, which makes any of its shots in batches."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator

import numpy as np

from .._base.progress import no_progress, progress_between
from .._base.stream import Draws, Stream
from .._base.types import ProgressCallback
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.shots import JobDescription, ShotTable, TrialCounts, join, total_trials
from .._model.sources import random_subsets
from .algorithm_b import algorithm_b, plain_shots
from .device import Device
from .interferometer import Interferometer
from .trials import PostSelection, RejectedAttempts, Trials

BATCH_SECONDS = 0.25  # how often results are handed on
_QUICK_WORK = 1e6  # is less than a batch on any engine
# Threads share a narrow sweep poorly. So swept shots go side by side: up to this many for each
# thread, which evens out their stages, while that is no more than a few seconds' work.
_SHOTS_A_THREAD, _WORK_A_THREAD = 4, 1e10
_MOST_NUMBERS = 2**19  # uniforms or modes that the host holds for one round of trials


class Job:
    """Makes shots by their numbers, a fraction of a second at a time. Threads may share one.

    All that it remembers between calls is how large its batches should be, which changes no shot.

    Attributes:
        description: what its shots say of their job.
        planner: knows how its shots are summed.
        work: the mean work of a trial that runs to its end, on an engine that can sweep.

    Raises:
        InputError: a shot could pass the limits, or post-selection cannot succeed.
    """

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self.experiment = experiment
        self.description = JobDescription.of(experiment, seed)
        self._seed = seed
        self._device = None if experiment.settings.plain else Device(experiment)
        device = self._device
        self._interferometer = device.interferometer if device else Interferometer.of(experiment)
        self.planner = self._interferometer.planner
        self.work = self.planner.trial_work(can_sweep=True)
        self._selection = None
        if device and device.selective and not device.listed:
            self._selection = PostSelection(experiment.settings.postselect.max_trials)
        self._coincidences = device.coincidences if device else None
        self._round_sizes: dict[Engine, int] = {}
        self._least_rounds: dict[Engine, float] = {}

    @property
    def share_run(self) -> float:
        """The share of a lab's trials that are run. ``detected`` passes over the others."""
        given = self._device and (self._device.listed or self._device.coincidences)
        return given.chance if given else 1.0

    def advise(self) -> None:
        """Tells the user of any setting that would give the same law far faster."""
        if self._device:
            self._device.advise_detected()

    def work_on(self, can_sweep: bool) -> float:
        """Returns the work of a trial on such an engine, or refuses a job that it cannot do."""
        return self.work if can_sweep else self.planner.trial_work(can_sweep=False)

    def select_engine(self, selector: EngineSelector, shots: int) -> Engine:
        """Returns the engine for this many shots."""
        work = self.work_on(selector.can_sweep)
        work_without_sweep = self.planner.work_without_sweep
        float_share = self.planner.float_share(selector.can_sweep)
        return selector.select(shots * work, shots * work_without_sweep, float_share)

    def speed_on(self, engine: Engine) -> float:
        """Returns a guess at the work a second that the engine does on this job."""
        return engine.speed(self.planner.float_share(engine.can_sweep))

    def make_shots(self, engine: Engine, shots: range, on_progress: ProgressCallback) -> ShotTable:
        """Returns the shots with these numbers, all together. `batches` has the arguments."""
        if self._device is None and len(shots) * self.work_on(engine.can_sweep) < _QUICK_WORK:
            return self._plain_batch(engine, shots, no_progress)
        return join(self.batches(engine, shots, on_progress), len(shots))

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
            done += len(numbers)
            yield self.make_batch(engine, numbers, batch_progress, earlier, len(shots) - done)
            on_progress(done)
            if done == len(shots):
                return

    def make_batch(
        self,
        engine: Engine,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        earlier: RejectedAttempts | None = None,
        later: int = 0,
    ) -> ShotTable:
        """Returns one batch, of at most `batch_size` shots. Its progress runs from 0 to 1.

        The caller will ask for `later` more, which follow them. A GPU starts on those early.
        """
        if self._device is None:
            started = time.perf_counter()
            table = self._plain_batch(engine, shots, on_progress, later)
            self._learn_speed(engine, len(shots), started)
            return table

        draws = Draws.first_attempts(Stream(self._seed, engine.threads), shots)
        run_trials = functools.partial(self._run_trials, engine)
        attempts: TrialCounts | None = None
        if self._device.listed:
            modes, probabilities, attempts = self._device.listed.draw(draws)
            known = probabilities if self.experiment.ideal else None
            trials = Trials(modes, known, None, np.ones(len(shots), bool))
        elif self._selection and shots:
            round_size = functools.partial(self._round_limits, engine)
            trials, run = self._selection.first_accepted(
                draws, earlier or RejectedAttempts(), run_trials, round_size, on_progress
            )
            attempts = self._coincidences.lab_trials(draws, run) if self._coincidences else run
        else:
            trials = run_trials(draws, on_progress)
        made = len(shots) if attempts is None else total_trials(attempts)
        arrays = trials.modes, trials.probabilities, trials.inputs
        table = ShotTable(self.description, *arrays, engine.name, made, shots.start)
        table._attempts = attempts
        return table

    def run_with_fewer_photons(self, engine: Engine, photons: int, count: int, seed: int) -> None:
        """Runs `count` trials, to be timed, in which only so many photons interfere."""
        draws = Draws.first_attempts(Stream(seed, engine.threads), range(count))
        columns = self.experiment.photon_columns
        chosen = columns[random_subsets(draws, photons, len(columns))]
        algorithm_b(self._interferometer, engine, chosen, draws)

    def _plain_batch(
        self, engine: Engine, shots: range, on_progress: ProgressCallback, later: int = 0
    ) -> ShotTable:
        columns = self.experiment.photon_columns
        modes, probabilities = plain_shots(
            self._interferometer, engine, columns, self._seed, shots, on_progress, later
        )
        return ShotTable(
            self.description, modes, probabilities, None, engine.name, len(shots), shots.start
        )

    def _run_trials(self, engine: Engine, draws: Draws, on_progress: ProgressCallback) -> Trials:
        """Runs one round of the device's trials, and times it."""
        assert self._device is not None
        started = time.perf_counter()
        trials = self._device.run_trials(engine, draws, on_progress)
        self._learn_speed(engine, len(draws), started)
        return trials

    def _round_size(self, engine: Engine) -> int:
        """Returns how many trials take about `BATCH_SECONDS`: first by the plan, then as timed."""
        if engine not in self._round_sizes:
            work = self.work_on(engine.can_sweep)
            self._set_round_size(engine, BATCH_SECONDS * self.speed_on(engine) / work)
        return self._round_sizes[engine]

    def _round_limits(self, engine: Engine) -> tuple[float, int]:
        """Returns the trials below which a round is mostly set-up, and `_round_size`."""
        most = self._round_size(engine)
        return min(most, self._least_rounds.get(engine, 0)), most

    def _learn_speed(self, engine: Engine, trials: int, started: float) -> None:
        """Resizes the rounds after one of `trials` trials, which began at the time `started`."""
        if 2 * trials > self._round_size(engine):  # a small round says little of the speed
            seconds = time.perf_counter() - started + 1e-9
            self._set_round_size(engine, trials * BATCH_SECONDS / seconds, 8 * trials)

    def _set_round_size(self, engine: Engine, trials: float, most: float = math.inf) -> None:
        """Is told how many trials take `BATCH_SECONDS`, and the `most` that a round may grow to."""
        numbers = self._device.numbers_a_trial if self._device else self.experiment.photons
        most = min(most, _MOST_NUMBERS // (1 + numbers))
        least = engine.least_batch
        if engine.threads > 1 and self.planner.is_swept(engine.can_sweep):
            shots_a_thread = min(_SHOTS_A_THREAD, int(_WORK_A_THREAD / self.work))
            least = max(least, engine.threads * shots_a_thread)
        self._least_rounds[engine] = trials / 100
        self._round_sizes[engine] = max(least, int(min(trials, most)))
