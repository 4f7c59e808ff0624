"""Arrays over all Fock states of up to n photons, for a block of matrices at a time."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Mask, ProgressCallback
from .._engines.base import HostEngine
from .._model.experiment import Experiment
from .._model.stack import naming_matrix
from .._sums import fock

ROUNDING = 2e-16  # the rounding error of one step, relative to the size of its terms

# A function that may remove rounding noise from distributions, (matrices, states). Its arguments
# are the probabilities, a quick estimate of their rounding errors, and a function that bounds those
# errors by the sizes of the terms, at the cost of a second sum. It returns the ones to use.
RoundingFilter = Callable[[Floats, Floats, Callable[[], Floats]], Floats]


class MatrixBlock(NamedTuple):
    """Matrices whose distributions are computed together: a part of a stack, or a single matrix.

    Attributes:
        experiment: their experiment.
        first: the index of the first of them in the caller's stack, or None if there is no stack.
    """

    experiment: Experiment
    first: int | None = None

    @property
    def isometries(self) -> Complexes:
        """(matrices, rows, c), `Experiment.isometry` with a first axis even for one matrix."""
        isometry = self.experiment.isometry
        return isometry if isometry.ndim == 3 else isometry[None]

    def naming(self, place: int) -> contextlib.AbstractContextManager[None]:
        """Returns a context whose errors name the matrix at this place, if it is in a stack."""
        return naming_matrix(None if self.first is None else self.first + place)

    def refuse(self, bad: Mask, error: Callable[[int], InputError]) -> None:
        """Raises `error(place)` for the first place at which `bad`, (matrices,), is true."""
        if bad.any():
            place = int(bad.argmax())
            with self.naming(place):
                raise error(place)


class FockBasis:
    """The Fock states of `modes` modes with up to `photons` photons, fewest photons first.

    It is a layer of `_sums.fock` with one more mode, which holds the photons that a state lacks. So
    an array over the states of up to k photons is the start of one over those of up to k + 1.
    """

    def __init__(self, modes: int, photons: int) -> None:
        self.modes, self.photons = modes, photons

    def size(self, photons: int) -> int:
        """Returns the number of states that have at most this many photons, which may be -1."""
        return math.comb(photons + self.modes, self.modes)

    @property
    def occupations(self) -> NDArray[np.int16]:
        """(modes, states), read-only: the occupations of each state."""
        return fock.occupations_by_mode(self.modes + 1, self.photons)[1:]

    @staticmethod
    def indices_of(occupations: NDArray[Any]) -> Indices:
        """Returns the index of each column of `occupations`, which is (modes, count)."""
        return fock.indices_of(np.vstack([np.zeros_like(occupations[0]), occupations]))

    @functools.cached_property
    def _raised_indices(self) -> Indices:
        return fock.raised_indices(self.modes + 1, self.photons - 1)

    def sum_with_added_photon(self, parts: Iterable[Complexes], photons: int) -> Complexes:
        """Returns the sum of the `parts`, after adding a photon in mode i to those of part i + 1.

        Each part is (states, ...), over the states of up to `photons` photons. Part 0 gets no
        photon. If the arrays are the coefficients of polynomials, part i + 1 is multiplied by z_i.
        """
        rest = iter(parts)
        constant = next(rest)
        result = np.zeros((self.size(photons + 1), *constant.shape[1:]), np.complex128)
        result[: len(constant)] = constant
        for places, part in zip(self._raised_indices[1:], rest, strict=True):
            result[places[: len(part)]] += part
        return result

    def cotangents_of_parts(self, cotangent: Complexes, photons: int) -> Complexes:
        """Transposes `sum_with_added_photon`, and returns (1 + modes, states, ...)."""
        return cotangent.take(self._raised_indices[:, : self.size(photons)], axis=0)


def interfere(
    engine: HostEngine,
    isometries: Complexes,
    counts: tuple[int, ...],
    rounding_filter: RoundingFilter | None = None,
    on_progress: ProgressCallback = no_progress,
) -> Floats:
    """Returns (matrices, states): the distributions of identical photons, over their layer.

    Args:
        engine: does the sums.
        isometries: (matrices, rows, c).
        counts: the photons that enter each of the c columns.
        rounding_filter: is applied to the result, if it is given.
        on_progress: is called with the fraction that is done.
    """
    if not any(counts):
        return np.ones((len(isometries), 1))
    creation = fock.plan_creation(counts)
    probabilities = engine.interfere(isometries, creation, on_progress)
    if rounding_filter is None:
        return probabilities

    def sizes_of_terms() -> Floats:
        return np.sqrt(engine.interfere(np.abs(isometries) + 0j, creation, no_progress))

    return without_noise(probabilities, sum(counts), rounding_filter, sizes_of_terms)


def without_noise(
    probabilities: Floats,
    photons: int,
    rounding_filter: RoundingFilter,
    sizes_of_terms: Callable[[], Floats],
    norm: float = 1,
) -> Floats:
    """Applies a filter to the squared moduli of amplitudes that were built photon by photon.

    The state has at most this `norm` at every step, which gives the quick estimate of the errors.
    `sizes_of_terms` gives the amplitudes from the same sum over the moduli of the entries.
    """

    def errors(sizes: Floats | float) -> Floats:
        """Returns the probabilities' errors, given the summed `sizes` of amplitudes' terms."""
        of_amplitudes = ROUNDING * math.sqrt(photons) * np.minimum(sizes, norm)
        return np.asarray(of_amplitudes * (2 * np.sqrt(probabilities) + of_amplitudes))

    @np.errstate(over="ignore", invalid="ignore")  # the quick estimate then stands
    def bound() -> Floats:
        return errors(sizes_of_terms())

    return rounding_filter(probabilities, errors(norm), bound)


def interfere_backwards(
    engine: HostEngine,
    isometries: Complexes,
    counts: tuple[int, ...],
    cotangents: Floats,
    probabilities: Floats | None = None,
    on_progress: ProgressCallback = no_progress,
) -> Complexes:
    """Returns the gradient by the isometries, given the `cotangents` of `interfere`'s result.

    It writes that result into `probabilities`, if they are given.
    """
    if not any(counts):
        if probabilities is not None:
            probabilities.fill(1)
        return np.zeros(isometries.shape, np.complex128)
    creation = fock.plan_creation(counts)
    return engine.interfere_backwards(isometries, creation, cotangents, probabilities, on_progress)


def add_up_at(places: NDArray[np.integer], values: Floats, size: int) -> Floats:
    """Returns (matrices, size): the sums of the columns of `values` that go to each place."""
    count = len(values)
    if count > 1:
        places = (places + size * np.arange(count)[:, None]).ravel()
    sums = np.bincount(places, values.ravel(), count * size)
    return sums.astype(np.float64, copy=False).reshape(count, size)
