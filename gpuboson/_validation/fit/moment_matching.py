"""The method of moments: Newton's method matches the counts in single modes and in pairs."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..._model.detection import Detection
from ..._model.experiment import Experiment
from ..data import Resources
from ..events import Events, has_closed_form, mean_survival, transfer_matrix
from ..extra_counts import most_single_photons, unlit_modes
from ..hypotheses import simulate, with_visibility
from ..moments import Rates, closed_form_rates, measured_rates
from ..visibility import why_no_visibility
from . import single_modes
from .device_family import DeviceFamily, Parameters, limited_step
from .mode_pairs import PairScores, transmittance_response
from .normal_equations import SIGNIFICANT, NormalEquations
from .unknowns import MIN_EXTRAS_FACTOR, WIDE_PRIOR_SD, Solution, StandardErrors, Unknowns

# The number of exact samples in each iteration, in units of `MomentMatching.unit`. The probing
# iteration also samples two nearby devices, to measure derivatives by finite differences.
UNITS_BY_ITERATION = 1, 1, 2, 2, 3, 4
_PROBING_ITERATION, _REFIT_UNITS = 2, 4
_TOTAL_UNITS = sum(UNITS_BY_ITERATION) + 2 * UNITS_BY_ITERATION[_PROBING_ITERATION] + _REFIT_UNITS
_MIN_UNIT, _MAX_UNIT = 5000, 100_000  # exact samples
_VISIBILITY_PROBE, _LOG_SCALE_PROBE = 0.3, 0.2
_DAMPING = 0.7  # shortens the deviations' steps, whose slopes may be twice those assumed


class MomentMatching:
    """Finds the device of a `family` whose `Rates` match those of the `events`.

    A device's rates come from the closed form where it has one, and else from exact samples.

    Attributes:
        unit: a number of exact samples that is about as precise as the events.
    """

    def __init__(
        self,
        family: DeviceFamily,
        unknowns: Unknowns,
        events: Events,
        resources: Resources,
    ) -> None:
        self._family, self._unknowns, self._events = family, unknowns, events
        self._resources = resources
        self.unit = int(np.clip(len(events), _MIN_UNIT, _MAX_UNIT))
        self._observed = measured_rates(events, family.declared.modes)
        self._why_no_pairs = why_no_visibility(family.declared, events)
        self._visibility_response = 1.0
        self._scale_slope: float | None = None
        self._equations: NormalEquations | None = None
        self._prior_sds = np.full(unknowns.count, float(WIDE_PRIOR_SD))
        self._errors = StandardErrors(np.zeros(family.declared.modes), 0.0, np.zeros(2))

    def solve(self, device: Experiment) -> Solution:
        """Runs all the iterations, from `device` as the first guess.

        Raises:
            LeftOut: a device cannot be sampled.
        """
        for number, units in enumerate(UNITS_BY_ITERATION):
            self._resources.on_progress(number / len(UNITS_BY_ITERATION))
            expected = self._rates(device, units)
            probe_units = units if number == _PROBING_ITERATION and expected.events < np.inf else 0
            parameters = self._with_next_sources(device, expected, probe_units)
            parameters = self._with_next_extras(parameters, expected, number > _PROBING_ITERATION)
            device = self._with_next_loss(device, parameters, expected, probe_units)
        effective_size = 1 / self._noise(expected)
        equations = self._equations or self._why_no_pairs or "no exact sample has two photons"
        moved = int(np.count_nonzero(np.append(self._prior_sds, self._errors.efficiencies)))
        return Solution(
            device, self._unknowns, equations, self._prior_sds, self._errors, effective_size, moved
        )

    def with_visibility(self, solution: Solution, visibility: float) -> Solution:
        """Returns the solution with another ``indistinguishability``, and a loss to suit it."""
        device = with_visibility(solution.device, visibility)
        expected = self._rates(device, _REFIT_UNITS)
        device = self._with_next_loss(device, self._family.parameters_of(device), expected, 0)
        return solution._replace(device=device, errors=self._errors)

    def _rates(self, device: Experiment, units: int) -> Rates:
        """Returns a device's rates: exact ones, or else from this many `units` of exact samples."""
        if has_closed_form(device):
            return closed_form_rates(device)
        resources = self._resources
        work = resources.work * units / _TOTAL_UNITS
        reference = simulate(device, units * self.unit, work, resources.seed(), resources.selector)
        return measured_rates(reference.events, device.modes)

    def _with_next_loss(
        self, device: Experiment, parameters: Parameters, expected: Rates, probe_units: int
    ) -> Experiment:
        """Takes one step in the efficiencies and the log scale, and returns the new device.

        Args:
            device: the current device.
            parameters: the sources' parameters for the new device.
            expected: the rates of the current device.
            probe_units: the samples with which to measure the log scale's slope, or 0.
        """
        family, current = self._family, self._family.parameters_of(device)
        efficiencies, errors = single_modes.next_efficiencies(
            self._observed, expected, current.efficiencies
        )
        # Keep the total intensity as it was, since the log scale's step starts from it.
        efficiencies *= (family.light @ current.efficiencies) / (family.light @ efficiencies)
        guess = single_modes.estimated_scale_slope(expected, mean_survival(transfer_matrix(device)))
        if probe_units and not family.has_fixed_photon_number:
            dimmer = dataclasses.replace(current, log_scale=current.log_scale - _LOG_SCALE_PROBE)
            rates = self._rates(family.device(dimmer), probe_units)
            measured = (expected.singles.sum() - rates.singles.sum()) / _LOG_SCALE_PROBE
            self._scale_slope = float(np.clip(measured, guess / 5, 2 * guess))
        fewest = Detection(device).arrivals.start
        slope = self._scale_slope or guess
        log_scale = current.log_scale
        log_scale += single_modes.log_scale_step(self._observed, expected, fewest, slope)
        variance = max(expected.covariance.sum(), 1 / len(self._events)) * self._noise(expected)
        error = 0.0 if family.has_fixed_photon_number else math.sqrt(variance) / max(slope, 1e-9)
        declared = family.declared_log_scale(efficiencies)
        if family.declares_loss and abs(log_scale - declared) < SIGNIFICANT * error:
            log_scale, error = declared, 0.0
        self._errors = self._errors._replace(efficiencies=errors, log_scale=error)
        return family.device(
            dataclasses.replace(parameters, efficiencies=efficiencies, log_scale=log_scale)
        )

    def _noise(self, expected: Rates) -> float:
        """Returns the variance of a difference of mean rates, in units of that of one event."""
        return 1 / len(self._events) + 1 / expected.events

    def _with_next_extras(
        self, parameters: Parameters, expected: Rates, is_late: bool
    ) -> Parameters:
        """Scales g2 to match the events with too many photons, and dark counts the stray clicks.

        If no mode is unlit, the dark counts follow the former too. A declared value is given up
        only once it `is_late`, when the loss has had its chance to explain those events.
        """
        family, errors = self._family, self._errors.extras
        if not family.extras.any():
            return parameters
        unlit, most = unlit_modes(family.declared), most_single_photons(family.declared)
        # Half an event keeps a count of 0 from ruling the cause out.
        observed, modelled = (
            np.array([x.by_size[most + 1 :].sum(), x.singles[unlit].sum()])
            + 0.5 / len(self._events)
            for x in (self._observed, expected)
        )
        if not unlit.any():
            observed[1], modelled[1] = observed[0], modelled[0]
        noise = self._noise(expected)
        differs = np.abs(observed - modelled) > SIGNIFICANT * np.sqrt(noise * (observed + modelled))
        is_free = ~family.declared_extras | (errors > 0) | (differs & is_late)
        is_free &= family.extras > 0
        is_free[1] &= unlit.any() or not is_free[0]
        # `reach` is the factor at which a cause would explain all of its count. Dark counts give
        # events with too many photons too, so beside them g2 may explain only a part of those.
        reach, relative = parameters.extras.copy(), np.sqrt(2 * noise / observed)
        if family.extras.all():
            reach[0], relative[0] = max(1, reach[0]), np.hypot(*(relative * [1, is_free[1]]))
        wanted = parameters.extras + reach * (observed / modelled - 1)
        wanted = limited_step(parameters.extras, wanted).clip(MIN_EXTRAS_FACTOR)
        extras = np.where(is_free, wanted, parameters.extras)
        self._errors = self._errors._replace(extras=is_free * reach * relative)
        return dataclasses.replace(parameters, extras=extras)

    def _with_next_sources(
        self, device: Experiment, expected: Rates, probe_units: int
    ) -> Parameters:
        """Takes one step in the sources' parameters, so that the pair rates should match."""
        unknowns, current = self._unknowns, self._family.parameters_of(device)
        if self._why_no_pairs or not expected.pairs.any():
            return current
        scores = PairScores(self._family.declared, device, unknowns, expected, self._events)
        if probe_units:
            self._probe_visibility(device, scores, probe_units)
        responses = np.full(unknowns.count, self._visibility_response)
        by_source = transmittance_response(device, self._events) / current.transmittances
        responses[unknowns.transmittances] = by_source[: len(unknowns.transmittances)]
        # The scores are sums over pairs, and the events may have more or fewer than expected.
        responses *= self._observed.pairs.sum() / expected.pairs.sum()
        before = unknowns.vector(current)
        self._equations = scores.equations(self._observed, before, responses).centred(
            unknowns.transmittances
        )
        self._prior_sds = self._equations.empirical_bayes_prior(self._prior_sds, unknowns.groups)
        target = self._equations.solve(self._prior_sds)[0]
        if target[unknowns.deviations].any() and before[unknowns.deviations].any():
            target = before + _DAMPING * (target - before)
        return unknowns.applied_to(current, target)

    def _probe_visibility(self, device: Experiment, scores: PairScores, units: int) -> None:
        """Measures how much the selection and the detectors change the scores' response to V."""
        visibility = device.settings.noise.indistinguishability
        step = _VISIBILITY_PROBE * (-1 if visibility > _VISIBILITY_PROBE else 1)
        other = with_visibility(device, visibility + step)
        here, there = (
            self._unknowns.vector(self._family.parameters_of(x)) for x in (device, other)
        )
        predicted = scores.slopes[0] @ (there - here)
        if abs(predicted) > 1e-12:
            measured = scores.means(self._rates(other, units))[0]
            self._visibility_response = float(np.clip(measured / predicted, 0.2, 2))
