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

The arrays have a leading axis, b, for the matrices of a block. Each matrix has its own radii.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.memory import memory_bytes
from .._base.types import Complexes, Floats, Indices, Mask
from .._engines.selector import EngineSelector
from .._sums.scaled import ScaledValues
from .accuracy import ACCURACY
from .bins import BinAxis, binned_shape, most_reported, reports_backwards, reports_in_bins
from .generating import MOST_WORK, GeneratingFunction, SourceTerms
from .pixels import inclusion_exclusion_weights
from .quadrature import roots_of_unity

_ROUNDING = 2e-16
_LEAST_ERROR = 1e-3 * _ROUNDING  # relative to the largest value of F
_BYTES_PER_ENTRY = 80
_NEAR_LOG_RADIUS = 12  # the search for radii goes further from 1 only if it must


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
EFFORTS = _Effort(4, 300, 3), _Effort(4, 2, 9), _Effort(1, 2, 9)


class _Radii(NamedTuple):
    """One radius for each matrix.

    Attributes:
        logs: (b,), the log of that radius.
        degrees: (b, degrees), whether each degree is taken from it.
        log_bounds: (b, degrees), the log of a bound on each degree's probability, against which its
            error is judged.
    """

    logs: Floats
    degrees: Mask
    log_bounds: Floats


