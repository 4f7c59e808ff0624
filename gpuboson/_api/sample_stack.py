"""``SampleStack``."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .._base.text import counted
from .._base.types import PathLike
from .._base.versions import NEWEST_VERSION, STACK_VERSION
from .._model.shot_stack import ShotStack, StackPlaces
from .._model.shots import JobDescription, ShotTable
from .job_keywords import job_keywords
from .pickles import State, check_version, restore_others, state_of
from .samples import Samples, as_index

# `Samples`, or for a stack a `SampleStack`. With Any in place of the latter, a type checker accepts
# a program that has one matrix and so never tests which it got.
SamplesOrStack: TypeAlias = Samples | Any

# The format fixes these names, which are also those of the attributes.
_PICKLED_FIELDS = "_description", "modes", "probabilities", "inputs", "backend", "trials", "_places"


class SampleStack(ShotStack):
    """The shots of each of B matrices. `sample` returns these for a stack.

    They behave as a sequence of B `Samples`, one for each matrix. A slice, a mask or a list of
    indices gives the `SampleStack` of those matrices. `Samples.concatenate` pools all the shots.

    Attributes:
        modes: ints, (B, shots, photons), as in `Samples`.
        probabilities: (B, shots) or None, as in `Samples`.
        inputs: with `Scattershot`, ints, (B, shots, photons). Else None.
        backend: the engine that ran.
        trials: (B,), each matrix's trials, including those that post-selection rejected.

    Examples:
        >>> import gpuboson as gb
        >>> shots = gb.sample(gb.haar_unitary(4, size=50, rng=1), 2, shots=100, rng=7)
        >>> len(shots), len(shots[0]), shots.occupations.shape
        (50, 100, (50, 100, 4))
    """

    __module__ = "gpuboson"

    @classmethod
    def _of(cls, stack: ShotStack) -> SampleStack:
        """Returns the shots as the user gets them. The arrays are not copied."""
        samples = cls.__new__(cls)
        vars(samples).update(vars(stack))
        return samples

    @property
    def settings(self) -> dict[str, Any]:
        """The other keywords of `sample` that repeat the job, such as `noise` and `algorithm`."""
        return job_keywords(self._description)

    def save(self, path: PathLike) -> None:
        """Writes a file for `load_samples`. If that fails, a file at `path` stays as it was.

        Args:
            path: a name that ends in ``.npz``. The file holds everything needed to repeat the job.
        """
        from .._files.save_samples import save_stack

        save_stack(self, path)

    @overload
    def __getitem__(self, which: int | np.integer) -> Samples: ...

    @overload
    def __getitem__(self, which: slice | Sequence[int] | NDArray[Any]) -> SampleStack: ...

    def __getitem__(self, which: Any) -> Samples | SampleStack:
        index = as_index(which)
        if index is None:
            raise TypeError(
                "a SampleStack takes an int, a slice, a list of ints or a mask as its index, not "
                f"{reprlib.repr(which)}; for single shots or modes, index .occupations or .modes."
            )
        if not isinstance(index, int):
            return SampleStack._of(self._part(index))
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no matrix {index} in a stack of {len(self):,}.")
        return Samples._of(self._table(index % len(self)))

    def __iter__(self) -> Iterator[Samples]:
        return (self[index] for index in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Gives NumPy all the occupations at once."""
        return (np.array if copy else np.asarray)(self.occupations, dtype)

    def __repr__(self) -> str:
        matrices = "1 matrix" if len(self) == 1 else f"each of {len(self):,} matrices"
        modes = counted(self._description.modes or 0, "mode")
        parts = [
            f"{counted(self.modes.shape[1], 'shot')} for {matrices} of {modes}",
            *self._description.settings.in_words(),
            f"seed={self.seed!r}",
            f"backend={self.backend!r}",
        ]
        return f"<SampleStack: {', '.join(parts)}>"

    def __getstate__(self) -> State:
        """Returns plain data, which names no private class."""
        fields = {name: getattr(self, name) for name in _PICKLED_FIELDS}
        fields["_description"] = self._description.to_state()
        places = self._places
        fields["_places"] = places.indices, places.stack_size, places.first_shot
        version = max(STACK_VERSION, self._description.settings.version)
        return state_of(self, _PICKLED_FIELDS, version, fields)

    def __setstate__(self, state: State) -> None:
        check_version("SampleStack", state, NEWEST_VERSION)
        restore_others(self, state, _PICKLED_FIELDS)
        vars(self).update({name: state[name] for name in _PICKLED_FIELDS})
        self._description = JobDescription.from_state(state["_description"])
        self._places = StackPlaces(*state["_places"])


def for_user(shots: ShotTable | ShotStack) -> Samples | SampleStack:
    """Returns shots as their public class."""
    return SampleStack._of(shots) if isinstance(shots, ShotStack) else Samples._of(shots)
