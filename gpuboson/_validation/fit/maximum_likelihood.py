"""The maximum-likelihood fit, for a device whose full distribution can be computed many times.

In few modes, above all with threshold detectors, whole outcomes are much more informative than the
counts in pairs of modes.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._exact.distribution import distribution_work_or_infinity, kept_distribution
from ..._model.experiment import Experiment
from ..._model.occupations import modes_of
from ..data import Resources
from ..events import Events
from ..hypotheses import LeftOut
from ..moments import Rates
from .device_family import DeviceFamily, Parameters, limited_step, squared_overlaps
from .normal_equations import NormalEquations
from .unknowns import WIDE_PRIOR_SD, Solution, Unknowns

_MIN_ITERATIONS, _MAX_ITERATIONS = 2, 8
_STEPS_PER_ITERATION = (
    3  # an iteration differentiates the distribution once, and then takes this many steps
)
_DISTRIBUTIONS_FOR_FIRST_GUESS = 6
_MIN_WORK, _SHARE_OF_FOCK_WORK = 5e6, 0.4  # the measured cost of one full distribution
_TOLERANCE, _SHRINKAGE_ALLOWANCE = 1, 10  # in log-likelihood
_DIFFERENCE_STEP = 1e-4  # in the log of a parameter, for a finite-difference derivative
_MARGIN = 0.02  # from the bounds of the visibilities, where derivatives fail


def affordable_iterations(family: DeviceFamily, start: Parameters, work: float) -> int:
    """Returns the number of iterations that the `work` pays for, or 0 if they are too few."""
    declared = family.declared
    if declared.settings.scattershot:
        return 0
    work_of_one = _MIN_WORK + _SHARE_OF_FOCK_WORK * distribution_work_or_infinity(
        _interior_device(family, start)
    )
    distributions_per_iteration = (
        Unknowns(declared).count + declared.modes + _STEPS_PER_ITERATION + 2
    )
    iterations = (
        int(work / work_of_one - _DISTRIBUTIONS_FOR_FIRST_GUESS) // distributions_per_iteration
    )
    return min(iterations, _MAX_ITERATIONS) if iterations >= _MIN_ITERATIONS else 0


def _distribution(device: Experiment) -> tuple[Ints, Floats]:
    """Returns the kept outcomes as occupations (m, outcomes), and their probabilities."""
    try:
        return kept_distribution(device, "")
    except InputError:
        raise LeftOut("the selection keeps no outcome that the model gives") from None


def rates_from_distribution(device: Experiment) -> Rates:
    """Returns a small device's exact rates."""
    occupations, probabilities = _distribution(device)
    singles = occupations @ probabilities
    return Rates(singles, (occupations * probabilities) @ occupations.T - np.diag(singles))


def maximise(
    family: DeviceFamily, start: Experiment, events: Events, iterations: int, resources: Resources
) -> Solution:
    """Maximises the likelihood of the events by Fisher scoring, with shrinkage.

    The vector of unknowns holds the sources' `Unknowns`, then the efficiencies, and last the log
    scale.

    Args:
        family: the devices to choose from.
        start: the first guess.
        events: the events to fit.
        iterations: the most iterations. It stops earlier if the likelihood converges.
        resources: for the progress bar.
    """
    unknowns = Unknowns(family.declared)
    efficiencies = unknowns.count + np.arange(family.declared.modes)
    prior_sds = np.full(efficiencies[-1] + 2, float(WIDE_PRIOR_SD))

    def vector_of(parameters: Parameters) -> Floats:
        return np.concatenate(
            [unknowns.vector(parameters), parameters.efficiencies - 1, [parameters.log_scale]]
        )

    def moved(parameters: Parameters, vector: Floats) -> Experiment:
        return family.device(
            dataclasses.replace(
                unknowns.applied_to(parameters, vector),
                efficiencies=limited_step(parameters.efficiencies, 1 + vector[efficiencies]),
                log_scale=float(
                    np.clip(vector[-1], parameters.log_scale - 1, parameters.log_scale + 1)
                ),
            )
        )

    device, previous_likelihood = start, -math.inf
    for number in range(iterations):
        resources.on_progress(number / iterations)
        device = _interior_device(family, family.parameters_of(device))
        linearisation = _Linearisation(family, device, unknowns, events)
        probabilities = linearisation.probabilities_in(device)
        for _ in range(_STEPS_PER_ITERATION):
            parameters = family.parameters_of(device)
            vector = vector_of(parameters)
            equations = linearisation.equations(probabilities, vector).centred(
                unknowns.transmittances, efficiencies
            )
            prior_sds = equations.empirical_bayes_prior(prior_sds, [*unknowns.groups, efficiencies])
            target = equations.solve(prior_sds)[0]
            # Shrinkage may cost some likelihood. A step that costs more than that is shortened.
            min_likelihood = (
                linearisation.log_likelihood(probabilities) - _SHRINKAGE_ALLOWANCE - len(vector)
            )
            for step_length in 1, 0.4, 0.1, 0:
                device = moved(parameters, vector + step_length * (target - vector))
                probabilities = linearisation.probabilities_in(device)
                if linearisation.log_likelihood(probabilities) > min_likelihood:
                    break
        if abs(linearisation.log_likelihood(probabilities) - previous_likelihood) < _TOLERANCE:
            break
        previous_likelihood = linearisation.log_likelihood(probabilities)
    of_sources = equations.marginalised(unknowns.count, WIDE_PRIOR_SD)
    return Solution(device, unknowns, of_sources, prior_sds[: unknowns.count], len(events))


