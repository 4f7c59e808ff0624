"""Tests for the regularities that distinguish events from the other numbers in a table."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.occupations import distinct_rows, photons_of
from .columns import WholeNumbers

MOST_ROWS_RISING_AT_RANDOM = 4  # five counts are in rising order once in 120 times

_FIRST_ROWS = 2000


def rows_ascend(values: WholeNumbers) -> bool:
    """Whether each row is in order, as lists of modes mostly are."""
    return bool(((values[:, 1:] >= values[:, :-1]) | (values[:, 1:] < 0)).all())


def sums_agree(values: WholeNumbers) -> bool:
    """Whether all rows have the same sum, as occupations have without loss."""
    if not len(values) or values.min(initial=0) < 0:
        return False
    return bool(np.ptp(values.sum(axis=1, dtype=np.int64)) == 0)


def is_regular(values: WholeNumbers) -> bool:
    """Whether the rows have several numbers, and either all ascend or all have the same sum."""
    return values.shape[1] > 1 and (sums_agree(values) or rows_ascend(values))


def rows_are_distinct(values: WholeNumbers) -> bool:
    """Whether no row occurs twice, as in a table of counts."""
    if len(values) > _FIRST_ROWS and not rows_are_distinct(values[:_FIRST_ROWS]):
        return False  # in a list of events, a repeat usually comes early
    return len(distinct_rows(values)[0]) == len(values)


def counts_up(numbers: NDArray[Any]) -> bool:
    """Whether each number is one more than the last."""
    return bool((np.diff(numbers.astype(float)) == 1).all())


def rises(numbers: NDArray[Any]) -> bool:
    """Whether the numbers never fall and are not all equal, as for times and ids."""
    return len(numbers) > 1 and bool(
        (numbers[1:] >= numbers[:-1]).all() and numbers[-1] > numbers[0]
    )


def look_like_ids(numbers: NDArray[Any], values: WholeNumbers) -> bool:
    """Whether all numbers differ, and neither they nor the rows are sorted as counts are."""
    if len(numbers) <= MOST_ROWS_RISING_AT_RANDOM or len(np.unique(numbers)) < len(numbers):
        return False
    if len(numbers) > 2 * MOST_ROWS_RISING_AT_RANDOM and counts_up(np.sort(numbers)):
        return True
    return not (rises(numbers[::-1]) or rows_are_sorted(values))


def rows_are_sorted(values: WholeNumbers) -> bool:
    """Whether the rows are sorted, up or down, which events in the order of time are not."""
    if not values.shape[1]:
        return False
    order = np.lexsort(values.T[::-1])
    return rises(order) or rises(order[::-1])


def is_photon_total(numbers: NDArray[Any], values: WholeNumbers) -> bool:
    """Whether each number is that of the photons in its row, as occupations or as modes."""
    if np.array_equal(numbers, photons_of(values)):
        return True
    return np.array_equal(numbers, values.sum(axis=1, dtype=np.int64))
