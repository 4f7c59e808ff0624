"""Plans the permanents or the minors of a stack of arbitrary matrices.

Small matrices use the table of sub-permanents. Those that are quickly balanced, and have no zeros
or repeats worth a closer look, are summed by Glynn's formula, many at once. Each of the rest is
split into blocks by the Dulmage-Mendelsohn decomposition, and each block takes the cheapest method.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.types import Complexes, Floats, Indices, Mask
from . import plan, row_signs, sweep_cost, table
from .balance import balance, has_no_negative_entry
from .block_sweep import BlockSweep
from .blocks import Block, split_into_blocks
from .repeats import label_rows
from .row_signs import Kind, RepeatGroup, RowSignSum
from .scaled import Exponents, ScaledValues
from .sweep import Sweeps

SPLITTING_WORK = 3e7  # about what it costs the host to split one matrix and plan its blocks

_SHORT_SWEEP_WORK = 1e6  # a shorter sweep is used for its accuracy even if it is not the fastest
_SMALL_SHARE = 1e-4  # below this share of a typical permanent, Glynn's formula has lost digits
_SLAB_ENTRIES = 2**16  # a stack is prepared in slices ("slabs") of about this many entries
_MOST_JOINED_ENTRIES = 2**21  # in the sums that GPUs get at once: 32 MB
QUICK_ROUNDS = 30  # iterations of balancing; a matrix that needs more is split and scaled first
_ALL_ROUNDS = 100_000  # far more iterations than any block has been seen to need
_SAFE_RANGE = table.ENTRY_RANGE / 2  # leaves room for rounding.py to perturb the entries
_ALL = slice(None)
_ONE = np.ones((1, 1), np.complex128)


class Part(NamedTuple):
    """Sums whose values, times their `scales`, are factors of a stack's results.

    Attributes:
        places: (g,), the index in the stack of the matrix that each sum belongs to.
        sum: what an engine computes: a stack for the table, Glynn's formula, or sweeps.
        columns: which minors it gives. A part with one value per matrix is a factor of every minor.
    """

    places: Indices
    sum: Complexes | RowSignSum | Sweeps
    scales: ScaledValues
    work: float
    columns: Indices | slice = _ALL


class StackPlan(NamedTuple):
    """Each result is the product of its parts, or 0 where it is not `possible`.

    Attributes:
        possible: (batch, 1) for permanents, or (batch, k) for minors.
        log_floors: of the same shape. A result whose log modulus is below this has lost digits,
            which a plan made with `split=True` may keep.
        work_without_sweep: infinite if Glynn's formula would exceed the limit on terms.
    """

    possible: Mask
    log_floors: Floats
    parts: list[Part]
    work_without_sweep: float

    @property
    def work(self) -> float:
        return sum(part.work for part in self.parts)


def plan_stack(
    stack: Complexes, can_sweep: bool, outcomes: bool = False, split: bool = False
) -> StackPlan:
    """Plans a stack (batch, r, r) or (batch, r, r + 1), or refuses one that exceeds the limits.

    Args:
        stack: the matrices, with r > 0.
        can_sweep: whether the engine has the sweep and the table.
        outcomes: whether the matrices are those of outcomes. This only changes an error's wording.
        split: whether matrices with zeros are split even if Glynn's formula would be quicker.
    """
    planner = _StackPlanner(stack, can_sweep, outcomes, split)
    size = max(1, _SLAB_ENTRIES // math.prod(stack.shape[1:]))
    for start in range(0, len(stack), size):
        planner.add_slab(np.arange(start, min(start + size, len(stack))))
    return planner.finished()


def check_dense_permanent(rows: int, job: str) -> None:
    """Refuses a Haar-random matrix, before it is made, if its permanent would exceed the limit."""
    plan.check_terms(2 ** (rows - 1), job, f"use at most {MAX_TERMS.bit_length()}")


def host_work(stack: Complexes) -> float:
    """Returns the work of a stack on the host, or refuses one that exceeds the limits."""
    return plan_stack(stack, can_sweep=True).work


class _StackPlanner:
    """Gathers the parts of one stack's plan."""

    def __init__(self, stack: Complexes, can_sweep: bool, outcomes: bool, split: bool) -> None:
        self._stack = stack
        self._can_sweep = can_sweep
        self._outcomes = outcomes
        self._least_work_to_split = 0 if split and can_sweep else SPLITTING_WORK
        count, rows, columns = stack.shape
        self._possible = np.ones((count, columns if columns > rows else 1), bool)
        self._log_floors = np.full(self._possible.shape, -np.inf)
        self._parts: list[Part] = []
        self._to_join: dict[tuple[int, ...], list[Part]] = {}  # by their rows' multiplicities
        self._work_saved_by_sweeps = 0.0

    def finished(self) -> StackPlan:
        """Returns the plan of all that was added."""
        self._parts += map(_joined, self._to_join.values())
        work = sum(part.work for part in self._parts)
        return StackPlan(
            self._possible, self._log_floors, self._parts, work + self._work_saved_by_sweeps
        )

    def add_slab(self, places: Indices) -> None:
        """Plans the matrices at these indices: together where possible, and otherwise singly."""
        slab = self._stack[places]
        if self._suits_table(slab):
            small = table.in_range(slab, _SAFE_RANGE)
            self._parts.append(_table_part(places[small], slab[small], np.zeros((1, 1), np.int64)))
            places, slab = places[~small], slab[~small]
            if not len(places):
                return

        for oriented, group in _groups_for_glynn(slab):
            members = group.members
            together = np.full(len(members), group.terms <= MAX_TERMS)
            if _glynn_work(group.terms, slab) > self._least_work_to_split:
                together &= ~_has_structure(slab[members])
            if together.any():
                chosen = RepeatGroup(members[together], group.labels[together], group.repeats)
                part, converged = _glynn_part(places, oriented, chosen, QUICK_ROUNDS)
                self._add_glynn_part(part, group.repeats)
                self._set_floors(part, group.terms)
                together[together] = converged
            for index in places[members[~together]].tolist():
                self._add_matrix(index)

    def _add_glynn_part(self, part: Part, repeats: tuple[int, ...]) -> None:
        """Adds a part of one slab. GPUs get those of many at once, since one cannot fill them."""
        if self._can_sweep:
            self._parts.append(part)
            return
        waiting = self._to_join.setdefault(repeats, [])
        waiting.append(part)
        if sum(len(one.places) for one in waiting) * self._stack[0].size >= _MOST_JOINED_ENTRIES:
            self._parts.append(_joined(self._to_join.pop(repeats)))

    def _set_floors(self, part: Part, terms: int) -> None:
        """Sets the `log_floors` of those matrices of a part that have zeros and mixed signs.

        The mean of a balanced sum's terms is about e^(-n/2), or more, unless they cancel.
        """
        matrices = self._stack[part.places]
        if not self._can_sweep or matrices.all():
            return
        may_gain = np.asarray(~matrices.all(axis=(1, 2)))
        may_gain[may_gain] = ~has_no_negative_entry(matrices[may_gain])
        log_floor = math.log(_SMALL_SHARE * terms) - matrices.shape[1] / 2
        self._log_floors[part.places[may_gain]] = log_floor + part.scales.log_sizes()[may_gain]

    def _suits_table(self, matrices: Complexes) -> bool:
        return self._can_sweep and plan.suits_table(matrices.shape[-1])

    def _add_matrix(self, index: int) -> None:
        """Splits one matrix into blocks, and plans each."""
        blocks = split_into_blocks(self._stack[index])
        if blocks is None:
            self._possible[index] = False
            return
        small_squares = collections.defaultdict(list)  # by size, for the table to take at once
        for block in blocks:
            rows, columns = block.entries.shape
            if columns > rows:
                self._possible[index] = np.isin(np.arange(self._possible.shape[1]), block.columns)
            if rows == 0:
                continue
            if (
                rows == columns
                and self._suits_table(block.entries)
                and table.in_range(block.entries, _SAFE_RANGE)
            ):
                small_squares[rows].append(block)
                continue
            part = self._block_part(index, block)
            mantissas, exponents = part.scales.normalised()
            scales = ScaledValues(mantissas, exponents + block.exponents)
            minor_columns = block.columns if columns > rows else _ALL
            self._parts.append(part._replace(scales=scales, columns=minor_columns))
        for same_size in small_squares.values():
            entries = np.array([block.entries for block in same_size])
            exponents = np.array([block.exponents for block in same_size])
            self._parts.append(_table_part(np.full(len(same_size), index), entries, exponents))

    def _block_part(self, index: int, block: Block) -> Part:
        """Returns the cheaper of a sweep and Glynn's formula, or refuses the block."""
        places, matrices = np.array([index]), block.entries[None]
        oriented, group = next(_groups_for_glynn(matrices))
        glynn_work = _glynn_work(group.terms, matrices)
        why_not_swept = ""
        if self._can_sweep or glynn_work == math.inf:
            sweep = BlockSweep.cheapest(block.entries)
            if not sweep_cost.fits(sweep.cost.bytes):
                why_not_swept = sweep_cost.too_large(sweep.cost.bytes)
            elif not self._can_sweep:
                why_not_swept = plan.NEEDS_THE_HOST
            elif sweep.cost.work < max(glynn_work, _SHORT_SWEEP_WORK):
                self._work_saved_by_sweeps += max(0, glynn_work - sweep.cost.work)
                sweeps, exponents = sweep.balanced()
                return Part(places, sweeps, ScaledValues(_ONE, exponents), sweep.cost.work)

        job, remedy = f"a matrix with {len(group.repeats)} distinct rows", "use a smaller matrix"
        if self._outcomes:
            job, remedy = f"an outcome of {self._stack.shape[1]} photons", "use fewer photons"
        plan.check_terms(group.terms, job, remedy, why_not_swept)
        part, converged = _glynn_part(places, oriented, group, _ALL_ROUNDS)
        if not converged.all():
            raise InputError(
                f"{job} could not be balanced, so its permanent might have no correct digit; "
                "scale its rows and columns to similar sizes."
            )
        return part


