"""Spreads a run over a Dask cluster. A task is either whole shots, or one piece of a long sum."""

from __future__ import annotations

import collections
import dataclasses
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.errors import warn
from .._engines.workload import Workload
from .._sampling.job import Job
from .._version import __version__
from . import cluster_tasks as tasks
from .cluster_watch import NO_WORKERS, SILENT_SECONDS, ClusterWatch
from .dask_link import SchedulerLink
from .dispatch import Call, Dispatcher
from .pieces import Workers
from .ranges import size
from .saver import Saver
from .schedule import Piece, PieceResult, task_seconds

TASK_SECONDS = 5.0  # the intended length of a task of whole shots
LONG_SHOT_SECONDS = 15.0  # a longer shot is cut into pieces, which can be checkpointed
TIME_LIMIT_FACTOR = 2.0  # after this many times a piece's expected time, a worker returns the rest


class Cluster(Workers):
    """The workers of a Dask client. Each worker thread is a *slot*, which runs one task at a time.

    Args:
        link: the connection to the scheduler.
        engine: the keyword arguments of the workers' `EngineSelector`.
        workload: the work of the whole run, by which each worker chooses its engine.
    """

    least_work = 1e8  # about 50 ms of one core

    def __init__(self, link: SchedulerLink, engine: dict[str, Any], workload: Workload) -> None:
        self._link = link
        self._watch = ClusterWatch(link)
        self._dispatcher = Dispatcher(link, self._watch)
        self._context = tasks.RunContext(os.urandom(8).hex(), __version__, engine, workload)
        self._watch.count_now()
        if not self._watch.workers:
            warn(f"{NO_WORKERS} yet; the run waits for them.")
            self._watch.stall = NO_WORKERS  # so that the watch does not report it again
        self._check_versions()
        calls = iter([Call(None, 0.0, tasks.describe, (self._context,))])
        for _, description in self._dispatcher.answers(lambda: next(calls, None)):
            self.name, self.methods, self.pace = description
        self._watch.count_now()
        self._update_slots()

    def report_to(self, saver: Saver) -> None:
        """Lets `saver` save while the run waits, and at once when the cluster stalls."""

        def on_tick() -> None:
            self._update_slots()
            saver.save_if_due()

        self._watch.on_tick, self._watch.on_stall = on_tick, saver.save

    def _update_slots(self) -> None:
        self.pace.slots = max(1, self._watch.slots)

    def _check_versions(self) -> None:
        """Refuses a cluster in which any machine has another version of gpuboson, and names it.

        If a worker does not answer, no worker is checked here. Each task checks the version too.
        """

        # A local function is pickled with its code, so it runs even on a machine without gpuboson.
        def version() -> str | None:
            try:
                return str(__import__("gpuboson._version")._version.__version__)
            except ImportError:
                return None

        client = self._link.client
        worker_request = self._link.ask(lambda: client.run(version, on_error="ignore"))
        scheduler_request = self._link.ask(lambda: client.run_on_scheduler(version))
        workers = self._watch.answer_to(worker_request, SILENT_SECONDS) or {}
        versions = {f"the Dask worker {address}": theirs for address, theirs in workers.items()}
        versions["the Dask scheduler"] = self._watch.answer_to(scheduler_request)
        for who, theirs in versions.items():
            if theirs != __version__:
                raise tasks.version_error(who, theirs, __version__)

    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, PieceResult]]:
        def call() -> Call[Piece] | None:
            piece = take()
            if piece is None:
                return None
            seconds = piece.work / self.pace.work_per_second
            return Call(
                piece, seconds, tasks.sum_piece, (self._context, piece, TIME_LIMIT_FACTOR * seconds)
            )

        return self._dispatcher.answers(call)

    def suits_whole_shots(self, job: Job, shots: int) -> bool:
        """Whether to send the workers whole shots, and not the pieces of their sums."""
        if not job.plan_for(self.methods).has_pieces:
            return True
        work = self.trial_work(job)
        short = work / self.pace.work_per_second < LONG_SHOT_SECONDS
        enough_to_share = shots >= self.pace.slots
        return short and (enough_to_share or work < self.least_work)

    def make_shots(self, job: Job, wanted: list[range], saver: Saver) -> None:
        """Has the workers make the `wanted` shots, and gives them to `saver` as they arrive."""
        self._send_experiment(job)
        seed = job.description.seed
        unsent, unsent_shots = collections.deque(wanted), size(wanted)
        attempts = saver.checkpoints.by_shot
        trial_seconds = self.trial_work(job) / self.pace.work_per_second
        rate = 0.1 / trial_seconds  # a cautious first guess of one slot's shots per second

        def put_back(shots: range) -> None:
            nonlocal unsent_shots
            if shots:
                unsent.appendleft(shots)
                unsent_shots += len(shots)

        def take() -> Call[range] | None:
            nonlocal unsent_shots
            if not unsent:
                return None
            seconds = task_seconds(unsent_shots / rate, self.pace.slots, TASK_SECONDS)
            count = max(1, int(rate * seconds))
            gap = unsent.popleft()
            unsent_shots -= len(gap)
            shots = gap[:count]
            put_back(gap[count:])
            known = {shot: n for shot, n in attempts.items() if shot in shots}
            arguments = self._context, seed, shots, known, 2 * TASK_SECONDS
            return Call(shots, max(seconds, trial_seconds), tasks.make_shots, arguments)

        for shots, result in self._dispatcher.answers(take):
            if result is None:  # the scheduler has lost the experiment
                self._send_experiment(job)
                put_back(shots)
                continue
            count = sum(map(len, result.parts))
            rate += (max(count, 1) / result.seconds - rate) / 2
            for part in result.parts:
                saver.add(shots.start, part, result.seconds, result.backend)
                shots = shots[len(part) :]
            put_back(shots)  # the shots that the task had no time for
            for shot in result.attempts:
                attempts.pop(shot, None)
            attempts.update({shot: n for shot, n in result.attempts.items() if shot in shots})
            if attempts:
                numbers, rejected = np.array(list(attempts.items()), np.int64).T
                saver.checkpoints.record(numbers.astype(np.uint64), rejected)
            saver.on_progress(0)

    def _send_experiment(self, job: Job) -> None:
        """Stores the experiment on the scheduler, where present and future workers find it."""
        # Sampling needs only the occupied columns, which the experiment holds separately.
        without_matrix = dataclasses.replace(job.experiment, matrix=job.experiment.matrix[:, :0])
        key = tasks.experiment_key(self._context)
        self._watch.answer_to(self._link.store(key, pickle.dumps(without_matrix)))
