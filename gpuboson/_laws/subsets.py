"""Sums over the ways to take k of the n input photons: Lemma 1, and loss at the input.

A way takes c_j photons from column j, and has the weight prod_j w_j[c_j]. The sum is that of the
weights times q(modes | c).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.progress import no_progress, progress_between
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._samples import modes_of
from .._sums.row_signs import find_patterns, roots_at
from .permanents import log_terms
from .transitions import LOG_FACTORIALS, log_transitions

_BLOCK = 2**15
_MOST_PAIRED = 40  # photons; past this the paired sum could overflow


def count_ways(weights: list[Floats], k: int) -> float:
    counts = np.ones(1)
    for column in weights:
        counts = np.convolve(counts, np.isfinite(column))[: k + 1]
    return float(counts[k]) if k < len(counts) else 0.0


def subset_work(weights: list[Floats], modes: Ints) -> tuple[float, float]:
    """The work, in an engine's columns times terms, of the two methods below."""
    k, photons = modes.shape[1], sum(len(column) - 1 for column in weights)
    terms = np.exp(log_terms(modes))
    one_by_one = count_ways(weights, k) * float((terms * k / 2 + 200 * k).sum())
    paired = float((10 * terms**2 * photons * k + 2e4 * photons).sum())
    return one_by_one, paired if k <= _MOST_PAIRED else math.inf


def log_subset_sums(
    matrix: Complexes,
    weights: list[Floats],
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """The log of the sum, for each row of sorted `modes`. `weights` holds the log of each w_j."""
    count, k = modes.shape
    if k == 0:
        return np.full(count, sum(column[0] for column in weights))
    one_by_one, paired = subset_work(weights, modes)
    if min(one_by_one, paired) > MAX_TERMS * count:
        raise InputError(
            f"the sum over the {count_ways(weights, k):.3g} ways to choose {k} of the photons is "
            "past the limit of 2^62 terms; use fewer photons."
        )
    if paired < one_by_one:
        return _paired(matrix, weights, modes, on_progress)

    logs, done, total = np.full(count, -np.inf), 0, count_ways(weights, k)
    for ways, way_weights in _ways(weights, k, max(1, _BLOCK // count)):
        columns = np.tile(modes_of(ways), (count, 1))
        each = log_transitions(
            matrix, np.repeat(modes, len(ways), axis=0), columns, selector, no_progress
        )
        terms = each.reshape(count, -1) + way_weights
        logs = np.logaddexp(logs, np.logaddexp.reduce(terms, axis=1))
        done += len(ways)
        on_progress(done / total)
    return logs


def _ways(weights: list[Floats], k: int, size: int) -> Iterator[tuple[Ints, Floats]]:
    """Yields blocks of the ways c, with their log weights."""
    room = np.cumsum([0] + [len(column) - 1 for column in weights[:0:-1]])[::-1]  # after column j
    stack = [(np.zeros((1, 0), np.int32), np.zeros(1))]
    while stack:
        ways, logs = stack.pop()
        j = ways.shape[1]
        if len(ways) > size:
            stack += [(ways[i : i + size], logs[i : i + size]) for i in range(0, len(ways), size)]
        elif j == len(weights) and len(ways):
            yield ways, logs
        elif len(ways):
            left = k - ways.sum(axis=1, keepdims=True) - np.arange(len(weights[j]))
            old, taken = np.nonzero((left >= 0) & (left <= room[j]) & np.isfinite(weights[j]))
            longer = np.column_stack([ways[old], taken.astype(np.int32)])
            stack.append((longer, logs[old] + weights[j][taken]))


def _paired(
    matrix: Complexes, weights: list[Floats], modes: Ints, on_progress: ProgressCallback
) -> Floats:
    """All the ways at once, in about 4^k n k operations, however many they are.

    Per and its conjugate are each a mean over roots of unity, of prod_j u_j^c_j and of
    prod_j conj(u'_j)^c_j. For one pair of terms, the sum over the ways is then the coefficient of
    x^k in prod_j sum_c w_j[c] (x u_j conj(u'_j))^c / c!.
    """
    count, k = modes.shape
    peaks = [float(column.max()) for column in weights]
    series = [
        np.exp(w - peak - LOG_FACTORIALS[: len(w)]) for w, peak in zip(weights, peaks, strict=True)
    ]
    logs, done = np.empty(count), 0
    for pattern in find_patterns(modes.astype(np.intp)):
        repeats, pairs = np.array(pattern.repeats), pattern.terms**2
        for member, labels in zip(pattern.members, pattern.labels, strict=True):
            norms = np.linalg.norm(matrix[labels], axis=1)
            rows = matrix[labels] * (np.sqrt(repeats) / np.where(norms > 0, norms, 1))[:, None]
            total, member_progress = (
                0.0,
                progress_between(on_progress, done / count, (done + 1) / count),
            )
            for start in range(0, pairs, 2**11):
                numbers = start + np.arange(min(2**11, pairs - start))
                z, z_other = (
                    roots_at(t, pattern.orders) for t in np.divmod(numbers, pattern.terms)
                )
                coefficient = _coefficient(series, (rows.T @ z) * (rows.T @ z_other).conj(), k)
                total += (coefficient @ (z * z_other.conj()).prod(axis=0)).real
                member_progress(start / pairs)
            with np.errstate(divide="ignore"):
                logs[member] = (
                    np.log(max(total, 0) * pattern.factor**2) + 2 * np.log(norms) @ repeats
                )
            done += 1
    return logs + math.fsum(peaks)


def _coefficient(series: list[Floats], values: Complexes, k: int) -> Complexes:
    product = np.zeros((k + 1, values.shape[1]), np.complex128)
    product[0] = 1
    for column, value in zip(series, values, strict=True):
        old, product = product, product * column[0]
        for c in range(1, min(k + 1, len(column))):
            product[c:] += old[:-c] * (column[c] * value**c)
    coefficient: Complexes = product[k]
    return coefficient
