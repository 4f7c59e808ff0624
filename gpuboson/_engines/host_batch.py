"""What the NumPy and the vector engines share: a batch whose state is NumPy arrays."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod

import numpy as np

from .._base.errors import BackendError
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan
from .._sums.repeats import log_mu
from .._sums.scaled import Exponents
from .._sums.stack_plan import plan_stack
from .._sums.sweep import Sweeps, Wanted
from . import mixed
from .base import Batch, Engine
from .parts import carry_out


class HostBatch(Batch):
    """Gets each stage's minors in the way that the plan gives.

    In mixed precision it tries the signs in float, and repeats the doubtful shots in double.
    """

    def __init__(self, plan: ShotPlan, columns: Ints, uniforms: Floats, engine: Engine) -> None:
        self._plan = plan
        self._engine = engine
        self._columns = columns  # the paper's alpha
        self._uniforms = uniforms
        self._modes = np.empty_like(columns)  # the paper's r
        self._probabilities = np.empty(len(columns))
        self._log_scales: Floats | None = None  # what a swept last stage's probabilities lack

    def minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if k in self._plan.swept_stages:
            return self._swept_minors(k, on_progress)
        if not (self._engine.mixed and self._plan.tries_float(k)):
            return self.double_minors(k, on_progress)
        rounding = mixed.rounding(k, mixed.bunching(self._columns))
        minors, errors = self.float_minors(k, rounding, on_progress)
        doubts = self.doubts(k, minors, errors)
        if doubts.any():
            doubtful = copy.copy(self)
            doubtful.keep(doubts)
            minors[doubts] = doubtful.double_minors(k, on_progress)
        return minors

    def _swept_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors, with the largest of each shot scaled to about 1."""
        ranked = self._plan.ranked
        assert ranked is not None
        is_last = k == self._plan.photons
        rows, columns = self.drawn(k - 1), self._columns[:, :k]
        exponents: Exponents | None
        if self._plan.planned_anew:
            stack = ranked.entries[rows[:, :, None], columns[:, None, :]]
            own_plan = plan_stack(stack, can_sweep=True, split=True)
            found = carry_out(self._engine, own_plan, on_progress, careful=False)
            minors, exponents = found.with_common_exponent()
        else:
            sweeps = Sweeps(ranked, rows, columns, Wanted.MINORS if is_last else Wanted.RATIOS)
            minors, exponents = self._engine.sweep(sweeps, on_progress)
        if not (np.isfinite(minors).all() and minors.any(axis=1).all()):
            raise BackendError(
                f"the sweep of stage {k} gave no minors to draw from. This is a fault of gpuboson "
                "or of the hardware; please report it, with the job and its seed."
            )
        if is_last and exponents is not None:
            self._log_scales = 2 * math.log(2) * exponents[:, 0] - log_mu(np.sort(rows, axis=1))
        on_progress(1)  # a long shot may have hundreds of stages that are too short to report
        return minors

    def draw(self, k: int, minors: Complexes) -> None:
        self.draw_modes(k, minors)
        if self._log_scales is not None:
            self._probabilities *= np.exp(self._log_scales)

    @abstractmethod
    def draw_modes(self, k: int, minors: Complexes) -> None:
        """Draws each shot's k-th mode, and sets its probability as these minors give it."""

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
