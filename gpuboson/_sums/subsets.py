"""Sums over the selections of k of the n input photons.

Such a sum gives the probability of an outcome with loss at the input. It also gives the marginal
probability of k of the n photons, by Lemma 1 of Clifford and Clifford (2018).

A *selection* c takes c_j photons from column j, and has the weight prod_j w_j[c_j]. The sum is over
all selections, of the weight times the probability of the outcome for the input c. Throughout,
`log_weights[j][c]` is log w_j[c], which is -inf if column j cannot give c photons.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.progress import no_progress, progress_between
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .balance import sinkhorn
from .repeats import LOG_FACTORIALS
from .row_signs import RepeatGroup, group_by_repeats, roots_at

_PAIRS_AT_ONCE = 2**11
_ROUNDS = 1000  # iterations of balancing. An outcome that needs more gets a larger error estimate.
# The relative rounding error of a term, divided by the square root of its number of rows. It is ten
# times the usual figure, since the terms of a matrix whose entries all have one modulus, such as
# the Fourier matrix, have correlated errors.
TERM_ROUNDING = 2e-15
_LEAST_NORM = 1e-250


@dataclass(frozen=True)
class Weights:
    """Binomial weights: a column of t photons has w[c] = C(t, c) kept^c lost^(t - c).

    Each field has one entry for each column.
    """

    photons: Indices
    kept: Floats
    lost: Floats

    @functools.cached_property
    def logs(self) -> list[Floats]:
        """For each column, log w[c] for c from 0 to t."""
        return list(map(_log_binomials, self.photons.tolist(), self.kept, self.lost))


def _log_binomials(photons: int, kept: float, lost: float) -> Floats:
    factorials = LOG_FACTORIALS[: photons + 1]
    logs: Floats = factorials[-1] - factorials - factorials[::-1]
    powers = np.arange(1, photons + 1)
    logs[1:] += powers * (math.log(kept) if kept else -math.inf)
    logs[:-1] += powers[::-1] * (math.log(lost) if lost else -math.inf)
    return logs


def count_selections(log_weights: list[Floats], k: int) -> float:
    """Returns how many selections of k photons have a weight above 0."""
    counts = np.ones(1)
    for column in log_weights:
        counts = np.convolve(counts, np.isfinite(column))[: k + 1]
    return float(counts[k]) if k < len(counts) else 0.0


def enumerate_selections(
    log_weights: list[Floats], k: int, size: int
) -> Iterator[tuple[Ints, Floats]]:
    """Yields the selections of k photons, (at most `size`, columns), and their log weights."""
    photons = [len(column) - 1 for column in log_weights]
    unfinished = [(np.zeros((1, 0), np.int32), np.zeros(1))]  # selections from the first j columns
    while unfinished:
        selections, logs = unfinished.pop()
        j = selections.shape[1]
        if len(selections) > size:
            for start in range(0, len(selections), size):
                unfinished.append((selections[start : start + size], logs[start : start + size]))
        elif len(selections) and j == len(log_weights):
            yield selections, logs
        elif len(selections):
            still_needed = k - selections.sum(axis=1, keepdims=True) - np.arange(photons[j] + 1)
            can_finish = (still_needed >= 0) & (still_needed <= sum(photons[j + 1 :]))
            old, taken = np.nonzero(can_finish & np.isfinite(log_weights[j]))
            longer = np.column_stack([selections[old], taken.astype(np.int32)])
            unfinished.append((longer, logs[old] + log_weights[j][taken]))


def paired_sums(
    matrix: Complexes, weights: Weights, modes: Ints, on_progress: ProgressCallback
) -> tuple[Floats, Floats, Floats]:
    """Does the sum for each outcome of sorted `modes` (count, k), in about 4^k n k operations each.

    This covers all the selections at once, however many there are. By Glynn's formula, the
    permanent and its conjugate are each a mean over roots of unity, of prod_j u_j^c_j and of
    prod_j conj(u'_j)^c_j, where u_j is the sum of column j with each row multiplied by its root.
    For one pair of terms, the sum over the selections is then the coefficient of x^k in
    prod_j sum_c w_j[c] (x u_j conj(u'_j))^c / c!.

    Returns:
        The totals, their rounding errors, and the log of the factor by which both must be
        multiplied. Each is (count,).
    """
    count = len(modes)
    totals, errors, log_units = np.empty((3, count))
    done = 0
    for group in group_by_repeats(modes):
        for member, labels in zip(group.members, group.labels, strict=True):
            scales, series, log_units[member] = _balanced(matrix[labels], group, weights)
            rows = matrix[labels] * scales
            member_progress = progress_between(on_progress, done / count, (done + 1) / count)
            totals[member], errors[member] = _sum_over_pairs(rows, group, series, member_progress)
            done += 1
    return totals, errors, log_units


def paired_sum_gradients(
    matrix: Complexes, weights: Weights, modes: Ints
) -> Iterator[tuple[int, Indices, Complexes, tuple[float, float, float]]]:
    """Differentiates `paired_sums`, at fixed `weights`.

    Yields:
        For each outcome: its index; its distinct rows; the gradient by those rows of the matrix;
        and its three results of `paired_sums`, whose factor the gradient needs too.
    """
    for group in group_by_repeats(modes):
        for member, labels in zip(group.members.tolist(), group.labels, strict=True):
            scales, series, log_unit = _balanced(matrix[labels], group, weights)
            rows = matrix[labels] * scales
            derivatives = np.zeros(rows.shape, np.complex128)
            for z, other_z in _pairs_of_terms(group):
                conjugates = (rows.T @ other_z).conj()
                by_values = _coefficient_derivatives(
                    series, rows.T @ z * conjugates, modes.shape[1]
                )
                derivatives += (z * (z * other_z.conj()).prod(axis=0)) @ (by_values * conjugates).T
            total, error = _sum_over_pairs(rows, group, series, no_progress)
            # The other term of each pair gives the conjugate of these derivatives.
            yield member, labels, 2 * derivatives.conj() * scales, (total, error, log_unit)


def _balanced(
    rows: Complexes, group: RepeatGroup, weights: Weights
) -> tuple[Floats, list[Floats], float]:
    """Scales an outcome's distinct rows so that it becomes typical for distinguishable photons.

    Its terms then cancel least, however unequal the weights.

    Returns:
        Factors of the rows' entries, which give them columns of norm 1; each column's w[c] / c!
        for the scaled rows, itself scaled to the order of 1; and the log of the factor that turns
        the sum over the pairs of terms into the probability.
    """
    repeats = group.repeats
    counts = np.array([*repeats, weights.photons.sum() - sum(repeats)], float)
    squares = rows.real**2 + rows.imag**2
    probabilities = np.vstack([squares * weights.kept, weights.lost * (counts[-1] > 0)])
    peaks = probabilities.max(axis=1)
    peaks[peaks == 0] = 1
    active_rows = len(counts) - (counts[-1] == 0)  # the last row counts only if photons are lost
    scaled = (probabilities / peaks[:, None])[None, :active_rows]
    row_factors = sinkhorn(scaled, counts[:active_rows], weights.photons.astype(float), _ROUNDS)[0][
        0
    ]
    log_row_factors = np.log(row_factors.clip(1e-150, 1e150)) - np.log(peaks[:active_rows])
    # With these shares of the rows and of the loss, each column's probabilities add up to 1.
    log_shares = log_row_factors + np.log(counts[:active_rows])
    log_shares -= log_shares[-1]
    top = log_shares[: len(rows)].max()
    radii = np.exp((log_shares[: len(rows)] - top).clip(-600) / 2)
    norms = np.sqrt(radii**2 @ squares)
    with np.errstate(divide="ignore"):
        log_norms = 2 * np.log(norms) + top
    series, log_factor = [], (np.log(repeats) - 2 * np.log(radii) - top) @ repeats
    for logs, log_norm in zip(weights.logs, log_norms, strict=True):
        log_coefficients = logs - LOG_FACTORIALS[: len(logs)]
        log_coefficients[1:] += log_norm * np.arange(1, len(logs))
        peak = float(log_coefficients.max()) if np.isfinite(log_coefficients).any() else 0.0
        series.append(np.exp(log_coefficients - peak))
        log_factor += peak
    log_factor += 2 * math.log(group.factor)
    return radii[:, None] / np.where(norms > 0, norms, 1), series, float(log_factor)


def _pairs_of_terms(group: RepeatGroup) -> Iterator[tuple[Complexes, Complexes]]:
    """Yields blocks of all the pairs of terms, as the roots of each, (rows, pairs)."""
    pairs = group.terms**2
    for start in range(0, pairs, _PAIRS_AT_ONCE):
        numbers = start + np.arange(min(_PAIRS_AT_ONCE, pairs - start))
        terms, other_terms = np.divmod(numbers, group.terms)
        yield roots_at(terms, group.orders), roots_at(other_terms, group.orders)


def _sum_over_pairs(
    rows: Complexes, group: RepeatGroup, series: list[Floats], on_progress: ProgressCallback
) -> tuple[float, float]:
    """Returns the sum of the coefficients of all pairs of terms, and its rounding error."""
    k, parts, norm = sum(group.repeats), [], 0.0
    for block, (z, other_z) in enumerate(_pairs_of_terms(group)):
        values = (rows.T @ z) * (rows.T @ other_z).conj()
        parts.append((_coefficient(series, values, k) @ (z * other_z.conj()).prod(axis=0)).real)
        # A coefficient's error follows the moduli of its own terms.
        norm = math.hypot(norm, *_coefficient(series, np.abs(values), k).tolist())
        on_progress(block * _PAIRS_AT_ONCE / group.terms**2)
    if norm < _LEAST_NORM:  # the terms may have underflowed
        return 0.0, math.inf
    return math.fsum(parts), TERM_ROUNDING * math.sqrt(len(series) + k) * norm


def _coefficient(series: list[Floats], values: NDArray[Any], k: int) -> NDArray[Any]:
    """Returns the coefficient of x^k in prod_j sum_c series[j][c] (x values[j])^c.

    `values` is (columns, pairs), and the result has one entry for each pair of terms.
    """
    product = np.zeros((k + 1, values.shape[1]), values.dtype)
    product[0] = 1
    for column, value in zip(series, values, strict=True):
        product = _times_series(product, column, value)
    coefficient: NDArray[Any] = product[k]
    return coefficient


def _coefficient_derivatives(series: list[Floats], values: Complexes, k: int) -> Complexes:
    """Returns the derivative of `_coefficient` in each of the `values`."""
    product = np.zeros((k, values.shape[1]), np.complex128)  # a derivative has a factor x
    product[0] = 1
    earlier = [product]
    for column, value in zip(series[:-1], values, strict=False):
        earlier.append(_times_series(earlier[-1], column, value))
    derivatives = np.zeros(values.shape, np.complex128)
    for j, column in reversed(list(enumerate(series))):
        if len(column) > 1:
            own = _times_series(earlier[j], column[1:] * np.arange(1, len(column)), values[j])
            derivatives[j] = np.einsum("dp,dp->p", own, product[::-1])
        product = _times_series(product, column, values[j])
    return derivatives


def _times_series(polynomial: NDArray[Any], series: Floats, value: NDArray[Any]) -> NDArray[Any]:
    """Multiplies a polynomial in x by sum_c series[c] (x value)^c, and drops the higher powers."""
    product: NDArray[Any] = polynomial * series[0]
    for c in range(1, min(len(polynomial), len(series))):
        product[c:] += polynomial[:-c] * (series[c] * value**c)
    return product
