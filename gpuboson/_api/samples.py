"""``Samples``."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.checks import unpacked
from .._base.errors import InputError
from .._base.types import PathLike
from .._base.versions import NEWEST_VERSION
from .._model.occupations import patterns_of
from .._model.shot_stack import ShotStack
from .._model.shots import JobDescription, ShotTable
from .job_keywords import job_keywords
from .pickles import State, check_version, restore_others, state_of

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
            fewer photons than the job could report ends in -1. With ``photon_numbers``, the width
            is what a shot exceeds with a probability below 1e-18.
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

    @property
    def settings(self) -> dict[str, Any]:
        """The other keywords of `sample` that repeat the job, such as `noise` and `algorithm`."""
        return job_keywords(self._description)

    @staticmethod
    def concatenate(parts: Iterable[Samples | ShotStack]) -> Samples:
        """Joins shots from several calls, files or matrices, in order.

        The result keeps what all the parts share. If their matrices, inputs or seeds differ, that
        attribute is None; if their settings differ, so are the matrix and the input. If their
        algorithms differ, `algorithm` is "b+progressive" and the seed is None. Each probability
        remains that of the shot in its own job. A warning says if two shots were made from the same
        random numbers.

        Args:
            parts: one or more `Samples` of equally many modes. A `SampleStack`, alone or among
                them, stands for the `Samples` of all its matrices.

        Examples:
            >>> import gpuboson as gb
            >>> sampler = gb.Sampler(gb.haar_unitary(4, rng=1), 2, rng=7)
            >>> len(gb.Samples.concatenate([sampler.sample(10), sampler.sample(5)]))
            15
        """
        from .._model.concatenation import concatenated, pooled

        if isinstance(parts, ShotStack):
            parts = [parts]
        is_list = isinstance(parts, Iterable) and not isinstance(parts, ShotTable | str)
        given = parts if is_list else []
        listed = [pooled(part) if isinstance(part, ShotStack) else part for part in given]
        if not listed or not all(isinstance(part, ShotTable) for part in listed):
            raise InputError(
                f"parts must list one or more Samples, but is {reprlib.repr(parts)}; give a list "
                "such as [first, second]."
            )
        return Samples._of(concatenated(listed))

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
        index = as_index(which)
        if isinstance(index, int):
            return next(patterns_of(self.modes[index][None], self._mode_count()))
        if index is not None:
            return Samples._of(self._part(index))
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
        fields["_description"] = job.to_state()
        version = job.settings.version + _VERSION_OFFSET
        return state_of(self, _PICKLED_FIELDS.values(), version, fields)

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        if "format_version" in state:
            check_version("Samples", state, NEWEST_VERSION + _VERSION_OFFSET)
            state["_description"] = JobDescription.from_state(state["_description"])
        else:
            state["_description"] = state.pop("_origin")
        restore_others(self, state, _PICKLED_FIELDS)
        for name, attribute in _PICKLED_FIELDS.items():
            setattr(self, attribute, state[name])


def as_index(which: Any) -> int | slice | NDArray[Any] | None:
    """Returns an index along one axis as an int, a slice or an array, or None if it is not one."""
    if isinstance(which, slice):
        return which
    if hasattr(which, "mask"):  # a masked array or a Series, whose labels matter to a mask
        is_mask = np.asarray(which).dtype.kind == "b"
        which = unpacked("the index", which, "give a plain array", mode_axes=int(is_mask))
    if isinstance(which, tuple):
        return None
    indices = np.asarray(which if np.size(which) else np.zeros(0, np.intp))
    if indices.dtype.kind in "iu" and indices.ndim == 0:
        return int(indices)
    return indices if indices.dtype.kind in "biu" and indices.ndim == 1 else None