def _joined(parts: list[Part]) -> Part:
    """Returns results of `_glynn_part` whose rows have the same multiplicities as one part."""
    places, sums, scales, works, _ = zip(*parts, strict=True)
    whole = replace(sums[0], rows=np.concatenate([one.rows for one in sums]))
    all_scales = ScaledValues(*map(np.concatenate, zip(*scales, strict=True)))
    return Part(np.concatenate(places), whole, all_scales, sum(works))


def _table_part(places: Indices, matrices: Complexes, exponents: Exponents) -> Part:
    scales = ScaledValues(_ONE, exponents)
    return Part(places, matrices, scales, len(places) * plan.table_work(matrices.shape[2]))


def _glynn_work(terms: int, matrices: Complexes) -> float:
    """Returns the work of one matrix with this many terms, or infinity if they exceed the limit."""
    _, rows, columns = matrices.shape
    share = 1 if columns > rows else plan.PERMANENT_SHARE
    return float(terms * columns * share) if terms <= MAX_TERMS else math.inf


def _has_structure(matrices: Complexes) -> Mask:
    """Whether each matrix has zeros or, if its minors are asked for, has columns that repeat."""
    _, rows, columns = matrices.shape
    structured = np.asarray(~matrices.all(axis=(1, 2)))
    if columns > rows:
        structured |= (label_rows(matrices.swapaxes(1, 2)) != np.arange(columns)).any(axis=1)
    return structured


