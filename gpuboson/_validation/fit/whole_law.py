"""The likeliest device, where it is so small that its whole law can be computed many times.

In few modes, above all with clicks, pairs of modes say little and whole outcomes say much.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._laws.distribution import fock_work_or_infinity, kept_law
from ..._model.experiment import Experiment
from ..._model.occupations import modes_of
from ..data import Resources
from ..events import Events
from ..hypotheses import LeftOut
from ..moments import Rates
from .device import Devices, Values, squared_overlaps
from .linear import Equations
from .unknowns import FREE, Solution, Unknowns

_PASSES, _STEPS = 2, 3  # a pass differentiates the law, and then makes so many steps
_OTHER_LAWS = 15  # those of the steps, and of the rounds that find the start
_SHARE_OF_FOCK_WORK = 0.4  # that such laws were measured to take
_CHANGE = 1e-4  # of a value, for a derivative
_MARGIN = 0.02  # from the bounds of the visibilities, where derivatives fail


def is_affordable(devices: Devices, start: Values, work: float) -> bool:
    """Whether the `work` pays for all the laws of a fit."""
    declared = devices.declared
    if declared.settings.scattershot:
        return False
    laws = _OTHER_LAWS + _PASSES * (Unknowns(declared).count + declared.modes)
    return laws * _SHARE_OF_FOCK_WORK * fock_work_or_infinity(_inner(devices, start)) <= work


def _law(device: Experiment) -> tuple[Ints, Floats]:
    try:
        return kept_law(device, "")
    except InputError:
        raise LeftOut("the selection keeps no outcome that the model gives") from None


def rates_by_law(device: Experiment) -> Rates:
    """Returns a small device's exact rates."""
    occupations, law = _law(device)
    singles = occupations @ law
    return Rates(singles, (occupations * law) @ occupations.T - np.diag(singles))


def likeliest(
    devices: Devices, start: Experiment, events: Events, resources: Resources
) -> Solution:
    """Returns the device that fits best, by Fisher's scoring from one near it.

    The unknowns are the sources', then the logs of the efficiencies, and last the level.
    """
    unknowns = Unknowns(devices.declared)
    efficiencies = unknowns.count + np.arange(devices.declared.modes)
    groups = [*unknowns.groups, efficiencies]
    spreads = np.full(efficiencies[-1] + 2, float(FREE))
    device = start
    for number in range(_PASSES):
        resources.on_progress(number / _PASSES)
        device = _inner(devices, devices.values_of(device))
        scores = _Scores(devices, device, unknowns, events)
        for _ in range(_STEPS):
            values = devices.values_of(device)
            vector = np.concatenate([unknowns.vector(values), values.efficiencies, [values.level]])
            equations = scores.equations(device, vector)
            spreads = equations.likeliest_spreads(spreads, groups)
            found = equations.solve(spreads)[0]
            device = devices.device(
                dataclasses.replace(
                    unknowns.applied_to(values, found),
                    efficiencies=found[efficiencies],
                    level=float(np.clip(found[-1], values.level - 1, values.level + 1)),
                )
            )
    of_sources = equations.of_the_first(unknowns.count, FREE)
    return Solution(device, unknowns, of_sources, spreads[: unknowns.count], len(events))


def _inner(devices: Devices, values: Values) -> Experiment:
    """Returns a device near these values, whose every value can be changed a little."""
    device = devices.device(values)
    noise = device.settings.noise
    overlaps = (
        np.ones_like(squared_overlaps(device)) if device.overlaps is None else device.overlaps
    )
    overlaps = overlaps * (1 - _MARGIN) + _MARGIN / 2
    np.fill_diagonal(overlaps, 1)
    noise = dataclasses.replace(
        noise,
        indistinguishability=max(_MARGIN, noise.indistinguishability),
        visibilities=None,
        overlaps=overlaps,
    )
    return devices.selected(device.with_settings(noise=noise))


class _Scores:
    """Each outcome's derivative of log q by each unknown, at one `device`."""

    def __init__(
        self, devices: Devices, device: Experiment, unknowns: Unknowns, events: Events
    ) -> None:
        self._occupations, law = _law(device)
        self._outcomes = Events(modes_of(self._occupations.T))
        changes = np.array([law - self._aligned_law(own) for own in _lowered(device, unknowns)])
        changes /= _CHANGE
        # Those are by the logs of V and of the squared overlaps. The unknowns are V and what the
        # pairs' visibilities have beyond V times the declared ones.
        visibility = device.settings.noise.indistinguishability
        overlaps = squared_overlaps(device)[unknowns.pairs]
        changes[unknowns.deviations] /= visibility * overlaps[:, None]
        beyond = overlaps - squared_overlaps(devices.declared)[unknowns.pairs]
        changes[0] = changes[0] / visibility - beyond @ changes[unknowns.deviations]
        changes = np.vstack([changes, changes[unknowns.transmittances].sum(axis=0)])

        self._scores = changes / np.where(law > 1e-12 * law.max(), law, np.inf)
        self._counts = self._on_outcomes(events, np.ones(len(events)))
        self._information = self._counts.sum() * self._scores @ changes.T

    def equations(self, device: Experiment, vector: Floats) -> Equations:
        """Returns those of the unknowns near a `device`, in which they are this `vector`."""
        gaps = self._counts - self._counts.sum() * self._aligned_law(device)
        return Equations(self._information, self._scores @ gaps + self._information @ vector)

    def _aligned_law(self, device: Experiment) -> Floats:
        occupations, law = _law(device)
        if np.array_equal(occupations, self._occupations):
            return law
        return self._on_outcomes(Events(modes_of(occupations.T)), law)

    def _on_outcomes(self, events: Events, weights: Floats) -> Floats:
        """Returns the sum of the events' `weights` for each of the outcomes."""
        distinct, places = Events.joined([self._outcomes, events]).distinct()
        ours, theirs = np.split(places, [len(self._outcomes)])
        return np.asarray(np.bincount(theirs, weights, len(distinct))[ours], np.float64)


def _lowered(device: Experiment, unknowns: Unknowns) -> Iterator[Experiment]:
    """Yields the device with the log of one value lowered, in the order of the unknowns."""
    noise, detectors = device.settings.noise, device.settings.detectors
    factor = math.exp(-_CHANGE)

    def with_noise(**changes: Any) -> Experiment:
        return device.with_settings(noise=dataclasses.replace(noise, **changes))

    def at(place: int, chances: Any, length: int) -> list[float]:
        return list(np.multiply(chances, np.where(np.arange(length) == place, factor, 1)))

    yield with_noise(indistinguishability=noise.indistinguishability * factor)
    for column in device.occupied_columns:
        yield with_noise(transmittance=at(column, noise.transmittance, len(device.input_state)))
    for first, second in zip(*unknowns.pairs, strict=True):
        overlaps = np.array(device.overlaps)
        overlaps[[first, second], [second, first]] *= math.sqrt(factor)
        yield with_noise(overlaps=overlaps)
    for mode in range(device.modes):
        efficiency = at(mode, detectors.efficiency, device.modes)
        yield device.with_settings(detectors=dataclasses.replace(detectors, efficiency=efficiency))
