"""Gathers all that the tests need: the events, the references, and their scores."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import progress_between
from .._base.types import Indices, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from . import hypotheses
from .events import Events, has_closed_form, with_inputs_of, within_pixels
from .extra_counts import unlit_modes
from .hypotheses import IN_ORDER, MIN_EXACT_EVENTS, MIN_REFERENCE_EVENTS, MODEL, RIVALS, LeftOut
from .matrix_errors import allowance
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
_FEW_PERMANENTS, _FEW_PERMANENTS_SHARE = 150, 0.2  # the share is larger, to reach so many events
_ALLOWANCE_SHARE = 0.05
_TESTS_SHARE = 0.5
_WORK_PER_EVENT = 20_000  # of the tests
# A rival or the closed form may take this much whatever the budget: a twentieth of a second.
_MIN_WORK = 1e8

# Names a set of events: "observed", `IN_ORDER`, a hypothesis, or the visibility at which the model
# was sampled.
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


class Declaration(NamedTuple):
    """What the caller of `validate` has stated: the device, its ``matrix_error`` and the level."""

    device: Experiment
    matrix_error: float | None
    level: float


class FittedOn(NamedTuple):
    """The events that a model was fitted to.

    Attributes:
        events: a mask over the given events.
        effective_size: the number of events that would give the fit's statistical errors. It is
            lower than their true number if the fit has sampling errors of its own.
        parameters: about how many values were fitted.
    """

    events: Mask
    effective_size: float
    parameters: float


class ValidationData:
    """A device's events, reference events under each hypothesis, and the scores of all.

    Args:
        model: the device, as declared or as fitted.
        given: all its events.
        resources: for the references and the scores.
        fitted_on: the events that the model was fitted to, if any.
        matrix_error: the error of the model's matrix, where no fit has removed it.
        rivals: the events of the caller's own rivals, by name.

    Attributes:
        experiment: the device that is sampled: the model, with the inputs of the `events`, and with
            the damping of the `allowance` unless a fit has included that.
        allowance: what the errors of the matrix may do.
        unreportable: the number of events that the detectors and the post-selection do not allow.
        held_out: a mask over the given events, of those that no fit has used.
        fitted: the number of the others, which cannot be tested.
        unused: the number that the budget leaves out.
        events: the remaining ones, which are tested, in random order.
        in_order: the indices of the given events that are followed over time. It is empty if they
            seem to be sorted.
        visibility: the experiment's ``indistinguishability``.
        closed_form: the model's exact mean scores, or None if they are not known.
        rivals: the names of the three built-in rivals, and then of the caller's.
        references: the simulated events, by hypothesis or by visibility.
        missing: the reason for each absent reference. The key "permanents" has the reason why no
            probabilities were computed.
        scores: the scores of each reference, under "observed" those of `events`, and under
            `IN_ORDER` those of `in_order`.
        acceptance: for each exactly sampled reference, the share of trials that post-selection
            keeps.
    """

    def __init__(
        self,
        model: Experiment,
        given: Events,
        resources: Resources,
        fitted_on: FittedOn | None = None,
        matrix_error: float = 0,
        rivals: Mapping[str, Events] | None = None,
    ) -> None:
        self.model, self.given, self.fitted_on = model, given, fitted_on
        allowed = reportable(model, given)
        self.unreportable = len(given) - int(allowed.sum())
        work, rng = resources.work, resources.rng
        scorer = Scorer(model, resources.selector, _PERMANENTS_SHARE * work)
        self.held_out = ~fitted_on.events if fitted_on else np.ones(len(given), bool)
        self.fitted = len(given) - int(self.held_out.sum())
        max_tested = max(
            _AMPLE_EVENTS,
            int(_TESTS_SHARE * work / (_WORK_PER_EVENT + scorer.work_without_permanents)),
        )
        (judged,) = np.nonzero(allowed & self.held_out)
        self.events = given[rng.permutation(judged)[:max_tested]]
        self.unused = len(judged) - len(self.events)
        self.in_order: Indices = np.flatnonzero(allowed & (not given.seem_sorted()))
        self.in_order = self.in_order[:: 1 + len(self.in_order) // max_tested]

        self.allowance = allowance(model, self.events, matrix_error, _ALLOWANCE_SHARE * work, rng)
        if fitted_on:
            self.allowance = self.allowance._replace(damping=1.0)
        self.experiment = with_inputs_of(model, self.events)
        self.visibility = model.settings.noise.indistinguishability * self.allowance.damping
        if self.allowance.damping < 1:
            self.experiment = hypotheses.with_visibility(self.experiment, self.visibility)
        self.rivals = *RIVALS, *(rivals or ())
        self.references: dict[SetName, Events] = {}
        self.missing: dict[SetName, str] = {}
        self.acceptance: dict[SetName, float] = {}

        use_closed_form = has_closed_form(model) and scorer.mean_work <= max(work, _MIN_WORK)
        self.closed_form = scorer.mean_scores() if use_closed_form else None
        if len(self.events):
            # All references together hold some four times as many events as the model's.
            affordable = _CHEAP_SCORES_SHARE * work / scorer.work_without_permanents / 4
            wanted = np.clip(_AMPLE_EVENTS, 3 * len(self.events), 8 * len(self.events))
            wanted = min(wanted, _MAX_MODEL_EVENTS, affordable)
            count = int(max(_MIN_MODEL_EVENTS, wanted))
            self._draw_references(count, resources)
            for name, events in (rivals or {}).items():
                self._add_rival(name, events[rng.permutation(len(events))], count)
        else:
            reason = "the model allows none of the events"
            self.missing = dict.fromkeys((MODEL, *self.rivals), reason)
        resources.on_progress(0.6)
        self.scores = self._score(scorer, work)

    def sample(self, name: SetName, score: str) -> StratifiedSample | None:
        """Returns one score of the set of events with this name, or None if it has none."""
        found = self.scores[name].sample(score) if name in self.scores else None
        return found if found and len(found.values) else None

    @property
    def inflation_by_fit(self) -> float:
        """The factor by which the errors of a fit raise the variance of a test's statistic."""
        return 1 + len(self.events) / self.fitted_on.effective_size if self.fitted_on else 1.0

    def inflation(self, score: str | None, against: SetName | None, degrees: int = 1) -> float:
        """Returns the factor by which errors of the fit and the matrix raise a test's variance.

        Args:
            score: the score whose mean is compared, or None for any other statistic.
            against: the reference that the events are compared with, or None for a closed form.
            degrees: the statistic's degrees of freedom.
        """
        if not self.allowance.other:
            return self.inflation_by_fit
        of_score = "collisions" if score == "sharing" else score or "sizes"
        observed = self.sample("observed", of_score)
        reference = None if against is None else self.sample(against, of_score)
        assert observed is not None
        count = 1 / (1 / len(observed.values) + (1 / len(reference.values) if reference else 0))
        of_matrix = self.allowance.other * min(1, self.allowance.directions / degrees)
        if score and score in self.allowance.shifts:
            values = observed.values if score == "sizes" else observed.centred()
            of_matrix = self.allowance.shifts[score] / max(float(values.var()), 1 / len(values))
        return self.inflation_by_fit + count * of_matrix

    def _add_rival(self, name: str, events: Events, count: int) -> None:
        """Takes up to `count` of a rival's own events, in the observed strata, as its reference."""
        observed, own = np.split(Events.joined([self.events, events]).strata(), [len(self.events)])
        events = events[np.isin(own, observed)][:count]
        if np.count_nonzero(events.sizes) >= MIN_EXACT_EVENTS:
            self.references[name] = events
        else:
            self.missing[name] = (
                f"fewer than {MIN_EXACT_EVENTS} of its samples pass the selection with the number "
                f"of photons{'' if events.inputs is None else ' and the input'} of some event"
            )

    def _draw_references(self, count: int, resources: Resources) -> None:
        """Fills `references`: `count` events for the model and mean-field, and half for others."""
        experiment, work, half = self.experiment, resources.work, count // 2

        def exact(name: SetName, visibility: float, count: int, work: float, seed: int) -> Events:
            device = hypotheses.with_visibility(experiment, visibility)
            least = MIN_EXACT_EVENTS if name == MODEL else MIN_REFERENCE_EVENTS
            found = hypotheses.simulate(device, count, work, seed, resources.selector, least)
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
        """Returns the scores of every set, with the permanents that their share of `work` buys."""
        sets: dict[SetName, Events] = {"observed": self.events, **self.references}
        if len(self.in_order):
            sets[IN_ORDER] = self.given[self.in_order]
        quota: dict[SetName, int] = {}
        try:
            if MODEL in self.missing:
                raise LeftOut(self.missing[MODEL])
            most = affordable_permanents(
                scorer, self.events, sets[MODEL], _FEW_PERMANENTS_SHARE * work
            )
            usual = int(most * _PERMANENTS_SHARE / _FEW_PERMANENTS_SHARE)
            affordable = max(usual, min(most, _FEW_PERMANENTS))
            quota = {"observed": affordable, MODEL: affordable}
            for rival in set(self.rivals).intersection(sets):
                is_wanted = np.cumsum(sets[rival].sizes > 1) <= _MAX_RIVAL_PERMANENTS
                # Only their permanents can reject a pairwise sampler, or such a rival of the
                # caller.
                share = 1 / 6 if rival in ("uniform", "mean-field") else 2 / 3
                quota[rival] = min(math.ceil(affordable * share), int(is_wanted.sum()))
        except LeftOut as reason:
            self.missing["permanents"] = str(reason)
        scores = scorer.score_together(list(sets.values()), [quota.get(name, 0) for name in sets])
        return dict(zip(sets, scores, strict=True))


def affordable_permanents(scorer: Scorer, events: Events, reference: Events, work: float) -> int:
    """Returns the number of events of each set whose probabilities this `work` pays for.

    Raises:
        LeftOut: none of the `events`, or too few of the `reference`, would get probabilities.
    """
    least = MIN_EXACT_EVENTS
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
    reached = experiment.isometry[: experiment.modes].any(axis=1) & ~unlit_modes(experiment) | dark
    reached = np.append(reached, True)  # for the -1 that stands for no photon
    allowed = detection.accepts(events.modes)
    allowed &= (sizes <= detection.width) & reached[events.modes].all(axis=1)

    all_enter = (experiment.survival * settings.noise.brightness == 1).all()
    if experiment.photon_numbers is not None:
        all_enter &= not experiment.photon_numbers[:, 0].any()
    none_lost = all_enter and len(experiment.isometry) == experiment.modes
    if settings.detectors._merges:
        allowed &= within_pixels(experiment, events)
    elif none_lost:
        allowed &= sizes >= experiment.photons
    return allowed
