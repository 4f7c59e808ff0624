"""What sums cost, the limit on their terms, and the plan of one shot.

Limits, estimates, progress, batch sizes, cluster pieces and the choice of engine all ask the plans:
shot_planner.py for a job's shots, stack_plan.py for permanents, and outcome_plan.py for
probabilities. Only the plans and the engines know that there are several methods.

Cost is counted as *work*. One unit is one column of one term in a sum of minors, so stage k of a
shot without collisions is about k 2^(k - 2) units. An engine states its speed in the same units.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base import kernel_constants
from .._base.binomial import binomial, most_but_rarely, most_successes
from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS, MAX_TERMS
from .._base.types import Complexes, Floats, Indices
from . import row_signs, stage_groups
from .stage_groups import StageGroup
from .sweep import RankedMatrix

# What an engine adds up, and what a run cuts into pieces. A new method whose sum can be cut into
# ranges of terms adds its class here.
Sum: TypeAlias = row_signs.RowSignSum

TABLE_STAGES = kernel_constants.TABLE_STAGES
TABLE_COLUMNS = kernel_constants.MAX_TABLE_COLUMNS

LEAST_FLOAT_TERMS = 2**12  # a shorter sum gains less in float32 than its error check costs
LAST_FLOAT_STAGE = 44  # later sums cancel so far that most would have to be retried in double

PERMANENT_SHARE = 0.5  # of the work of the minors: a permanent needs no backward products
GRADIENT_SHARE = 1.5  # likewise, for all the derivatives of a permanent

_STAGE_WORK = 200  # of a stage's uniforms and its draw, apart from the weights of the modes
_LEAST_PIECE_TERMS = 2**14  # no engine takes a longer range in one Gray-code walk

NEEDS_THE_HOST = (
    "A sweep would use the zeros and repeats, but the CUDA engine has none: use backend='auto' "
    "(--backend auto) without devices."
)


def check_terms(terms: int, job: str, remedy: str, why_not_swept: str = "") -> None:
    """Refuses a sum of too many terms. The other arguments complete the message."""
    if terms > MAX_TERMS:
        raise InputError(
            f"{job} could need a sum of 2^{math.log2(terms):.1f} terms, but the limit is 2^62; "
            f"{remedy}. {why_not_swept}".rstrip()
        )


def suits_table(columns: int) -> bool:
    """Whether a matrix with this many columns is summed by the table of sub-permanents."""
    return columns <= TABLE_COLUMNS


def table_work(columns: int) -> float:
    """Returns the work of one matrix with this many columns, by the table of sub-permanents."""
    return columns * 2.0 ** (columns - 1) * PERMANENT_SHARE


# Shots


class MatrixOutline(NamedTuple):
    """All that must be known of the matrix to plan a shot that has no sweep.

    Attributes:
        modes: the number of its rows.
        reachable_modes: the number of rows that are not all 0, and so can be drawn.
    """

    modes: int
    reachable_modes: int

    @classmethod
    def of(cls, matrix: Complexes) -> MatrixOutline:
        modes = len(matrix)
        if np.count_nonzero(matrix[:, :1]) == modes:  # usually one column has no zeros
            return cls(modes, modes)
        return cls(modes, int(np.count_nonzero(matrix.any(axis=1))))

    @classmethod
    def dense(cls, modes: int) -> MatrixOutline:
        """The outline of a Haar-random matrix, which need not be made."""
        return cls(modes, modes)


@dataclass(frozen=True)
class ShotPlan:
    """How a shot of `photons` photons is summed. Its stages k count from 1, as in the paper.

    Attributes:
        work_until: entry k is the mean work of stages 1 to k, with a Haar matrix's collisions.
        swept_stages: the stages that the sweep does.
        stage_groups: the groups of stages over which a shot looks ahead, if its collisions make
            that cheaper. All other stages use Glynn's formula with signs on the rows, or the table
            of sub-permanents.
        ranked: the matrix with the order in which a sweep takes its rows, if a stage may be swept.
        replan_each_shot: whether no single order of the rows suits all shots. Each swept stage of
            each shot is then planned by `plan_stack`, as any matrix is.
    """

    outline: MatrixOutline
    photons: int
    work_until: tuple[float, ...]
    swept_stages: frozenset[int] = frozenset()
    stage_groups: tuple[StageGroup, ...] = ()
    ranked: RankedMatrix | None = None
    replan_each_shot: bool = False

    @property
    def work(self) -> float:
        """The mean work of the whole shot."""
        return self.work_until[-1]

    @property
    def table_stages(self) -> int:
        """How many first stages use the table of sub-permanents, on an engine that can."""
        return min(self.photons, TABLE_STAGES)

    @property
    def longest_sum_work(self) -> int:
        """The most work that one of the shot's sums can be, among the stages that are not swept."""
        k = self.photons
        while k in self.swept_stages:
            k -= 1
        return k * _most_shot_terms(self.outline, k)

    def stage_group_of(self, k: int) -> StageGroup | None:
        """Returns the stage group that stage k belongs to, if any."""
        return next((group for group in self.stage_groups if group.first <= k <= group.last), None)

    def with_early_stops(self, heralded: int, at_any_stage: bool) -> ShotPlan:
        """Returns the plan for trials that may stop early, which wastes the rest of a stage group.

        Args:
            heralded: how many photons the heralds require. Most trials stop once too few photons
                are left for the heralds, so no stage group goes beyond that stage.
            at_any_stage: whether each photon is fairly likely to end its trial. The stage groups
                are then as short as possible.
        """
        if not self.stage_groups:
            return self
        latest = self.photons - max(0, heralded - 1)
        groups = plan_stage_groups(self.outline, latest, self.swept_stages, shallow=at_any_stage)
        return replace(self, stage_groups=groups)

    def tries_float(self, k: int) -> bool:
        """Whether mixed precision tries stage k in float32 first."""
        if not 1 < k <= LAST_FLOAT_STAGE:
            return False
        return row_signs.typical_terms(k - 1, self.outline.modes) >= LEAST_FLOAT_TERMS

    @functools.cached_property
    def float_share(self) -> float:
        """The share of the work that mixed precision tries in float32."""
        work = 0.0
        for k in range(1, min(self.photons, LAST_FLOAT_STAGE) + 1):
            group = self.stage_group_of(k)
            if k not in self.swept_stages and self.tries_float(group.last if group else k):
                work += self.work_until[k] - self.work_until[k - 1]
        return work and work / self.work

    def share_of_stage(self, k: int) -> tuple[float, float]:
        """Returns the fractions of the shot that are done before stage k and after it.

        The stages of a stage group all get the fractions of the whole group.
        """
        group = self.stage_group_of(k)
        first, last = (group.first, group.last) if group else (k, k)
        return self.work_until[first - 1] / self.work, self.work_until[last] / self.work

    def work_after(self, stage_sum: Sum) -> float:
        """Returns the work that the shots in `stage_sum`, with all its terms, need after it.

        With signs on the rows, the number of terms shows how many collisions the shots really have,
        so the result is scaled by it.
        """
        k = stage_sum.stage
        if stage_sum.depth:
            return len(stage_sum.rows) * (self.work - self.work_until[k])
        # Shots that have too many collisions to look ahead now will rarely do so later.
        plan = plan_shot(self.outline, self.photons, False) if self.stage_group_of(k) else self
        stage_work = plan.work_until[k] - plan.work_until[k - 1]
        return sum_work(stage_sum) * (plan.work - plan.work_until[k]) / stage_work


