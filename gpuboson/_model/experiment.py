"""A checked experiment: the matrix, the photons that enter it, and the device around it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.types import Complexes, Floats, Indices, Ints
from .apparatus import Scattershot, distinct_values
from .photon_numbers import PhotonNumbers, as_table
from .settings import Settings
from .superposition import Superposition
from .transfer import (
    split_loss,
    split_loss_of_stack,
)

InputState: TypeAlias = ArrayLike | Mapping[int, int] | Scattershot | Superposition | None


class _Input(NamedTuple):
    """The quantities that follow from the input state alone. `Experiment` describes each."""

    photons: int
    occupied_columns: Indices
    occupations: Ints
    photon_columns: Ints


@functools.lru_cache(maxsize=64)
def describe_input(input_state: bytes) -> _Input:
    """Describes an input state, which is given as bytes so that the result can be cached.

    Programs often loop over many matrices with only a few inputs.
    """
    state = np.frombuffer(input_state, np.int32)
    columns = np.flatnonzero(state)
    occupations = state[columns]
    photon_columns = np.arange(len(columns), dtype=np.int32).repeat(occupations)
    for shared in columns, occupations, photon_columns:
        shared.setflags(write=False)
    return _Input(len(photon_columns), columns, occupations, photon_columns)


@dataclass(frozen=True)
class Experiment:
    """The caller's matrix, input and settings, after they have been checked.

    It has one matrix or a stack of B. In the shapes below, "..." stands for nothing or for B. Only
    code that asked `check_experiment` for stacks ever gets one.

    Attributes:
        matrix: (..., m, k), a read-only copy of the matrix as given, with m outputs and k inputs.
        input_state: (k,), the photons in each column. With scattershot, 1 for each source. With a
            superposition, the most that any term has there.
        occupied: (..., m, c), the c occupied columns. They are orthonormal, unless they are lossy.
        first_index: for one or more consecutive matrices of the caller's stack, the index there of
            the first.
        recorded: (events, n), the columns that fired in a scattershot device's events. If it is
            given, the shots have these inputs in turn, whatever post-selection makes of them.
    """

    matrix: Complexes
    input_state: Ints
    settings: Settings
    occupied: Complexes
    first_index: int = 0
    recorded: Ints | None = None

    @property
    def is_stack(self) -> bool:
        return self.matrix.ndim == 3

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """(B,) for a stack, and () for one matrix."""
        return self.matrix.shape[:-2]

    def __getitem__(self, which: int | np.integer | slice | Indices) -> Experiment:
        """Returns the experiment of one matrix of a stack, or of a shorter stack."""
        assert self.is_stack
        first = 0  # a list of matrices is numbered afresh
        if isinstance(which, slice):
            first = self.indices[which].start
        elif np.ndim(which) == 0:
            first = self.indices[int(which)]
        matrix, occupied = self.matrix[which], self.occupied[which]
        return Experiment(matrix, self.input_state, self.settings, occupied, first)

    @property
    def indices(self) -> range:
        """The indices of its matrices in the caller's stack."""
        return range(self.first_index, self.first_index + math.prod(self.stack_shape))

    def as_stack(self) -> Experiment:
        """Returns the experiment as a stack. One matrix becomes a stack of one."""
        if self.is_stack:
            return self
        matrix, occupied = self.matrix[None], self.occupied[None]
        return Experiment(matrix, self.input_state, self.settings, occupied, self.first_index)

    @property
    def modes(self) -> int:
        return int(self.matrix.shape[-2])

    @property
    def rows(self) -> int:
        """The rows of the `isometry`: the output modes, and any loss modes."""
        return int(self.isometry.shape[-2])

    @property
    def circuit_rows(self) -> int:
        """How many first rows of the `isometry` are multiples of the matrix's own."""
        return self.modes

    @property
    def _input(self) -> _Input:
        return describe_input(self.input_state.tobytes())

    @property
    def photons(self) -> int:
        """The number n of sources that fire in each shot, or the photons of the largest term."""
        scattershot, superposition = self.settings.scattershot, self.settings.superposition
        if superposition:
            return int(superposition._photons.max())
        return scattershot.photons if scattershot else self._input.photons

    @property
    def fewest_photons(self) -> int:
        """The same as `photons`, but for the smallest term of a superposition."""
        superposition = self.settings.superposition
        return int(superposition._photons.min()) if superposition else self.photons

    @property
    def most_photons(self) -> int:
        """The most photons that the sources can emit in a shot: with g2, two each."""
        table = self.photon_numbers
        if table is None:
            return self.photons * (2 if self.settings.noise.g2 else 1)
        most_of_each = ((table > 0) * np.arange(table.shape[1])).max(axis=1)
        return int(np.sort(most_of_each)[::-1][: self.photons].sum())

    @property
    def photon_numbers(self) -> Floats | None:
        """(sources, most + 1): the probability that each source emits so many identical photons.

        The sources are those of `photon_columns`. It is None without that feature.
        """
        if "photon_numbers" not in self.settings.features:
            return None
        table = as_table(cast(PhotonNumbers, self.settings.noise.photon_numbers))
        return np.broadcast_to(table, (len(self.photon_columns), table.shape[1]))

    @property
    def terms(self) -> tuple[Ints, Complexes]:
        """The input's Fock states over the occupied columns, (terms, c), and their amplitudes."""
        superposition = self.settings.superposition
        if superposition is None:
            return self.occupations[None], np.ones(1, np.complex128)
        return superposition._states[:, self.occupied_columns], superposition._amplitudes

    @property
    def occupied_columns(self) -> Indices:
        """(c,), the indices of the columns that photons enter."""
        return self._input.occupied_columns

    @property
    def occupations(self) -> Ints:
        """(c,), the photons in each occupied column."""
        return self._input.occupations

    @property
    def photon_columns(self) -> Ints:
        """(n,), the position of each photon's column among the occupied columns."""
        return self._input.photon_columns

    @property
    def ideal(self) -> bool:
        """See `Settings.ideal`."""
        return self.settings.ideal

    @property
    def transmittance(self) -> Floats:
        """The ``transmittance`` of the occupied columns: (c,), or () if one number was given."""
        transmittance = np.array(self.settings.noise.transmittance, np.float64)
        return transmittance[self.occupied_columns] if transmittance.ndim else transmittance

    @property
    def survival(self) -> Floats:
        """The probability that a photon of each occupied column enters the `isometry`.

        It is (c,) with `has_uniform_loss`, and otherwise (..., c).
        """
        survival: Floats = self._loss_and_isometry[0] * self.transmittance
        return survival

    @property
    def isometry(self) -> Complexes:
        """(..., rows, c), orthonormal columns. The rows are the m outputs, then any loss modes.

        Together with `survival`, it includes the detectors' efficiency. If only some matrices of a
        stack have loss modes, the others have rows of zeros in their place.
        """
        return self.occupied if self.ideal else self._loss_and_isometry[1]

    @property
    def has_uniform_loss(self) -> bool:
        """Whether the settings alone give the loss, so that the matrix is its own `isometry`."""
        efficiency = self.settings.detectors.efficiency
        return not self.settings.lossy and len(distinct_values(efficiency)) == 1

    @functools.cached_property
    def _loss_and_isometry(self) -> tuple[Floats, Complexes]:
        """The result of `split_loss` for the matrix with the detectors' efficiency."""
        efficiency = self.settings.detectors.efficiency
        if self.has_uniform_loss:
            (common,) = distinct_values(efficiency)
            return np.full(self.occupied.shape[-1], common), self.occupied
        roots = np.sqrt(efficiency).reshape(-1, 1)
        if self.is_stack:
            return split_loss_of_stack(roots, self.occupied)
        return split_loss(roots * self.occupied)

    @property
    def overlaps(self) -> Complexes | None:
        """(c, c), the Gram matrix of the occupied columns' photons. None means all ones."""
        gram = self.settings.noise._gram
        return None if gram is None else gram.matrix

    def with_settings(self, **changes: Any) -> Experiment:
        """Returns the experiment with these fields of its settings replaced, unchecked."""
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))

    def recorded_columns(self, shots: NDArray[np.uint64]) -> Ints:
        """Returns (trials, n): the `recorded` input of each of these shots."""
        assert self.recorded is not None
        return self.recorded.take((shots % np.uint64(len(self.recorded))).astype(np.intp), axis=0)

    def interfering(self) -> Floats:
        """The probability that each source's photon enters and interferes, shaped as `survival`."""
        noise = self.settings.noise
        return self.survival * noise.brightness * math.sqrt(noise.indistinguishability)


def scaled_for_bunching(isometry: Complexes, occupations: Ints) -> Complexes:
    """Returns the isometry with each column of t photons divided by (t!)^(1/2t).

    That puts the factor 1 / mu(input) into |Per|^2, where mu is the product of the factorials of
    the occupations, and it changes no draw. It also bounds each product in an n-photon shot by
    e^(n/2), so that no stage can overflow.
    """
    photons = occupations.tolist()
    if max(photons, default=0) <= 1:
        return isometry
    scales = [math.exp(-math.lgamma(t + 1) / (2 * t)) if t else 1 for t in photons]
    return isometry * np.array(scales, np.complex128)
