"""Finds the repeated rows of matrices, and the repeated modes of outcomes."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._base.limits import MAX_PHOTONS
from .._base.types import Complexes, Floats, Indices, Ints

LOG_FACTORIALS = np.array([math.lgamma(s + 1) for s in range(MAX_PHOTONS + 1)])


def run_lengths(ordered: NDArray[np.integer]) -> Indices:
    """Counts the equal entries in each sorted row of an array (count, n).

    The result has the same shape. The last of each run of equal entries holds the run's length, and
    the others hold 0. For example, [3, 3, 5] gives [0, 2, 1].
    """
    count, n = ordered.shape
    last = np.ones((count, n), bool)
    last[:, :-1] = ordered[:, 1:] != ordered[:, :-1]
    ends = np.flatnonzero(last)
    run_sizes = ends + 1
    run_sizes[1:] -= ends[:-1] + 1
    lengths = np.zeros((count, n), np.intp)
    lengths[last] = run_sizes
    return lengths


def rows_with_repeats(ordered: NDArray[np.integer]) -> Indices:
    """Returns the indices of the sorted rows that hold some entry twice."""
    return np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(axis=1))


def log_mu(ordered: Ints) -> Floats:
    """Returns log mu for each row of sorted modes. With s_i photons in mode i, mu = prod_i s_i!."""
    logs = np.zeros(len(ordered))
    repeating = rows_with_repeats(ordered)
    if len(repeating):
        logs[repeating] = LOG_FACTORIALS[run_lengths(ordered[repeating])].sum(axis=1)
    return logs


def label_modes(ordered: Ints) -> Indices:
    """Gives each entry of sorted rows (count, n) the index of the first entry that equals it."""
    is_first = np.diff(ordered, axis=1, prepend=-1) != 0
    labels: Indices = np.maximum.accumulate(is_first * np.arange(ordered.shape[1]), axis=1)
    return labels


def label_rows(matrices: Complexes) -> Indices:
    """For a stack (batch, r, c), gives each row the index of the first row that equals it.

    Rows are matched by a hash and then compared, so a false match only leaves a repeat unused.
    """
    count, rows, columns = matrices.shape
    words = np.ascontiguousarray(matrices + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    salts = np.arange(1, 2 * columns + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (words ^ (words >> np.uint64(32))) * (salts | np.uint64(1))
    hashes = (mixed ^ (mixed >> np.uint64(29))).sum(axis=2)
    first = (hashes[:, :, None] == hashes[:, None, :]).argmax(axis=2)
    equal = (matrices[np.arange(count)[:, None], first] == matrices).all(axis=2)
    return np.where(equal, first, np.arange(rows))
