"""Converts between an outcome's two forms: each photon's mode, and the photons in each mode."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.memory import check_fits
from .._base.types import Indices, Ints

# Shots are converted a block at a time, so that temporary arrays stay small beside the result.
_BLOCK_SHOTS, _BLOCK_CELLS = 2**15, 2**16
_BYTES_PER_KEY = 170  # a tuple's header, and its slot in a dict that is being enlarged


def photons_of(modes: Ints) -> Indices:
    """Returns (shots,): the photons in each shot. An entry of -1 is no photon."""
    photons: Indices = np.count_nonzero(modes >= 0, axis=1)
    return photons


def occupations_of(modes: Ints, mode_count: int) -> Ints:
    """Returns (shots, mode_count): the photons in each mode. An entry of -1 is no photon."""
    check_fits(
        4 * len(modes) * mode_count,
        f"the occupations of {len(modes):,} shots in {mode_count:,} modes",
        "use .modes, or Sampler.batches",
    )
    occupations = np.zeros((len(modes), mode_count), np.int32)
    for first in range(0, len(modes), _BLOCK_SHOTS):
        block = slice(first, first + _BLOCK_SHOTS)
        shots = np.arange(len(modes[block]))
        for column in modes[block].T:
            occupations[block][shots, column] += column >= 0
    return occupations


def patterns_of(modes: Ints, mode_count: int) -> Iterator[tuple[int, ...]]:
    """Yields each shot's occupations as a tuple, in bounded memory."""
    step = 1 + _BLOCK_CELLS // (mode_count + 8)
    for first in range(0, len(modes), step):
        yield from map(tuple, occupations_of(modes[first : first + step], mode_count).tolist())


def counts_of(modes: Ints, mode_count: int) -> dict[tuple[int, ...], int]:
    """Returns how often each occupation tuple occurs among the shots, commonest first."""
    remedy = "count .modes, or a part of the shots"
    check_fits(len(modes) * (24 + 9 * modes.shape[1]), f"sorting {len(modes):,} shots", remedy)
    outcomes, counts = distinct_rows(modes)
    check_fits(
        len(outcomes) * (8 * mode_count + _BYTES_PER_KEY) + 12 * _BLOCK_CELLS,
        f"the counts of {len(outcomes):,} outcomes in {mode_count:,} modes",
        remedy,
    )
    order = np.argsort(-counts, kind="stable")
    outcomes, counts = outcomes[order], counts[order]
    return dict(zip(patterns_of(outcomes, mode_count), map(int, counts), strict=True))


def modes_of(occupations: NDArray[np.integer], most: int | None = None) -> Ints:
    """Returns (shots, photons): each shot's sorted modes, padded with -1.

    `occupations` is (shots, modes). A shot with more than `most` photons is cut to that many, so
    that it cannot fill the memory.
    """
    count, mode_count = occupations.shape
    flat = occupations.reshape(-1)
    filled = np.flatnonzero(flat != 0)  # the only scan of all the entries, most of which are 0
    shots, filled_modes = np.divmod(filled, max(1, mode_count))
    counts = flat[filled].astype(np.intp)
    photons = np.bincount(shots, counts, count).astype(np.intp)
    width = photons.max(initial=0)
    if most is not None and width > most:
        running_totals = np.minimum(occupations.cumsum(axis=1), most)
        return modes_of(np.diff(running_totals, axis=1, prepend=0))
    modes = np.full((count, width), -1, np.int32)
    modes[np.arange(width) < photons[:, None]] = np.repeat(filled_modes, counts)
    return modes


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """Returns the distinct rows, sorted, and their counts, far faster than ``numpy.unique``."""
    if rows.shape[1]:
        rows = rows[np.lexsort(rows.T[::-1])]
    first = np.ones(len(rows), bool)
    first[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return rows[first], np.diff(np.flatnonzero(first), append=len(rows))


def distinct_places(rows: NDArray[Any]) -> tuple[Indices, Indices]:
    """Groups equal rows.

    Returns:
        (groups,), the index of one row of each group; and (rows,), the group of each row.
    """
    order = np.lexsort(rows.T) if rows.size else np.arange(len(rows))
    first = np.ones(len(rows), bool)
    first[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), np.intp)
    numbers[order] = np.cumsum(first) - 1
    return order[first], numbers
