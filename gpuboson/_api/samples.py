"""``Samples`` and ``load_samples``."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.checks import unpacked
from .._base.types import PathLike
from .._base.versions import NEWEST_VERSION
from .._model.occupations import patterns_of
from .._model.settings import Settings
from .._model.shots import JobDescription, ShotTable
from .pickles import State, check_version, restore_others, state_of

if TYPE_CHECKING:
    from .._files.events.hints import EventHints
    from .._files.read_summary import ReadSummary

# Pickles of gpuboson 0.1.0 carry no version, and count as version 1. So a later pickle's version is
# one higher than the version of the same job in the other formats.
_VERSION_OFFSET = 1
# The attribute that each pickled field holds. The format fixes the names on the left.
_PICKLED_FIELDS = {
    "_description": "_description",
    "modes": "modes",
    "probabilities": "probabilities",
    "inputs": "inputs",
    "backend": "backend",
    "trials": "trials",
    "first_shot": "first_shot",
    "_attempts": "_attempts",
    "_numbers": "_numbers",
}


class Samples(ShotTable):
    """Shots, and the job that made them. `sample` and `load_samples` return these.

    They behave as a sequence of patterns: tuples with the photons in each output mode. A slice, a
    mask or a list of indices gives the `Samples` of those shots.

    Attributes:
        modes: ints, (shots, photons): each photon's output mode, sorted within a shot. A shot with
            fewer photons than the job could report ends in -1.
        probabilities: (shots,): the probability of each outcome, given its input and before
            any post-selection. None with loss, noise or imperfect detectors.
        inputs: with `Scattershot`, ints, (shots, photons): each shot's input modes. Else None.
        backend: the engine that ran.
        trials: the number of trials, including those that post-selection rejected. With
            ``detected``, the number that a lab would have needed. None for a subset of
            post-selected shots.
        first_shot: the number of the first of these shots in the stream of their seed.

    Examples:
        >>> import gpuboson as gb
        >>> shots = gb.sample(gb.haar_unitary(4, rng=1), 2, shots=100, rng=7)
        >>> shots[0]
        (0, 1, 1, 0)
        >>> len(shots[shots.occupations[:, 0] == 2])  # those with both photons in mode 0
        6
    """

    __module__ = "gpuboson"

    @classmethod
    def _of(cls, table: ShotTable) -> Samples:
        """Returns the table's shots as the user gets them. The arrays are not copied."""
        samples = cls.__new__(cls)
        vars(samples).update(vars(table))
        return samples

    def save(self, path: PathLike, *, format: str = "modes") -> None:
        """Writes a file. If that fails, a file already at `path` stays as it was.

        Args:
            path: ``.npz`` holds everything needed to repeat the job; ``.csv`` is for other tools.
            format: the columns of a ``.csv`` file, "modes" or "occupations".
        """
        from .._files.save_samples import save

        save(self, path, format)

    def plot(self, path: PathLike | None = None) -> Any:
        """Plots the shots beside their job's predictions. It needs the extra ``plot``.

        Args:
            path: a .png, .pdf or .svg file to save it in.

        Returns:
            The matplotlib figure.
        """
        from .._validation.pictures import picture_of_shots

        return picture_of_shots(self, path)

    @overload
    def __getitem__(self, which: int | np.integer) -> tuple[int, ...]: ...

    @overload
    def __getitem__(self, which: slice | Sequence[int] | NDArray[Any]) -> Samples: ...

    def __getitem__(self, which: Any) -> tuple[int, ...] | Samples:
        if isinstance(which, slice):
            return Samples._of(self._part(which))
        if hasattr(which, "mask"):  # a masked array or a Series, whose labels matter to a mask
            is_mask = np.asarray(which).dtype.kind == "b"
            which = unpacked("the index", which, "give a plain array", mode_axes=int(is_mask))
        indices = np.asarray(which if np.size(which) else np.zeros(0, np.intp))
        if indices.dtype.kind in "iu" and indices.ndim == 0:
            return next(patterns_of(self.modes[indices][None], self._mode_count()))
        if indices.dtype.kind in "biu" and indices.ndim == 1 and not isinstance(which, tuple):
            return Samples._of(self._part(indices))
        raise TypeError(
            "Samples take an int, a slice, a list of ints or a mask as their index, not "
            f"{reprlib.repr(which)}; for single modes, index .occupations or .modes."
        )

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return patterns_of(self.modes, self._mode_count())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Gives NumPy all the occupations at once, so that it need not iterate over the shots."""
        return (np.array if copy else np.asarray)(self.occupations, dtype)

    def __repr__(self) -> str:
        parts = [self._summary("shot"), *self._description.settings.in_words()]
        known = {"seed": self.seed, "backend": self.backend}
        parts += [f"{name}={value!r}" for name, value in known.items() if value is not None]
        return f"<Samples: {', '.join(parts)}>"

    def __getstate__(self) -> State:
        """Returns plain data, which names no private class."""
        job = self._description
        fields = {name: getattr(self, attribute) for name, attribute in _PICKLED_FIELDS.items()}
        fields["_description"] = {
            "modes": job.modes,
            "matrix": job.matrix,
            "input_state": job.input_state,
            "seed": job.seed,
            "settings": job.settings.to_json(),
        }
        version = job.settings.version + _VERSION_OFFSET
        return state_of(self, _PICKLED_FIELDS.values(), version, fields)

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if "format_version" in state:
            check_version("Samples", state, NEWEST_VERSION + _VERSION_OFFSET)
            job = state["_description"]
            settings = Settings.from_json(job["settings"])
            state["_description"] = JobDescription(
                job["modes"], job["matrix"], job["input_state"], job["seed"], settings
            )
        else:
            state["_description"] = state.pop("_origin")
        restore_others(self, state, _PICKLED_FIELDS)
        for name, attribute in _PICKLED_FIELDS.items():
            setattr(self, attribute, state[name])


def load_samples(
    path: PathLike,
    *,
    modes: int | None = None,
    layout: str | None = None,
    one_based: bool | None = None,
    partial: bool = False,
    key: str | None = None,
    columns: Iterable[str | int] | None = None,
    count: str | int | Literal[False] | None = None,
    header: bool | None = None,
    vacuum: bool | None = None,
) -> Samples:
    """Reads shots from gpuboson's own files, a run folder, or a lab's list of events or counts.

    docs/files.md lists the forms. Where a file can be read in two ways, the error names the
    argument that settles it. A warning names any line that is set aside, such as a title or a row
    of totals.

    Args:
        path: the file or folder.
        modes: the number of output modes, for a file that lists each photon's mode.
        layout: "occupations" or "modes": what a line lists.
        one_based: whether a list of modes counts from 1.
        partial: whether to accept an unfinished run folder, and read the shots that it has.
        key: the array, sheet or setting to take from a file that holds several. A number picks an
            item of a JSON list, as in "iterations/0/counts".
        columns: the columns that hold the events, by header or by position, counted from 0.
        count: the column that says how often each row occurred, or False if there is none.
        header: whether a first line such as 0,1,2 is a header, and not an event.
        vacuum: whether an empty line in a list of modes, or an event's id that is skipped, is an
            event with no photon.

    Returns:
        The events, each as often as it was counted.
    """
    from .._files.events.hints import EventHints

    hints = EventHints.checked(
        modes=modes,
        layout=layout,
        one_based=one_based,
        key=key,
        columns=columns,
        count=count,
        header=header,
        vacuum=vacuum,
    )
    samples, summary = load_samples_with_summary(path, hints, partial)
    summary.warn_of_skipped_lines(path)
    return samples


def load_samples_with_summary(
    path: PathLike, hints: EventHints, partial: bool = False
) -> tuple[Samples, ReadSummary]:
    """Returns what `load_samples` does, and a summary of how the file was read."""
    from .._files.atomic import as_path
    from .._files.disk_errors import is_folder
    from .._files.events.load import read_samples, with_mode_count
    from .._files.read_summary import ReadSummary
    from .._files.reading import opened

    path, summary = as_path("path", path), ReadSummary()
    if is_folder(path):
        from .._runs.collect import load_run

        return Samples._of(with_mode_count(load_run(path, partial), hints.modes)), summary
    with opened(path) as file:
        return Samples._of(read_samples(file, path.name, hints, summary)), summary
