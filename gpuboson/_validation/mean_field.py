"""The mean-field sampler of Tichy et al.: classical light that mimics photons' correlations.

In each trial every source gets a random phase. The fields add up, and the photons then land one by
one, each independently of the others, in proportion to the intensities.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.errors import InputError
from .._base.stream import Draws, Stream
from .._base.types import Ints, Mask
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.overlaps import internal_states, with_internal_modes
from .._model.sources import NOWHERE
from .._sampling.device import Device
from .events import Events
from .hypotheses import (
    MIN_REFERENCE_EVENTS,
    LeftOut,
    host_work,
    leave_out_unsupported,
    selection_too_rare,
    skipping_rejected_trials,
    with_visibility,
)

# The features that mean-field light is defined for.
_MEAN_FIELD_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

_BLOCK_CELLS = 2**18
_FIRST_SHOTS = 300  # that are started before the rate of acceptance is known
_WORK_PER_ROW, _WORK_PER_ENTRY = 50, 1  # of the matrix, in each trial


def mean_field(experiment: Experiment, count: int, work: float, seed: int) -> Events:
    """Returns up to `count` events of mean-field light in this device: as many as `work` pays for.

    The light's coherence is the square root of the model's visibility, so that it mimics that
    visibility.

    Raises:
        LeftOut: the events would be too few to be of use, or the device has an unsupported feature.
    """
    leave_out_unsupported(experiment, _MEAN_FIELD_FEATURES)
    try:
        device = Device(skipping_rejected_trials(with_visibility(experiment, 0)))
    except InputError as error:
        raise LeftOut(f"it cannot be sampled: {str(error).partition(';')[0]}") from None
    light = _Light(experiment, seed)
    affordable = int(work / (2 * host_work(experiment) + light.work))
    if affordable < MIN_REFERENCE_EVENTS:
        raise LeftOut(
            f"{MIN_REFERENCE_EVENTS} samples of this size cost more than the budget allows"
        )

    def run(draws: Draws) -> tuple[Events, Mask]:
        photons, dark_modes = device.fire(draws)
        # The sources say how many photons enter, and the light says where they land.
        entering = np.zeros((len(draws), 0), bool)
        if photons.landed is not None:
            entering = photons.landed < NOWHERE
        landed = np.where(entering, light.land(photons.columns, entering.shape[1]), NOWHERE)
        modes, accepted = device.detection.detect([landed, dark_modes], draws)
        return Events(modes, device.inputs_of(photons)), accepted

    step = max(1, min(count, _BLOCK_CELLS // (light.rows + device.numbers_per_trial)))
    events = _accepted_shots(run, Stream(seed), count, affordable, step)
    if len(events) < MIN_REFERENCE_EVENTS:
        raise selection_too_rare()
    return events


def _accepted_shots(
    run: Callable[[Draws], tuple[Events, Mask]], stream: Stream, count: int, trials: int, step: int
) -> Events:
    """Returns the first accepted trial of each of up to `count` shots, in about so many `trials`.

    A shot is tried until it is accepted, so that post-selection cannot favour any recorded input.
    `run` takes up to `step` trials, and returns their events and which of them are accepted.
    """
    parts, numbers = [], []
    waiting = np.zeros(0, np.uint64)
    started = spent = kept = 0
    while spent < trials and (started < count or len(waiting)):
        trials_each = (spent + 1) / (kept + 1)
        # A shot is started only if the trials that are left should also finish those that wait.
        room = min(step, 0.9 * (trials - spent) / trials_each, _FIRST_SHOTS + 2 * kept)
        fresh = int(np.clip(room - len(waiting), 0, count - started))
        waiting = np.append(waiting, np.arange(started, started + fresh, dtype=np.uint64))
        if not len(waiting):
            break
        started += fresh
        shots = waiting.repeat(max(1, int(min(step / len(waiting), trials_each / 4))))
        attempts = np.arange(spent, spent + len(shots), dtype=np.uint64)  # all are different
        events, accepted = run(Draws(stream, shots, attempts))
        finished, firsts = np.unique(shots[accepted], return_index=True)
        parts.append(events[accepted][firsts])
        numbers.append(finished)
        waiting = np.setdiff1d(waiting, finished, assume_unique=True)
        spent, kept = spent + len(shots), kept + len(finished)
    return Events.joined(parts)[np.argsort(np.concatenate(numbers))]


class _Light:
    """The fields of an experiment's sources in the modes of its isometry.

    Attributes:
        rows: the number of modes, times the number of internal modes that the overlaps need.
        work: the cost of one trial's intensities.
    """

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._coherence = math.sqrt(experiment.settings.noise.indistinguishability)
        of_each_source = Emitted.of(experiment).means / experiment.occupations
        fields = experiment.isometry * np.sqrt(experiment.survival * of_each_source)
        self._rank = 1
        if experiment.overlaps is not None:
            states = internal_states(experiment.overlaps)
            fields, self._rank = with_internal_modes(fields, states), len(states)
        self._fields = fields.T
        self._intensities = np.abs(self._fields) ** 2
        self.rows = len(fields)
        self.work = _WORK_PER_ROW * self.rows + _WORK_PER_ENTRY * fields.size

    def land(self, columns: Ints, photons: int) -> Ints:
        """Draws the modes in which the photons of each trial land.

        Args:
            columns: (trials, n), the sources that fire in each trial.
            photons: the number of modes to draw for each trial.

        Returns:
            (trials, photons): the modes, which include the loss modes.
        """
        trials = np.arange(len(columns))[:, None]
        strengths = np.zeros((len(columns), len(self._fields)))
        np.add.at(strengths, (trials, columns), 1)
        phases = np.exp(2j * np.pi * self._rng.random(strengths.shape))
        fields = (np.sqrt(strengths) * phases) @ self._fields
        intensities = self._coherence * (fields.real**2 + fields.imag**2)
        intensities += (1 - self._coherence) * strengths @ self._intensities
        cumulative = intensities.cumsum(axis=1)
        # Adding each trial's number to its cumulative probabilities makes one sorted array, so that
        # a single search serves all the trials.
        keys = cumulative / cumulative[:, -1:].clip(1e-300) + trials
        targets = self._rng.random((len(columns), photons)) + trials
        rows = np.searchsorted(keys.ravel(), targets, side="right") % self.rows
        modes: Ints = (rows // self._rank).astype(np.int32)
        return modes
