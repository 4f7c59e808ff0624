"""Plans the permanents of many outcomes of one circuit, for `probability` and validation."""

from __future__ import annotations

import contextlib
import enum
import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.types import Complexes, Floats, Indices, Ints, Mask
from . import plan, row_signs, subsets, sweep_cost
from .repeats import LOG_FACTORIALS, run_lengths
from .stack_plan import SPLITTING_WORK, plan_stack
from .structure import Structure
from .sweep import RankedMatrix
from .sweep_order import has_full_row, used_entries

# Up to here an engine may gather an outcome's rows itself, unscaled: nothing can overflow, and
# balancing each matrix on the host would cost more than its sum.
_UNSCALED_PHOTONS = 22
_UNLIKE_ROWS = 30  # the ratio of their norms from which unscaled rows lose digits
_SMALL_SHARE = 1e-3  # of a typical permanent: an unscaled sum that is smaller has lost digits
_SORTING_WORK = 5e5  # the least that it costs the host to sort outcomes, however few
_GATHER_WORK = 50  # for each entry of a stack that the host makes
_MOST_PAIRED_PHOTONS = 40  # past this the paired sum could overflow


class Way(enum.Enum):
    """How an outcome is summed. In all but the first, an engine takes its entries in place."""

    STACK = enum.auto()  # the host gathers its matrix, and plans it as it would any other
    SIGNS = enum.auto()
    TRANSPOSED_SIGNS = enum.auto()  # the input's repeats save more than the outcome's
    SWEEP = enum.auto()


class OutcomeGroup(NamedTuple):
    """Outcomes that are summed alike. `members` has their places among all."""

    members: Indices
    work: float
    way: Way


class OutcomePlan(NamedTuple):
    """The groups of some outcomes.

    Attributes:
        matrix: what they are summed from. For many photons it lacks the negligible entries.
        ranked: the same as the sweep takes it, if a group is swept.
        work_without_sweep: infinite if the signs would pass the limit.
    """

    groups: list[OutcomeGroup]
    matrix: Complexes
    ranked: RankedMatrix | None = None
    work_without_sweep: float = 0

    @property
    def work(self) -> float:
        return sum(group.work for group in self.groups)


def too_few_to_sort(count: int, n: int) -> bool:
    """Whether `count` permanents of n rows are summed sooner than their repeats are found."""
    return (
        plan.suits_table(n) and count * (plan.table_work(n) + _GATHER_WORK * n**2) <= _SORTING_WORK
    )


def plan_outcomes(matrix: Complexes, modes: Ints, columns: Ints, can_sweep: bool) -> OutcomePlan:
    """Plans the permanents of some outcomes, or refuses them if the dearest passes the limits.

    Args:
        matrix: (m, c), a circuit's.
        modes: (count, n), each outcome's sorted rows, with n > 0.
        columns: (count, n), its sorted columns, or (1, n) for the same in all.
        can_sweep: whether the engine has the sweep.
    """
    count, n = modes.shape
    if too_few_to_sort(count, n):
        group = OutcomeGroup(np.arange(count), count * plan.table_work(n), Way.STACK)
        return OutcomePlan([group], matrix)

    by_rows = row_signs.log_terms(modes)
    by_columns = row_signs.log_terms(columns)
    terms = np.exp(np.minimum(by_rows, by_columns))
    past_limit = terms * (1 - 1e-9) > MAX_TERMS
    work = np.where(past_limit, math.inf, terms * n * plan.PERMANENT_SHARE)
    work_without_sweep = float(work.sum())

    norms = np.linalg.norm(matrix, axis=1)[modes.T]
    signs = (norms.max(axis=0) <= _UNLIKE_ROWS * norms.min(axis=0)) & (n <= _UNSCALED_PHOTONS)
    ways = np.where(by_columns < by_rows - 1e-9, Way.TRANSPOSED_SIGNS.value, Way.SIGNS.value)
    ways = np.where(signs, ways, Way.STACK.value)

    ranked = None
    sparse = not (plan.suits_table(n) or has_full_row(matrix))
    if sparse and can_sweep:
        ranked, sweep_work = _common_sweep(matrix, columns)
        matrix = ranked.entries
        # An outcome's own plan may find a far cheaper order, but takes time to make.
        swept = (sweep_work < work) & (sweep_work < SPLITTING_WORK)
        ways[swept] = Way.SWEEP.value
        work[swept] = sweep_work
    elif sparse:
        matrix = matrix * used_entries(matrix)

    stacked = np.flatnonzero(ways == Way.STACK.value)
    if past_limit[stacked].any() or (sparse and (work[stacked] > SPLITTING_WORK).any()):
        dearest = stacked[terms[stacked].argmax()]
        entries = matrix[modes[dearest, :, None], columns[dearest % len(columns)]]
        its_work = plan_stack(entries[None], can_sweep, outcomes=True).work
        work[stacked] = np.minimum(work[stacked], SPLITTING_WORK + its_work)

    members = {way: np.flatnonzero(ways == way.value) for way in Way}
    groups = [OutcomeGroup(own, float(work[own].sum()), way) for way, own in members.items()]
    groups = [group for group in groups if len(group.members)]
    return OutcomePlan(groups, matrix, ranked, work_without_sweep)


