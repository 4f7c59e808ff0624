"""Plans all the derivatives of a stack's permanents, and undoes the scaling of their sums.

The derivative by entry (i, j) is the permanent without row i and column j. One sum by Glynn's
formula gives them all (`Kind.GRADIENTS`). It uses repeated rows or repeated columns, but no zeros,
since the derivative by an entry that is 0 is not 0. Where zeros save far more, the derivatives come
from the minors of the matrix without each row in turn.

The derivatives of one sum have about equal errors in the scaled matrix. Undoing the scaling may
magnify some of them: a triangular matrix, for example, is balanced by shrinking the entries off its
diagonal. So each result is checked.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.types import Complexes, Floats, Indices, Mask
from . import plan, row_signs
from .balance import Balanced, balance, normalise_columns
from .repeats import label_rows
from .row_signs import Kind, RepeatGroup, RowSignSum
from .scaled import ScaledValues
from .stack_plan import QUICK_ROUNDS, SPLITTING_WORK, oriented_for_glynn, plan_stack

SINGLE_ROWS = 4  # the vector engine needs this many rows that occur once, and one more column

_TOLERANCE = 1e-10  # of the largest derivative, for the estimated error of any
# A long sum may exceed that, and the minors would do no better. So a balanced sum gets more room,
# if undoing the scaling magnifies its errors by less than this gain.
_BALANCED_TOLERANCE, _HARMLESS_GAIN = 1e-7, 100
_MINORS_TERM_COST = 2  # with repeated rows, relative to a term of the derivatives
_FEW_TERMS = 2**12  # these take less time than preparing the minors would
# A gradient is refused if it takes a core a day, and this many times its value's work for each row.
_LONG_WORK, _MOST_WORK_RATIO = 1e14, 100


class GradientPlan(NamedTuple):
    """How the derivatives of a stack (batch, n, n) are summed.

    Attributes:
        matrices, labels, transposed: as `oriented_for_glynn` returns them.
        by_minors: (batch,), whether a matrix's minors cost less than its one sum.
        works: (batch,), the work of each matrix.
        work_without_sweep: that of all the minors on a GPU.
    """

    matrices: Complexes
    labels: Indices
    transposed: Mask
    by_minors: Mask
    works: Floats
    work_without_sweep: float

    @property
    def work(self) -> float:
        return float(self.works.sum())


def one_sum_work(log_terms: Floats, n: int) -> Floats:
    """Returns the work of each sum of this many terms, or infinity if it exceeds the limit."""
    works = np.exp(log_terms.clip(max=100)) * n * plan.GRADIENT_SHARE
    return np.where(log_terms <= math.log(MAX_TERMS) + 1e-9, works, math.inf)


def plan_gradients(
    stack: Complexes, can_sweep: bool, known: tuple[Indices, Indices] | None = None
) -> GradientPlan:
    """Plans a stack (batch, n, n) with n > 1, or refuses it if its derivatives are out of reach.

    `known` is as for `oriented_for_glynn`.
    """
    n = stack.shape[1]
    matrices, labels, transposed = oriented_for_glynn(stack, known)
    works = one_sum_work(row_signs.log_terms(np.sort(labels, axis=1)), n)
    work_without_sweep = float(works.sum()) * n / 2 / plan.GRADIENT_SHARE
    by_minors = np.full(len(stack), n <= SINGLE_ROWS or not can_sweep)
    for index in np.flatnonzero(works > n * SPLITTING_WORK).tolist():
        matrix = matrices[index]
        has_structure = not matrix.all() or (label_rows(matrix.T[None]) != np.arange(n)).any()
        if has_structure or works[index] == math.inf:
            minors_work = _minors_work(matrix, labels[index], can_sweep)
            if by_minors[index] or minors_work < works[index]:
                by_minors[index], works[index] = True, minors_work
            _check_work(matrix, works[index], can_sweep)
    return GradientPlan(matrices, labels, transposed, by_minors, works, work_without_sweep)


def _minors_work(matrix: Complexes, labels: Indices, can_sweep: bool) -> float:
    """Returns the work of the minors without each distinct row, or infinity if they are refused."""
    with contextlib.suppress(InputError):
        others = (np.delete(matrix, row, axis=0)[None] for row in np.unique(labels))
        return sum(SPLITTING_WORK + plan_stack(rows, can_sweep).work for rows in others)
    return math.inf


def _check_work(matrix: Complexes, work: float, can_sweep: bool) -> None:
    """Refuses a gradient beyond the limits, or a long one whose value is far quicker."""
    if work <= _LONG_WORK:
        return
    value_work = plan_stack(matrix[None], can_sweep).work
    if work > _MOST_WORK_RATIO * len(matrix) * value_work:
        raise InputError(
            f"the gradient of this permanent of {len(matrix)} rows would take days or more. Zeros "
            "or repeats make its value cheap, but not the derivatives by all its entries; use a "
            "smaller matrix or fewer photons, or differentiate its diagonal blocks one by one."
        )


class GradientSum(NamedTuple):
    """The sums of some matrices whose rows have the same multiplicities.

    Attributes:
        group: the matrices and their distinct rows.
        balanced: how they were scaled.
        sum: what an engine adds up.
        has_balanced_rows: whether the rows were balanced, which makes the terms smallest.
    """

    group: RepeatGroup
    balanced: Balanced
    sum: RowSignSum
    has_balanced_rows: bool

    def derivatives(self, sums: Complexes, labels: Indices) -> tuple[ScaledValues, Mask]:
        """Returns the derivatives (g, n, n), and whether each matrix's are accurate.

        Args:
            sums: (g, r n), the checked sums.
            labels: (batch, n), the labels of the rows of the plan's matrices.
        """
        rows, scales, _, radii, column_exponents = self.balanced
        group, counts = self.group, np.array(self.group.repeats)
        sums = sums.reshape(rows.shape) * (1 / counts)[:, None]

        # Each row's Laplace expansion gives the permanent, so their differences are rounding.
        expansions = np.einsum("grc,grc->gr", rows, sums)
        sizes = np.abs(sums)
        peaks = sizes.reshape(len(sizes), -1).max(axis=1)
        noise = np.abs(expansions - expansions[:, :1]).max(axis=1) + 2**-52 * peaks
        row_weights = _relative_to_largest(radii.log_sizes() / math.log(2))
        column_weights = _relative_to_largest(column_exponents.astype(float))
        sizes *= row_weights[:, :, None] * column_weights[:, None]
        largest = sizes.reshape(len(sizes), -1).max(axis=1)
        is_accurate: Mask = noise <= _TOLERANCE * largest
        if self.has_balanced_rows:
            is_accurate |= (noise <= _BALANCED_TOLERANCE * largest) & (
                peaks <= _HARMLESS_GAIN * largest
            )

        assert scales.exponents is not None
        assert radii.exponents is not None
        factor, bits = group.permanent_factor
        sums *= (factor * scales.mantissas * radii.mantissas)[:, :, None]
        row_exponents = bits + scales.exponents + radii.exponents

        members = np.arange(len(sums))[:, None]
        places = np.empty(sums.shape[::2], np.intp)  # of each label among the distinct rows
        places[members, group.labels] = np.arange(len(counts))
        places = places[members, labels[group.members]]
        exponents = row_exponents[members, places, None] + column_exponents[:, None]
        return ScaledValues(sums[members, places], exponents), is_accurate


def _relative_to_largest(log2_sizes: Floats) -> Floats:
    ratios: Floats = np.exp2(log2_sizes - log2_sizes.max(axis=1, keepdims=True))
    return ratios


def gradient_sums(planned: GradientPlan, places: Indices, balances: bool) -> Iterator[GradientSum]:
    """Yields the sums of the matrices at these `places`.

    It leaves out those that balancing fails on, and those with so few and so often repeated rows
    that their minors are cheaper. Without `balances`, the rows keep their sizes, which suits parts
    of an isometry.
    """
    for found in row_signs.group_by_repeats(planned.labels[places]):
        group = _with_single_rows(RepeatGroup(places[found.members], found.labels, found.repeats))
        minors_terms = _MINORS_TERM_COST * len(found.repeats) * found.terms
        if group.terms > min(MAX_TERMS, max(minors_terms, _FEW_TERMS)):
            continue
        rows = planned.matrices[group.members[:, None], group.labels]
        if balances:
            balanced = balance(rows, group.repeats, QUICK_ROUNDS)
            kept = balanced.converged
            group = RepeatGroup(group.members[kept], group.labels[kept], group.repeats)
            balanced = balanced.of(kept)
        else:
            balanced = normalise_columns(rows, group.repeats)
        if len(group.members):
            whole = group.whole_sum(balanced.rows, Kind.GRADIENTS)
            yield GradientSum(group, balanced, whole, balances)


def _with_single_rows(group: RepeatGroup) -> RepeatGroup:
    """Splits copies off the least repeated rows, until `SINGLE_ROWS` rows occur once."""
    rows = [(count, place) for place, count in enumerate(group.repeats)]
    while (singles := sum(count == 1 for count, _ in rows)) < SINGLE_ROWS:
        count, place = rows[singles]
        rows[singles : singles + 1] = (1, place), (count - 1, place)
    repeats, places = zip(*rows, strict=True)
    return RepeatGroup(group.members, group.labels[:, places], repeats)
