"""The first two moments of the clicks that threshold and pixel detectors report.

They come from the generating function F of generating.py. A pixel clicks unless no photon comes to
it, so a mode with P pixels reports P (1 - F(1 - 1/P)) clicks on average. A second moment is a
similar sum for two pixels.

For a dim mode those sums cancel, because F is close to 1. They are then written as weighted sums of
the Taylor coefficients of F in w = z - 1, which a Fourier transform gets from values on a circle
around z = 1.

Each value of F is a permanent or, if that is cheaper, a quadrature of phase_space.py.
"""

from __future__ import annotations

import abc
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.text import counted
from .._base.types import Complexes, Floats, Indices, Mask
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.stack import blocks_of
from .accuracy import ACCURACY
from .generating import MOST_WORK, GeneratingFunction, SourceTerms, check_work_of_each
from .low_rank import ONE_VISIBILITY, LowRankSources
from .phase_space import generating_values, rounding_error, value_work
from .quadrature import roots_of_unity

# The features that `ClickMoments` handles, with its subclass in multiphoton_clicks.py. With clicks,
# collision_free rejects nothing.
CLICK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers efficiency dark_count threshold pixels collision_free",
)

# The coefficient of w^k is at most the k-th power of a mode's mean photon number. The circle's
# radius is `_DIM_LIMIT` divided by that mean, so the higher powers, which so few points cannot tell
# from the lower ones, add less than 1e-13.
_DIM_LIMIT, _CIRCLE_POINTS = 0.02, 8
_LEAST_MEAN = 1e-150  # a dimmer mode's circle would overflow

_LEAST_QUADRATURE_PHOTONS = 9  # with fewer, planning it takes longer than the permanents
_SINGLE_TOLERANCE = 1e-18  # a rule for one mode is so short that it may as well be exact
_MOST_PAIR_TOLERANCE = 1e-11  # this leaves even the dimmest pair's covariance digits of its own
_BRIGHT_MARGIN = 20  # a pair's sum has four values, and must keep within half of `ACCURACY`
_SAMPLE_SIZE = 12


class _ModeRules(NamedTuple):
    """Quadrature rules that turn values of F into the moments of some modes' reports r.

    Attributes:
        w: (count, points), the values of z - 1 in each mode at which F is needed.
        mean: (count, points), the weights that give E[r].
        pairs: (count, points), the weights that give E[r (r - 1)].
    """

    w: Complexes
    mean: Complexes
    pairs: Complexes


class ClickSums(NamedTuple):
    """Weighted sums of values of F, each in one mode or in two. All other modes have z = 1.

    Attributes:
        owners: (count,), the matrix of each sum.
        modes: (count, 1 or 2), its modes.
        w: (count, points, 1 or 2), its values of z - 1 in them.
        weights: (count, points). For one mode it has a first axis, for E[r] and E[r (r - 1)].
        tolerances: (count,), an error of the values that would be negligible.
    """

    owners: Indices
    modes: Indices
    w: Complexes
    weights: Complexes
    tolerances: Floats


def _bright_rules(pixels: Floats, with_pairs: bool) -> _ModeRules:
    """Returns the rules of modes with these `pixels`, (count, 1)."""
    # Only the pairs of a detector with several pixels need the third point.
    points = 3 if with_pairs and (pixels > 1).any() else 2
    return _ModeRules(
        (-np.arange(points) / pixels).clip(-1).astype(np.complex128),
        pixels * np.array([1, -1, 0j])[:points],
        pixels * (pixels - 1) * np.array([1, -2, 1 + 0j])[:points],
    )


def _dim_rules(pixels: Floats, mean_arrivals: Floats) -> _ModeRules:
    """Returns the rules of dim modes. Both arguments are (count, 1)."""
    share, radius = 1 / pixels, _DIM_LIMIT / np.maximum(mean_arrivals, _LEAST_MEAN)
    k = np.arange(2, _CIRCLE_POINTS)
    powers = (-share / radius) ** (k - 2) / radius**2
    weights = np.zeros((2, len(pixels), _CIRCLE_POINTS))  # those of each Taylor coefficient
    weights[0, :, 1:2] = 1 / radius
    weights[0, :, 2:] = -share * powers
    weights[1, :, 2:] = (1 - share) * (2.0**k - 2) * powers
    mean, pairs = np.fft.fft(weights) / _CIRCLE_POINTS
    return _ModeRules(radius * roots_of_unity(_CIRCLE_POINTS), mean, pairs)


