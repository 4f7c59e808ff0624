"""Counts the work and the memory of sweeps, from the zeros of a matrix and the order of its rows.

The *degree* of a state is the total of its counts over the open columns, and all the states in one
layer have the same degree. If all degrees together have N states, the largest layer has about
N / sqrt(2 pi variance), where the variance is that of the degree of a random state.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.binomial import log_factorials, most_successes
from .._base.errors import InputError
from .._base.memory import memory_bytes, size_text
from .._base.types import Floats, Indices, Ints, Mask
from .interfering import ColumnPhotons, InterferingPhotons
from .sweep_order import column_spans, independent_segments, over_open_columns

# In the plan's units of work. The vector engine and NumPy have about the same.
PRODUCT_WORK = 3.0  # of multiplying a state by one entry of a row
STEP_WORK = 400.0  # of a row in one traversal, however few the states

_STATE_BYTES = 16
_LOG_CAP = 300.0  # counts are capped at e to this power, so that no sum of them overflows
# Memory is not planned for a crowding of photons that is less probable than this. Such a shot would
# end in an error.
_RARE = 1e-12
_LEAST_MEAN = 1e-9  # a dimmer column counts as having this many photons
_GRID = 17  # the work is counted at this many stages; between them its log is nearly linear


class SweepCost(NamedTuple):
    """The work of a sweep, and the most bytes that it holds."""

    work: float
    bytes: float


def _exp(logs: Floats) -> Floats:
    return np.exp(np.minimum(logs, _LOG_CAP))


def _log_spread(variances: Floats) -> Floats:
    """Returns the log of the ratio of all states to the states of the most common degree."""
    return np.log(np.maximum(2 * np.pi * variances, 1)) / 2


def cost_of_matrix(
    used: Mask, ranks: Ints, row_repeats: Indices, repeats: Indices, minors: bool
) -> SweepCost:
    """Returns the cost of sweeping one matrix.

    Args:
        used: (r, c), which entries of its distinct rows and columns are not 0.
        ranks: (r,), the order of the rows.
        row_repeats, repeats: (r,) and (c,), how often each row and each column occurs.
        minors: whether the sweep gives the minors, and not the permanent.
    """
    count = int(ranks.max()) + 1
    first, last = column_spans(used, ranks)
    by_column = np.column_stack(
        [np.ones(len(repeats)), repeats, np.log1p(repeats), repeats * (repeats + 2) / 12]
    )
    steps = np.sort(ranks.repeat(row_repeats))
    width, capacity, log_all, variances = over_open_columns(by_column, first, last, count)[steps].T
    closing = np.bincount(last, repeats, count)
    degrees = np.arange(1, len(steps) + 1) - (closing.cumsum() - closing)[steps]

    # Far from the most common degree there are only as many states as ways to place a few photons,
    # or a few vacancies.
    few = np.minimum(degrees, capacity - degrees).clip(0).astype(np.intp)
    places = np.minimum(capacity, width + few).astype(np.intp)
    logs = log_factorials(places.max())
    log_placements = logs[places] - logs[few] - logs[places - few]
    states = _exp(np.minimum(log_placements, log_all - _log_spread(variances)))

    products = float(states @ (width * capacity / (width + capacity)))
    traversals = 2 if minors and count > 1 else 1
    saved = _saved_states(states, steps, last, count) if minors else 0
    work = traversals * (PRODUCT_WORK * products + STEP_WORK * len(steps))
    return SweepCost(work, _STATE_BYTES * (2 * traversals * float(states.max()) + saved))


def _saved_states(states: Floats, steps: Ints, last: Ints, count: int) -> float:
    """Returns how many states the two traversals store at the steps where columns close."""
    ends = np.searchsorted(steps, np.arange(count), side="right") - 1
    return float(states[ends[np.unique(last)]].sum())


class SweepOutline:
    """The cost of sweeps over photons chosen at random from an input, before any mode is drawn.

    Args:
        used: (m, c), the entries that are not 0.
        ranks: (m,), the order of the rows.
        repeats: (c,), the photons that each column can supply.
        intensities: (m,), in proportion to the mean photons in each mode.
    """

    def __init__(self, used: Mask, ranks: Ints, repeats: Ints, intensities: Floats) -> None:
        count = int(ranks.max()) + 1
        first, last = column_spans(used, ranks)
        self._supply = int(repeats.sum())
        self._repeats, kinds = self._kinds(repeats)
        self._open = over_open_columns(np.eye(len(self._repeats))[kinds], first, last, count)
        self._shares = np.bincount(ranks, intensities, count) / intensities.sum()
        segments = independent_segments(first, last, count)
        self._segment_shares = np.bincount(segments, self._shares)[segments]
        self._traversals = np.where(np.bincount(segments)[segments] > 1, 2, 1)
        self._closing_ranks = np.unique(last)

    def _kinds(self, repeats: Ints) -> tuple[Ints, Indices]:
        """Returns the repeats of each of the few kinds of column, and the kind of each column."""
        return np.unique(repeats, return_inverse=True)

    def _present(self, photons: Floats) -> Floats:
        """Returns (kinds, len(photons)): the mean photons in a column, among so many in all."""
        return self._repeats[:, None] * (photons / self._supply)

    def _means(self, photons: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the mean steps at each rank, the states per step, and the products per state.

        Each is (ranks, len(photons)).
        """
        present = self._present(photons)
        steps = self._shares[:, None] * photons
        log_all = np.minimum(self._open @ np.log1p(present), photons * math.log(2))
        variances = self._open @ (present * (present + 2) / 12)
        # Many steps at one rank go through all the degrees, and not only the most common.
        states = _exp(log_all - np.maximum(_log_spread(variances), np.log1p(steps)))
        return steps, states, self._open @ (present / (1 + present))

    def _traversal_works(self, photons: Floats) -> Floats:
        steps, states, products = self._means(photons)
        return steps * (PRODUCT_WORK * states * products + STEP_WORK)

    def permanent_work(self, photons: int) -> float:
        """Returns the mean work of an outcome's permanent."""
        return float(self._traversal_works(np.array([float(photons)])).sum())

    def stage_works(self, photons: int) -> tuple[Floats, Floats]:
        """Returns each stage's mean work for the ratios of the minors, and for the minors.

        Both arrays are indexed by stage, from 0 to `photons`.
        """
        grid = np.unique(np.rint(np.geomspace(1, photons, _GRID)))
        works = self._traversal_works(grid)
        ratios = (self._traversals * self._segment_shares) @ works + STEP_WORK * grid / 10
        minors = min(2, len(works)) * works.sum(axis=0)
        stages = np.arange(photons + 1)
        return (
            np.exp(np.interp(stages, grid, np.log(ratios))),
            np.exp(np.interp(stages, grid, np.log(minors))),
        )

    def most_bytes(
        self, photons: int, probability: float = 1, interfering: InterferingPhotons | None = None
    ) -> float:
        """Returns the memory for a sweep, if its photons crowd where the most columns are open.

        The sweep has at most this many `photons`, each of which is present with at most this
        `probability`. With unequal sources or ``detected``, `interfering` may allow fewer.
        """
        capacities = self._open @ self._repeats
        widest = round(capacities.max())
        share = min(1.0, probability * photons / self._supply)
        crowd = min(photons, most_successes(widest, share, _RARE))
        usual = probability * photons
        if interfering:
            crowd = min(crowd, interfering.most_among(widest, _RARE))
            usual = min(usual, interfering.most)
        present = self._repeats * np.minimum(1, crowd / capacities.clip(1))[:, None]
        return self._bytes(present, crowd, usual)

    def _bytes(self, present: Floats, crowd: int, usual: float) -> float:
        """Returns the memory for a sweep of the `usual` photons, of which a `crowd` is ever open.

        `present` is (ranks, kinds): the photons in each open column, if the crowd is at that rank.
        """
        log_all = np.minimum((self._open * np.log1p(present)).sum(axis=1), crowd * math.log(2))
        variances = (self._open * present * (present + 2) / 12).sum(axis=1)
        peak = float(_exp(log_all - _log_spread(variances)).max())
        if len(present) == 1:
            return _STATE_BYTES * 2 * peak
        states = self._means(np.array([float(usual)]))[1]
        return _STATE_BYTES * (4 * peak + float(states[self._closing_ranks].sum()))


