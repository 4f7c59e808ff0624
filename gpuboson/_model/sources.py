"""Which photons enter in each trial, and where those that interfere with nothing land."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._base.stream import Draws, Purpose
from .._base.types import Complexes, Ints, Mask
from .experiment import Experiment
from .features import check_supported, feature_set

# The features that `Sources` simulates. `Detection` has those of detectors and post-selection.
SOURCE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps"
)
# With these alone, a source sends at most one photon, and `Experiment.interfering` gives the
# probability that it interferes.
_ONE_PHOTON_FEATURES = feature_set(
    "lossy scattershot brightness transmittance indistinguishability visibilities overlaps"
)
SAMPLING = "sampling (`sample`, `Sampler`, `run` and `estimate`)"  # as errors name it


@dataclass
class Photons:
    """The photons of some trials.

    Attributes:
        columns: (trials, n), the occupied column of each source that fired.
        common: (trials, n), whether it sent in a photon of the common state. None means all did.
        landed: (trials, n or 2 n), the modes of the distinguishable photons, else `NOWHERE`.
    """

    columns: Ints
    common: Mask | None = None
    landed: Ints | None = None


NOWHERE = 2**30  # in place of a mode; it sorts last


class Sources:
    """An experiment's sources, with all the loss that comes before the isometry."""

    def __init__(self, experiment: Experiment) -> None:
        features = experiment.settings.source_features
        check_supported(features, SOURCE_FEATURES, SAMPLING)
        self._experiment = experiment
        self._noise = experiment.settings.noise
        self._columns = experiment.photon_columns
        self._all_interfere = experiment.ideal or (
            features <= _ONE_PHOTON_FEATURES and bool((experiment.interfering() == 1).all())
        )

    def fire(self, draws: Draws) -> Photons:
        """Returns the photons of each trial."""
        n = self._experiment.photons
        noise = self._noise
        if self._experiment.settings.scattershot:
            columns = random_subsets(draws, n, len(self._columns))
        else:
            columns = self._columns[None].repeat(len(draws), axis=0)
        if self._all_interfere:
            return Photons(columns)

        uniforms = draws.uniforms(Purpose.SOURCES, 4 * n).reshape(len(draws), n, 4)
        emission, first_loss, state, second_loss = np.moveaxis(uniforms, 2, 0)
        survival = self._experiment.survival[columns]
        first = (emission < noise.brightness) & (first_loss < survival)
        common = first & (state < math.sqrt(noise.indistinguishability))
        second = (emission < noise._pair_chance) & (second_loss < survival) if noise.g2 else None
        return self.land(draws, columns, common, first & ~common, second)

    def land(
        self, draws: Draws, columns: Ints, common: Mask, lone_first: Mask, second: Mask | None
    ) -> Photons:
        """Returns the photons of trials whose sources have fired.

        The masks are (trials, n), and say which photons of each source enter the isometry: a first
        in the common state, a first in one of its own, and a second.
        """
        lone = (
            np.hstack([lone_first, second]) if self._noise.g2 and second is not None else lone_first
        )
        return Photons(columns, common, self._land(draws, columns, lone))

    def _land(self, draws: Draws, columns: Ints, lone: Mask) -> Ints:
        """Returns the mode of each `lone` photon, which interferes with nothing, else `NOWHERE`.

        One from column j goes to mode i with probability |a_ij|^2.
        """
        landed = np.full(lone.shape, NOWHERE, np.int32)
        trials, slots = np.nonzero(lone)
        if len(trials):
            own = columns[trials, slots % columns.shape[1]]
            uniforms = draws.uniforms(Purpose.LONE_PHOTONS, self._experiment.most_photons)[lone]
            found = np.searchsorted(self._boundaries, own + 1j * uniforms, side="right")
            landed[lone] = found % len(self._experiment.isometry)
        return landed

    @functools.cached_property
    def _boundaries(self) -> Complexes:
        """The running sums of each column's |a_ij|^2, as one sorted array for all columns.

        Each is the complex number column + i * sum, which NumPy orders by column and then by sum.
        """
        running = np.cumsum(np.abs(self._experiment.isometry.T) ** 2, axis=1)
        keys: Complexes = np.arange(len(running))[:, None] + 1j * (running / running[:, -1:])
        return keys.ravel()


def random_subsets(draws: Draws, size: int, among: int) -> Ints:
    """Floyd's algorithm: for each trial, `size` distinct numbers below `among`, ascending."""
    tops = np.arange(among - size, among, dtype=np.int32)
    uniforms = draws.uniforms(Purpose.SCATTERSHOT, size)
    picks = np.multiply(uniforms.T, tops[:, None] + 1.0, order="C").astype(np.int32)
    for i in range(1, size):
        np.putmask(picks[i], (picks[:i] == picks[i]).any(axis=0), tops[i])
    if size > 16:
        return np.sort(np.ascontiguousarray(picks.T), axis=1)
    for parity in range(size):  # odd-even transposition, which beats one sort call for each row
        low, high = picks[parity % 2 : -1 : 2], picks[parity % 2 + 1 :: 2]
        low[:], high[:] = np.minimum(low, high), np.maximum(low, high)
    return np.ascontiguousarray(picks.T)
