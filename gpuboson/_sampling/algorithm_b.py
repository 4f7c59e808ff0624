"""Algorithm B of Clifford and Clifford (2017), for many shots at once on any engine."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.progress import no_progress, progress_between, split_progress
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Batch, Engine
from .._engines.batch_data import (
    ConsecutiveShots,
    FinishedShots,
    Randomness,
    ShortTrials,
    UnequalShots,
    part_of,
)
from .._engines.numpy_engine import shuffle_columns
from .._engines.self_check import repeat_once
from .._engines.trial_plans import StagePlans
from .._sums.methods import Methods
from .._sums.plan import TABLE_STAGES, ShotPlan
from .algorithm import Algorithm, EarlyStops, MayBeAccepted, SampledTrials
from .batch_limit import BatchLimit
from .interferometer import Interferometer

# These first stages cost less than checking whether their trials may still be accepted.
STAGES_BEFORE_POSTSELECTION = 6
# So little work fits one batch of any engine, and takes about as long as cutting it into batches.
_ONE_BATCH_WORK = 1e5
NO_SWAP = 1 - 2**-20  # with this uniform, the shuffle leaves a photon in its place


def run_stages(
    engine: Engine,
    batch: Batch[Any],
    plan: ShotPlan,
    trials: Indices,
    on_progress: ProgressCallback = no_progress,
    may_be_accepted: MayBeAccepted | None = None,
) -> SampledTrials:
    """Runs one batch through its remaining stages.

    The comments give the lines of the paper's listing. The listing's first draw needs no special
    case: at k = 1 the only minor is the permanent of an empty matrix, which is 1.

    Args:
        engine: the engine that holds the batch.
        batch: the trials. The engine has already run their first ``batch.head_start`` stages.
        plan: how each stage is summed.
        trials: (trials,), the index that the result gives to each trial of the batch.
        on_progress: is called with the fraction that is done.
        may_be_accepted: with post-selection, says between stages which trials to continue.
    """
    if not batch.head_start:
        batch.permute()  # A <- Permute(A)
    for k in range(batch.head_start + 1, plan.photons + 1):
        if may_be_accepted and k > STAGES_BEFORE_POSTSELECTION:
            wanted = may_be_accepted(trials, batch.drawn(k - 1))
            if not wanted.all():
                batch.keep(wanted)
                trials = trials[wanted]
            if not len(trials):
                break
        stage_progress = progress_between(on_progress, *plan.share_of_stage(k))
        with engine.mark("stage", k):
            minors = batch.minors(k, stage_progress)  # {Per B_k,l : l in [k]}, as the plan says
            batch.draw(k, minors)  # w_i <- |sum_l a_il Per B_k,l|^2; r <- (r, Sample(w))
    return SampledTrials(trials, *batch.result())  # z <- IncSort(r)


def _judge(early_stops: EarlyStops | None) -> MayBeAccepted | None:
    return early_stops.may_be_accepted if early_stops else None


class AlgorithmB(Algorithm[StagePlans]):
    """Cuts the trials into batches that fit the engine, and runs each through the stages."""

    @staticmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> StagePlans:
        return StagePlans(interferometer.planner, methods)

    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        count, n = columns.shape
        if n == 0 or count == 0:
            return SampledTrials(np.arange(count), np.empty((count, n), np.int32), np.ones(count))
        if self.plan.has_blocks:
            uniforms = draws.stage_uniforms(n, len(self.interferometer.matrix))
            return self._block_by_block(columns, uniforms, on_progress)
        plan, may_be_accepted = self._plan_with(n, early_stops), _judge(early_stops)
        return self._equal_shots(plan, count, columns, draws, on_progress, may_be_accepted)

    def _plan_with(self, photons: int, stops: EarlyStops | None) -> ShotPlan:
        plan = self.plan.shot(photons)
        return plan.with_early_stops(stops.heralded, stops.at_any_stage) if stops else plan

    def joins(self, photons: int) -> bool:
        loaded = self.interferometer.loaded_on(self.engine)
        return not self.plan.has_blocks and loaded.joins(self.plan.shot(photons))

    def sample_unequal(
        self,
        shots: UnequalShots,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        loaded = self.interferometer.loaded_on(self.engine)
        counts = np.bincount(shots.photons).tolist()
        plans = {n: self._plan_with(n, early_stops) for n, some in enumerate(counts) if n and some}
        largest = plans[len(counts) - 1]
        # Even the shortest shots take the room of the first stages.
        shares = [
            (self._plan_with(max(n, largest.table_stages), early_stops), some / len(draws))
            for n, some in enumerate(counts)
            if some
        ]
        return self._in_batches(
            lambda which: loaded.start_unequal(plans, shots[which], draws[which]),
            replace(largest, stage_groups=()),  # the shots' groups differ, so progress is by stage
            len(draws),
            self.interferometer.batch_limit(self.engine, shares),
            on_progress,
            _judge(early_stops),
        )

    def sample_short(
        self, columns: Ints, present: Mask, draws: Draws, may_stop_early: bool
    ) -> ShortTrials:
        if not columns.size:
            return super().sample_short(columns, present, draws, may_stop_early)
        most = min(columns.shape[1], self.interferometer.supply.sources)
        most = min(most, STAGES_BEFORE_POSTSELECTION if may_stop_early else TABLE_STAGES)
        loaded = self.interferometer.loaded_on(self.engine)
        return loaded.short_trials(columns, present, draws, self.plan.shot(most).table_stages)

    def sample_fixed_input(
        self, columns: Ints, shots: ConsecutiveShots, on_progress: ProgressCallback = no_progress
    ) -> FinishedShots:
        if not (len(columns) and shots.numbers) or self.plan.has_blocks:
            return super().sample_fixed_input(columns, shots, on_progress)
        plan, count = self.plan.shot(len(columns)), len(shots.numbers)
        if count * plan.work < _ONE_BATCH_WORK:
            loaded = self.interferometer.loaded_on(self.engine)

            def run_batch() -> FinishedShots:
                batch = loaded.start(plan, columns, shots, head_start=plan.photons)
                if isinstance(batch, FinishedShots):
                    return batch
                return FinishedShots(*run_stages(self.engine, batch, plan, np.arange(count))[1:])

            return repeat_once(run_batch)
        sampled = self._equal_shots(plan, count, columns, shots, on_progress)
        return FinishedShots(sampled.modes, sampled.probabilities)

    def _equal_shots(
        self,
        plan: ShotPlan,
        count: int,
        columns: Ints,
        randomness: Randomness,
        on_progress: ProgressCallback,
        may_be_accepted: MayBeAccepted | None = None,
    ) -> SampledTrials:
        """Runs `count` trials of one plan. `LoadedMatrix.start` describes the next arguments."""
        loaded = self.interferometer.loaded_on(self.engine)
        head_start = STAGES_BEFORE_POSTSELECTION if may_be_accepted else plan.photons

        def start(which: slice) -> Batch[Any] | FinishedShots:
            batch_columns = columns if columns.ndim == 1 else columns[which].copy()
            return loaded.start(plan, batch_columns, part_of(randomness, which), head_start)

        consecutive = isinstance(randomness, ConsecutiveShots)
        limit = self.interferometer.batch_limit(self.engine, [(plan, 1)], consecutive)
        return self._in_batches(start, plan, count, limit, on_progress, may_be_accepted)

    def _in_batches(
        self,
        start: Callable[[slice], Batch[Any] | FinishedShots],
        plan: ShotPlan,
        count: int,
        limit: BatchLimit,
        on_progress: ProgressCallback,
        may_be_accepted: MayBeAccepted | None,
    ) -> SampledTrials:
        """Runs `count` trials through their stages, as many at a time as the engine takes.

        `start` starts the batch of a slice of them. A GPU reports a failed self-check only after it
        has gone on to later stages, so its whole batch is repeated.
        """
        engine = self.engine

        def run_batch(first: int, stop: int) -> SampledTrials:
            trials = np.arange(first, stop)
            with engine.mark("batch", stop - first):
                batch = start(slice(first, stop))
                if isinstance(batch, FinishedShots):
                    return SampledTrials(trials, *batch)
                batch_progress = progress_between(on_progress, first / count, stop / count)
                return run_stages(engine, batch, plan, trials, batch_progress, may_be_accepted)

        batches: list[SampledTrials] = []
        done = 0
        while done < count:
            size = min(count - done, limit.shots)
            try:
                batches.append(repeat_once(functools.partial(run_batch, done, done + size)))
                done += size
            except MemoryError:  # another program may have taken a GPU's memory
                if size == 1:
                    raise
                limit.lower_to(size // 2)
        if len(batches) == 1:
            return batches[0]
        return SampledTrials(*map(np.concatenate, zip(*batches, strict=True)))

    def _block_by_block(
        self, columns: Ints, uniforms: Floats, on_progress: ProgressCallback
    ) -> SampledTrials:
        """Samples each independent block of the matrix as a shot of its own.

        A stage's weights are 0 outside the block of its newest photon, and the other blocks give
        them only a common factor. So if a block is given the uniforms of its own photons' stages,
        it draws the same modes as the whole shot would.
        """
        count, n = columns.shape
        columns = columns.copy()
        shuffle_columns(columns, uniforms)
        uniforms[:, :, 0] = NO_SWAP

        # A part is one block in the trials that have a given number of photons in that block. It
        # holds their plan, their indices (trials, 1), and those photons' stages (trials, size).
        parts = []
        for block_columns, plans in self.plan.blocks():
            inside = np.isin(columns, block_columns)
            sizes = np.count_nonzero(inside, axis=1)
            for size in np.unique(sizes[sizes > 0]).tolist():
                trials = np.flatnonzero(sizes == size)
                stages = np.nonzero(inside[trials])[1].reshape(-1, size)
                parts.append((plans.shot(size), trials[:, None], stages))

        modes = np.empty((count, n), np.int32)
        probabilities = np.ones(count)
        works = (plan.work * len(stages) for plan, _, stages in parts)
        callbacks = split_progress(on_progress, works)
        for (plan, trials, stages), part_progress in zip(parts, callbacks, strict=True):
            sampled = self._equal_shots(
                plan, len(trials), columns[trials, stages], uniforms[trials, stages], part_progress
            )
            modes[trials, stages] = sampled.modes
            probabilities[trials[:, 0]] *= sampled.probabilities
        return SampledTrials(np.arange(count), np.sort(modes, axis=1), probabilities)
