"""Gathers all that the tests need: the events, the references, and their scores."""

from __future__ import annotations

import functools

import numpy as np

from .._base.types import Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.sources import NOWHERE
from . import hypotheses
from .events import Events, has_closed_form
from .scores import MeanScores, Scorer, Scores

_LEAST_WANTED = 4000
_MOST_REFERENCE = 200_000
MIDDLE = 1 / 3, 2 / 3  # the visibilities at which a selected model is also sampled


class ValidationData:
    """Attributes:
    events: those that the detectors and the selection allow, in random order.
    unreportable: how many others there were.
    references: by hypothesis, or by visibility. One that cost too much is absent.
    scores: those of the references, and under "observed" those of the events.
    acceptance: the share of the model's trials that it keeps.
    """

    def __init__(
        self,
        experiment: Experiment,
        given: Events,
        seed: int,
        work: float,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> None:
        self.experiment, self.given = experiment, given
        self.visibility = experiment.settings.noise.indistinguishability
        rng = np.random.default_rng(seed)
        self.events = given[rng.permutation(np.flatnonzero(self._reportable(given)))]
        self.unreportable = len(given) - len(self.events)
        self._scorer = scorer = Scorer(experiment, selector)
        self.references: dict[str | float, Events] = {}
        self.acceptance = 1.0

        # The work is shared out: half for the model's reference, and a sixth for each of the
        # events' permanents, the rivals' permanents and the other visibilities.
        count = int(
            max(_LEAST_WANTED, min(3 * len(self.events), _MOST_REFERENCE, work / scorer.cheap_work))
        )
        affordable = int(work / 6 / scorer.permanent_work)
        scoring = scorer.permanent_work * (affordable >= hypotheses.LEAST_REFERENCE / 2)
        plan: list[tuple[str | float, float, int, float, float]] = [
            ("indistinguishable", self.visibility, count, work / 2, scoring),
            ("distinguishable", 0.0, count // 2, work / 2, 0),
        ]
        if self.closed_form is None:
            others = [*MIDDLE, *[1.0] * (self.visibility < 1)]
            plan += [(v, v, count // 2, work / 6 / len(others), 0) for v in others]
        for step, (name, *job) in enumerate(plan if len(self.events) else []):
            on_progress(0.6 * step / len(plan))
            if found := hypotheses.simulate(experiment, *job, int(rng.integers(2**63)), selector):  # type: ignore[arg-type,call-arg]
                self.references[name] = found[0]
                self.acceptance = found[1] if step == 0 else self.acceptance
        if len(self.events):
            seed = int(rng.integers(2**63))
            self.references["uniform"] = hypotheses.uniform(
                experiment, self.events, count // 2, seed
            )

        on_progress(0.6)
        quota: dict[str | float, int] = {}
        if scoring and "indistinguishable" in self.references:
            rivals = min(affordable // 2, 5000)
            quota = {
                "observed": affordable,
                "indistinguishable": count,
                "distinguishable": rivals,
                "uniform": rivals,
            }
        self.scores = self._score({"observed": self.events, **self.references}, quota)

    def _score(
        self, sets: dict[str | float, Events], quota: dict[str | float, int]
    ) -> dict[str | float, Scores]:
        ends = np.cumsum([0, *map(len, sets.values())])
        places = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(sets)}
        permanents = np.concatenate([own[: quota.get(name, 0)] for name, own in places.items()])
        scores = self._scorer.score(Events.joined(list(sets.values())), permanents)
        return {name: scores[own] for name, own in places.items()}

    def _reportable(self, events: Events) -> Mask:
        experiment, settings = self.experiment, self.experiment.settings
        detection, sizes = Detection(experiment), events.sizes
        allowed = detection.may_be_accepted(np.where(events.modes < 0, NOWHERE, events.modes), 0)
        dark = np.broadcast_to(settings.detectors.dark_count, experiment.modes) > 0
        reached = np.append(experiment.isometry[: experiment.modes].any(axis=1) | dark, True)
        allowed &= (sizes <= detection.width) & reached[events.modes].all(axis=1)
        if settings.detectors.threshold:
            allowed &= events.collisions == 0
        elif (experiment.survival * settings.noise.brightness == 1).all() and len(
            experiment.isometry
        ) == experiment.modes:
            allowed &= sizes >= experiment.photons
        return allowed

    @functools.cached_property
    def closed_form(self) -> MeanScores | None:
        return self._scorer.mean_scores() if has_closed_form(self.experiment) else None
