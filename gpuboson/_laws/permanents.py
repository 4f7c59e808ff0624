"""``permanent`` and ``permanent_minors``, for any complex matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import complex_array
from .._base.errors import InputError, warn
from .._base.limits import MAX_PHOTONS, check_terms
from .._base.progress import Bar, progress_between
from .._base.types import Complexes, Floats, Indices, ProgressCallback
from .._engines.base import Engine
from .._engines.selector import Devices, EngineSelector
from .._sums.balance import Exponents, balance, best_radii, times_two_to
from .._sums.row_signs import Pattern, find_patterns, label_rows, run_lengths

_BLOCK_ENTRIES = 2**16  # of a stack, prepared at once


def permanent(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the permanent of a matrix, or of each matrix in a stack.

    Equal rows or equal columns, whichever save more, are found and used.

    Args:
        matrix: (n, n) or (..., n, n).
        backend, threads, devices, progress: as for `Sampler`.

    Returns:
        A complex number, or a complex array of shape (...).

    Example:
        >>> import gpuboson as gb
        >>> complex(gb.permanent([[1, 2], [3, 4]]))
        (10+0j)
    """
    stack = complex_array("matrix", matrix)
    if stack.ndim < 2 or stack.shape[-1] != stack.shape[-2]:
        raise InputError(
            f"a permanent needs a square matrix, but the shape is {stack.shape}; "
            "give (n, n), or (..., n, n) for a stack."
        )
    return _evaluate(
        stack, False, EngineSelector(backend, threads, devices, announce=progress), progress
    )[..., 0][()]


def permanent_minors(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Complexes:
    """Returns the k permanents of a (k - 1, k) matrix with one column left out (Lemma 2).

    Args:
        matrix: (k - 1, k) or (..., k - 1, k). Equal rows are found and used.
        backend, threads, devices, progress: as for `Sampler`.

    Returns:
        (..., k), where entry l leaves out column l.

    Example:
        >>> import gpuboson as gb
        >>> gb.permanent_minors([[1, 2, 3], [4, 5, 6]]).real
        array([27., 18., 13.])
    """
    stack = complex_array("matrix", matrix)
    if stack.ndim < 2 or stack.shape[-1] != stack.shape[-2] + 1:
        raise InputError(
            f"the minors need a matrix with one more column than rows, but the shape is "
            f"{stack.shape}; give (k - 1, k), such as a square matrix without its last row."
        )
    return _evaluate(
        stack, True, EngineSelector(backend, threads, devices, announce=progress), progress
    )


def _evaluate(
    stack: Complexes, minors: bool, selector: EngineSelector, progress: bool
) -> Complexes:
    *outer, rows, columns = stack.shape
    if rows > MAX_PHOTONS:
        raise InputError(
            f"the matrix has {rows:,} rows, but the limit is {MAX_PHOTONS}; use a smaller one."
        )
    with Bar("summing", 1, enabled=progress) as bar:
        flat = stack.reshape(math.prod(outer), rows, columns)
        mantissas, exponents = scaled_permanents(flat, minors, selector, bar.update)
    values = times_two_to(mantissas, exponents)
    if not np.isfinite(values).all():
        warn(
            f"a permanent is too large for a double (near 2^{exponents.max()}); divide the matrix "
            f"by c, and multiply the result by c^{rows} in logarithms."
        )
    return values.reshape(*outer, columns if minors else 1)


def scaled_permanents(
    stack: Complexes, minors: bool, selector: EngineSelector, on_progress: ProgressCallback
) -> tuple[Complexes, Exponents]:
    """For a stack (batch, r, c), the permanents (batch, 1) or the minors (batch, c).

    Returns:
        Mantissas and powers of two, since 512! is far beyond a double.
    """
    count, rows, columns = stack.shape
    mantissas = np.ones((count, columns if minors else 1), np.complex128)
    exponents = np.zeros(mantissas.shape, np.int64)
    if rows == 0:
        return mantissas, exponents

    size = max(1, _BLOCK_ENTRIES // (rows * columns))
    jobs = []
    for start in range(0, count, size):  # all are checked before any is summed
        block, labels = _cheaper_side(stack[start : start + size], minors)
        for pattern in find_patterns(labels):
            check_terms(
                pattern.terms,
                f"a matrix with {len(pattern.repeats)} distinct rows",
                "use a smaller matrix",
            )
            jobs.append((start, block, pattern))

    done, total = 0, sum(len(pattern.members) * pattern.terms for _, _, pattern in jobs)
    engine = selector.select(total * columns * (1 if minors else 0.5))
    for start, block, pattern in jobs:
        work = len(pattern.members) * pattern.terms
        place = start + pattern.members
        mantissas[place], exponents[place] = _sum_pattern(
            block,
            pattern,
            minors,
            engine,
            progress_between(on_progress, done / total, (done + work) / total),
        )
        done += work
        on_progress(done / total)
    return mantissas, exponents


def log_terms(labels: NDArray[np.integer]) -> Floats:
    """log of the number of terms, for each row of `labels`."""
    lengths = run_lengths(np.sort(labels, axis=1))
    least = np.where(lengths > 0, lengths, MAX_PHOTONS).min(axis=1)
    logs: Floats = np.log1p(lengths).sum(axis=1) - np.log1p(least)
    return logs


def _cheaper_side(block: Complexes, minors: bool) -> tuple[Complexes, Indices]:
    """Transposes the matrices whose columns repeat more than their rows, and labels the rows."""
    labels = label_rows(block)
    if minors:
        return block, labels
    transposed = block.swapaxes(1, 2)
    column_labels = label_rows(transposed)
    turn = log_terms(column_labels) < log_terms(labels)
    if not turn.any():
        return block, labels
    return (
        np.where(turn[:, None, None], transposed, block),
        np.where(turn[:, None], column_labels, labels),
    )


def _sum_pattern(
    block: Complexes, pattern: Pattern, minors: bool, engine: Engine, on_progress: ProgressCallback
) -> tuple[Complexes, Exponents]:
    repeats = np.array(pattern.repeats)
    rows, row_powers, column_powers = balance(
        block[pattern.members[:, None], pattern.labels], pattern.repeats
    )
    radii = best_radii(rows, pattern.repeats)
    sums = engine.sum_terms(
        rows * (radii * np.sqrt(repeats))[:, :, None],
        pattern.orders,
        range(pattern.terms),
        minors,
        on_progress,
    )

    # Per = sum * factor * sqrt(mu) / prod radius^s, with the powers of two kept apart.
    mu = math.prod(map(math.factorial, pattern.repeats))
    half_bits = mu.bit_length() // 2
    factor = pattern.factor * math.sqrt(mu / 4**half_bits)
    radius_bits = np.log2(radii) @ repeats
    whole_bits = np.rint(radius_bits).astype(np.int64)
    mantissas = sums * (factor * np.exp2(whole_bits - radius_bits))[:, None]
    exponents = (row_powers @ repeats + column_powers.sum(axis=1) + half_bits - whole_bits)[:, None]
    return mantissas, exponents - column_powers if minors else exponents
