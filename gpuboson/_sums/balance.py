"""Scales the rows and columns of any matrix so that its sum neither overflows nor cancels.

Sampling needs none of this: an isometry is balanced as it is.
"""

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats

Exponents = NDArray[np.int64]

_SWEEPS = 3
_HEAVY = 8  # repeats of a row from which a poor radius costs digits
_PROBES = 256


def times_two_to(values: Complexes, exponents: Exponents) -> Complexes:
    """values * 2^exponents, exactly, also where 2^exponents alone would overflow."""
    result = np.empty(np.broadcast_shapes(values.shape, exponents.shape), np.complex128)
    powers = exponents.astype(np.intc)
    with np.errstate(over="ignore", under="ignore"):
        result.real = np.ldexp(values.real, powers)
        result.imag = np.ldexp(values.imag, powers)
    return result


def balance(rows: Complexes, repeats: tuple[int, ...]) -> tuple[Complexes, Exponents, Exponents]:
    """Divides each row and column of a stack (batch, r, c) by a power of two.

    Rows of unlike size make the terms cancel, and columns far from norm 1 make them overflow.

    Returns:
        The scaled stack, and the exponents of its rows (batch, r) and its columns (batch, c).
    """
    sizes = np.maximum(np.abs(rows.real), np.abs(rows.imag))
    row_powers = np.frexp(sizes.max(axis=2))[1].astype(np.int64)
    # On exponents, since a row may span more than a double can hold once it is scaled.
    relative = np.where(sizes > 0, np.frexp(sizes)[1] - row_powers[:, :, None], -5000)
    column_powers = np.where(sizes.any(axis=1), relative.max(axis=1), 0)
    unit = times_two_to(rows, -row_powers[:, :, None] - column_powers[:, None, :])

    squares = unit.real**2 + unit.imag**2
    weights = np.array(repeats, float)
    row_gain = np.ones(row_powers.shape)
    for _ in range(_SWEEPS):  # Sinkhorn's iteration
        column_gain = 1 / _or_one(np.einsum("br,brc->bc", row_gain * weights, squares))
        row_gain = 1 / _or_one(np.einsum("brc,bc->br", squares, column_gain))
    row_shift = np.rint(np.log2(row_gain / row_gain[:, :1]) / 2).astype(np.int64)

    norms = _or_one(np.einsum("br,brc->bc", 4.0**row_shift * weights, squares))
    # Rounding the running total keeps the product of any run of columns near 1.
    totals = np.rint(np.cumsum(-np.log2(norms) / 2, axis=1)).astype(np.int64)
    column_shift = np.diff(totals, axis=1, prepend=0)
    scaled = times_two_to(unit, row_shift[:, :, None] + column_shift[:, None, :])
    return scaled, row_powers - row_shift, column_powers - column_shift


def _or_one(sums: Floats) -> Floats:
    """Replaces the sums of empty rows or columns by 1, so that they can be divided by."""
    return np.where(sums > 0, sums, 1.0)


def best_radii(rows: Complexes, repeats: tuple[int, ...]) -> Floats:
    """For a stack (batch, r, c), the radius of each row's roots of unity, over sqrt(s_i).

    Any radii give the same sum, but the size of its terms is exponential in the repeats times the
    distance from the best ones. sqrt(s_i) is best for a likely outcome of an isometry. For other
    matrices with heavy repeats, this searches for the radii that make a sample of terms smallest.
    """
    radii = np.ones(rows.shape[:2])
    if len(repeats) > 1 and repeats[-1] >= _HEAVY:
        counts = np.array(repeats, float)
        probes = np.exp(2j * np.pi * np.random.default_rng(0).random((_PROBES, len(repeats))))
        for index, matrix in enumerate(rows):
            radii[index] = _search(matrix, counts, probes * np.sqrt(counts))
    return radii


def _search(matrix: Complexes, counts: Floats, probes: Complexes) -> Floats:
    """Coordinate descent on the log of the mean squared term, which is convex in the log radii."""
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
    # Only ratios matter. This keeps the norms of the columns near what they were.
    radii: Floats = np.exp(logs)
    norms = counts * radii**2 @ np.abs(matrix) ** 2
    return radii / float(np.exp(np.log(_or_one(norms)).mean() / 2))
