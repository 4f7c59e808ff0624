"""What an engine is given to start a batch of shots, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.kernel_constants import NOWHERE
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask


class ConsecutiveShots(NamedTuple):
    """The first attempts at a range of shots. An engine can make their uniforms from this alone.

    Attributes:
        seed: the seed of their random stream.
        numbers: their shot numbers.
        upcoming: how many of the shots that follow them the caller will also ask for, with the same
            input. An engine may begin those early.
    """

    seed: int
    numbers: range
    upcoming: int = 0


# The random numbers of a batch. They are either the uniforms themselves, (shots, n, 1 + levels), as
# docs/random-stream.md defines them, or a description of the trials from which to generate them.
Randomness: TypeAlias = Floats | Draws | ConsecutiveShots


def part_of(randomness: Randomness, which: slice) -> Randomness:
    """Returns the random numbers of a slice of a batch's shots. Later shots count as upcoming."""
    if not isinstance(randomness, ConsecutiveShots):
        return randomness[which]
    numbers = randomness.numbers[which]
    upcoming = randomness.upcoming + randomness.numbers.stop - numbers.stop
    return ConsecutiveShots(randomness.seed, numbers, upcoming)


@dataclass(frozen=True)
class UnequalShots:
    """The inputs of shots that have unequal numbers of photons, and yet share a batch.

    Attributes:
        columns: (shots, sources), the column of each source.
        present: (shots, sources), whether that source sends a photon.
        photons: (shots,), how many sources do.
    """

    columns: Ints
    present: Mask
    photons: Indices

    def __getitem__(self, which: slice | Indices) -> UnequalShots:
        return UnequalShots(self.columns[which], self.present[which], self.photons[which])


class FinishedShots(NamedTuple):
    """Shots that have been through all their stages.

    Attributes:
        modes: (shots, n), each photon's output mode, sorted.
        probabilities: (shots,), |Per|^2 / mu(modes), where Per is the permanent of the loaded
            matrix's entries in the shot's modes and columns.
    """

    modes: Ints
    probabilities: Floats


class ShortTrials(NamedTuple):
    """Trials with unequal numbers of photons, of which an engine has run those with few.

    Attributes:
        modes: (trials, n), each photon's output mode, sorted, and followed by `NOWHERE`.
        probabilities: (trials,), as in `FinishedShots`.
        remaining: the indices of the trials that were not run, whose modes are all `NOWHERE`.
    """

    modes: Ints
    probabilities: Floats
    remaining: Indices

    @classmethod
    def none_run(cls, trials: int, sources: int) -> ShortTrials:
        return cls(
            np.full((trials, sources), NOWHERE, np.int32), np.ones(trials), np.arange(trials)
        )
