"""The joint distribution of what some bins of modes report, from a grid of values of F.

F is the generating function of generating.py. Each axis of the grid is one of its variables, and is
of one of two kinds:

- A *circle* has equally spaced points around the origin. A Fourier transform along it gives the
  distribution of the number of photons in its modes.
- A *line* serves one detector with few pixels, P. It has only the points 0, 1/P, ..., 1, from which
  inclusion and exclusion give the distribution of the pixels that are hit. All lines are multiplied
  by one more circle, which separates their total number of photons.

Each total number of photons, or degree, is taken from a grid at a radius where that number is
typical. So even heavy loss costs no digits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.binomial import most_successes
from .._base.memory import memory_bytes
from .._base.types import Floats, Indices
from .._engines.selector import EngineSelector
from .._sums.scaled import ScaledValues
from .accuracy import ACCURACY
from .generating import MOST_WORK, GeneratingFunction, SourceTerms
from .pixels import inclusion_exclusion_weights, report_distribution
from .quadrature import roots_of_unity

_ROUNDING = 2e-16
_LEAST_ERROR = 1e-3 * _ROUNDING  # relative to the largest value of F


class _Effort(NamedTuple):
    """Settings by which a grid trades work for accuracy.

    Attributes:
        line_pixels: the most pixels of a detector that gets a line and not a circle. Inclusion and
            exclusion lose more digits with each pixel.
        error_growth: how many times larger a degree's error may be than at its best radius. The
            smaller this is, the fewer degrees can share a radius.
        radii: the number of radii that this usually takes, for estimating the work.
    """

    line_pixels: int
    error_growth: float
    radii: int


# Each of these is tried if the sums of the one before it cancelled too far.
_EFFORTS = _Effort(4, 300, 3), _Effort(4, 2, 9), _Effort(1, 2, 9)


class _Axis(NamedTuple):
    """One variable of the grid: a bin's photon-counting modes, or one mode with `pixels`."""

    modes: Indices
    pixels: float
    bin: int
    is_circle: bool


