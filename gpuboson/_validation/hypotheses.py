"""Draws reference events under each hypothesis, with the device's own loss and selection."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.progress import no_progress
from .._base.stream import Draws, Stream
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.sources import random_subsets
from .._samples import Samples
from .._sampling.job import Job
from .events import Events

NAMES = "indistinguishable", "distinguishable", "uniform"
LEAST_REFERENCE = 200


def simulate(
    experiment: Experiment,
    visibility: float,
    count: int,
    work: float,
    scoring: float,
    seed: int,
    selector: EngineSelector,
) -> tuple[Events, float] | None:
    """Up to `count` events, as many as `work` pays for with `scoring` each, and the rate of
    acceptance. None if that is too few to be of use."""
    settings = experiment.settings
    noise = dataclasses.replace(settings.noise, indistinguishability=visibility)
    try:
        each = _job(experiment, seed, selector, noise=noise).work + 300 * experiment.photons
        if LEAST_REFERENCE * (each + scoring) > min(work, MAX_TERMS):
            return None
        rules = dataclasses.replace(settings.postselect, max_trials=1 + int(work / each / 10))
        job = _job(experiment, seed, selector, noise=noise, postselect=rules)
        engine, done, trials = selector.select(min(work, count * each)), 0, 0
        batches: list[Samples] = []
        # The count depends on the shots alone, and not on how they were batched.
        while done < count and (spent := trials * each + done * scoring) < work:
            cost = spent / done if done else each + scoring
            goal = min(count, done + max(1, min(4 * done, int((work - spent) / cost))))
            while done < goal:
                batches.append(job.batch(engine, done, goal - done, no_progress))
                done, trials = done + len(batches[-1]), trials + batches[-1].trials
    except InputError:  # past the limits, or hardly any trial is accepted
        return None
    return (Events.joined(batches), done / trials) if done >= LEAST_REFERENCE else None


def _job(experiment: Experiment, seed: int, selector: EngineSelector, **changes: object) -> Job:
    settings = dataclasses.replace(experiment.settings, **changes)  # type: ignore[arg-type]
    return Job(dataclasses.replace(experiment, settings=settings), seed, selector.threads)


def uniform(experiment: Experiment, observed: Events, count: int, seed: int) -> Events:
    """All outcomes that the detectors and the selection allow are equally likely, among those with
    a given number of photons. That number, and any input, are drawn from the observed events."""
    settings, like = (
        experiment.settings,
        np.random.default_rng(seed).integers(len(observed), size=count),
    )
    heralds = settings.postselect.heralds or {}
    held = np.repeat(np.array(list(heralds), np.int32), list(heralds.values()) or 0)
    free = np.setdiff1d(np.arange(experiment.modes, dtype=np.int32), list(heralds))
    apart = settings.detectors.threshold or settings.postselect.collision_free
    sizes, stream = observed.sizes[like] - len(held), Stream(seed)
    modes = np.full((count, observed.modes.shape[1]), -1, np.int32)
    for size in np.unique(sizes).tolist():
        group = np.flatnonzero(sizes == size)
        draws = Draws(stream, group.astype(np.uint64))
        if apart:
            places = random_subsets(draws, size, len(free))
        else:  # stars and bars
            places = random_subsets(draws, size, len(free) + max(0, size - 1)) - np.arange(size)
        both = np.hstack([free[places], np.tile(held, (len(group), 1))])
        modes[group, : both.shape[1]] = np.sort(both, axis=1)
    return Events(modes, None if observed.inputs is None else observed.inputs[like])
