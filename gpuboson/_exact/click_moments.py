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

from .._base.types import Complexes, Floats
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.features import feature_set
from .generating import GeneratingFunction, SourceTerms, check_work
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
_PAIR_WORK = 5e5  # the work of setting up F for one pair of modes


class _ModeRule(NamedTuple):
    """A quadrature rule that turns values of F into the moments of one mode's report r.

    Attributes:
        z: (points,), the values of the mode's variable at which F is needed.
        mean: (points,), the weights that give E[r].
        pairs: (points,), the weights that give E[r (r - 1)].
    """

    z: Complexes
    mean: Complexes
    pairs: Complexes


def _mode_rule(pixels: float, photons: float, dark: float) -> _ModeRule:
    """Returns the rule of a mode, from its mean `photons` and its `dark` count probability."""
    pixel_share, mean_arrivals = 1 / pixels, photons + dark
    if 2 * mean_arrivals * pixel_share >= _DIM_LIMIT:
        w = -pixel_share * np.arange(3) + 0j
        mean = pixels * np.array([1, -1, 0j])
        pairs = pixels * (pixels - 1) * np.array([1, -2, 1 + 0j])
    else:
        radius = _DIM_LIMIT / max(mean_arrivals, 1e-150)
        w, k = radius * roots_of_unity(_CIRCLE_POINTS), np.arange(2, _CIRCLE_POINTS)
        powers = (-pixel_share / radius) ** (k - 2)
        mean = np.fft.fft([0, 1 / radius, *(-pixel_share * powers / radius**2)]) / _CIRCLE_POINTS
        pairs = (
            np.fft.fft([0, 0, *((1 - pixel_share) * (2.0**k - 2) * powers / radius**2)])
            / _CIRCLE_POINTS
        )
    return _ModeRule(1 + w, mean * (1 + dark * w), pairs * (1 + dark * w))


class ClickMoments:
    """Computes the moments of the clicks of an experiment without post-selection.

    Args:
        experiment: the device and its input.
        photons: (m,), the mean number of photons that arrive at each detector.
    """

    def __init__(self, experiment: Experiment, photons: Floats) -> None:
        self._sources = SourceTerms(experiment)
        self._modes = np.arange(experiment.modes)
        detectors = experiment.settings.detectors
        pixels = detectors._pixels_by_mode(experiment.modes)
        dark = np.broadcast_to(detectors.dark_count, experiment.modes)
        self._rules = list(map(_mode_rule, pixels, photons, dark))
        self._active_modes = np.flatnonzero(photons + dark).tolist()
        self._selector = EngineSelector()

    def check_work(self, with_pairs: bool) -> None:
        """Raises InputError if the means, or `with_pairs` the second moments, cost too much."""
        points, count = sum(len(rule.z) for rule in self._rules), len(self._modes)
        if with_pairs:
            points, count = points + points**2 // 2, count + count**2 // 2
        check_work(
            points * self._sources.point_work + count * (_PAIR_WORK + 100 * len(self._modes)),
            f"with threshold or pixel detectors, the moments of {self._sources.photons} photons in "
            f"{len(self._modes):,} modes",
            "estimate them from the shots of `sample`",
        )

    def of_single_modes(self) -> tuple[Floats, Floats]:
        """Returns E[r] and E[r^2], each (m,), where r is the number that a mode reports."""
        means, squares = np.zeros((2, len(self._modes)))
        for mode in self._active_modes:
            rule = self._rules[mode]
            values = self._generating_values([mode], rule.z[:, None])
            means[mode] = (rule.mean @ values).real
            squares[mode] = means[mode] + (rule.pairs @ values).real
        return means, squares

    def of_pairs(self) -> Floats:
        """Returns (m, m): E[r_i r_j] off the diagonal, and 0 on it."""
        products = np.zeros((len(self._modes),) * 2)
        for i, j in itertools.combinations(self._active_modes, 2):
            first, second = self._rules[i], self._rules[j]
            z = np.stack(np.meshgrid(first.z, second.z, indexing="ij"), axis=2)
            values = self._generating_values([i, j], z.reshape(-1, 2)).reshape(z.shape[:2])
            products[i, j] = products[j, i] = (first.mean @ values @ second.mean).real
        return products

    def _generating_values(self, modes: list[int], z: Complexes) -> Complexes:
        """Returns F at the points `z`, (points, len(modes)), with z = 1 in all other modes."""
        variables = list(np.array(modes)[:, None])
        function = GeneratingFunction(self._sources, variables, np.delete(self._modes, modes))
        return function.values(z, self._selector).plain()
