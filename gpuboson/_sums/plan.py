"""Picks the way to do each sum, and knows what it costs.

Limits, estimates, progress, batch sizes, cluster pieces and the choice of engine all ask here.
Only this module and the engines know that there are several ways.

Cost is counted as *work*. One unit is one column of one term in a sum of minors, so stage k of a
shot without collisions is about k 2^(k - 2) units. An engine states its speed in the same units.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.binomial import binomial, most_successes
from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.types import Complexes, Floats, Indices, Ints
from . import row_signs, subsets
from .repeats import label_rows

# What an engine adds up, and what a run cuts into pieces. A new way with ranges of terms joins it.
Sum: TypeAlias = row_signs.RowSignSum

# The table of sub-permanents beats the signs in a shot's first stages, until it fills 256 to
# 512 kB. In `permanent` it wins for longer, since it also saves the host from balancing the matrix.
TABLE_STAGES = 12
TABLE_COLUMNS = 14

LEAST_FLOAT_TERMS = 2**12  # a shorter sum gains less in float than its check costs
LAST_FLOAT_STAGE = 44  # past this, the terms cancel so far that float would mostly be repeated

_STAGE_WORK = 200  # of a stage's uniforms and its draw, beside the weights of the modes
_PERMANENT_SHARE = 0.5  # of the work of the minors: a permanent needs no backward products
_LEAST_PIECE_TERMS = 2**14  # no engine walks a longer range in one go
_BLOCK_ENTRIES = 2**16  # of a stack, prepared at once


def check_terms(terms: int, job: str, remedy: str) -> None:
    """Refuses a sum of too many terms. `job` and `remedy` complete the message."""
    if terms > MAX_TERMS:
        raise InputError(
            f"{job} could need a sum of 2^{math.log2(terms):.1f} terms, but the limit is 2^62; "
            f"{remedy}."
        )


# Shots


class MatrixOutline(NamedTuple):
    """All that the plan of a shot needs to know of the matrix.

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
    """

    outline: MatrixOutline
    photons: int
    work_until: tuple[float, ...]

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
        """The most work that any one sum of the shot can be."""
        return self.photons * _most_shot_terms(self.outline, self.photons)

    def tries_float(self, k: int) -> bool:
        """Whether mixed precision tries stage k in float first."""
        if not 1 < k <= LAST_FLOAT_STAGE:
            return False
        return row_signs.typical_terms(k - 1, self.outline.modes) >= LEAST_FLOAT_TERMS

    def share_of_stage(self, k: int) -> tuple[float, float]:
        """Returns the fractions of the shot that are done before stage k and after it."""
        return self.work_until[k - 1] / self.work, self.work_until[k] / self.work

    def work_after(self, stage_sum: Sum) -> float:
        """Returns the work that the shots of this whole sum need in their later stages.

        It is scaled by the sum's own work, which shows how many collisions they really have.
        """
        k = stage_sum.columns
        stage_work = self.work_until[k] - self.work_until[k - 1]
        return sum_work(stage_sum) * (self.work - self.work_until[k]) / stage_work


@functools.lru_cache(maxsize=2048)
def plan_shot(outline: MatrixOutline, photons: int) -> ShotPlan:
    """Returns the plan of a shot in which `photons` photons interfere. It checks no limit."""
    stages = (_stage_work(outline.modes, k) for k in range(1, photons + 1))
    return ShotPlan(outline, photons, tuple(itertools.accumulate(stages, initial=0.0)))


@functools.lru_cache(maxsize=2048)
def _stage_work(modes: int, k: int) -> float:
    return k * (row_signs.typical_terms(k - 1, modes) + modes / 4) + _STAGE_WORK


def _most_shot_terms(outline: MatrixOutline, photons: int) -> int:
    return row_signs.most_terms(photons - 1, outline.reachable_modes)


@functools.lru_cache(maxsize=256)
def trial_work(outline: MatrixOutline, sources: int, chance: float) -> float:
    """Returns the mean work of a trial whose `sources` each interfere with this `chance`."""
    law = binomial(sources, chance)
    return 1 + sum(p * plan_shot(outline, photons).work for photons, p in enumerate(law) if p)


@functools.lru_cache(maxsize=256)
def check_shot(outline: MatrixOutline, sources: int, chance: float = 1) -> None:
    """Refuses a shot that could pass the limit, if each source interferes with this `chance`."""
    if _most_shot_terms(outline, sources) <= MAX_TERMS:
        return
    photons = most_successes(sources, chance)
    allowed = next(n for n in range(photons, -1, -1) if _most_shot_terms(outline, n) <= MAX_TERMS)
    check_terms(
        _most_shot_terms(outline, photons),
        f"a shot of {photons} photons in {outline.reachable_modes:,} modes",
        f"use at most {allowed} photons",
    )


# Pieces of a long sum


def sum_work(terms: Sum) -> float:
    """Returns the work of these terms, for all the matrices of their stack."""
    share = _PERMANENT_SHARE if terms.kind is row_signs.Kind.PERMANENT else 1
    return len(terms.terms) * len(terms.rows) * terms.columns * share


def first_piece(whole: Sum, work: float) -> Sum:
    """Returns the first terms of a sum, never none: about `work`, cut where engines stay fast."""
    count = len(whole.terms)
    walks = itertools.accumulate(whole.orders, operator.mul)
    unit = next((length for length in walks if length >= _LEAST_PIECE_TERMS), count)
    units = max(1, round(work / sum_work(whole) * count / unit))
    return whole.over(whole.terms[: units * unit])


# Stacks of matrices, for `permanent` and `permanent_minors`


class StackPart(NamedTuple):
    """Matrices whose rows repeat alike: the `group`'s members of `block`.

    `block` is the stack from index `start`, with some matrices transposed.
    """

    start: int
    block: Complexes
    group: row_signs.RepeatGroup
    work: float


class StackPlan(NamedTuple):
    """How the permanents or minors of a stack are summed: by the table, or else in `parts`."""

    stack: Complexes
    minors: bool
    work: float
    by_table: bool
    parts: tuple[StackPart, ...] = ()


def suits_table(columns: int) -> bool:
    """Whether a matrix with this many columns is summed by the table of sub-permanents."""
    return columns <= TABLE_COLUMNS


def plan_stack(stack: Complexes, minors: bool, table: bool = True) -> StackPlan:
    """Plans a stack (batch, r, k) with r > 0, or refuses it if any sum would pass the limit.

    `table` is False where the table has been tried and cannot serve.
    """
    count, _, columns = stack.shape
    if table and suits_table(columns):
        return StackPlan(stack, minors, count * _table_work(columns), True)
    parts = tuple(_stack_parts(stack, minors))
    return StackPlan(stack, minors, sum(part.work for part in parts), False, parts)


def check_dense_permanent(rows: int, job: str) -> None:
    """Refuses the permanent of a Haar-random matrix that is past the limit, before it is made."""
    check_terms(2 ** (rows - 1), job, f"use at most {MAX_TERMS.bit_length()}")


def _table_work(columns: int) -> float:
    return columns * 2.0 ** (columns - 1) * _PERMANENT_SHARE


def _stack_parts(stack: Complexes, minors: bool) -> Iterator[StackPart]:
    count, rows, columns = stack.shape
    work_a_term = columns * (1 if minors else _PERMANENT_SHARE)
    size = max(1, _BLOCK_ENTRIES // (rows * columns))
    for start in range(0, count, size):
        block = stack[start : start + size]
        labels = label_rows(block)
        if not minors:
            block, labels = _cheaper_side(block, labels)
        for group in row_signs.group_by_repeats(labels):
            job = f"a matrix with {len(group.repeats)} distinct rows"
            check_terms(group.terms, job, "use a smaller matrix")
            yield StackPart(start, block, group, len(group.members) * group.terms * work_a_term)


def _cheaper_side(block: Complexes, labels: Indices) -> tuple[Complexes, Indices]:
    """Transposes the matrices whose columns repeat more than their rows, and labels them anew."""
    transposed = block.swapaxes(1, 2)
    column_labels = label_rows(transposed)
    by_rows = row_signs.log_terms(np.sort(labels, axis=1))
    by_columns = row_signs.log_terms(np.sort(column_labels, axis=1))
    turn = by_columns < by_rows
    if not turn.any():
        return block, labels
    return (
        np.where(turn[:, None, None], transposed, block),
        np.where(turn[:, None], column_labels, labels),
    )


# Outcomes, for `probability` and validation

# Up to here an engine may gather an outcome's rows itself, unscaled: nothing can overflow, and
# balancing each matrix on the host would cost more than its sum.
_UNSCALED_PHOTONS = 22
_UNLIKE_ROWS = 30  # the ratio of their norms from which unscaled rows lose digits
_SORTING_WORK = 5e5  # the least that it costs the host to sort outcomes, however few
_GATHER_WORK = 50  # for each entry of a stack that the host makes
_MOST_PAIRED_PHOTONS = 40  # past this the paired sum could overflow


class OutcomeGroup(NamedTuple):
    """Outcomes that are summed alike.

    Attributes:
        members: their places among all.
        in_place: whether an engine takes their rows from the matrix, or the host makes a stack.
        transposed: in place, whether the input's repeats save more than the outcome's.
    """

    members: Indices
    work: float
    in_place: bool
    transposed: bool = False


def too_few_to_sort(count: int, n: int) -> bool:
    """Whether `count` permanents of n rows are summed sooner than their repeats are found."""
    return suits_table(n) and count * (_table_work(n) + _GATHER_WORK * n**2) <= _SORTING_WORK


def plan_outcomes(matrix: Complexes, modes: Ints, columns: Ints) -> list[OutcomeGroup]:
    """Plans the permanents of some outcomes, or refuses them if any would pass the limit.

    Args:
        matrix: (m, c).
        modes: (count, n), each outcome's sorted rows, with n > 0.
        columns: (count, n), its sorted columns, or (1, n) for the same in all.
    """
    count, n = modes.shape
    if too_few_to_sort(count, n):
        return [OutcomeGroup(np.arange(count), count * _table_work(n), in_place=False)]

    by_rows = row_signs.log_terms(modes)
    by_columns = row_signs.log_terms(columns)
    terms = np.exp(np.minimum(by_rows, by_columns))
    check_terms(int(terms.max() * (1 - 1e-9)), f"an outcome of {n} photons", "use fewer photons")
    work = terms * n * _PERMANENT_SHARE

    norms = np.linalg.norm(matrix, axis=1)[modes.T]
    in_place = (norms.max(axis=0) <= _UNLIKE_ROWS * norms.min(axis=0)) & (n <= _UNSCALED_PHOTONS)
    transposed = in_place & (by_columns < by_rows - 1e-9)
    groups = []
    for way in (True, False), (True, True), (False, False):
        members = np.flatnonzero((in_place == way[0]) & (transposed == way[1]))
        if len(members):
            groups.append(OutcomeGroup(members, float(work[members].sum()), *way))
    return groups


def outcome_work(outline: MatrixOutline, photons: int, lossy_rows: int) -> float:
    """Returns the mean work of one outcome's probability, with the host's share.

    `lossy_rows` is the size of the permanent that serves if photons are lost, or 0.
    """
    lossless = photons * (row_signs.typical_terms(photons, outline.modes) + 1000)
    return 1 + lossless + lossy_rows * (2.0**lossy_rows / 8 + 1000 * lossy_rows)


def subset_work(log_weights: list[Floats], modes: Ints) -> tuple[float, float]:
    """Returns the work of a sum over subsets of the input (see subsets.py): way by way; paired."""
    k = modes.shape[1]
    photons = sum(len(column) - 1 for column in log_weights)
    terms = np.exp(row_signs.log_terms(modes))
    work_a_way = float((terms * k * _PERMANENT_SHARE + 200 * k).sum())
    paired = float((10 * terms**2 * photons * k + 2e4 * photons).sum())
    way_by_way = subsets.count_ways(log_weights, k) * work_a_way
    return way_by_way, paired if k <= _MOST_PAIRED_PHOTONS else math.inf


def pairs_subsets(log_weights: list[Floats], modes: Ints) -> bool:
    """Whether the paired sum is the cheaper for these outcomes. Refuses if both pass the limit."""
    count, k = modes.shape
    way_by_way, paired = subset_work(log_weights, modes)
    if min(way_by_way, paired) > MAX_TERMS * count:
        raise InputError(
            f"the sum over the {subsets.count_ways(log_weights, k):.3g} ways to choose {k} of the "
            "photons is past the limit of 2^62 terms; use fewer photons."
        )
    return paired < way_by_way


def sums_over_survivors(log_weights: list[Floats], modes: Ints, photons: int) -> bool:
    """Whether outcomes with loss at the input are best summed over the subsets that survive.

    The other way is one permanent for each, with a row for every photon sent and every one seen.
    """
    count, seen = modes.shape
    rows = photons + seen
    if seen == 0 or rows > 60:
        return True
    as_permanents: float = count * rows * (2.0**rows / 4 + 500 * rows)
    return min(subset_work(log_weights, modes)) < as_permanents
