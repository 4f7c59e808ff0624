"""Checks the argument ``outputs``, which names the outcomes that a function is asked about."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import count_array
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.types import Ints
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment, check_fixed_experiment
from .._model.given_occupations import occupation_array
from .._model.occupations import modes_of
from .._model.settings import Settings
from .._model.shot_stack import ShotStack
from .._model.shots import ShotTable
from .stacks import StackOutcomes

Outputs: TypeAlias = ArrayLike | Mapping[int, int] | ShotTable | ShotStack

_SHOTS = ShotTable, ShotStack
_BLOCK_CELLS = 2**18
_BYTES_PER_OUTCOME, _BYTES_PER_PHOTON = 80, 16  # at the peak, while the outcomes are sorted


def check_experiment_for(
    outputs: Outputs, matrix: ArrayLike, input_state: InputState, settings: Settings
) -> Experiment:
    """Checks a matrix or a stack. It takes a `Scattershot` only if `outputs` knows its inputs."""
    has_inputs = isinstance(outputs, _SHOTS) and outputs.inputs is not None
    check = check_experiment if has_inputs else check_fixed_experiment
    return check(matrix, input_state, settings, stack=True, superposition=True)


def check_outputs(
    outputs: Outputs, experiment: Experiment
) -> tuple[StackOutcomes, tuple[int, ...]]:
    """Returns the outcomes of each matrix, and the shape of a result with a number for each."""
    if isinstance(outputs, ShotStack):
        _check_modes_of_shots("outputs", outputs, experiment.modes)
        count, shots, width = outputs.modes.shape
        if not experiment.is_stack:
            check_outcomes_fit(count * shots, width)
        elif len(experiment.matrix) != count:
            raise InputError(
                f"outputs has the shots of {count:,} matrices, but the stack has "
                f"{len(experiment.matrix):,}; each matrix is paired with its own shots, so give "
                "as many of both, or give one `Samples` for all the matrices."
            )
        return StackOutcomes(outputs.modes, outputs.inputs), (count, shots)
    has_dark_counts = experiment.settings.detectors._has_dark_counts
    most = experiment.most_photons + experiment.modes * has_dark_counts
    modes, shape = outcomes_as_modes("outputs", outputs, experiment.modes, most + 1)
    check_outcomes_fit(*modes.shape)
    inputs = outputs.inputs if isinstance(outputs, ShotTable) else None
    outcomes = StackOutcomes(modes[None], None if inputs is None else inputs[None])
    return outcomes, experiment.stack_shape + shape


def check_outcomes_fit(count: int, photons: int) -> None:
    """Refuses more outcomes than can be sorted and summed in memory."""
    check_fits(
        count * (_BYTES_PER_OUTCOME + _BYTES_PER_PHOTON * photons),
        f"the probabilities of {count:,} outcomes",
        "give a part of them at a time",
    )


def as_array(name: str, outcomes: Any, mode_count: int) -> Any:
    """Converts outcomes to an array. Shots and NumPy arrays are returned unchecked."""
    is_plain = type(outcomes) is np.ndarray and not outcomes.dtype.hasobject
    if is_plain or isinstance(outcomes, _SHOTS):
        return outcomes
    return occupation_array(name, outcomes, mode_count)


def _check_modes_of_shots(name: str, shots: ShotTable | ShotStack, mode_count: int) -> None:
    known = shots._description.modes
    highest = int(shots.modes.max(initial=0))
    if known not in (None, mode_count) or highest >= mode_count:
        raise InputError(
            f"{name} has {known or f'at least {highest + 1}'} modes, but the matrix has "
            f"{mode_count} rows; check that they belong together, and that modes count from 0."
        )


def outcomes_as_modes(
    name: str, outcomes: ArrayLike | Mapping[int, int] | ShotTable, mode_count: int, most: int
) -> tuple[Ints, tuple[int, ...]]:
    """Checks the argument `name`, which holds outcomes as `Samples` or as occupations.

    Returns:
        Each outcome's sorted modes, (count, width), padded with -1; and the shape in which the
        outcomes came. An outcome with more than `most` photons may be cut to that many.
    """
    array = as_array(name, outcomes, mode_count)
    if isinstance(array, ShotTable):
        _check_modes_of_shots(name, array, mode_count)
        return array.modes, (len(array),)
    if array.ndim == 0 or array.shape[-1] != mode_count:
        raise InputError(
            f"{name} has shape {array.shape}, but the matrix has {mode_count} rows; give one "
            f"occupation for each output mode. For a list of modes, use "
            f"numpy.bincount(modes, minlength={mode_count})."
        )
    check_outcomes_fit(array.size // mode_count, 0)  # a broadcast array may stand for billions
    flat = array.reshape(-1, mode_count)
    step = max(1, _BLOCK_CELLS // mode_count)
    starts = range(0, len(flat), step)
    blocks = [modes_of(count_array(name, flat[start : start + step]), most) for start in starts]
    width = max((block.shape[1] for block in blocks), default=0)
    modes = np.full((len(flat), width), -1, np.int32)
    for start, block in zip(starts, blocks, strict=True):
        modes[start : start + step, : block.shape[1]] = block
    return modes, array.shape[:-1]