def _common_sweep(matrix: Complexes, columns: Ints) -> tuple[RankedMatrix, float]:
    """Returns one order of the rows for all outcomes, and the mean work of two sweeps in it."""
    occupations = np.ones(matrix.shape[1], np.int32)
    np.maximum.at(occupations, columns, run_lengths(columns).astype(np.int32))
    structure = Structure.of(matrix, occupations, dense=False)
    if not structure.used.any():
        return structure.ranked, math.inf
    outline = structure.outline(occupations)
    n = columns.shape[1]
    fits = sweep_cost.fits(outline.most_bytes(n))
    return structure.ranked, 2 * outline.permanent_work(n) if fits else math.inf


def lost_digits(matrix: Complexes, modes: Ints, columns: Ints, log_sizes: Floats) -> Mask:
    """Whether each unscaled sum with signs gave a permanent too small to trust.

    Its error follows the size of its terms. Those are as large as for a random matrix with the same
    mean squared entry, whose permanent is typically sqrt(n!) times that entry's n-th power.
    `log_sizes` has each log |Per|, without the factor sqrt(mu) that repeated rows give it. The
    other arguments are as for `plan_outcomes`.
    """
    n = modes.shape[1]
    squares = matrix.real**2 + matrix.imag**2
    if len(columns) == 1:
        totals = squares[:, columns[0]].sum(axis=1)[modes.T].sum(axis=0)
    else:
        totals = sum(squares[modes, column[:, None]].sum(axis=1) for column in columns.T)
    with np.errstate(divide="ignore"):
        log_typical = (LOG_FACTORIALS[n] + n * np.log(totals / n**2)) / 2
    lost: Mask = log_sizes < log_typical + math.log(_SMALL_SHARE)
    return lost


def outcome_work(matrix: Complexes, columns: Ints, lossy_rows: int, can_sweep: bool) -> float:
    """Returns the mean work of one outcome's probability, with the host's share.

    Args:
        matrix: (m, c), a circuit's.
        columns: (1, n), the sorted columns of a typical input.
        lossy_rows: the size of the permanent that serves if photons are lost, or 0.
        can_sweep: whether the engine has the sweep.
    """
    photons: int = columns.shape[1]
    lossless = photons * row_signs.typical_terms(photons, len(matrix))
    if can_sweep and not (plan.suits_table(photons) or has_full_row(matrix)):
        lossless = min(lossless, _common_sweep(matrix, columns)[1])
    return 1 + lossless + 1000 * photons + lossy_rows * (2.0**lossy_rows / 8 + 1000 * lossy_rows)


def subset_work(log_weights: list[Floats], modes: Ints) -> tuple[float, float]:
    """Returns an outcome's mean work in a sum of subsets.py: way by way, and paired."""
    k = modes.shape[1]
    if k == 0:
        return 0.0, math.inf
    photons = sum(len(column) - 1 for column in log_weights)
    terms = np.exp(row_signs.log_terms(modes).clip(0, 300))
    work_a_way = float((terms * k * plan.PERMANENT_SHARE + 200 * k).mean())
    paired = float((13 * terms**2 * photons * k + 3e4 * photons).mean())
    way_by_way = subsets.count_ways(log_weights, k) * work_a_way
    return way_by_way, paired if k <= _MOST_PAIRED_PHOTONS else math.inf


def lost_outcomes_work(log_weights: list[Floats], modes: Ints, columns: Ints) -> float:
    """Returns an outcome's mean work in a sum over the outcomes of its lost photons.

    `log_weights` has an entry for each count that each mode of loss can have, and `columns` is
    (1, n).
    """
    n, missing = columns.shape[1], columns.shape[1] - modes.shape[1]
    spread = np.arange(missing) * len(log_weights) // missing + modes.max(initial=0) + 1
    rows = np.hstack([modes, np.broadcast_to(spread, (len(modes), missing))])
    terms = np.exp(np.minimum(row_signs.log_terms(rows), row_signs.log_terms(columns)))
    host = 200 * n if n <= _UNSCALED_PHOTONS else 10 * _GATHER_WORK * n**2
    work_a_way: float = float(terms.mean()) * n * plan.PERMANENT_SHARE + host
    return subsets.count_ways(log_weights, missing) * work_a_way


def lossy_permanent_work(whole: Complexes, chosen: Ints, rival: float, can_sweep: bool) -> float:
    """Returns the work of a permanent that has a row for every photon sent and every one seen.

    Args:
        whole: the distinct rows and columns.
        chosen: the sorted numbers of the permanent's rows, which are those of its columns too.
        rival: the work of another method. If that is small, no time is spent on the zeros.
        can_sweep: whether the engine has the sweep.
    """
    rows = len(chosen)
    terms = math.exp(row_signs.log_terms(chosen[None])[0].clip(0, 300))
    work = rows * (terms * plan.PERMANENT_SHARE + 500 * rows) if terms <= MAX_TERMS else math.inf
    if min(rival, work) > SPLITTING_WORK:
        with contextlib.suppress(InputError):  # past the limits
            matrix = whole[np.ix_(chosen, chosen)]
            return min(work, SPLITTING_WORK + plan_stack(matrix[None], can_sweep).work)
    return work
