"""Transition amplitudes: the permanents of many choices of rows and columns from one matrix."""

from __future__ import annotations

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, progress_between, split_progress
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._engines.checked_sweeps import PHASE, exact_if_short, sweep_outcomes
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._model.occupations import distinct_places
from .._model.stack import blocks_of
from .._sums.outcome_plan import (
    OutcomeMethod,
    OutcomePlan,
    lost_digits,
    plan_outcomes,
    too_few_to_sort,
)
from .._sums.plan import MatrixOutline, plan_shot, suits_table, table_work
from .._sums.repeats import log_mu
from .._sums.scaled import ScaledValues
from .._sums.sweep_order import used_entries
from .accuracy import ACCURACY
from .stacks import LONG_SUM_WORK, progress_of

_BLOCK_ENTRIES = 2**21  # the most matrix entries that the host gathers into one stack

# An amplitude's rounding error is set by the typical outcomes near it, which bunching makes up to
# mu(z) times likelier than they are for distinguishable photons. So an outcome that is rare and has
# a large mu(z) is summed twice.
_LOG_RARE, _LOG_BUNCHED = math.log(1e-10), math.log(1e8)
_BUNCHED_PHOTONS = 12  # fewer photons cannot have such a large mu(z)


class Transitions(NamedTuple):
    """The amplitudes Per / sqrt(mu(modes) mu(columns)) of some outcomes, safe from underflow.

    Attributes:
        logs: (count,), the log of each one's squared modulus: without loss, its log q.
        directions: (count,), a positive multiple of each, which gives its phase.
    """

    logs: Floats
    directions: Complexes

    @classmethod
    def of(cls, permanents: ScaledValues, modes: Ints, columns: Ints) -> Transitions:
        """Returns those of the outcomes with these permanents."""
        logs = 2 * permanents.log_sizes().ravel() - log_mu(modes) - log_mu(columns)
        return cls(logs, permanents.mantissas.ravel())

    def put(self, places: Indices | slice, found: Transitions) -> None:
        """Overwrites the outcomes at these places."""
        self.logs[places], self.directions[places] = found

    def amplitudes(self) -> Complexes:
        """Returns the amplitudes themselves."""
        directions = ScaledValues(self.directions).normalised()[0]
        sizes = np.abs(directions)
        amplitudes: Complexes = directions * (np.exp(self.logs / 2) / np.where(sizes, sizes, 1))
        return amplitudes


