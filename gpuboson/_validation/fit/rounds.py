"""Newton's method for the device whose exact samples match the events."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._base.types import Floats
from ..._model.detection import Detection
from ..._model.experiment import Experiment
from ..data import Resources
from ..events import Events, can_interfere, has_closed_form, mean_survival, transfer_matrix
from ..hypotheses import simulate, with_visibility
from ..moments import Rates, exact_rates, measured_rates
from ..statistics import LEAST_FOR_A_MEAN
from ..visibility import FEW_PAIRS, NO_INTERFERENCE
from . import singles
from .device import Devices, Values
from .linear import Equations
from .pairs import PairScores, Unknowns, transmittance_response

# The samples of each round, in units. In the probing one, two nearby devices are sampled as well.
_ROUNDS, _PROBING_ROUND = (1, 1, 2, 1, 2, 5), 2
_UNITS = sum(_ROUNDS) + 2 * _ROUNDS[_PROBING_ROUND]
_VISIBILITY_PROBE, _LEVEL_PROBE = 0.3, 0.2
FREE = 3  # the spread of an unknown of which nothing is assumed


class Rounds:
    """Fits one of the `devices` to the `events`, from the `start` values.

    Attributes:
        device: the latest.
        unknowns: those of the sources.
        no_pairs: why the pairs of modes say nothing, as `LeftOut` says it, or None.
        equations: the latest of the unknowns, unless there are `no_pairs`.
        spreads: those with which they were solved.
        worth: the number of events whose errors the fit has, with those of its own samples.
    """

    def __init__(
        self, devices: Devices, start: Values, events: Events, unit: int, resources: Resources
    ) -> None:
        self._devices, self._events = devices, events
        self._unit, self._resources = unit, resources
        self._observed = measured_rates(events, devices.declared.modes)
        self._start_level = start.level
        self._visibility_response = 1.0
        self._level_response: float | None = None
        self.device = devices.device(start)
        self.unknowns = Unknowns(devices.declared, events)
        self.no_pairs = None
        if not can_interfere(with_visibility(devices.declared, 1)):
            self.no_pairs = NO_INTERFERENCE
        elif np.count_nonzero(events.sizes > 1) < LEAST_FOR_A_MEAN:
            self.no_pairs = FEW_PAIRS
        self.equations: Equations | None = None
        self.spreads = np.full(self.unknowns.count, float(FREE))
        self.worth = float(len(events))

    def run(self) -> None:
        """Makes all the rounds.

        Raises:
            LeftOut: the devices cannot be sampled.
        """
        for number, units in enumerate(_ROUNDS):
            self._resources.on_progress(number / len(_ROUNDS))
            expected = self._rates(self.device, units)
            current = self._devices.values_of(self.device)
            probe_units = units if number == _PROBING_ROUND else 0
            efficiencies = singles.next_efficiencies(self._observed, expected, current.efficiencies)
            values = dataclasses.replace(
                self._with_next_sources(current, expected, probe_units),
                efficiencies=efficiencies - self._devices.light @ efficiencies,
            )
            if np.ptp(self._events.sizes):
                level = self._next_level(current, expected, probe_units)
            else:  # any level fits, so it gives way to the other values
                level = min(self._start_level, self._devices.highest_level(values))
            self.device = self._devices.device(dataclasses.replace(values, level=level))
            self.worth = 1 / (1 / len(self._events) + 1 / expected.events)

    def _rates(self, device: Experiment, units: int) -> Rates:
        """Returns a device's rates: in closed form, or else from so many units of exact samples."""
        if has_closed_form(device):
            visibility = device.settings.noise.indistinguishability
            return exact_rates(transfer_matrix(device), device.occupations, visibility)
        resources = self._resources
        work = resources.work * units / _UNITS
        found = simulate(device, units * self._unit, work, resources.seed(), resources.selector)
        return measured_rates(found.events, device.modes)

    def _next_level(self, current: Values, expected: Rates, probe_units: int) -> float:
        """Returns the level at which the mean photon number should match."""
        guess = singles.guessed_response(expected, mean_survival(transfer_matrix(self.device)))
        if probe_units and np.isfinite(expected.events):
            dimmer = dataclasses.replace(current, level=current.level - _LEVEL_PROBE)
            rates = self._rates(self._devices.device(dimmer), probe_units)
            measured = (expected.singles.sum() - rates.singles.sum()) / _LEVEL_PROBE
            self._level_response = float(np.clip(measured, guess / 5, 2 * guess))
        fewest = Detection(self.device).arrivals.start
        response = self._level_response or guess
        return current.level + singles.level_step(self._observed, expected, fewest, response)

    def _with_next_sources(self, current: Values, expected: Rates, probe_units: int) -> Values:
        """Returns the values with those of the sources at which the pairs of modes should match."""
        if self.no_pairs or not expected.pairs.any():
            return current
        unknowns, device = self.unknowns, self.device
        scores = PairScores(self._devices.declared, device, unknowns, expected)
        if probe_units and np.isfinite(expected.events):
            self._probe_visibility(scores, current, probe_units)
        responses = np.full(unknowns.count, self._visibility_response)
        responses[unknowns.transmittances] = transmittance_response(device, self._events)
        # The scores are sums over pairs, which the events may have more or fewer of.
        responses *= self._observed.pairs.sum() / expected.pairs.sum()
        self.equations = scores.equations(
            self._events, self._observed, expected, current, scores.slopes * responses
        )
        groups = [own for own in (unknowns.transmittances, unknowns.deviations) if len(own)]
        self.spreads = self.equations.likeliest_spreads(self.spreads, groups)
        found, covariance = self.equations.solve(self.spreads)
        transmittances: Floats = np.zeros_like(current.transmittances)
        transmittances[: len(unknowns.transmittances)] = found[unknowns.transmittances]
        # Where the events say nothing, V stays as it was declared.
        declared = self._devices.declared.settings.noise.indistinguishability
        return dataclasses.replace(
            current,
            visibility=found[0] + declared * covariance[0, 0] / FREE**2,
            transmittances=transmittances - transmittances.mean(),
            deviations=unknowns.as_matrix(found[unknowns.deviations], len(transmittances)),
        )

    def _probe_visibility(self, scores: PairScores, current: Values, units: int) -> None:
        """Measures how much the selection and the detectors change the scores' response to V."""
        step = _VISIBILITY_PROBE * (-1 if current.visibility > _VISIBILITY_PROBE else 1)
        other = with_visibility(self.device, current.visibility + step)
        moved = self.unknowns.vector(self._devices.values_of(other)) - self.unknowns.vector(current)
        predicted = scores.slopes[0] @ moved
        if abs(predicted) > 1e-12:
            measured = scores.means(self._rates(other, units))[0]
            self._visibility_response = float(np.clip(measured / predicted, 0.3, 2))
