"""Newton's method for the device whose counts in single modes and pairs match the events."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._model.detection import Detection
from ..._model.experiment import Experiment
from ..data import Resources
from ..events import Events, has_closed_form, mean_survival, transfer_matrix
from ..hypotheses import simulate, with_visibility
from ..moments import Rates, exact_rates, measured_rates
from ..visibility import why_no_visibility
from . import singles
from .device import Devices, Values
from .linear import Equations
from .maximum_likelihood import rates_from_distribution
from .pairs import PairScores, transmittance_response
from .unknowns import FREE, Solution, Unknowns

# The samples of each round, in units. In the probing one, two nearby devices are sampled as well.
ROUNDS = 1, 1, 2, 2, 3, 4
_PROBING_ROUND, _SETTLING_UNITS = 2, 4
_UNITS = sum(ROUNDS) + 2 * ROUNDS[_PROBING_ROUND] + _SETTLING_UNITS
_LEAST_UNIT, _MOST_UNIT = 5000, 100_000  # exact samples
_VISIBILITY_PROBE, _LEVEL_PROBE = 0.3, 0.2
_DAMPING = 0.7  # of the deviations' steps, whose slopes may be up to twice those assumed


class Rounds:
    """Fits one of the `devices` to the `events`. With `by_law`, it needs no samples.

    Attributes:
        unit: a number of exact samples that is about as precise as the events.
    """

    def __init__(
        self,
        devices: Devices,
        unknowns: Unknowns,
        events: Events,
        resources: Resources,
        by_law: bool = False,
    ) -> None:
        self._devices, self._unknowns, self._events = devices, unknowns, events
        self._resources, self._by_law = resources, by_law
        self.unit = int(np.clip(len(events), _LEAST_UNIT, _MOST_UNIT))
        self._observed = measured_rates(events, devices.declared.modes)
        self._why_no_pairs = why_no_visibility(devices.declared, events)
        self._visibility_response = 1.0
        self._level_response: float | None = None
        self._equations: Equations | None = None
        self._spreads = np.full(unknowns.count, float(FREE))

    def solve(self, device: Experiment) -> Solution:
        """Returns what all the rounds make of a first guess.

        Raises:
            LeftOut: the devices cannot be sampled.
        """
        for number, units in enumerate(ROUNDS):
            self._resources.on_progress(number / len(ROUNDS))
            expected = self._rates(device, units)
            probe_units = units if number == _PROBING_ROUND and expected.events < np.inf else 0
            values = self._with_next_sources(device, expected, probe_units)
            device = self._with_next_loss(device, values, expected, probe_units)
        worth = 1 / (1 / len(self._events) + 1 / expected.events)
        equations = self._equations or self._why_no_pairs or "no exact sample has two photons"
        return Solution(device, self._unknowns, equations, self._spreads, worth)

    def settled(self, device: Experiment) -> Experiment:
        """Returns the device with the loss that suits it, after its visibility was changed."""
        expected = self._rates(device, _SETTLING_UNITS)
        return self._with_next_loss(device, self._devices.values_of(device), expected, 0)

    def _rates(self, device: Experiment, units: int) -> Rates:
        """Returns a device's rates: exact ones, or else from so many units of exact samples."""
        if has_closed_form(device):
            visibility = device.settings.noise.indistinguishability
            return exact_rates(transfer_matrix(device), device.occupations, visibility)
        if self._by_law:
            return rates_from_distribution(device)
        resources = self._resources
        work = resources.work * units / _UNITS
        found = simulate(device, units * self.unit, work, resources.seed(), resources.selector)
        return measured_rates(found.events, device.modes)

    def _with_next_loss(
        self, device: Experiment, values: Values, expected: Rates, probe_units: int
    ) -> Experiment:
        """Returns the device of these `values`, but with the loss at which the counts should match.

        The `expected` rates are of the `device`.
        """
        devices, current = self._devices, self._devices.values_of(device)
        efficiencies = singles.next_efficiencies(self._observed, expected, current.efficiencies)
        # This much light stays as it was, for the level's step to start from.
        efficiencies *= (devices.light @ current.efficiencies) / (devices.light @ efficiencies)
        guess = singles.guessed_response(expected, mean_survival(transfer_matrix(device)))
        if probe_units and not devices.has_one_size:
            dimmer = dataclasses.replace(current, level=current.level - _LEVEL_PROBE)
            rates = self._rates(devices.device(dimmer), probe_units)
            measured = (expected.singles.sum() - rates.singles.sum()) / _LEVEL_PROBE
            self._level_response = float(np.clip(measured, guess / 5, 2 * guess))
        fewest = Detection(device).arrivals.start
        step = singles.level_step(self._observed, expected, fewest, self._level_response or guess)
        return devices.device(
            dataclasses.replace(values, efficiencies=efficiencies, level=current.level + step)
        )

    def _with_next_sources(self, device: Experiment, expected: Rates, probe_units: int) -> Values:
        """Returns the device's values, with the sources' at which the pairs should match."""
        unknowns, current = self._unknowns, self._devices.values_of(device)
        if self._why_no_pairs or not expected.pairs.any():
            return current
        scores = PairScores(self._devices.declared, device, unknowns, expected, self._events)
        if probe_units:
            self._probe_visibility(device, scores, probe_units)
        responses = np.full(unknowns.count, self._visibility_response)
        by_source = transmittance_response(device, self._events) / current.transmittances
        responses[unknowns.transmittances] = by_source[: len(unknowns.transmittances)]
        # The scores are sums over pairs, which the events may have more or fewer of.
        responses *= self._observed.pairs.sum() / expected.pairs.sum()
        before = unknowns.vector(current)
        self._equations = scores.equations(self._observed, before, responses).centred(
            unknowns.transmittances
        )
        self._spreads = self._equations.likeliest_spreads(self._spreads, unknowns.groups)
        found = self._equations.solve(self._spreads)[0]
        if found[unknowns.deviations].any() and before[unknowns.deviations].any():
            found = before + _DAMPING * (found - before)
        return unknowns.applied_to(current, found)

    def _probe_visibility(self, device: Experiment, scores: PairScores, units: int) -> None:
        """Measures how much the selection and the detectors change the scores' response to V."""
        visibility = device.settings.noise.indistinguishability
        step = _VISIBILITY_PROBE * (-1 if visibility > _VISIBILITY_PROBE else 1)
        other = with_visibility(device, visibility + step)
        ours, theirs = (self._unknowns.vector(self._devices.values_of(x)) for x in (device, other))
        predicted = scores.slopes[0] @ (theirs - ours)
        if abs(predicted) > 1e-12:
            measured = scores.means(self._rates(other, units))[0]
            self._visibility_response = float(np.clip(measured / predicted, 0.2, 2))
