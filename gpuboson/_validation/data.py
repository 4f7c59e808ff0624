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
from .hypotheses import MIN_REFERENCE_EVENTS, MODEL, RIVALS, LeftOut
from .mean_field import mean_field
from .scores import Scorer, Scores
from .statistics import StratifiedSample

# The size of the model's reference, and a number of events that is enough for most tests.
_MIN_MODEL_EVENTS, _AMPLE_EVENTS, _MAX_MODEL_EVENTS = 4000, 25_000, 200_000
_MAX_RIVAL_PERMANENTS = 5000  # for each rival, counting the events with two photons or more
# A model without a closed form is also sampled at these visibilities, to estimate the device's.
MIDDLE_VISIBILITIES = 1 / 3, 2 / 3

# The largest share of the work that each step may take. They add up to more than 1, since few
# devices need every step in full.
_MODEL_SAMPLES_SHARE = 0.35
_OTHER_VISIBILITIES_SHARE = 0.15
_RIVAL_SAMPLES_SHARE = 0.08
_CHEAP_SCORES_SHARE = 0.1
_PERMANENTS_SHARE = 0.12  # for each of: the observed events, the model, and all the rivals
_TESTS_SHARE = 0.5
_WORK_PER_EVENT = 20_000  # of the tests
# A rival or the closed form may take this much whatever the budget: a twentieth of a second.
_MIN_WORK = 1e8

# Names a set of events: "observed", a hypothesis, or the visibility at which it was sampled.
SetName = str | float


@dataclass(frozen=True)
class Resources:
    """The work, engines, random numbers and progress bar that a step of validation may use."""

    work: float
    selector: EngineSelector
    rng: np.random.Generator
    on_progress: ProgressCallback

    def seed(self) -> int:
        """Returns a new seed for one set of samples."""
        return int(self.rng.integers(2**63))

    def part(self, start: float, stop: float) -> Resources:
        """Returns the resources of a step that takes the work from the share `start` to `stop`."""
        on_progress = progress_between(self.on_progress, start, stop)
        return Resources((stop - start) * self.work, self.selector, self.rng, on_progress)


class FittedOn(NamedTuple):
    """The events that a model was fitted to.

    Attributes:
        events: a mask over the given events.
        effective_size: the number of events that would give the fit's statistical errors. It is
            lower than their true number if the fit has sampling errors of its own.
    """

    events: Mask
    effective_size: float


