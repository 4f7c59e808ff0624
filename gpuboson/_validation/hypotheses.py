"""Draws reference events under each hypothesis, with the device's own loss and selection."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.stream import Draws, Purpose, Stream
from .._base.types import Floats, Ints
from .._engines.selector import EngineSelector
from .._model.coincidences import COINCIDENCE_FEATURES
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import Features, feature_set, unsupported_names
from .._model.occupations import modes_of
from .._model.shots import ShotTable
from .._model.sources import random_subsets
from .._sampling.default_algorithm import default_job
from .._sampling.job import Job, with_algorithm
from .._sampling.progressive import least_cost
from .events import Events, hides_collisions

# The features that `validate` and the plots accept. Before you add one, check that it suits
# `with_visibility` and `uniform` here, and `reportable` in data.py. The closed form, the mean-field
# rival, the fit and the test of forbidden outcomes each have a set of their own.
VALIDATED_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "photon_numbers",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

MODEL = "indistinguishable"
RIVALS = "distinguishable", "uniform", "mean-field"
NAMES = MODEL, *RIVALS
PAIRWISE = "pairwise"  # any sampler that has only the statistics of one and of two photons
IN_ORDER = "in order"  # the observed events, in the order in which they were given
RESERVED_NAMES = *NAMES, PAIRWISE, IN_ORDER, "observed", "permanents"  # no rival may have one
MIN_REFERENCE_EVENTS = 200
MIN_EXACT_EVENTS = 30  # so few samples of the model still serve the tests of their probabilities

# The work of a sum counts in full up to this size. The rest runs so many times faster than the
# host.
_SHORT_SUM, _SPEED_OF_LONG_SUMS = 2e5, 5

# The model is sampled progressively for this gain, if so many shots would not outgrow the memory.
_PROGRESSIVE_GAIN, _SAFE_SHOTS = 10, 10**6
_WORK_PER_PHOTON, _WORK_PER_DARK_MODE = 500, 20  # the host's work in each trial


class LeftOut(Exception):
    """A step cannot be done. The message completes the report's "Left out: <step>, since ..."."""


def leave_out_unsupported(experiment: Experiment, supported: Features) -> None:
    """Raises `LeftOut` if the experiment has a feature that is not `supported`."""
    if names := unsupported_names(experiment.settings.features, supported):
        raise LeftOut(f"it does not support {names}")


def selection_too_rare(least: int = MIN_REFERENCE_EVENTS) -> LeftOut:
    """Returns the error for a post-selection that keeps too few trials to give a reference."""
    return LeftOut(
        f"the selection keeps so few trials that {least} samples cost more than the budget allows"
    )


def charged(work: float) -> float:
    """Returns what the budget is charged for a shot's or an outcome's sums of this work."""
    return min(work, _SHORT_SUM + (work - _SHORT_SUM) / _SPEED_OF_LONG_SUMS)


class Reference(NamedTuple):
    """Exact samples of a hypothesis, and the share of a lab's trials that it would keep."""

    events: Events
    acceptance: float


def with_visibility(experiment: Experiment, visibility: float) -> Experiment:
    """Returns the device with this ``indistinguishability``, a factor on any pair's visibility."""
    noise = dataclasses.replace(experiment.settings.noise, indistinguishability=visibility)
    if not visibility:
        noise = dataclasses.replace(noise, visibilities=None, overlaps=None)
    return experiment.with_settings(noise=noise)


def skipping_rejected_trials(experiment: Experiment) -> Experiment:
    """Returns a device of the same distribution that skips trials with too few photons."""
    rules = experiment.settings.postselect
    least = Detection(experiment).arrivals.start
    if rules.detected is not None or not least or experiment.ideal:
        return experiment
    if not experiment.settings.features <= COINCIDENCE_FEATURES:
        return experiment
    return experiment.with_settings(postselect=dataclasses.replace(rules, detected=(least, None)))


def host_work(experiment: Experiment) -> float:
    """Returns the work of a trial's sources and detectors."""
    dark_modes = experiment.modes * experiment.settings.detectors._has_dark_counts
    return _WORK_PER_PHOTON * (1 + experiment.most_photons) + _WORK_PER_DARK_MODE * dark_modes


def _cheaper_job(
    experiment: Experiment, seed: int, selector: EngineSelector, affordable: float
) -> Job:
    """Returns the default job or, if its trial is over the `affordable` work, a cheaper one."""
    job, work = default_job(experiment, seed), math.inf
    with contextlib.suppress(InputError):
        work = job.plan_for(selector.methods).work
    with contextlib.suppress(InputError):
        if charged(work) > affordable and job.algorithm == "b" and job.trials_for(1):
            other = Job(with_algorithm(experiment, "progressive"), seed)
            most = work / _PROGRESSIVE_GAIN
            if least_cost(other.interferometer)[0] < most:
                plan = other.plan_for(selector.methods)
                if plan.work < most and not plan.memory_note(_SAFE_SHOTS):
                    return other
    return job


