"""Algorithm B's stages for shots so long that a run stores their sums while they are made.

The stages are NumPy's, which take no time beside such sums. The sums go to a `SumStore`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .._base.types import Complexes, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan, Sum
from .._sums.stage_groups import StageGroup
from .base import Engine, Randomness
from .look_ahead_sums import LookAheadSums
from .numpy_engine import NumpyBatch, NumpyMatrix


class SumStore(ABC):
    """What adds up the sums of long shots, and keeps them between processes."""

    @abstractmethod
    def add_up_stage(self, wanted: Sum, plan: ShotPlan, on_progress: ProgressCallback) -> Complexes:
        """Does `Engine.add_up` for a stage of some shots, whose `plan` gives their time left."""

    @abstractmethod
    def holds_row_signs(self, look_ahead: Sum) -> bool:
        """Whether the stages of this look-ahead sum were already begun with signs on the rows."""

    @abstractmethod
    def forget(self, faulty: Sum) -> None:
        """Drops what is stored of a sum that failed its check."""


class CheckpointedMatrix(NumpyMatrix):
    """A matrix whose shots give their sums to `store`. Any sweeps go to `engine`."""

    def __init__(self, engine: Engine, matrix: Complexes, store: SumStore) -> None:
        super().__init__(engine, matrix)
        self.store = store

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> NumpyBatch:
        return _CheckpointedBatch(self, plan, columns, randomness)


class _CheckpointedBatch(NumpyBatch):
    """A batch that resumes each sum in the form in which it was stored."""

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

    def forget_look_ahead(self, faulty: LookAheadSums) -> None:
        for one in self.look_ahead_sum(faulty.modes, faulty.last, float32=False)[0].one_by_one():
            self._matrix.store.forget(one)
