"""Samples a stack of matrices, by cutting it into parts that are each one `Job`.

The matrices of a part stand side by side in one wide interferometer, so that a batch of trials
serves them all. A matrix is a part of its own only if it needs its own plan, as it always does in
progressive sampling.
"""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_SHOTS, MAX_TERMS
from .._base.memory import check_fits
from .._base.progress import no_progress, progress_between
from .._base.stream import RADIX, Draws, Stream
from .._base.types import ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.shot_stack import ShotStack, StackPlaces
from .._model.shots import JobDescription
from .._model.stack import blocks_of, naming_matrix
from .._model.surviving import most_interfering
from .._sums.methods import Methods
from .enumerated import enumerated_size
from .job import BATCH_SECONDS, BoundJob, Job

# Planning one matrix, and running its stages apart from the others', takes as long as this work.
_WORK_OF_OWN_JOB, _WORK_OF_OWN_JOB_ON_A_GPU = 1e7, 1e9
_MOST_MODES_PER_BATCH = 2**22  # in the shots of all the matrices
# No shot of this many photons exceeds the term limit, whatever its matrix.
_ALWAYS_WITHIN_LIMITS = MAX_TERMS.bit_length()
# The jobs of single matrices are kept between calls, up to about this memory in all.
_KEPT_BYTES, _BYTES_PER_ENTRY, _BYTES_PER_MODE, _BYTES_PER_JOB = 2**28, 100, 2000, 20_000


