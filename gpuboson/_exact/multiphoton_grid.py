"""The distribution over some bins, for sources of several identical photons.

It has the circles and lines of grid.py. But multiphoton_generating.py gives each total of survivors
by itself. So the lines need no circle of their own, and one radius, 1, serves all the totals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base.memory import memory_bytes
from .._base.types import Floats, Indices, Mask
from .._engines.selector import EngineSelector
from .accuracy import ACCURACY
from .bins import most_reported
from .few_detectors import MOST_BINS
from .generating import Points
from .grid import EFFORTS, DistributionGrid
from .multiphoton import Total, survivors
from .multiphoton_generating import MultiphotonTerms
from .quadrature import roots_of_unity

_ROUNDING = 1e-15  # of a value, relative to its total's share of F where z is positive
_BYTES_PER_ENTRY = 64


class MultiphotonGrid(DistributionGrid):
    """Does `DistributionGrid.distribution` for one matrix and the inputs up to a cut."""

    _sources: MultiphotonTerms

    def __init__(self, sources: MultiphotonTerms, bins: Sequence[Indices]) -> None:
        super().__init__(sources, bins, EFFORTS[:1])
        experiment = sources.experiment
        hides_photons = len(self._unobserved) or self._lines or experiment.rows > experiment.modes
        # If the circles count every survivor, the first one's photons follow from the others'.
        self._implied = int(not hides_photons)

    @property
    def _shape(self) -> list[int]:
        """The points of each axis. The last circle needs only its upper half."""
        length, circles = self._degree + 1, len(self._circles) - self._implied
        lines = [int(axis.pixels) + 1 for axis in self._lines]
        return [length] * (circles - 1) + [length // 2 + 1] * (circles > 0) + lines

    @property
    def work(self) -> float:
        experiment, axes = self._sources.experiment, self._circles + self._lines
        if len(axes) >= MOST_BINS - 1:
            return math.inf
        points = math.prod(self._shape)
        with_dark = math.prod(most_reported(experiment, axis.modes) + 1 for axis in axes)
        if _BYTES_PER_ENTRY * max(points * (self._degree + 1), with_dark) > memory_bytes() / 2:
            return math.inf
        return points * self._sources.point_work / (1 if self._circles else 2)

    def _values(self) -> Points:
        """Returns each total's share of F on the grid. The totals are the first axis."""
        shape, circles = self._shape, len(self._circles) - self._implied
        axes: list[Points] = [roots_of_unity(self._degree + 1)] * circles
        axes += [np.arange(axis.pixels + 1) / axis.pixels for axis in self._lines]
        function, parts = self._function(None), []
        for first in range(0, math.prod(shape), 2**16):
            numbers = np.arange(first, min(first + 2**16, math.prod(shape)))
            places = list(np.unravel_index(numbers, [1, *shape]))[1:]
            z = np.column_stack(
                [np.ones((len(numbers), self._implied)), *map(np.take, axes, places)]
            )
            for _, n, _ in function.blocks_of_n(z[None]):
                parts.append(self._sources.by_total(function.survival, n, not circles)[0])
        return np.concatenate(parts).T.reshape(-1, *shape)

    def _arrival_distribution(self, selector: EngineSelector) -> tuple[Floats, Floats, Mask]:
        length, circles = self._degree + 1, len(self._circles) - self._implied
        values = self._values()
        sizes = np.abs(values[(slice(None), *[slice(1)] * circles)])  # where z is positive
        if circles:
            values = np.fft.irfftn(values.conj(), [length] * circles, range(1, circles + 1))
        values = self._by_pixels_hit(values, 1)
        indices: tuple[Indices, ...] = np.indices(values.shape, sparse=True)
        totals, *reports = indices
        is_possible = np.broadcast_to(totals >= sum(reports), values.shape)
        shares = Total(survivors(self._sources.experiment)).weights[totals]
        # Interference may reduce the values to rounding noise, but not their errors.
        errors = _ROUNDING * np.sqrt(self._by_pixels_hit(np.maximum(sizes, 1e-3 * shares) ** 2, 2))
        # A coefficient that is negative or impossible is pure rounding error, and so checks the
        # estimate.
        observed = np.abs(values - values.clip(0) * is_possible) / errors.clip(1e-300)
        errors = errors * observed.max(tuple(range(1, values.ndim)), keepdims=True, initial=1)
        is_accurate = (errors <= ACCURACY / 10 * shares + 1e-300).all(keepdims=True).ravel()
        both = np.array([values * (values > errors), np.broadcast_to(errors, values.shape)])
        both *= is_possible
        if not self._implied:
            probabilities, errors = both.sum(axis=1, keepdims=True)
            return probabilities, errors, is_accurate
        with_first = np.broadcast_to(totals + sum(reports), values.shape)
        both = np.take_along_axis(both, with_first.clip(None, length - 1)[None], axis=1)
        probabilities, errors = (both * (with_first < length))[:, None]
        return probabilities, errors, is_accurate
