"""Plans the shots of one matrix and input state.

It decides which stages are swept, and whether the independent blocks of the matrix are sampled
separately.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints
from . import plan, sweep_cost
from .plan import MatrixOutline, ShotPlan
from .stack_plan import SPLITTING_WORK
from .stage_choices import StageChoices
from .structure import Structure
from .supply import PhotonSupply
from .sweep import RankedMatrix
from .sweep_order import has_full_row

# If the last stage is less work than this by Glynn's formula, a sweep cannot repay its planning.
LEAST_PLANNED_WORK = 5e4


def may_be_swept(matrix: Complexes, columns: Ints) -> bool:
    """Whether a sweep may suit photons in these sorted `columns`, so that they need a planner."""
    if len(columns) <= plan.TABLE_STAGES:
        return False
    return bool((columns[1:] == columns[:-1]).any()) or not has_full_row(matrix)


class IndependentColumns(NamedTuple):
    """Columns whose photons meet no others, and so are sampled as a shot of their own."""

    columns: Indices
    planner: ShotPlanner


class ShotPlanner:
    """Knows the plans and the work of one job's shots, for engines with and without the sweep.

    An `unlimited` planner ignores the term limit and the machine's memory. Its plans give the cost
    of a job that is refused, and must not be carried out.

    Attributes:
        blocks: the parts of the matrix that are sampled one by one. Usually there are none, and
            `plan` serves the whole matrix. Otherwise each block has its own planner.
    """

    def __init__(
        self,
        outline: MatrixOutline,
        supply: PhotonSupply,
        blocks: tuple[IndependentColumns, ...] = (),
        unlimited: bool = False,
    ) -> None:
        self._unlimited = unlimited
        self.outline = outline
        self.blocks = blocks
        self.supply = supply
        self._distribution = supply.distribution
        self._glynn_is_allowed = unlimited or supply.within_limit(outline)
        self._stages: StageChoices | None = None
        # What one sweep would need, where that was worth counting; and a bound on that.
        self._sweep_bytes = self._sweep_bound = 0.0

    @classmethod
    def of(cls, matrix: Complexes, supply: PhotonSupply, unlimited: bool = False) -> ShotPlanner:
        """Returns the planner for an isometry (m, c), after a look at its zeros and repeats.

        A dense matrix is recognised from one row, and so takes almost no time.
        """
        planner = cls(MatrixOutline.of(matrix), supply, unlimited=unlimited)
        if planner._is_quick():
            return planner
        dense = has_full_row(matrix)
        if dense and not planner._sweep_may_gain_from_repeats():
            return planner
        structure = Structure.of(matrix, supply.crowded, dense)
        blocks = _dense_blocks(structure, supply, unlimited)
        if blocks:
            return cls(planner.outline, supply, blocks, unlimited)
        planner._consider_sweep(structure, slice(None))
        return planner

    def may_suit_sweep(self, stack: Complexes) -> bool:
        """Whether `of` might find a cheaper plan than this one for any matrix of a stack."""
        if self._is_quick():
            return False
        return not has_full_row(stack) or self._sweep_may_gain_from_repeats()

    def _is_quick(self) -> bool:
        """Whether a shot is already so quick that a sweep cannot matter."""
        photons = self.supply.sources
        if photons <= plan.TABLE_STAGES:
            return True
        if self.supply.by_column is not None:  # hardly any shot has the most photons
            return self.work_without_sweep < LEAST_PLANNED_WORK
        return plan.glynn_work(self.outline, photons) < LEAST_PLANNED_WORK

    def _sweep_may_gain_from_repeats(self) -> bool:
        """Whether the sweep could be the cheaper method for a matrix with no zeros."""
        occupations, sources = self.supply.occupations, self.supply.sources
        if self.supply.by_column is not None:  # a sweep's mean work is that of the mean photons
            return sweep_cost.dense_work(self.supply.light) < self.work_without_sweep
        if occupations.max() == 1:
            return False
        work = sweep_cost.dense_work(self.supply.inputs[0])
        return work < plan.glynn_work(self.outline, sources)

    def _consider_sweep(self, structure: Structure, columns: Indices | slice) -> None:
        """Lets the stages be swept where that is cheaper, if the sweep fits in memory."""
        supply = self.supply
        outline = _sweep_outline(structure, supply, columns)
        self._sweep_bytes = self._sweep_bound = supply.sweep_bound(outline)
        if supply.interfering:
            self._sweep_bytes = outline.most_bytes(
                supply.sources, supply.highest_probability, supply.interfering
            )
        if self._unlimited or sweep_cost.fits(self._sweep_bytes):
            works = outline.stage_works(supply.sources)
            self._stages = self._choices(structure.ranked, *works)

    def allow_for_dense_loss(self, matrix: Complexes, modes: int) -> None:
        """Considers sweeps along the columns, if the rows from `modes` on are loss modes.

        Such a row has no zeros, and would keep all columns open in a sweep along the rows. But a
        shot draws only a few loss modes, and in a sweep along the columns each of them only doubles
        the states. That takes a sweep for each minor and a new plan for each stage. Each of those
        plans can still fall back on Glynn's formula.
        """
        supply, light = self.supply, self.supply.light
        if self.blocks or self.trial_work(can_sweep=True) < SPLITTING_WORK:
            return
        if has_full_row(matrix[:modes]):
            return
        without_loss = Structure.of(matrix[:modes], supply.crowded, dense=False)
        squares = np.abs(matrix) ** 2
        lost = (squares[modes:].sum(axis=0) / squares.sum(axis=0)) @ light / light.sum()
        stages = np.arange(supply.sources + 1)
        outline = _sweep_outline(without_loss, supply, slice(None))
        traversal_works = outline.stage_works(supply.sources)[1] / 2
        works = SPLITTING_WORK + stages * traversal_works * (1 + lost) ** stages
        entries = np.vstack([without_loss.ranked.entries, matrix[modes:]])
        unordered = RankedMatrix(entries, np.zeros(len(matrix), np.int32))
        choices = self._choices(unordered, works, works, replan_each_shot=True)
        if choices.trial_work < self.trial_work(can_sweep=True) / 2:
            self._stages, self._sweep_bytes, self._sweep_bound = choices, 0.0, 0.0

    def _choices(
        self, ranked: RankedMatrix, ratios: Floats, minors: Floats, replan_each_shot: bool = False
    ) -> StageChoices:
        supply = self.supply
        sizes = self.outline, len(supply.occupations), self._distribution
        return StageChoices(
            ranked, *sizes, supply.suits_look_ahead, ratios, minors, replan_each_shot
        )

    def plan(self, photons: int, can_sweep: bool) -> ShotPlan:
        """Returns the plan of a shot in which this many photons interfere. It checks no limit."""
        if can_sweep and self._stages and photons <= self.supply.sources:
            return self._stages.plan(photons)
        return plan.plan_shot(self.outline, photons, self._looks_ahead(photons))

    def check_trial(self, photons: int, can_sweep: bool) -> None:
        """Raises an `InputError` for the rare trial that has too many photons to be summed."""
        may_sweep = can_sweep and self._stages and photons <= self.supply.sources
        if photons > plan.TABLE_STAGES and not may_sweep:
            plan.check_trial(self.outline, photons)

    def shot_work(self, photons: int, can_sweep: bool) -> float:
        """Returns the mean work of a shot in which this many photons interfere."""
        if not self.blocks:
            return self.plan(photons, can_sweep).work
        supplied = self.supply.light
        return sum(
            planner.shot_work(round(photons * supplied[columns].sum() / supplied.sum()), can_sweep)
            for columns, planner in self.blocks
        )

    def trial_work(self, can_sweep: bool) -> float:
        """Returns the mean work of a trial, or refuses a job that could exceed the limits."""
        if self.blocks:
            return sum(block.planner.trial_work(can_sweep) for block in self.blocks)
        if can_sweep and self._stages:
            return self._stages.trial_work
        if not self._glynn_is_allowed:
            supply = self.supply
            why_not_swept = self._why_not_swept()
            plan.check_most_photons(
                self.outline, supply.most_photons, supply.sources, why_not_swept
            )
        return self.work_without_sweep

    @property
    def work_without_sweep(self) -> float:
        """The work of a trial on an engine that cannot sweep, or infinity beyond the limit."""
        if self.blocks:
            return sum(block.planner.work_without_sweep for block in self.blocks)
        if not self._glynn_is_allowed:
            return math.inf
        looks_ahead = self._looks_ahead(self.supply.sources)
        return plan.trial_work(self.outline, self._distribution, looks_ahead)

    def float_share(self, can_sweep: bool) -> float:
        """Returns the share of a trial's work that mixed precision tries in float32."""
        sources = self.supply.sources
        if sources <= plan.TABLE_STAGES or self.is_swept(can_sweep):
            return 0.0
        if not self.blocks:
            return plan.float_share(self.outline, self._distribution, self._looks_ahead(sources))
        planners = [block.planner for block in self.blocks]
        float32_work = sum(
            planner.float_share(can_sweep) * planner.trial_work(can_sweep) for planner in planners
        )
        return float32_work / self.trial_work(can_sweep)

    def is_swept(self, can_sweep: bool) -> bool:
        """Whether the sweep does a typical shot's last stage, and so most of its work."""
        if not (can_sweep and self._stages):
            return False
        photons = self.supply.typical_photons
        return photons in self._stages.plan(photons).swept_stages

    def sweep_bytes(self, can_sweep: bool, tight: bool = False) -> float:
        """Returns the most memory that one sweep needs.

        Unless it is `tight`, all sources count as the brightest, as they did in version 0.2.0.
        """
        size = self._sweep_bytes if tight else self._sweep_bound
        in_blocks = (block.planner.sweep_bytes(can_sweep, tight) for block in self.blocks)
        return max([size if self.is_swept(can_sweep) else 0.0, *in_blocks])

    def _looks_ahead(self, photons: int) -> bool:
        return photons > plan.TABLE_STAGES and self.supply.suits_look_ahead

    def _why_not_swept(self) -> str:
        if self._stages:
            return plan.NEEDS_THE_HOST
        return sweep_cost.too_large(self._sweep_bytes) if self._sweep_bytes else ""


