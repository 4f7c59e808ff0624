"""Computes the permanents or minors of a stack of matrices: picks the engine, plans, and sums."""

from __future__ import annotations

from .._base.progress import no_progress, split_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._sums import rounding
from .._sums.methods import Methods
from .._sums.plan import suits_table
from .._sums.scaled import ScaledValues
from .._sums.stack_plan import StackPlan, plan_stack
from .base import Engine
from .parts import carry_out
from .selector import EngineSelector


def try_table(
    engine: Engine, stack: Complexes, minors: bool, on_progress: ProgressCallback = no_progress
) -> Complexes | None:
    """Returns the permanents or minors of small matrices from the table of sub-permanents.

    It returns None if the engine has no table, or if the entries are out of the table's range. The
    caller must then use `sum_stack`.
    """
    return engine.host.by_table(stack, minors, on_progress) if engine.methods.can_sweep else None


def sum_if_small(engine: Engine, matrix: Complexes, minors: bool) -> Complexes | None:
    """Returns the permanent (1, 1) or the minors (1, k) of one small matrix, or else None.

    This is a shortcut, since planning such a matrix would take longer than summing it.
    """
    rows, columns = matrix.shape
    if rows == 0 or not suits_table(columns):
        return None
    return try_table(engine, matrix[None], minors)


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
        on_progress: is called with the fraction that is done.
        outcomes, split: as for `plan_stack`.
        errors: an array of the result's shape, to receive an estimate of each absolute error.
    """
    _, rows, columns = stack.shape
    engine = selector.select()
    if suits_table(columns) and errors is None:
        values = try_table(engine, stack, columns > rows, on_progress)
        if values is not None:
            return ScaledValues(values)

    def make_plan(methods: Methods) -> StackPlan:
        return plan_stack(stack, methods.can_sweep, outcomes, split)

    times = 1 if errors is None else 1 + rounding.REPEATS
    if suits_table(columns):  # the host sums these sooner than it could prepare them for a GPU
        plan = make_plan(engine.methods)
    else:
        engine, plan = selector.bind(make_plan, times)
    first_progress, *callbacks = split_progress(on_progress, [1] * times)
    found = carry_out(engine, plan, first_progress)
    if errors is not None:
        repeats = zip(rounding.perturbed_plans(plan), callbacks, strict=True)
        errors[:] = rounding.errors(found, [carry_out(engine, *repeat) for repeat in repeats], rows)

    # A result below its floor has lost digits, which splitting its matrix into blocks may keep.
    inaccurate = (found.log_sizes() < plan.log_floors).any(axis=1)
    if inaccurate.any():
        own_errors = None if errors is None else errors[inaccurate]
        again = sum_stack(selector, stack[inaccurate], no_progress, split=True, errors=own_errors)
        mantissas, exponents = found.normalised()
        mantissas[inaccurate], exponents[inaccurate] = again.normalised()
        found = ScaledValues(mantissas, exponents)
        if errors is not None:
            errors[inaccurate] = own_errors
    return found