class DistributionGrid:
    """Computes the joint distribution of the photons that are reported in some bins.

    Args:
        sources: the experiment's terms of F.
        bins: disjoint arrays of output modes. All other modes are summed over.
        efforts: the settings to use, followed by those to fall back on.
    """

    def __init__(
        self, sources: SourceTerms, bins: Sequence[Indices], efforts: Sequence[_Effort] = EFFORTS
    ) -> None:
        self._sources, self._bins = sources, bins
        self._finer: DistributionGrid | None = None  # on which `distribution` has fallen back
        self._effort, *self._later_efforts = efforts
        experiment = sources.experiment
        detectors = experiment.settings.detectors
        self._degree = sources.most_photons
        pixels = detectors._pixels_by_mode(experiment.modes)
        axes = []
        for number, modes in enumerate(bins):
            counting = modes[pixels[modes] == np.inf]
            if len(counting):
                axes.append(BinAxis(counting, math.inf, number, True))
            for mode in modes[pixels[modes] < np.inf]:
                counts_photons = pixels[mode] > min(self._effort.line_pixels, self._degree)
                axes.append(BinAxis(np.array([mode]), pixels[mode], number, counts_photons))
        self._circles = [axis for axis in axes if axis.counts_photons]
        self._lines = [axis for axis in axes if not axis.counts_photons]
        self._observed = np.concatenate([np.zeros(0, np.intp), *bins])
        self._unobserved = np.setdiff1d(np.arange(experiment.modes), self._observed)

    @property
    def _circle_count(self) -> int:
        return len(self._circles) + bool(self._lines)

    @property
    def _points(self) -> int:
        lines = math.prod(int(axis.pixels) + 1 for axis in self._lines)
        return int((self._degree + 1) ** self._circle_count * lines)

    @property
    def entries(self) -> int:
        """The memory that one matrix needs, in units of `_BYTES_PER_ENTRY`."""
        experiment, axes = self._sources.experiment, self._circles + self._lines
        with_dark = math.prod(most_reported(experiment, axis.modes) + 1 for axis in axes)
        return max(self._points, 2 * with_dark // 5)

    @property
    def work(self) -> float:
        """The estimated work of one matrix, or infinity if its grid would not fit in memory."""
        if _BYTES_PER_ENTRY * self.entries > memory_bytes() / 2:
            return math.inf
        points = self._effort.radii * self._points / 2 + 4 * self._degree
        return float(points) * self._sources.point_work

    def distribution(self, selector: EngineSelector) -> tuple[Floats, Floats] | None:
        """Returns a single matrix's probabilities and their errors, with an axis for each bin.

        It returns None if every grid within the work limit cancels too far for `ACCURACY`.
        """
        probabilities, errors, (is_accurate,) = self._arrival_distribution(selector)
        if is_accurate:
            shape = binned_shape(self._sources.experiment, self._bins)
            return self._binned(probabilities).reshape(shape), self._binned(errors).reshape(shape)
        if not self._later_efforts:
            return None
        self._finer = finer = DistributionGrid(self._sources, self._bins, self._later_efforts)
        return finer.distribution(selector) if finer.work <= MOST_WORK else None

    def distributions_of_block(self, selector: EngineSelector) -> Floats:
        """Returns (b, entries): each matrix's flattened probabilities, by the first effort alone.

        They are NaN for a matrix whose sums cancel too far.
        """
        probabilities, _, is_accurate = self._arrival_distribution(selector)
        probabilities[~is_accurate] = 0
        found = self._binned(probabilities)
        found[~is_accurate] = np.nan
        return found

    def weighted_points(
        self, cotangents: Floats, selector: EngineSelector
    ) -> Iterator[tuple[GeneratingFunction, Complexes, Complexes, Indices]]:
        """Transposes a `distribution` that has succeeded, where each bin has one mode.

        Yields:
            F; points, (1, points, variables); their weights, (1, points); and (1,), the exponent of
            two that multiplies those. The real parts of these weighted sums of F add up to the sum
            of the `cotangents` times the probabilities.
        """
        if self._finer:
            yield from self._finer.weighted_points(cotangents, selector)
            return
        circles, length, axes = self._circle_count, self._degree + 1, self._circles + self._lines
        lengths = [length if axis.counts_photons else int(axis.pixels) + 1 for axis in axes]
        cotangents = reports_backwards(self._sources.experiment, axes, lengths, cotangents)
        if self._lines:
            cotangents = np.expand_dims(cotangents, circles - 1)
        cotangents = self._by_pixels_hit(cotangents * self._possible(), 1, transposed=True)
        degrees = sum(np.indices(cotangents.shape, sparse=True)[:circles])
        # A point of the last circle's upper half stands for its conjugate too.
        copies = np.where(2 * np.arange(length // 2 + 1) % length, 2, 1)
        copies = copies.reshape(-1, *[1] * len(self._lines)) / length**circles
        function, photons = self._function(None), self._sources.photons
        for (log_radius,), (is_taken,), _ in self._radii(selector):
            if photons and self._sources.every_source_arrives[0]:
                # Losing one photon then has no probability, but it has a derivative.
                is_taken = is_taken.copy()
                is_taken[photons - 1] = is_taken[photons]
            logs = np.where(is_taken, -log_radius * np.arange(length), -np.inf)
            exponent = round(logs.max() / math.log(2))
            units = np.pad(np.exp(logs - exponent * math.log(2)), (0, (circles - 1) * length))
            weights = np.fft.rfftn(cotangents * units[degrees], axes=range(circles)) * copies
            for part, z in self._points_on_unit_circles():
                own = weights.reshape(1, -1)[:, part]
                yield function, math.exp(log_radius) * z[None], own, np.array([exponent])

    def _binned(self, probabilities: Floats) -> Floats:
        """Turns a result of `_arrival_distribution` into one of `add_up_totals` for the bins."""
        axes = self._circles + self._lines
        return reports_in_bins(self._sources.experiment, self._bins, axes, probabilities)

    def _arrival_distribution(self, selector: EngineSelector) -> tuple[Floats, Floats, Mask]:
        """Computes the distribution of each circle's photons and each line's hit pixels.

        Returns:
            That distribution, which has no dark counts; its errors; and (b,), whether they are
            small enough. Where they are not, the other results mean nothing.
        """
        count, circles, length = len(self._sources.isometries), self._circle_count, self._degree + 1
        is_accurate = np.ones(count, bool)
        if not circles:
            return np.ones(count), np.zeros(count), is_accurate
        shape = self._possible().shape
        # Below, all the circles are flattened into one axis, and all the lines into another.
        degrees = np.ravel(sum(np.indices((length,) * circles, sparse=True)))
        possible = self._possible().reshape(len(degrees), -1)
        probabilities, errors = np.zeros((2, count, *possible.shape))
        for radii in self._radii(selector):
            (owners,) = np.nonzero(is_accurate & radii.degrees.any(axis=1))
            if not len(owners):
                break
            log_radii, is_taken = radii.logs[owners], radii.degrees[owners]
            coefficients, sizes, log_scales = self._coefficients(owners, log_radii, selector)
            coefficients = self._by_pixels_hit(coefficients, 1).reshape(-1, *possible.shape)
            estimates = (_ROUNDING * np.sqrt(self._by_pixels_hit(sizes**2, 2))).clip(_LEAST_ERROR)
            estimates = estimates.reshape(len(owners), 1, -1)
            for degree in np.flatnonzero(is_taken.any(axis=0)).tolist():
                (chosen,), (places,) = (
                    np.nonzero(is_taken[:, degree]),
                    np.nonzero(degrees == degree),
                )
                values, estimate = coefficients[chosen[:, None], places], estimates[chosen]
                # A coefficient that is negative or impossible is pure rounding error, and so checks
                # the estimate.
                observed = np.abs(values - values.clip(0) * possible[places]) / estimate
                degree_errors = estimate * observed.max(axis=(1, 2), keepdims=True, initial=1)
                degree_errors = degree_errors * possible[places]
                log_units = log_scales[chosen] - degree * log_radii[chosen]
                log_worst = np.log(degree_errors.max(axis=(1, 2))) + log_units
                is_small = log_worst < radii.log_bounds[owners[chosen], degree] + math.log(
                    ACCURACY / 10
                )
                is_accurate[owners[chosen]] &= is_small
                units = np.exp(np.where(is_small, log_units, 0))[:, None, None]
                targets = owners[chosen, None], places
                probabilities[targets] = (
                    values * (possible[places] & (values > degree_errors)) * units
                )
                errors[targets] = degree_errors * units
        probabilities, errors = probabilities.reshape(count, *shape), errors.reshape(count, *shape)
        if self._lines:
            probabilities, errors = probabilities.sum(axis=circles), errors.sum(axis=circles)
        return probabilities, errors, is_accurate

    def _possible(self) -> Mask:
        """Returns whether the photons can hit the pixels, with an axis for each circle and line."""
        length, lines = self._degree + 1, [int(axis.pixels) + 1 for axis in self._lines]
        photons, *hits = np.indices((length, *lines), sparse=True)
        # The last circle counts the photons of all lines.
        return np.broadcast_to(photons >= sum(hits), [length] * self._circle_count + lines)

    def _by_pixels_hit(self, values: Floats, power: int, transposed: bool = False) -> Floats:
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
            matrix = np.array(weights) if transposed else np.transpose(weights)
            values = np.moveaxis(np.moveaxis(values, place, -1) @ matrix, -1, place)
        return values

    def _coefficients(
        self, owners: Indices, log_radii: Floats, selector: EngineSelector
    ) -> tuple[Floats, Floats, Floats]:
        """Evaluates F on the grid, and Fourier-transforms it along the circles.

        `owners` has some of the matrices, and `log_radii` the radius of each.

        Returns:
            For each of those matrices: the coefficients, with an axis for each circle and then for
            each line; the largest |F| at each point of the lines; and the log of the factor by
            which both have been divided.
        """
        length, circles = self._degree + 1, self._circle_count
        shape, function = tuple(map(len, self._axis_values())), self._function(owners)
        radii = np.exp(log_radii)[:, None, None]
        log_classical = function.classical_logs(radii.repeat(len(function.variables), axis=2))
        exponents = np.rint(log_classical / math.log(2)).astype(np.int64)

        f_values = np.empty((len(owners), math.prod(shape)), np.complex128)
        for part, z in self._points_on_unit_circles():
            mantissas, powers = function.values(radii * z, selector).normalised()
            f_values[:, part] = ScaledValues(mantissas, powers - exponents).plain()
        largest = np.abs(f_values).max(axis=1, keepdims=True)
        f_values = (f_values.conj() / largest).reshape(-1, *shape)
        coefficients = np.fft.irfftn(f_values, [length] * circles, range(1, circles + 1))
        sizes = np.abs(f_values[(slice(None), *[0] * circles)])  # where z is positive
        return coefficients, sizes, (np.log(largest) + exponents * math.log(2))[:, 0]

    def _function(self, owners: Indices | None) -> GeneratingFunction:
        sets = [axis.modes for axis in self._circles + self._lines]
        return GeneratingFunction(self._sources, sets, self._unobserved, owners)

    def _axis_values(self) -> list[Complexes]:
        roots = roots_of_unity(self._degree + 1)
        # The last circle needs only its upper half, since the coefficients are real.
        circles = [roots] * (self._circle_count - 1) + [roots[: len(roots) // 2 + 1]]
        return circles + [np.arange(axis.pixels + 1) / axis.pixels + 0j for axis in self._lines]

    def _points_on_unit_circles(self) -> Iterator[tuple[slice, Complexes]]:
        """Yields parts of the flattened grid at the radius 1, with their z, (points, variables)."""
        values, circles = self._axis_values(), self._circle_count
        shape = tuple(map(len, values))
        points = math.prod(shape)
        for first in range(0, points, 2**16):
            places = np.unravel_index(np.arange(first, min(first + 2**16, points)), shape)
            z = np.column_stack([of_axis[at] for of_axis, at in zip(values, places, strict=True)])
            if self._lines:
                rotations = z[:, circles - 1 : circles]
                z = np.hstack([z[:, : circles - 1], rotations * z[:, circles:]])
            yield slice(first, first + len(z)), z

    def _radii(self, selector: EngineSelector) -> Iterator[_Radii]:
        """Chooses a few radii for each matrix, such that every degree is accurate at one."""
        function = GeneratingFunction(self._sources, [self._observed], self._unobserved)
        degrees = np.arange(self._degree + 1)
        all_arrive = self._sources.every_source_arrives & (not len(self._unobserved))
        least_degrees = self._sources.photons * all_arrive[:, None]

        # The candidates are the radii at which distinguishable photons have each degree as their
        # mean, and some smaller ones, because identical photons bunch.
        targets = np.maximum(degrees, least_degrees).clip(0.1, self._degree - 0.1)
        shifts = np.arange(0, 1 + math.log(1 + self._degree))
        logs = _nearest_log_radii(function, targets)[:, :, None] - shifts
        logs = _distinct_in_each_row(logs.reshape(len(logs), -1))

        # F(R) / R^k bounds the probability of degree k, and is the scale of its rounding error.
        sizes = function.values(np.exp(logs)[:, :, None] + 0j, selector).log_sizes()
        bounds = sizes[:, :, None] - logs[:, :, None] * degrees
        least = bounds.min(axis=1)
        is_suitable = bounds <= least[:, None] + math.log(self._effort.error_growth)
        is_suitable &= (degrees >= least_degrees)[:, None]
        while is_suitable.any():
            best = np.arange(len(logs)), is_suitable.sum(axis=2).argmax(axis=1)
            yield _Radii(logs[best], is_suitable[best], least)
            is_suitable &= ~is_suitable[best][:, None]


def _nearest_log_radii(function: GeneratingFunction, targets: Floats) -> Floats:
    """Returns the log radius at which the classical mean is nearest to each of the `targets`.

    Both are (b, degrees). The logs are multiples of 1/2, and as small as the means allow.
    """
    nearest = np.empty(targets.shape)
    pending = np.arange(len(targets))
    for lowest, highest in (
        (-_NEAR_LOG_RADIUS, _NEAR_LOG_RADIUS),
        (-80, function.max_log_radius.max()),
    ):
        steps = np.arange(lowest, highest, 0.5)
        steps = steps[np.argsort(np.abs(steps), kind="stable")]
        # Beyond its largest radius, each matrix repeats the last step within it.
        logs = np.minimum(steps, np.ceil(2 * function.max_log_radius[:, None] - 1) / 2)
        means = function.classical_means(np.exp(logs)[:, :, None])
        places = np.abs(means - targets[:, None]).round(1).argmin(axis=1)
        nearest[pending] = np.take_along_axis(logs, places, axis=1)[pending]
        encloses = (means.min(axis=(1, 2)) < targets[:, 0] + 0.11) & (
            means.max(axis=(1, 2)) >= targets[:, -1]
        )
        if not len(pending := pending[~encloses[pending]]):
            break
    return nearest


def _distinct_in_each_row(values: Floats) -> Floats:
    """Returns each row's distinct values in ascending order, padded with repeats of the largest."""
    values = np.sort(values, axis=1)
    is_repeat = np.zeros(values.shape, bool)
    is_repeat[:, 1:] = values[:, 1:] == values[:, :-1]
    width = (~is_repeat).sum(axis=1).max()
    return np.sort(np.where(is_repeat, values[:, -1:], values), axis=1)[:, :width]