class ClickMoments:
    """Computes the moments of the clicks of an experiment without post-selection.

    Its results have a leading axis, b, which has length 1 for a single matrix.

    Args:
        experiment: the device and its input, with one matrix or a block of them.
        photons: (b, m), the mean number of photons that arrive at each detector.
        with_pairs: whether the second moments are wanted too.

    Attributes:
        method: the sums that gave the `moments`, once those have been computed.
    """

    def __init__(self, experiment: Experiment, photons: Floats, with_pairs: bool) -> None:
        self._sources = sources = SourceTerms(experiment)
        self._methods: list[_Sums] = [ByPermanents(sources, photons, with_pairs)]
        self._low_rank = LowRankSources.of(sources)
        if self._low_rank and sources.photons >= _LEAST_QUADRATURE_PHOTONS:
            self._methods.append(ByQuadrature(sources, photons, with_pairs, self._low_rank))
            self._methods.sort(key=lambda method: method.work)
        self.method = self._methods[0]

    def _describe(self) -> tuple[str, str]:
        """Returns the job's name and the remedy, for a refusal."""
        experiment = self._sources.experiment
        noun = "photon" if experiment.photon_numbers is None else "source"
        what = (
            "with threshold or pixel detectors, the moments of "
            f"{counted(self._sources.photons, noun)} in {counted(experiment.modes, 'mode')}"
        )
        remedy = "estimate them from the shots of `sample`"
        if self._low_rank:
            return what, f"{remedy}, or pass only the rows that you need, with lossy=True"
        return what, f"{remedy}. They take only polynomial time with {ONE_VISIBILITY}"

    def check_work(self, whole: Experiment) -> None:
        """Raises InputError if the moments cost too much.

        The matrices of this block stand for all those of the `whole` experiment.
        """
        check_work_of_each(whole, self._methods[0].work, *self._describe())

    def moments(self) -> Floats:
        """Returns the covariances, (b, m, m), `with_pairs`, and otherwise the means, (b, m)."""
        for place, method in enumerate(self._methods):
            is_allowed = place == 0 or method.work * len(self._sources.isometries) <= MOST_WORK
            if is_allowed and (found := method.moments()) is not None:
                self.method = method
                return found
        what, remedy = self._describe()
        raise InputError(f"{what} would cancel too far to be right to {ACCURACY:g}; {remedy}.")


