"""Scales the rows and columns of any matrix so that its sum neither overflows nor cancels.

Sampling needs none of this: an isometry is balanced as it is.

Sinkhorn's iteration makes all rows, and all columns, add up alike. It is applied to the squared
moduli, which makes the mean squared term least. Where no entry is negative it is applied to the
entries themselves: then no term exceeds 1, and the permanent is at least about e^-n.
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
_LEAST_SUM = 1e-100  # of a row or column that is divided by; nothing can overflow before it ends
_SWEEP_ROUNDS = 100  # a sweep needs balance only to stay far inside the range of a double
_HEAVY = 8  # repeats of a row from which a poor radius costs digits
_PROBES = 256


class Balanced(NamedTuple):
    """Matrices that are ready to be summed with signs.

    Attributes:
        rows: (batch, r, c), the distinct rows, each times the radius of its roots of unity.
        scales: (batch, 1) for permanents or (batch, c) for minors. A mean of terms times its scale
            is Per / prod_i s_i!.
        converged: (batch,). The others' sums may lose any number of digits.
    """

    rows: Complexes
    scales: ScaledValues
    converged: Mask


def has_no_negative_entry(matrices: Complexes) -> Mask:
    """Whether each matrix of a stack, or one matrix, is real and has no entry below 0."""
    return np.asarray(((matrices.imag == 0) & (matrices.real >= 0)).all(axis=(-2, -1)))


def balance(rows: Complexes, repeats: tuple[int, ...], rounds: int) -> Balanced:
    """Balances a stack (batch, r, c) of distinct rows with these repeats, in at most `rounds`."""
    unit, row_powers, column_powers = _within_range(rows)
    counts = np.array(repeats, float)
    columns = rows.shape[2]
    plain = has_no_negative_entry(rows)
    weights = np.where(plain[:, None, None], unit.real, unit.real**2 + unit.imag**2)
    degree = np.where(plain, 1.0, 2.0)[:, None]  # the power of the moduli that `weights` are
    gains, _, converged = sinkhorn(weights, counts, np.ones(columns), rounds)

    # Powers of two round nothing, and are near enough for rows that occur once.
    log_radii = np.log2(counts * gains / gains[:, :1]) / degree
    log_radii = np.where(counts > 1, log_radii, np.rint(log_radii))
    if len(repeats) > 1 and repeats[-1] >= _HEAVY:
        for index in np.flatnonzero(converged & ~plain):
            log_radii[index] += _log_better_radii(unit[index], counts, np.exp2(log_radii[index]))
    row_shifts = np.rint(log_radii).astype(np.int64)
    fine_radii = np.exp2(log_radii - row_shifts)

    norms = np.einsum("br,brc->bc", np.exp2(log_radii * degree), weights).clip(_LEAST_SUM)
    # Rounding the running total keeps the product of any run of columns near 1.
    totals = np.rint(np.cumsum(-np.log2(norms) / degree, axis=1)).astype(np.int64)
    column_shifts = np.diff(totals, axis=1, prepend=0)
    scaled = times_two_to(unit, row_shifts[:, :, None] + column_shifts[:, None, :])

    column_powers = column_powers - column_shifts
    exponents = ((row_powers - row_shifts) @ np.array(repeats) + column_powers.sum(axis=1))[:, None]
    if columns > sum(repeats):  # each minor lacks one column, and so that column's power
        exponents = exponents - column_powers
    mantissas = (fine_radii**-counts).prod(axis=1, keepdims=True).astype(np.complex128)
    return Balanced(scaled * fine_radii[:, :, None], ScaledValues(mantissas, exponents), converged)


def balance_for_sweep(
    matrix: Complexes, row_repeats: Indices, column_repeats: Indices
) -> tuple[Complexes, Exponents, Exponents]:
    """Divides each distinct row and column by a power of two. No entry may be above 1.

    Returns:
        The scaled matrix, and the exponents of its rows and of its columns.
    """
    counts = row_repeats.astype(float), column_repeats.astype(float)
    row_gains, column_gains, _ = sinkhorn(np.abs(matrix)[None], *counts, _SWEEP_ROUNDS)
    row_shifts = np.rint(np.log2(row_gains[0])).astype(np.int64)
    # A column's states are then commonest where it has its share of the photons so far.
    column_shifts = np.rint(np.log2(column_gains[0] * column_repeats)).astype(np.int64)
    return times_two_to(matrix, row_shifts[:, None] + column_shifts), -row_shifts, -column_shifts


def _within_range(rows: Complexes) -> tuple[Complexes, Exponents, Exponents]:
    """Brings the largest entry of each row and column near 1. Also returns their exponents."""
    sizes = larger_parts(rows)
    row_powers = np.frexp(sizes.max(axis=2))[1].astype(np.int64)
    # On exponents, since a row may span more than a double can hold once it is scaled.
    relative = np.where(sizes > 0, np.frexp(sizes)[1] - row_powers[:, :, None], -5000)
    column_powers = np.where(sizes.any(axis=1), relative.max(axis=1), 0)
    unit = times_two_to(rows, -row_powers[:, :, None] - column_powers[:, None, :])
    return unit, row_powers, column_powers


def sinkhorn(
    weights: Floats, row_counts: Floats, column_counts: Floats, rounds: int
) -> tuple[Floats, Floats, Mask]:
    """Returns the gains of the rows and columns of a stack, and which matrices converged.

    With the gains, and with each row and column as often as its count, all columns add up to 1.
    """
    target = column_counts.sum() / row_counts.sum()  # of each row
    # With a column to spare, it takes a smaller error to prove that every minor has a matching.
    tolerance = _TOLERANCE if target == 1 else min(_TOLERANCE, 0.5 / column_counts.sum())
    row_gains = np.ones(weights.shape[:2])
    for _ in range(rounds):
        column_sums = ((row_gains * row_counts)[:, None] @ weights)[:, 0]
        column_gains = 1 / column_sums.clip(_LEAST_SUM)
        row_sums = (weights @ (column_gains * column_counts)[:, :, None])[:, :, 0]
        converged = np.abs(row_gains * row_sums - target) @ row_counts < tolerance
        if converged.all():
            break
        next_gains = target / row_sums.clip(_LEAST_SUM)
        row_gains = np.where(converged[:, None], row_gains, next_gains)
    return row_gains, column_gains, converged


def _log_better_radii(matrix: Complexes, counts: Floats, radii: Floats) -> Floats:
    """Returns log2 of a factor for each row's radius that makes a sample of the terms smallest.

    Any radii give the same sum, but the size of its terms is exponential in the repeats times the
    distance from the best ones. The given `radii` are best for a likely outcome of an isometry.
    From them this descends, one row at a time, on the log of the mean squared term, which is convex
    in the log radii.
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
