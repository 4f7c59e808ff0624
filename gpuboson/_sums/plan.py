"""What sums cost, their limit, and the plan of one shot.

Limits, estimates, progress, batch sizes, cluster pieces and the choice of engine all ask the plans:
shot_planner.py for a job's shots, stack_plan.py for permanents, and outcome_plan.py for
probabilities. Only they and the engines know that there are several ways to sum.

Cost is counted as *work*. One unit is one column of one term in a sum of minors, so stage k of a
shot without collisions is about k 2^(k - 2) units. An engine states its speed in the same units.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.binomial import binomial, most_successes
from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.types import Complexes, Floats, Indices
from . import row_signs, stage_groups
from .stage_groups import StageGroup
from .sweep import RankedMatrix

# What an engine adds up, and what a run cuts into pieces. A new way with ranges of terms joins it.
Sum: TypeAlias = row_signs.RowSignSum

# The table of sub-permanents beats the signs in a shot's first stages, until it fills 256 to
# 512 kB. In `permanent` it wins for longer, since it also saves the host from balancing the matrix.
TABLE_STAGES = 12
TABLE_COLUMNS = 14

LEAST_FLOAT_TERMS = 2**12  # a shorter sum gains less in float than its check costs
LAST_FLOAT_STAGE = 44  # past this, the terms cancel so far that float would mostly be repeated

PERMANENT_SHARE = 0.5  # of the work of the minors: a permanent needs no backward products

_STAGE_WORK = 200  # of a stage's uniforms and its draw, beside the weights of the modes
_LEAST_PIECE_TERMS = 2**14  # no engine walks a longer range in one go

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
    """Returns the work of one such matrix."""
    return columns * 2.0 ** (columns - 1) * PERMANENT_SHARE


# Shots


class MatrixOutline(NamedTuple):
    """All that the signs and the table need to know of the matrix, to plan a shot.

    Attributes:
        modes: its rows.
        reachable_modes: those that are not all 0, and so can be drawn.
    """

    modes: int
    reachable_modes: int

    @classmethod
    def of(cls, matrix: Complexes) -> MatrixOutline:
        modes = len(matrix)
        if np.count_nonzero(matrix[:, :1]) == modes:  # one column shows it, as a rule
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
        swept_stages: those that the sweep does.
        stage_groups: of look-ahead, for the shots that they suit. All other stages have signs on the
            rows, or the table.
        ranked: the matrix as the sweep takes it, if any stage may be swept.
        replan_each_shot: whether no one order of the rows suits all shots. Each swept stage of each
            shot is then planned by `plan_stack`, as any matrix is.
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
        """The most work that any one of the shot's sums with signs can be."""
        k = self.photons
        while k in self.swept_stages:
            k -= 1
        return k * _most_shot_terms(self.outline, k)

    def stage_group_of(self, k: int) -> StageGroup | None:
        """Returns the pass that stage k belongs to, if any."""
        return next((one for one in self.stage_groups if one.first <= k <= one.last), None)

    def with_early_stops(self, heralded: int, at_any_stage: bool) -> ShotPlan:
        """Returns the plan for trials that may stop early, which wastes the rest of a pass.

        Args:
            heralded: the photons that heralds want. Most trials stop once too few are left for
                those, so no pass goes further.
            at_any_stage: whether each photon has a fair chance to end its trial. Passes are then
                shallow.
        """
        if not self.stage_groups:
            return self
        latest = self.photons - max(0, heralded - 1)
        own = plan_stage_groups(self.outline, latest, self.swept_stages, shallow=at_any_stage)
        return replace(self, stage_groups=own)

    def tries_float(self, k: int) -> bool:
        """Whether mixed precision tries stage k in float first."""
        if not 1 < k <= LAST_FLOAT_STAGE:
            return False
        return row_signs.typical_terms(k - 1, self.outline.modes) >= LEAST_FLOAT_TERMS

    @functools.cached_property
    def float_share(self) -> float:
        """The share of the work that mixed precision tries in float."""
        work = 0.0
        for k in range(1, min(self.photons, LAST_FLOAT_STAGE) + 1):
            ahead = self.stage_group_of(k)
            if k not in self.swept_stages and self.tries_float(ahead.last if ahead else k):
                work += self.work_until[k] - self.work_until[k - 1]
        return work and work / self.work

    def share_of_stage(self, k: int) -> tuple[float, float]:
        """Returns the fractions of the shot that are done before stage k and after it.

        The stages of a pass all get the fractions of the whole pass.
        """
        ahead = self.stage_group_of(k)
        first, last = (ahead.first, ahead.last) if ahead else (k, k)
        return self.work_until[first - 1] / self.work, self.work_until[last] / self.work

    def work_after(self, stage_sum: Sum) -> float:
        """Returns the work that the shots of this whole sum need in their later stages.

        Signs on the rows show how many collisions the shots really have, and scale the result.
        """
        k = stage_sum.stage
        if stage_sum.depth:
            return len(stage_sum.rows) * (self.work - self.work_until[k])
        # Shots that have too many collisions for this pass will hardly take a later one.
        own = plan_shot(self.outline, self.photons, False) if self.stage_group_of(k) else self
        stage_work = own.work_until[k] - own.work_until[k - 1]
        return sum_work(stage_sum) * (own.work - own.work_until[k]) / stage_work