class _Sums(abc.ABC):
    """The weighted sums of values of F that give the moments. A subclass computes those values."""

    def __init__(self, sources: SourceTerms, photons: Floats, with_pairs: bool) -> None:
        self._sources, self._with_pairs = sources, with_pairs
        experiment = sources.experiment
        detectors = experiment.settings.detectors
        self._pixels = detectors._pixels_by_mode(experiment.modes)
        self._dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        self._mean_arrivals = photons + self._dark
        is_bright = self._are_bright()
        # The masks of the modes that take each kind of rule. A mode without light needs none.
        self._kinds = {True: is_bright, False: ~is_bright & (self._mean_arrivals > 0)}

    def _are_bright(self) -> Mask:
        """Returns (b, m): whether each mode takes the rule of `_bright_rules`."""
        are_bright: Mask = 2 * self._mean_arrivals / self._pixels >= _DIM_LIMIT
        return are_bright

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """The mean work of one matrix."""

    @abc.abstractmethod
    def _values(self, sums: ClickSums) -> tuple[Complexes, Floats]:
        """Returns F and its error at the points of these sums, each (count, points)."""

    def moments(self) -> Floats | None:
        """Does `ClickMoments.moments`, or returns None if the errors are too large."""
        (means, pairs), errors = self.of_single_modes
        if not (errors[0] <= ACCURACY / 4 * means.clip(_LEAST_MEAN)).all():
            return None
        if not self._with_pairs:
            return np.asarray(means)
        squares = means + pairs
        if not (errors[1] <= ACCURACY / 2 * squares.clip(_LEAST_MEAN)).all():
            return None
        if (products := self._of_pairs()) is None:
            return None
        np.einsum("bii->bi", products)[:] = squares
        products -= means[:, :, None] * means[:, None]
        return products

    def single_sums(self) -> Iterator[ClickSums]:
        """Yields the sums for E[r] and E[r (r - 1)] of each mode, which reports r.

        The second is right only `with_pairs`.
        """
        for is_bright, has_kind in self._kinds.items():
            places = np.argwhere(has_kind)
            for block in self._blocks(len(places), 1):
                owners, modes = places[block].T
                w, *weights = self._rules(is_bright, owners, modes, self._with_pairs)
                tolerances = np.full(len(w), _SINGLE_TOLERANCE)
                yield ClickSums(
                    owners, modes[:, None], w[:, :, None], np.array(weights), tolerances
                )

    @functools.cached_property
    def of_single_modes(self) -> tuple[Floats, Floats]:
        """The values of the `single_sums` as (2, b, m), and their errors."""
        moments, errors = np.zeros((2, 2, *self._mean_arrivals.shape))
        for sums in self.single_sums():
            values, value_errors = self._values(sums)
            places = slice(None), sums.owners, sums.modes[:, 0]
            moments[places] = (sums.weights * values).sum(axis=2).real
            errors[places] = (np.abs(sums.weights) * value_errors).sum(axis=2)
        return moments, errors

    def pair_sums(self) -> Iterator[tuple[ClickSums, Floats]]:
        """Yields the sums for E[r_i r_j] of each two modes, with the errors that they may have."""
        count, m = self._mean_arrivals.shape
        scales = np.sqrt(self.of_single_modes[0].sum(axis=0).clip(_LEAST_MEAN))  # of E[r^2]
        for kinds in itertools.combinations_with_replacement(self._kinds, 2):
            has_kinds = self._kinds[kinds[0]][:, :, None] & self._kinds[kinds[1]][:, None]
            places = np.flatnonzero(np.triu(has_kinds, 1) if kinds[0] == kinds[1] else has_kinds)
            for block in self._blocks(len(places), 2):
                owners, i, j = np.unravel_index(places[block], (count, m, m))
                w, weights = self._pair_rules(kinds, owners, i, j)
                allowed = ACCURACY / 2 * scales[owners, i] * scales[owners, j]
                tolerances = _tolerances(allowed, weights)
                yield ClickSums(owners, np.column_stack([i, j]), w, weights, tolerances), allowed

    def _of_pairs(self) -> Floats | None:
        """Returns (b, m, m): E[r_i r_j] off the diagonal, or None if the errors are too large."""
        count, m = self._mean_arrivals.shape
        products = np.zeros((count, m, m))
        for sums, allowed in self.pair_sums():
            values, errors = self._values(sums)
            if not ((np.abs(sums.weights) * errors).sum(axis=1) <= allowed).all():
                return None
            owners, (i, j) = sums.owners, sums.modes.T
            products[owners, i, j] = products[owners, j, i] = (
                (sums.weights * values).sum(axis=1).real
            )
        return products

    def _blocks(self, count: int, modes: int) -> list[slice]:
        """Cuts `count` sums, each over the points of this many modes, into blocks."""
        return blocks_of(count, _CIRCLE_POINTS**modes + modes * self._sources.photons)

    def _rules(
        self, is_bright: bool, owners: Indices, modes: Indices, with_pairs: bool = False
    ) -> _ModeRules:
        """Returns the rules of these modes of these matrices, with their dark counts."""
        pixels = self._pixels[modes, None]
        if is_bright:
            w, mean, pairs = _bright_rules(pixels, with_pairs)
        else:
            w, mean, pairs = _dim_rules(pixels, self._mean_arrivals[owners, modes, None])
        dark_factors = 1 + self._dark[modes, None] * w
        return _ModeRules(w, mean * dark_factors, pairs * dark_factors)

    def _pair_rules(
        self, kinds: tuple[bool, ...], owners: Indices, i: Indices, j: Indices
    ) -> tuple[Complexes, Complexes]:
        """Returns the points w, (count, points, 2), and the weights that give E[r_i r_j]."""
        first, (second_w, second_mean, _) = (
            self._rules(kinds[0], owners, i),
            self._rules(kinds[1], owners, j),
        )
        if not kinds[1]:  # the lower half of the circle gives the conjugates of the upper half
            half = _CIRCLE_POINTS // 2
            second_w, second_mean = second_w[:, : half + 1], second_mean[:, : half + 1].copy()
            second_mean[:, 1:half] *= 2
        w = np.stack(np.broadcast_arrays(first.w[:, :, None], second_w[:, None]), axis=3)
        weights = first.mean[:, :, None] * second_mean[:, None]
        return w.reshape(len(w), -1, 2), weights.reshape(len(w), -1)


def _tolerances(allowed: Floats, weights: Complexes) -> Floats:
    """Returns errors of the values that would use up a tenth of each sum's `allowed` error."""
    tolerances: Floats = allowed / (10 * np.abs(weights).sum(axis=1)).clip(1e-300)
    return tolerances.clip(None, _MOST_PAIR_TOLERANCE)