def _interior_device(family: DeviceFamily, parameters: Parameters) -> Experiment:
    """Returns a device near these parameters, but far enough from their bounds for derivatives."""
    device = family.device(parameters)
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
    return family.selected(device.with_settings(noise=noise))


class _Linearisation:
    """The derivatives of each outcome's log-probability by the unknowns, at one `device`."""

    def __init__(
        self, family: DeviceFamily, device: Experiment, unknowns: Unknowns, events: Events
    ) -> None:
        self._occupations, probabilities = _distribution(device)
        self._outcomes = Events(modes_of(self._occupations.T))
        derivatives = np.array(
            [
                probabilities - self.probabilities_in(perturbed)
                for perturbed in _perturbed_devices(device, unknowns)
            ]
        )
        derivatives /= _DIFFERENCE_STEP
        # These derivatives are by the logs of the settings. Convert them to derivatives by the
        # unknowns, which are the parameters themselves.
        visibility = device.settings.noise.indistinguishability
        overlaps = squared_overlaps(device)[unknowns.pairs]
        derivatives[unknowns.deviations] /= visibility * overlaps[:, None]
        excess_overlaps = overlaps - squared_overlaps(family.declared)[unknowns.pairs]
        derivatives[0] = (
            derivatives[0] / visibility - excess_overlaps @ derivatives[unknowns.deviations]
        )
        by_log_scale = derivatives[unknowns.transmittances].sum(axis=0)
        derivatives = np.vstack(
            [
                derivatives,
                np.zeros_like(probabilities) if family.has_fixed_photon_number else by_log_scale,
            ]
        )
        parameters = family.parameters_of(device)
        derivatives[unknowns.transmittances] /= parameters.transmittances[:, None]
        derivatives[unknowns.count : -1] /= parameters.efficiencies[:, None]

        self._scores = derivatives / np.where(
            probabilities > 1e-12 * probabilities.max(), probabilities, np.inf
        )
        self._counts = self._on_outcomes(events, np.ones(len(events)))
        self._information = self._counts.sum() * self._scores @ derivatives.T

    def log_likelihood(self, probabilities: Floats) -> float:
        """Returns the events' log-likelihood, if the outcomes have these probabilities."""
        return float(self._counts @ np.log(probabilities.clip(1e-15)))

    def equations(self, probabilities: Floats, vector: Floats) -> NormalEquations:
        """Returns the normal equations at a nearby device, of these probabilities and unknowns."""
        residuals = self._counts - self._counts.sum() * probabilities
        return NormalEquations(
            self._information, self._scores @ residuals + self._information @ vector
        )

    def probabilities_in(self, device: Experiment) -> Floats:
        """Returns the probabilities of the same outcomes in another device."""
        occupations, probabilities = _distribution(device)
        if np.array_equal(occupations, self._occupations):
            return probabilities
        return self._on_outcomes(Events(modes_of(occupations.T)), probabilities)

    def _on_outcomes(self, events: Events, weights: Floats) -> Floats:
        """Returns the sum of the events' `weights` for each of the outcomes."""
        distinct, places = Events.joined([self._outcomes, events]).distinct()
        outcome_indices, event_indices = np.split(places, [len(self._outcomes)])
        return np.asarray(
            np.bincount(event_indices, weights, len(distinct))[outcome_indices], np.float64
        )


def _perturbed_devices(device: Experiment, unknowns: Unknowns) -> Iterator[Experiment]:
    """Yields the device with one setting slightly lowered, for each unknown but the log scale."""
    noise, detectors = device.settings.noise, device.settings.detectors
    factor = math.exp(-_DIFFERENCE_STEP)

    def with_noise(**changes: Any) -> Experiment:
        return device.with_settings(noise=dataclasses.replace(noise, **changes))

    def lowered_at(place: int, setting: Any, length: int) -> list[float]:
        return list(np.multiply(setting, np.where(np.arange(length) == place, factor, 1)))

    yield with_noise(indistinguishability=noise.indistinguishability * factor)
    for column in device.occupied_columns:
        yield with_noise(
            transmittance=lowered_at(column, noise.transmittance, len(device.input_state))
        )
    for first, second in zip(*unknowns.pairs, strict=True):
        overlaps = np.array(device.overlaps)
        overlaps[[first, second], [second, first]] *= math.sqrt(factor)
        yield with_noise(overlaps=overlaps)
    for mode in range(device.modes):
        efficiency = lowered_at(mode, detectors.efficiency, device.modes)
        yield device.with_settings(detectors=dataclasses.replace(detectors, efficiency=efficiency))
