"""Sums over the ways to take k of the n input photons: Lemma 1, and loss at the input.

A way takes c_j photons from column j, and has the weight prod_j w_j[c_j]. The sum is that of the
weights times q(modes | c). Here `log_weights[j][c]` is log w_j[c], or -inf where it cannot be.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.progress import progress_between
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .repeats import LOG_FACTORIALS
from .row_signs import RepeatGroup, group_by_repeats, roots_at

_PAIRS_AT_ONCE = 2**11


def count_ways(log_weights: list[Floats], k: int) -> float:
    """Returns how many ways of taking k photons have a weight above 0."""
    counts = np.ones(1)
    for column in log_weights:
        counts = np.convolve(counts, np.isfinite(column))[: k + 1]
    return float(counts[k]) if k < len(counts) else 0.0


def list_ways(log_weights: list[Floats], k: int, size: int) -> Iterator[tuple[Ints, Floats]]:
    """Yields blocks of at most `size` ways c, (ways, columns), with the log of their weights."""
    photons = [len(column) - 1 for column in log_weights]
    unfinished = [(np.zeros((1, 0), np.int32), np.zeros(1))]  # ways through the first j columns
    while unfinished:
        ways, logs = unfinished.pop()
        j = ways.shape[1]
        if len(ways) > size:
            for start in range(0, len(ways), size):
                unfinished.append((ways[start : start + size], logs[start : start + size]))
        elif len(ways) and j == len(log_weights):
            yield ways, logs
        elif len(ways):
            still_wanted = k - ways.sum(axis=1, keepdims=True) - np.arange(photons[j] + 1)
            can_finish = (still_wanted >= 0) & (still_wanted <= sum(photons[j + 1 :]))
            old, taken = np.nonzero(can_finish & np.isfinite(log_weights[j]))
            longer = np.column_stack([ways[old], taken.astype(np.int32)])
            unfinished.append((longer, logs[old] + log_weights[j][taken]))


def log_paired_sums(
    matrix: Complexes, log_weights: list[Floats], modes: Ints, on_progress: ProgressCallback
) -> Floats:
    """Returns the log of the sum for each row of sorted `modes`, in about 4^k n k operations each.

    That takes all the ways at once, however many they are. Per and its conjugate are each a mean
    over roots of unity, of prod_j u_j^c_j and of prod_j conj(u'_j)^c_j. For one pair of terms, the
    sum over the ways is then the coefficient of x^k in prod_j sum_c w_j[c] (x u_j conj(u'_j))^c/c!.
    """
    count = len(modes)
    peaks = [float(column.max()) for column in log_weights]
    series = [
        np.exp(column - peak - LOG_FACTORIALS[: len(column)])
        for column, peak in zip(log_weights, peaks, strict=True)
    ]
    logs = np.empty(count)
    done = 0
    for group in group_by_repeats(modes):
        repeats = np.array(group.repeats)
        for member, labels in zip(group.members, group.labels, strict=True):
            norms = np.linalg.norm(matrix[labels], axis=1)
            rows = matrix[labels] * (np.sqrt(repeats) / np.where(norms > 0, norms, 1))[:, None]
            member_progress = progress_between(on_progress, done / count, (done + 1) / count)
            total = max(_sum_over_pairs(rows, group, series, member_progress), 0)
            with np.errstate(divide="ignore"):
                logs[member] = np.log(total * group.factor**2) + 2 * np.log(norms) @ repeats
            done += 1
    return logs + math.fsum(peaks)


def _sum_over_pairs(
    rows: Complexes, group: RepeatGroup, series: list[Floats], on_progress: ProgressCallback
) -> float:
    """Adds up the coefficients of all pairs of terms, for one outcome's scaled rows."""
    pairs = group.terms**2
    total = 0.0
    for start in range(0, pairs, _PAIRS_AT_ONCE):
        numbers = start + np.arange(min(_PAIRS_AT_ONCE, pairs - start))
        terms, other_terms = np.divmod(numbers, group.terms)
        z = roots_at(terms, group.orders)
        other_z = roots_at(other_terms, group.orders)
        values = (rows.T @ z) * (rows.T @ other_z).conj()
        coefficients = _coefficient(series, values, sum(group.repeats))
        total += (coefficients @ (z * other_z.conj()).prod(axis=0)).real
        on_progress(start / pairs)
    return total


def _coefficient(series: list[Floats], values: Complexes, k: int) -> Complexes:
    """Returns that of x^k in prod_j sum_c series[j][c] (x values[j])^c, for each pair of terms."""
    product = np.zeros((k + 1, values.shape[1]), np.complex128)
    product[0] = 1
    for column, value in zip(series, values, strict=True):
        old = product
        product = old * column[0]
        for c in range(1, min(k + 1, len(column))):
            product[c:] += old[:-c] * (column[c] * value**c)
    coefficient: Complexes = product[k]
    return coefficient