@functools.lru_cache(maxsize=2048)
def plan_shot(outline: MatrixOutline, photons: int, looks_ahead: bool) -> ShotPlan:
    """Returns the plan of a shot of `photons` photons, with no sweep. It checks no limit.

    `looks_ahead` says whether the input state allows look-ahead.
    """
    stages = (_stage_work(outline, k, looks_ahead) for k in range(1, photons + 1))
    work_until = tuple(itertools.accumulate(stages, initial=0.0))
    groups = plan_stage_groups(outline, photons) if looks_ahead else ()
    return ShotPlan(outline, photons, work_until, stage_groups=groups)


def plan_stage_groups(
    outline: MatrixOutline,
    latest: int,
    swept_stages: frozenset[int] = frozenset(),
    shallow: bool = False,
) -> tuple[StageGroup, ...]:
    """Returns the stage groups that follow the table's stages, up to the stage `latest`."""
    return stage_groups.plan_stage_groups(
        outline.reachable_modes, TABLE_STAGES + 1, latest, swept_stages, shallow
    )


@functools.lru_cache(maxsize=2048)
def _stage_work(outline: MatrixOutline, k: int, looks_ahead: bool) -> float:
    return _typical_sum_work(outline, k, looks_ahead) + float(draw_work(outline, k))


def _typical_sum_work(outline: MatrixOutline, k: int, looks_ahead: bool) -> float:
    """Returns the mean work that a k-th photon adds to a shot's sums.

    Over the stages of a stage group, these increments add up to the group's work.
    """
    modes = outline.reachable_modes
    if not (looks_ahead and TABLE_STAGES < k <= stage_groups.LAST_STAGE):
        return stage_groups.row_sign_work(modes, k)
    with_photon, without = (
        stage_groups.cheapest(modes, n, TABLE_STAGES + 1).work for n in (k, k - 1)
    )
    return with_photon - without


@functools.lru_cache(maxsize=2048)
def glynn_work(outline: MatrixOutline, k: int, looks_ahead: bool = False) -> float:
    """Returns stage k's mean work by Glynn's formula, or infinity if it could exceed the limit."""
    if _most_shot_terms(outline, k) > MAX_TERMS:
        return math.inf
    return _typical_sum_work(outline, k, looks_ahead)


