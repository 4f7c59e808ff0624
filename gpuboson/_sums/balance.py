"""Balances a matrix: scales its rows and columns so that its sum neither overflows nor cancels.

Sampling needs none of this, because an isometry is already balanced.

Sinkhorn's iteration makes all row sums equal, and all column sums equal. It is applied to the
squared moduli of the entries, which minimises the mean squared term of Glynn's formula. If no entry
is negative, it is applied to the entries themselves: then no term exceeds 1, and the permanent of
n rows is at least about e^-n.

In Glynn's formula a repeated row is multiplied by roots of unity. The factor by which such a row is
scaled is called its *radius*, since it moves those roots to a circle of that radius.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, Mask
from .scaled import Exponents, ScaledValues, larger_parts, times_two_to

# The iteration has converged when the errors of all the rows' sums add up to less than this. Any
# value below 1 also proves that the zeros leave a perfect matching.
_TOLERANCE = 0.1
_LEAST_SUM = 1e-100  # the floor on a row or column sum that is a divisor, which prevents overflow
_SWEEP_ROUNDS = 100  # iterations for a sweep, which only has to stay far inside a double's range
_HEAVY = 8  # if a row repeats this often, a poorly chosen radius costs digits
_PROBES = 256  # random terms by which radii are compared


class Balanced(NamedTuple):
    """Matrices that are ready to be summed by Glynn's formula.

    Attributes:
        rows: (batch, r, c), the distinct rows, each times the radius of its roots of unity.
        scales: (batch, 1) for permanents or (batch, c) for minors. The mean of the terms times its
            scale is Per / prod_i s_i!, where row i occurs s_i times.
        converged: (batch,), whether Sinkhorn's iteration converged. If it did not, the sum may lose
            any number of digits.
        radii: (batch, r), the factor by which each row was multiplied.
        column_exponents: (batch, c), the power of two by which each column was.
    """

    rows: Complexes
    scales: ScaledValues
    converged: Mask
    radii: ScaledValues
    column_exponents: Exponents

    def of(self, chosen: Mask) -> Balanced:
        """Returns some of the matrices."""
        rows, scales, converged, radii, exponents = self
        return Balanced(
            rows[chosen],
            scales.take(chosen),
            converged[chosen],
            radii.take(chosen),
            exponents[chosen],
        )


def has_no_negative_entry(matrices: Complexes) -> Mask:
    """Whether each matrix of a stack, or one matrix, is real and has no entry below 0."""
    return np.asarray(((matrices.imag == 0) & (matrices.real >= 0)).all(axis=(-2, -1)))


def balance(rows: Complexes, repeats: tuple[int, ...], iterations: int) -> Balanced:
    """Balances a stack of matrices for Glynn's formula.

    Args:
        rows: (batch, r, c), the distinct rows of each matrix.
        repeats: how often each of the r rows occurs, in ascending order.
        iterations: the most iterations of Sinkhorn's algorithm to make.
    """
    normalised, row_powers, column_powers = _normalise_exponents(rows)
    counts = np.array(repeats, float)
    columns = rows.shape[2]
    nonnegative = has_no_negative_entry(rows)
    weights = np.where(
        nonnegative[:, None, None], normalised.real, normalised.real**2 + normalised.imag**2
    )
    degree = np.where(nonnegative, 1.0, 2.0)[:, None]  # the power of the moduli that `weights` are
    row_factors, _, converged = sinkhorn(weights, counts, np.ones(columns), iterations)

    # Scaling by a power of two is exact, and is close enough for rows that occur once.
    log_radii = np.log2(counts * row_factors / row_factors[:, :1]) / degree
    log_radii = np.where(counts > 1, log_radii, np.rint(log_radii))
    if len(repeats) > 1 and repeats[-1] >= _HEAVY:
        for index in np.flatnonzero(converged & ~nonnegative):
            log_radii[index] += _log_better_radii(
                normalised[index], counts, np.exp2(log_radii[index])
            )
    row_shifts = np.rint(log_radii).astype(np.int64)
    fine_radii = np.exp2(log_radii - row_shifts)

    norms = np.einsum("br,brc->bc", np.exp2(log_radii * degree), weights)
    column_shifts = _column_shifts(norms, degree)
    scaled = times_two_to(normalised, row_shifts[:, :, None] + column_shifts[:, None, :])

    column_powers = column_powers - column_shifts
    exponents = ((row_powers - row_shifts) @ np.array(repeats) + column_powers.sum(axis=1))[:, None]
    if columns > sum(repeats):  # each minor lacks one column, and so that column's power
        exponents = exponents - column_powers
    mantissas = (fine_radii**-counts).prod(axis=1, keepdims=True).astype(np.complex128)
    scales = ScaledValues(mantissas, exponents)
    radii = ScaledValues(fine_radii + 0j, row_shifts - row_powers)
    return Balanced(scaled * fine_radii[:, :, None], scales, converged, radii, -column_powers)


def normalise_columns(rows: Complexes, repeats: tuple[int, ...]) -> Balanced:
    """Does what `balance` does for square parts of an isometry, whose rows are left as they are.

    As in sampling, a row that occurs s times gets the radius sqrt(s).
    """
    counts, batch = np.array(repeats, float), len(rows)
    shifts = _column_shifts(counts @ (rows.real**2 + rows.imag**2), 2.0)
    scaled = rows * (np.sqrt(counts)[:, None] * np.exp2(shifts)[:, None])
    scales = ScaledValues.from_logs(np.full((batch, 1), -counts @ np.log(counts) / 2))
    scales = ScaledValues(np.ones((1, 1), complex), -shifts.sum(axis=1, keepdims=True)).times(
        scales
    )
    radii = ScaledValues.from_logs(np.tile(np.log(counts) / 2, (batch, 1)))
    return Balanced(scaled, scales, np.ones(batch, bool), radii, shifts)


def _column_shifts(sums: Floats, degree: Floats | float) -> Exponents:
    """Returns the exponents (batch, c) that bring these sums of the moduli's powers near 1."""
    # Rounding the running total keeps the product of any consecutive columns near 1.
    totals = np.rint(np.cumsum(-np.log2(sums.clip(_LEAST_SUM)) / degree, axis=1)).astype(np.int64)
    shifts: Exponents = np.diff(totals, axis=1, prepend=0)
    return shifts


