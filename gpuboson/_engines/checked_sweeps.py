"""Sweeps that find out whether their terms have cancelled, and are then done exactly."""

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

PHASE = np.exp(0.7j)  # a matrix that is rotated by it rounds in another way
_TOLERANCE = 1e-10  # relative, between two sweeps that are trusted
_EXACT_WORK = 2e6  # of sweeps that are redone in integers, which then take about a second


def sweep_twice(
    engine: Engine, sweeps: Sweeps, on_progress: ProgressCallback
) -> tuple[ScaledValues, Mask]:
    """Returns the values, and for each whether a second sweep with other rounding disagrees."""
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
    """Does `sweep_twice` for the permanents of some of a plan's outcomes. Both are (count, 1)."""
    assert plan.ranked is not None
    sweeps = Sweeps(plan.ranked, modes, np.broadcast_to(columns, modes.shape), Wanted.PERMANENT)
    return sweep_twice(engine, sweeps, on_progress)


def sweep_accurately(
    engine: Engine, sweeps: Sweeps, work: float, on_progress: ProgressCallback
) -> ScaledValues:
    """Returns the values of sweeps of this `work`. Short ones keep all their digits."""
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
    """Returns a permanent with all its digits, or None if integers would take over a minute."""
    block_sweep = BlockSweep.cheapest(matrix)
    if _work_in_integers(block_sweep.cost.work, len(matrix)) > 60 * _EXACT_WORK:
        return None
    sweeps, exponents = block_sweep.balanced()
    mantissa, exponent = exact_permanent(sweeps.matrix, sweeps.rows[0], sweeps.columns[0])
    return ScaledValues(np.array([mantissa]), exponents[0] + exponent)


def _work_in_integers(work: float, rows: int) -> float:
    """Returns the work of a sweep in integers, which grow by 53 bits with each row."""
    return work * (1 + rows / 100)
