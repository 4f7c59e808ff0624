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
from ..._exact.distribution import fock_work_or_infinity, kept_distribution
from ..._model.experiment import Experiment
from ..._model.occupations import modes_of
from ..data import Resources
from ..events import Events
from ..hypotheses import LeftOut
from ..moments import Rates
from .device import Devices, Values, bounded, squared_overlaps
from .linear import Equations
from .unknowns import FREE, Solution, Unknowns

_LEAST_ITERATIONS, _MOST_ITERATIONS, _STEPS = (
    2,
    8,
    3,
)  # a pass differentiates the law, then makes steps
_LAWS_OF_THE_START = 6
_LEAST_WORK, _SHARE_OF_FOCK_WORK = 5e6, 0.4  # of a law, as measured
_SETTLED, _LOSS_BY_SHRINKING = 1, 10  # in log-likelihood
_CHANGE = 1e-4  # of a value, for a derivative
_MARGIN = 0.02  # from the bounds of the visibilities, where derivatives fail


def affordable_iterations(devices: Devices, start: Values, work: float) -> int:
    """Returns how many the `work` pays for, or 0 if those are too few."""
    declared = devices.declared
    if declared.settings.scattershot:
        return 0
    distribution_work = _LEAST_WORK + _SHARE_OF_FOCK_WORK * fock_work_or_infinity(
        _inner(devices, start)
    )
    distributions_per_iteration = Unknowns(declared).count + declared.modes + _STEPS + 2
    passes = int(work / distribution_work - _LAWS_OF_THE_START) // distributions_per_iteration
    return min(passes, _MOST_ITERATIONS) if passes >= _LEAST_ITERATIONS else 0


def _law(device: Experiment) -> tuple[Ints, Floats]:
    try:
        return kept_distribution(device, "")
    except InputError:
        raise LeftOut("the selection keeps no outcome that the model gives") from None


def rates_from_distribution(device: Experiment) -> Rates:
    """Returns a small device's exact rates."""
    occupations, law = _law(device)
    singles = occupations @ law
    return Rates(singles, (occupations * law) @ occupations.T - np.diag(singles))


def likeliest(
    devices: Devices, start: Experiment, events: Events, passes: int, resources: Resources
) -> Solution:
    """Returns the device that fits best, by up to so many `passes` of Fisher's scoring.

    The unknowns are the sources', then the efficiencies, and last the level.
    """
    unknowns = Unknowns(devices.declared)
    efficiencies = unknowns.count + np.arange(devices.declared.modes)
    spreads = np.full(efficiencies[-1] + 2, float(FREE))

    def vector_of(values: Values) -> Floats:
        return np.concatenate([unknowns.vector(values), values.efficiencies - 1, [values.level]])

    def moved(values: Values, vector: Floats) -> Experiment:
        return devices.device(
            dataclasses.replace(
                unknowns.applied_to(values, vector),
                efficiencies=bounded(values.efficiencies, 1 + vector[efficiencies]),
                level=float(np.clip(vector[-1], values.level - 1, values.level + 1)),
            )
        )

    device, before = start, -math.inf
    for number in range(passes):
        resources.on_progress(number / passes)
        device = _inner(devices, devices.values_of(device))
        scores = _Scores(devices, device, unknowns, events)
        law = scores.law(device)
        for _ in range(_STEPS):
            values = devices.values_of(device)
            vector = vector_of(values)
            equations = scores.equations(law, vector).centred(unknowns.transmittances, efficiencies)
            spreads = equations.likeliest_spreads(spreads, [*unknowns.groups, efficiencies])
            found = equations.solve(spreads)[0]
            # Shrinking may cost some likelihood. A step that costs more has gone too far.
            least = scores.log_likelihood(law) - _LOSS_BY_SHRINKING - len(vector)
            for share in 1, 0.4, 0.1, 0:
                device = moved(values, vector + share * (found - vector))
                law = scores.law(device)
                if scores.log_likelihood(law) > least:
                    break
        if abs(scores.log_likelihood(law) - before) < _SETTLED:
            break
        before = scores.log_likelihood(law)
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
        changes = np.array([law - self.law(own) for own in _lowered(device, unknowns)])
        changes /= _CHANGE
        # Those are by the logs of the values. The unknowns are the values themselves, and for the
        # pairs what their visibilities have beyond V times the declared ones.
        visibility = device.settings.noise.indistinguishability
        overlaps = squared_overlaps(device)[unknowns.pairs]
        changes[unknowns.deviations] /= visibility * overlaps[:, None]
        beyond = overlaps - squared_overlaps(devices.declared)[unknowns.pairs]
        changes[0] = changes[0] / visibility - beyond @ changes[unknowns.deviations]
        by_level = changes[unknowns.transmittances].sum(axis=0)
        changes = np.vstack([changes, np.zeros_like(law) if devices.has_one_size else by_level])
        values = devices.values_of(device)
        changes[unknowns.transmittances] /= values.transmittances[:, None]
        changes[unknowns.count : -1] /= values.efficiencies[:, None]

        self._scores = changes / np.where(law > 1e-12 * law.max(), law, np.inf)
        self._counts = self._on_outcomes(events, np.ones(len(events)))
        self._information = self._counts.sum() * self._scores @ changes.T

    def log_likelihood(self, law: Floats) -> float:
        """Returns that of the events."""
        return float(self._counts @ np.log(law.clip(1e-15)))

    def equations(self, law: Floats, vector: Floats) -> Equations:
        """Returns those of the unknowns near a device of this `law`, where they are a `vector`."""
        gaps = self._counts - self._counts.sum() * law
        return Equations(self._information, self._scores @ gaps + self._information @ vector)

    def law(self, device: Experiment) -> Floats:
        """Returns the chances of the same outcomes in another device."""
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
