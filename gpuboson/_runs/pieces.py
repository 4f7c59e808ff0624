"""An engine that cuts long sums into pieces, to be checkpointed or sent to other machines."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._base.progress import no_progress
from .._base.stream import Draws
from .._base.types import Complexes, Ints, ProgressCallback
from .._engines.base import Batch, Engine, HostEngine, LoadedMatrix
from .._engines.batch_data import FinishedShots, Randomness, UnequalShots
from .._engines.checkpointed import CheckpointedMatrix, SumStore
from .._sampling.job import Job
from .._sums.methods import Methods
from .._sums.plan import ShotPlan, Sum
from . import schedule
from .checkpoints import Checkpoints, checkpoint_name
from .ranges import without
from .schedule import Pace, Piece, PieceResult, Schedule

_BATCH_SECONDS = 60.0  # shots share a batch only if it then takes less than this


class Workers(ABC):
    """The processes that sum the pieces: this process, or a cluster.

    All work here is the equivalent work in double precision, as `Piece` counts it.

    Attributes:
        name: the ``backend`` of their engines.
        methods: the summation methods that those engines have.
        pace: how fast they are.
        least_work: a sum with less work is not worth cutting into pieces.
    """

    name: str
    methods: Methods
    pace: Pace
    least_work: float

    def trial_work(self, job: Job) -> float:
        """Returns the work of one of the job's trials."""
        plan = job.plan_for(self.methods)
        return self.pace.in_double(plan.work, plan.float_share)

    @abstractmethod
    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, PieceResult]]:
        """Sums the pieces that `take` returns, and yields each with its result, in any order.

        It calls `take` only when it has room for a piece, and again after each result. It ends when
        `take` returns None and no piece is running.
        """


class ThisProcess(Workers):
    """One engine, which sums the pieces in turn."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.name = engine.name
        self.methods = engine.methods
        self.pace = Pace.of(engine)
        self.least_work = engine.work_per_second * schedule.PIECE_SECONDS / 4

    def sum_pieces(self, take: Callable[[], Piece | None]) -> Iterator[tuple[Piece, PieceResult]]:
        while piece := take():
            started = time.perf_counter()
            value = self._engine.add_up(piece.sum, no_progress)
            yield piece, PieceResult(len(piece.terms), value, time.perf_counter() - started)


class PiecewiseEngine(Engine, SumStore):
    """Gives long sums to `workers` in pieces, and keeps what they return in `checkpoints`.

    Short shots, the short sums of long ones, and all sweeps are left to the `local` engine.
    `shot_work` is the work of one of the job's shots.
    """

    def __init__(
        self, local: Engine, workers: Workers, checkpoints: Checkpoints, shot_work: float
    ) -> None:
        self._local = local
        self._workers = workers
        self._checkpoints = checkpoints
        self.name = workers.name
        self.mixed = local.mixed
        self.methods = workers.methods
        self.full_batch = local.full_batch
        # Workers wait for each other at every stage, so short shots go through the stages together.
        # But a batch delivers no shot until its last is finished, so long shots go one at a time.
        shots = _BATCH_SECONDS * self.work_per_second / shot_work
        self.least_batch = max(1, min(workers.pace.slots, int(shots)))

    @property
    def threads(self) -> int:
        return self._local.threads

    @property
    def work_per_second(self) -> float:
        return self._workers.pace.total

    @property
    def float_gain(self) -> float:
        return self._workers.pace.float_gain

    def cards_gain(self, float_share: float) -> float:
        return self._local.cards_gain(float_share)

    @property
    def host(self) -> HostEngine:
        return self._local.host

    def load(self, matrix: Complexes) -> LoadedMatrix:
        long = CheckpointedMatrix(self, matrix, self)
        return _PiecewiseMatrix(self, self._local.load(matrix), long)

    def load_for_host(self, matrix: Complexes) -> LoadedMatrix:
        long = CheckpointedMatrix(self, matrix, self)
        return _PiecewiseMatrix(self, self._local.load_for_host(matrix), long)

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        return self._local.add_up(wanted, on_progress)  # only the sums of shots are cut

    def cuts(self, plan: ShotPlan) -> bool:
        """Whether any sum of such a shot may be cut into pieces."""
        work = self._workers.pace.in_double(plan.longest_sum_work, plan.float_share)
        return work >= self._workers.least_work

    def holds_row_signs(self, look_ahead: Sum) -> bool:
        return self._checkpoints.keeps_row_signs(look_ahead)

    def forget(self, faulty: Sum) -> None:
        self._checkpoints.forget(checkpoint_name(faulty))

    def add_up_stage(self, wanted: Sum, plan: ShotPlan, on_progress: ProgressCallback) -> Complexes:
        checkpoints = self._checkpoints
        each_shot = wanted.one_by_one()
        names = [checkpoint_name(one) for one in each_shot]
        # A slower engine may have checkpointed a sum that is short here. That checkpoint is used,
        # so that its file is removed with the batch.
        is_long = Piece(wanted, float_gain=self.float_gain).work >= self._workers.least_work
        if not (is_long or any(map(checkpoints.holds, names))):
            return self._local.add_up(wanted, on_progress)
        sums = dict(zip(names, each_shot, strict=True))  # two shots may need the same sum
        wholes = [Piece(one, name, self.float_gain) for name, one in sums.items()]
        gaps = [
            whole.over(gap)
            for whole in wholes
            for gap in without([whole.terms], checkpoints.get(whole.name, whole.sum).done)
        ]
        total_work = sum(whole.work for whole in wholes)
        work_left = sum(gap.work for gap in gaps)
        later_work = sum(map(plan.work_after, sums.values()))
        later_work = self._workers.pace.in_double(later_work, plan.float_share)

        pieces = Schedule(gaps, self._workers.pace)
        for piece, result in self._workers.sum_pieces(pieces.take):
            pieces.record(piece, result)
            finished = piece.over(piece.terms[: result.count])
            work_left -= finished.work
            seconds_left = (work_left + later_work) / self.work_per_second
            so_far = checkpoints.get(piece.name, sums[piece.name])
            checkpoints.put(piece.name, so_far.plus(finished.terms, result.value[0], seconds_left))
            on_progress(1 - work_left / total_work)
        return np.array([checkpoints.get(name, sums[name]).total for name in names])


class _PiecewiseMatrix(LoadedMatrix):
    """Runs short shots on the local engine alone, and long shots with checkpoints."""

    def __init__(self, engine: PiecewiseEngine, short: LoadedMatrix, long: LoadedMatrix) -> None:
        self._engine = engine
        self._short = short
        self._long = long

    def _matrix_for(self, plan: ShotPlan) -> LoadedMatrix:
        return self._long if self._engine.cuts(plan) else self._short

    def most_shots(self, plan: ShotPlan, consecutive: bool = False) -> int:
        return self._matrix_for(plan).most_shots(plan, consecutive)

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> Batch[Any] | FinishedShots:
        return self._matrix_for(plan).start(plan, columns, randomness, head_start)

    def joins(self, plan: ShotPlan) -> bool:
        return self._matrix_for(plan).joins(plan)

    def start_unequal(
        self, plans: dict[int, ShotPlan], shots: UnequalShots, draws: Draws
    ) -> Batch[Any]:
        return self._short.start_unequal(plans, shots, draws)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        return self._short.permanents(modes, columns, on_progress)  # only shots are checkpointed