class ByPermanents(_Sums):
    """Takes each value as a permanent. Its error is near rounding, which the rules allow for."""

    @functools.cached_property
    def selector(self) -> EngineSelector:
        return EngineSelector()

    @functools.cached_property
    def work(self) -> float:
        count = len(self._mean_arrivals)
        bright, dim = (np.count_nonzero(self._kinds[kind]) / count for kind in (True, False))
        points = 3 * bright + _CIRCLE_POINTS * dim
        values = points + self._with_pairs * points**2 / 2
        return float(values * self._sources.point_work) if points else 0

    def function(self, sums: ClickSums) -> GeneratingFunction:
        """Returns F in the modes of these sums."""
        return GeneratingFunction(self._sources, list(sums.modes.T[:, :, None]), None, sums.owners)

    def _values(self, sums: ClickSums) -> tuple[Complexes, Floats]:
        values = self.function(sums).values(1 + sums.w, self.selector).plain()
        return values, np.zeros(values.shape)


class ByQuadrature(_Sums):
    """Takes each value from phase_space.py, in polynomial time."""

    def __init__(
        self, sources: SourceTerms, photons: Floats, with_pairs: bool, low_rank: LowRankSources
    ) -> None:
        super().__init__(sources, photons, with_pairs)
        self.low_rank = low_rank

    def _are_bright(self, excess: float = 1) -> Mask:
        # These values have known errors, so the cheaper rule can serve as far as those allow. The
        # mean arrivals may overstate the true ones by the factor `excess`.
        least = excess * _BRIGHT_MARGIN * rounding_error(self._sources.counts) / ACCURACY
        are_bright: Mask = super()._are_bright() | (self._mean_arrivals / self._pixels**2 >= least)
        return are_bright

    @functools.cached_property
    def work(self) -> float:
        """Estimates the work of each kind of sum from those of a few modes."""
        count, work = len(self._mean_arrivals), 0.0
        places = {kind: np.argwhere(mask) for kind, mask in self._kinds.items() if mask.any()}
        for kind, own in places.items():
            owners, modes = _spread_sample(own).T
            w = self._rules(kind, owners, modes, self._with_pairs).w[:, :, None]
            tolerances = np.full(len(w), _SINGLE_TOLERANCE)
            work += len(own) / count * self._sum_work(owners, [modes], w, tolerances)
        for kinds in itertools.combinations_with_replacement(places, 2) if self._with_pairs else ():
            # The partners may be of other matrices, and then they only stand for typical ones.
            first, second = (_spread_sample(places[kind]) for kind in kinds)
            (owners, i), j = first.T, np.roll(second[:, 1], _SAMPLE_SIZE // 3)
            w, weights = self._pair_rules(kinds, owners, i, j)
            roots = np.sqrt(self._mean_arrivals.clip(0, 1))
            tolerances = _tolerances(ACCURACY / 2 * roots[owners, i] * roots[owners, j], weights)
            pairs = len(places[kinds[0]]) * len(places[kinds[1]]) / (1 + (kinds[0] == kinds[1]))
            work += pairs / count**2 * self._sum_work(owners, [i, j], w, tolerances)
        return float(work)

    def _sum_work(
        self, owners: Indices, modes: list[Indices], w: Complexes, tolerances: Floats
    ) -> float:
        rows, points = self.low_rank.amplitudes[owners[:, None], np.column_stack(modes)], w.shape[1]
        each = np.arange(len(w)).repeat(points)
        flat = w.reshape(len(each), -1)
        return float(points * value_work(self.low_rank, rows[each], flat, tolerances[each]))

    def _values(self, sums: ClickSums) -> tuple[Complexes, Floats]:
        owners, modes, w, _, tolerances = sums
        rows = self.low_rank.amplitudes[owners[:, None], modes]
        by_point = [self._values_at(rows, at, tolerances) for at in w.swapaxes(0, 1)]
        values, errors = map(np.column_stack, zip(*by_point, strict=True))
        return values, errors

    def _values_at(
        self, rows: Complexes, w: Complexes, tolerances: Floats
    ) -> tuple[Complexes, Floats]:
        return generating_values(self.low_rank, rows, w, tolerances)


def _spread_sample(places: Indices) -> Indices:
    return places[np.arange(_SAMPLE_SIZE) * len(places) // _SAMPLE_SIZE]
