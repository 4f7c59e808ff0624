"""Joins shots from any calls, files or matrices, and keeps what is still true of them all."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError, warn
from .._base.memory import check_fits
from .._base.text import counted
from .settings import Settings
from .shot_stack import ShotStack
from .shots import JobDescription, ShotTable, sum_of_trials, total_trials


def concatenated(parts: Sequence[ShotTable]) -> ShotTable:
    """Returns the shots of one or more parts, in order. `Samples.concatenate` gives the rules."""
    description = _shared_description(parts)
    shots, width = sum(map(len, parts)), max(part.modes.shape[1] for part in parts)
    check_fits(shots * (8 * width + 32), f"joining {shots:,} shots", "join fewer at a time")
    modes = np.full((shots, width), -1, np.int32)
    start = 0
    for part in parts:
        modes[start : start + len(part), : part.modes.shape[1]] = part.modes
        start += len(part)

    if len({None if part.inputs is None else part.inputs.shape[1] for part in parts}) > 1:
        raise InputError(
            "the parts do not all record equally many input modes for each shot, so their inputs "
            "would be lost; join the shots of one Scattershot only."
        )
    backends = {name for part in parts for name in (part.backend or "").split("+")}
    joined = ShotTable(
        description,
        modes,
        _joined([part.probabilities for part in parts]),
        _joined([part.inputs for part in parts]),
        None if "" in backends else "+".join(sorted(backends)),
        sum_of_trials([part.trials for part in parts]),
    )
    _warn_of_repeated_shots(parts)
    if description.seed is not None:
        joined.first_shot = parts[0].first_shot
        _set_numbers(joined, np.concatenate([part.shot_numbers for part in parts]))
    return joined


def pooled(stack: ShotStack) -> ShotTable:
    """Returns the shots of all the matrices of a stack as one part, which shares its arrays."""
    count, shots, _ = stack.modes.shape
    matrices = stack.matrix
    assert matrices is not None
    shared = matrices[0] if count and (matrices == matrices[0]).all() else None

    def flat(array: Any) -> Any:
        return None if array is None else array.reshape(count * shots, *array.shape[2:])

    table = ShotTable(
        dataclasses.replace(stack._description, matrix=shared),
        flat(stack.modes),
        flat(stack.probabilities),
        flat(stack.inputs),
        stack.backend,
        total_trials(stack.trials),
    )
    _set_numbers(table, stack.shot_numbers.ravel())
    return table


def _joined(arrays: list[Any]) -> Any:
    """Returns the arrays end to end, or None if any is None."""
    return None if any(array is None for array in arrays) else np.concatenate(arrays)


def _set_numbers(table: ShotTable, numbers: Any) -> None:
    """Records the shots' numbers. Consecutive ones need no array."""
    if len(numbers):
        table.first_shot = int(numbers[0])
    table._numbers = None if (np.diff(numbers) == 1).all() else numbers


def _shared_description(parts: Sequence[ShotTable]) -> JobDescription:
    """Returns the fields of the job on which all parts agree, or refuses unequal mode counts."""
    jobs = [part._description for part in parts]
    counts = {job.modes for job in jobs if job.modes is not None}
    if len(counts) > 1:
        raise InputError(
            f"the parts have different numbers of modes, {sorted(counts)}; join only shots of "
            "equally many modes."
        )
    modes = counts.pop() if counts else None
    for index, part in enumerate(parts):
        if modes and part._description.modes is None and part.modes.max(initial=0) >= modes:
            raise InputError(
                f"part {index} has a photon in mode {part.modes.max()}, but the others have "
                f"{counted(modes, 'mode')}; check that they belong together."
            )

    def shared(name: str) -> Any:
        first, *others = (getattr(job, name) for job in jobs)
        is_shared = all(other is first or np.array_equal(other, first) for other in others)
        return first if is_shared else None

    algorithms = {name for job in jobs for name in job.settings.algorithm.split("+")}
    algorithm = "+".join(sorted(algorithms))
    seed = shared("seed") if len(algorithms) == 1 else None  # no one call would repeat the shots
    settings, *others = (dataclasses.replace(job.settings, algorithm=algorithm) for job in jobs)
    if any(other != settings for other in others):
        # With the default settings, the matrix would describe another device.
        return JobDescription(modes, seed=seed, settings=Settings(algorithm=algorithm))
    return JobDescription(modes, shared("matrix"), shared("input_state"), seed, settings)


def _warn_of_repeated_shots(parts: Sequence[ShotTable]) -> None:
    """Warns if any two shots were made from the same random numbers."""
    by_seed: dict[int, list[Any]] = {}
    for part in parts:
        if part.seed is not None:
            by_seed.setdefault(part.seed, []).append(part.shot_numbers)
    for seed, arrays in by_seed.items():
        numbers = np.sort(np.concatenate(arrays))
        if repeats := np.count_nonzero(numbers[1:] == numbers[:-1]):
            return warn(
                f"{repeats:,} of the joined shots have the seed ({seed}) and the shot number of "
                "another, so they are not independent. Give each call its own rng, or draw them "
                "all from one Sampler or one stack."
            )
