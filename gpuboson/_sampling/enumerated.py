"""Shots of a small job with ``detected``, drawn from the list of all the outcomes that it keeps.

Heralds and coincidences may reject nearly every trial, and such a list costs a few milliseconds.
Which jobs are drawn so is a part of docs/random-stream.md, and so cannot change.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._base.stream import Draws, Purpose
from .._base.types import Floats, Ints
from .._exact.fock_selection import kept_fock_distribution
from .._model.coincidences import check_countable, trials_without
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import modes_of

# A job with any other feature is sampled trial by trial.
_ENUMERATED_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
# With these alone, each reported photon is the only photon of some source.
_NO_EXTRA_PHOTON_FEATURES = feature_set(
    "lossy brightness transmittance indistinguishability visibilities overlaps",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)
# With these source features alone, every source sends a photon, and all photons interfere.
_PERFECT_SOURCE_FEATURES = feature_set("lossy")
# With these alone, all the photons that are not lost interfere.
_LOSSY_SOURCE_FEATURES = feature_set("lossy brightness transmittance")

MOST_ENUMERATED = 2**15
_ACCURACY = 1e-6  # of an outcome's share, which it would take 10^12 shots to notice


def _needs_all_photons(experiment: Experiment) -> bool:
    """Whether a shot is kept only if each source's one photon survives."""
    if not experiment.settings.features <= _NO_EXTRA_PHOTON_FEATURES:
        return False
    return Detection(experiment).arrivals.start >= experiment.photons


def is_enumerated(experiment: Experiment) -> bool:
    """Whether the job is small, and may reject trials that have enough photons."""
    settings, m, n = experiment.settings, experiment.modes, experiment.photons
    detectors, rules = settings.detectors, settings.postselect
    if (
        rules.detected is None
        or not rules._has_rules
        or not settings.features <= _ENUMERATED_FEATURES
    ):
        return False
    if not (rules.heralds or rules.collision_free or detectors._merges):
        return False
    rows = m + len(experiment.occupations) * (settings.lossy or np.ndim(detectors.efficiency) > 0)
    size = math.comb(rows + experiment.most_photons, experiment.most_photons)
    if size > MOST_ENUMERATED:
        return False
    if detectors._has_dark_counts:
        size *= 2**m
    all_interfere = settings.source_features <= _PERFECT_SOURCE_FEATURES or (
        settings.source_features <= _LOSSY_SOURCE_FEATURES and _needs_all_photons(experiment)
    )
    return bool(size * (1 if all_interfere else 2**n) <= MOST_ENUMERATED)


class EnumeratedSampler:
    """The outcomes that an experiment keeps, in the order of their sorted modes.

    Attributes:
        chance: that a lab's trial is kept.
    """

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        log_chance = 0.0
        if _needs_all_photons(experiment) and not experiment.ideal:
            passing = experiment.survival * experiment.settings.noise.brightness
            with np.errstate(divide="ignore"):
                log_chance = float(np.log(passing) @ experiment.occupations)
            check_countable(log_chance)
            experiment = _without_input_loss(experiment)
        occupations, law = kept_fock_distribution(experiment, detection, _ACCURACY)
        log_chance += math.log(law.sum())
        check_countable(log_chance)
        self.chance = min(1.0, math.exp(log_chance))

        modes = modes_of(occupations.T)
        modes = np.pad(modes, ((0, 0), (0, detection.width - modes.shape[1])), constant_values=-1)
        order = np.lexsort(modes.T[::-1]) if modes.size else np.arange(len(modes))
        self._modes, self._law = modes[order], law[order]
        running = self._law.cumsum()
        self._boundaries = running[:-1] / running[-1]

    def draw(self, draws: Draws) -> tuple[Ints, Floats, Floats]:
        """Returns each shot's modes, its probability before the selection, and a lab's trials.

        The probabilities are for ideal jobs. Others' may lack a factor.
        """
        outcome, waiting = draws.uniforms(Purpose.ENUMERATED, 2).T
        places = np.searchsorted(self._boundaries, outcome, side="right")
        return self._modes[places], self._law[places], 1 + trials_without(waiting, self.chance)


def _without_input_loss(experiment: Experiment) -> Experiment:
    """Returns the experiment, given that every photon enters its isometry."""
    settings = experiment.settings
    given = dataclasses.replace(
        settings,
        lossy=len(experiment.isometry) > experiment.modes,
        noise=dataclasses.replace(settings.noise, brightness=1, transmittance=1),
        detectors=dataclasses.replace(settings.detectors, efficiency=1),
    )
    occupied = experiment.isometry[: experiment.modes]
    return dataclasses.replace(experiment, settings=given, occupied=occupied)
