"""Draws the photons that enter each trial, and the output modes of the distinguishable ones."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from .._base.stream import Draws, Purpose
from .._base.types import Complexes, Floats, Ints, Mask
from .experiment import Experiment
from .features import check_supported, feature_set
from .stack import side_by_side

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
    """The photons of a batch of trials with n sources each.

    Attributes:
        columns: (trials, n), each source's position among the experiment's occupied columns. Those
            of a stack are counted through all its matrices.
        common: (trials, n), whether the source sent in a photon in the common internal state. Only
            those photons interfere. None means that every source did.
        landed: (trials, n), or (trials, 2 n) with g2: the output mode of each distinguishable
            photon, or `NOWHERE` where there is none.
    """

    columns: Ints
    common: Mask | None = None
    landed: Ints | None = None


NOWHERE = 2**30  # stands in place of a mode where there is no photon, and sorts last


class Sources:
    """An experiment's sources, with all the loss that comes before the isometry.

    Raises:
        InputError: the sources have a feature that is not in `SOURCE_FEATURES`.
    """

    def __init__(self, experiment: Experiment) -> None:
        features = experiment.settings.source_features
        check_supported(features, SOURCE_FEATURES, SAMPLING)
        self._experiment = experiment
        self._noise = experiment.settings.noise
        self._columns = experiment.photon_columns
        self._all_interfere = experiment.ideal or (
            features <= _ONE_PHOTON_FEATURES and bool((experiment.interfering() == 1).all())
        )

    def fire(self, draws: Draws, matrices: Ints | None = None) -> Photons:
        """Draws the photons of each trial from that trial's uniforms.

        For a stack, `matrices` (trials,) says which of its matrices each trial goes through.
        """
        n = self._experiment.photons
        noise = self._noise
        if self._experiment.settings.scattershot:
            columns = random_subsets(draws, n, len(self._columns))
        else:
            columns = self._columns[None].repeat(len(draws), axis=0)
        columns = self.in_matrices(columns, matrices)
        if self._all_interfere:
            return Photons(columns)

        uniforms = draws.uniforms(Purpose.SOURCES, 4 * n).reshape(len(draws), n, 4)
        emission, first_loss, state, second_loss = np.moveaxis(uniforms, 2, 0)
        survival = self._survival[columns]
        first = (emission < noise.brightness) & (first_loss < survival)
        common = first & (state < math.sqrt(noise.indistinguishability))
        second = (
            (emission < noise._pair_probability) & (second_loss < survival) if noise.g2 else None
        )
        return self.land(draws, columns, common, first & ~common, second)

    def in_matrices(self, columns: Ints, matrices: Ints | None) -> Ints:
        """Turns each trial's columns of its own matrix into columns of the whole stack."""
        if matrices is None:
            return columns
        return columns + (matrices * np.int32(len(self._experiment.occupations)))[:, None]

    @functools.cached_property
    def _survival(self) -> Floats:
        """The probability that a photon enters the isometry, for each column of each matrix."""
        experiment = self._experiment
        shape = *experiment.stack_shape, len(experiment.occupations)
        return np.broadcast_to(experiment.survival, shape).ravel()

    def land(
        self,
        draws: Draws,
        columns: Ints,
        common: Mask,
        distinguishable_first: Mask,
        second: Mask | None,
    ) -> Photons:
        """Returns the photons of trials whose sources have fired.

        The three masks are (trials, n), and say which photons of each source enter the isometry.

        Args:
            draws: the trials' random numbers.
            columns: (trials, n), as in `Photons`.
            common: a first photon in the common internal state.
            distinguishable_first: a first photon in an internal state of its own.
            second: a second photon, which is always distinguishable. It may be None without g2.
        """
        distinguishable = distinguishable_first
        if self._noise.g2 and second is not None:
            distinguishable = np.hstack([distinguishable_first, second])
        return Photons(columns, common, self._land(draws, columns, distinguishable))

    def _land(self, draws: Draws, columns: Ints, distinguishable: Mask) -> Ints:
        """Returns the output mode of each `distinguishable` photon, and `NOWHERE` elsewhere.

        Such a photon goes from column j to mode i with probability |a_ij|^2.
        """
        landed = np.full(distinguishable.shape, NOWHERE, np.int32)
        trials, slots = np.nonzero(distinguishable)
        if len(trials):
            own_columns = columns[trials, slots % columns.shape[1]]
            uniforms = draws.uniforms(
                Purpose.DISTINGUISHABLE_PHOTONS, self._experiment.most_photons
            )
            keys = own_columns + 1j * uniforms[distinguishable]
            places = np.searchsorted(self._boundaries, keys, side="right")
            landed[distinguishable] = places % self._experiment.rows
        return landed

    @functools.cached_property
    def _boundaries(self) -> Complexes:
        """The cumulative sums of each column's |a_ij|^2, as one sorted array for all columns.

        Each entry is the complex number column + i * sum, which NumPy orders by column and then by
        sum.
        """
        running = np.cumsum(np.abs(side_by_side(self._experiment.isometry).T) ** 2, axis=1)
        keys: Complexes = np.arange(len(running))[:, None] + 1j * (running / running[:, -1:])
        return keys.ravel()


def random_subsets(draws: Draws, size: int, population: int) -> Ints:
    """Returns (trials, size): distinct numbers below `population`, in ascending order.

    Each trial draws a uniformly random subset, by Floyd's algorithm.
    """
    largest = np.arange(population - size, population, dtype=np.int32)
    uniforms = draws.uniforms(Purpose.SCATTERSHOT, size)
    picks = np.multiply(uniforms.T, largest[:, None] + 1.0, order="C").astype(np.int32)
    for i in range(1, size):
        np.putmask(picks[i], (picks[:i] == picks[i]).any(axis=0), largest[i])
    if size > 16:
        return np.sort(np.ascontiguousarray(picks.T), axis=1)
    # For short rows, an odd-even transposition sort is faster than sorting each row.
    for parity in range(size):
        low, high = picks[parity % 2 : -1 : 2], picks[parity % 2 + 1 :: 2]
        low[:], high[:] = np.minimum(low, high), np.maximum(low, high)
    return np.ascontiguousarray(picks.T)
