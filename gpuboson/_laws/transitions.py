"""Permanents of many choices of rows and columns from one matrix."""

from __future__ import annotations

import numpy as np

from .._base.progress import progress_between, split_progress
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._sums.plan import MatrixOutline, plan_outcomes, plan_shot, plan_stack, too_few_to_sort
from .._sums.repeats import log_mu

_BLOCK_ENTRIES = 2**21  # of a stack that the host gathers at once


def log_transitions(
    matrix: Complexes,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log |Per|^2 / (mu(modes) mu(columns)) for each outcome: without loss, its log q.

    Args:
        matrix: (m, c).
        modes: (count, n), each outcome's sorted rows.
        columns: (count, n), its sorted columns, or (1, n) for the same in all.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
    """
    count, n = modes.shape
    if n == 0 or count == 0:
        return np.zeros(count)
    groups = plan_outcomes(matrix, modes, columns)
    works = [group.work for group in groups]
    engine = selector.select(sum(works))

    logs = np.empty(count)
    for group, group_progress in zip(groups, split_progress(on_progress, works), strict=True):
        rows = modes[group.members]
        own_columns = columns if len(columns) == 1 else columns[group.members]
        if not group.in_place:
            log_sizes = log_permanents(matrix, rows, own_columns, selector, group_progress)
            found = 2 * log_sizes - log_mu(rows) - log_mu(own_columns)
        elif group.transposed:
            found = _in_place(engine, matrix.T, own_columns, rows, group_progress)
        else:
            found = _in_place(engine, matrix, rows, own_columns, group_progress)
        logs[group.members] = found
    return logs


def _in_place(
    engine: Engine, matrix: Complexes, rows: Ints, columns: Ints, on_progress: ProgressCallback
) -> Floats:
    """The same, where the engine takes each outcome's entries from the matrix itself."""
    log_mu_columns = log_mu(columns)
    rows, columns = np.broadcast_arrays(rows, columns)
    count, n = rows.shape
    loaded = engine.load(matrix)
    size = loaded.most_shots(plan_shot(MatrixOutline.of(matrix), n))
    values = np.empty(count, np.complex128)
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        part_progress = progress_between(on_progress, start / count, part.stop / count)
        values[part] = loaded.permanents(rows[part].copy(), columns[part].copy(), part_progress)
        part_progress(1)
    with np.errstate(divide="ignore"):
        logs: Floats = 2 * np.log(np.abs(values))
    return logs - log_mu_columns


def log_permanents(
    matrix: Complexes,
    rows: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log |Per| of each choice of rows and columns, at any scale.

    `rows` is (count, n) with n > 0. `columns` is too, or (1, n) for the same in all.
    """
    count, n = rows.shape
    choices = np.empty((count, 2 * n), np.int32)
    choices[:, :n] = rows
    choices[:, n:] = columns
    places = np.arange(count)
    if not too_few_to_sort(count, n):  # equal choices are summed once
        choices, places = np.unique(choices, axis=0, return_inverse=True)

    logs = np.empty(len(choices))
    size = max(1, _BLOCK_ENTRIES // n**2)
    for start in range(0, len(choices), size):
        block = choices[start : start + size]
        stop = start + len(block)
        plan = plan_stack(matrix[block[:, :n, None], block[:, None, n:]], minors=False)
        block_progress = progress_between(on_progress, start / len(choices), stop / len(choices))
        values = sum_stack(selector, plan, block_progress)
        logs[start:stop] = values.log_sizes()[:, 0]
    return logs[places.ravel()]
