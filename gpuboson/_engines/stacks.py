"""Carries out the plan of a stack of matrices, on any engine."""

from __future__ import annotations

import numpy as np

from .._base.progress import no_progress, split_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._sums import rounding
from .._sums.plan import suits_table
from .._sums.row_signs import RowSignSum
from .._sums.scaled import ScaledValues
from .._sums.stack_plan import Part, StackPlan, plan_stack
from .._sums.sweep import Sweeps
from .base import Engine
from .checked_sweeps import careful_sweep
from .selector import EngineSelector


def sum_if_small(engine: Engine, matrix: Complexes, minors: bool) -> Complexes | None:
    """Returns the permanent (1, 1) or the minors (1, k) of one small matrix, or else None.

    This is the short way: planning such a matrix would take longer than summing it.
    """
    rows, columns = matrix.shape
    if rows == 0 or not suits_table(columns):
        return None
    return engine.by_table(matrix[None], minors, no_progress)


def sum_stack(
    selector: EngineSelector,
    stack: Complexes,
    on_progress: ProgressCallback,
    *,
    outcomes: bool = False,
    split: bool = False,
    errors: Floats | None = None,
) -> ScaledValues:
    """Returns the permanents (batch, 1) of a stack (batch, r, r), or the minors of (batch, r, k).

    Args:
        selector: picks the engine.
        stack: the matrices, with r > 0.
        on_progress: is told the fraction that is done.
        outcomes, split: as for `plan_stack`.
        errors: an array of the result's shape, to receive an estimate of each absolute error.
    """
    _, rows, columns = stack.shape
    engine = selector.select()
    if suits_table(columns) and errors is None:
        values = engine.by_table(stack, columns > rows, on_progress)
        if values is not None:
            return ScaledValues(values)

    plan = plan_stack(stack, engine.can_sweep, outcomes, split)
    times = 1 if errors is None else 1 + rounding.REPEATS
    if not suits_table(columns):  # the host ends those sooner than it could prepare them for a GPU
        engine = selector.select(times * plan.work, times * plan.work_without_sweep)
        if engine.can_sweep != selector.can_sweep:
            plan = plan_stack(stack, engine.can_sweep, outcomes, split)
    first_progress, *callbacks = split_progress(on_progress, [1] * times)
    found = _carry_out(engine, plan, first_progress)
    if errors is not None:
        repeats = zip(rounding.moved_plans(plan), callbacks, strict=True)
        errors[:] = rounding.errors(
            found, [_carry_out(engine, *repeat) for repeat in repeats], rows
        )

    doubtful = (found.log_sizes() < plan.log_floors).any(axis=1)
    if doubtful.any():
        own_errors = None if errors is None else errors[doubtful]
        again = sum_stack(selector, stack[doubtful], no_progress, split=True, errors=own_errors)
        mantissas, exponents = found.normalised()
        mantissas[doubtful], exponents[doubtful] = again.normalised()
        found = ScaledValues(mantissas, exponents)
        if errors is not None:
            errors[doubtful] = own_errors
    return found


def _carry_out(engine: Engine, plan: StackPlan, on_progress: ProgressCallback) -> ScaledValues:
    """Multiplies the parts together. A thousand mantissas stay within a double's range."""
    mantissas = plan.possible.astype(np.complex128)
    exponents = np.zeros(mantissas.shape, np.int64)
    callbacks = split_progress(on_progress, (part.work for part in plan.parts))
    for part, part_progress in zip(plan.parts, callbacks, strict=True):
        if len(part.places):
            factors, powers = _sum_part(engine, part, part_progress).normalised()
            where = part.places[:, None], np.arange(mantissas.shape[1])[part.columns]
            np.multiply.at(mantissas, where, factors)
            np.add.at(exponents, where, powers)
        part_progress(1)
    return ScaledValues(mantissas, exponents)


def _sum_part(engine: Engine, part: Part, on_progress: ProgressCallback) -> ScaledValues:
    """Returns the part's values with their scales, in a row for each of its places."""
    wanted = part.sum
    if isinstance(wanted, RowSignSum):
        found = ScaledValues(engine.add_up(wanted, on_progress))
    elif isinstance(wanted, Sweeps):
        found = careful_sweep(engine, wanted, part.work, on_progress)
    else:
        values = engine.by_table(wanted, wanted.shape[2] > wanted.shape[1], on_progress)
        assert values is not None
        found = ScaledValues(values)
    mantissas, exponents = found.normalised()
    shape = len(part.places), -1
    scales, powers = part.scales.normalised()
    return ScaledValues(mantissas.reshape(shape) * scales, exponents.reshape(shape) + powers)
