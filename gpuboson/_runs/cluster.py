"""Spreads a run over a Dask cluster: by shots, or by the pieces of long sums."""

from __future__ import annotations

import collections
import dataclasses
import os
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.errors import warn
from .._engines.trial_plans import Workload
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

TASK_SECONDS = 5.0
LONG_SHOT_SECONDS = 15.0  # a longer one is cut into pieces, which can be checkpointed
PATIENCE = 2.0  # a worker hands back the rest of a piece after this many times its usual time


class Cluster(Workers):
    """The workers of a Dask client. Each of their threads is a slot, which runs one task.

    `engine` has the keywords of their `EngineSelector`, which chooses by the whole run's
    `workload`.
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
            self._watch.stall = NO_WORKERS  # which it then need not say again
        self._check_versions()
        calls = iter([Call(None, 0.0, tasks.describe, (self._context,))])
        for _, description in self._dispatcher.answers(lambda: next(calls, None)):
            self.name, self.methods, self.pace = description
        self._watch.count_now()
        self._follow_slots()

    def report_to(self, saver: Saver) -> None:
        """Lets `saver` save while the run waits, and at once when the cluster stalls."""

        def on_tick() -> None:
            self._follow_slots()
            saver.save_if_due()

        self._watch.on_tick, self._watch.on_stall = on_tick, saver.save

    def _follow_slots(self) -> None:
        self.pace.slots = max(1, self._watch.slots)

    def _check_versions(self) -> None:
        """Refuses a machine with another version, by its name.

        If any worker is silent, the workers are left to the check that each task makes.
        """

        def version() -> str | None:  # defined here, so that it is sent whole and needs no gpuboson
            try:
                return str(__import__("gpuboson._version")._version.__version__)
            except ImportError:
                return None

        client = self._link.client
        of_workers = self._link.ask(lambda: client.run(version, on_error="ignore"))
        of_scheduler = self._link.ask(lambda: client.run_on_scheduler(version))
        workers = self._watch.answer_to(of_workers, SILENT_SECONDS) or {}
        versions = {f"the Dask worker {address}": theirs for address, theirs in workers.items()}
        versions["the Dask scheduler"] = self._watch.answer_to(of_scheduler)
        for who, theirs in versions.items():
            if theirs != __version__:
                raise tasks.version_error(who, theirs, __version__)

    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, PieceResult]]:
        def call() -> Call[Piece] | None:
            piece = take()
            if piece is None:
                return None
            seconds = piece.work / self.pace.work_per_second
            return Call(piece, seconds, tasks.sum_piece, (self._context, piece, PATIENCE * seconds))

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
        """Has the workers make the shots wanted, and gives them to `saver` as they come."""
        self._send_experiment(job)
        seed = job.description.seed
        unsent, unsent_shots = collections.deque(wanted), size(wanted)
        attempts = saver.checkpoints.by_shot
        trial_seconds = self.trial_work(job) / self.pace.work_per_second
        rate = 0.1 / trial_seconds  # shots a second, until that is measured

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
            if result is None:
                self._send_experiment(job)
                put_back(shots)
                continue
            count = sum(map(len, result.parts))
            rate += (max(count, 1) / result.seconds - rate) / 2
            for part in result.parts:
                saver.add(shots.start, part, result.seconds, result.backend)
                shots = shots[len(part) :]
            put_back(shots)  # those for which the task had no time
            for shot in result.attempts:
                attempts.pop(shot, None)
            attempts.update({shot: n for shot, n in result.attempts.items() if shot in shots})
            if attempts:
                numbers, rejected = np.array(list(attempts.items()), np.int64).T
                saver.checkpoints.record(numbers.astype(np.uint64), rejected)
            saver.on_progress(0)

    def _send_experiment(self, job: Job) -> None:
        """Leaves the experiment with the scheduler, where any worker finds it, now or later."""
        without_matrix = dataclasses.replace(job.experiment, matrix=job.experiment.matrix[:, :0])
        key = tasks.experiment_key(self._context)
        self._watch.answer_to(self._link.store(key, pickle.dumps(without_matrix)))
