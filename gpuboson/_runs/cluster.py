"""Spreads a run over a Dask cluster: by shots, or by the pieces of long sums."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import json
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from .._base.errors import BackendError, InputError, warn
from .._model.experiment import Experiment
from .._sampling.job import Job
from .._version import __version__
from . import cluster_tasks as tasks
from .pieces import Workers
from .ranges import size
from .saver import Saver
from .schedule import Pace, Piece, PieceResult, task_seconds

CONNECT_SECONDS = 5
TASK_SECONDS = 5.0
LONG_SHOT_SECONDS = 15.0  # a longer one is cut into pieces, which can be checkpointed
PATIENCE = 2.0  # a worker hands back the rest of a piece after this many times its usual time
PART_BYTES = 2**22  # Dask's warning starts at 10 MB, by default
_RETRIES = 5  # of a task whose workers died; Dask itself tries three for each

Label = TypeVar("Label")
Call = tuple[Callable[..., Any], tuple[Any, ...]]


def _distributed() -> Any:
    """Returns Dask's package ``distributed``, or says how to install it."""
    try:
        import distributed
    except ImportError as error:
        raise BackendError(
            'Dask is not installed; run `pip install ".[dask]"` in the gpuboson source folder.'
        ) from error
    return distributed


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """Yields a Client, given one, an address or a scheduler file."""
    distributed = _distributed()
    if isinstance(client, distributed.Client):
        yield client
        return
    if not isinstance(client, str | os.PathLike):
        raise InputError(
            f"client is {client!r}; give a Dask Client, an address or a scheduler file."
        )
    where = os.fspath(client)
    is_file = os.path.isfile(where)
    if not is_file and ":" not in where:
        raise InputError(
            f"the scheduler {where!r} is neither a file nor an address; start the scheduler first, "
            "or give an address such as tcp://node:8786."
        )
    try:
        if is_file:  # Dask would wait for ever on a file that is not a scheduler's
            with open(where) as file:
                where = json.load(file)["address"]
        own = distributed.Client(where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BackendError(
            f"cannot reach the Dask scheduler {where} ({error}); check that it runs, and that this "
            "machine may connect to it."
        ) from None
    with own:
        yield own


class Cluster(Workers):
    """The workers of a Dask client. Each of their threads is a slot, which runs one task.

    `engine` has the keywords of their `EngineSelector`. The other arguments are those of its
    `select`, for the whole run.
    """

    least_work = 1e8  # about 50 ms of one core

    def __init__(
        self,
        client: Any,
        engine: dict[str, Any],
        work: float,
        work_without_sweep: float = 0,
        float_share: float = 0,
    ) -> None:
        self._client = client
        self._context = tasks.RunContext(
            os.urandom(8).hex(), __version__, engine, work, work_without_sweep, float_share
        )
        self.heartbeat: Callable[[], None] = lambda: None  # called while tasks are awaited
        self.pace = Pace(1, 0.0)
        self._counted_at = 0.0
        with _failures_named():
            self._check_versions()
            self._count_slots()
        calls = iter([(None, (tasks.describe, (self._context,)))])
        for _, description in self._map(lambda: next(calls, None)):
            self.name, self.can_sweep, self.pace = description
        self._count_slots()

    def _check_versions(self) -> None:
        def version() -> str | None:  # defined here, so that it is sent whole and needs no gpuboson
            try:
                return str(__import__("gpuboson._version")._version.__version__)
            except ImportError:
                return None

        workers = self._client.run(version, on_error="ignore")
        if not workers:
            warn("the Dask cluster has no workers yet; the run waits for them.")
        versions = {f"the Dask worker {address}": theirs for address, theirs in workers.items()}
        versions["the Dask scheduler"] = self._client.run_on_scheduler(version)
        for who, theirs in versions.items():
            if theirs != __version__:
                raise tasks.version_error(who, theirs, __version__)

    def _count_slots(self) -> None:
        try:
            threads = self._client.nthreads()
        except (OSError, AttributeError) as error:  # a client that has closed has no scheduler
            raise ConnectionError from error
        self._places = [address for address, count in threads.items() for _ in range(count)]
        self.pace.slots = max(1, len(self._places))
        self._counted_at = time.monotonic()

    def _map(self, take: Callable[[], tuple[Label, Call] | None]) -> Iterator[tuple[Label, Any]]:
        """Runs calls as `take` gives them, two for each slot at most, until there are none.

        Yields the label and the result of each, as it ends.
        """
        distributed = _distributed()
        running: dict[Any, tuple[Label, Call, int]] = {}
        news = threading.Event()
        # The first tasks are dealt out, since Dask would pile them on the worker with the matrix.
        hints = ({"workers": [place], "allow_other_workers": True} for place in 2 * self._places)

        def submit(label: Label, call: Call, retries: int) -> None:
            function, arguments = call
            future = self._client.submit(function, *arguments, pure=False, **next(hints, {}))
            running[future] = label, call, retries
            future.add_done_callback(lambda _: news.set())

        try:
            with _failures_named():
                while True:
                    if time.monotonic() - self._counted_at > TASK_SECONDS:  # workers come and go
                        self._count_slots()
                    while len(running) < 2 * self.pace.slots and (taken := take()):
                        submit(*taken, _RETRIES)
                    if not running:
                        return
                    news.wait(1)
                    news.clear()
                    self.heartbeat()
                    for future in [future for future in running if future.done()]:
                        try:
                            result = future.result(timeout=1 + TASK_SECONDS)
                        except TimeoutError:  # its worker died with it, and it is being made again
                            continue
                        except distributed.KilledWorker:
                            label, call, retries = running.pop(future)
                            if not retries:
                                raise
                            submit(label, call, retries - 1)
                        else:
                            yield running.pop(future)[0], result
        finally:
            for future in running:
                future.release()

    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, PieceResult]]:
        def call() -> tuple[Piece, Call] | None:
            piece = take()
            if piece is None:
                return None
            seconds = PATIENCE * piece.work / self.pace.work_per_second
            return piece, (tasks.sum_piece, (self._context, piece, seconds))

        return self._map(call)

    def suits_whole_shots(self, job: Job, shots: int) -> bool:
        """Whether to send the workers whole shots, and not the pieces of their sums."""
        if job.planner.is_swept(self.can_sweep):  # a sweep has no pieces
            return True
        work = self.trial_work(job)
        short = work / self.pace.work_per_second < LONG_SHOT_SECONDS
        enough_to_share = shots >= self.pace.slots
        return short and (enough_to_share or work < self.least_work)

    def make_shots(self, job: Job, wanted: list[range], saver: Saver) -> None:
        """Has the workers make the shots wanted, and gives them to `saver` as they come."""
        self.heartbeat = lambda: saver.on_progress(0)
        experiment = self._send(job.experiment)
        seed = job.description.seed
        unsent = collections.deque(wanted)
        attempts = saver.checkpoints.by_shot
        # Shots a second, until that is measured.
        rate = self.pace.work_per_second / self.trial_work(job) / 10

        def take() -> tuple[range, Call] | None:
            if not unsent:
                return None
            seconds = task_seconds(size(unsent) / rate, self.pace.slots, TASK_SECONDS)
            count = max(1, int(rate * seconds))
            gap = unsent.popleft()
            shots, rest = gap[:count], gap[count:]
            if rest:
                unsent.appendleft(rest)
            known = {shot: n for shot, n in attempts.items() if shot in shots}
            arguments = self._context, experiment, seed, shots, known, 2 * TASK_SECONDS
            return shots, (tasks.make_shots, arguments)

        for shots, result in self._map(take):
            count = sum(map(len, result.parts))
            rate += (max(count, 1) / result.seconds - rate) / 2
            for part in result.parts:
                saver.add(shots.start, part, result.seconds, result.backend)
                shots = shots[len(part) :]
            if shots:  # the task ran out of time
                unsent.appendleft(shots)
            for shot in result.attempts:
                attempts.pop(shot, None)
            attempts.update({shot: n for shot, n in result.attempts.items() if shot in shots})
            if attempts:
                numbers, rejected = np.array(list(attempts.items()), np.int64).T
                saver.checkpoints.record(numbers.astype(np.uint64), rejected)

    def _send(self, experiment: Experiment) -> Any:
        """Sends the experiment once, and returns its future.

        It is a task's result, so Dask restores it if its workers die. It goes in parts, because
        Dask warns of any one task that is large.
        """
        without_matrix = dataclasses.replace(experiment, matrix=experiment.matrix[:, :0])
        data = pickle.dumps(without_matrix)
        first, *others = (data[i : i + PART_BYTES] for i in range(0, len(data), PART_BYTES))
        held = [self._client.submit(tasks.hold, part, pure=False) for part in others]
        return self._client.submit(tasks.keep, first, *held, pure=False)


@contextlib.contextmanager
def _failures_named() -> Iterator[None]:
    """Turns Dask's errors for lost workers or a lost scheduler into `BackendError`."""
    distributed = _distributed()
    try:
        yield
    except distributed.KilledWorker as error:
        raise BackendError(f"Dask workers keep dying ({error}); see their logs.") from None
    except (
        CancelledError,
        ConnectionError,
        distributed.comm.CommClosedError,
        distributed.client.ClosedClientError,
    ) as error:
        raise BackendError(
            f"lost the Dask scheduler ({type(error).__name__}); start it again, and resume the run."
        ) from None
