"""Carries out the plan of a stack of matrices, on any engine."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.progress import no_progress, split_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._sums.balance import Exponents, balance, best_radii, times_two_to
from .._sums.plan import StackPart, StackPlan, plan_stack, suits_table
from .._sums.row_signs import Kind
from .base import Engine
from .selector import EngineSelector


class ScaledValues(NamedTuple):
    """Numbers as mantissas times 2^exponents, since 512! is far beyond a double.

    `exponents` is None where all are 0.
    """

    mantissas: Complexes
    exponents: Exponents | None

    def plain(self) -> Complexes:
        """Returns the numbers themselves, with infinity for those that are too large."""
        if self.exponents is None:
            return self.mantissas
        return times_two_to(self.mantissas, self.exponents)

    def log_sizes(self) -> Floats:
        """Returns the log of each number's modulus."""
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(np.abs(self.mantissas))
        return logs if self.exponents is None else logs + self.exponents * math.log(2)


def sum_if_small(engine: Engine, matrix: Complexes, minors: bool) -> Complexes | None:
    """Returns the permanent (1, 1) or the minors (1, k) of one small matrix, or else None.

    This is the short way: planning such a matrix would take longer than summing it.
    """
    rows, columns = matrix.shape
    if rows == 0 or not suits_table(columns):
        return None
    return engine.by_table(matrix[None], minors, no_progress)


def sum_stack(
    selector: EngineSelector, plan: StackPlan, on_progress: ProgressCallback
) -> ScaledValues:
    """Returns the permanents (batch, 1) or the minors (batch, k) of the plan's stack."""
    if plan.by_table:
        engine = selector.select(plan.work, by_table=True)
        values = engine.by_table(plan.stack, plan.minors, on_progress)
        if values is not None:
            return ScaledValues(values, None)
        plan = plan_stack(plan.stack, plan.minors, table=False)

    engine = selector.select(plan.work)
    count, _, columns = plan.stack.shape
    mantissas = np.empty((count, columns if plan.minors else 1), np.complex128)
    exponents = np.empty(mantissas.shape, np.int64)
    callbacks = split_progress(on_progress, (part.work for part in plan.parts))
    for part, part_progress in zip(plan.parts, callbacks, strict=True):
        places = part.start + part.group.members
        mantissas[places], exponents[places] = _sum_part(engine, part, plan.minors, part_progress)
        part_progress(1)
    return ScaledValues(mantissas, exponents)


def _sum_part(
    engine: Engine, part: StackPart, minors: bool, on_progress: ProgressCallback
) -> tuple[Complexes, Exponents]:
    """Balances the part's matrices, sums them with signs on the rows, and undoes the scaling."""
    group = part.group
    repeats = np.array(group.repeats)
    distinct_rows = part.block[group.members[:, None], group.labels]
    rows, row_powers, column_powers = balance(distinct_rows, group.repeats)
    radii = best_radii(rows, group.repeats)
    rows = rows * (radii * np.sqrt(repeats))[:, :, None]
    sums = engine.add_up(group.whole_sum(rows, Kind.in_double(minors)), on_progress)

    # Per = sum * factor * sqrt(mu) / prod radius^s, with the powers of two kept apart.
    mu = math.prod(map(math.factorial, group.repeats))
    half_bits = mu.bit_length() // 2
    factor = group.factor * math.sqrt(mu / 4**half_bits)
    radius_bits = np.log2(radii) @ repeats
    whole_bits = np.rint(radius_bits).astype(np.int64)
    mantissas = sums * (factor * np.exp2(whole_bits - radius_bits))[:, None]
    exponents = (row_powers @ repeats + column_powers.sum(axis=1) + half_bits - whole_bits)[:, None]
    if minors:  # each lacks one column, and so that column's power
        exponents = exponents - column_powers
    return mantissas, exponents
