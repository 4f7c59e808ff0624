"""Draws reference events under each hypothesis, with the device's own loss and selection."""

from __future__ import annotations

import dataclasses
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
from .._sampling.job import Job
from .events import Events, saturates

# The features that `validate` and the plots accept. Before you add one, check that it suits
# `with_visibility` and `uniform` here, and `reportable` in data.py. The closed form, the mean-field
# rival, the fit and the test of forbidden outcomes each have a set of their own.
VALIDATED_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

MODEL = "indistinguishable"
RIVALS = "distinguishable", "uniform", "mean-field"
NAMES = MODEL, *RIVALS
LEAST_REFERENCE = 200

_WORK_A_PHOTON, _WORK_A_DARK_MODE = 500, 20  # of the host, in each trial


class LeftOut(Exception):
    """Something cannot be done. The message completes "Left out: it, since ..."."""


def leave_out_unsupported(experiment: Experiment, supported: Features) -> None:
    """Raises `LeftOut` if the experiment has a feature that is not `supported`."""
    if names := unsupported_names(experiment.settings.features, supported):
        raise LeftOut(f"it does not support {names}")


def too_rare() -> LeftOut:
    return LeftOut(
        f"the selection keeps so few trials that {LEAST_REFERENCE} samples cost more than the "
        "budget allows"
    )


class Reference(NamedTuple):
    """Exact samples of a hypothesis, and the share of a lab's trials that it would keep."""

    events: Events
    acceptance: float


def with_visibility(experiment: Experiment, visibility: float) -> Experiment:
    """Returns the device with this `visibility`, on top of any that it has for each pair."""
    noise = dataclasses.replace(experiment.settings.noise, indistinguishability=visibility)
    if not visibility:
        noise = dataclasses.replace(noise, visibilities=None, overlaps=None)
    return experiment.with_settings(noise=noise)


def given_the_selection(experiment: Experiment) -> Experiment:
    """Returns a device of the same law, which runs only the trials that have enough photons."""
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
    return _WORK_A_PHOTON * (1 + experiment.most_photons) + _WORK_A_DARK_MODE * dark_modes


def simulate(
    experiment: Experiment, count: int, work: float, seed: int, selector: EngineSelector
) -> Reference:
    """Returns up to `count` exact samples of the device: as many as `work` pays for.

    Raises:
        LeftOut: they would be too few to be of use.
    """
    experiment = given_the_selection(experiment)
    try:
        trial_work = Job(experiment, seed).bind(selector).plan.work + host_work(experiment)
    except InputError as error:
        raise LeftOut(f"the model cannot be sampled: {str(error).partition(';')[0]}") from None
    if LEAST_REFERENCE * trial_work > min(work, MAX_TERMS):
        raise LeftOut(
            f"{LEAST_REFERENCE} exact samples of this size cost more than the budget allows"
        )
    # A shot that needs this many trials shows that the least reference is out of reach.
    most_trials = 100 + int(20 * work / trial_work / LEAST_REFERENCE)
    rules = dataclasses.replace(experiment.settings.postselect, max_trials=most_trials)
    job = Job(experiment.with_settings(postselect=rules), seed)
    bound = job.bind(selector, min(int(work / trial_work), count))
    batches: list[ShotTable] = []
    done = trials = 0
    spent = 0.0
    # The count depends on the shots alone, and not on how they were batched.
    while done < count and spent < work:
        affordable = int((work - spent) * done / spent) if done else 1
        goal = min(count, done + max(1, min(4 * done, affordable)))
        try:
            batches += bound.batches(range(done, goal))
        except InputError:
            raise too_rare() from None
        done, trials = goal, sum(batch.trials or 0 for batch in batches)
        spent = trials * job.share_run * trial_work
    if done < LEAST_REFERENCE:
        raise too_rare()
    return Reference(Events.joined(batches), done / trials)


def uniform(experiment: Experiment, observed: Events, count: int, seed: int) -> Events:
    """Returns `count` events of the uniform sampler.

    All outcomes that the detectors and the selection allow are equally likely, among those with a
    given number of photons. That number, and any input, are drawn from the observed events.
    """
    settings = experiment.settings
    like = np.random.default_rng(seed).integers(len(observed), size=count)
    heralds = settings.postselect.heralds or {}
    held = np.repeat(np.array(list(heralds), np.int32), list(heralds.values()) or 0)
    free = np.setdiff1d(np.arange(experiment.modes, dtype=np.int32), list(heralds))
    sizes = observed.sizes[like] - len(held)
    stream = Stream(seed)
    modes = np.full((count, observed.modes.shape[1]), -1, np.int32)
    for size in np.unique(sizes).tolist():
        group = np.flatnonzero(sizes == size)
        draws = Draws(stream, group.astype(np.uint64))
        if saturates(experiment):
            places = random_subsets(draws, size, len(free))
        elif settings.detectors._merges:
            pixels = settings.detectors._pixels_by_mode(experiment.modes)[free]
            places = _within_pixels(draws, size, pixels)
        else:  # stars and bars
            places = random_subsets(draws, size, len(free) + max(0, size - 1)) - np.arange(size)
        both = np.hstack([free[places], np.tile(held, (len(group), 1))])
        modes[group, : both.shape[1]] = np.sort(both, axis=1)
    return Events(modes, None if observed.inputs is None else observed.inputs[like])


def _within_pixels(draws: Draws, photons: int, pixels: Floats) -> Ints:
    """Returns sorted modes, uniform among all outcomes with at most `pixels` photons in each."""
    counts = np.arange(photons + 1)
    fits = counts[:, None] >= counts  # [photons left, those that a mode takes]
    later = [np.eye(1, photons + 1)[0]]  # in proportion to the outcomes of the last i modes
    for most in pixels[:0:-1]:
        ways = np.convolve(later[-1], counts <= most)[: photons + 1]
        later.append(ways / ways.max())
    occupations = np.zeros((len(draws), len(pixels)), np.int32)
    left = np.full(len(draws), photons)
    for mode, uniforms in enumerate(draws.uniforms(Purpose.PIXELS, len(pixels)).T):
        ways = later[-1 - mode][counts[:, None] - counts] * fits * (counts <= pixels[mode])
        running = ways.cumsum(axis=1)[left]
        occupations[:, mode] = np.count_nonzero(
            running <= uniforms[:, None] * running[:, -1:], axis=1
        )
        left -= occupations[:, mode]
    return modes_of(occupations)
