"""The minors of a superposition's terms, stage by stage, on any engine.

A *pair* is one term in one shot. It is summed as a shot of Algorithm B would be, by the same plan,
but it may begin at a late stage, and its modes are drawn for it. So its minors may all be 0. They
are always summed in double, since the terms may cancel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.progress import split_progress
from .._base.stream import draw_levels
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan
from .._sums.stage_groups import StageGroup, late_group
from .._sums.sweep import Wanted
from .base import LoadedMatrix
from .host_batch import HostBatch
from .trial_plans import StagePlans

_LEAST_ENTRY = 1e-150  # the square of a smaller one may underflow


class Pairs(NamedTuple):
    """Some pairs of n photons each.

    Attributes:
        shots: (pairs,), the shot of each.
        columns: (pairs, n). A pair's stage k takes the first k.
        first_stages, last_stages: (pairs,), the stages at which each is needed. To drop a pair, the
            caller may raise its first stage to n + 1, except within a stage group.
    """

    shots: Indices
    columns: Ints
    first_stages: Indices
    last_stages: Indices

    def needed_at(self, k: int) -> Mask:
        return (self.first_stages <= k) & (k <= self.last_stages)


class PairMinors(NamedTuple):
    """The minors of some pairs at stage k, divided by sqrt(mu) of their modes so far.

    Attributes:
        pairs: (count,), their indices.
        minors: (count, k), each pair's minors without a common factor.
        log_scales: (count,), the log of that factor, which may be -infinity.
    """

    pairs: Indices
    minors: Complexes
    log_scales: Floats


class _PlanInDouble(ShotPlan):
    def tries_float(self, k: int) -> bool:
        return False


class _Cohort(NamedTuple):
    """Pairs that share a batch through their own `group`, and are needed from `first_stage` on."""

    pairs: Indices
    first_stage: int
    group: StageGroup
    batch: HostBatch


class TermMinors:
    """Gives the minors of pairs of n photons. It must be asked for each stage in turn.

    Args:
        loaded: the result of `Engine.load_for_host` for the `matrix`.
        matrix: (rows, c), the interferometer.
        plan: that of a shot of n photons.
        pairs: the terms of the shots.
    """

    def __init__(
        self, loaded: LoadedMatrix, matrix: Complexes, plan: ShotPlan, pairs: Pairs
    ) -> None:
        self._loaded, self._matrix, self._plan = loaded, matrix, plan
        self._pairs, self._shots, self._columns = pairs, pairs.shots, pairs.columns
        self._cohorts: list[_Cohort] = []

    def of_stage(self, k: int, modes: Ints, on_progress: ProgressCallback) -> PairMinors:
        """Returns the minors of stage k. It may leave out pairs whose minors are all 0.

        Args:
            k: the stage.
            modes: (shots, k - 1), the modes that each shot has drawn, in that order.
            on_progress: is called with the fraction that is done.
        """
        if group := self._plan.stage_group_of(k):
            return self._in_group(group, k, modes, on_progress)
        pairs = np.flatnonzero(self._pairs.needed_at(k))
        rows, columns = modes[self._shots[pairs]], self._columns[pairs, :k]
        return PairMinors(pairs, *self._alone(self._plan, rows, columns, on_progress))

    def _start(self, plan: ShotPlan, columns: Ints, *groups: StageGroup) -> HostBatch:
        """Returns a batch that draws nothing, and looks ahead over only these groups."""
        fields = plan.outline, plan.photons, plan.work_until, plan.swept_stages, groups
        in_double = _PlanInDouble(*fields, plan.ranked, plan.replan_each_shot)
        unused = np.empty((*columns.shape, 1 + draw_levels(plan.outline.modes)))
        batch = self._loaded.start(in_double, np.ascontiguousarray(columns), unused)
        assert isinstance(batch, HostBatch)
        return batch

    def _alone(
        self, plan: ShotPlan, rows: Ints, columns: Ints, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        """Returns the minors of `rows` and `columns` (count, k) without look-ahead, and scales."""
        count, k = columns.shape
        if not count:
            return np.zeros((0, k), np.complex128), np.zeros(0)
        batch = self._start(plan, columns)
        batch.set_drawn(rows)
        if k not in plan.swept_stages:
            return batch.minors(k, on_progress), np.zeros(count)
        minors, exponents = batch.sweep(k, Wanted.MINORS, on_progress)
        log_squares = batch.log_squared_scales(k, exponents)
        return minors, np.where(minors.any(axis=1), log_squares / 2, -np.inf)

    def _in_group(
        self, group: StageGroup, k: int, modes: Ints, on_progress: ProgressCallback
    ) -> PairMinors:
        """Does `of_stage` within a stage group.

        A pair that begins late looks less far ahead, and one that ends early not at all.
        """
        plan, lasts = self._plan, self._pairs.last_stages >= group.last
        if k == group.first:
            self._cohorts = []
        for stage in range(group.first, group.last + 1):
            own_group = late_group(plan.outline.reachable_modes, group.last, stage)
            if own_group.first != k:
                continue
            begins = np.maximum(self._pairs.first_stages, group.first) == stage
            pairs = np.flatnonzero(begins & lasts)
            columns = self._columns[pairs, : group.last]
            used = np.abs(self._matrix) > _LEAST_ENTRY
            if not used.all():  # look-ahead cannot balance a row of zeros
                entries = used[modes[self._shots[pairs], :, None], columns[:, None]]
                possible = np.asarray(entries.any(axis=2)).all(axis=1)
                pairs, columns = pairs[possible], columns[possible]
            if len(pairs):
                batch = self._start(plan, columns, own_group)
                self._cohorts.append(_Cohort(pairs, stage, own_group, batch))

        ending = np.flatnonzero(self._pairs.needed_at(k) & ~lasts)
        sizes = len(ending), *(len(cohort.pairs) for cohort in self._cohorts)
        ending_progress, *callbacks = split_progress(on_progress, sizes)
        rows, columns = modes[self._shots[ending]], self._columns[ending, :k]
        found = [(ending, self._alone(plan, rows, columns, ending_progress)[0])]
        for cohort, callback in zip(self._cohorts, callbacks, strict=True):
            pairs, first_stage, own_group, batch = cohort
            batch.set_drawn(modes[self._shots[pairs]])
            if k >= first_stage:
                found.append((pairs, batch.minors(k, callback)))
            else:
                batch.start_look_ahead(own_group, callback)
        pairs, minors = map(np.concatenate, zip(*found, strict=True))
        return PairMinors(pairs, minors, np.zeros(len(pairs)))


class BlockTermMinors(TermMinors):
    """The same for a matrix with independent blocks, which have these `plans`.

    One block must have a column more than it has rows, and gives the minors. Each of the others
    must be square, and gives its permanent as a factor. That is kept until the block gains a row.
    """

    def __init__(
        self, loaded: LoadedMatrix, matrix: Complexes, plans: StagePlans, pairs: Pairs
    ) -> None:
        super().__init__(loaded, matrix, plans.shot(0), pairs)
        block_columns, self._plans = zip(*plans.blocks(), strict=True)
        block_of_column = np.empty(matrix.shape[1], np.int32)
        for block, own_columns in enumerate(block_columns):
            block_of_column[own_columns] = block
        self._block_of_row = block_of_column[np.abs(matrix).argmax(axis=1)]
        self._blocks_of_photons = block_of_column[pairs.columns]
        # For each pair and block, the complex log of its last permanent, and the size of that.
        self._log_permanents = np.zeros((len(pairs.shots), len(self._plans)), np.complex128)
        self._sizes = np.zeros(self._log_permanents.shape, np.intp)

    def of_stage(self, k: int, modes: Ints, on_progress: ProgressCallback) -> PairMinors:
        pairs = np.flatnonzero(self._pairs.needed_at(k))
        rows, columns = modes[self._shots[pairs]], self._columns[pairs, :k]
        of_rows, of_columns = self._block_of_row[rows], self._blocks_of_photons[pairs, :k]
        heights, widths = self._counts(of_rows), self._counts(of_columns)
        is_possible = np.asarray((heights <= widths).all(axis=1, keepdims=True))
        members, blocks = np.nonzero(is_possible & (widths != self._sizes[pairs]))
        shapes = np.column_stack([blocks, heights[members, blocks], widths[members, blocks]])
        shapes, kinds, counts = np.unique(shapes, False, True, True, axis=0)
        plans = [self._plans[block].shot(width) for block, _, width in shapes.tolist()]
        callbacks = split_progress(on_progress, counts * [plan.work for plan in plans])

        minors = np.zeros(columns.shape, np.complex128)
        log_scales = np.full(len(pairs), -np.inf)
        for kind, (plan, callback) in enumerate(zip(plans, callbacks, strict=True)):
            own, (block, height, width) = members[kinds.ravel() == kind], shapes[kind]
            own_rows = rows[own][of_rows[own] == block].reshape(len(own), height)
            places = own[:, None], np.nonzero(of_columns[own] == block)[1].reshape(-1, width)
            found, logs = self._alone(plan, own_rows[:, : width - 1], columns[places], callback)
            if height < width:
                minors[places], log_scales[own] = found, logs
            else:  # by the Laplace expansion along the last row, which also adds a factor to mu
                last = own_rows[:, -1:]
                permanents = (found * self._matrix[last, columns[places]]).sum(axis=1)
                logs -= np.log(np.count_nonzero(own_rows == last, axis=1)) / 2
                with np.errstate(divide="ignore"):
                    self._log_permanents[pairs[own], block] = np.log(permanents) + logs
                self._sizes[pairs[own], block] = width
        factors = self._log_permanents[pairs].sum(axis=1, where=heights == widths)
        minors *= np.exp(1j * factors.imag)[:, None]
        return PairMinors(pairs, minors, log_scales + factors.real)

    def _counts(self, blocks: Ints) -> Indices:
        """Returns (pairs, blocks): how often each block occurs in each row of `blocks`."""
        shape = len(blocks), len(self._plans)
        cells = blocks + np.arange(len(blocks))[:, None] * shape[1]
        return np.bincount(cells.ravel(), minlength=shape[0] * shape[1]).reshape(shape)
