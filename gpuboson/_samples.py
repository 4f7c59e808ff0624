"""The result of sampling."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._base.errors import InputError
from ._base.memory import check_fits
from ._base.types import Complexes, Floats, Ints, PathLike
from ._model.experiment import Experiment
from ._model.settings import Scattershot, Settings


@dataclass(frozen=True)
class JobDescription:
    """The job that shots came from, as far as it is known. A CSV file says little."""

    modes: int | None
    matrix: Complexes | None = None
    input_state: Ints | None = None
    seed: int | None = None
    settings: Settings = field(default_factory=Settings)

    @property
    def given_input(self) -> Ints | Scattershot | None:
        """The ``input_state`` that repeats the job."""
        return self.settings.scattershot or self.input_state

    @classmethod
    def of(cls, experiment: Experiment, seed: int) -> JobDescription:
        e = experiment
        return cls(e.modes, e.matrix, e.input_state, seed, e.settings)


class Samples:
    """Shots, and the job that made them. `sample` and `load_samples` return these.

    Attributes:
        modes: ints, (shots, photons): each photon's output mode, sorted within a shot. A shot with
            fewer photons than the job could report ends in -1.
        probabilities: (shots,): the probability q(z) of each outcome, given its input and before
            any post-selection. None with loss, noise or imperfect detectors.
        inputs: with `Scattershot`, ints, (shots, photons): each shot's input modes. Else None.
        backend: the engine that ran.
        trials: the attempts made, counting those that post-selection rejected.
        first_shot: the number of the first of these shots in the stream of their seed.
    """

    __module__ = "gpuboson"

    def __init__(
        self,
        origin: JobDescription,
        modes: Ints,
        probabilities: Floats | None,
        inputs: Ints | None,
        backend: str | None,
        trials: int,
        first_shot: int = 0,
    ) -> None:
        self._description = origin
        self.modes = modes
        self.probabilities = probabilities
        self.inputs = inputs
        self.backend = backend
        self.trials = trials
        self.first_shot = first_shot
        self._attempts: NDArray[np.int64] | None = None  # each shot's trials, for run folders
        self._numbers: NDArray[np.int64] | None = None  # where they have gaps

    @property
    def shot_numbers(self) -> NDArray[np.int64]:
        """Each shot's place in the stream. They have gaps only if a run was unfinished."""
        return self.first_shot + np.arange(len(self)) if self._numbers is None else self._numbers

    @property
    def seed(self) -> int | None:
        """The int that repeats the run when passed as `rng`."""
        return self._description.seed

    @property
    def matrix(self) -> Complexes | None:
        """The matrix as it was given."""
        return self._description.matrix

    @property
    def input_state(self) -> Ints | Scattershot | None:
        """The photons in each column of the matrix, or the `Scattershot`."""
        return self._description.given_input

    @property
    def settings(self) -> dict[str, Any]:
        """The other keywords of `sample` that defined the job, such as `noise`."""
        return self._description.settings.keywords()

    @functools.cached_property
    def occupations(self) -> Ints:
        """ints, (shots, m): the photons in each output mode. Built on first use."""
        return occupations_of(self.modes, self._mode_count())

    def counts(self) -> dict[tuple[int, ...], int]:
        """Returns how often each occupation tuple occurred, commonest first."""
        outcomes, counts = distinct_rows(self.modes)
        order = np.argsort(-counts, kind="stable")
        patterns = occupations_of(outcomes[order], self._mode_count()).tolist()
        return dict(zip(map(tuple, patterns), counts[order].tolist(), strict=True))

    def save(self, path: PathLike, *, format: str = "modes") -> None:
        """Writes a file. If that fails, a file already at `path` stays as it was.

        Args:
            path: ``.npz`` holds everything that repeats the run; ``.csv`` is for other tools.
            format: the columns of a ``.csv`` file, "modes" or "occupations".
        """
        from ._files.save_samples import save

        save(self, path, format)

    def plot(self, path: PathLike | None = None) -> Any:
        """Returns a matplotlib figure (extra ``plot``), and saves it if `path` is given."""
        from ._plots.figures import plot_samples

        return plot_samples(self, path)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({n.replace("_origin", "_description"): v for n, v in state.items()})

    def __len__(self) -> int:
        return len(self.modes)

    def __repr__(self) -> str:
        return (
            f"<Samples: {len(self):,} shots of {self.modes.shape[1]} photons in "
            f"{self._description.modes} modes, seed={self.seed}, backend={self.backend!r}>"
        )

    def _per_shot(self) -> dict[str, NDArray[Any]]:
        """The arrays that have a row for each shot."""
        arrays = {
            name: getattr(self, name) for name in ("modes", "probabilities", "inputs", "_numbers")
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def _mode_count(self) -> int:
        if self._description.modes is None:
            raise InputError(
                "these shots came from a file that does not say how many modes there are; "
                "read it with load_samples(path, modes=M)."
            )
        return self._description.modes


def occupations_of(modes: Ints, mode_count: int) -> Ints:
    """Counts the photons in each mode. An entry of -1 is no photon."""
    check_fits(
        4 * len(modes) * mode_count,
        f"the occupations of {len(modes):,} shots in {mode_count:,} modes",
        "use .modes, or Sampler.batches",
    )
    occupations = np.zeros((len(modes), mode_count), np.int32)
    shots = np.arange(len(modes))
    for column in modes.T:
        occupations[shots, column] += column >= 0
    return occupations


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """Returns the distinct rows in order, and their counts. Far faster than ``numpy.unique``."""
    if rows.shape[1]:
        rows = rows[np.lexsort(rows.T[::-1])]
    first = np.ones(len(rows), bool)
    first[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return rows[first], np.diff(np.flatnonzero(first), append=len(rows))


def join(batches: Iterator[Samples], shots: int) -> Samples:
    """Joins consecutive batches, `shots` in all, holding only one of them at a time."""
    whole = next(batches)
    if len(whole) == shots:
        return whole
    check_fits(
        shots * (4 * whole.modes.shape[1] + 8),
        f"{shots:,} shots",
        "take them in pieces with Sampler.batches, or use the command line, which streams",
    )
    done = len(whole)
    for name, array in whole._per_shot().items():
        setattr(whole, name, _grown(array, shots))
    for batch in batches:
        for name, array in batch._per_shot().items():
            getattr(whole, name)[done : done + len(batch)] = array
        whole.trials += batch.trials
        done += len(batch)
    return whole


def _grown(array: NDArray[Any], length: int) -> NDArray[Any]:
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def modes_of(occupations: NDArray[np.integer], most: int | None = None) -> Ints:
    """Lists each shot's modes in order. Rows with fewer photons end in -1.

    A shot with more than `most` photons is cut to that many, so that it cannot fill the memory.
    """
    flat, (count, width) = occupations.reshape(-1), occupations.shape
    filled = np.flatnonzero(flat != 0)  # the only pass over all the entries, most of which are 0
    shots, counts = filled // max(1, width), flat[filled].astype(np.intp)
    photons = np.bincount(shots, counts, count).astype(np.intp)
    if most is not None and photons.max(initial=0) > most:
        return modes_of(np.diff(np.minimum(occupations.cumsum(axis=1), most), axis=1, prepend=0))
    modes = np.full((count, photons.max(initial=0)), -1, np.int32)
    modes[np.arange(modes.shape[1]) < photons[:, None]] = np.repeat(filled - shots * width, counts)
    return modes


Origin = JobDescription  # its name in the pickles of version 0.1.0
