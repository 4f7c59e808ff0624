"""A job is an experiment with a seed. Bound to an engine, it makes any of its shots in batches.

A *round* is the set of trials that are run together. Without post-selection, a batch of shots takes
one round. With it, a batch takes as many rounds as its shots need to be accepted.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, progress_between
from .._base.stream import Draws, Stream
from .._base.types import ProgressCallback
from .._engines.base import Engine
from .._engines.batch_data import ConsecutiveShots
from .._engines.selector import EngineSelector
from .._engines.trial_plans import TrialPlan
from .._engines.workload import PLAIN, Handling, Workload
from .._model.experiment import Experiment
from .._model.shots import JobDescription, ShotTable, TrialCounts, join, total_trials
from .._model.sources import random_subsets
from .._sums.methods import HOST_METHODS, Methods
from .algorithm import Algorithm
from .algorithms import algorithm_named
from .device import Device
from .interferometer import Interferometer
from .superposed import SuperposedAlgorithmB
from .trials import PostSelection, RejectedAttempts, Trials

BATCH_SECONDS = 0.25  # the intended time between two batches of results
_MOST_STRETCH = 4  # on several GPUs, a batch takes up to this many times as long
_SMALL_ROUND = 8192  # with fewer trials, the set-up of a round may take most of its time
_QUICK_WORK = 1e6  # this much work is less than one batch on any engine
# The most uniforms and modes that the host holds in memory at once. A device's round starts the
# threads several times, and so needs to be larger than a plain job's.
_MOST_NUMBERS_PER_ROUND, _MOST_MODES_PER_PLAIN_ROUND = 2**21, 2**19
_MOST_NUMBERS_FOR_A_FULL_BATCH = 2**24  # a round may grow to this, to fill the GPUs


def with_algorithm(experiment: Experiment, name: str) -> Experiment:
    """Returns the experiment with this algorithm in its settings."""
    is_set = experiment.settings.algorithm == name
    return experiment if is_set else experiment.with_settings(algorithm=name)


class Job:
    """An experiment with a seed and a sampling algorithm. Threads may share one.

    It is planned on first use, and only then refused if a shot could exceed the limits.

    Args:
        experiment: one matrix, or some consecutive matrices of a stack.
        seed: the seed of its shots.
        stack_size: for a part of a stack, the number B of matrices in the whole. Shot number i then
            belongs to matrix i mod B, and only the shots of this part may be asked for.

    Attributes:
        description: what its shots record about their job.
        interferometer: the matrix that the interfering photons go through.
        device: runs the sources and detectors. It is None for a *plain* job, which has no feature
            and is not part of a stack.
        selection: repeats rejected trials. It is None if no trial that is run can be rejected.
        handling: what the host does around a trial's sums.

    Raises:
        InputError: post-selection cannot succeed.
    """

    def __init__(self, experiment: Experiment, seed: int, stack_size: int | None = None) -> None:
        self.experiment = experiment
        self.seed = seed
        self.description = JobDescription.of(experiment, seed)
        self._algorithm = algorithm_named(experiment.settings.algorithm)
        if experiment.settings.superposition and self.algorithm != "b":
            raise InputError(
                f"algorithm={self.algorithm!r} does not support a Superposition; use algorithm='b' "
                "(--algorithm b), or leave it out."
            )
        is_plain = experiment.settings.plain and stack_size is None
        self.device = device = (
            None if is_plain else Device(self._algorithm.prepare(experiment), stack_size)
        )
        self.interferometer = device.interferometer if device else Interferometer.of(experiment)
        if self.interferometer.superposed:
            self._algorithm = SuperposedAlgorithmB
        self._plans: dict[Methods, TrialPlan] = {}
        self._bound: dict[Engine, BoundJob] = {}
        self.selection = None
        if device and device.selective and not device.enumerated:
            self.selection = PostSelection(experiment.settings.postselect.max_trials, stack_size)
        self.handling = Handling(device.numbers_per_trial, device.selective) if device else PLAIN

    @property
    def algorithm(self) -> str:
        """The name of its algorithm."""
        return self.experiment.settings.algorithm

    @property
    def host_plan(self) -> TrialPlan:
        """The plan and the cost of a trial on the host's engines."""
        return self.plan_for(HOST_METHODS)

    def with_seed(self, seed: int) -> Job:
        """Returns the job for another seed, with the same plans."""
        job = copy.copy(self)
        job.seed, job.description, job._bound = seed, JobDescription.of(self.experiment, seed), {}
        return job

    def trials_for(self, shots: int) -> int:
        """Returns the fewest trials that the algorithm runs for this many shots."""
        return 0 if self.device and self.device.enumerated else shots

    def bind(self, selector: EngineSelector, shots: int = 0, parts: float = 1) -> BoundJob:
        """Returns the job on the best engine for this many shots, with its plan and its cost.

        For a stack, `shots` counts those of all its jobs, and `parts` is the number of such jobs.

        Raises:
            InputError: the engine that the user named cannot do the job.
        """
        trials = self.trials_for(shots)
        handling = self.handling if parts == 1 else self.handling._replace(parts=parts)
        return self.on(selector.bind(self.plan_for, trials, handling)[0])

    def on(self, engine: Engine) -> BoundJob:
        """Returns the job on this engine. Later calls return the same object."""
        if engine not in self._bound:
            plan = self.plan_for(engine.methods)
            self._bound[engine] = BoundJob(self, self._algorithm(self.interferometer, engine, plan))
        return self._bound[engine]

    def plan_for(self, methods: Methods) -> TrialPlan:
        """Returns the plan of a trial on engines that have these methods, such as a cluster's.

        Raises:
            InputError: such engines cannot do the job.
        """
        if methods not in self._plans:
            self._plans[methods] = self._algorithm.make_plan(self.interferometer, methods)
        return self._plans[methods]

    @property
    def share_run(self) -> float:
        """The fraction of a lab's trials that gpuboson runs. ``detected`` skips the others."""
        conditioned = self.device and (self.device.enumerated or self.device.coincidences)
        return conditioned.probability if conditioned else 1.0

    def advise(self) -> None:
        """Tells the user of any setting that would give the same distribution far faster."""
        if self.device:
            self.device.advise_detected(self.host_plan)


