"""Sums over the ways to take k of the n input photons: Lemma 1, and loss at the input.

A way takes c_j photons from column j, and has the weight prod_j w_j[c_j]. The sum is that of the
weights times q(modes | c). Here `log_weights[j][c]` is log w_j[c], or -inf where it cannot be.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.progress import progress_between
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .balance import sinkhorn
from .repeats import LOG_FACTORIALS
from .row_signs import RepeatGroup, group_by_repeats, roots_at

_PAIRS_AT_ONCE = 2**11
_ROUNDS = 1000  # of balancing. An outcome that needs more shows that in its error.
# Of a term, for each root of its rows. It is ten times the usual, since the terms of a matrix
# with entries of one size, such as Fourier's, share their errors.
TERM_ROUNDING = 2e-15
_LEAST_NORM = 1e-250


@dataclass(frozen=True)
class Weights:
    """For a column of t photons, w[c] = C(t, c) kept^c lost^(t - c). Each field is (columns,)."""

    photons: Indices
    kept: Floats
    lost: Floats

    @functools.cached_property
    def logs(self) -> list[Floats]:
        """The `log_weights`."""
        return list(map(_log_binomials, self.photons.tolist(), self.kept, self.lost))


def _log_binomials(photons: int, kept: float, lost: float) -> Floats:
    factorials = LOG_FACTORIALS[: photons + 1]
    logs: Floats = factorials[-1] - factorials - factorials[::-1]
    powers = np.arange(1, photons + 1)
    logs[1:] += powers * (math.log(kept) if kept else -math.inf)
    logs[:-1] += powers[::-1] * (math.log(lost) if lost else -math.inf)
    return logs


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


def paired_sums(
    matrix: Complexes, weights: Weights, modes: Ints, on_progress: ProgressCallback
) -> tuple[Floats, Floats, Floats]:
    """Does the sum for each row of sorted `modes`, in about 4^k n k operations each.

    That takes all the ways at once, however many they are. Per and its conjugate are each a mean
    over roots of unity, of prod_j u_j^c_j and of prod_j conj(u'_j)^c_j. For one pair of terms, the
    sum over the ways is then the coefficient of x^k in prod_j sum_c w_j[c] (x u_j conj(u'_j))^c/c!.

    Returns:
        The totals, their rounding errors, and the log of the unit of both.
    """
    count = len(modes)
    totals, errors, log_units = np.empty((3, count))
    done = 0
    for group in group_by_repeats(modes):
        for member, labels in zip(group.members, group.labels, strict=True):
            rows, series, log_units[member] = _balanced(matrix[labels], group.repeats, weights)
            log_units[member] += 2 * math.log(group.factor)
            member_progress = progress_between(on_progress, done / count, (done + 1) / count)
            totals[member], errors[member] = _sum_over_pairs(rows, group, series, member_progress)
            done += 1
    return totals, errors, log_units


def _balanced(
    rows: Complexes, repeats: tuple[int, ...], weights: Weights
) -> tuple[Complexes, list[Floats], float]:
    """Scales an outcome's distinct rows so that it is the typical one of distinguishable photons.

    Its terms then cancel least, however unequal the weights.

    Returns:
        The rows, with columns of norm 1; each column's w[c] / c! for those rows, scaled to the
        order of 1; and the log of the factor that the sum then lacks.
    """
    counts = np.array([*repeats, weights.photons.sum() - sum(repeats)], float)
    squares = rows.real**2 + rows.imag**2
    chances = np.vstack([squares * weights.kept, weights.lost * (counts[-1] > 0)])
    peaks = chances.max(axis=1)
    peaks[peaks == 0] = 1
    reaches = len(counts) - (counts[-1] == 0)  # the row of the lost photons may stand for none
    scaled = (chances / peaks[:, None])[None, :reaches]
    gains = sinkhorn(scaled, counts[:reaches], weights.photons.astype(float), _ROUNDS)[0][0]
    log_gains = np.log(gains.clip(1e-150, 1e150)) - np.log(peaks[:reaches])
    # With these shares of the rows and of the loss, each column's chances add up to 1.
    log_shares = log_gains + np.log(counts[:reaches])
    log_shares -= log_shares[-1]
    top = log_shares[: len(rows)].max()
    radii = np.exp((log_shares[: len(rows)] - top).clip(-600) / 2)
    norms = np.sqrt(radii**2 @ squares)
    with np.errstate(divide="ignore"):
        log_norms = 2 * np.log(norms) + top
    series, log_factor = [], (np.log(repeats) - 2 * np.log(radii) - top) @ repeats
    for logs, log_norm in zip(weights.logs, log_norms, strict=True):
        own = logs - LOG_FACTORIALS[: len(logs)]
        own[1:] += log_norm * np.arange(1, len(logs))
        peak = float(own.max()) if np.isfinite(own).any() else 0.0
        series.append(np.exp(own - peak))
        log_factor += peak
    return rows * radii[:, None] / np.where(norms > 0, norms, 1), series, float(log_factor)


def _sum_over_pairs(
    rows: Complexes, group: RepeatGroup, series: list[Floats], on_progress: ProgressCallback
) -> tuple[float, float]:
    """Returns the sum of the coefficients of all pairs of terms, and its rounding error."""
    pairs, k = group.terms**2, sum(group.repeats)
    parts, norm = [], 0.0
    for start in range(0, pairs, _PAIRS_AT_ONCE):
        numbers = start + np.arange(min(_PAIRS_AT_ONCE, pairs - start))
        terms, other_terms = np.divmod(numbers, group.terms)
        z = roots_at(terms, group.orders)
        other_z = roots_at(other_terms, group.orders)
        values = (rows.T @ z) * (rows.T @ other_z).conj()
        parts.append((_coefficient(series, values, k) @ (z * other_z.conj()).prod(axis=0)).real)
        # A coefficient's error follows the moduli of its own terms.
        norm = math.hypot(norm, *_coefficient(series, np.abs(values), k).tolist())
        on_progress(start / pairs)
    if norm < _LEAST_NORM:  # the terms may have underflowed
        return 0.0, math.inf
    return math.fsum(parts), TERM_ROUNDING * math.sqrt(len(series) + k) * norm


def _coefficient(series: list[Floats], values: NDArray[Any], k: int) -> NDArray[Any]:
    """Returns that of x^k in prod_j sum_c series[j][c] (x values[j])^c, for each pair of terms."""
    product = np.zeros((k + 1, values.shape[1]), values.dtype)
    product[0] = 1
    for column, value in zip(series, values, strict=True):
        old = product
        product = old * column[0]
        for c in range(1, min(k + 1, len(column))):
            product[c:] += old[:-c] * (column[c] * value**c)
    coefficient: NDArray[Any] = product[k]
    return coefficient
