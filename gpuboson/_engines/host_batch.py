"""What the NumPy and the vector engines share: a batch whose state is NumPy arrays."""

from __future__ import annotations

import copy
from abc import abstractmethod

import numpy as np

from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan
from . import mixed
from .base import Batch


class HostBatch(Batch):
    """In mixed precision it tries a stage in float, and repeats the doubtful shots in double."""

    def __init__(self, plan: ShotPlan, columns: Ints, uniforms: Floats, is_mixed: bool) -> None:
        self._plan = plan
        self._mixed = is_mixed
        self._columns = columns  # the paper's alpha
        self._uniforms = uniforms
        self._modes = np.empty_like(columns)  # the paper's r
        self._probabilities = np.empty(len(columns))

    def minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if not (self._mixed and self._plan.tries_float(k)):
            return self.double_minors(k, on_progress)
        rounding = mixed.rounding(k, mixed.bunching(self._columns))
        minors, errors = self.float_minors(k, rounding, on_progress)
        doubts = self.doubts(k, minors, errors)
        if doubts.any():
            doubtful = copy.copy(self)
            doubtful.keep(doubts)
            minors[doubts] = doubtful.double_minors(k, on_progress)
        return minors

    @abstractmethod
    def double_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors of stage k, (shots, k), summed in double."""

    @abstractmethod
    def float_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        """Returns the minors with their products in float, and their squared errors."""

    @abstractmethod
    def doubts(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        """Whether those errors could change each shot's draw, or spoil its probability."""

    def drawn(self, k: int) -> Ints:
        return self._modes[:, :k]

    def keep(self, wanted: Mask) -> None:
        self._columns = self._columns[wanted]
        self._uniforms = self._uniforms[wanted]
        self._modes = self._modes[wanted]
        self._probabilities = self._probabilities[wanted]