class BoundJob:
    """A job on one engine. It makes shots by their numbers, a fraction of a second at a time.

    Between calls it remembers only how large its batches should be, which affects no shot. It holds
    no reference to its `Job`, because a cycle would delay the freeing of both.

    Attributes:
        engine: the engine that computes the sums.
        plan: the plan and the cost of a trial on that engine.
        device, selection, handling: those of its `Job`.
        on_accepted: if a caller sets this, it is called with the trials of each batch's shots,
            which then have their paths. Plain and enumerated jobs never call it.
    """

    def __init__(self, job: Job, algorithm: Algorithm[Any]) -> None:
        self.engine = algorithm.engine
        self.plan: TrialPlan = algorithm.plan
        self.experiment = job.experiment
        self.interferometer = job.interferometer
        self._algorithm = algorithm
        self._description, self._seed = job.description, job.seed
        self.device, self.selection = job.device, job.selection
        self.handling = job.handling
        self.on_accepted: Callable[[Trials], None] | None = None
        self._trials_per_round = 0  # not yet known
        self._least_efficient_round = 0.0

    @property
    def speed(self) -> float:
        """A guess at the work per second that the engine does on this job."""
        return self.engine.speed(self.plan.float_share)

    @property
    def is_enumerated(self) -> bool:
        """Whether its shots are drawn from a list of outcomes, and so run no trials."""
        return bool(self.device and self.device.enumerated)

    def workload(self, shots: int) -> Workload:
        """Returns what this many shots ask of the engine, if each takes one trial."""
        return self.plan.workload(shots, self.handling)

    def make_shots(self, shots: range, on_progress: ProgressCallback = no_progress) -> ShotTable:
        """Returns the shots with these numbers in one table. `batches` describes the arguments."""
        if self.device is None and len(shots) * self.plan.work < _QUICK_WORK:
            return self._plain_batch(shots, no_progress)
        return join(self.batches(shots, on_progress), len(shots))

    def batch_size(self) -> int:
        """Returns how many shots take about `BATCH_SECONDS`, or 1 if one takes longer."""
        trials = self.round_size()
        return min(trials, self.selection.shots_from(trials)) if self.selection else trials

    def batches(
        self,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        earlier: RejectedAttempts | None = None,
    ) -> Iterator[ShotTable]:
        """Yields the shots with these numbers in batches. For no shots, it yields one empty batch.

        Args:
            shots: their numbers in the seed's stream.
            on_progress: is called with the number of shots that are done, which may be fractional.
            earlier: with post-selection, the attempts that are already known to be rejected.
        """
        done = 0
        while True:
            numbers = shots[done : done + self.batch_size()]
            batch_progress = progress_between(on_progress, done, done + len(numbers))
            done += len(numbers)
            yield self.make_batch(numbers, batch_progress, earlier, len(shots) - done)
            on_progress(done)
            if done == len(shots):
                return

    def make_batch(
        self,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        earlier: RejectedAttempts | None = None,
        upcoming: int = 0,
    ) -> ShotTable:
        """Returns these shots as one batch. Callers normally ask for at most `batch_size`.

        Args:
            shots: their numbers in the seed's stream.
            on_progress: is called with the fraction of the batch that is done.
            earlier: with post-selection, the attempts that are already known to be rejected.
            upcoming: how many of the following shots the caller will ask for next. A GPU starts on
                those early.
        """
        if self.device is None:
            started = time.perf_counter()
            table = self._plain_batch(shots, on_progress, upcoming)
            self._resize_rounds(len(shots), started)
            return table

        draws = Draws.first_attempts(Stream(self._seed, self.engine.threads), shots)
        trials, attempts = self.finish(draws, on_progress, earlier)
        trial_count = len(shots) if attempts is None else total_trials(attempts)
        arrays = trials.modes, trials.probabilities, trials.inputs
        table = ShotTable(self._description, *arrays, self.engine.name, trial_count, shots.start)
        table._attempts = attempts
        return table

    def finish(
        self, draws: Draws, on_progress: ProgressCallback, earlier: RejectedAttempts | None = None
    ) -> tuple[Trials, TrialCounts | None]:
        """Makes any shots of a job that is not plain. `make_batch` describes the other arguments.

        Args:
            draws: the random numbers of each shot's first attempt.

        Returns:
            Each shot's accepted trial; and how many trials it took, or None if each took one.
        """
        device = self.device
        assert device is not None
        if device.enumerated:
            modes, probabilities, lab_trials = device.enumerated.draw(
                draws, device.matrices_of(draws)
            )
            known = probabilities if self.experiment.ideal else None
            return Trials(modes, known, None, np.ones(len(draws), bool)), lab_trials
        attempts: TrialCounts | None = None
        if self.selection and draws:
            trials, run = self.selection.first_accepted(
                draws,
                earlier or RejectedAttempts(),
                self.run_trials,
                self._round_limits,
                on_progress,
            )
            attempts = device.coincidences.lab_trials(draws, run) if device.coincidences else run
        else:
            trials = self.run_trials(draws, on_progress)
        if self.on_accepted:
            self.on_accepted(trials)
        return trials, attempts

    def run_with_fewer_photons(self, photons: int, count: int, seed: int) -> None:
        """Runs `count` trials with a random subset of `photons` photons, for the caller to time."""
        draws = Draws.first_attempts(Stream(seed, self.engine.threads), range(count))
        columns, supply = self.experiment.photon_columns, self.interferometer.supply
        if supply.by_column is not None:  # a typical trial stands for all
            ends, typical = supply.light.cumsum(), supply.typical_photons
            places = (np.arange(typical) + 0.5) / typical * ends[-1]
            columns = np.searchsorted(ends, places).astype(np.int32)
        self._algorithm.sample(columns[random_subsets(draws, photons, len(columns))], draws)

    def _plain_batch(
        self, shots: range, on_progress: ProgressCallback, upcoming: int = 0
    ) -> ShotTable:
        """Returns one batch of a plain job, which needs only the algorithm."""
        wanted = ConsecutiveShots(self._seed, shots, upcoming)
        arrays = self._algorithm.sample_fixed_input(
            self.experiment.photon_columns, wanted, on_progress
        )
        return ShotTable(
            self._description, *arrays, None, self.engine.name, len(shots), shots.start
        )

    def run_trials(self, draws: Draws, on_progress: ProgressCallback) -> Trials:
        """Runs one round of the device's trials, and times it."""
        assert self.device is not None
        started = time.perf_counter()
        trials = self.device.run_trials(self._algorithm, draws, on_progress, bool(self.on_accepted))
        self._resize_rounds(len(draws), started)
        return trials

    def round_size(self) -> int:
        """Returns how many trials take about `BATCH_SECONDS`. The plan gives the first guess."""
        if not self._trials_per_round:
            self._set_round_size(BATCH_SECONDS * self.speed / self.plan.work)
        return self._trials_per_round

    def _round_limits(self) -> tuple[float, int]:
        """Returns the fewest trials that are worth a round's set-up, and the most in a round."""
        most = self.round_size()
        return min(most, self._least_efficient_round), most

    def _resize_rounds(self, trials: int, started: float) -> None:
        """Resizes later rounds, after a round of `trials` trials that began at `started`."""
        size = self.round_size()
        affordable = trials * BATCH_SECONDS / (time.perf_counter() - started + 1e-9)
        if 2 * trials > size:  # a small round says little about the speed
            self._set_round_size(affordable, 8 * trials)
        elif self.selection and size < min(_SMALL_ROUND, 20 * trials, affordable / 2):
            # The attempts of a batch are spread over many small rounds. If trials stop early, the
            # first guess is far too low, and those rounds are all that can show it.
            self._set_round_size(affordable, 2 * size)

    def _set_round_size(self, trials: float, most: float = math.inf) -> None:
        """Sets the size of a round, within the limits of the host's memory and of the engine.

        Args:
            trials: how many trials take `BATCH_SECONDS`.
            most: how many trials a round may grow to in this step.
        """
        if self.device:
            numbers, in_cache = 1 + self.device.numbers_per_trial, _MOST_NUMBERS_PER_ROUND
        else:
            numbers, in_cache = 1 + self.experiment.photons, _MOST_MODES_PER_PLAIN_ROUND
        full = min(self.engine.full_batch, _MOST_NUMBERS_FOR_A_FULL_BATCH // numbers)
        most = min(most, max(in_cache // numbers, full))
        least = max(self.engine.least_batch, self.plan.least_batch(self.engine.threads))
        # The host serves several GPUs in turn, and they all wait for the last, so their rounds are
        # longer. But a small round stays on one of them, so the least efficient one must not grow.
        gain = self.engine.cards_gain(self.plan.float_share)
        self._least_efficient_round = trials / gain / 100
        self._trials_per_round = max(least, int(min(trials * min(gain, _MOST_STRETCH), most)))