class ValidationData:
    """A device's events, reference events under each hypothesis, and the scores of all.

    A pickled `Report` holds this object, so its attributes must keep their names.

    Attributes:
        experiment: the model, as declared or as fitted.
        given: all the device's events.
        unreportable: the number of them that the detectors and the post-selection do not allow.
        fitted: the number that were used for the fit, and so cannot be tested.
        unused: the number that the budget leaves out.
        events: the remaining ones, which are tested, in random order.
        inflation: the factor by which the fit's errors raise the variance of a test statistic.
        visibility: the model's ``indistinguishability``.
        closed_form: the model's exact mean scores, or None if they are not known.
        references: the simulated events, by hypothesis or by visibility.
        missing: the reason for each absent reference. The key "permanents" has the reason why no
            probabilities were computed.
        scores: the scores of each reference, and under "observed" those of `events`.
        acceptance: for each exactly sampled reference, the share of trials that post-selection
            keeps.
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
        scorer = Scorer(experiment, resources.selector, _PERMANENTS_SHARE * work)
        self.fitted = 0
        if fitted_on is not None:
            self.fitted = int(fitted_on.events.sum())
            judged &= ~fitted_on.events
        max_tested = max(
            _AMPLE_EVENTS,
            int(_TESTS_SHARE * work / (_WORK_PER_EVENT + scorer.work_without_permanents)),
        )
        self.events = given[resources.rng.permutation(np.flatnonzero(judged))[:max_tested]]
        self.unused = int(judged.sum()) - len(self.events)
        self.inflation = 1 + len(self.events) / fitted_on.effective_size if fitted_on else 1.0
        self.visibility = experiment.settings.noise.indistinguishability
        self.references: dict[SetName, Events] = {}
        self.missing: dict[SetName, str] = {}
        self.acceptance: dict[SetName, float] = {}

        use_closed_form = has_closed_form(experiment) and scorer.mean_work <= max(work, _MIN_WORK)
        self.closed_form = scorer.mean_scores() if use_closed_form else None
        if len(self.events):
            # All references together hold some four times as many events as the model's.
            affordable = _CHEAP_SCORES_SHARE * work / scorer.work_without_permanents / 4
            wanted = np.clip(_AMPLE_EVENTS, 3 * len(self.events), 8 * len(self.events))
            wanted = min(wanted, _MAX_MODEL_EVENTS, affordable)
            self._draw_references(int(max(_MIN_MODEL_EVENTS, wanted)), resources)
        else:
            self.missing = dict.fromkeys(hypotheses.NAMES, "the model allows none of the events")
        resources.on_progress(0.6)
        self.scores = self._score(scorer, _PERMANENTS_SHARE * work)

    def sample(self, name: SetName, score: str) -> StratifiedSample | None:
        """Returns one score of the set of events with this name, or None if it has none."""
        found = self.scores[name].sample(score) if name in self.scores else None
        return found if found and len(found.values) else None

    def _draw_references(self, count: int, resources: Resources) -> None:
        """Fills `references`: `count` events for the model and mean-field, and half for others."""
        experiment, work, half = self.experiment, resources.work, count // 2

        def exact(name: SetName, visibility: float, count: int, work: float, seed: int) -> Events:
            device = hypotheses.with_visibility(experiment, visibility)
            found = hypotheses.simulate(device, count, work, seed, resources.selector)
            self.acceptance[name] = found.acceptance
            return found.events

        rival_work = max(_RIVAL_SAMPLES_SHARE * work, _MIN_WORK)
        partial = functools.partial
        draws: dict[SetName, Callable[[int], Events]] = {
            MODEL: partial(exact, MODEL, self.visibility, count, _MODEL_SAMPLES_SHARE * work),
            "distinguishable": partial(exact, "distinguishable", 0.0, half, rival_work),
            "uniform": partial(hypotheses.uniform, experiment, self.events, half),
            "mean-field": partial(mean_field, experiment, count, rival_work),
        }
        if self.closed_form is None and not self.fitted:  # a fit has its own visibility
            others = [*MIDDLE_VISIBILITIES, 1.0] if self.visibility < 1 else MIDDLE_VISIBILITIES
            for v in others:
                draws[v] = partial(
                    exact, v, v, half, _OTHER_VISIBILITIES_SHARE * work / len(others)
                )
        for step, (name, draw) in enumerate(draws.items()):
            resources.on_progress(0.6 * step / len(draws))
            try:
                self.references[name] = draw(resources.seed())
            except LeftOut as reason:
                self.missing[name] = str(reason)

    def _score(self, scorer: Scorer, work: float) -> dict[SetName, Scores]:
        """Returns the scores of every set. `work` limits the permanents of the observed events."""
        sets: dict[SetName, Events] = {"observed": self.events, **self.references}
        quota: dict[SetName, int] = {}
        try:
            if MODEL in self.missing:
                raise LeftOut(self.missing[MODEL])
            affordable = affordable_permanents(scorer, self.events, sets[MODEL], work)
            quota = {"observed": affordable, MODEL: affordable}
            for rival in set(RIVALS).intersection(sets):
                is_wanted = np.cumsum(sets[rival].sizes > 1) <= _MAX_RIVAL_PERMANENTS
                quota[rival] = min(affordable // len(RIVALS), int(is_wanted.sum()))
        except LeftOut as reason:
            self.missing["permanents"] = str(reason)
        scores = scorer.score_together(list(sets.values()), [quota.get(name, 0) for name in sets])
        return dict(zip(sets, scores, strict=True))


def affordable_permanents(scorer: Scorer, events: Events, reference: Events, work: float) -> int:
    """Returns the number of events of each set whose probabilities this `work` pays for.

    Raises:
        LeftOut: none of the `events`, or too few of the `reference`, would get probabilities.
    """
    least = MIN_REFERENCE_EVENTS // 2
    mean_work = 1.0
    for sizes, needed in (events.sizes, 1), (reference.sizes, least):
        works = scorer.likelihoods.work(sizes)
        if np.count_nonzero(works) < needed:
            raise LeftOut(scorer.likelihoods.why_no_probabilities(sizes))
        mean_work = max(mean_work, float(works.mean()))
    affordable = int(work / mean_work)
    are_scored = (scorer.likelihoods.work(some.sizes[:affordable]) for some in (events, reference))
    scored_events, scored_reference = map(np.count_nonzero, are_scored)
    if not scored_events or scored_reference < least:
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
    if experiment.photon_numbers is not None:
        all_enter &= not experiment.photon_numbers[:, 0].any()
    none_lost = all_enter and len(experiment.isometry) == experiment.modes
    if settings.detectors._merges:
        pixels = np.append(settings.detectors._pixels_by_mode(experiment.modes), np.inf)
        allowed &= (run_lengths(events.modes) <= pixels[events.modes]).all(axis=1)
    elif none_lost:
        allowed &= sizes >= experiment.photons
    return allowed
