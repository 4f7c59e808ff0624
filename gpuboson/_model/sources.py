"""Draws the photons that enter each trial, and the output modes of the distinguishable ones."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base import kernel_constants, native
from .._base.limits import MAX_PHOTONS
from .._base.stream import Draws, Purpose, pick_early, pick_in_rows
from .._base.types import Floats, Ints, Mask
from .experiment import Experiment
from .features import check_supported, feature_set
from .stack import side_by_side
from .surviving import check_trial_photons, first_among_survivors, surviving_table

# The features that `Sources` simulates. `Detection` has those of detectors and post-selection.
SOURCE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers first_photon_visibility",
)
# With these alone, a source sends at most one photon, and `Experiment.interfering` gives the
# probability that it interferes.
_ONE_PHOTON_FEATURES = feature_set(
    "lossy scattershot brightness transmittance indistinguishability visibilities overlaps"
)
# Stands in place of a mode where there is no photon, and sorts last.
NOWHERE = kernel_constants.NOWHERE
# The functions that sample, as errors name them.
SAMPLING = "sampling (`sample`, `Sampler`, `expectation`, `run` and `estimate`)"

# (trials, n), the photons of each source: integers with ``photon_numbers``, and otherwise a mask.
SourceCounts: TypeAlias = NDArray[Any]


@dataclass
class Photons:
    """The photons of a batch of trials with n sources each.

    Attributes:
        columns: (trials, n), each source's position among the experiment's occupied columns. Those
            of a stack are counted through all its matrices.
        common: the photons that the source sent in that are in the common internal state. Only
            those interfere. None means one from every source.
        landed: the output mode of each distinguishable photon, or `NOWHERE` where there is none.
            It is (trials, n), or (trials, 2 n) with g2. With ``photon_numbers`` it lists the
            photons of all the sources in turn, and is as wide as this batch needs.
        distinguishable: with ``photon_numbers``, how many of those came from each source.
    """

    columns: Ints
    common: SourceCounts | None = None
    landed: Ints | None = None
    distinguishable: SourceCounts | None = None

    def interfering(self) -> tuple[Ints, Mask]:
        """Returns the result of `one_by_one` for the photons that interfere."""
        if self.common is None:
            return self.columns, np.ones(self.columns.shape, bool)
        return one_by_one(self.columns, self.common)


def one_by_one(columns: Ints, counts: SourceCounts) -> tuple[Ints, Mask]:
    """Gives each photon a place of its own, in the order of the sources' `columns`, (trials, n).

    Returns:
        Two arrays (trials, places): the column of each place, and whether it has a photon.
    """
    if counts.dtype == bool:
        return columns, counts
    totals = _totals(counts)
    present = np.arange(totals.max(initial=0), dtype=np.int32) < totals[:, None]
    places = np.zeros(present.shape, np.int32)
    if present.size:
        places[present] = columns.ravel().repeat(counts.ravel())
    return places, present


def _totals(counts: SourceCounts) -> Ints:
    """Returns the sum of each row. This is faster than `sum` along short rows."""
    totals: Ints = np.einsum("ij->i", counts, dtype=np.int32)
    return totals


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
        self._has_lists = experiment.photon_numbers is not None
        self._all_interfere = experiment.ideal or (
            features <= _ONE_PHOTON_FEATURES and bool((experiment.interfering() == 1).all())
        )

    def fire(self, draws: Draws, matrices: Ints | None = None) -> Photons:
        """Draws the photons of each trial from that trial's uniforms.

        For a stack, `matrices` (trials,) says which of its matrices each trial goes through.
        """
        n = self._experiment.photons
        if self._experiment.recorded is not None:
            columns = self._experiment.recorded_columns(draws.shots)
        elif self._experiment.settings.scattershot:
            columns = random_subsets(draws, n, len(self._columns))
        else:
            columns = self._columns[None].repeat(len(draws), axis=0)
        if self._has_lists:
            counts = self._entering_counts(draws, columns, matrices)
            return self.land(draws, self.in_matrices(columns, matrices), *counts)
        columns = self.in_matrices(columns, matrices)
        if self._all_interfere:
            return Photons(columns)

        common, distinguishable = self._entering(draws, columns)
        return Photons(columns, common, self._land(draws, columns, distinguishable))

    def _entering(self, draws: Draws, columns: Ints) -> tuple[Mask, Mask]:
        """Draws which photons enter the isometry.

        Returns:
            Two masks, shaped as `Photons.common` and `Photons.landed`: the photons in the common
                internal state, and the distinguishable ones.
        """
        noise = self._noise
        p_emits, p_pair = noise.brightness, noise._pair_probability
        p_common = math.sqrt(noise.indistinguishability)
        common = np.empty(columns.shape, bool)
        distinguishable = np.empty((len(columns), self._experiment.most_photons), bool)
        if native.module is not None:
            native.module.fire_sources(
                *draws.native_arguments(Purpose.SOURCES),
                *(columns, self._survival, p_emits, p_pair, p_common),
                *(common, distinguishable, draws.stream.threads),
            )
            return common, distinguishable
        n = columns.shape[1]
        uniforms = draws.uniforms(Purpose.SOURCES, 4 * n).reshape(len(draws), n, 4)
        emission, first_loss, state, second_loss = np.moveaxis(uniforms, 2, 0)
        survival = self._survival[columns]
        first = (emission < p_emits) & (first_loss < survival)
        common[:] = first & (state < p_common)
        distinguishable[:, :n] = first & ~common
        if noise.g2:
            distinguishable[:, n:] = (emission < p_pair) & (second_loss < survival)
        return common, distinguishable

    def _entering_counts(
        self, draws: Draws, columns: Ints, matrices: Ints | None
    ) -> tuple[SourceCounts, SourceCounts]:
        """Draws how many photons of each source enter the isometry, with ``photon_numbers``.

        `columns` counts from the first of each trial's own matrix.

        Returns:
            The photons in the common internal state, and the distinguishable ones.
        """
        n, sources = columns.shape[1], len(self._columns)
        cases = columns  # scattershot has one source in each column
        if not self._experiment.settings.scattershot:
            cases = np.broadcast_to(np.arange(n), columns.shape)
        if matrices is not None and self._count_boundaries.shape[1] > sources:
            cases = cases + sources * matrices[:, None]
        p_common = math.sqrt(self._noise.indistinguishability)
        uniforms = draws.uniforms(Purpose.PHOTON_NUMBERS, n if p_common == 1 else 2 * n)
        counts = pick_early(self._count_boundaries, cases.ravel(), uniforms[:, :n].ravel())
        counts = counts.reshape(columns.shape)
        common = counts if p_common == 1 else counts * (uniforms[:, n:] < p_common)
        return common, counts - common

    @functools.cached_property
    def _count_boundaries(self) -> Floats:
        """(most, sources): the probability that at most so many photons enter the isometry.

        If the matrices of a stack differ in their loss, it has the sources of each in turn.
        """
        table = surviving_table(self._experiment, self._experiment.survival)
        running = table.reshape(-1, table.shape[-1]).cumsum(axis=1).T
        return np.ascontiguousarray(running[:-1] / running[-1])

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
        common: SourceCounts,
        distinguishable: SourceCounts,
        second: SourceCounts | None = None,
    ) -> Photons:
        """Returns the photons of trials whose sources have fired.

        Args:
            draws: the trials' random numbers.
            columns: (trials, n), as in `Photons`.
            common: the photons that enter the isometry in the common internal state.
            distinguishable: those that enter it in a state of their source's own.
            second: with g2, the second photons that enter it, which are always distinguishable.

        Raises:
            InputError: a trial has more photons than any engine takes.
        """
        if self._experiment.settings.first_photon_visibility < 1:
            distinguishable = self._distinguishable_firsts(draws, common)
            common = common - distinguishable
        if self._has_lists:
            if self._experiment.most_photons > MAX_PHOTONS:
                check_trial_photons(_totals(common + distinguishable), MAX_PHOTONS, "survive")
            landed = self._land(draws, *one_by_one(columns, distinguishable))
            return Photons(columns, common, landed, distinguishable)
        if second is not None and self._noise.g2:
            distinguishable = np.hstack([distinguishable, second])
        return Photons(columns, common, self._land(draws, columns, distinguishable))

    def _distinguishable_firsts(self, draws: Draws, entering: SourceCounts) -> SourceCounts:
        """Draws whether the photons `entering` from each source include a distinguishable first."""
        uniforms = draws.uniforms(Purpose.FIRST_PHOTONS, entering.shape[1])
        chances = self._chances_of_first[np.arange(entering.shape[1]), entering]
        return (uniforms < chances).astype(entering.dtype)

    @functools.cached_property
    def _chances_of_first(self) -> Floats:
        """(sources, most + 1): the chance of a distinguishable first, if so many photons enter."""
        experiment = self._experiment
        differs = 1 - math.sqrt(experiment.settings.first_photon_visibility)
        return first_among_survivors(experiment, experiment.survival) * differs

    def _land(self, draws: Draws, columns: Ints, distinguishable: Mask) -> Ints:
        """Returns the output mode of each `distinguishable` photon, and `NOWHERE` elsewhere.

        Such a photon goes from column j to mode i with probability |a_ij|^2.
        """
        if not distinguishable.any():
            return np.full(distinguishable.shape, NOWHERE, np.int32)
        purpose = Purpose.DISTINGUISHABLE_PHOTONS
        landed = np.empty(distinguishable.shape, np.int32)
        if native.module is not None:
            native.module.land_photons(
                *draws.native_arguments(purpose),
                *(columns, self._boundaries, distinguishable, landed, draws.stream.threads),
            )
            return landed
        trials, slots = np.nonzero(distinguishable)
        uniforms = draws.uniforms(purpose, distinguishable.shape[1])[distinguishable]
        own_columns = columns[trials, slots % columns.shape[1]]
        landed[:] = NOWHERE
        landed[distinguishable] = pick_in_rows(self._boundaries, own_columns, uniforms)
        return landed

    @functools.cached_property
    def _boundaries(self) -> Floats:
        """(columns, rows): the cumulative sums of each column's |a_ij|^2, which end in 1."""
        running = np.cumsum(np.abs(side_by_side(self._experiment.isometry).T) ** 2, axis=1)
        return np.ascontiguousarray(running / running[:, -1:])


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