class VaryingSweepOutline(SweepOutline):
    """The same, if a source may send several photons. `repeats` then counts the sources.

    The columns share the photons in proportion to their means, as far as each can hold them.
    """

    def __init__(
        self, used: Mask, ranks: Ints, repeats: Ints, intensities: Floats, photons: ColumnPhotons
    ) -> None:
        self._photons = photons
        super().__init__(used, ranks, repeats, intensities)

    def _kinds(self, repeats: Ints) -> tuple[Ints, Indices]:
        photons = self._photons
        means = photons.means.astype(np.float32).clip(_LEAST_MEAN)
        _, first, kinds, sizes = np.unique(
            np.column_stack([repeats, means, photons.most]), True, True, True, axis=0
        )
        # (kinds, scales): the photons in a column, as the light grows until all columns are full.
        scales = np.append(0, np.unique(photons.most[first] / means[first]))
        self._filling = np.minimum(photons.most[first, None], means[first, None] * scales)
        self._totals = sizes @ self._filling
        return repeats[first], kinds.ravel()

    def _present(self, photons: Floats) -> Floats:
        return np.array([np.interp(photons, self._totals, kind) for kind in self._filling])

    def most_bytes(
        self, photons: int, probability: float = 1, interfering: InterferingPhotons | None = None
    ) -> float:
        assert interfering is not None
        widest = round((self._open @ self._repeats).max())
        crowd = min(photons, interfering.most_among(widest, _RARE))
        # At each rank, the scale at which its open columns hold the crowd.
        steps = np.arange(len(self._totals))
        places = [np.interp(crowd, held, steps) for held in self._open @ self._filling]
        present = np.column_stack([np.interp(places, steps, kind) for kind in self._filling])
        return self._bytes(present, crowd, float(self._photons.means.sum()))


