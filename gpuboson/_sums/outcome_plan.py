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
from .gradient_plan import one_sum_work
from .methods import Methods
from .repeats import LOG_FACTORIALS, run_lengths
from .stack_plan import SPLITTING_WORK, plan_stack
from .structure import Structure
from .sweep import RankedMatrix
from .sweep_order import has_full_row, used_entries

# Up to this many photons an engine may gather an outcome's rows itself, unscaled: nothing can
# overflow, and balancing each matrix on the host would cost more than its sum.
_UNSCALED_PHOTONS = 22
_UNEQUAL_ROWS = 30  # unscaled rows lose digits if their norms differ by more than this factor
_SMALL_SHARE = 1e-3  # an unscaled sum below this share of a typical permanent has lost digits
_SORTING_WORK = 5e5  # the least that it costs the host to sort outcomes, however few
_GATHER_WORK = 50  # for each entry of a stack that the host makes
_MOST_PAIRED_PHOTONS = 40  # with more, `subsets.paired_sums` could overflow


class OutcomeMethod(enum.Enum):
    """The method for an outcome. Except with `STACK`, the engine reads the circuit's own matrix."""

    STACK = enum.auto()  # the host gathers its matrix, and plans it as it would any other
    GLYNN = enum.auto()  # Glynn's formula, with signs on the rows
    TRANSPOSED_GLYNN = enum.auto()  # the same on the columns, if the input's repeats save more
    SWEEP = enum.auto()


class OutcomeGroup(NamedTuple):
    """Outcomes that are summed by the same method. `members` has their indices."""

    members: Indices
    work: float
    method: OutcomeMethod


class OutcomePlan(NamedTuple):
    """How the permanents of some outcomes are computed.

    Attributes:
        groups: the outcomes, grouped by method.
        matrix: the circuit's matrix. For many photons, its negligible entries are set to 0.
        ranked: that matrix with the order of its rows, if a group is swept.
        work_without_sweep: infinite if Glynn's formula would exceed the limit on terms.
    """

    groups: list[OutcomeGroup]
    matrix: Complexes
    ranked: RankedMatrix | None = None
    work_without_sweep: float = 0

    @property
    def work(self) -> float:
        return sum(group.work for group in self.groups)


def too_few_to_sort(count: int, n: int) -> bool:
    """Whether `count` permanents of n rows take less time than finding their repeated rows."""
    return (
        plan.suits_table(n) and count * (plan.table_work(n) + _GATHER_WORK * n**2) <= _SORTING_WORK
    )


def plan_outcomes(matrix: Complexes, modes: Ints, columns: Ints, methods: Methods) -> OutcomePlan:
    """Plans the permanents of some outcomes, or refuses them if the largest exceeds the limits.

    Args:
        matrix: (m, c), the circuit's matrix.
        modes: (count, n), each outcome's sorted rows, with n > 0.
        columns: (count, n), its sorted columns, or (1, n) for the same in all.
        methods: the summation methods that the engine has.
    """
    count, n = modes.shape
    if too_few_to_sort(count, n):
        group = OutcomeGroup(np.arange(count), count * plan.table_work(n), OutcomeMethod.STACK)
        return OutcomePlan([group], matrix)

    by_rows = row_signs.log_terms(modes)
    by_columns = row_signs.log_terms(columns)
    terms = np.exp(np.minimum(by_rows, by_columns))
    exceeds_limit = terms * (1 - 1e-9) > MAX_TERMS
    work = np.where(exceeds_limit, math.inf, terms * n * plan.PERMANENT_SHARE)
    work_without_sweep = float(work.sum())

    norms = np.linalg.norm(matrix, axis=1)[modes.T]
    suits_glynn = (norms.max(axis=0) <= _UNEQUAL_ROWS * norms.min(axis=0)) & (
        n <= _UNSCALED_PHOTONS
    )
    chosen = np.where(
        by_columns < by_rows - 1e-9, OutcomeMethod.TRANSPOSED_GLYNN.value, OutcomeMethod.GLYNN.value
    )
    chosen = np.where(suits_glynn, chosen, OutcomeMethod.STACK.value)

    ranked = None
    sparse = not (plan.suits_table(n) or has_full_row(matrix))
    if sparse and methods.can_sweep:
        ranked, sweep_work = _common_sweep(matrix, columns)
        matrix = ranked.entries
        # An outcome's own plan may find a far cheaper order, but takes time to make.
        swept = (sweep_work < work) & (sweep_work < SPLITTING_WORK)
        chosen[swept] = OutcomeMethod.SWEEP.value
        work[swept] = sweep_work
    elif sparse:
        matrix = matrix * used_entries(matrix)

    stacked = np.flatnonzero(chosen == OutcomeMethod.STACK.value)
    if exceeds_limit[stacked].any() or (sparse and (work[stacked] > SPLITTING_WORK).any()):
        most_expensive = stacked[terms[stacked].argmax()]
        entries = matrix[modes[most_expensive, :, None], columns[most_expensive % len(columns)]]
        planned_work = plan_stack(entries[None], methods.can_sweep, outcomes=True).work
        work[stacked] = np.minimum(work[stacked], SPLITTING_WORK + planned_work)

    members = {method: np.flatnonzero(chosen == method.value) for method in OutcomeMethod}
    groups = [
        OutcomeGroup(indices, float(work[indices].sum()), method)
        for method, indices in members.items()
    ]
    groups = [group for group in groups if len(group.members)]
    return OutcomePlan(groups, matrix, ranked, work_without_sweep)


