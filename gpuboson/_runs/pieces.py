"""An engine that cuts long sums into pieces, to be checkpointed or sent to other machines."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .._base.limits import most_terms
from .._base.progress import Stages
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.base import Batch, Engine, LoadedMatrix
from .._engines.numpy_engine import NumpyMatrix
from . import schedule
from .checkpoints import Checkpoints, sum_name
from .ranges import without
from .schedule import Pace, Piece, Schedule, Summed

_BATCH_SECONDS = 60.0


class Workers(ABC):
    name: str
    pace: Pace
    least_work: float  # a shorter sum is not worth cutting

    @abstractmethod
    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, Summed]]:
        """Takes each piece only when it has room for it, and yields them in any order.

        It asks again after each one, and ends when there is none to take and none running.
        """


class ThisProcess(Workers):
    def __init__(self, engine: Engine) -> None:
        self._engine, self.name, self.pace = engine, engine.name, Pace(1, engine.work_per_second)
        self.least_work = engine.work_per_second * schedule.PIECE_SECONDS / 4

    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, Summed]]:
        while piece := take():
            started, value = time.perf_counter(), piece.sum_on(self._engine)
            yield piece, Summed(len(piece.terms), value, time.perf_counter() - started)


class InPieces(Engine):
    """Leaves short shots, and the short sums of long ones, to `engine`."""

    def __init__(
        self, engine: Engine, workers: Workers, checkpoints: Checkpoints, shot_work: float
    ) -> None:
        self._engine, self._workers, self._checkpoints = engine, workers, checkpoints
        self.name, self.threads, self.mixed = workers.name, engine.threads, engine.mixed
        self.work_per_second = workers.pace.total
        # Workers wait for each other at every stage, so short shots go through them together. But
        # no shot of a batch is delivered before its last.
        shots = _BATCH_SECONDS * self.work_per_second / shot_work
        self.least_batch = max(1, min(workers.pace.slots, int(shots)))

    def load(self, matrix: Complexes) -> LoadedMatrix:
        self._circuit = _Either(
            self._engine.load(matrix), NumpyMatrix(self, matrix), self._workers.least_work
        )
        return self._circuit

    def sum_terms(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        return self._sum(
            Piece(rows, orders, "minors" if minors else "permanent", terms), on_progress
        )

    def sum_roughly(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, on_progress: ProgressCallback
    ) -> Complexes:
        return self._sum(Piece(rows, orders, "rough", terms), on_progress)

    def _sum(self, whole: Piece, on_progress: ProgressCallback) -> Complexes:
        if whole.work < self._workers.least_work:
            return whole.sum_on(self._engine, on_progress)
        k, stored = whole.rows.shape[2], self._checkpoints
        shape = whole.terms.stop, {"permanent": 1, "minors": k, "rough": k + 1}[whole.kind]
        names = [sum_name(rows, whole.orders, whole.kind) for rows in whole.rows]
        sums = dict(zip(names, whole.rows, strict=True))  # two shots may need the same sum
        gaps = [
            replace(whole, rows=rows[None], terms=gap, name=name)
            for name, rows in sums.items()
            for gap in without([whole.terms], stored.get(name, *shape).done)
        ]
        plan, total = Schedule(gaps, self._workers.pace), len(sums) * len(whole.terms) * k
        left, later = sum(gap.work for gap in gaps), total * self._circuit.work_after(k)
        for piece, summed in self._workers.sum_pieces(plan.take):
            plan.hear(piece, summed)
            left -= summed.count * k
            seconds_left = (left + later) / self._workers.pace.total
            partial, terms = stored.get(piece.name, *shape), piece.terms[: summed.count]
            stored.put(piece.name, partial.plus(terms, summed.value[0], seconds_left))
            on_progress(1 - left / total)
        return np.array([stored.get(name, *shape).total for name in names])


class _Either(LoadedMatrix):
    def __init__(self, short: LoadedMatrix, long: LoadedMatrix, least_work: float) -> None:
        self._short, self._long, self._least_work, self.modes = short, long, least_work, short.modes
        self._stages, self._photons = Stages(self.modes), 0  # of the shots under way

    def _for(self, photons: int) -> LoadedMatrix:
        long = photons * most_terms(photons - 1, self.modes) >= self._least_work
        return self._long if long else self._short

    def work_after(self, k: int) -> float:
        """What the shots under way need after stage k, as a multiple of that stage."""
        so_far = self._stages.work
        return (so_far(self._photons) - so_far(k)) / (so_far(k) - so_far(k - 1))

    def most_shots(self, photons: int) -> int:
        return self._for(photons).most_shots(photons)

    def start(self, columns: Ints, uniforms: Floats) -> Batch:
        self._photons = columns.shape[1]
        return self._for(self._photons).start(columns, uniforms)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        self._photons = columns.shape[1]
        return self._for(self._photons).permanents(modes, columns, on_progress)
