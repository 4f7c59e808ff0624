"""The functions that run on a Dask worker. A worker needs no disk, and holds only caches."""

from __future__ import annotations

import contextlib
import pickle
import threading
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _version
from .._base.errors import BackendError
from .._base.progress import no_progress
from .._base.stream import Counters
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._engines.workload import Workload
from .._model.experiment import Experiment
from .._sampling.job import Job
from .._sampling.trials import RejectedAttempts
from .._sums.methods import Methods
from .chunks import FULL_BYTES, Records, to_records
from .schedule import Pace, Piece, PieceResult

_cache = threading.local()


@dataclass(frozen=True)
class RunContext:
    """The data that is sent with every task of a run.

    Attributes:
        name: differs from run to run, so that a worker knows when its cached job is out of date.
        version: the client's version of gpuboson.
        engine: the keyword arguments of the workers' `EngineSelector`.
        workload: the work of the whole run, by which each worker chooses its engine.
    """

    name: str
    version: str
    engine: dict[str, Any]
    workload: Workload


def version_error(worker: str, theirs: str | None, ours: str) -> BackendError:
    """Returns the error for a machine with another version of gpuboson, or with none."""
    return BackendError(
        f"{worker} has {f'gpuboson {theirs}' if theirs else 'no gpuboson'}, but this process has "
        f"{ours}; install the same version on every machine, and restart the cluster."
    )


def _engine(context: RunContext) -> Engine:
    """Returns this thread's engine for a run. The thread's first task of that run creates it."""
    if context.version != _version.__version__:  # this worker joined after the first check
        raise version_error("a Dask worker", _version.__version__, context.version)
    if getattr(_cache, "context", None) != context:
        selector = EngineSelector(**context.engine)
        _cache.engine = selector.select(*context.workload)
        _cache.job = None
        _cache.context = context
    engine: Engine = _cache.engine
    return engine


def experiment_key(context: RunContext) -> str:
    """Returns the name under which the scheduler holds the run's experiment, as metadata."""
    return f"gpuboson-{context.name}"


def _fetch_experiment(context: RunContext) -> Experiment | None:
    """Returns the experiment from the scheduler, or None if the scheduler does not hold it.

    If the experiment were a task's result, Dask would send the other tasks to the worker that holds
    it, and they would all wait if that worker froze.
    """
    import distributed

    worker = distributed.get_worker()
    keys = [experiment_key(context)]
    data = distributed.utils.sync(
        worker.loop, worker.scheduler.get_metadata, keys=keys, default=None
    )
    return None if data is None else pickle.loads(data)


def describe(context: RunContext) -> tuple[str, Methods, Pace]:
    """Returns the name of this worker's engine, its summation methods, and its speed."""
    engine = _engine(context)
    return engine.name, engine.methods, Pace.of(engine)


def sum_piece(context: RunContext, piece: Piece, seconds: float) -> PieceResult:
    """Sums a piece. It stops early after `seconds`, so that a slow worker delays no others."""
    engine = _engine(context)
    started = time.perf_counter()
    rest = replace(piece, float_gain=Pace.of(engine).float_gain)  # workers may differ
    values = []
    while rest.terms:
        part = rest.first(engine.work_per_second * seconds / 4)
        values.append(engine.add_up(part.sum, no_progress))
        rest = rest.after(len(part.terms))
        if time.perf_counter() - started > seconds:
            break
    count = len(piece.terms) - len(rest.terms)
    return PieceResult(count, np.sum(values, axis=0), time.perf_counter() - started)


@dataclass
class ShotsResult:
    """What a task of whole shots returns.

    Attributes:
        parts: the batches that it finished. They are the first of the shots that it was given.
        attempts: {shot: rejected attempts}, which lets a later task continue the unfinished shots.
        seconds: how long it ran.
        backend: the name of the worker's engine.
    """

    parts: list[Records]
    attempts: dict[int, int]
    seconds: float
    backend: str


class _OutOfTime(Exception):
    pass


class _Deadline(RejectedAttempts):
    """Stops post-selection once its time is up, and keeps the count of rejected attempts."""

    def __init__(self, attempts: dict[int, int], deadline: float) -> None:
        super().__init__(attempts)
        self._deadline = deadline

    def record(self, shots: Counters, rejected: NDArray[np.int64]) -> None:
        if time.perf_counter() > self._deadline:
            self.by_shot.update(zip(shots.tolist(), rejected.tolist(), strict=True))
            raise _OutOfTime


def make_shots(
    context: RunContext,
    seed: int,
    shots: range,
    attempts: dict[int, int],
    seconds: float,
) -> ShotsResult | None:
    """Makes as many of `shots` as it can in about `seconds`, in order.

    The time limit keeps a slow worker from holding much unsaved work. `attempts` has the number of
    attempts that are known to be rejected, for each shot that has any.

    Returns:
        The result, or None if the scheduler has lost the experiment, as it does on a restart.
    """
    engine = _engine(context)
    started = time.perf_counter()
    if _cache.job is None:
        experiment = _fetch_experiment(context)
        if experiment is None:
            return None
        _cache.job = Job(experiment, seed).on(engine)
    rejected = _Deadline(attempts, started + seconds)
    parts: list[Records] = []
    with contextlib.suppress(_OutOfTime):
        for batch in _cache.job.batches(shots, earlier=rejected):
            parts.append(to_records(batch))
            full = sum(part.nbytes for part in parts) >= FULL_BYTES
            if full or time.perf_counter() - started > seconds:
                break
    return ShotsResult(parts, rejected.by_shot, time.perf_counter() - started, engine.name)