def balance_for_sweep(
    matrix: Complexes, row_repeats: Indices, column_repeats: Indices
) -> tuple[Complexes, Exponents, Exponents]:
    """Divides each distinct row and column by a power of two. No entry may exceed 1 in modulus.

    Returns:
        The scaled matrix, and the exponents of its rows and of its columns.
    """
    counts = row_repeats.astype(float), column_repeats.astype(float)
    row_factors, column_factors, _ = sinkhorn(np.abs(matrix)[None], *counts, _SWEEP_ROUNDS)
    row_shifts = np.rint(np.log2(row_factors[0])).astype(np.int64)
    # The sweep's weight is then on states in which each column has its share of the rows so far.
    column_shifts = np.rint(np.log2(column_factors[0] * column_repeats)).astype(np.int64)
    return times_two_to(matrix, row_shifts[:, None] + column_shifts), -row_shifts, -column_shifts


def _normalise_exponents(rows: Complexes) -> tuple[Complexes, Exponents, Exponents]:
    """Scales by powers of two, so that the largest entry of each row and column is near 1.

    Returns:
        The scaled stack (batch, r, c), and the exponents that were taken out of its rows,
        (batch, r), and out of its columns, (batch, c).
    """
    sizes = larger_parts(rows)
    row_powers = np.frexp(sizes.max(axis=2))[1].astype(np.int64)
    # This works on exponents, since the small entries of a scaled row could underflow.
    relative = np.where(sizes > 0, np.frexp(sizes)[1] - row_powers[:, :, None], -5000)
    column_powers = np.where(sizes.any(axis=1), relative.max(axis=1), 0)
    normalised = times_two_to(rows, -row_powers[:, :, None] - column_powers[:, None, :])
    return normalised, row_powers, column_powers


def sinkhorn(
    weights: Floats, row_counts: Floats, column_counts: Floats, iterations: int
) -> tuple[Floats, Floats, Mask]:
    """Finds the factors that balance a stack of non-negative matrices, by Sinkhorn's iteration.

    When each row and column is scaled by its factor and repeated as often as its count, every
    column adds up to 1.

    Args:
        weights: (batch, r, c).
        row_counts, column_counts: (r,) and (c,).
        iterations: the most iterations to make.

    Returns:
        The row factors (batch, r), the column factors (batch, c), and whether each matrix
        converged, (batch,).
    """
    target = column_counts.sum() / row_counts.sum()  # the sum of each row
    # With an extra column, it takes a smaller error to prove that every minor has a matching.
    tolerance = _TOLERANCE if target == 1 else min(_TOLERANCE, 0.5 / column_counts.sum())
    row_factors = np.ones(weights.shape[:2])
    for _ in range(iterations):
        column_sums = ((row_factors * row_counts)[:, None] @ weights)[:, 0]
        column_factors = 1 / column_sums.clip(_LEAST_SUM)
        row_sums = (weights @ (column_factors * column_counts)[:, :, None])[:, :, 0]
        converged = np.abs(row_factors * row_sums - target) @ row_counts < tolerance
        if converged.all():
            break
        next_factors = target / row_sums.clip(_LEAST_SUM)
        row_factors = np.where(converged[:, None], row_factors, next_factors)
    return row_factors, column_factors, converged


def _log_better_radii(matrix: Complexes, counts: Floats, radii: Floats) -> Floats:
    """Returns log2 of a factor for each row's radius that makes a sample of the terms smallest.

    All radii give the same sum, but the size of its terms grows exponentially with the repeats
    times the distance from the best radii. The given `radii` are best for a likely outcome of an
    isometry. Starting from them, this does coordinate descent on the log of the mean squared term,
    which is convex in the log radii.
    """
    probes = radii * np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, len(counts))))
    columns, column_counts = np.unique(matrix, axis=1, return_counts=True)

    def cost(logs: Floats) -> Floats:
        v = (probes * np.exp(logs)[:, None, :]) @ columns
        terms = np.log(v.real**2 + v.imag**2 + 1e-300) @ column_counts
        peak = terms.max(axis=1)
        result: Floats = peak + np.log(np.exp(terms - peak[:, None]).mean(axis=1))
        return result - 2 * logs @ counts

    logs = np.zeros(len(counts))
    moves = np.concatenate([np.zeros((1, len(counts))), np.eye(len(counts)), -np.eye(len(counts))])
    for step in 0.8, 0.4, 0.2, 0.1, 0.05:
        for _ in range(2 * len(counts)):
            costs = cost(logs + step * moves)
            if costs.min() > costs[0] - 0.1:
                break
            logs = logs + step * moves[costs.argmin()]
    return logs / math.log(2)
