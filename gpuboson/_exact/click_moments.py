"""The first two moments of the clicks that threshold and pixel detectors report.

They come from the generating function F of generating.py. A pixel clicks unless no photon comes to
it, so a mode with P pixels reports P (1 - F(1 - 1/P)) clicks on average. A second moment is a
similar sum for two pixels.

For a dim mode those sums cancel, because F is close to 1. They are then written as weighted sums of
the Taylor coefficients of F in w = z - 1, which a Fourier transform gets from values on a circle
around z = 1.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.stack import blocks_of
from .generating import GeneratingFunction, SourceTerms, check_work_of_each
from .quadrature import roots_of_unity

# The features that `ClickMoments` handles. With clicks, collision_free rejects nothing.
CLICK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free",
)

# The coefficient of w^k is at most the k-th power of a mode's mean photon number. The circle's
# radius is `_DIM_LIMIT` divided by that mean, so the higher powers, which so few points cannot tell
# from the lower ones, add less than 1e-13.
_DIM_LIMIT, _CIRCLE_POINTS = 0.02, 8


class _ModeRules(NamedTuple):
    """Quadrature rules that turn values of F into the moments of some modes' reports r.

    Attributes:
        z: (count, points), the values of each mode's variable at which F is needed.
        mean: (count, points), the weights that give E[r].
        pairs: (count, points), the weights that give E[r (r - 1)].
    """

    z: Complexes
    mean: Complexes
    pairs: Complexes


def _bright_rules(pixels: Floats, with_pairs: bool) -> _ModeRules:
    """Returns the rules in w = z - 1 of modes with these `pixels`, (count, 1)."""
    # Only the pairs of a detector with several pixels need the third point.
    points = 3 if with_pairs and (pixels > 1).any() else 2
    return _ModeRules(
        (-np.arange(points) / pixels).astype(np.complex128),
        pixels * np.array([1, -1, 0j])[:points],
        pixels * (pixels - 1) * np.array([1, -2, 1 + 0j])[:points],
    )


def _dim_rules(pixels: Floats, mean_arrivals: Floats) -> _ModeRules:
    """Returns the rules in w = z - 1 of dim modes. Both arguments are (count, 1)."""
    share, radius = 1 / pixels, _DIM_LIMIT / np.maximum(mean_arrivals, 1e-150)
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
    """

    def __init__(self, experiment: Experiment, photons: Floats) -> None:
        self._sources = SourceTerms(experiment)
        detectors = experiment.settings.detectors
        self._pixels = detectors._pixels_by_mode(experiment.modes)
        self._dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        self._mean_arrivals = photons + self._dark
        is_bright = 2 * self._mean_arrivals / self._pixels >= _DIM_LIMIT
        # The masks of the modes that take each kind of rule. A mode without light needs none.
        self._kinds = {True: is_bright, False: ~is_bright & (self._mean_arrivals > 0)}
        self._selector = EngineSelector()

    def check_work(self, whole: Experiment, with_pairs: bool) -> None:
        """Raises InputError if the means, or `with_pairs` the second moments, cost too much.

        The matrices of this block stand for all those of the `whole` experiment.
        """
        count, m = self._mean_arrivals.shape
        bright, dim = (np.count_nonzero(self._kinds[kind]) / count for kind in (True, False))
        points = 3 * bright + _CIRCLE_POINTS * dim
        check_work_of_each(
            whole,
            (points + with_pairs * points**2 / 2) * self._sources.point_work if points else 0,
            f"with threshold or pixel detectors, the moments of {self._sources.photons} photons in "
            f"{m:,} modes",
            "estimate them from the shots of `sample`",
        )

    def of_single_modes(self, with_pairs: bool) -> tuple[Floats, Floats]:
        """Returns E[r] and E[r (r - 1)], each (b, m), where r is the number that a mode reports.

        The second is right only `with_pairs`.
        """
        means, pairs = np.zeros((2, *self._mean_arrivals.shape))
        for is_bright, has_kind in self._kinds.items():
            places = np.argwhere(has_kind)
            for block in self._blocks(len(places), 1):
                owners, modes = places[block].T
                rules = self._rules(is_bright, owners, modes, with_pairs)
                values = self._generating_values(owners, [modes], rules.z[:, :, None])
                means[owners, modes] = (rules.mean * values).sum(axis=1).real
                pairs[owners, modes] = (rules.pairs * values).sum(axis=1).real
        return means, pairs

    def of_pairs(self) -> Floats:
        """Returns (b, m, m): E[r_i r_j] off the diagonal, and 0 on it."""
        count, m = self._mean_arrivals.shape
        products = np.zeros((count, m, m))
        for kinds in itertools.combinations_with_replacement(self._kinds, 2):
            has_kinds = self._kinds[kinds[0]][:, :, None] & self._kinds[kinds[1]][:, None]
            places = np.flatnonzero(np.triu(has_kinds, 1) if kinds[0] == kinds[1] else has_kinds)
            for block in self._blocks(len(places), 2):
                owners, i, j = np.unravel_index(places[block], products.shape)
                first, second = self._rules(kinds[0], owners, i), self._rules(kinds[1], owners, j)
                z = np.stack(np.broadcast_arrays(first.z[:, :, None], second.z[:, None]), axis=3)
                values = self._generating_values(owners, [i, j], z.reshape(len(z), -1, 2))
                inner = (values.reshape(z.shape[:3]) * second.mean[:, None]).sum(axis=2)
                products[owners, i, j] = products[owners, j, i] = (
                    (first.mean * inner).sum(axis=1).real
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
        return _ModeRules(1 + w, mean * dark_factors, pairs * dark_factors)

    def _generating_values(self, owners: Indices, modes: list[Indices], z: Complexes) -> Complexes:
        """Returns F at the points `z`, (count, points, len(modes)), with z = 1 in other modes."""
        variables = [each[:, None] for each in modes]
        function = GeneratingFunction(self._sources, variables, None, owners)
        return function.values(z, self._selector).plain()
