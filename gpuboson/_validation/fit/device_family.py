"""The parameters that a fit varies, and the device that has them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..._model.features import feature_set
from ..._model.overlaps import gram
from ..events import mean_emitted, mean_survival, squared_overlaps, transfer_matrix

# With these alone, every event shows exactly one photon for each source.
_SHOWS_ALL_FEATURES = feature_set(
    "scattershot indistinguishability visibilities overlaps",
    "collision_free min_photons heralds detected",
)

_MIN_FACTOR = 1e-6
_MAX_EXTRAS = 0.3, 0.1  # of g2 and of the dark counts; more would mimic classical light
_LEAST_DECLARED_LOSS = 0.99  # as a photon's probability of being detected
# The most by which `_capped` raises a probability. Without this limit, a dead detector would have
# to make up for all the others.
_MAX_RAISE = 1.2


@dataclass(frozen=True)
class Parameters:
    """What a fit varies.

    Attributes:
        efficiencies, transmittances: (m,) and (sources,), factors on the declared ones, of mean 1.
        log_scale: the log of a common factor on every photon's probability of being detected.
        visibility: the device's ``indistinguishability``.
        deviations: (sources, sources), each pair's visibility minus the product of `visibility` and
            its declared squared overlap.
        extras: (2,), factors on the `DeviceFamily.extras`: g2 and the dark counts.
    """

    efficiencies: Floats
    transmittances: Floats
    log_scale: float
    visibility: float
    deviations: Floats
    extras: Floats


class DeviceFamily:
    """The devices that differ from a declared one only by their `Parameters`.

    Args:
        declared: the device as the caller described it.
        detected: the post-selection on the number of photons that the events show, if any.
        fixed_log_scale: given if all events have the same number of photons, when every log scale
            fits equally well. It is used unless it would take a probability above 1.
        extras: (2,), first guesses of g2 and of the mean ``dark_count``. A 0 is not varied.

    Attributes:
        declared_extras: (2,), whether each of the `extras` is the declared value.
        declares_loss: whether the declared device has a loss that the fit should keep if it can.
        light: (m,), the share of the declared device's intensity that each mode gets.
    """

    def __init__(
        self,
        declared: Experiment,
        detected: int | tuple[int, None] | None,
        fixed_log_scale: float | None,
        extras: Floats,
    ) -> None:
        self.declared, self.extras = declared, extras
        self.declared_extras = extras_of(declared) > 0
        self.declares_loss = mean_survival(transfer_matrix(declared)) < _LEAST_DECLARED_LOSS
        self.has_fixed_photon_number = fixed_log_scale is not None
        self._detected, self._fixed_log_scale = detected, fixed_log_scale
        settings = declared.settings
        self._efficiency = np.broadcast_to(settings.detectors.efficiency, declared.modes)
        self._all_inputs = np.broadcast_to(settings.noise.transmittance, len(declared.input_state))
        self._transmittance = self._all_inputs[declared.occupied_columns]
        light = np.abs(declared.isometry[: declared.modes]) ** 2
        light = light @ (declared.survival * mean_emitted(declared).means)
        self.light = light / light.sum()

    def declared_log_scale(self, efficiencies: Floats) -> float:
        """Returns the log scale that leaves the best detector and the mean source as declared."""
        return math.log(self._efficiency.max() / (self._efficiency * efficiencies).max())

    def parameters_of(self, device: Experiment) -> Parameters:
        """Returns a device's parameters. Clipping may have moved them from those asked for."""
        noise = device.settings.noise
        transmittance = np.broadcast_to(noise.transmittance, len(device.input_state))
        by_mode = _factors(np.array(device.settings.detectors.efficiency), self._efficiency)
        by_source = _factors(transmittance[device.occupied_columns], self._transmittance)
        means = by_mode.mean(), by_source.mean()
        log_scale = math.log(math.prod(means))
        visibility = noise.indistinguishability
        deviations = visibility * (squared_overlaps(device) - squared_overlaps(self.declared))
        extras = _factors(extras_of(device), self.extras)
        return Parameters(
            by_mode / means[0], by_source / means[1], log_scale, visibility, deviations, extras
        )

    def device(self, parameters: Parameters) -> Experiment:
        """Returns the device that is nearest to these parameters, with no probability above 1."""
        settings = self.declared.settings
        efficiency, transmittance = self._loss_settings(parameters)
        visibility = float(np.clip(parameters.visibility, 0, 1))
        g2, dark_count = self._extra_settings(parameters.extras)
        noise = dataclasses.replace(
            settings.noise, indistinguishability=visibility, transmittance=transmittance, g2=g2
        )
        exceeds_declared = parameters.visibility > 1 and self.declared.overlaps is not None
        if parameters.deviations.any() or exceeds_declared:
            pairs = parameters.visibility * squared_overlaps(self.declared) + parameters.deviations
            noise = dataclasses.replace(noise, **_physical_pairs(pairs, self.declared))
        detectors = dataclasses.replace(
            settings.detectors, efficiency=efficiency, dark_count=dark_count
        )
        device = self.declared.with_settings(noise=noise, detectors=detectors)
        shows_all = device.settings.features <= _SHOWS_ALL_FEATURES
        return device if shows_all else self.selected(device)

    def selected(self, device: Experiment) -> Experiment:
        """Returns the device with the selection that the events show."""
        if self._detected is None:
            return device
        rules = dataclasses.replace(device.settings.postselect, detected=self._detected)
        return device.with_settings(postselect=rules)

    def _extra_settings(self, factors: Floats) -> tuple[float, float | list[float]]:
        """Returns ``g2`` and ``dark_count``. Declared dark counts keep their ratios."""
        g2, dark = np.minimum(self.extras * factors, np.maximum(self.extras, _MAX_EXTRAS))
        by_mode = np.atleast_1d(self.declared.settings.detectors.dark_count)
        by_mode = by_mode / by_mode.mean() if by_mode.any() else np.ones(1)
        return float(f"{g2:.6g}"), _as_setting((dark * by_mode).clip(0, 1))

    def _loss_settings(
        self, parameters: Parameters
    ) -> tuple[float | list[float], float | list[float]]:
        """Returns the settings ``efficiency`` and ``transmittance``.

        The events determine only their products. The best detector keeps the best declared
        efficiency, and the sources take the rest of the loss. If a product would exceed 1, the
        sources and then the detectors are made more equal.
        """
        efficiency = self._efficiency * parameters.efficiencies
        transmittance = self._transmittance * parameters.transmittances
        if self._fixed_log_scale is None:
            transmittance *= math.exp(parameters.log_scale)
        else:
            room = 1 / (efficiency.max() * transmittance.max())
            log_scale = self._fixed_log_scale + self.declared_log_scale(parameters.efficiencies)
            transmittance *= min(math.exp(log_scale), room)
        best = min(1, max(self._efficiency.max(), efficiency.max() * transmittance.max()))
        transmittance = transmittance * (efficiency.max() / best)
        efficiency = efficiency * (best / efficiency.max())
        transmittance, excess = _capped(transmittance, np.ones(len(transmittance)))
        efficiency = _capped(efficiency * excess, self.light)[0]
        if np.ptp(transmittance) > 0:
            all_inputs = self._all_inputs.copy()
            all_inputs[self.declared.occupied_columns] = transmittance
            transmittance = all_inputs
        return _as_setting(efficiency), _as_setting(transmittance)


