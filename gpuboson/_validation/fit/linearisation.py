"""The unknowns of the maximum-likelihood fit, and the likelihood's normal equations in them."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Complexes, Floats
from ..._exact.dark_reports import without_dark_counts
from ..._model.experiment import Experiment
from ..events import squared_overlaps
from ..matrix_errors import error_scales, with_errors, with_loss
from .device_family import DeviceFamily, Parameters, limited_step
from .likelihood import Likelihood, has_exact_gradient
from .normal_equations import NormalEquations
from .unknowns import MIN_EXTRAS_FACTOR, Unknowns

_STEP = 1e-4  # of a finite difference
_MARGIN = 0.02  # from the bounds of the visibilities, where derivatives fail
_FLOOR = 0.1  # of an outcome's probability within that margin, so that none gets a vast weight


class Point(NamedTuple):
    """A device of the fit, whose matrix has these `errors`, as `Layout.matrix` orders them."""

    device: Experiment
    errors: Floats


class Layout:
    """The vector of all unknowns: the sources' own, and then those of the attributes below.

    All are 0 for the declared device.

    Attributes:
        efficiencies, log_scale, extras: their indices in the vector.
        matrix: the indices of the errors of the entries' sizes, and then of their phases. There are
            none unless the matrix is `refined`.
        count: the length of the vector.
    """

    def __init__(self, family: DeviceFamily, sources: Unknowns, refined: bool) -> None:
        self.family, self.sources = family, sources
        self._exists = (error_scales(family.declared) != 0) & refined
        lengths = sources.count, family.declared.modes, 1, 2, 2 * int(self._exists.sum())
        self.count = sum(lengths)
        _, self.efficiencies, self.log_scale, self.extras, self.matrix = np.split(
            np.arange(self.count), np.cumsum(lengths[:-1])
        )

    def vector(self, point: Point) -> Floats:
        """Returns the unknowns of a point."""
        found = self.family.parameters_of(point.device)
        log_scale = found.log_scale - self.family.declared_log_scale(found.efficiencies)
        others = found.efficiencies - 1, [log_scale], found.extras - 1, point.errors
        return np.concatenate([self.sources.vector(found), *others])

    def moved(self, point: Point, vector: Floats) -> Point:
        """Returns the point that is nearest to the `vector`, within a safe step from this one."""
        now = self.family.parameters_of(point.device)
        efficiencies = limited_step(now.efficiencies, 1 + vector[self.efficiencies])
        # A loss that stays as declared follows the new best detector.
        (excess,) = vector[self.log_scale]
        log_scale = excess + self.family.declared_log_scale(
            now.efficiencies if excess else efficiencies
        )
        wanted = dataclasses.replace(
            self.sources.applied_to(now, vector),
            efficiencies=efficiencies,
            log_scale=float(np.clip(log_scale, now.log_scale - 1, now.log_scale + 1)),
            extras=limited_step(now.extras, 1 + vector[self.extras]).clip(MIN_EXTRAS_FACTOR),
        )
        return self.point(wanted, vector[self.matrix])

    def point(self, parameters: Parameters, errors: Floats) -> Point:
        """Returns the point with these parameters, and these errors of the matrix."""
        device = self.family.device(parameters)
        if errors.any():
            device = dataclasses.replace(device, occupied=self.columns(errors))
        return Point(device, errors)

    def directions(self, point: Point) -> Complexes:
        """Returns (count, m, sources): the derivative of the transfer matrix by each unknown."""
        device, parameters = point.device, self.family.parameters_of(point.device)
        transfer = with_loss(device, device.occupied)
        modes, sources = transfer.shape
        found = np.zeros((self.count, modes, sources), np.complex128)
        by_source = np.eye(sources)[:, None] * transfer / (2 * parameters.transmittances)
        found[self.sources.transmittances] = by_source[: len(self.sources.transmittances)]
        by_mode = transfer / (2 * parameters.efficiencies[:, None])
        found[self.efficiencies] = np.eye(modes)[..., None] * by_mode
        found[self.log_scale] = transfer / 2 * (not self.family.has_fixed_photon_number)
        if len(self.matrix):
            lowered = self.columns(point.errors - _STEP * np.eye(len(self.matrix)))
            found[self.matrix] = with_loss(device, self.columns(point.errors) - lowered) / _STEP
        return found

    def columns(self, errors: Floats) -> Complexes:
        """Returns (..., m, sources): the occupied columns with these errors."""
        entries = np.zeros((*errors.shape[:-1], *self._exists.shape), np.complex128)
        sizes, phases = np.split(errors, 2, axis=-1)
        entries[..., self._exists] = sizes + 1j * phases
        return with_errors(self.family.declared, entries)


def interior(family: DeviceFamily, device: Experiment) -> Experiment:
    """Returns a nearby device, whose visibilities are far enough from 0 and 1 for derivatives."""
    noise = device.settings.noise
    overlaps = device.overlaps
    if overlaps is None:
        overlaps = np.ones_like(squared_overlaps(device), np.complex128)
    overlaps = overlaps * (1 - _MARGIN) + _MARGIN / 2
    np.fill_diagonal(overlaps, 1)
    # The overlaps are lower than the device's, so the common factor makes up for them.
    visibility = float(np.clip(noise.indistinguishability / (1 - _MARGIN), _MARGIN, 1))
    noise = dataclasses.replace(
        noise, indistinguishability=visibility, visibilities=None, overlaps=overlaps
    )
    return family.selected(device.with_settings(noise=noise))


def without_extras(device: Experiment) -> Experiment:
    """Returns the device whose tables give the curvature in the errors of the matrix.

    Where the gradient is exact, the curvature need not be. So g2 and dark counts, which make tables
    far larger, are then dropped.
    """
    settings = device.settings
    if not has_exact_gradient(device) or settings.postselect._fewest > device.photons:
        return device
    return without_dark_counts(device).with_settings(
        noise=dataclasses.replace(settings.noise, g2=0)
    )


class Linearisation:
    """The derivatives of each outcome's log-probability by the unknowns, near one `point`.

    Without `with_matrix`, those by the errors of the matrix are left at 0.

    Attributes:
        scores: (unknowns, outcomes), those derivatives.
        of_extras: (outcomes,), the part of each one's weight that `without_extras` drops.
    """

    def __init__(
        self, layout: Layout, likelihood: Likelihood, point: Point, with_matrix: bool
    ) -> None:
        self.layout, self.likelihood = layout, likelihood
        device, table = interior(layout.family, point.device), likelihood.table
        weights = likelihood.weights(device)
        derivatives = np.zeros((layout.count, len(weights)))
        self._by_settings(device, weights, derivatives)

        transfer, directions = with_loss(device, device.occupied), layout.directions(point)
        of_loss = np.r_[layout.sources.transmittances, layout.efficiencies, layout.log_scale]
        of_matrix = layout.matrix if with_matrix else layout.matrix[:0]
        self._of_transfer = np.append(of_loss, of_matrix)
        # A dim detector or source has a large derivative, and so gets a short step.
        ratios = np.abs(directions[of_loss]) / np.abs(transfer).clip(1e-300)
        for places, steps, model in (
            (of_loss, _STEP / ratios.max(axis=(1, 2)).clip(1), device),
            (of_matrix, np.full(len(of_matrix), _STEP), without_extras(device)),
        ):
            lowered = transfer - steps[:, None, None] * directions[places]
            stack = likelihood.weights(model, np.concatenate([transfer[None], lowered]))
            derivatives[places] = (stack[0] - stack[1:]) / steps[:, None]
        self.of_extras: Floats = (weights - stack[0]).clip(0)

        totals = table.totals(weights)
        self._probabilities = weights / totals
        derivatives /= totals
        derivatives -= self._probabilities * table.totals(derivatives)
        is_possible = weights > 1e-12 * totals
        self.scores = derivatives / np.where(is_possible, self._probabilities, np.inf)
        self._information = (self.scores * table.events_of_input) @ derivatives.T

    def equations(self, point: Point, probabilities: Floats, exact: bool) -> NormalEquations:
        """Returns the normal equations at a nearby point, whose outcomes have these probabilities.

        An `exact` gradient leads to the true maximum. The approximate one has just the information
        as its variance, as the choice of a prior requires.
        """
        layout, table = self.layout, self.likelihood.table
        residuals = table.counts - table.events_of_input * probabilities
        gradient = self.scores @ residuals
        if exact:
            floored = np.maximum(probabilities, _FLOOR * self._probabilities).clip(1e-15)
            device = layout.family.selected(point.device)
            if (found := self.likelihood.pull_back(device, residuals / floored)) is not None:
                directions = layout.directions(point)[self._of_transfer]
                gradient[self._of_transfer] = (directions.conj() * found).real.sum(axis=(1, 2))
        equations = NormalEquations(self._information, gradient).given(-layout.vector(point))
        return equations.centred(layout.sources.transmittances, layout.efficiencies)

    def _by_settings(self, device: Experiment, weights: Floats, derivatives: Floats) -> None:
        """Fills in the `derivatives` of the `weights` by the visibilities and the extras."""
        layout, unknowns = self.layout, self.layout.sources
        noise, detectors = device.settings.noise, device.settings.detectors
        factor = math.exp(-_STEP)

        def by_log(part: str, **lowered: Any) -> Floats:
            changed = dataclasses.replace(getattr(device.settings, part), **lowered)
            other = self.likelihood.weights(device.with_settings(**{part: changed}))
            return (weights - other) / _STEP

        visibility, squares = noise.indistinguishability, squared_overlaps(device)[unknowns.pairs]
        for place, first, second in zip(unknowns.deviations, *unknowns.pairs, strict=True):
            overlaps = np.array(device.overlaps)
            overlaps[[first, second], [second, first]] *= math.sqrt(factor)
            derivatives[place] = by_log("noise", overlaps=overlaps)
        derivatives[unknowns.deviations] /= visibility * squares[:, None]
        # The unknown V scales the declared overlaps, and not the device's own.
        excess = squares - squared_overlaps(layout.family.declared)[unknowns.pairs]
        derivatives[0] = by_log("noise", indistinguishability=visibility * factor) / visibility
        derivatives[0] -= excess @ derivatives[unknowns.deviations]

        by_g2, by_dark = layout.extras
        if layout.family.extras[0]:
            derivatives[by_g2] = by_log("noise", g2=noise.g2 * factor)
        if layout.family.extras[1]:
            lowered = np.multiply(detectors.dark_count, factor)
            derivatives[by_dark] = by_log("detectors", dark_count=lowered.tolist())
        derivatives[layout.extras] /= layout.family.parameters_of(device).extras[:, None]