def ranked_for_gradients(matrix: Complexes, modes: Ints, columns: Ints) -> RankedMatrix | None:
    """Returns the matrix ranked for sweeps, if those give some outcomes' derivatives soonest.

    An outcome takes a sweep of the minors for each of its rows. The arguments are as for
    `plan_outcomes`.
    """
    count, n = modes.shape
    if plan.suits_table(n) or has_full_row(matrix):
        return None
    log_terms = np.minimum(row_signs.log_terms(modes), row_signs.log_terms(columns))
    work = float(one_sum_work(log_terms, n).sum())
    if work < SPLITTING_WORK:
        return None
    ranked, sweep_work = _common_sweep(matrix, columns)
    # As for the values, an outcome's own plan may beat a long sweep.
    return ranked if sweep_work < SPLITTING_WORK and count * n * sweep_work < work else None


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
    """Whether Glynn's formula on each outcome's unscaled rows gave a permanent too small to trust.

    The error follows the size of the terms. Those are as large as for a random matrix whose entries
    have the same root mean square a, and whose permanent is typically sqrt(n!) a^n. A NaN, which
    marks a sum that failed its self-check, is not trusted either.

    `log_sizes` has each log |Per|, without the factor sqrt(prod_i s_i!) that comes from rows that
    occur s_i times. The other arguments are as for `plan_outcomes`.
    """
    n = modes.shape[1]
    squares = matrix.real**2 + matrix.imag**2
    if len(columns) == 1:
        totals = squares[:, columns[0]].sum(axis=1)[modes.T].sum(axis=0)
    else:
        totals = sum(squares[modes, column[:, None]].sum(axis=1) for column in columns.T)
    with np.errstate(divide="ignore"):
        log_typical = (LOG_FACTORIALS[n] + n * np.log(totals / n**2)) / 2
    lost: Mask = ~(log_sizes >= log_typical + math.log(_SMALL_SHARE))
    return lost


def outcome_work(matrix: Complexes, columns: Ints, lossy_rows: int, methods: Methods) -> float:
    """Returns the mean work of one outcome's probability, including the host's preparation.

    Args:
        matrix: (m, c), the circuit's matrix.
        columns: (1, n), the sorted columns of a typical input.
        lossy_rows: the number of rows of the permanent that is used if photons are lost, or 0.
        methods: the summation methods that the engine has.
    """
    photons: int = columns.shape[1]
    lossless = photons * row_signs.typical_terms(photons, len(matrix))
    if methods.can_sweep and not (plan.suits_table(photons) or has_full_row(matrix)):
        lossless = min(lossless, _common_sweep(matrix, columns)[1])
    return 1 + lossless + 1000 * photons + lossy_rows * (2.0**lossy_rows / 8 + 1000 * lossy_rows)


def subset_work(log_weights: list[Floats], modes: Ints) -> tuple[float, float]:
    """Returns an outcome's mean work in a sum over the selections of k of the input photons.

    The first figure is for one permanent per selection, and the second for `subsets.paired_sums`.
    `log_weights` is as subsets.py defines it, and `modes` is (count, k).
    """
    k = modes.shape[1]
    if k == 0:
        return 0.0, math.inf
    photons = sum(len(column) - 1 for column in log_weights)
    terms = np.exp(row_signs.log_terms(modes).clip(0, 300))
    work_per_selection = float((terms * k * plan.PERMANENT_SHARE + 200 * k).mean())
    paired = float((13 * terms**2 * photons * k + 3e4 * photons).mean())
    one_by_one = subsets.count_selections(log_weights, k) * work_per_selection
    return one_by_one, paired if k <= _MOST_PAIRED_PHOTONS else math.inf


def lost_outcomes_work(log_weights: list[Floats], modes: Ints, columns: Ints) -> float:
    """Returns an outcome's mean work in a sum over the outcomes of its lost photons.

    `log_weights` has an entry for each photon count that each loss mode can have. `modes` is
    (count, k), the sorted modes of the detected photons, and `columns` is (1, n), the input.
    """
    n, missing = columns.shape[1], columns.shape[1] - modes.shape[1]
    spread = np.arange(missing) * len(log_weights) // missing + modes.max(initial=0) + 1
    rows = np.hstack([modes, np.broadcast_to(spread, (len(modes), missing))])
    terms = np.exp(np.minimum(row_signs.log_terms(rows), row_signs.log_terms(columns)))
    host_work = 200 * n if n <= _UNSCALED_PHOTONS else 10 * _GATHER_WORK * n**2
    work_per_selection: float = float(terms.mean()) * n * plan.PERMANENT_SHARE + host_work
    return subsets.count_selections(log_weights, missing) * work_per_selection


def dense_lossy_permanent_work(chosen: Ints) -> float:
    """Returns the `lossy_permanent_work` of a matrix whose zeros are not used."""
    rows = len(chosen)
    terms = math.exp(row_signs.log_terms(chosen[None])[0].clip(0, 300))
    return rows * (terms * plan.PERMANENT_SHARE + 500 * rows) if terms <= MAX_TERMS else math.inf


def lossy_permanent_work(
    distinct: Complexes, chosen: Ints, rival_work: float, methods: Methods
) -> float:
    """Returns the work of a permanent that has a row for every photon sent and every one detected.

    Args:
        distinct: the distinct rows and columns of its matrix.
        chosen: the sorted indices in `distinct` of its rows, which are those of its columns too.
        rival_work: the work of another method. If that is small, no time is spent on the zeros.
        methods: the summation methods that the engine has.
    """
    work = dense_lossy_permanent_work(chosen)
    if min(rival_work, work) > SPLITTING_WORK:
        with contextlib.suppress(InputError):  # the matrix exceeds the limits
            matrix = distinct[np.ix_(chosen, chosen)]
            return min(work, SPLITTING_WORK + plan_stack(matrix[None], methods.can_sweep).work)
    return work
