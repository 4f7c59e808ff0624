"""Checks the events that the caller gives, in any of their forms."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import count_array, whole_number
from .._base.errors import InputError, warn
from .._base.memory import check_fits, count_text
from .._base.types import Ints
from .._exact.identical import occupied_columns
from .._exact.outputs import outcomes_as_modes
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.shot_stack import ShotStack
from .._model.shots import ShotTable
from .events import Events, within_pixels
from .hypotheses import RESERVED_NAMES

GivenEvents: TypeAlias = ShotTable | ArrayLike | Mapping[Any, int]

# Peak memory: the copies of every event, and the scores and references that the budget pays for.
_BYTES_PER_EVENT, _BYTES_PER_PHOTON = 64, 16
_MAX_COPIES, _BYTES_PER_SECOND = 3, 4e6


def check_events_fit(events: int, photons: int, budget: float = 0) -> None:
    """Refuses events that are too many to plot or to test in the available memory.

    Args:
        events: their number.
        photons: the most photons in one event.
        budget: as for `validate`, or 0 for a plot.
    """
    size = events * (_BYTES_PER_EVENT + _BYTES_PER_PHOTON * photons)
    check_fits(
        min(_MAX_COPIES * size, size + int(_BYTES_PER_SECOND * budget)),
        f"the {count_text(events)} events of samples",
        "give those of a shorter run",
    )


def checked_events(
    experiment: Experiment, samples: GivenEvents, budget: float, name: str = "samples"
) -> Events:
    """Returns the argument of `validate` that has this `name` as events of the experiment.

    Raises:
        InputError: they are malformed, or would not fit in memory during tests of `budget` seconds.
    """
    max_photons = max(2 * experiment.photons, experiment.most_photons) + experiment.modes + 1
    given: Any = samples
    if isinstance(given, ShotStack):
        raise InputError(
            f"{name} holds the shots of a stack of matrices, but validate takes no stack; give one "
            "matrix and its shots, samples[b]."
        )
    # Perceval's BSCount is no Mapping, and a table of pandas has items but is an array.
    if hasattr(given, "items") and getattr(given, "ndim", 1) == 1:
        modes = _counted_modes(dict(given.items()), experiment.modes, max_photons, budget, name)
    else:
        modes, _ = outcomes_as_modes(name, given, experiment.modes, max_photons)
        check_events_fit(len(modes), modes.shape[1], budget)
    if not len(modes):
        raise InputError(
            f"{name} holds no events; give at least one, and some hundreds if you can."
        )
    if not experiment.settings.scattershot:
        if isinstance(samples, ShotTable) and samples.inputs is not None:
            _warn_of_other_inputs(experiment, np.asarray(samples.inputs), name)
        return Events(modes)
    if not isinstance(samples, ShotTable) or samples.inputs is None:
        raise InputError(
            f"with a Scattershot, each event of {name} needs its input modes; give Samples that "
            "have .inputs, as from a file with the columns input_0, input_1, ..."
        )
    inputs = count_array(f"{name}.inputs", samples.inputs, "mode numbers")
    if inputs.ndim != 2 or len(inputs) != len(modes):
        raise InputError(
            f"{name}.inputs has the shape {inputs.shape}, but there are {len(modes):,} events; "
            "give a row of input modes for each."
        )
    inputs = np.sort(inputs, axis=1).astype(np.int32)
    occupied_columns(experiment, inputs)  # refuses other inputs than the sources
    if (inputs[:, 1:] == inputs[:, :-1]).any():
        raise InputError(
            f"an event of {name} lists an input mode twice, but a source of a Scattershot fires "
            "once; validate such events by themselves, with their own input_state."
        )
    return Events(modes, inputs)


def _warn_of_other_inputs(experiment: Experiment, inputs: Ints, name: str) -> None:
    """Warns if events that are judged under one fixed input have recorded any other."""
    fixed = experiment.occupied_columns[experiment.photon_columns]
    if inputs.shape[1:] != fixed.shape or (np.sort(inputs) != fixed).any():
        warn(
            f"{name} records other inputs than input_state, and they are ignored; give a "
            "Scattershot, so that each event is judged given its own."
        )


def checked_rivals(experiment: Experiment, rivals: Any, budget: float) -> dict[str, Events]:
    """Returns the argument ``rivals`` of `validate`: of each, the events that are selected."""
    if rivals is None:
        return {}
    if not isinstance(rivals, Mapping) or not all(isinstance(x, str) and x for x in rivals):
        raise InputError(
            f"rivals must map names to events, but is {reprlib.repr(rivals)}; give a dict such as "
            '{"thermal": events}.'
        )
    checked = {}
    for name, samples in rivals.items():
        if name in RESERVED_NAMES:
            raise InputError(f"the report already uses the name {name!r}; rename that rival.")
        events = checked_events(experiment, samples, budget, f"rivals[{name!r}]")
        if not within_pixels(experiment, events).all():
            raise InputError(
                f"rivals[{name!r}] has more photons in a mode than its detector can report; give "
                "the events as the detectors would report them, with at most 1 for a click."
            )
        checked[name] = events[Detection(experiment).accepts(events.modes)]
    return checked


def _counted_modes(
    counts: dict[Any, Any], mode_count: int, max_photons: int, budget: float, name: str
) -> Ints:
    """Expands {pattern: count} into an array (events, photons) of each event's sorted modes."""
    if "results" in counts:
        raise InputError(
            f'{name} is the whole result of a Perceval sampler; give its entry ["results"].'
        )
    if counts and all(isinstance(key, int | np.integer) for key in counts):
        raise InputError(
            f"{name} maps numbers to counts, but its keys must be whole patterns, such as "
            "(1, 0, 2); for events as dicts {mode: count}, give a list of them."
        )
    repeats = [whole_number(f"each count of {name}", count) for count in counts.values()]
    occupations = np.zeros((len(counts), mode_count), np.int32)
    for row, pattern in zip(occupations, counts, strict=True):
        row[:] = _occupations(pattern, mode_count, name)
    modes, _ = outcomes_as_modes(name, occupations, mode_count, max_photons)
    check_events_fit(sum(repeats), modes.shape[1], budget)
    return modes.repeat(repeats, axis=0)


def _occupations(pattern: Any, mode_count: int, name: str) -> Ints:
    """Reads a key of the counts: a tuple, a Fock state, or text such as |1,0,2> or 102."""
    numbers = pattern
    if isinstance(pattern, str):
        from .._files.events.patterns import numbers_of_lists

        try:
            numbers = numbers_of_lists([f"|{pattern}>" if pattern.isdecimal() else pattern])[0]
        except ValueError:
            numbers = ()
    occupations = count_array(f"each pattern of {name}", numbers)
    if occupations.shape != (mode_count,):
        raise InputError(
            f"{name} has the pattern {reprlib.repr(pattern)}, but the matrix has {mode_count} "
            "rows; each key must give one occupation for each output mode."
        )
    return occupations.astype(np.int32)