def simulate(
    experiment: Experiment,
    count: int,
    work: float,
    seed: int,
    selector: EngineSelector,
    least: int = MIN_REFERENCE_EVENTS,
) -> Reference:
    """Returns up to `count` exact samples of the device: as many as `work` pays for.

    Raises:
        LeftOut: they would be fewer than `least`.
    """
    experiment = skipping_rejected_trials(experiment)
    try:
        job = _cheaper_job(experiment, seed, selector, work / count)
        trial_work = charged(job.bind(selector).plan.work) + host_work(experiment)
    except InputError as error:
        raise LeftOut(f"the model cannot be sampled: {str(error).partition(';')[0]}") from None
    if least * trial_work > min(work, MAX_TERMS / _SPEED_OF_LONG_SUMS):
        raise LeftOut(f"{least} exact samples of this size cost more than the budget allows")
    # If one shot needs this many trials, a useful reference is far too expensive.
    max_trials = 100 + int(20 * work / trial_work / MIN_REFERENCE_EVENTS)
    rules = dataclasses.replace(experiment.settings.postselect, max_trials=max_trials)
    job = Job(job.experiment.with_settings(postselect=rules), seed)
    bound = job.bind(selector, min(int(work / trial_work), count))
    batches: list[ShotTable] = []
    done = trials = 0
    spent = 0.0
    # The number of samples must depend only on the shots, and not on how the engine batched them.
    while done < count and spent < work:
        affordable = int((work - spent) * done / spent) if done else 1
        goal = min(count, done + max(1, min(4 * done, affordable)))
        try:
            batches += bound.batches(range(done, goal))
        except InputError:
            raise selection_too_rare(least) from None
        done, trials = goal, sum(batch.trials or 0 for batch in batches)
        spent = trials * job.share_run * trial_work
    if done < least:
        raise selection_too_rare(least)
    return Reference(Events.joined(batches), done / trials)


def uniform(experiment: Experiment, observed: Events, count: int, seed: int) -> Events:
    """Returns `count` events of the uniform sampler.

    All outcomes that the detectors and the selection allow are equally likely, among those with a
    given number of photons. That number, and any input, are drawn from the observed events.
    """
    settings = experiment.settings
    templates = np.random.default_rng(seed).integers(len(observed), size=count)
    heralds = settings.postselect.heralds or {}
    herald_modes = np.repeat(np.array(list(heralds), np.int32), list(heralds.values()) or 0)
    free_modes = np.setdiff1d(np.arange(experiment.modes, dtype=np.int32), list(heralds))
    sizes = observed.sizes[templates] - len(herald_modes)
    stream = Stream(seed)
    modes = np.full((count, observed.modes.shape[1]), -1, np.int32)
    for size in np.unique(sizes).tolist():
        group = np.flatnonzero(sizes == size)
        draws = Draws(stream, group.astype(np.uint64))
        if hides_collisions(experiment):
            places = random_subsets(draws, size, len(free_modes))
        elif settings.detectors._merges:
            pixels = settings.detectors._pixels_by_mode(experiment.modes)[free_modes]
            places = _within_pixels(draws, size, pixels)
        else:  # a uniform multiset of modes, by the stars-and-bars bijection
            places = random_subsets(draws, size, len(free_modes) + max(0, size - 1)) - np.arange(
                size
            )
        all_modes = np.hstack([free_modes[places], np.tile(herald_modes, (len(group), 1))])
        modes[group, : all_modes.shape[1]] = np.sort(all_modes, axis=1)
    return Events(modes, None if observed.inputs is None else observed.inputs[templates])


def _within_pixels(draws: Draws, photons: int, pixels: Floats) -> Ints:
    """Draws uniformly from the outcomes that have at most `pixels[i]` photons in each mode i.

    Returns:
        (draws, photons): the sorted modes of each outcome.
    """
    counts = np.arange(photons + 1)
    fits = counts[:, None] >= counts  # [photons left, those that a mode takes]
    # completions[i][k] is proportional to the number of outcomes of k photons in the last i modes.
    completions = [np.eye(1, photons + 1)[0]]
    for capacity in pixels[:0:-1]:
        weights = np.convolve(completions[-1], counts <= capacity)[: photons + 1]
        completions.append(weights / weights.max())
    occupations = np.zeros((len(draws), len(pixels)), np.int32)
    left = np.full(len(draws), photons)
    for mode, uniforms in enumerate(draws.uniforms(Purpose.PIXELS, len(pixels)).T):
        weights = completions[-1 - mode][counts[:, None] - counts] * fits * (counts <= pixels[mode])
        cumulative = weights.cumsum(axis=1)[left]
        occupations[:, mode] = np.count_nonzero(
            cumulative <= uniforms[:, None] * cumulative[:, -1:], axis=1
        )
        left -= occupations[:, mode]
    return modes_of(occupations)
