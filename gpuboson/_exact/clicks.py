"""The first two moments of what detectors with pixels report, from generating.py's F near z = 1.

A pixel is hit unless no photon comes to it. With P pixels a mode reports P (1 - F(1 - 1/P)) on
average, and a second moment is a like sum for two pixels. So each is a weighted sum of the
coefficients of F in w = z - 1. For a dim mode those sums cancel, and the coefficients are read on a
circle instead.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.features import feature_set
from .generating import GeneratingFunction, SourceDistributions, check_work
from .rules import roots

# The features that `ClickMoments` handles. With clicks, collision_free rejects nothing.
CLICK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free",
)

# The coefficient of w^k is at most the k-th power of a mode's mean photons. On a circle where that
# mean times the radius is this, the powers past the turns add under 1e-13.
_SMALL, _TURNS = 0.02, 8
_PAIR_WORK = 5e5  # of setting up a pair of modes, in the plan's units


class _Points(NamedTuple):
    """Values `z` of one mode's variable, with the weights that give E[r] and E[r (r - 1)]."""

    z: Complexes
    mean: Complexes
    pairs: Complexes


def _points(pixels: float, photons: float, dark: float) -> _Points:
    """Returns those of a mode with so many `photons` on average, and a `dark` count."""
    share, light = 1 / pixels, photons + dark
    if 2 * light * share >= _SMALL:
        w = -share * np.arange(3) + 0j
        mean, pairs = (
            pixels * np.array([1, -1, 0j]),
            pixels * (pixels - 1) * np.array([1, -2, 1 + 0j]),
        )
    else:
        radius = _SMALL / max(light, 1e-150)
        w, k = radius * roots(_TURNS), np.arange(2, _TURNS)
        powers = (-share / radius) ** (k - 2)
        mean = np.fft.fft([0, 1 / radius, *(-share * powers / radius**2)]) / _TURNS
        pairs = np.fft.fft([0, 0, *((1 - share) * (2.0**k - 2) * powers / radius**2)]) / _TURNS
    return _Points(1 + w, mean * (1 + dark * w), pairs * (1 + dark * w))


class ClickMoments:
    """For an experiment whose modes get so many `photons` on average."""

    def __init__(self, experiment: Experiment, photons: Floats) -> None:
        self._sources = SourceDistributions(experiment)
        self._modes = np.arange(experiment.modes)
        detectors = experiment.settings.detectors
        pixels = detectors._pixels_by_mode(experiment.modes)
        dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        self._points = list(map(_points, pixels, photons, dark))
        self._lit = np.flatnonzero(photons + dark).tolist()
        self._selector = EngineSelector()

    def check_work(self, with_pairs: bool) -> None:
        """Refuses the means, or all the second moments, by their cost."""
        points, count = sum(len(one.z) for one in self._points), len(self._modes)
        if with_pairs:
            points, count = points + points**2 // 2, count + count**2 // 2
        check_work(
            points * self._sources.point_work + count * (_PAIR_WORK + 100 * len(self._modes)),
            f"with threshold or pixel detectors, the moments of {self._sources.photons} photons in "
            f"{len(self._modes):,} modes",
            "estimate them from the shots of `sample`",
        )

    def of_single_modes(self) -> tuple[Floats, Floats]:
        """Returns E[r] and E[r^2] for each mode."""
        means, squares = np.zeros((2, len(self._modes)))
        for mode in self._lit:
            points = self._points[mode]
            values = self._values([mode], points.z[:, None])
            means[mode] = (points.mean @ values).real
            squares[mode] = means[mode] + (points.pairs @ values).real
        return means, squares

    def of_pairs(self) -> Floats:
        """Returns E[r_i r_j] for all i and j that differ, and 0 on the diagonal."""
        products = np.zeros((len(self._modes),) * 2)
        for i, j in itertools.combinations(self._lit, 2):
            first, second = self._points[i], self._points[j]
            z = np.stack(np.meshgrid(first.z, second.z, indexing="ij"), axis=2)
            values = self._values([i, j], z.reshape(-1, 2)).reshape(z.shape[:2])
            products[i, j] = products[j, i] = (first.mean @ values @ second.mean).real
        return products

    def _values(self, modes: list[int], z: Complexes) -> Complexes:
        variables = list(np.array(modes)[:, None])
        function = GeneratingFunction(self._sources, variables, np.delete(self._modes, modes))
        return function.values(z, self._selector).plain()
