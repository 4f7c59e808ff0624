"""The derivatives of transition amplitudes: of many choices of rows and columns from one matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.progress import progress_between, split_progress
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._sums.outcome_plan import ranked_for_gradients
from .._sums.repeats import log_mu
from .._sums.scaled import ScaledValues
from .._sums.sweep import RankedMatrix, Sweeps, Wanted
from .base import Engine
from .permanent_gradients import SLAB_ENTRIES, laplace_expansions, slab_gradients
from .selector import EngineSelector


def transition_gradients(
    selector: EngineSelector,
    matrix: Complexes,
    rows: Ints,
    columns: Ints,
    on_progress: ProgressCallback,
) -> Iterator[tuple[slice, Complexes, Complexes]]:
    """Computes the amplitudes Per / sqrt(mu(rows) mu(columns)) with their derivatives.

    Args:
        selector: picks the engine.
        matrix: (m, c), some rows of an isometry, or of several, one below the other.
        rows: (count, n), each choice's sorted rows.
        columns: (count, n), its sorted columns.
        on_progress: is called with the fraction that is done.

    Yields:
        A slice of the choices; their amplitudes, (size,); and the derivatives by each entry of
        their submatrices, (size, n, n). Each copy of a repeated row or column has its own.
    """
    count, n = rows.shape
    ranked = ranked_for_gradients(matrix, rows, columns) if selector.methods.can_sweep else None
    size = max(1, SLAB_ENTRIES // max(1, n**2))
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        part_progress = progress_between(on_progress, start / count, part.stop / count)
        modes = rows[part], columns[part]
        stack = matrix[rows[part, :, None], columns[part, None]]
        log_factors = -(log_mu(rows[part]) + log_mu(columns[part])) / 2
        if ranked is None:
            slabs = math.ceil((count - start) / size)
            derivatives = slab_gradients(selector, stack, part_progress, slabs, log_factors, modes)
        else:
            derivatives = _by_sweeps(selector.select(), ranked, *modes, log_factors, part_progress)
        yield part, laplace_expansions(stack, derivatives), derivatives


def _by_sweeps(
    engine: Engine,
    ranked: RankedMatrix,
    rows: Ints,
    columns: Ints,
    log_factors: Floats,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns the derivatives (count, n, n) times their factors, by a sweep without each row."""
    count, n = rows.shape
    derivatives = np.empty((count, n, n), np.complex128)
    factors = ScaledValues.from_logs(log_factors[:, None])
    for row, row_progress in enumerate(split_progress(on_progress, [1] * n)):
        is_new = np.ones(count, bool)
        if row:
            is_new = rows[:, row] != rows[:, row - 1]
            derivatives[:, row] = derivatives[:, row - 1]
        if is_new.any():
            others = np.delete(rows[is_new], row, axis=1)
            sweeps = Sweeps(ranked, others, columns[is_new], Wanted.MINORS)
            minors = engine.host.sweep(sweeps, row_progress)
            derivatives[is_new, row] = minors.times(factors.take(is_new)).plain()
    return derivatives
