"""Goes through a stack of matrices in blocks, and does singly what a block leaves undone.

A method for a block takes all its matrices at once, and makes one attempt. It gives NaN for a
result that fails its accuracy check, or whose sum is so long that it gains nothing from the block.
Those results come from the method for a single matrix, which has all the fallbacks.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.progress import progress_between
from .._base.types import Indices, Ints, ProgressCallback
from .._model.experiment import Experiment
from .._model.stack import blocks_of, naming_matrix

# A sum of this much work takes several times as long as the Python that plans it for one matrix.
LONG_SUM_WORK = 3e7


def progress_of(on_progress: ProgressCallback, block: slice, count: int) -> ProgressCallback:
    """Returns the callback for one block of `count` items."""
    return progress_between(on_progress, block.start / count, block.stop / count)


def empty_results(
    experiment: Experiment, shape: tuple[int, ...], dtype: type = np.float64
) -> NDArray[Any]:
    """Returns an array with a result of this `shape` for each matrix, or refuses a huge one.

    Its first axis has length 1 for a single matrix.
    """
    count = math.prod(experiment.stack_shape)
    if count > 1:
        check_fits(
            count * math.prod(shape) * np.dtype(dtype).itemsize,
            f"the results for a stack of {count:,} matrices",
            "give a part of the stack at a time",
        )
    return np.empty((count, *shape), dtype)


class Outcomes(NamedTuple):
    """Outcomes of one matrix, or of the matrices of a block.

    Attributes:
        modes: (count, width), each outcome's sorted modes, padded with -1.
        inputs: (count, n), each outcome's input modes. Only scattershot needs them.
        owners: (count,), the index in the block of each outcome's matrix, or None for one matrix.
    """

    modes: Ints
    inputs: Ints | None = None
    owners: Indices | None = None

    def take(self, places: Indices | slice) -> Outcomes:
        """Returns the outcomes at these places."""
        modes, inputs, owners = self
        return Outcomes(
            modes[places],
            None if inputs is None else inputs[places],
            None if owners is None else owners[places],
        )


class StackOutcomes(NamedTuple):
    """The S outcomes of each of B matrices.

    Attributes:
        modes: (B, S, width), as in `Outcomes`; or (1, S, width) if all matrices share them.
        inputs: (B, S, n) or (1, S, n) likewise, or None.
    """

    modes: Ints
    inputs: Ints | None

    def copy(self) -> StackOutcomes:
        """Returns outcomes that share no memory with the caller's arrays."""
        return StackOutcomes(self.modes.copy(), None if self.inputs is None else self.inputs.copy())

    def flattened(self) -> Outcomes:
        """Returns all the outcomes in one list, with no owners."""
        modes, inputs = self
        count = len(modes) * modes.shape[1]
        return Outcomes(
            modes.reshape(count, modes.shape[2]),
            None if inputs is None else inputs.reshape(count, inputs.shape[2]),
        )

    def of_block(self, block: slice) -> Outcomes:
        """Returns the outcomes of some matrices, one matrix after the other."""
        count = block.stop - block.start
        places = np.zeros(count, np.intp) if len(self.modes) == 1 else block
        own = StackOutcomes(
            self.modes[places], None if self.inputs is None else self.inputs[places]
        )
        return own.flattened()._replace(owners=np.arange(count).repeat(self.modes.shape[1]))


# Returns a number for each outcome of an experiment, which is one matrix or a block.
OutcomeFunction = Callable[[Experiment, Outcomes, ProgressCallback], NDArray[Any]]


def for_each_outcome(
    experiment: Experiment,
    outcomes: StackOutcomes,
    together: OutcomeFunction | None,
    singly: OutcomeFunction,
    on_progress: ProgressCallback,
    dtype: type = np.float64,
) -> NDArray[Any]:
    """Returns (B, S): a number for each outcome of each matrix.

    Args:
        experiment: a stack, or a single matrix that serves all the outcomes.
        outcomes: those of its matrices.
        together: the method for a block, if there is one.
        singly: the method for a single matrix.
        on_progress: is told the fraction that is done.
        dtype: the type of the numbers.
    """
    if not experiment.is_stack:
        return singly(experiment, outcomes.flattened(), on_progress).reshape(
            outcomes.modes.shape[:2]
        )
    results = empty_results(experiment, outcomes.modes.shape[1:2], dtype)
    count, each = results.shape
    entries = math.prod(experiment.occupied.shape[1:])
    entries += each * (1 + outcomes.modes.shape[2] + experiment.photons)
    for block in blocks_of(count if each else 0, entries):
        chosen, found = outcomes.of_block(block), results[block]
        block_progress = _LatestProgress(progress_of(on_progress, block, count))
        found[:] = np.nan
        if together is not None:
            # A refusal is met again by the single matrix that causes it, which can then be named.
            with contextlib.suppress(InputError):
                found[:] = together(experiment[block], chosen, block_progress).reshape(found.shape)
        undone = np.isnan(found)
        (matrices,) = np.nonzero(undone.any(axis=1))
        rest_progress = block_progress.rest()
        for done, b in enumerate(matrices.tolist()):
            (places,) = np.nonzero(undone[b])
            own = chosen.take(b * each + places)._replace(owners=None)
            own_progress = progress_of(rest_progress, slice(done, done + 1), len(matrices))
            with naming_matrix(block.start + b):
                found[b, places] = singly(experiment[block.start + b], own, own_progress)
        rest_progress(1)
    return results


class _LatestProgress:
    """A progress callback that remembers how far it got, so that other work can follow on."""

    def __init__(self, on_progress: ProgressCallback) -> None:
        self._on_progress, self._done = on_progress, 0.0

    def __call__(self, done: float) -> None:
        self._done = done
        self._on_progress(done)

    def rest(self) -> ProgressCallback:
        """Returns the callback for the work that remains."""
        return progress_between(self._on_progress, self._done, 1)
