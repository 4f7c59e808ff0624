"""Draws the shots of a small job with ``detected`` from a list of the outcomes that it keeps.

Heralds and coincidence rules may reject nearly every trial, while such a list takes only a few
milliseconds to make. A seed gives different shots by enumeration than by trials (see
docs/random-stream.md), so the rule in `is_enumerated` must never change.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._base.stream import Draws, Purpose, pick_in_rows
from .._base.types import Floats, Ints
from .._exact.fock_basis import MatrixBlock
from .._exact.fock_distribution import FockMethod
from .._exact.fock_selection import kept_probabilities
from .._model.coincidences import check_trials_countable, failures_before_success
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import modes_of

# A job with any other feature is sampled trial by trial.
_ENUMERATED_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
# With only these features, each reported photon is the only photon of some source.
_NO_EXTRA_PHOTON_FEATURES = feature_set(
    "lossy brightness transmittance indistinguishability visibilities overlaps",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)
# With only these source features, every source sends a photon, and all photons interfere.
_PERFECT_SOURCE_FEATURES = feature_set("lossy")
# With only these source features, all the photons that are not lost interfere.
_LOSSY_SOURCE_FEATURES = feature_set("lossy brightness transmittance")

MOST_ENUMERATED = 2**15
_ACCURACY = 1e-6  # of an outcome's probability. It would take 10^12 shots to notice this error.


def _needs_all_photons(experiment: Experiment) -> bool:
    """Whether a trial is kept only if every source emits one photon and none of them is lost."""
    if not experiment.settings.features <= _NO_EXTRA_PHOTON_FEATURES:
        return False
    return Detection(experiment).arrivals.start >= experiment.photons


def is_enumerated(experiment: Experiment) -> bool:
    """Whether the job's shots are drawn by `EnumeratedSampler`."""
    return enumerated_size(experiment) > 0


def enumerated_size(experiment: Experiment) -> int:
    """Returns a bound on the length of an enumerated job's list, or 0 for any other job.

    A job is enumerated if it is small, has ``detected``, and may reject even trials with enough
    photons. A small superposition needs neither.
    """
    if experiment.settings.superposition:
        return _size_of_superposition(experiment)
    settings, m, n = experiment.settings, experiment.modes, experiment.photons
    detectors, rules = settings.detectors, settings.postselect
    if (
        rules.detected is None
        or not rules._has_rules
        or not settings.features <= _ENUMERATED_FEATURES
    ):
        return 0
    if not (rules.heralds or rules.collision_free or detectors._merges):
        return 0
    rows = m + len(experiment.occupations) * (settings.lossy or np.ndim(detectors.efficiency) > 0)
    size = math.comb(rows + experiment.most_photons, experiment.most_photons)
    if size > MOST_ENUMERATED:
        return 0
    if detectors._has_dark_counts:
        size *= 2**m
    all_interfere = settings.source_features <= _PERFECT_SOURCE_FEATURES or (
        settings.source_features <= _LOSSY_SOURCE_FEATURES and _needs_all_photons(experiment)
    )
    return size if size * (1 if all_interfere else 2**n) <= MOST_ENUMERATED else 0


def _size_of_superposition(experiment: Experiment) -> int:
    """Does `enumerated_size` for a superposition, whose short trials cost far more than a draw."""
    settings, m, n = experiment.settings, experiment.modes, experiment.photons
    losses = settings.detectors.efficiency, settings.noise.transmittance
    may_be_unequal = settings.lossy or any(map(np.ndim, losses))
    size = math.comb(m + len(experiment.occupations) * may_be_unequal + n, n)
    size *= 2**m if settings.detectors._has_dark_counts else 1
    return size if size <= MOST_ENUMERATED else 0


class EnumeratedSampler:
    """Draws shots from the outcomes that an experiment keeps, ordered by their sorted modes.

    Args:
        experiment: one matrix, or a stack. With a Fock state, a stack's loss must be uniform.
        detection: its detectors and post-selection.

    Attributes:
        probability: the mean probability that a trial in the lab would be kept.
    """

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        log_entering = 0.0
        if _needs_all_photons(experiment) and not experiment.ideal:
            entering = experiment.survival * experiment.settings.noise.brightness
            with np.errstate(divide="ignore"):
                log_entering = float(np.log(entering) @ experiment.occupations)
            check_trials_countable(log_entering)
            experiment = _without_input_loss(experiment)
        block = MatrixBlock(experiment, experiment.first_index if experiment.is_stack else None)
        method = FockMethod(experiment, detection if detection.selective else None, None)
        if detection.selective:
            probabilities = kept_probabilities(method, block, _ACCURACY)
        else:
            probabilities = method.probabilities(block)
        logs = log_entering + np.log(probabilities.sum(axis=1))
        with block.naming(rarest := int(logs.argmin())):
            check_trials_countable(float(logs[rarest]))
        self._acceptances = np.exp(logs).clip(max=1)
        self.probability = float(self._acceptances.mean())

        # The list may hold outcomes with more dark counts than a shot has room for. They are too
        # unlikely ever to be drawn.
        modes = modes_of(method.outcomes)
        order = np.lexsort(modes.T[::-1]) if modes.size else np.arange(len(modes))
        padding = (0, 0), (0, max(0, detection.width - modes.shape[1]))
        self._modes = np.pad(modes, padding, constant_values=-1)[order, : detection.width]
        self._probabilities = probabilities[:, order]
        cumulative = self._probabilities.cumsum(axis=1)
        self._boundaries = cumulative / cumulative[:, -1:]

    def draw(self, draws: Draws, matrices: Ints | None = None) -> tuple[Ints, Floats, Floats]:
        """Draws one shot for each entry of `draws`. For a stack, `matrices` says from which matrix.

        Returns:
            The shots' modes, (shots, width); their probabilities before post-selection; and how
                many trials a lab would have needed for each. The probabilities are right only for
                an ideal job. For other jobs they may lack a common factor.
        """
        outcome, waiting = draws.uniforms(Purpose.ENUMERATED, 2).T
        which = 0 if matrices is None else matrices
        indices = pick_in_rows(self._boundaries, which, outcome)
        lab_trials = 1 + failures_before_success(waiting, self._acceptances[which])
        return self._modes[indices], self._probabilities[which, indices], lab_trials


def _without_input_loss(experiment: Experiment) -> Experiment:
    """Returns the experiment conditioned on every photon entering its isometry."""
    settings = experiment.settings
    lossless_inputs = dataclasses.replace(
        settings,
        lossy=experiment.rows > experiment.modes,
        noise=dataclasses.replace(settings.noise, brightness=1, transmittance=1),
        detectors=dataclasses.replace(settings.detectors, efficiency=1),
    )
    occupied = experiment.isometry[..., : experiment.modes, :]
    return dataclasses.replace(experiment, settings=lossless_inputs, occupied=occupied)
