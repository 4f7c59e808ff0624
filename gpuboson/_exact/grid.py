"""The joint law of some modes' reports from a grid of values of F.

generating.py defines F. Each axis of the grid is one variable. Where photons are counted it goes
round a *circle*, and a Fourier transform gives its coefficients. A detector of few pixels needs
only a *line* of points, one for each report; all lines then share one more circle, for their
degree. Each number of photons is read at a radius where it is typical, so loss costs no digits.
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
from .generating import MOST_WORK, GeneratingFunction, SourceDistributions
from .pixels import differences, report_distribution
from .rules import roots

_ROUNDING = 2e-16
_LEAST_ERROR = 1e-3 * _ROUNDING  # beside the largest value of F


class _Care(NamedTuple):
    """How a grid trades work for digits.

    Attributes:
        line_pixels: the most pixels of a detector that gets a line. Inclusion and exclusion lose
            digits with each.
        radius_loss: how many times worse than at its best radius a degree may be read.
        radii: how many that usually takes.
    """

    line_pixels: int
    radius_loss: float
    radii: int


_CARES = _Care(4, 300, 3), _Care(4, 2, 9), _Care(1, 2, 9)  # each is tried if the last cancelled


class _Axis(NamedTuple):
    """Modes that count photons together, or one mode with `pixels`."""

    modes: Indices
    pixels: float
    bin: int
    is_circle: bool


class Grid:
    """The joint law of the photons that each of some `bins` of modes reports."""

    def __init__(
        self, sources: SourceDistributions, bins: Sequence[Indices], cares: Sequence[_Care] = _CARES
    ) -> None:
        self._sources, self._bins = sources, bins
        self._care, *self._later_cares = cares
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
                is_circle = pixels[mode] > min(self._care.line_pixels, self._degree)
                axes.append(_Axis(np.array([mode]), pixels[mode], number, is_circle))
        self._circles = [axis for axis in axes if axis.is_circle]
        self._lines = [axis for axis in axes if not axis.is_circle]
        self._watched = np.concatenate([np.zeros(0, np.intp), *bins])
        self._unwatched = np.setdiff1d(np.arange(experiment.modes), self._watched)

    @property
    def _circle_count(self) -> int:
        return len(self._circles) + bool(self._lines)

    @property
    def work(self) -> float:
        """Infinite if the grid would not fit the memory."""
        points = (self._degree + 1) ** self._circle_count
        points *= math.prod(int(axis.pixels) + 1 for axis in self._lines)
        with_dark = math.prod(self._most_of(axis) + 1 for axis in self._circles + self._lines)
        if max(80 * points, 32 * with_dark) > memory_bytes() / 2:
            return math.inf
        return float(self._care.radii * points / 2 + 4 * self._degree) * self._sources.point_work

    def _most_of(self, axis: _Axis) -> int:
        return int(min(axis.pixels, self._degree + _most_dark(self._dark[axis.modes])))

    def law(self, selector: EngineSelector) -> tuple[Floats, Floats] | None:
        """Returns the law, with an axis for each bin, and about each entry's rounding error.

        It returns None if every grid within the limit of work cancels too far for `ACCURACY`.
        """
        if not self._circle_count:
            return np.ones((1,) * len(self._bins)), np.zeros((1,) * len(self._bins))
        if found := self._photon_distributions(selector):
            return self._binned(found[0]), self._binned(found[1])
        if not self._later_cares:
            return None
        finer = Grid(self._sources, self._bins, self._later_cares)
        return finer.law(selector) if finer.work <= MOST_WORK else None

    def _binned(self, law: Floats) -> Floats:
        """Turns a law of `_photon_distributions` into that of the bins' reports."""
        axes = self._circles + self._lines
        for place, axis in enumerate(axes):
            law = np.moveaxis(self._reported(np.moveaxis(law, place, -1), axis), -1, place)
        shape = binned_shape(self._sources, self._bins)
        totals = [np.zeros((), np.intp)] * len(shape)
        each_axis: tuple[Indices, ...] = np.indices(law.shape, sparse=True)
        for axis, reports in zip(axes, each_axis, strict=True):
            totals[axis.bin] = totals[axis.bin] + reports
        return add_up_totals(totals, law, shape)

    def _reported(self, law: Floats, axis: _Axis) -> Floats:
        """Turns the last axis from what the photons do into what is reported, with dark counts."""
        if axis.is_circle and axis.pixels < math.inf:
            law = law @ report_distribution(axis.pixels, self._degree)
        size = self._most_of(axis) + 1
        law = law[..., :size]
        law = np.pad(law, [(0, 0)] * (law.ndim - 1) + [(0, size - law.shape[-1])])
        step = np.eye(size)  # [reports without the dark counts, with them]
        for chance in self._dark[axis.modes][self._dark[axis.modes] > 0]:
            raised = step * chance * (1 - np.arange(size) / axis.pixels)
            step -= raised
            step[:, 1:] += raised[:, :-1]
        return law @ step

    def _photon_distributions(self, selector: EngineSelector) -> tuple[Floats, Floats] | None:
        """Returns the law of each circle's photons and each line's pixels hit, and its errors."""
        circles, length = self._circle_count, self._degree + 1
        degrees = np.asarray(sum(np.indices((length,) * circles, sparse=True)))
        lines = [int(axis.pixels) + 1 for axis in self._lines]
        photons, *hits = np.indices((length, *lines), sparse=True)
        possible = photons >= sum(hits)  # the last circle counts the photons of all lines
        shape = [length] * circles + lines
        law, errors = np.zeros(shape), np.zeros(shape)
        for log_radius, log_bounds in self._radii(selector):
            coefficients, sizes, log_scale = self._coefficients(math.exp(log_radius), selector)
            coefficients = self._by_pixels_hit(coefficients, 1)
            estimate = (_ROUNDING * np.sqrt(self._by_pixels_hit(sizes**2, 2))).clip(_LEAST_ERROR)
            # What is negative or impossible is rounding error, and so tests the estimate.
            seen = np.abs(coefficients - coefficients.clip(0) * possible)
            for degree, log_bound in log_bounds.items():
                own, log_unit = degrees == degree, log_scale - degree * log_radius
                own_errors = estimate * max(1, (seen[own] / estimate).max())
                worst = (own_errors * np.broadcast_to(possible, shape)[own]).max()
                if not math.log(worst) + log_unit < log_bound + math.log(ACCURACY / 10):
                    return None
                above_errors = np.where(coefficients[own] > own_errors, coefficients[own], 0)
                law[own] = above_errors * math.exp(log_unit)
                errors[own] = own_errors * math.exp(log_unit)
        if not lines:
            return law, errors
        return (law * possible).sum(axis=circles - 1), (errors * possible).sum(axis=circles - 1)

    def _by_pixels_hit(self, values: Floats, power: int) -> Floats:
        """Applies inclusion and exclusion along each line, which are the last axes.

        The weights are raised to the `power`, which is 2 for the variances of the values.
        """
        for place, axis in enumerate(self._lines, -len(self._lines)):
            pixels = int(axis.pixels)
            weights = [
                np.pad(math.comb(pixels, r) * differences(r), (0, pixels - r)) ** power
                for r in range(pixels + 1)
            ]
            values = np.moveaxis(np.moveaxis(values, place, -1) @ np.transpose(weights), -1, place)
        return values

    def _coefficients(
        self, radius: float, selector: EngineSelector
    ) -> tuple[Floats, Floats, float]:
        """Returns F's coefficients round the circles, at each point of the lines.

        It also returns F's largest value at each of those points, and the log of the unit of both.
        """
        length, circles = self._degree + 1, self._circle_count
        # The last circle needs only its upper half, since the coefficients are real.
        values = [roots(length)] * (circles - 1) + [roots(length)[: length // 2 + 1]]
        values += [np.arange(axis.pixels + 1) / axis.pixels + 0j for axis in self._lines]
        shape = tuple(map(len, values))
        sets = [axis.modes for axis in self._circles + self._lines]
        function = GeneratingFunction(self._sources, sets, self._unwatched)
        exponent = round(float(function.classical_logs(np.full(len(sets), radius))) / math.log(2))

        found = np.empty(math.prod(shape), np.complex128)
        for first in range(0, len(found), 2**16):
            places = np.unravel_index(np.arange(first, min(first + 2**16, len(found))), shape)
            z = np.column_stack([own[at] for own, at in zip(values, places, strict=True)])
            if self._lines:
                turns = z[:, circles - 1 : circles]
                z = np.hstack([z[:, : circles - 1], turns * z[:, circles:]])
            mantissas, powers = function.values(radius * z, selector).normalised()
            found[first : first + len(z)] = ScaledValues(mantissas, powers - exponent).plain()
        largest = float(np.abs(found).max())
        coefficients = np.fft.irfftn(
            found.reshape(shape).conj() / largest, [length] * circles, range(circles)
        )
        sizes = np.abs(found.reshape(shape)[(0,) * circles]) / largest  # where z is positive
        return coefficients, np.asarray(sizes), math.log(largest) + exponent * math.log(2)

    def _radii(self, selector: EngineSelector) -> list[tuple[float, dict[int, float]]]:
        """Returns the logs of a few radii, each with the degrees that are read at it.

        Each degree comes with the log of a bound on its chance, beside which its error is judged.
        """
        function = GeneratingFunction(self._sources, [self._watched], self._unwatched)
        degrees = np.arange(self._degree + 1)
        if self._sources.loses_none and not len(self._unwatched):
            degrees = degrees[self._sources.photons :]

        # Where distinguishable photons have each mean; and further in, since others bunch.
        steps = np.array(sorted(np.arange(-80, function.most_log_radius, 0.5), key=abs))
        means = function.classical_means(np.exp(steps)[:, None])[:, 0]
        targets = degrees.clip(0.1, self._degree - 0.1)
        nearest = steps[np.abs(means[:, None] - targets).round(1).argmin(axis=0)]
        shifts = np.arange(0, 1 + math.log(1 + self._degree))
        logs = np.unique(nearest[:, None] - shifts)

        # F(R) / R^k bounds the chance of degree k, and is the scale of its rounding error.
        sizes = function.values(np.exp(logs)[:, None] + 0j, selector).log_sizes()
        bounds = sizes[:, None] - logs[:, None] * degrees
        least = bounds.min(axis=0)
        serves = bounds <= least + math.log(self._care.radius_loss)
        chosen = []
        while serves.any():
            best = int(serves.sum(axis=1).argmax())
            own = zip(degrees[serves[best]].tolist(), least[serves[best]].tolist(), strict=True)
            chosen.append((float(logs[best]), dict(own)))
            serves &= ~serves[best]
        return chosen


def _most_dark(chances: Floats) -> int:
    """Returns the most dark counts that modes with these chances can have."""
    count = int(np.count_nonzero(chances))
    return most_successes(count, float(chances.max())) if count else 0


def binned_shape(sources: SourceDistributions, bins: Sequence[Indices]) -> tuple[int, ...]:
    """Returns, for each bin, one more than the most photons that it can report."""
    experiment = sources.experiment
    detectors = experiment.settings.detectors
    pixels = detectors._pixels_by_mode(experiment.modes)
    dark = np.broadcast_to(detectors.dark_count, experiment.modes)
    most = (min(pixels[own].sum(), sources.most_photons + _most_dark(dark[own])) for own in bins)
    return tuple(int(count) + 1 for count in most)


def add_up_totals(totals: Sequence[Indices], law: Floats, shape: tuple[int, ...]) -> Floats:
    """Returns the law of the bins' `totals`, which broadcast against that of the outcomes."""
    places, inside = np.zeros(law.shape, np.intp), np.ones(law.shape, bool)
    for own, size in zip(totals, shape, strict=True):
        places = places * size + own
        inside &= own < size
    return np.bincount(places[inside], law[inside], math.prod(shape)).reshape(shape).astype(float)