def extras_of(device: Experiment) -> Floats:
    """Returns (2,): a device's g2 and its mean ``dark_count``."""
    return np.array([device.settings.noise.g2, np.mean(device.settings.detectors.dark_count)])


def limited_step(current: Floats, wanted: Floats) -> Floats:
    """Returns the `wanted` factors, clipped to where a linearisation at `current` is reliable."""
    return np.clip(wanted, np.maximum(current / 20, _MIN_FACTOR), 3 * current)


def _factors(values: Floats, declared: Floats) -> Floats:
    """Returns values / declared, and 1 where 0 was declared."""
    return np.asarray(values.clip(1e-300) / declared.clip(1e-300))


def _capped(probabilities: Floats, weights: Floats) -> tuple[Floats, float]:
    """Lowers probabilities above 1 to 1, and raises the others a little to keep the weighted sum.

    Returns:
        The new probabilities, and the factor by which their weighted sum still falls short.
    """
    if probabilities.max() <= 1:
        return probabilities, 1.0

    def shortfall(factor: float) -> float:
        return float(weights @ probabilities / (weights @ np.minimum(1, factor * probabilities)))

    factor = _MAX_RAISE
    if shortfall(factor) < 1:
        factor = optimize.brentq(lambda x: shortfall(x) - 1, 0.5, factor)
    return np.minimum(1, factor * probabilities), shortfall(factor)


def _as_setting(probabilities: Floats) -> float | list[float]:
    """Returns probabilities to six digits, and as one number if they are all the same."""
    rounded = [float(f"{probability:.6g}") for probability in probabilities]
    return rounded[0] if len(set(rounded)) == 1 else rounded


def _physical_pairs(visibilities: Floats, declared: Experiment) -> dict[str, Any]:
    """Returns the fields of `Noise` for visibilities near these, that some photons can have.

    The overlaps keep the phases of any `declared` ones.
    """
    common = float(np.clip(visibilities.max(), 1e-6, 1))
    if declared.overlaps is not None and np.abs(phases := np.angle(declared.overlaps)).max() > 1e-9:
        # Overlaps of size 1 cannot have such phases, so the common factor is not lowered for them.
        common = max(common, declared.settings.noise.indistinguishability)
        wanted = np.sqrt(visibilities.clip(0, common) / common) * np.exp(1j * phases)
        overlaps = gram(tuple(map(tuple, wanted.tolist())), "overlaps").matrix
        return {"indistinguishability": common, "visibilities": None, "overlaps": overlaps}
    entries = tuple(map(tuple, (visibilities.clip(0, common) / common).tolist()))
    roots = gram(entries, "visibilities").matrix.real.clip(0)
    lift = max(0.0, -float(np.linalg.eigvalsh(roots)[0]))
    squares = (((roots + lift * np.eye(len(roots))) / (1 + lift)) ** 2).clip(0, 1)
    return {"indistinguishability": common, "visibilities": squares, "overlaps": None}
