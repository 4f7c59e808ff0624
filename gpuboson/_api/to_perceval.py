"""Runs a translated Perceval experiment, and gives its shots in Perceval's form."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from exqalibur import BSSamples, FockState
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.progress import Bar
from .._base.types import Ints, Mask
from .._engines.selector import EngineSelector
from .._model.experiment_checks import check_experiment
from .._model.occupations import distinct_places
from .._model.shots import total_trials
from .._sampling.choice import make_job
from .._sampling.job import Job
from .._sampling.notices import Notices
from .from_perceval import Translated, with_heralds


def fock_states(modes: Ints, mode_count: int, dropped: Collection[int] = ()) -> list[Any]:
    """Returns Perceval's state for each row of sorted modes, without the `dropped` modes.

    Making a state from its occupations takes longer than a small shot, and merging two is eight
    times quicker. So states are merged in pairs, round by round, and equal pairs only once.
    """
    kept = np.delete(np.arange(mode_count), list(dropped))
    singles = np.eye(len(kept) + 1, len(kept), -1, int).tolist()
    states = _objects((FockState(code=row) for row in singles), len(singles))
    numbers = np.zeros(mode_count + 1, np.int64)  # indices into `states`; 0 is the vacuum
    numbers[kept] = np.arange(1, len(states))
    parts = numbers[modes]
    while parts.shape[1] != 1:
        parts = np.pad(parts, ((0, 0), (0, parts.shape[1] % 2 if parts.shape[1] else 2)))
        first, second = parts[:, 0::2], parts[:, 1::2]
        parts, needs_merge = first + second, (first > 0) & (second > 0)
        pairs, places = np.unique((first * len(states) + second)[needs_merge], return_inverse=True)
        halves = (states[half].tolist() for half in np.divmod(pairs, len(states)))
        parts[needs_merge] = len(states) + places
        states = np.concatenate([states, _objects(map(FockState.merge, *halves), len(pairs))])
    return list(states[parts[:, 0]].tolist())


def _objects(values: Iterable[Any], count: int) -> NDArray[np.object_]:
    """Returns the values as an array of objects. ``numpy.array`` would look inside each."""
    return np.fromiter(values, object, count)


class _LateSelection:
    """Applies Perceval's condition, if any, and these `heralds` to the job's finished shots."""

    def __init__(self, translated: Translated, heralds: dict[int, int]) -> None:
        self._condition, self._heralds = translated.condition, heralds
        self._mode_count = len(translated.matrix)

    def keeps(self, modes: Ints) -> Mask:
        kept = np.ones(len(modes), bool)
        for mode, count in self._heralds.items():
            kept &= np.count_nonzero(modes == mode, axis=1) == count
        if self._condition is not None:
            firsts, numbers = distinct_places(modes[kept])
            states = fock_states(modes[kept][firsts], self._mode_count)
            kept[kept] = np.array(list(map(self._condition, states)), bool)[numbers]
        return kept


def run(
    translated: Translated,
    shots: int,
    seed: int,
    algorithm: str | None,
    selector: EngineSelector,
    progress: bool,
) -> dict[str, Any]:
    """Draws the shots, and returns the same dict as Perceval's ``Processor.samples``."""
    # The physical performance counts the trials that the filter keeps, whatever their heralds.
    splits = translated.splits_performance
    experiment = check_experiment(
        translated.matrix, translated.input_state, with_heralds(translated), superposition=True
    )
    if splits:
        Job(experiment, seed)  # this refuses heralds that cannot be met
        experiment = experiment.with_settings(postselect=translated.settings.postselect)
    job = make_job(experiment, seed, algorithm, selector, shots)
    late = _LateSelection(translated, translated.heralds if splits else {})
    bound = job.bind(selector, shots)
    Notices(selector, by_default=algorithm is None).before(bound, shots)

    parts = [np.zeros((0, 0), np.int32)]
    kept = made = trials = last_kept = 0
    with Bar("sampling", shots, enabled=progress) as bar:
        while kept < shots:
            expected_need = (shots - kept) * (made + 1) // (kept + 1)
            batch = bound.make_batch(range(made, made + min(expected_need, bound.batch_size())))
            places = np.flatnonzero(late.keeps(batch.modes))[: shots - kept]
            kept += len(places)
            used = len(batch) if kept < shots else int(places[-1]) + 1
            trials += used if batch._attempts is None else total_trials(batch._attempts[:used])
            if len(places):
                last_kept = made + int(places[-1]) + 1
                parts.append(batch.modes[places])
            made += used
            if made - last_kept >= experiment.settings.postselect.max_trials:
                raise InputError(
                    f"Perceval's post-selection rejected {made - last_kept:,} shots in a row, and "
                    "may be impossible; check it, and the heralds."
                )
            bar.update(kept)

    modes = np.concatenate(parts[1:] or parts)
    states = fock_states(modes, experiment.modes, translated.heralds)
    result = {"results": BSSamples(states), "global_perf": kept / trials if shots else 1.0}
    if splits:
        result["physical_perf"] = made / trials if shots else 1.0
        result["logical_perf"] = kept / made if shots else 1.0
    return result