class DistributionGrid:
    """Computes the joint distribution of the photons that are reported in some bins.

    Args:
        sources: the experiment's terms of F.
        bins: disjoint arrays of output modes. All other modes are summed over.
        efforts: the settings to use, followed by those to fall back on.
    """

    def __init__(
        self, sources: SourceTerms, bins: Sequence[Indices], efforts: Sequence[_Effort] = _EFFORTS
    ) -> None:
        self._sources, self._bins = sources, bins
        self._effort, *self._later_efforts = efforts
        experiment = sources.experiment
        detectors = experiment.settings.detectors
        self._degree = sources.most_photons
        self._dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        pixels = detectors._pixels_by_mode(experiment.modes)
        axes = []
        for number, modes in enumerate(bins):
            counting = modes[pixels[modes] == np.inf]
            if len(counting):
                axes.append(_Axis(counting, math.inf, number, True))
            for mode in modes[pixels[modes] < np.inf]:
                is_circle = pixels[mode] > min(self._effort.line_pixels, self._degree)
                axes.append(_Axis(np.array([mode]), pixels[mode], number, is_circle))
        self._circles = [axis for axis in axes if axis.is_circle]
        self._lines = [axis for axis in axes if not axis.is_circle]
        self._observed = np.concatenate([np.zeros(0, np.intp), *bins])
        self._unobserved = np.setdiff1d(np.arange(experiment.modes), self._observed)

    @property
    def _circle_count(self) -> int:
        return len(self._circles) + bool(self._lines)

    @property
    def work(self) -> float:
        """The estimated work, or infinity if the grid would not fit in memory."""
        points = (self._degree + 1) ** self._circle_count
        points *= math.prod(int(axis.pixels) + 1 for axis in self._lines)
        with_dark = math.prod(self._max_report(axis) + 1 for axis in self._circles + self._lines)
        if max(80 * points, 32 * with_dark) > memory_bytes() / 2:
            return math.inf
        return float(self._effort.radii * points / 2 + 4 * self._degree) * self._sources.point_work

    def _max_report(self, axis: _Axis) -> int:
        """Returns the most photons that an axis's modes can report, with their dark counts."""
        return int(min(axis.pixels, self._degree + _most_dark(self._dark[axis.modes])))

    def distribution(self, selector: EngineSelector) -> tuple[Floats, Floats] | None:
        """Returns the probabilities and their estimated errors, each with an axis for each bin.

        It returns None if every grid within the work limit cancels too far for `ACCURACY`.
        """
        if not self._circle_count:
            return np.ones((1,) * len(self._bins)), np.zeros((1,) * len(self._bins))
        if found := self._arrival_distribution(selector):
            return self._binned(found[0]), self._binned(found[1])
        if not self._later_efforts:
            return None
        finer = DistributionGrid(self._sources, self._bins, self._later_efforts)
        return finer.distribution(selector) if finer.work <= MOST_WORK else None

    def _binned(self, probabilities: Floats) -> Floats:
        """Turns a result of `_arrival_distribution` into the distribution of the bins' reports."""
        axes = self._circles + self._lines
        for place, axis in enumerate(axes):
            probabilities = np.moveaxis(
                self._reported(np.moveaxis(probabilities, place, -1), axis), -1, place
            )
        shape = binned_shape(self._sources, self._bins)
        totals = [np.zeros((), np.intp)] * len(shape)
        each_axis: tuple[Indices, ...] = np.indices(probabilities.shape, sparse=True)
        for axis, reports in zip(axes, each_axis, strict=True):
            totals[axis.bin] = totals[axis.bin] + reports
        return add_up_totals(totals, probabilities, shape)

    def _reported(self, probabilities: Floats, axis: _Axis) -> Floats:
        """Applies the detectors of `axis`, with their dark counts, to the array's last axis."""
        if axis.is_circle and axis.pixels < math.inf:
            probabilities = probabilities @ report_distribution(axis.pixels, self._degree)
        size = self._max_report(axis) + 1
        probabilities = probabilities[..., :size]
        probabilities = np.pad(
            probabilities,
            [(0, 0)] * (probabilities.ndim - 1) + [(0, size - probabilities.shape[-1])],
        )
        transition = np.eye(size)  # [reports without the dark counts, with them]
        for dark_probability in self._dark[axis.modes][self._dark[axis.modes] > 0]:
            raised = transition * dark_probability * (1 - np.arange(size) / axis.pixels)
            transition -= raised
            transition[:, 1:] += raised[:, :-1]
        return probabilities @ transition

    def _arrival_distribution(self, selector: EngineSelector) -> tuple[Floats, Floats] | None:
        """Returns the distribution of each circle's photons and each line's hit pixels.

        It comes with its errors, and has no dark counts. None means that the errors are too large.
        """
        circles, length = self._circle_count, self._degree + 1
        degrees = np.asarray(sum(np.indices((length,) * circles, sparse=True)))
        lines = [int(axis.pixels) + 1 for axis in self._lines]
        photons, *hits = np.indices((length, *lines), sparse=True)
        possible = photons >= sum(hits)  # the last circle counts the photons of all lines
        shape = [length] * circles + lines
        probabilities, errors = np.zeros(shape), np.zeros(shape)
        for log_radius, log_bounds in self._radii(selector):
            coefficients, sizes, log_scale = self._coefficients(math.exp(log_radius), selector)
            coefficients = self._by_pixels_hit(coefficients, 1)
            estimate = (_ROUNDING * np.sqrt(self._by_pixels_hit(sizes**2, 2))).clip(_LEAST_ERROR)
            # A coefficient that is negative or impossible is pure rounding error, and so checks the
            # estimate.
            observed_errors = np.abs(coefficients - coefficients.clip(0) * possible)
            for degree, log_bound in log_bounds.items():
                has_degree, log_unit = degrees == degree, log_scale - degree * log_radius
                degree_errors = estimate * max(1, (observed_errors[has_degree] / estimate).max())
                worst = (degree_errors * np.broadcast_to(possible, shape)[has_degree]).max()
                if not math.log(worst) + log_unit < log_bound + math.log(ACCURACY / 10):
                    return None
                above_errors = np.where(
                    coefficients[has_degree] > degree_errors, coefficients[has_degree], 0
                )
                probabilities[has_degree] = above_errors * math.exp(log_unit)
                errors[has_degree] = degree_errors * math.exp(log_unit)
        if not lines:
            return probabilities, errors
        return (probabilities * possible).sum(axis=circles - 1), (errors * possible).sum(
            axis=circles - 1
        )

    def _by_pixels_hit(self, values: Floats, power: int) -> Floats:
        """Applies inclusion and exclusion along each line, which are the last axes.

        The weights are raised to the `power`, which is 2 for the variances of the values.
        """
        for place, axis in enumerate(self._lines, -len(self._lines)):
            pixels = int(axis.pixels)
            weights = [
                np.pad(math.comb(pixels, r) * inclusion_exclusion_weights(r), (0, pixels - r))
                ** power
                for r in range(pixels + 1)
            ]
            values = np.moveaxis(np.moveaxis(values, place, -1) @ np.transpose(weights), -1, place)
        return values

    def _coefficients(
        self, radius: float, selector: EngineSelector
    ) -> tuple[Floats, Floats, float]:
        """Evaluates F on the grid at one radius, and Fourier-transforms it along the circles.

        Returns:
            The coefficients, with an axis for each circle and then for each line; the largest |F|
            at each point of the lines; and the log of the factor by which both have been
            divided.
        """
        length, circles = self._degree + 1, self._circle_count
        # The last circle needs only its upper half, since the coefficients are real.
        values = [roots_of_unity(length)] * (circles - 1) + [
            roots_of_unity(length)[: length // 2 + 1]
        ]
        values += [np.arange(axis.pixels + 1) / axis.pixels + 0j for axis in self._lines]
        shape = tuple(map(len, values))
        sets = [axis.modes for axis in self._circles + self._lines]
        function = GeneratingFunction(self._sources, sets, self._unobserved)
        exponent = round(float(function.classical_logs(np.full(len(sets), radius))) / math.log(2))

        f_values = np.empty(math.prod(shape), np.complex128)
        for first in range(0, len(f_values), 2**16):
            places = np.unravel_index(np.arange(first, min(first + 2**16, len(f_values))), shape)
            z = np.column_stack(
                [axis_values[at] for axis_values, at in zip(values, places, strict=True)]
            )
            if self._lines:
                rotations = z[:, circles - 1 : circles]
                z = np.hstack([z[:, : circles - 1], rotations * z[:, circles:]])
            mantissas, powers = function.values(radius * z, selector).normalised()
            f_values[first : first + len(z)] = ScaledValues(mantissas, powers - exponent).plain()
        largest = float(np.abs(f_values).max())
        coefficients = np.fft.irfftn(
            f_values.reshape(shape).conj() / largest, [length] * circles, range(circles)
        )
        sizes = np.abs(f_values.reshape(shape)[(0,) * circles]) / largest  # where z is positive
        return coefficients, np.asarray(sizes), math.log(largest) + exponent * math.log(2)

    def _radii(self, selector: EngineSelector) -> list[tuple[float, dict[int, float]]]:
        """Chooses a few radii, such that every degree is accurate at one of them.

        Returns:
            For each radius, its log and a dict. The dict maps each degree that is taken from that
            radius to the log of a bound on its probability, against which its error is judged.
        """
        function = GeneratingFunction(self._sources, [self._observed], self._unobserved)
        degrees = np.arange(self._degree + 1)
        if self._sources.every_source_arrives and not len(self._unobserved):
            degrees = degrees[self._sources.photons :]

        # The candidates are the radii at which distinguishable photons have each degree as their
        # mean, and some smaller ones, because identical photons bunch.
        steps = np.array(sorted(np.arange(-80, function.max_log_radius, 0.5), key=abs))
        means = function.classical_means(np.exp(steps)[:, None])[:, 0]
        targets = degrees.clip(0.1, self._degree - 0.1)
        nearest = steps[np.abs(means[:, None] - targets).round(1).argmin(axis=0)]
        shifts = np.arange(0, 1 + math.log(1 + self._degree))
        logs = np.unique(nearest[:, None] - shifts)

        # F(R) / R^k bounds the probability of degree k, and is the scale of its rounding error.
        sizes = function.values(np.exp(logs)[:, None] + 0j, selector).log_sizes()
        bounds = sizes[:, None] - logs[:, None] * degrees
        least = bounds.min(axis=0)
        is_suitable = bounds <= least + math.log(self._effort.error_growth)
        chosen = []
        while is_suitable.any():
            best = int(is_suitable.sum(axis=1).argmax())
            degree_bounds = zip(
                degrees[is_suitable[best]].tolist(), least[is_suitable[best]].tolist(), strict=True
            )
            chosen.append((float(logs[best]), dict(degree_bounds)))
            is_suitable &= ~is_suitable[best]
        return chosen


def _most_dark(dark_probabilities: Floats) -> int:
    """Returns the most dark counts, in practice, of modes with these probabilities."""
    count = int(np.count_nonzero(dark_probabilities))
    return most_successes(count, float(dark_probabilities.max())) if count else 0


def binned_shape(sources: SourceTerms, bins: Sequence[Indices]) -> tuple[int, ...]:
    """Returns, for each bin, one more than the most photons that it can report."""
    experiment = sources.experiment
    detectors = experiment.settings.detectors
    pixels = detectors._pixels_by_mode(experiment.modes)
    dark = np.broadcast_to(detectors.dark_count, experiment.modes)
    most = (
        min(pixels[modes].sum(), sources.most_photons + _most_dark(dark[modes])) for modes in bins
    )
    return tuple(int(count) + 1 for count in most)


def add_up_totals(
    totals: Sequence[Indices], probabilities: Floats, shape: tuple[int, ...]
) -> Floats:
    """Returns the distribution of the bins' totals, as an array of this `shape`.

    `totals` has an array for each bin, with its total in each outcome. Each broadcasts against the
    outcomes' `probabilities`. Totals beyond the `shape` are dropped.
    """
    places, inside = np.zeros(probabilities.shape, np.intp), np.ones(probabilities.shape, bool)
    for bin_totals, size in zip(totals, shape, strict=True):
        places = places * size + bin_totals
        inside &= bin_totals < size
    flat = np.bincount(places[inside], probabilities[inside], math.prod(shape))
    return flat.reshape(shape).astype(float)
