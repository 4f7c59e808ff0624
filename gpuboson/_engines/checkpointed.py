"""Algorithm B's stages for shots so long that a run stores their sums while they are computed.

The steps between the sums are those of the NumPy engine, whose time is negligible beside such sums.
The sums themselves go to a `SumStore`, which `_runs.pieces` implements.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._base.types import Complexes, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan, Sum
from .._sums.stage_groups import StageGroup
from .base import Engine
from .batch_data import Randomness
from .look_ahead_sums import LookAheadSums
from .numpy_engine import NumpyBatch, NumpyMatrix


class SumStore(ABC):
    """Adds up the sums of long shots, and stores their progress so that another process resumes."""

    @abstractmethod
    def add_up_stage(self, wanted: Sum, plan: ShotPlan, on_progress: ProgressCallback) -> Complexes:
        """Does `Engine.add_up` for a stage of some shots, whose `plan` gives their time left."""

    @abstractmethod
    def holds_row_signs(self, look_ahead: Sum) -> bool:
        """Whether a checkpoint has already begun this look-ahead sum's stages with row signs."""

    @abstractmethod
    def forget(self, faulty: Sum) -> None:
        """Deletes the checkpoint of a sum that failed its self-check."""


class CheckpointedMatrix(NumpyMatrix):
    """A matrix whose batches send their sums to `store`, and any sweeps to `engine`."""

    def __init__(self, engine: Engine, matrix: Complexes, store: SumStore) -> None:
        super().__init__(engine, matrix)
        self.store = store

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> NumpyBatch:
        return _CheckpointedBatch(self, plan, columns, randomness)


class _CheckpointedBatch(NumpyBatch):
    """A batch that resumes each sum by the method with which its checkpoint was begun."""

    _matrix: CheckpointedMatrix

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        return self._matrix.store.add_up_stage(wanted, self._plan, on_progress)

    def looks_ahead(self, group: StageGroup) -> Mask:
        looks_ahead = super().looks_ahead(group)
        modes = self.drawn(group.first - 1)
        sums = self.look_ahead_sum(modes, group.last, self.tries_float(group.last))[0].one_by_one()
        for shot in np.flatnonzero(looks_ahead):
            looks_ahead[shot] = not self._matrix.store.holds_row_signs(sums[shot])
        return looks_ahead

    def forget(self, faulty: Sum) -> None:
        self._matrix.store.forget(faulty)

    def forget_look_ahead(self, faulty: LookAheadSums) -> None:
        for one in self.look_ahead_sum(faulty.modes, faulty.last, float32=False)[0].one_by_one():
            self.forget(one)
