"""Shots as plain data, with the description of the job that made them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.text import counted
from .._base.types import Complexes, Floats, Ints
from .apparatus import Scattershot
from .experiment import Experiment
from .occupations import counts_of, occupations_of, photons_of
from .settings import Settings
from .superposition import Superposition

# The number of trials of each shot. With ``detected`` it includes the trials that a lab would run
# and we skip, and may then exceed what an int64 holds.
TrialCounts: TypeAlias = NDArray[np.int64] | Floats


@dataclass(frozen=True)
class JobDescription:
    """The job that shots came from. A field is None if it is not known, as for a CSV file.

    Attributes:
        modes: the number of output modes.
        input_state: the photons in each column of `matrix`. With scattershot, 1 for each source.
            With a superposition, the most that any term has there.
    """

    modes: int | None
    matrix: Complexes | None = None
    input_state: Ints | None = None
    seed: int | None = None
    settings: Settings = field(default_factory=Settings)

    @property
    def given_input(self) -> Ints | Scattershot | Superposition | None:
        """The argument ``input_state`` that repeats the job."""
        return self.settings.scattershot or self.settings.superposition or self.input_state

    @classmethod
    def of(cls, experiment: Experiment, seed: int) -> JobDescription:
        return cls(
            experiment.modes, experiment.matrix, experiment.input_state, seed, experiment.settings
        )

    def to_state(self) -> dict[str, Any]:
        """Returns the plain data that pickles store, under names that the format fixes."""
        return {
            "modes": self.modes,
            "matrix": self.matrix,
            "input_state": self.input_state,
            "seed": self.seed,
            "settings": self.settings.to_json(),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> JobDescription:
        """Reads what `to_state` returned."""
        settings = Settings.from_json(state["settings"])
        return cls(state["modes"], state["matrix"], state["input_state"], state["seed"], settings)


class JobResults:
    """What any shots tell about their job."""

    _description: JobDescription
    backend: str | None

    @property
    def seed(self) -> int | None:
        """The int that repeats the run when passed as `rng`."""
        return self._description.seed

    @property
    def matrix(self) -> Complexes | None:
        """The matrix, or the stack, as it was given."""
        return self._description.matrix

    @property
    def input_state(self) -> Ints | Scattershot | Superposition | None:
        """The photons in each column of the matrix, or the `Scattershot` or `Superposition`."""
        return self._description.given_input

    @property
    def algorithm(self) -> str | None:
        """The algorithm that drew the shots, such as "b" or "progressive", or None if unknown."""
        if self.backend is None:
            return None
        return "a" if self.backend == "algorithm A" else self._description.settings.algorithm


class ShotTable(JobResults):
    """The data of `gpuboson.Samples`, whose docstring describes it.

    Sampling, files, runs and validation exchange these. `Samples` adds the methods that need those
    layers, so that none of them has to import it.
    """

    def __init__(
        self,
        origin: JobDescription,  # the name is part of `Samples`' released signature
        modes: Ints,
        probabilities: Floats | None,
        inputs: Ints | None,
        backend: str | None,
        trials: int | None,
        first_shot: int = 0,
    ) -> None:
        self._description = origin
        self.modes = modes
        self.probabilities = probabilities
        self.inputs = inputs
        self.backend = backend
        self.trials = trials
        self.first_shot = first_shot
        self._attempts: TrialCounts | None = None  # each shot's trials, for run folders
        self._numbers: NDArray[np.int64] | None = None  # the shot numbers, if they have gaps

    @property
    def shot_numbers(self) -> NDArray[np.int64]:
        """Each shot's position in the stream of its seed, with gaps where shots were left out."""
        return self.first_shot + np.arange(len(self)) if self._numbers is None else self._numbers

    @functools.cached_property
    def occupations(self) -> Ints:
        """Ints, (shots, m): the photons in each output mode. Built on first use."""
        return occupations_of(self.modes, self._mode_count())

    def counts(self) -> dict[tuple[int, ...], int]:
        """Returns how often each occupation tuple occurred, commonest first."""
        return counts_of(self.modes, self._mode_count())

    def __len__(self) -> int:
        return len(self.modes)

    def _summary(self, thing: str) -> str:
        """Returns a text such as `200 events of 3 photons in 6 modes`, if `thing` is "event"."""
        text = counted(len(self), thing)
        if len(self):
            photons = photons_of(self.modes)
            least, most = int(photons.min()), int(photons.max())
            start = f"{least:,} to " if least < most else ""
            text += f" of {start}{counted(most, 'photon')}"
        modes = self._description.modes
        return text if modes is None else f"{text} in {counted(modes, 'mode')}"

    def _part(self, which: slice | NDArray[np.bool_ | np.integer]) -> ShotTable:
        """Returns some of the shots, each with its number, its probability and its input."""
        if isinstance(which, slice) and which.step in (None, 1) and self._numbers is None:
            numbers, first_shot = None, self.first_shot + which.indices(len(self))[0]
        else:
            numbers = self.shot_numbers[which]
            first_shot = int(numbers[0]) if len(numbers) else self.first_shot
        modes = self.modes[which]
        probabilities = None if self.probabilities is None else self.probabilities[which]
        inputs = None if self.inputs is None else self.inputs[which]
        # Rejected trials are only kept as a total, which cannot be shared out among the shots.
        trials = None if self._description.settings.postselect._has_rules else len(modes)
        if isinstance(which, slice) and len(modes) == len(self):
            trials = self.trials
        part = ShotTable(
            self._description, modes, probabilities, inputs, self.backend, trials, first_shot
        )
        part._numbers = numbers
        return part

    def _per_shot(self) -> dict[str, NDArray[Any]]:
        """Returns the arrays that have a row for each shot, by the name of their attribute."""
        names = "modes", "probabilities", "inputs", "_numbers"
        arrays = {name: getattr(self, name) for name in names}
        return {name: array for name, array in arrays.items() if array is not None}

    def _mode_count(self) -> int:
        """Returns the number of output modes, or says how to supply it."""
        if self._description.modes is None:
            raise InputError(
                "these shots came from a file that does not say how many modes there are; "
                "read it with load_samples(path, modes=M)."
            )
        return self._description.modes


def total_trials(counts: TrialCounts) -> int:
    """Returns the exact sum of the counts, so that it does not depend on the batches."""
    total = counts.sum()
    return int(total) if total < 2**53 else sum(map(int, counts.tolist()))


def sum_of_trials(totals: list[int | None]) -> int | None:
    """Returns the total trials of several batches, or None if any batch's total is unknown."""
    return None if None in totals else sum(filter(None, totals))


def join(batches: Iterator[ShotTable], shots: int) -> ShotTable:
    """Joins consecutive batches, `shots` in all, holding only one of them at a time."""
    joined = next(batches)
    if len(joined) == shots:
        return joined
    check_fits(
        shots * sum(a.itemsize * math.prod(a.shape[1:]) for a in joined._per_shot().values()),
        f"{shots:,} shots",
        "take them in pieces with Sampler.batches, or use the command line, which streams",
    )
    done = len(joined)
    joined._attempts = None  # these counts cover only the first batch
    for name, array in joined._per_shot().items():
        setattr(joined, name, _grown(array, shots))
    for batch in batches:
        for name, array in batch._per_shot().items():
            getattr(joined, name)[done : done + len(batch)] = array
        joined.trials = sum_of_trials([joined.trials, batch.trials])
        done += len(batch)
    return joined


def _grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    """Returns a longer array that starts with `array`. The rest is not yet filled."""
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