class TermOutlines:
    """Does what `SweepOutline` does, for the costliest of some terms of a superposition."""

    def __init__(self, outlines: list[SweepOutline]) -> None:
        self._outlines = outlines

    def stage_works(self, photons: int) -> tuple[Floats, Floats]:
        works = np.zeros((2, photons + 1))
        for outline in self._outlines:
            stages = min(photons, outline._supply)
            works[:, : stages + 1] = np.maximum(works[:, : stages + 1], outline.stage_works(stages))
        return works[0], works[1]

    def most_bytes(
        self, photons: int, probability: float = 1, interfering: InterferingPhotons | None = None
    ) -> float:
        return max(one.most_bytes(min(photons, one._supply), probability) for one in self._outlines)


def dense_work(repeats: Ints | Floats) -> float:
    """Returns the work of a sweep in which all columns are open at once."""
    counts = repeats.tolist()
    log_states = sum(map(math.log1p, counts))
    return PRODUCT_WORK * math.exp(min(log_states, _LOG_CAP)) * sum(t / (t + 1) for t in counts)


def memory_for_sweeps() -> float:
    """Returns the bytes that sweeps may use: half of the memory that this process may have."""
    return memory_bytes() / 2


def fits(size: float) -> bool:
    """Whether a sweep may hold this many bytes."""
    return size < 1e8 or size <= memory_for_sweeps()


def too_large(size: float) -> str:
    """Returns the sentence of an error that says why a sweep of this many bytes cannot help."""
    return (
        f"A sweep, which uses zeros and repeats, would need {size_text(size)} of memory and may "
        f"use {size_text(memory_for_sweeps())} here."
    )


def out_of_memory() -> InputError:
    """Returns the error for a sweep that turns out larger than its plan allowed for."""
    return InputError(
        f"a sweep needs more than the {size_text(memory_for_sweeps())} of memory that it may use "
        "here; use a machine with more memory, fewer photons or a shallower circuit."
    )