def draw_work(outline: MatrixOutline, k: int | Indices) -> float | Floats:
    """Returns the work of a draw from k columns, or of each of several such draws."""
    return k * outline.modes / 4 + _STAGE_WORK


def _most_shot_terms(outline: MatrixOutline, photons: int) -> int:
    return row_signs.most_terms(photons - 1, outline.reachable_modes)


@functools.lru_cache(maxsize=256)
def trial_work(outline: MatrixOutline, distribution: tuple[float, ...], looks_ahead: bool) -> float:
    """Returns a trial's mean work, if n photons interfere with probability ``distribution[n]``."""
    works = plan_shot(outline, len(distribution) - 1, looks_ahead).work_until
    return 1 + sum(map(operator.mul, distribution, works))


@functools.lru_cache(maxsize=256)
def float_share(
    outline: MatrixOutline, distribution: tuple[float, ...], looks_ahead: bool
) -> float:
    """Returns the share of `trial_work` that mixed precision tries in float32."""
    # Beyond the limit, float32 is never tried on more than a negligible part of a shot.
    possible = enumerate(distribution[: photon_limit(outline) + 1])
    plans = [(p, plan_shot(outline, n, looks_ahead)) for n, p in possible if p]
    float32_work = sum(p * plan.work * plan.float_share for p, plan in plans)
    return float(float32_work / trial_work(outline, distribution, looks_ahead))


@functools.lru_cache(maxsize=256)
def photon_limit(outline: MatrixOutline) -> int:
    """Returns the most photons for which Glynn's formula is sure to be within `MAX_TERMS`."""
    most_terms = functools.partial(_most_shot_terms, outline)
    return bisect.bisect_right(range(1, MAX_PHOTONS + 1), MAX_TERMS, key=most_terms)


@functools.lru_cache(maxsize=256)
def within_term_limit(outline: MatrixOutline, sources: int, probability: float) -> bool:
    """Whether no shot ever exceeds `photon_limit`, if each photon interferes with `probability`.

    Version 0.1.0 accepted exactly these jobs, whose shots must therefore never change. A job whose
    shots exceed the limit only rarely is accepted too.
    """
    if _most_shot_terms(outline, sources) <= MAX_TERMS:
        return True
    return _most_shot_terms(outline, most_successes(sources, probability)) <= MAX_TERMS


def check_shot(outline: MatrixOutline, sources: int, probability: float = 1) -> None:
    """Refuses equal sources if over one shot in 10^10 would exceed `photon_limit`."""
    if not within_term_limit(outline, sources, probability):
        check_most_photons(outline, most_but_rarely(binomial(sources, probability)), sources)


def check_most_photons(
    outline: MatrixOutline, photons: int, sources: int, why_not_swept: str = ""
) -> None:
    """Refuses a job whose `sources` give this many `photons`, if that exceeds `photon_limit`."""
    job, allowed = _shot_text(outline, photons), photon_limit(outline)
    remedy = f"use at most {allowed} photons"
    if photons < sources:
        job = f"up to {photons} photons may interfere, in all but one shot in 10^10, and {job}"
        remedy = f"use fewer sources or more loss, so that at most {allowed} photons interfere"
    check_terms(_most_shot_terms(outline, photons), job, remedy, why_not_swept)


def check_trial(outline: MatrixOutline, photons: int) -> None:
    """Ends an accepted job at the rare trial whose `photons` exceed `photon_limit`."""
    if photons > photon_limit(outline):
        check_terms(
            _most_shot_terms(outline, photons),
            f"by a rare chance, {photons} photons interfere in one trial. Leaving it out would "
            f"bias the shots, and {_shot_text(outline, photons)}",
            "use another seed, or fewer sources",
        )


def _shot_text(outline: MatrixOutline, photons: int) -> str:
    return f"a shot of {photons} photons in {outline.reachable_modes:,} modes"


# Pieces of a long sum


def sum_work(terms: Sum) -> float:
    """Returns the work of these terms, for all the matrices of their stack."""
    if terms.depth:
        work_per_term = stage_groups.term_work(terms.columns, terms.depth)
    else:
        work_per_term = terms.columns * (1 if terms.kind.is_minors else PERMANENT_SHARE)
    return len(terms.terms) * len(terms.rows) * work_per_term


def first_piece(whole: Sum, work: float) -> Sum:
    """Returns the first terms of a sum, with about this much `work`. The piece is never empty.

    It ends where a long Gray-code walk ends, so that engines keep their speed.
    """
    count = len(whole.terms)
    walk_lengths = itertools.accumulate(whole.orders, operator.mul)
    unit = next((length for length in walk_lengths if length >= _LEAST_PIECE_TERMS), count)
    units = max(1, round(work / sum_work(whole) * count / unit))
    return whole.over(whole.terms[: units * unit])
