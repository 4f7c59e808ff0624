"""Carries out the plan of a stack of matrices, part by part, on any engine."""

from __future__ import annotations

import functools

import numpy as np

from .._base.progress import split_progress
from .._base.types import ProgressCallback
from .._sums.row_signs import RowSignSum
from .._sums.scaled import ScaledValues
from .._sums.stack_plan import Part, StackPlan
from .._sums.sweep import Sweeps
from .base import AddUp, Engine
from .checked_sweeps import sweep_accurately
from .self_check import add_up_checked


def carry_out(
    engine: Engine,
    plan: StackPlan,
    on_progress: ProgressCallback,
    check_sweeps: bool = True,
    add_up: AddUp | None = None,
) -> ScaledValues:
    """Returns the permanents (batch, 1) or the minors (batch, k) that a plan describes.

    Args:
        engine: does the arithmetic. It must have the methods that the plan uses.
        plan: the parts, whose values multiply to the results.
        on_progress: is called with the fraction that is done.
        check_sweeps: whether short sweeps that have lost digits are redone exactly.
        add_up: if given, adds up and checks Glynn's formula in place of `add_up_checked`.
    """
    add_up = add_up or functools.partial(add_up_checked, engine.add_up)
    mantissas = plan.possible.astype(np.complex128)
    exponents = np.zeros(mantissas.shape, np.int64)
    callbacks = split_progress(on_progress, (part.work for part in plan.parts))
    for part, part_progress in zip(plan.parts, callbacks, strict=True):
        if len(part.places):
            factors, powers = _sum_part(
                engine, add_up, part, part_progress, check_sweeps
            ).normalised()
            where = part.places[:, None], np.arange(mantissas.shape[1])[part.columns]
            np.multiply.at(mantissas, where, factors)  # normalised, so 1,000 cannot underflow
            np.add.at(exponents, where, powers)
        part_progress(1)
    return ScaledValues(mantissas, exponents)


def _sum_part(
    engine: Engine, add_up: AddUp, part: Part, on_progress: ProgressCallback, check_sweeps: bool
) -> ScaledValues:
    """Returns the part's values times their scales, with a row for each of its `places`."""
    wanted = part.sum
    if isinstance(wanted, RowSignSum):
        found = ScaledValues(add_up(wanted, on_progress))
    elif isinstance(wanted, Sweeps) and check_sweeps:
        found = sweep_accurately(engine, wanted, part.work, on_progress)
    elif isinstance(wanted, Sweeps):
        found = engine.host.sweep(wanted, on_progress)
    else:
        values = engine.host.by_table(wanted, wanted.shape[2] > wanted.shape[1], on_progress)
        assert values is not None
        found = ScaledValues(values)
    mantissas, exponents = found.normalised()
    shape = len(part.places), -1
    scales, powers = part.scales.normalised()
    return ScaledValues(mantissas.reshape(shape) * scales, exponents.reshape(shape) + powers)
