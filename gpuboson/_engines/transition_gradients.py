"""The derivatives of transition amplitudes: of many choices of rows and columns from one matrix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base.progress import progress_between
from .._base.types import Complexes, Ints, ProgressCallback
from .._sums.repeats import log_mu
from .permanent_gradients import permanent_gradients
from .selector import EngineSelector

_BLOCK_ENTRIES = 2**20


def transition_gradients(
    selector: EngineSelector,
    matrix: Complexes,
    rows: Ints,
    columns: Ints,
    on_progress: ProgressCallback,
) -> Iterator[tuple[slice, Complexes, Complexes]]:
    """Yields a slice of the choices, their amplitudes (count,) and derivatives (count, n, n)."""
    count, n = rows.shape
    size = max(1, _BLOCK_ENTRIES // max(1, n**2))
    for start in range(0, count, size):
        part = slice(start, min(start + size, count))
        stack = matrix[rows[part, :, None], columns[part, None]]
        part_progress = progress_between(on_progress, start / count, part.stop / count)
        values, derivatives = permanent_gradients(selector, stack, part_progress)
        factors = np.exp(-(log_mu(rows[part]) + log_mu(columns[part])) / 2)
        yield part, values * factors, derivatives * factors[:, None, None]