def _sweep_outline(
    structure: Structure, supply: PhotonSupply, columns: Indices | slice
) -> sweep_cost.SweepOutline | sweep_cost.TermOutlines:
    """Returns the cost of sweeps over these `columns`, which have this `supply`."""
    if supply.terms is None:
        return structure.outline(supply.occupations, columns, supply.by_column)
    terms = [term for term in supply.inputs if term.any()]
    return sweep_cost.TermOutlines([structure.outline(term, columns) for term in terms])


def _dense_blocks(
    structure: Structure, supply: PhotonSupply, unlimited: bool
) -> tuple[IndependentColumns, ...]:
    """Splits a matrix whose independent blocks include some that Glynn's formula sums faster.

    Each of those is sampled separately, and all other columns make one more block. If there is no
    such block, the matrix stays whole and the result is empty.
    """

    def block_of(columns: Indices) -> IndependentColumns:
        reachable_modes = int(np.count_nonzero(structure.used[:, columns].any(axis=1)))
        outline = MatrixOutline(len(structure.used), reachable_modes)
        planner = ShotPlanner(outline, supply.of_columns(columns), unlimited=unlimited)
        planner._consider_sweep(structure, columns)
        return IndependentColumns(columns, planner)

    independent = structure.independent_columns()
    if len(independent) == 1:
        return ()
    separate: list[IndependentColumns] = []
    remaining: list[Indices] = []
    for columns in independent:
        photons = supply.of_columns(columns).typical_photons
        block = block_of(columns) if photons > plan.TABLE_STAGES else None
        if block and not block.planner.is_swept(can_sweep=True):
            separate.append(block)
        else:
            remaining.append(columns)
    if separate and remaining:
        separate.append(block_of(np.concatenate(remaining)))
    return tuple(separate)
