"""Permanents of many choices of rows and columns from one matrix."""

from __future__ import annotations

import math

import numpy as np

from .._base.limits import MAX_PHOTONS, check_terms
from .._base.progress import progress_between
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._sums.row_signs import run_lengths
from .permanents import log_terms, scaled_permanents

# Up to here an engine gathers the rows itself, unscaled: nothing can overflow, and scaling each
# matrix on the host would cost more than its sum.
_UNSCALED_PHOTONS = 22
_UNLIKE_ROWS = 30  # the ratio of their norms from which unscaled rows lose digits
_BLOCK_ENTRIES = 2**21

LOG_FACTORIALS = np.array([math.lgamma(s + 1) for s in range(MAX_PHOTONS + 1)])


def log_mu(ordered: Ints) -> Floats:
    """log prod s_i!, for each row of sorted modes."""
    logs: Floats = LOG_FACTORIALS[run_lengths(ordered)].sum(axis=1)
    return logs


def _repeats(ordered: Ints) -> tuple[Floats, Floats]:
    """`log_terms` and `log_mu` of sorted modes. Only rows with a repeat need a look."""
    count, n = ordered.shape
    terms, mu = np.full(count, (n - 1) * math.log(2)), np.zeros(count)
    some = np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(axis=1))
    terms[some], mu[some] = log_terms(ordered[some]), log_mu(ordered[some])
    return terms, mu


def log_transitions(
    matrix: Complexes,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """log |Per|^2 / (mu(modes) mu(columns)), for rows of sorted `modes` (count, n).

    `columns` is sorted too: (count, n), or (1, n) for the same in all.
    """
    count, n = modes.shape
    if n == 0 or count == 0:
        return np.zeros(count)
    (by_modes, mu_modes), (by_columns, mu_columns) = _repeats(modes), _repeats(columns)
    terms = np.exp(np.minimum(by_modes, by_columns))
    check_terms(int(terms.max() * (1 - 1e-9)), f"an outcome of {n} photons", "use fewer photons")
    engine = selector.select(terms.sum() * n / 2)
    columns, mu_columns = np.broadcast_to(columns, modes.shape), np.broadcast_to(mu_columns, count)

    norms = np.linalg.norm(matrix, axis=1)[modes.T]
    plain = (norms.max(axis=0) <= _UNLIKE_ROWS * norms.min(axis=0)) & (n <= _UNSCALED_PHOTONS)
    turned = by_columns < by_modes - 1e-9
    groups = [np.flatnonzero(mask) for mask in (plain & ~turned, plain & turned, ~plain)]
    ends = np.cumsum([0] + [terms[group].sum() for group in groups]) / terms.sum()
    ticks = [progress_between(on_progress, ends[i], ends[i + 1]) for i in range(3)]

    logs, (a, b, c) = np.empty(count), groups
    logs[a] = _unscaled(engine, matrix, modes[a], columns[a], ticks[0]) - mu_columns[a]
    logs[b] = _unscaled(engine, matrix.T, columns[b], modes[b], ticks[1]) - mu_modes[b]
    scaled = log_permanents(matrix, modes[c], columns[c], selector, ticks[2])
    logs[c] = 2 * scaled - mu_modes[c] - mu_columns[c]
    return logs


def _unscaled(
    engine: Engine, matrix: Complexes, modes: Ints, columns: Ints, on_progress: ProgressCallback
) -> Floats:
    """log |Per|^2 / mu(modes)."""
    values = np.empty(len(modes), np.complex128)
    if len(modes):
        circuit = engine.load(matrix)
        size = circuit.most_shots(modes.shape[1])
        for start in range(0, len(modes), size):
            part = slice(start, min(start + size, len(modes)))
            part_progress = progress_between(
                on_progress, start / len(modes), part.stop / len(modes)
            )
            values[part] = circuit.permanents(modes[part], columns[part], part_progress)
            part_progress(1)
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.abs(values))


def log_permanents(
    matrix: Complexes,
    rows: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """log |Per| of each choice of rows and columns, at any scale."""
    count, n = rows.shape
    if count == 0:
        return np.zeros(0)
    pairs, inverse = np.unique(np.hstack([rows, columns]), axis=0, return_inverse=True)
    logs, size = np.empty(len(pairs)), max(1, _BLOCK_ENTRIES // max(1, n * n))
    for start in range(0, len(pairs), size):
        block = pairs[start : start + size]
        stack = matrix[block[:, :n, None], block[:, None, n:]]
        block_progress = progress_between(
            on_progress, start / len(pairs), (start + len(block)) / len(pairs)
        )
        mantissas, exponents = scaled_permanents(stack, False, selector, block_progress)
        with np.errstate(divide="ignore"):
            logs[start : start + size] = (np.log(np.abs(mantissas)) + exponents * math.log(2))[:, 0]
    return logs[inverse.ravel()]