@functools.lru_cache(maxsize=2048)
def plan_shot(outline: MatrixOutline, photons: int, looks_ahead: bool) -> ShotPlan:
    """Returns the plan of a shot of `photons` photons, with no sweep. It checks no limit.

    `looks_ahead` says whether its input allows that.
    """
    stages = (_stage_work(outline, k, looks_ahead) for k in range(1, photons + 1))
    work_until = tuple(itertools.accumulate(stages, initial=0.0))
    own_groups = plan_stage_groups(outline, photons) if looks_ahead else ()
    return ShotPlan(outline, photons, work_until, stage_groups=own_groups)


def plan_stage_groups(
    outline: MatrixOutline,
    latest: int,
    swept_stages: frozenset[int] = frozenset(),
    shallow: bool = False,
) -> tuple[StageGroup, ...]:
    """Returns the passes of look-ahead after the table's stages, up to the stage `latest`."""
    return stage_groups.plan_stage_groups(
        outline.reachable_modes, TABLE_STAGES + 1, latest, swept_stages, shallow
    )


@functools.lru_cache(maxsize=2048)
def _stage_work(outline: MatrixOutline, k: int, looks_ahead: bool) -> float:
    return _typical_sum_work(outline, k, looks_ahead) + float(draw_work(outline, k))


def _typical_sum_work(outline: MatrixOutline, k: int, looks_ahead: bool) -> float:
    """Returns what a k-th photon adds to a shot's sums. Over a pass, that adds up to its work."""
    modes = outline.reachable_modes
    if not (looks_ahead and TABLE_STAGES < k <= stage_groups.LAST_STAGE):
        return stage_groups.row_sign_work(modes, k)
    with_it, without = (stage_groups.cheapest(modes, n, TABLE_STAGES + 1).work for n in (k, k - 1))
    return with_it - without


@functools.lru_cache(maxsize=2048)
def sign_work(outline: MatrixOutline, k: int, looks_ahead: bool = False) -> float:
    """Returns the mean work of stage k's sum with signs: infinite if it could pass the limit."""
    if _most_shot_terms(outline, k) > MAX_TERMS:
        return math.inf
    return _typical_sum_work(outline, k, looks_ahead)


def draw_work(outline: MatrixOutline, k: int | Indices) -> float | Floats:
    """Returns the work of a draw from k columns, or of each of several such draws."""
    return k * outline.modes / 4 + _STAGE_WORK


def _most_shot_terms(outline: MatrixOutline, photons: int) -> int:
    return row_signs.most_terms(photons - 1, outline.reachable_modes)


@functools.lru_cache(maxsize=256)
def trial_work(outline: MatrixOutline, sources: int, chance: float, looks_ahead: bool) -> float:
    """Returns the mean work of a trial whose `sources` each interfere with this `chance`."""
    law = binomial(sources, chance)
    return 1 + sum(p * plan_shot(outline, n, looks_ahead).work for n, p in enumerate(law) if p)


@functools.lru_cache(maxsize=256)
def float_share(outline: MatrixOutline, sources: int, chance: float, looks_ahead: bool) -> float:
    """Returns the share of `trial_work` that mixed precision tries in float."""
    law = binomial(sources, chance)
    plans = [(p, plan_shot(outline, n, looks_ahead)) for n, p in enumerate(law) if p]
    float32 = sum(p * one.work * one.float_share for p, one in plans)
    return float(float32 / trial_work(outline, sources, chance, looks_ahead))


@functools.lru_cache(maxsize=256)
def within_term_limit(outline: MatrixOutline, sources: int, chance: float) -> bool:
    """Whether signs keep to the limit, if each source interferes with this `chance`.

    Version 0.1.0 accepted exactly these jobs, whose shots must therefore never change.
    """
    if _most_shot_terms(outline, sources) <= MAX_TERMS:
        return True
    return _most_shot_terms(outline, most_successes(sources, chance)) <= MAX_TERMS


def check_shot(
    outline: MatrixOutline, sources: int, chance: float = 1, why_not_swept: str = ""
) -> None:
    """Refuses a shot that the signs cannot do."""
    if within_term_limit(outline, sources, chance):
        return
    photons = most_successes(sources, chance)
    allowed = next(n for n in range(photons, -1, -1) if _most_shot_terms(outline, n) <= MAX_TERMS)
    check_terms(
        _most_shot_terms(outline, photons),
        f"a shot of {photons} photons in {outline.reachable_modes:,} modes",
        f"use at most {allowed} photons",
        why_not_swept,
    )


# Pieces of a long sum


def sum_work(terms: Sum) -> float:
    """Returns the work of these terms, for all the matrices of their stack."""
    if terms.depth:
        a_term = stage_groups.term_work(terms.columns, terms.depth)
    else:
        a_term = terms.columns * (1 if terms.kind.is_minors else PERMANENT_SHARE)
    return len(terms.terms) * len(terms.rows) * a_term


def first_piece(whole: Sum, work: float) -> Sum:
    """Returns the first terms of a sum, never none: about `work`, cut where engines stay fast."""
    count = len(whole.terms)
    walks = itertools.accumulate(whole.orders, operator.mul)
    unit = next((length for length in walks if length >= _LEAST_PIECE_TERMS), count)
    units = max(1, round(work / sum_work(whole) * count / unit))
    return whole.over(whole.terms[: units * unit])