def log_transitions(
    matrix: Complexes,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns the `logs` of `transitions`, which has the same arguments."""
    return transitions(matrix, modes, columns, selector, on_progress).logs


def transitions(
    matrix: Complexes,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    negligible: float = ACCURACY / 100,
) -> Transitions:
    """Returns the amplitude of each outcome.

    Args:
        matrix: (m, c); or a block (b, m, c), in which row i of matrix j has the number j m + i. The
            log is then NaN for each outcome that is left to its single matrix.
        modes: (count, n), each outcome's sorted rows.
        columns: (count, n), its sorted columns, or (1, n) for the same in all.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        negligible: a result below this share of the classical probability may be all rounding
            error. It must be far smaller if the amplitude is to be added to others.
    """
    count, n = modes.shape
    if n == 0 or count == 0:
        return Transitions(np.zeros(count), np.ones(count, np.complex128))
    found = Transitions(np.empty(count), np.empty(count, np.complex128))
    if matrix.ndim == 3:
        _sum_for_block(found, matrix, modes, columns, selector, on_progress)
        return found
    engine, plan = selector.bind(functools.partial(plan_outcomes, matrix, modes, columns))

    callbacks = split_progress(on_progress, (group.work for group in plan.groups))
    for (members, _, method), group_progress in zip(plan.groups, callbacks, strict=True):
        places = slice(None) if len(members) == count else members  # a slice needs no copies
        chosen = modes[places], _of_members(columns, places)
        if method is OutcomeMethod.STACK:
            permanents = chosen_permanents(plan.matrix, *chosen, selector, group_progress)
            found.put(places, Transitions.of(permanents, *chosen))
            continue
        summed, inaccurate = _sum_without_gathering(engine, plan, method, *chosen, group_progress)
        found.put(places, summed)
        if inaccurate.any():
            again = members[inaccurate]
            chosen = modes[again], _of_members(columns, again)
            permanents = chosen_permanents(plan.matrix, *chosen, selector, no_progress, split=True)
            found.put(again, Transitions.of(permanents, *chosen))

    if n >= _BUNCHED_PHOTONS and len(bunched := _rare_and_bunched(found.logs, modes)):
        checked = Transitions(found.logs[bunched], found.directions[bunched])
        chosen = modes[bunched], _of_members(columns, bunched)
        _check_by_second_sum(plan.matrix, *chosen, checked, selector, negligible)
        found.put(bunched, checked)
    return found


def _sum_for_block(
    found: Transitions,
    matrices: Complexes,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> None:
    """Fills `found` with the `transitions` of a block, by gathering each outcome's matrix."""
    count, n = modes.shape
    if not suits_table(n):
        used = used_entries(matrices.swapaxes(0, 1)).swapaxes(0, 1)
        # A single matrix has one plan for all its outcomes, which needs no gathering and can sweep.
        each = count / len(matrices)
        if each * table_work(n) > LONG_SUM_WORK and (each > 1 or not used.all()):
            found.logs[:], found.directions[:] = np.nan, 1
            return
        matrices = matrices * used
    is_shared = len(columns) == 1
    rows = matrices.take(columns[0], axis=2) if is_shared else matrices
    rows = rows.reshape(-1, rows.shape[2])
    for part in blocks_of(count, n**2):
        if is_shared:
            chosen, stack = columns, rows.take(modes[part], axis=0)
        else:
            chosen, stack = columns[part], rows[modes[part, :, None], columns[part, None]]
        part_progress = progress_of(on_progress, part, count)
        permanents = sum_stack(selector, stack, part_progress, outcomes=True)
        found.put(part, Transitions.of(permanents, modes[part], chosen))
    if n >= _BUNCHED_PHOTONS:
        found.logs[_rare_and_bunched(found.logs, modes)] = np.nan


def _rare_and_bunched(logs: Floats, modes: Ints) -> Indices:
    """Returns the indices of the outcomes that need `_check_by_second_sum`."""
    return np.flatnonzero((logs < _LOG_RARE) & (log_mu(modes) > _LOG_BUNCHED))


def _check_by_second_sum(
    matrix: Complexes,
    modes: Ints,
    columns: Ints,
    found: Transitions,
    selector: EngineSelector,
    negligible: float,
) -> None:
    """Corrects `found` in place, where a second sum shows that it has cancelled too far.

    The second sum multiplies the matrix by a phase, which changes only the rounding errors. If the
    two disagree, and are not both `negligible` relative to the classical probability, the permanent
    is summed in exact arithmetic.

    Raises:
        InputError: such an exact sum would be too long.
    """
    with_phase = chosen_permanents(matrix * PHASE, modes, columns, selector, no_progress)
    logs, second_logs = found.logs, Transitions.of(with_phase, modes, columns).logs
    with np.errstate(invalid="ignore"):
        (inaccurate,) = np.nonzero(~(np.abs(second_logs - logs) < ACCURACY / 10))
    if not len(inaccurate):
        return
    chosen = modes[inaccurate], _of_members(columns, inaccurate)
    classical = log_classical(np.abs(matrix) ** 2, *chosen, selector)
    # Each of the two results may be pure rounding error, so the larger one bounds that error.
    too_large = np.maximum(second_logs, logs)[inaccurate] > classical + math.log(negligible)
    for place in inaccurate[too_large]:
        rows, outcome_columns = modes[place, None], _of_members(columns, place[None])
        value = exact_if_short(matrix[rows.T, outcome_columns])
        if value is None:
            raise InputError(
                f"the sum for an outcome of {rows.size} bunched photons cancels too far to be "
                f"right to {ACCURACY:g}. Its probability is about {math.exp(logs[place]):.0e} or "
                "less; leave it out, or use fewer photons."
            )
        found.put(place[None], Transitions.of(value, rows, outcome_columns))


def log_classical(
    intensities: Floats, modes: Ints, columns: Ints, selector: EngineSelector
) -> Floats:
    """Returns log q of distinguishable photons, by permanents that have no negative entry.

    `intensities` has the probability that a photon of each column goes to each row. `modes` and
    `columns` are as for `log_transitions`. If the permanents exceed the limits, every result is the
    lowest finite number: the outcomes count as possible, but allow no extra error.
    """
    with contextlib.suppress(InputError):
        entries = intensities.astype(np.complex128)
        permanents = chosen_permanents(entries, modes, columns, selector, no_progress)
        return permanents.log_sizes() - log_mu(modes)
    return np.full(len(modes), np.finfo(float).min)


def _of_members(columns: Ints, members: Indices | slice) -> Ints:
    """Returns the columns of some outcomes. A single row stands for all."""
    return columns if len(columns) == 1 else columns[members]


def _sum_without_gathering(
    engine: Engine,
    plan: OutcomePlan,
    method: OutcomeMethod,
    modes: Ints,
    columns: Ints,
    on_progress: ProgressCallback,
) -> tuple[Transitions, Mask]:
    """Sums outcomes by a method that reads the matrix itself, and needs no stack of submatrices.

    Returns:
        The amplitudes, and whether each may have lost so many digits that it must be summed again.
    """
    if method is OutcomeMethod.SWEEP:
        values, inaccurate = sweep_outcomes(engine, plan, modes, columns, on_progress)
        return Transitions.of(values, modes, columns), inaccurate[:, 0]
    if method is OutcomeMethod.GLYNN:
        matrix, rows, others = plan.matrix, modes, columns
    else:
        matrix, rows, others = plan.matrix.T, columns, modes
    values = _by_glynn(engine, matrix, rows, others, on_progress)
    logs = values.log_sizes()
    found = Transitions(2 * logs - log_mu(others), values.mantissas)
    return found, lost_digits(plan.matrix, modes, columns, logs)


def _by_glynn(
    engine: Engine, matrix: Complexes, rows: Ints, columns: Ints, on_progress: ProgressCallback
) -> ScaledValues:
    """Returns each Per / sqrt(mu(rows)), by Glynn's formula with signs on the `rows`."""
    rows, columns = np.broadcast_arrays(rows, columns)
    count, n = rows.shape
    loaded = engine.load(matrix)
    size = loaded.most_shots(plan_shot(MatrixOutline.of(matrix), n, looks_ahead=False))
    values = np.empty(count, np.complex128)
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        part_progress = progress_between(on_progress, start / count, part.stop / count)
        values[part] = loaded.permanents(rows[part].copy(), columns[part].copy(), part_progress)
        part_progress(1)
    return ScaledValues(values)


def chosen_permanents(
    matrix: Complexes,
    rows: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    split: bool = False,
) -> ScaledValues:
    """Returns the permanent of each choice of rows and columns, safe from overflow.

    `rows` is (count, n) with n > 0. `columns` is too, or (1, n) for the same in all. `split` is
    as for `plan_stack`.
    """
    count, n = rows.shape
    choices = np.empty((count, 2 * n), np.int32)
    choices[:, :n] = rows
    choices[:, n:] = columns
    places: Indices | slice = slice(None)
    if not too_few_to_sort(count, n):  # equal choices are summed once
        firsts, places = distinct_places(choices)
        choices = choices[firsts]

    mantissas, exponents = np.empty(len(choices), np.complex128), np.zeros(len(choices), np.int64)
    size = max(1, _BLOCK_ENTRIES // n**2)
    for start in range(0, len(choices), size):
        block = choices[start : start + size]
        stop = start + len(block)
        stack = matrix[block[:, :n, None], block[:, None, n:]]
        block_progress = progress_between(on_progress, start / len(choices), stop / len(choices))
        values = sum_stack(selector, stack, block_progress, outcomes=True, split=split)
        mantissas[start:stop] = values.mantissas[:, 0]
        if values.exponents is not None:
            exponents[start:stop] = values.exponents[:, 0]
    return ScaledValues(mantissas[places], exponents[places])