class StackJob:
    """A stack of experiments with one seed. Threads may share one.

    Shot s of matrix b is shot number s B + b of the seed's stream. The jobs of the parts are made
    as they are needed. Only the first ones are kept, since together they would take several times
    the stack's memory.

    Args:
        experiment: the stack.
        seed: the seed of all its shots.
        selector: picks the engine.

    Raises:
        InputError: a shot could exceed the limits, or post-selection cannot succeed.
    """

    def __init__(self, experiment: Experiment, seed: int, selector: EngineSelector) -> None:
        self.experiment = experiment
        self._seed = seed
        self._selector = selector
        self._size, modes, columns = experiment.occupied.shape
        self._width = Detection(experiment[:0]).width
        self._may_exceed_limits = most_interfering(experiment) > _ALWAYS_WITHIN_LIMITS
        # An engine pads each column to a whole group of modes.
        self._entries_each = max(modes, RADIX) * columns + enumerated_size(experiment[:0])
        self._blocks = blocks_of(self._size, self._entries_each)  # those of the host's engines
        self._first_jobs: dict[int, list[tuple[Experiment, Job | None]]] = {}  # by the block's end
        self._own_jobs: dict[int, Job] = {}  # by the index of their matrix
        job_bytes = _BYTES_PER_ENTRY * self._entries_each + _BYTES_PER_MODE * modes + _BYTES_PER_JOB
        self._kept_jobs = _KEPT_BYTES // job_bytes
        self._batch_size, self._seconds_for_one_shot = 1, 0.0
        self._refuse_early()

    def _refuse_early(self) -> None:
        """Refuses, before any shot is made, the matrices that a long job would meet only later."""
        experiment = self.experiment
        for block in self._blocks:
            if experiment.settings.postselect._has_rules:
                Detection(experiment[block])
            if self._may_exceed_limits:
                for _ in self._jobs(block, shots=0):
                    pass
        if self._size:  # whatever else is wrong with the settings, the first job shows it
            next(self._jobs(self._blocks[0], shots=0))

    def advise(self) -> None:
        """Does `Job.advise`, for which the first matrix stands for all."""
        if self._size and self.experiment.settings.postselect.min_photons:
            Job(self.experiment[0], self._seed).advise()

    def batch_size(self) -> int:
        """Returns how many shots of each matrix to make at a time, judged by the earlier calls."""
        return self._batch_size if self._size else MAX_SHOTS

    def _resize_batches(self, shots: int, seconds: float) -> None:
        """Lets a batch take `BATCH_SECONDS`, or longer if one shot each, with its set-up, does."""
        if shots == 1:
            self._seconds_for_one_shot = seconds
        wanted = shots * max(BATCH_SECONDS, 2 * self._seconds_for_one_shot) / seconds
        most = _MOST_MODES_PER_BATCH // (1 + self._size * self._width)
        self._batch_size = max(1, int(min(wanted, 8 * shots, most)))

    def all_jobs(self, shots: int) -> Iterator[Job]:
        """Yields the jobs that make this many shots of each matrix, in the order of the stack."""
        for block in self._blocks_for(shots):
            yield from self._jobs(block, shots)

    def make_shots(
        self,
        shots: range,
        on_progress: ProgressCallback = no_progress,
        on_part: Callable[[BoundJob, int], None] | None = None,
    ) -> ShotStack:
        """Returns these shots s of each matrix.

        Args:
            shots: their numbers s.
            on_progress: is called with the fraction that is done.
            on_part: is called before each part, with its job and the number of matrices left.
        """
        started, result = time.perf_counter(), self._unfilled(shots)
        engines = set()
        for job in self.all_jobs(len(shots)) if shots else ():
            matrices = job.experiment.indices
            parts = self._size / len(matrices)  # as if all were like this one
            bound = job.bind(self._selector, len(shots) * self._size, parts)
            engines.add(bound.engine.name)
            if on_part:
                on_part(bound, self._size - matrices.start)
            ends = matrices.start / self._size, matrices.stop / self._size
            self._fill(result, bound, shots, progress_between(on_progress, *ends))
        result.backend = "+".join(sorted(engines)) or result.backend
        if result.trials.max(initial=0) < 2**63:
            result.trials = result.trials.astype(np.int64)
        if shots:
            self._resize_batches(len(shots), time.perf_counter() - started + 1e-9)
        return result

    def _blocks_for(self, shots: int) -> list[slice]:
        """Returns the blocks that suit the engine for this many shots of each matrix.

        One shot of each of a block's matrices fills that engine. More shots do not make the blocks
        smaller, since a block's plan could then depend on their number.
        """
        if len(self._blocks) <= 1:
            return self._blocks
        _, job = self._joint_jobs(self._blocks[0])[0]
        full_batch = job.bind(self._selector, shots * self._size).engine.full_batch if job else 1
        return blocks_of(self._size, self._entries_each, full_batch)

    def _unfilled(self, shots: range) -> ShotStack:
        """Returns the result with uninitialised shots, or refuses one that would not fit."""
        experiment, shape = self.experiment, (self._size, len(shots))
        input_width = experiment.photons if experiment.settings.scattershot else 0
        check_fits(
            max(1, self._size) * len(shots) * (4 * (self._width + input_width) + 8),
            f"{len(shots):,} shots of each of {self._size:,} matrices",
            "take them in pieces with Sampler.batches",
        )
        return ShotStack(
            JobDescription.of(experiment, self._seed),
            np.empty((*shape, self._width), np.int32),
            np.empty(shape) if experiment.ideal else None,
            np.empty((*shape, input_width), np.int32) if experiment.settings.scattershot else None,
            self._selector.select().name,
            np.zeros(self._size),
            StackPlaces(np.arange(self._size), self._size, shots.start),
        )

    def _fill(
        self, result: ShotStack, job: BoundJob, shots: range, on_progress: ProgressCallback
    ) -> None:
        """Writes the shots of one part's matrices to `result`, one matrix after another."""
        matrices, stream = job.experiment.indices, Stream(self._seed, job.engine.threads)
        first, last = matrices.start * len(shots), matrices.stop * len(shots)
        start = first
        while start < last:
            stop = min(last, start + job.batch_size())
            rows = np.arange(start, stop)
            indices = rows // len(shots)
            numbers = (rows - indices * len(shots) + shots.start) * self._size + indices
            ends = ((row - first) / (last - first) for row in (start, stop))
            batch_progress = progress_between(on_progress, *ends)
            trials, attempts = job.finish(Draws(stream, numbers.view(np.uint64)), batch_progress)
            for name in "modes", "probabilities", "inputs":
                if (array := getattr(result, name)) is not None:
                    flat = array.reshape(self._size * len(shots), *array.shape[2:])
                    flat[start:stop] = getattr(trials, name)
            counts = np.bincount(indices - indices[0], attempts)
            result.trials[indices[0] : indices[-1] + 1] += counts
            batch_progress(1)
            start = stop

    def _jobs(self, block: slice, shots: int) -> Iterator[Job]:
        """Yields the jobs that make this many shots of each matrix in a block of the stack."""
        for part, job in self._joint_jobs(block):
            if job and not _needs_own_jobs(job, shots, self._selector.methods):
                yield job
                continue
            for position, index in enumerate(part.indices):
                with naming_matrix(index):
                    own_job = self._own_jobs.get(index) or self._job(part[position])
                if index < self._kept_jobs:
                    self._own_jobs[index] = own_job
                yield own_job

    def _joint_jobs(self, block: slice) -> list[tuple[Experiment, Job | None]]:
        """Returns the parts of a block, each with its job or with None if it cannot share one."""
        if self.experiment.settings.algorithm == "progressive":  # a register serves one matrix
            return [(self.experiment[block], None)]
        if block.start == 0 and block.stop in self._first_jobs:
            return self._first_jobs[block.stop]
        jobs: list[tuple[Experiment, Job | None]] = []
        for part in _with_equal_rows(self.experiment[block]):
            try:
                jobs.append((part, self._job(part) if _can_share_job(part) else None))
            except InputError:
                if part.photon_numbers is None and not self._may_exceed_limits:
                    raise
                jobs.append((part, None))  # a sweep may bring each matrix within the limits
        if block.start == 0:
            self._first_jobs[block.stop] = jobs
        return jobs

    def _job(self, part: Experiment) -> Job:
        job = Job(part, self._seed, self._size)
        job.plan_for(self._selector.methods)  # refuses a job that this engine cannot do
        return job


def _with_equal_rows(block: Experiment) -> list[Experiment]:
    """Cuts a block wherever only one of two neighbours has loss modes.

    The number of an isometry's rows decides how many uniforms a draw takes.
    """
    has_loss_modes = block.isometry[:, block.modes :].any(axis=(1, 2))
    cuts = (1 + np.flatnonzero(np.diff(has_loss_modes))).tolist()
    if not cuts:
        return [block]
    return [block[start:stop] for start, stop in itertools.pairwise([0, *cuts, len(block.indices)])]


def _can_share_job(part: Experiment) -> bool:
    """Whether one job can serve these matrices. The tables for ``detected`` depend on the loss."""
    return part.has_uniform_loss or part.settings.postselect.detected is None


def _needs_own_jobs(joint: Job, shots: int, methods: Methods) -> bool:
    """Whether sweeps might repay a job for each matrix, given this many shots of each."""
    saving = shots * joint.interferometer.work_that_sweeps_may_save()
    if not methods.can_sweep:  # a GPU may still gain from a matrix's independent blocks
        return saving > _WORK_OF_OWN_JOB_ON_A_GPU
    # With post-selection, nobody knows yet how many trials a shot takes.
    return saving > (0 if joint.selection else _WORK_OF_OWN_JOB)
