"""The values that a fit varies, and the device that has them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..._model.features import feature_set
from ..._model.overlaps import gram

# With these alone, every event shows exactly one photon for each source.
_SHOWS_ALL_FEATURES = feature_set(
    "scattershot indistinguishability visibilities overlaps",
    "collision_free min_photons heralds detected",
)

_LEAST_FACTOR = 1e-6
_MOST_RAISED = 1.2  # or a dead detector would have to make up for all the others


@dataclass(frozen=True)
class Values:
    """What a fit varies.

    Attributes:
        efficiencies, transmittances: (m,) and (c,), factors on the declared ones, of mean 1.
        level: the log of a factor on all the light.
        visibility: the device's ``indistinguishability``.
        deviations: (c, c), what each pair's visibility has beyond that and the declared overlaps.
    """

    efficiencies: Floats
    transmittances: Floats
    level: float
    visibility: float
    deviations: Floats


def squared_overlaps(experiment: Experiment) -> Floats:
    """Returns (c, c): each pair's visibility if ``indistinguishability`` is 1, and a diagonal 0."""
    sources = len(experiment.occupations)
    overlaps = np.ones((sources, sources)) if experiment.overlaps is None else experiment.overlaps
    return np.asarray(np.abs(overlaps) ** 2 * (1 - np.eye(sources)))


def mean_overlap(experiment: Experiment) -> float:
    """Returns the mean visibility of two sources or more if ``indistinguishability`` is 1."""
    overlaps = squared_overlaps(experiment)
    return float(overlaps.sum() / (overlaps.size - len(overlaps)))


class Devices:
    """The devices that differ from a `declared` one by some `Values`.

    They keep only what `detected` allows. If all events have as many photons, any level fits. Then
    `one_level` is taken, or the highest that the other values leave room for.

    Attributes:
        light: (m,), the share of the declared device's that each mode gets.
    """

    def __init__(
        self, declared: Experiment, detected: int | tuple[int, None] | None, one_level: float | None
    ) -> None:
        self.declared = declared
        self.has_one_size = one_level is not None
        self._detected, self._one_level = detected, one_level
        settings = declared.settings
        self._efficiency = np.broadcast_to(settings.detectors.efficiency, declared.modes)
        self._all_inputs = np.broadcast_to(settings.noise.transmittance, len(declared.input_state))
        self._transmittance = self._all_inputs[declared.occupied_columns]
        light = np.abs(declared.isometry[: declared.modes]) ** 2 @ declared.survival
        self.light = light / light.sum()

    def values_of(self, device: Experiment) -> Values:
        """Returns those of a device, which its bounds may have moved from the ones asked for."""
        noise = device.settings.noise
        transmittance = np.broadcast_to(noise.transmittance, len(device.input_state))
        by_mode = _factors(np.array(device.settings.detectors.efficiency), self._efficiency)
        by_source = _factors(transmittance[device.occupied_columns], self._transmittance)
        means = by_mode.mean(), by_source.mean()
        level = math.log(math.prod(means))
        visibility = noise.indistinguishability
        deviations = visibility * (squared_overlaps(device) - squared_overlaps(self.declared))
        return Values(by_mode / means[0], by_source / means[1], level, visibility, deviations)

    def device(self, values: Values) -> Experiment:
        """Returns the one that is nearest to these values, with no chance above 1."""
        settings = self.declared.settings
        efficiency, transmittance = self._chances(values)
        visibility = float(np.clip(values.visibility, 0, 1))
        noise = dataclasses.replace(
            settings.noise, indistinguishability=visibility, transmittance=transmittance
        )
        if values.deviations.any():
            pairs = values.visibility * squared_overlaps(self.declared) + values.deviations
            best = float(np.clip(pairs.max(), 1e-6, 1))
            noise = dataclasses.replace(
                noise,
                indistinguishability=best,
                visibilities=_possible(pairs.clip(0, best) / best),
                overlaps=None,
            )
        detectors = dataclasses.replace(settings.detectors, efficiency=efficiency)
        device = self.declared.with_settings(noise=noise, detectors=detectors)
        shows_all = device.settings.features <= _SHOWS_ALL_FEATURES
        return device if shows_all else self.selected(device)

    def selected(self, device: Experiment) -> Experiment:
        """Returns the device with the selection that the events show."""
        if self._detected is None:
            return device
        rules = dataclasses.replace(device.settings.postselect, detected=self._detected)
        return device.with_settings(postselect=rules)

    def _chances(self, values: Values) -> tuple[float | list[float], float | list[float]]:
        """Returns the settings ``efficiency`` and ``transmittance``.

        Only their products count. The best detector keeps the best declared efficiency, and the
        sources take the rest of the loss. A product above 1 makes them, and then the detectors,
        more alike.
        """
        efficiency = self._efficiency * values.efficiencies
        transmittance = self._transmittance * values.transmittances
        if self._one_level is None:
            transmittance *= math.exp(values.level)
        else:
            room = 1 / (efficiency.max() * transmittance.max())
            transmittance *= min(math.exp(self._one_level), room)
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


def bounded(current: Floats, wanted: Floats) -> Floats:
    """Returns some factors, moved no further than linear equations can be trusted."""
    return np.clip(wanted, np.maximum(current / 20, _LEAST_FACTOR), 3 * current)


def _factors(values: Floats, declared: Floats) -> Floats:
    """Returns values / declared, and 1 where 0 was declared."""
    return np.asarray(values.clip(1e-300) / declared.clip(1e-300))


def _capped(chances: Floats, weights: Floats) -> tuple[Floats, float]:
    """Lowers those above 1 to 1, and raises the others a little so that the weighted sum stays.

    Returns:
        Those, and the factor by which their sum still falls short.
    """
    if chances.max() <= 1:
        return chances, 1.0

    def shortfall(factor: float) -> float:
        return float(weights @ chances / (weights @ np.minimum(1, factor * chances)))

    factor = _MOST_RAISED
    if shortfall(factor) < 1:
        factor = optimize.brentq(lambda x: shortfall(x) - 1, 0.5, factor)
    return np.minimum(1, factor * chances), shortfall(factor)


def _as_setting(chances: Floats) -> float | list[float]:
    """Returns chances to six digits, and as one number if they are all the same."""
    rounded = [float(f"{chance:.6g}") for chance in chances]
    return rounded[0] if len(set(rounded)) == 1 else rounded


def _possible(visibilities: Floats) -> Floats:
    """Returns visibilities near these that some photons can have."""
    entries = tuple(map(tuple, visibilities.tolist()))
    overlaps = gram(entries, "visibilities").matrix.real.clip(0)
    lift = max(0.0, -float(np.linalg.eigvalsh(overlaps)[0]))
    return np.asarray(((overlaps + lift * np.eye(len(overlaps))) / (1 + lift)) ** 2).clip(0, 1)
