"""The regularities that tell events from the other numbers in a table."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.occupations import distinct_rows, photons_of
from .columns import Whole

RISE_BY_CHANCE = 4  # rows. Five counts are in rising order once in 120 times

_FIRST_ROWS = 2000


def rows_ascend(values: Whole) -> bool:
    """Whether each row is in order, as lists of modes mostly are."""
    return bool(((values[:, 1:] >= values[:, :-1]) | (values[:, 1:] < 0)).all())


def sums_agree(values: Whole) -> bool:
    """Whether all rows have one sum, as occupations have without loss."""
    if not len(values) or values.min(initial=0) < 0:
        return False
    return bool(np.ptp(values.sum(axis=1, dtype=np.int64)) == 0)


def is_orderly(values: Whole) -> bool:
    """Whether the rows have one of those two regularities."""
    return values.shape[1] > 1 and (sums_agree(values) or rows_ascend(values))


def rows_are_distinct(values: Whole) -> bool:
    """Whether no row occurs twice, as in a table of counts."""
    if len(values) > _FIRST_ROWS and not rows_are_distinct(values[:_FIRST_ROWS]):
        return False  # a list of events mostly repeats one early
    return len(distinct_rows(values)[0]) == len(values)


def counts_up(numbers: NDArray[Any]) -> bool:
    """Whether each number is one more than the last."""
    return bool((np.diff(numbers.astype(float)) == 1).all())


def rises(numbers: NDArray[Any]) -> bool:
    """Whether the numbers never fall and are not all alike, as times and ids do."""
    return len(numbers) > 1 and bool(
        (numbers[1:] >= numbers[:-1]).all() and numbers[-1] > numbers[0]
    )


def are_like_ids(numbers: NDArray[Any], values: Whole) -> bool:
    """Whether all differ, while neither they nor the rows are sorted as tables of counts are."""
    if len(numbers) <= RISE_BY_CHANCE or len(np.unique(numbers)) < len(numbers):
        return False
    if len(numbers) > 2 * RISE_BY_CHANCE and counts_up(np.sort(numbers)):
        return True
    return not (rises(numbers[::-1]) or rows_are_sorted(values))


def rows_are_sorted(values: Whole) -> bool:
    """Whether the rows follow each other in order, up or down, as no events in time do."""
    if not values.shape[1]:
        return False
    order = np.lexsort(values.T[::-1])
    return rises(order) or rises(order[::-1])


def is_photon_total(numbers: NDArray[Any], values: Whole) -> bool:
    """Whether each number is that of the photons in its row, as occupations or as modes."""
    if np.array_equal(numbers, photons_of(values)):
        return True
    return np.array_equal(numbers, values.sum(axis=1, dtype=np.int64))
