"""The batch that the NumPy and vector engines share, whose state is held in NumPy arrays."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod

import numpy as np

from .._base.errors import BackendError
from .._base.progress import progress_between
from .._base.stream import Draws, Stream, draw_levels
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan, Sum
from .._sums.repeats import log_mu
from .._sums.scaled import Exponents
from .._sums.stack_plan import plan_stack
from .._sums.stage_groups import LEAST_DEPTH, StageGroup
from .._sums.sweep import Sweeps, Wanted
from . import mixed
from .base import Batch, Engine
from .batch_data import ConsecutiveShots, Randomness
from .look_ahead_sums import LookAheadSums, look_ahead_rounding
from .parts import carry_out
from .self_check import CheckFailed, add_up_checked, name_of, repeat_once

_MOST_UNIFORMS = 2**19  # in one batch: 4 MB
_MOMENTS_PER_THREAD = 2**19  # 8 MB
_MOST_SCRATCH_BYTES = 4 * 10**6  # per thread, for the moments that wait to be merged


def most_host_shots(plan: ShotPlan, threads: int) -> int:
    """Returns the most shots in a `HostBatch`, as limited by their uniforms and their moments."""
    shots = _MOST_UNIFORMS // (plan.photons * (1 + draw_levels(plan.outline.modes)))
    for group in plan.stage_groups:
        shots = min(shots, threads * _MOMENTS_PER_THREAD // group.width)
    return max(1, shots)


def look_ahead_bytes(plan: ShotPlan, shots: int, threads: int) -> int:
    """Returns about the most memory that the look-ahead sums of such shots take at one time."""
    width = max((group.width for group in plan.stage_groups), default=0)
    held = 16 * width * min(shots, most_host_shots(plan, threads)) if width else 0
    return held + threads * min(100 * width, _MOST_SCRATCH_BYTES)


class HostBatch(Batch[Complexes]):
    """Gets each stage's minors by the method that the plan gives: row signs, look-ahead or sweep.

    This class chooses and checks, and its subclasses do the arithmetic. In mixed precision it first
    tries row signs and look-ahead in float32, and retries the uncertain draws in double.
    """

    def __init__(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, engine: Engine
    ) -> None:
        if isinstance(randomness, ConsecutiveShots):
            stream, numbers = Stream(randomness.seed, engine.threads), randomness.numbers
            randomness = Draws.first_attempts(stream, numbers)
            columns = columns[None].repeat(len(numbers), axis=0)
        if isinstance(randomness, Draws):
            randomness = randomness.stage_uniforms(plan.photons, plan.outline.modes)
        self._plan = plan
        self._engine = engine
        self._columns = columns  # the paper's alpha
        self._uniforms = randomness
        self._modes = np.empty_like(columns)  # the paper's r
        self._probabilities = np.empty(len(columns))
        # After a swept last stage: the logs of the factors that its probabilities lack.
        self._log_scales: Floats | None = None
        # Which shots look ahead in the current stage group, and the sums of those shots.
        self._looking_ahead = np.zeros(len(columns), bool)
        self._look_ahead_sums: LookAheadSums | None = None

    def minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if k in self._plan.swept_stages:
            return self._swept_minors(k, on_progress)
        group = self._plan.stage_group_of(k)
        if group is None:
            return self._row_sign_minors(k, on_progress)
        return self._minors_in_group(group, k, on_progress)

    def _minors_in_group(
        self, group: StageGroup, k: int, on_progress: ProgressCallback
    ) -> Complexes:
        """Returns the minors of stage k of a stage group: by look-ahead, or else by row signs.

        `on_progress` spans all the stages of the group. The look-ahead sums come first in it, and
        then the stages of the shots that use row signs.
        """
        if k == group.first:
            self.start_look_ahead(group, on_progress)
        share = np.count_nonzero(self._looking_ahead) / len(self._looking_ahead)
        minors = np.empty((len(self._modes), k), np.complex128)
        if self._look_ahead_sums is not None and share > 0:
            retry_progress = progress_between(on_progress, share, share)
            takers = self._subset(self._looking_ahead)
            minors[self._looking_ahead] = takers._look_ahead_minors(
                k, self._look_ahead_sums, retry_progress
            )
        if share < 1:
            ends = group.share_of_stage(k)
            sign_progress = progress_between(progress_between(on_progress, share, 1), *ends)
            minors[~self._looking_ahead] = self._subset(~self._looking_ahead)._row_sign_minors(
                k, sign_progress
            )
        if k == group.last:
            self._look_ahead_sums = None  # or `keep` would go on copying them
        return minors

    def start_look_ahead(self, group: StageGroup, on_progress: ProgressCallback) -> None:
        """Picks the shots that look ahead through this stage group, and computes their sums."""
        self._looking_ahead = self.looks_ahead(group)
        share = np.count_nonzero(self._looking_ahead) / len(self._looking_ahead)
        if share > 0:
            takers = self._subset(self._looking_ahead)
            self._look_ahead_sums = takers._sum_and_check(
                takers.drawn(group.first - 1).copy(),
                group.last,
                self.tries_float(group.last),
                progress_between(on_progress, 0, share),
            )

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        """Gives the engine a sum that Python has prepared. checkpointed.py overrides this."""
        return self._engine.add_up(wanted, on_progress)

    def forget(self, faulty: Sum) -> None:
        """Deletes any checkpoint of one matrix's sum, so that `add_up` computes it afresh."""

    def add_up_checked(self, whole: Sum, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors or permanents of a whole sum in double, once they pass the check."""
        return add_up_checked(self.add_up, whole, on_progress, self.forget)

    def looks_ahead(self, group: StageGroup) -> Mask:
        """Whether each shot looks ahead through this stage group."""
        return group.suits(self.drawn(group.first - 1))

    def tries_float(self, k: int) -> bool:
        """Whether the sum that ends at stage k is first tried in float32."""
        return self._engine.mixed and self._plan.tries_float(k)

    def _row_sign_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors of stage k by row signs, with uncertain draws retried in double."""
        if not self.tries_float(k):
            return self._checked_minors(k, on_progress)
        rounding = mixed.rounding(k, mixed.bunching(self._columns))
        minors, errors = self.float32_minors(k, rounding, on_progress)
        uncertain = self.flag_uncertain_draws(k, minors, errors)
        if uncertain.any():
            minors[uncertain] = self._subset(uncertain)._checked_minors(k, on_progress)
        return minors

    def _checked_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns `double_minors`, which is repeated once if a kernel reports a failed check."""

        def attempt() -> Complexes:
            minors = self.double_minors(k, on_progress)
            if np.isnan(minors[:, 0]).any():
                raise CheckFailed(name_of(k, minors=True))
            return minors

        return repeat_once(attempt)

    def _sum_and_check(
        self, modes: Ints, last: int, float32: bool, on_progress: ProgressCallback
    ) -> LookAheadSums:
        """Returns `sum_look_ahead`, which is repeated once if a sum in double fails its check.

        A sum in float32 needs no check here: if its vanishing moments are large, they make its
        draws uncertain, and those are retried in double.
        """

        def attempt() -> LookAheadSums:
            found = self.sum_look_ahead(modes, last, float32, on_progress)
            if not float32 and (faulty := found.faulty()).any():
                self._subset(faulty).forget_look_ahead(found.of_shots(faulty))
                raise CheckFailed(f"the sum for stages {modes.shape[1] + 1} to {last}")
            return found

        return repeat_once(attempt)

    def _look_ahead_minors(
        self, k: int, sums: LookAheadSums, on_progress: ProgressCallback
    ) -> Complexes:
        """Returns the minors of stage k, for a batch whose shots all have these `sums`."""
        if not sums.float32:
            return self.look_ahead_minors(k, sums, np.zeros(len(self._modes)), 0)[0]
        rounding = look_ahead_rounding(sums.last, mixed.bunching(self._columns))
        minors, errors = self.look_ahead_minors(k, sums, sums.noise(rounding), rounding)
        uncertain = self.flag_uncertain_draws(k, minors, errors)
        if uncertain.any():
            retried = self._subset(uncertain)
            last = max(k, sums.modes.shape[1] + LEAST_DEPTH)  # no further than this stage needs
            again = retried._sum_and_check(sums.modes[uncertain], last, False, on_progress)
            minors[uncertain] = retried._look_ahead_minors(k, again, on_progress)
        return minors

    def _swept_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors of stage k by the sweep. Each shot's largest is scaled to about 1."""
        is_last = k == self._plan.photons
        minors, exponents = self.sweep(k, Wanted.MINORS if is_last else Wanted.RATIOS, on_progress)
        if not (np.isfinite(minors).all() and minors.any(axis=1).all()):
            raise BackendError(
                f"the sweep of stage {k} gave no minors to draw from. This is a fault of gpuboson "
                "or of the hardware; please report it, with the job and its seed."
            )
        if is_last:
            self._log_scales = self.log_squared_scales(k, exponents)
        on_progress(1)  # a long shot may have hundreds of stages that are too short to report
        return minors

    def sweep(
        self, k: int, wanted: Wanted, on_progress: ProgressCallback
    ) -> tuple[Complexes, Exponents]:
        """Returns what is `wanted` of a swept stage, (shots, k), and its exponents (shots, 1)."""
        ranked = self._plan.ranked
        assert ranked is not None
        rows, columns = self.drawn(k - 1), self._columns[:, :k]
        if self._plan.replan_each_shot:
            stack = ranked.entries[rows[:, :, None], columns[:, None, :]]
            stack_plan = plan_stack(stack, can_sweep=True, split=True)
            found = carry_out(
                self._engine,
                stack_plan,
                on_progress,
                check_sweeps=False,
                add_up=self.add_up_checked,
            )
            return found.with_common_exponent()
        sweeps = Sweeps(ranked, rows, columns, wanted)
        minors, exponents = self._engine.host.sweep(sweeps, on_progress)
        assert exponents is not None
        return minors, exponents

    def log_squared_scales(self, k: int, exponents: Exponents) -> Floats:
        """Returns the logs of the squared factors that turn a `sweep` into the stage's minors."""
        return 2 * math.log(2) * exponents[:, 0] - log_mu(np.sort(self.drawn(k - 1), axis=1))

    def draw(self, k: int, minors: Complexes) -> None:
        self.draw_modes(k, minors)
        if self._log_scales is not None:
            self._probabilities *= np.exp(self._log_scales)

    @abstractmethod
    def draw_modes(self, k: int, minors: Complexes) -> None:
        """Draws each shot's k-th mode, and computes its probability from these minors."""

    @abstractmethod
    def double_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        """Returns the minors of stage k, (shots, k), by row signs in double.

        Those of a sum that fails its self-check are NaN, unless `add_up_checked` has dealt with it.
        """

    @abstractmethod
    def float32_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        """Returns the minors of stage k by row signs in float32, and their squared errors.

        Both are (shots, k). `rounding` is a term's relative error, from `mixed.rounding`.
        """

    @abstractmethod
    def sum_look_ahead(
        self, modes: Ints, last: int, float32: bool, on_progress: ProgressCallback
    ) -> LookAheadSums:
        """Returns each shot's look-ahead sum, of the rows `modes` and its first `last` columns."""

    def forget_look_ahead(self, faulty: LookAheadSums) -> None:
        """Deletes any checkpoints of these sums, so that `sum_look_ahead` computes them afresh."""

    @abstractmethod
    def look_ahead_minors(
        self, k: int, sums: LookAheadSums, noise: Floats, rounding: float
    ) -> tuple[Complexes, Floats]:
        """Returns the minors of stage k and their squared errors, as `minors_from_table` does."""

    @abstractmethod
    def flag_uncertain_draws(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        """Whether each shot's k-th draw is uncertain, as `mixed.is_uncertain` defines it."""

    def drawn(self, k: int) -> Ints:
        return self._modes[:, :k]

    def set_drawn(self, modes: Ints) -> None:
        """Gives the shots their modes so far, (shots, k), in order, if the caller draws them."""
        self._modes[:, : modes.shape[1]] = modes

    def keep(self, wanted: Mask) -> None:
        if self._look_ahead_sums is not None:
            self._look_ahead_sums = self._look_ahead_sums.of_shots(wanted[self._looking_ahead])
        self._looking_ahead = self._looking_ahead[wanted]
        self._columns = self._columns[wanted]
        self._uniforms = self._uniforms[wanted]
        self._modes = self._modes[wanted]
        self._probabilities = self._probabilities[wanted]

    def _subset(self, wanted: Mask) -> HostBatch:
        """Returns a batch of the `wanted` shots, to compute their sums. This one is unchanged."""
        if wanted.all():
            return self
        some = copy.copy(self)
        some._look_ahead_sums = None
        some.keep(wanted)
        return some
