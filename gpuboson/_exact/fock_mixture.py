"""The distribution of an imperfect device, as a mixture over which photons interfere."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, ProgressCallback
from .._engines.base import HostEngine
from .._model.apparatus import Noise
from .._model.overlaps import internal_states, with_internal_modes
from .._sums import fock
from .fock_basis import (
    FockBasis,
    MatrixBlock,
    RoundingFilter,
    add_up_at,
    interfere,
    interfere_backwards,
)

# For the number of rows and of photons: where each state of the interfering photons arrives.
ArrivalIndices = dict[tuple[int, int], Indices]


class _Backwards(NamedTuple):
    """The backward pass of a part of the mixture.

    Attributes:
        cotangents: (matrices, states), of that part's distributions, over at least their states.
        of_interfering: gathers the gradient by the isometries of the interfering photons.
        of_destinations: gathers the gradient by the `destinations`.
    """

    cotangents: Floats
    of_interfering: Complexes
    of_destinations: Floats


class InterferenceMixture:
    """Computes the distributions of the photons that arrive at the detectors.

    For each number of common-state photons in each column, it computes their interference, and then
    adds the distinguishable photons one by one.

    Args:
        block: the matrices.
        basis: the states of the result. It has the experiment's output modes.
        engine: does the sums.
        rounding_filter: is applied to each distribution of interfering photons, if it is given.
        arrival_indices: a store that the blocks of one stack share.
    """

    def __init__(
        self,
        block: MatrixBlock,
        basis: FockBasis,
        engine: HostEngine,
        rounding_filter: RoundingFilter | None,
        arrival_indices: ArrivalIndices,
    ) -> None:
        experiment, isometries = block.experiment, block.isometries
        self._experiment, self._basis, self._engine = experiment, basis, engine
        self._rounding_filter, self._arrival_indices = rounding_filter, arrival_indices
        self._count, self._rows, _ = isometries.shape
        self._isometries = self._interfering = isometries
        self._internal_states = None
        if experiment.overlaps is not None:
            self._internal_states = internal_states(experiment.overlaps)
            self._interfering = with_internal_modes(isometries, self._internal_states)
        self._destinations = destinations(isometries, basis.modes)

    @functools.cached_property
    def _emissions(self) -> list[dict[int, Floats]]:
        experiment, survival = self._experiment, np.atleast_2d(self._experiment.survival)
        return [
            _emission(experiment.settings.noise, survival[:, column], sources)
            for column, sources in enumerate(experiment.occupations.tolist())
        ]

    def probabilities(self, on_progress: ProgressCallback) -> Floats:
        """Returns (matrices, states), over the whole basis."""
        found, _ = self._distribution_given((), on_progress, 0, 1)
        return _padded(found, self._basis.size(self._basis.photons))

    def gradients(self, cotangents: Floats, on_progress: ProgressCallback) -> Complexes:
        """Returns the gradient by the isometries, given the `cotangents` of `probabilities`."""
        gradients = np.zeros(self._interfering.shape, np.complex128)
        of_destinations = np.zeros(self._destinations.shape)
        backwards = _Backwards(cotangents, gradients, of_destinations)
        self._distribution_given((), on_progress, 0, 1, backwards)
        if (states := self._internal_states) is not None:
            by_mode = gradients.reshape(self._count, self._rows, *states.shape)
            gradients = (by_mode * states.conj()).sum(axis=2)
        of_rows = of_destinations[:, :, term_of_each_row(self._rows, self._basis.modes)]
        gradients += 2 * self._isometries * of_rows.transpose(1, 2, 0)
        return gradients

    def _distribution_given(
        self,
        common: tuple[int, ...],
        on_progress: ProgressCallback,
        done: float,
        share: float,
        backwards: _Backwards | None = None,
    ) -> tuple[Floats, int]:
        """Computes the distribution, given the common-state photons of the first columns.

        Args:
            common: the number of those photons in each of the first len(common) columns. The
                distinguishable photons of these columns are left for the caller to add.
            on_progress: is called with the fraction of the whole mixture that is done.
            done: that fraction before this call.
            share: how much this call adds to it.
            backwards: if it is given, this part's gradients are added to it. The cotangents go down
                the recursion, and meet the distributions as those come up, so nothing is stored.

        Returns:
            The probabilities, (matrices, states), and the most photons that their states hold.
        """
        column = len(common)
        if column == len(self._emissions):
            on_progress(done)
            return self._interference(common, backwards), sum(common)
        total, most = np.zeros((self._count, 1)), 0
        share /= len(self._emissions[column])
        for number, (count, weights) in enumerate(self._emissions[column].items()):
            inner = backwards
            if backwards is not None:
                cotangents = self._cotangents(backwards.cotangents, (*common, count))
                inner = backwards._replace(cotangents=cotangents[0])
            probabilities, photons = self._distribution_given(
                (*common, count), on_progress, done + number * share, share, inner
            )
            for added in range(weights.shape[1]):
                if added:
                    if backwards is not None:
                        backwards.of_destinations[column] += self._engine.cotangent_of_chances(
                            cotangents[added], photons, probabilities, self._basis.modes + 1
                        )
                    probabilities = self._engine.add_distinguishable(
                        probabilities, photons, self._destinations[column]
                    )
                    photons += 1
                total = _padded(total, probabilities.shape[1])
                total[:, : probabilities.shape[1]] += weights[:, added, None] * probabilities
            most = max(most, photons)
        return total, most

    def _cotangents(self, of_total: Floats, common: tuple[int, ...]) -> list[Floats]:
        """Returns the cotangents of the distributions to which the last column of `common` adds.

        Entry d is that of the distribution with d distinguishable photons of this column.
        """
        column = len(common) - 1
        weights = self._emissions[column][common[-1]]
        photons = sum(common) + self._most_after[column]
        cotangents: list[Floats] = []
        for added in reversed(range(weights.shape[1])):
            cotangent = weights[:, added, None] * of_total[:, : self._basis.size(photons + added)]
            if cotangents:
                cotangent += self._engine.cotangent_of_distributions(
                    cotangents[-1], photons + added, self._destinations[column]
                )
            cotangents.append(cotangent)
        return cotangents[::-1]

    @functools.cached_property
    def _most_after(self) -> list[int]:
        """For each column, the most photons that the later columns send in."""
        most = [
            max(count + weights.shape[1] - 1 for count, weights in emission.items())
            for emission in self._emissions
        ]
        return [sum(most[column + 1 :]) for column in range(len(most))]

    def _interference(self, counts: tuple[int, ...], backwards: _Backwards | None) -> Floats:
        """Returns where these common-state photons arrive, over the states of up to as many."""
        size, places = self._basis.size(sum(counts)), self._arrivals(sum(counts))
        job = self._engine, self._interfering, counts
        if backwards is None:
            probabilities = interfere(*job, self._rounding_filter)
        else:
            cotangents = (
                backwards.cotangents[:, places]
                if isinstance(places, slice)
                else backwards.cotangents.take(places, axis=1)
            )
            probabilities = np.empty(cotangents.shape)
            backwards.of_interfering[:] += interfere_backwards(*job, cotangents, probabilities)
        if isinstance(places, slice):
            return np.hstack([np.zeros((self._count, places.start)), probabilities])
        return add_up_at(places, probabilities, size)

    def _arrivals(self, photons: int) -> Indices | slice:
        """Returns where in the basis each state of this many interfering photons arrives."""
        basis, rows = self._basis, self._interfering.shape[1]
        if rows == basis.modes:  # nothing is lost or merged, so the layer ends the basis
            return slice(basis.size(photons - 1), basis.size(photons))
        if (rows, photons) not in self._arrival_indices:
            # The loss modes come last, so the states that differ only in them are consecutive.
            seen = basis.modes * (rows // self._rows)
            states = fock.occupations_by_mode(seen + (rows > seen), photons)
            by_mode = states[:seen].reshape(basis.modes, -1, states.shape[1])
            places = basis.indices_of(by_mode.sum(axis=1, dtype=states.dtype))
            if rows > seen:
                ways = [fock.layer_size(rows - seen, lost) for lost in range(photons + 1)]
                places = places.repeat(np.array(ways)[states[seen]])
            self._arrival_indices[rows, photons] = places
        return self._arrival_indices[rows, photons]


def term_of_each_row(rows: int, modes: int) -> Indices:
    """Returns (rows,): 1 + i for output mode i of an isometry, and 0 for each loss mode."""
    terms = np.arange(1, rows + 1)
    terms[modes:] = 0
    return terms


def destinations(isometries: Complexes, modes: int) -> Floats:
    """Returns (c, matrices, 1 + modes): the chance that a photon is lost, or goes to each mode."""
    intensities = np.abs(isometries.transpose(2, 0, 1)) ** 2
    lost = intensities[:, :, modes:].sum(axis=2, keepdims=True)
    return np.ascontiguousarray(np.concatenate([lost, intensities[:, :, :modes]], axis=2))


def _emission(noise: Noise, survival: Floats, sources: int) -> dict[int, Floats]:
    """Describes what the sources of one column send into the isometry.

    Args:
        noise: the sources.
        survival: (matrices,) or (1,), the probability that a photon of the column enters.
        sources: their number.

    Returns:
        For each possible number of common-state photons, an array whose entry [matrix, d] is the
            probability of that number together with d distinguishable photons.
    """
    s = survival[:, None, None]
    fraction = math.sqrt(noise.indistinguishability)
    # A first photon is emitted, and is lost, distinguishable or in the common state. Each key has
    # the photons of the common state, and the distinguishable ones.
    first = {(0, 0): 1 - s, (0, 1): s * (1 - fraction), (1, 0): s * fraction}
    second = noise._pair_probability * s  # that a second photon is emitted too, and survives
    of_one = {(0, 0): np.full_like(s, 1 - noise.brightness)}
    for (common, others), chance in first.items():
        for extra, factor in enumerate([noise.brightness - second, second]):
            of_one[common, others + extra] = (
                of_one.get((common, others + extra), 0) + chance * factor
            )
    of_one = {photons: chance for photons, chance in of_one.items() if chance.any()}

    growth = np.max([(0, 0), *of_one], axis=0).tolist()
    joint = np.ones_like(s)
    for _ in range(sources):
        before, (_, height, width) = joint, joint.shape
        joint = np.zeros((len(s), height + growth[0], width + growth[1]))
        for (common, others), chance in of_one.items():
            joint[:, common : common + height, others : others + width] += chance * before
    possible = np.asarray(joint.any(axis=0))
    return {
        count: joint[:, count, : np.flatnonzero(possible[count])[-1] + 1]
        for count in np.flatnonzero(possible.any(axis=1)).tolist()
    }


def _padded(probabilities: Floats, size: int) -> Floats:
    """Returns the distributions over at least `size` states. The added ones have probability 0."""
    if probabilities.shape[1] >= size:
        return probabilities
    padded = np.zeros((len(probabilities), size))
    padded[:, : probabilities.shape[1]] = probabilities
    return padded
