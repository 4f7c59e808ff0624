"""Detects sweeps that have lost digits to cancellation, and redoes them in exact arithmetic.

Each sweep is run twice, the second time on the matrix times a phase. That changes the exact result
only by a known factor, but changes every rounding error. Where the two disagree, digits were lost.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base.progress import split_progress
from .._base.types import Complexes, Ints, Mask, ProgressCallback
from .._sums.block_sweep import BlockSweep
from .._sums.exact_sweep import exact_permanent
from .._sums.outcome_plan import OutcomePlan
from .._sums.scaled import ScaledValues, times_two_to
from .._sums.sweep import Sweeps, Wanted
from .base import Engine

PHASE = np.exp(0.7j)  # an arbitrary phase: a matrix multiplied by it rounds differently
_TOLERANCE = 1e-10  # the relative difference up to which two sweeps agree
_EXACT_WORK = 2e6  # the most work that is redone in integers, where it takes about a second


def sweep_twice(
    engine: Engine, sweeps: Sweeps, on_progress: ProgressCallback
) -> tuple[ScaledValues, Mask]:
    """Returns the sweeps' values, and a mask of those on which the second sweep disagrees."""
    first_progress, second_progress = split_progress(on_progress, [1, 1])
    mantissas, exponents = engine.host.sweep(sweeps, first_progress).normalised()
    rotated = dataclasses.replace(sweeps.matrix, entries=sweeps.matrix.entries * PHASE)
    again, powers = engine.host.sweep(sweeps._replace(matrix=rotated), second_progress).normalised()
    again = times_two_to(again / PHASE ** sweeps.rows.shape[1], powers - exponents)
    agree = np.abs(again - mantissas) <= _TOLERANCE * np.abs(mantissas)
    return ScaledValues(mantissas, exponents), ~agree


def sweep_outcomes(
    engine: Engine, plan: OutcomePlan, modes: Ints, columns: Ints, on_progress: ProgressCallback
) -> tuple[ScaledValues, Mask]:
    """Applies `sweep_twice` to the permanents of some outcomes. Both results are (count, 1)."""
    assert plan.ranked is not None
    sweeps = Sweeps(plan.ranked, modes, np.broadcast_to(columns, modes.shape), Wanted.PERMANENT)
    return sweep_twice(engine, sweeps, on_progress)


def sweep_accurately(
    engine: Engine, sweeps: Sweeps, work: float, on_progress: ProgressCallback
) -> ScaledValues:
    """Returns the values of sweeps whose total is this much `work`.

    Values that have lost digits are recomputed exactly, provided that this takes no more than about
    a second. Sweeps that are too long for that are not checked.
    """
    work_each = _work_in_integers(work / len(sweeps.rows), sweeps.rows.shape[1])
    if work_each > _EXACT_WORK:
        return engine.host.sweep(sweeps, on_progress)
    values, inaccurate = sweep_twice(engine, sweeps, on_progress)
    mantissas, exponents = values.normalised()
    if np.count_nonzero(inaccurate) * work_each <= _EXACT_WORK:
        for index, l in np.argwhere(inaccurate):
            rows, columns = sweeps.rows[index], sweeps.columns[index]
            if sweeps.wanted is Wanted.MINORS:
                columns = np.delete(columns, l)
            mantissas[index, l], exponents[index, l] = exact_permanent(sweeps.matrix, rows, columns)
    return ScaledValues(mantissas, exponents)


def exact_if_short(matrix: Complexes) -> ScaledValues | None:
    """Returns a permanent by exact integer arithmetic, or None if that would take over a minute."""
    block_sweep = BlockSweep.cheapest(matrix)
    if _work_in_integers(block_sweep.cost.work, len(matrix)) > 60 * _EXACT_WORK:
        return None
    sweeps, exponents = block_sweep.balanced()
    mantissa, exponent = exact_permanent(sweeps.matrix, sweeps.rows[0], sweeps.columns[0])
    return ScaledValues(np.array([mantissa]), exponents[0] + exponent)


def _work_in_integers(work: float, rows: int) -> float:
    """Returns the work of a sweep in integers, which grow by 53 bits with each row."""
    return work * (1 + rows / 100)
