"""Computes the permanents of a stack of matrices, together with all their derivatives.

Each matrix goes through these methods, until one gives accurate derivatives: the table of
sub-permanents, if it is small; one balanced sum by Glynn's formula; and the minors without each row
in turn. A GPU has only the last. Parts of an isometry first try one sum without balancing.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.progress import progress_between, split_progress
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .._sums import plan, table
from .._sums.gradient_plan import GradientPlan, gradient_sums, plan_gradients
from .._sums.repeats import label_modes
from .._sums.scaled import ScaledValues
from .base import Engine
from .selector import EngineSelector
from .self_check import add_up_checked
from .stacks import sum_stack

SLAB_ENTRIES = 2**20  # a stack is planned in slices of this many entries
_ALWAYS_WITHIN_LIMITS = 40  # no gradient of this many rows is refused
_FASTER_BY_TABLE = 13  # with more rows, a sum without balancing beats the table


def permanent_gradients(
    selector: EngineSelector, stack: Complexes, on_progress: ProgressCallback
) -> tuple[Complexes, Complexes]:
    """Returns the permanents of a stack of matrices, and their derivatives.

    Args:
        selector: picks the engine.
        stack: (B, n, n). Either size may be 0.
        on_progress: is called with the fraction that is done.

    Returns:
        The permanents, (B,), and dPer/dA, (B, n, n), which is not conjugated. Its entry (i, j) is
        the permanent of the matrix without row i and column j.

    Raises:
        InputError: the derivatives are out of reach.
    """
    count, n, _ = stack.shape
    derivatives = np.empty(stack.shape, np.complex128)
    size = max(1, SLAB_ENTRIES // max(1, n**2))
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        part_progress = progress_between(on_progress, start / count, part.stop / count)
        slabs = math.ceil((count - start) / size)
        derivatives[part] = slab_gradients(selector, stack[part], part_progress, slabs)
    return laplace_expansions(stack, derivatives), derivatives


def check_gradient_limits(selector: EngineSelector, stack: Complexes) -> None:
    """Refuses a stack that `permanent_gradients` would refuse, without summing anything."""
    if stack.shape[1] > _ALWAYS_WITHIN_LIMITS:
        for matrix in stack:
            plan_gradients(matrix[None], selector.methods.can_sweep)


def laplace_expansions(stack: Complexes, derivatives: Complexes) -> Complexes:
    """Returns the permanents (B,), from their derivatives."""
    if not stack.shape[1]:
        return np.ones(len(stack), np.complex128)
    permanents: Complexes = np.einsum("bj,bj->b", stack[:, 0], derivatives[:, 0])
    return permanents


def slab_gradients(
    selector: EngineSelector,
    stack: Complexes,
    on_progress: ProgressCallback,
    slabs: int,
    log_factors: Floats | None = None,
    modes: tuple[Ints, Ints] | None = None,
) -> Complexes:
    """Returns dPer/dA for a stack (B, n, n) of about `SLAB_ENTRIES` entries or fewer.

    Args:
        selector: picks the engine.
        stack: the matrices.
        on_progress: is called with the fraction that is done.
        slabs: how many such stacks the caller has left, which tells how long its job is.
        log_factors: for submatrices of an isometry, the log of a factor for each matrix's
            derivatives, (B,). It is applied before they can overflow.
        modes: their sorted rows and columns in the isometry, which spare the search for repeats.
    """
    count, n, _ = stack.shape
    engine, is_isometric = selector.select(), log_factors is not None
    starts_with_table = plan.suits_table(n) and (n <= _FASTER_BY_TABLE or not is_isometric)
    found = None
    if n <= 1:
        found = np.ones(stack.shape, np.complex128)
    elif starts_with_table and engine.methods.can_sweep:
        found = engine.host.gradients_by_table(np.ascontiguousarray(stack), on_progress)
    if found is not None:
        if log_factors is not None:
            found *= np.exp(log_factors)[:, None, None]
        return found

    labels = (label_modes(modes[0]), label_modes(modes[1])) if modes else None
    engine, planned = selector.bind(
        lambda methods: plan_gradients(stack, methods.can_sweep, labels), slabs
    )
    slab = _Slab(planned, np.zeros(count) if log_factors is None else log_factors, on_progress)
    if engine.methods.can_sweep:
        if is_isometric:
            slab.add_one_sum_each(engine, balances=False)
        if plan.suits_table(n):
            slab.add_by_table(engine)
        slab.add_one_sum_each(engine, balances=True)
    slab.add_by_minors(selector)
    return slab.finished()


class _Slab:
    """Gathers the derivatives of a plan's matrices. Each method serves those that are left."""

    def __init__(
        self, planned: GradientPlan, log_factors: Floats, on_progress: ProgressCallback
    ) -> None:
        self._plan = planned
        self._derivatives = np.empty(planned.matrices.shape, np.complex128)
        self._is_left = np.ones(len(log_factors), bool)
        self._factors = ScaledValues.from_logs(log_factors[:, None, None])
        self._on_progress = on_progress
        self._shares = planned.works / planned.work  # of the progress that is still to be reported
        self._done = 0.0

    def add_one_sum_each(self, engine: Engine, balances: bool) -> None:
        """Uses one sum by Glynn's formula, where that is planned and turns out to be accurate."""
        (places,) = np.nonzero(self._is_left & ~self._plan.by_minors)
        for part in gradient_sums(self._plan, places, balances) if len(places) else ():
            members = part.group.members
            sums = add_up_checked(engine.add_up, part.sum, self._progress_of(members))
            found, is_accurate = part.derivatives(sums, self._plan.labels)
            self._store(members, found)
            self._is_left[members] = ~is_accurate

    def add_by_table(self, engine: Engine) -> None:
        """Uses the table of sub-permanents, for the matrices whose entries are in its range."""
        (places,) = np.nonzero(self._is_left)
        places = places[table.in_range(self._plan.matrices[places], table.ENTRY_RANGE)]
        if len(places):
            matrices = self._plan.matrices[places]
            found = engine.host.gradients_by_table(matrices, self._progress_of(places))
            assert found is not None
            self._store(places, ScaledValues(found))

    def add_by_minors(self, selector: EngineSelector) -> None:
        """Uses the minors of each matrix without each of its distinct rows."""
        (places,) = np.nonzero(self._is_left)
        if not len(places):
            return
        matrices, labels = self._plan.matrices[places], self._plan.labels[places]
        mantissas = np.empty(matrices.shape, np.complex128)
        exponents = np.empty(matrices.shape, np.int64)
        rows = np.unique(labels).tolist()
        callbacks = split_progress(self._progress_of(places), [1] * len(rows))
        for row, row_progress in zip(rows, callbacks, strict=True):
            (chosen,) = np.nonzero(labels[:, row] == row)
            minors = sum_stack(selector, np.delete(matrices[chosen], row, axis=1), row_progress)
            mantissas[chosen, row], exponents[chosen, row] = minors.normalised()
        by_label = np.arange(len(places))[:, None], labels
        self._store(places, ScaledValues(mantissas[by_label], exponents[by_label]))

    def finished(self) -> Complexes:
        """Returns the derivatives by the matrices as they were given."""
        derivatives, transposed = self._derivatives, self._plan.transposed
        derivatives[transposed] = derivatives[transposed].swapaxes(1, 2)
        derivatives.imag[~self._plan.matrices.imag.any(axis=(1, 2))] = 0
        return derivatives

    def _store(self, places: Indices, found: ScaledValues) -> None:
        self._derivatives[places] = found.times(self._factors.take(places)).plain()
        self._is_left[places] = False

    def _progress_of(self, places: Indices) -> ProgressCallback:
        """Returns the callback for these matrices. A second attempt does not move the bar."""
        start = self._done
        self._done = min(1.0, start + float(self._shares[places].sum()))
        self._shares[places] = 0
        return progress_between(self._on_progress, start, self._done)