def _groups_for_glynn(matrices: Complexes) -> Iterator[tuple[Complexes, RepeatGroup]]:
    """Yields (oriented stack, group) for each group whose rows have the same multiplicities."""
    matrices, labels, _ = oriented_for_glynn(matrices)
    for group in row_signs.group_by_repeats(labels):
        yield matrices, group


def oriented_for_glynn(
    matrices: Complexes, known: tuple[Indices, Indices] | None = None
) -> tuple[Complexes, Indices, Mask]:
    """Transposes each square matrix of a stack whose columns repeat more than its rows.

    A caller that knows the labels of the rows and of the columns can pass them as `known`.

    Returns:
        The new stack; its `label_rows`; and whether each matrix was transposed.
    """
    labels = known[0] if known else label_rows(matrices)
    transpose = np.zeros(len(matrices), bool)
    if matrices.shape[1] == matrices.shape[2]:
        transposed = matrices.swapaxes(1, 2)
        column_labels = known[1] if known else label_rows(transposed)
        by_rows = row_signs.log_terms(np.sort(labels, axis=1))
        transpose = row_signs.log_terms(np.sort(column_labels, axis=1)) < by_rows
        if transpose.any():
            matrices = np.where(transpose[:, None, None], transposed, matrices)
            labels = np.where(transpose[:, None], column_labels, labels)
    return matrices, labels, transpose


def _glynn_part(
    places: Indices, matrices: Complexes, group: RepeatGroup, iterations: int
) -> tuple[Part, Mask]:
    """Returns the part for the members that are balanced within `iterations`, and their mask."""
    distinct_rows = matrices[group.members[:, None], group.labels]
    rows, (mantissas, exponents), converged, *_ = balance(distinct_rows, group.repeats, iterations)
    assert exponents is not None
    factor, bits = group.permanent_factor
    scales = ScaledValues(factor * mantissas[converged], exponents[converged] + bits)
    minors = matrices.shape[2] > matrices.shape[1]
    whole = group.whole_sum(rows[converged], Kind.in_double(minors))
    work = len(whole.rows) * _glynn_work(group.terms, matrices)
    return Part(places[group.members[converged]], whole, scales, work), converged
