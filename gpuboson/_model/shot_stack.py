"""The shots of a stack of matrices, as plain data."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats, Indices, Ints
from .occupations import occupations_of
from .shots import JobDescription, JobResults, ShotTable, TrialCounts


@dataclasses.dataclass(frozen=True)
class StackPlaces:
    """Where some matrices stand in the stack that was sampled, which fixes their shot numbers.

    Attributes:
        indices: (B,), the index of each matrix in that stack.
        stack_size: the number of matrices in that stack.
        first_shot: the first s for which each matrix has its shot s.
    """

    indices: Indices
    stack_size: int
    first_shot: int

    def shot_numbers(self, which: slice, shots: int) -> NDArray[np.int64]:
        """Returns (matrices, shots): shot s of matrix b is number s B + b of the seed's stream."""
        return self.indices[which, None] + self.stack_size * (self.first_shot + np.arange(shots))


class ShotStack(JobResults):
    """The data of `gpuboson.SampleStack`, whose docstring describes it.

    Its description has the whole stack as its matrix.
    """

    def __init__(
        self,
        description: JobDescription,
        modes: Ints,
        probabilities: Floats | None,
        inputs: Ints | None,
        backend: str | None,
        trials: TrialCounts,
        places: StackPlaces,
    ) -> None:
        self._description = description
        self.modes = modes
        self.probabilities = probabilities
        self.inputs = inputs
        self.backend = backend
        self.trials = trials
        self._places = places

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def first_shot(self) -> int:
        """How many shots of each matrix the sampler had drawn before these."""
        return self._places.first_shot

    @property
    def shot_numbers(self) -> NDArray[np.int64]:
        """Ints, (B, shots): each shot's position in the stream of its seed."""
        return self._places.shot_numbers(slice(None), self.modes.shape[1])

    @functools.cached_property
    def occupations(self) -> Ints:
        """Ints, (B, shots, m): the photons in each output mode. Built on first use."""
        count, shots, width = self.modes.shape
        modes = self._description.modes
        assert modes is not None
        flat = occupations_of(self.modes.reshape(count * shots, width), modes)
        return flat.reshape(count, shots, modes)

    def _table(self, index: int) -> ShotTable:
        """Returns the shots of the matrix with this index, which is not negative."""
        numbers = self._places.shot_numbers(slice(index, index + 1), self.modes.shape[1])[0]
        first_number = int(self._places.indices[index]) + self._places.stack_size * self.first_shot
        trials = int(self.trials[index])
        table = ShotTable(*self._arrays(index), self.backend, trials, first_number)
        table._numbers = numbers if self._places.stack_size > 1 else None
        return table

    def _part(self, which: slice | NDArray[Any]) -> ShotStack:
        """Returns the shots of some of the matrices."""
        places = dataclasses.replace(self._places, indices=self._places.indices[which])
        return ShotStack(*self._arrays(which), self.backend, self.trials[which], places)

    def _arrays(self, which: Any) -> tuple[JobDescription, Ints, Floats | None, Ints | None]:
        """Returns the description, modes, probabilities and inputs of one matrix or of some."""
        assert self.matrix is not None
        return (
            dataclasses.replace(self._description, matrix=self.matrix[which]),
            self.modes[which],
            None if self.probabilities is None else self.probabilities[which],
            None if self.inputs is None else self.inputs[which],
        )
