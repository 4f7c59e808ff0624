"""The values that a fit varies, and the device that has them."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..._model.overlaps import gram


@dataclass(frozen=True)
class Values:
    """What a fit varies. The first three are logs of factors on what was declared.

    Attributes:
        efficiencies, transmittances: (m,) and (c,).
        level: on all the light.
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
        light: (m,), the share of it that each mode gets.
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
        """Returns those of a device, which its bounds may have moved from the ones asked for.

        The level takes the transmittances' mean, and the efficiencies' over the `light`.
        """
        noise = device.settings.noise
        transmittance = np.broadcast_to(noise.transmittance, len(device.input_state))
        by_mode = _log_ratio(np.array(device.settings.detectors.efficiency), self._efficiency)
        by_source = _log_ratio(transmittance[device.occupied_columns], self._transmittance)
        means = self.light @ by_mode, by_source.mean()
        visibility = noise.indistinguishability
        deviations = visibility * (squared_overlaps(device) - squared_overlaps(self.declared))
        return Values(by_mode - means[0], by_source - means[1], sum(means), visibility, deviations)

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
        sends_one_each = transmittance == noise.brightness == 1 and not noise.g2
        shows_all = sends_one_each and detectors._perfect and not settings.lossy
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
        efficiency = self._efficiency * np.exp(values.efficiencies)
        transmittance = self._transmittance * np.exp(values.transmittances)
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


def _log_ratio(values: Floats, declared: Floats) -> Floats:
    """Returns log(values / declared), and 0 where 0 was declared."""
    return np.asarray(np.log(values.clip(1e-300) / declared.clip(1e-300)))


def _capped(chances: Floats, weights: Floats) -> tuple[Floats, float]:
    """Lowers those above 1 to 1, and raises the others so that the weighted sum stays.

    Returns:
        Those, and the factor by which their sum falls short, if all have reached 1.
    """
    wanted, most = weights @ chances, weights @ (chances > 0)
    if chances.max() <= 1:
        return chances, 1.0
    if wanted >= most * (1 - 1e-9):
        return np.sign(chances), float(wanted / most)
    factor = optimize.brentq(
        lambda x: weights @ np.minimum(1, x * chances) - wanted, 0.5, 1 / chances[chances > 0].min()
    )
    return np.minimum(1, factor * chances), 1.0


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
