"""Gathers all that the tests need: the events, the references, and their scores."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import progress_between
from .._base.types import Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._sums.repeats import run_lengths
from . import hypotheses
from .events import Events, has_closed_form
from .hypotheses import LEAST_REFERENCE, MODEL, RIVALS, LeftOut
from .mean_field import mean_field
from .scores import Scorer, Scores
from .statistics import Sample

_LEAST_WANTED, _AMPLE, _MOST_WANTED = 4000, 25_000, 200_000  # samples of the model
_MOST_RIVAL_PERMANENTS = 5000  # of two photons or more
MIDDLE = 1 / 3, 2 / 3  # the visibilities at which a selected model is also sampled

# The most that each step takes of the work. Few jobs need them all.
_MODEL_SAMPLES = 0.35
_OTHER_VISIBILITIES = 0.15
_A_RIVALS_SAMPLES = 0.08
_CHEAP_SCORES = 0.1
_PERMANENTS = 0.12  # of the events, again of the model's samples, and again of all the rivals'
_TESTS = 0.5
_WORK_AN_EVENT = 20_000  # of the tests
_LEAST_WORK = 1e8  # for a rival or the closed form, whatever the budget: a twentieth of a second

Name = str | float  # of a set of events: "observed", a hypothesis, or a visibility


@dataclass(frozen=True)
class Resources:
    """What a validation may use. The budget is counted in `work`, so that a report repeats."""

    work: float
    selector: EngineSelector
    rng: np.random.Generator
    on_progress: ProgressCallback

    def seed(self) -> int:
        return int(self.rng.integers(2**63))

    def part(self, start: float, stop: float) -> Resources:
        """Returns those of one step, which takes the work from the share `start` to `stop`."""
        on_progress = progress_between(self.on_progress, start, stop)
        return Resources((stop - start) * self.work, self.selector, self.rng, on_progress)


class FittedOn(NamedTuple):
    """The events that a model was fitted on, and the number of events whose errors the fit has."""

    events: Mask
    worth: float


class ValidationData:
    """A device's events, reference events under each hypothesis, and the scores of all.

    Attributes:
        given: the device's events.
        unreportable: how many of them the detectors and the selection do not allow.
        fitted, unused: how many others it was `fitted_on`, and how many the budget leaves out.
        events: the rest, in random order.
        inflation: the factor by which the errors of that fit raise a test's variance.
        visibility: the model's.
        closed_form: the model's exact mean scores, where they are known.
        references: by hypothesis, or by visibility.
        missing: why any other reference is absent, and under "permanents" why those are.
        scores: those of the references, and under "observed" those of the events.
        acceptance: for each exact reference, the share of a lab's trials that it keeps.
    """

    def __init__(
        self,
        experiment: Experiment,
        given: Events,
        resources: Resources,
        fitted_on: FittedOn | None = None,
    ) -> None:
        self.experiment = experiment
        self.given = given
        judged = reportable(experiment, given)
        self.unreportable = len(given) - int(judged.sum())
        work = resources.work
        scorer = Scorer(experiment, resources.selector, _PERMANENTS * work)
        self.fitted = 0
        if fitted_on is not None:
            self.fitted = int(fitted_on.events.sum())
            judged &= ~fitted_on.events
        most = max(_AMPLE, int(_TESTS * work / (_WORK_AN_EVENT + scorer.cheap_work)))
        self.events = given[resources.rng.permutation(np.flatnonzero(judged))[:most]]
        self.unused = int(judged.sum()) - len(self.events)
        self.inflation = 1 + len(self.events) / fitted_on.worth if fitted_on else 1.0
        self.visibility = experiment.settings.noise.indistinguishability
        self.references: dict[Name, Events] = {}
        self.missing: dict[Name, str] = {}
        self.acceptance: dict[Name, float] = {}

        is_closed = has_closed_form(experiment) and scorer.mean_work <= max(work, _LEAST_WORK)
        self.closed_form = scorer.mean_scores() if is_closed else None
        if len(self.events):
            # All references together hold some four times as many events as the model's.
            affordable = _CHEAP_SCORES * work / scorer.cheap_work / 4
            wanted = np.clip(_AMPLE, 3 * len(self.events), 8 * len(self.events))
            wanted = min(wanted, _MOST_WANTED, affordable)
            self._draw_references(int(max(_LEAST_WANTED, wanted)), resources)
        else:
            self.missing = dict.fromkeys(hypotheses.NAMES, "the model allows none of the events")
        resources.on_progress(0.6)
        self.scores = self._score(scorer, _PERMANENTS * work)

    def sample(self, name: Name, score: str) -> Sample | None:
        """Returns one score of the set of events with this name, or None if it has none."""
        found = self.scores[name].sample(score) if name in self.scores else None
        return found if found and len(found.values) else None

    def _draw_references(self, count: int, resources: Resources) -> None:
        """Fills `references`, with up to `count` events for the model and half that for others."""
        experiment, work, half = self.experiment, resources.work, count // 2

        def exact(name: Name, visibility: float, count: int, work: float, seed: int) -> Events:
            device = hypotheses.with_visibility(experiment, visibility)
            found = hypotheses.simulate(device, count, work, seed, resources.selector)
            self.acceptance[name] = found.acceptance
            return found.events

        rival_work = max(_A_RIVALS_SAMPLES * work, _LEAST_WORK)
        partial = functools.partial
        draws: dict[Name, Callable[[int], Events]] = {
            MODEL: partial(exact, MODEL, self.visibility, count, _MODEL_SAMPLES * work),
            "distinguishable": partial(exact, "distinguishable", 0.0, half, rival_work),
            "uniform": partial(hypotheses.uniform, experiment, self.events, half),
            "mean-field": partial(mean_field, experiment, count, rival_work),
        }
        if self.closed_form is None and not self.fitted:  # a fit has its own visibility
            others = [*MIDDLE, 1.0] if self.visibility < 1 else MIDDLE
            for v in others:
                draws[v] = partial(exact, v, v, half, _OTHER_VISIBILITIES * work / len(others))
        for step, (name, draw) in enumerate(draws.items()):
            resources.on_progress(0.6 * step / len(draws))
            try:
                self.references[name] = draw(resources.seed())
            except LeftOut as reason:
                self.missing[name] = str(reason)

    def _score(self, scorer: Scorer, work: float) -> dict[Name, Scores]:
        """Returns all the scores. The `work` is for the permanents of the events."""
        sets: dict[Name, Events] = {"observed": self.events, **self.references}
        quota: dict[Name, int] = {}
        try:
            if MODEL in self.missing:
                raise LeftOut(self.missing[MODEL])
            affordable = affordable_permanents(scorer, self.events, sets[MODEL], work)
            quota = {"observed": affordable, MODEL: affordable}
            for rival in set(RIVALS).intersection(sets):
                is_wanted = np.cumsum(sets[rival].sizes > 1) <= _MOST_RIVAL_PERMANENTS
                quota[rival] = min(affordable // len(RIVALS), int(is_wanted.sum()))
        except LeftOut as reason:
            self.missing["permanents"] = str(reason)
        scores = scorer.score_together(list(sets.values()), [quota.get(name, 0) for name in sets])
        return dict(zip(sets, scores, strict=True))


def affordable_permanents(scorer: Scorer, events: Events, reference: Events, work: float) -> int:
    """Returns how many events like these get their probabilities for this `work`.

    Raises:
        LeftOut: that would leave none of the `events`, or too few of the `reference`.
    """
    least = LEAST_REFERENCE // 2
    mean_work = 1.0
    for sizes, needed in (events.sizes, 1), (reference.sizes, least):
        works = scorer.likelihoods.work(sizes)
        if np.count_nonzero(works) < needed:
            raise LeftOut(scorer.likelihoods.why_none(sizes))
        mean_work = max(mean_work, float(works.mean()))
    affordable = int(work / mean_work)
    are_scored = (scorer.likelihoods.work(some.sizes[:affordable]) for some in (events, reference))
    ours, theirs = map(np.count_nonzero, are_scored)
    if not ours or theirs < least:
        raise LeftOut(f"the permanents of {least} events cost more than the budget allows")
    return affordable


def reportable(experiment: Experiment, events: Events) -> Mask:
    """Whether the device could report each event, by its number of photons and its modes."""
    settings = experiment.settings
    detection = Detection(experiment)
    sizes = events.sizes
    dark = np.broadcast_to(settings.detectors.dark_count, experiment.modes) > 0
    reached = experiment.isometry[: experiment.modes].any(axis=1) | dark
    reached = np.append(reached, True)  # for the -1 that stands for no photon
    allowed = detection.accepts(events.modes)
    allowed &= (sizes <= detection.width) & reached[events.modes].all(axis=1)

    all_enter = (experiment.survival * settings.noise.brightness == 1).all()
    none_lost = all_enter and len(experiment.isometry) == experiment.modes
    if settings.detectors._merges:
        pixels = np.append(settings.detectors._pixels_by_mode(experiment.modes), np.inf)
        allowed &= (run_lengths(events.modes) <= pixels[events.modes]).all(axis=1)
    elif none_lost:
        allowed &= sizes >= experiment.photons
    return allowed
