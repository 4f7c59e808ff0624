"""What runs on a Dask worker. It needs no disk, and keeps nothing that matters."""

from __future__ import annotations

import contextlib
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _version
from .._base.errors import BackendError
from .._base.progress import no_progress
from .._base.stream import Counters
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._sampling.job import Job, RejectedAttempts
from .chunks import FULL_BYTES, Records, to_records
from .schedule import Piece, Summed

_cache = threading.local()


@dataclass(frozen=True)
class Order:
    """What every task of a run is told. `work` is that of the whole run, for choosing an engine."""

    name: str
    version: str
    engine: dict[str, Any]
    work: float


def version_error(worker: str, theirs: str | None, ours: str) -> BackendError:
    return BackendError(
        f"{worker} has {f'gpuboson {theirs}' if theirs else 'no gpuboson'}, but this process has "
        f"{ours}; install the same version on every machine, and restart the cluster."
    )


def _engine(order: Order) -> Engine:
    if order.version != _version.__version__:  # it joined after the workers were checked
        raise version_error("a Dask worker", _version.__version__, order.version)
    if getattr(_cache, "order", None) != order:
        _cache.engine, _cache.job = EngineSelector(**order.engine).select(order.work), None
        _cache.order = order
    engine: Engine = _cache.engine
    return engine


def keep(experiment: Experiment) -> Experiment:
    return experiment


def describe(order: Order) -> tuple[str, float]:
    return _engine(order).name, _engine(order).work_per_second


def sum_piece(order: Order, piece: Piece, seconds: float) -> Summed:
    """Stops early after `seconds`, so that a slow worker does not hold up the others."""
    engine, started = _engine(order), time.perf_counter()
    rest, values = piece, []
    while rest.terms:
        part = rest.head(engine.work_per_second * seconds / 4)
        values.append(part.sum_on(engine))
        rest = rest.after(len(part.terms))
        if time.perf_counter() - started > seconds:
            break
    count = len(piece.terms) - len(rest.terms)
    return Summed(count, np.sum(values, axis=0), time.perf_counter() - started)


@dataclass
class Made:
    """The first shots of a task, and the attempts that were rejected for later ones."""

    parts: list[Records]
    attempts: dict[int, int]
    seconds: float
    backend: str


class _OutOfTime(Exception):
    pass


class _Deadline(RejectedAttempts):
    def __init__(self, attempts: dict[int, int], deadline: float) -> None:
        super().__init__(attempts)
        self._deadline = deadline

    def record(self, shots: Counters, rejected: NDArray[np.int64]) -> None:
        if time.perf_counter() > self._deadline:
            self.attempts.update(zip(shots.tolist(), rejected.tolist(), strict=True))
            raise _OutOfTime


def make_shots(
    order: Order,
    experiment: Experiment,
    seed: int,
    shots: range,
    attempts: dict[int, int],
    seconds: float,
) -> Made:
    """Stops early after `seconds`, so that a slow worker never holds much unsaved work."""
    engine, started = _engine(order), time.perf_counter()
    job = _cache.job = _cache.job or Job(experiment, seed, engine.threads)
    parts: list[Records] = []
    job.ledger = _Deadline(attempts, started + seconds)
    with contextlib.suppress(_OutOfTime):
        while shots and sum(part.nbytes for part in parts) < FULL_BYTES:
            parts.append(to_records(job.batch(engine, shots.start, len(shots), no_progress)))
            shots = shots[len(parts[-1]) :]
            if time.perf_counter() - started > seconds:
                break
    return Made(parts, job.ledger.attempts, time.perf_counter() - started, engine.name)
