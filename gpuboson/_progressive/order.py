"""The order in which progressive sampling measures the rows, and the row at which a column enters.

A seed's shots depend on both, so these rules can never change. docs/random-stream.md states them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints, Mask

LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-13, 1e-6
# The squared norms of the columns show the rounding of a matrix. Its blocks have spurious singular
# values of a few times that size.
_TOLERANCE_PER_DEFECT = 10
# The given order is left only for a clear gain. No symmetric circuit ties at an irrational ratio.
_LEAST_GAIN = math.sqrt(2)
# A row with no larger entry is faint. Few columns reach the far end of a loop's tail, and yet a
# search that started there would go backwards in time.
_FAINT = math.pi / 100


class OrderedMatrix(NamedTuple):
    """A matrix with its rows in the order of measurement, and its columns in the order of entry.

    Attributes:
        entries: (rows, c). It is real if the matrix is.
        rows: (rows,), the number that each row has in the interferometer.
        columns: (c,), the same for each column.
        entry: (c,), ascending: the first of these rows that each column reaches, or their number if
            it reaches none.
        occupations: (c,), the most photons in each column or, with `pairs`, their mean.
        is_lossy: whether the columns need loss modes to become an isometry.
        tolerance: an amplitude up to this size counts as 0.
        pairs: (c,), if a source may send several photons, the mean of t (t - 1) for each column's
            number t.
    """

    entries: Complexes
    rows: Indices
    columns: Indices
    entry: Indices
    occupations: Ints | Floats
    is_lossy: bool
    tolerance: float
    pairs: Floats | None = None

    def in_flight(self, weights: Floats | Ints) -> Floats:
        """Returns (rows,): the light that has entered and will reach this row or a later one.

        Column j counts `weights[j]` times.
        """
        return _in_flight(np.abs(self.entries) ** 2, self.entry, weights)


def put_in_order(
    matrix: Complexes, output_rows: int, occupations: Ints, is_lossy: bool
) -> OrderedMatrix:
    """Returns the matrix in its given order, unless another keeps far less light in flight.

    Args:
        matrix: (rows, c), the output rows. They may be followed by as many again, with the light
            that each one's detector misses.
        output_rows: the number of the output rows.
        occupations: (c,), the most photons in each column.
        is_lossy: whether the matrix is only a part of an isometry.
    """
    rows = np.arange(len(matrix)).reshape(-1, output_rows).T.ravel()
    squares = np.abs(matrix[rows]) ** 2
    defect = 0.0 if is_lossy else float(np.abs(squares.sum(axis=0) - 1).max(initial=0))
    tolerance = min(max(LEAST_TOLERANCE, _TOLERANCE_PER_DEFECT * defect), _MOST_TOLERANCE)
    reached = squares > tolerance**2

    entry = _first_rows(reached)
    other = _greedy_order(reached, squares.max(axis=1, initial=0) <= _FAINT**2)
    other_entry = _first_rows(reached[other])
    given_flight = _in_flight(squares, entry, occupations).sum()
    if given_flight > _LEAST_GAIN * _in_flight(squares[other], other_entry, occupations).sum():
        rows, entry = rows[other], other_entry
    columns = np.argsort(entry, kind="stable")
    real_if_possible: Any = matrix if matrix.imag.any() else matrix.real
    entries = real_if_possible[np.ix_(rows, columns)]
    return OrderedMatrix(
        entries, rows, columns, entry[columns], occupations[columns], is_lossy, tolerance
    )


def _first_rows(reached: Mask) -> Indices:
    return np.where(reached.any(axis=0), reached.argmax(axis=0), len(reached))


def _in_flight(squares: Floats, entry: Indices, weights: Floats | Ints) -> Floats:
    entering = np.bincount(entry, squares.sum(axis=0) * weights, len(squares) + 1)[:-1]
    leaving = (squares * weights).sum(axis=1)
    flight: Floats = (entering - leaving).cumsum() + leaving
    return flight.clip(0)


def _greedy_order(reached: Mask, is_faint: Mask) -> Indices:
    """Takes in turn the row that needs the fewest new columns to enter, the first among equals.

    A faint row that needs any comes after all others.
    """
    by_column = np.ascontiguousarray(reached.T)
    missing = np.count_nonzero(reached, axis=1)
    waiting = np.ones(len(by_column), bool)
    handicap = len(by_column) * is_faint
    taken = 3 * len(by_column) + 1  # a row that is taken never again seems to need the fewest
    order: list[int] = []
    while True:
        ready = np.flatnonzero(missing == 0)
        missing[ready] = taken
        order += ready.tolist()
        if len(order) == len(reached):
            return np.array(order, np.intp)
        entering = reached[(missing + handicap).argmin()] & waiting
        waiting ^= entering
        missing -= by_column[entering].sum(axis=0)
