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
from .._model.experiment import Experiment
from .._model.occupations import modes_of
from .._model.shots import ShotTable
from .._model.sources import random_subsets
from .._sampling.job import Job
from .events import Events

NAMES = "indistinguishable", "distinguishable", "uniform"
LEAST_REFERENCE = 200


class Reference(NamedTuple):
    """Exact samples of a hypothesis, and the share of its trials that were accepted."""

    events: Events
    acceptance: float


def simulate(
    experiment: Experiment,
    visibility: float,
    count: int,
    work: float,
    scoring_work: float,
    seed: int,
    selector: EngineSelector,
) -> Reference | None:
    """Samples the device with photons of this `visibility`.

    Returns:
        Up to `count` events: as many as `work` pays for, if each later costs `scoring_work` too.
        None if that is too few to be of use.
    """
    settings = experiment.settings
    noise = dataclasses.replace(settings.noise, indistinguishability=visibility)
    try:
        trial_work = _job(experiment, seed, noise=noise).work_on(selector.can_sweep)
        trial_work += 300 * experiment.photons
        if LEAST_REFERENCE * (trial_work + scoring_work) > min(work, MAX_TERMS):
            return None
        rules = dataclasses.replace(settings.postselect, max_trials=1 + int(work / trial_work / 10))
        job = _job(experiment, seed, noise=noise, postselect=rules)
        engine = job.select_engine(selector, min(int(work / trial_work), count))
        batches: list[ShotTable] = []
        done = trials = 0
        spent = 0.0
        # The count depends on the shots alone, and not on how they were batched.
        while done < count and spent < work:
            work_an_event = spent / done if done else trial_work + scoring_work
            affordable = int((work - spent) / work_an_event)
            goal = min(count, done + max(1, min(4 * done, affordable)))
            for batch in job.batches(engine, range(done, goal)):
                batches.append(batch)
                trials += batch.trials
            done = goal
            spent = trials * job.share_run * trial_work + done * scoring_work
    except InputError:  # past the limits, or hardly any trial is accepted
        return None
    return Reference(Events.joined(batches), done / trials) if done >= LEAST_REFERENCE else None


def _job(experiment: Experiment, seed: int, **changes: object) -> Job:
    """Returns the experiment's job, with these fields of its settings replaced."""
    settings = dataclasses.replace(experiment.settings, **changes)  # type: ignore[arg-type]
    return Job(dataclasses.replace(experiment, settings=settings), seed)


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
    apart = settings.detectors._only_clicks or settings.postselect.collision_free
    sizes = observed.sizes[like] - len(held)
    stream = Stream(seed)
    modes = np.full((count, observed.modes.shape[1]), -1, np.int32)
    for size in np.unique(sizes).tolist():
        group = np.flatnonzero(sizes == size)
        draws = Draws(stream, group.astype(np.uint64))
        if apart:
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
