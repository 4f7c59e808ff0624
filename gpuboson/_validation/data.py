"""Gathers all that the tests need: the events, the references, and their scores."""

from __future__ import annotations

import numpy as np

from .._base.types import Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._sums.repeats import run_lengths
from . import hypotheses
from .events import Events, has_closed_form
from .scores import Scorer, Scores

_LEAST_WANTED = 4000
_MOST_REFERENCE = 200_000
MIDDLE = 1 / 3, 2 / 3  # the visibilities at which a selected model is also sampled

Name = str | float  # of a set of events: "observed", a hypothesis, or a visibility


class ValidationData:
    """A device's events, reference events under each hypothesis, and the scores of all.

    Half of the `work` goes to the model's reference, and a sixth to each of the events' permanents,
    the rivals' permanents and the other visibilities.

    Attributes:
        given: the device's events.
        events: those that the detectors and the selection allow, in random order.
        unreportable: how many others there were.
        visibility: the model's.
        closed_form: the model's exact mean scores, where they are known.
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
        rng = np.random.default_rng(seed)
        scorer = Scorer(experiment, selector)
        self.experiment = experiment
        self.given = given
        self.events = given[rng.permutation(np.flatnonzero(self._reportable(given)))]
        self.unreportable = len(given) - len(self.events)
        self.visibility = experiment.settings.noise.indistinguishability
        self.closed_form = scorer.mean_scores() if has_closed_form(experiment) else None
        self.references: dict[Name, Events] = {}
        self.acceptance = 1.0

        wanted = min(3 * len(self.events), _MOST_REFERENCE, work / scorer.cheap_work)
        count = int(max(_LEAST_WANTED, wanted))
        affordable = int(work / 6 / scorer.permanent_work)  # events whose permanents are found
        with_permanents = affordable >= hypotheses.LEAST_REFERENCE / 2
        if len(self.events):
            scoring_work = scorer.permanent_work if with_permanents else 0
            self._draw_references(count, work, scoring_work, rng, selector, on_progress)

        on_progress(0.6)
        quota: dict[Name, int] = {}
        if with_permanents and "indistinguishable" in self.references:
            rivals = min(affordable // 2, 5000)
            quota = {
                "observed": affordable,
                "indistinguishable": count,
                "distinguishable": rivals,
                "uniform": rivals,
            }
        self.scores = _score_together(scorer, {"observed": self.events, **self.references}, quota)

    def _draw_references(
        self,
        count: int,
        work: float,
        scoring_work: float,
        rng: np.random.Generator,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> None:
        """Fills `references`, with up to `count` events for the model and half that for others."""
        # For each: the visibility, the most events, their work, and that of scoring one.
        wanted: dict[Name, tuple[float, int, float, float]] = {
            "indistinguishable": (self.visibility, count, work / 2, scoring_work),
            "distinguishable": (0.0, count // 2, work / 2, 0),
        }
        if self.closed_form is None:
            others = [*MIDDLE, 1.0] if self.visibility < 1 else MIDDLE
            for visibility in others:
                wanted[visibility] = visibility, count // 2, work / 6 / len(others), 0
        for step, (name, request) in enumerate(wanted.items()):
            on_progress(0.6 * step / len(wanted))
            seed = int(rng.integers(2**63))
            found = hypotheses.simulate(self.experiment, *request, seed, selector)
            if found is None:
                continue
            self.references[name] = found.events
            if name == "indistinguishable":
                self.acceptance = found.acceptance
        seed = int(rng.integers(2**63))
        uniform = hypotheses.uniform(self.experiment, self.events, count // 2, seed)
        self.references["uniform"] = uniform

    def _reportable(self, events: Events) -> Mask:
        """Whether the device could report each event, by its number of photons and its modes."""
        experiment = self.experiment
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


def _score_together(
    scorer: Scorer, sets: dict[Name, Events], quota: dict[Name, int]
) -> dict[Name, Scores]:
    """Scores all sets in one call. The first `quota` events of each also get their permanents."""
    ends = np.cumsum([0, *map(len, sets.values())])
    places = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(sets)}
    permanents = np.concatenate([own[: quota.get(name, 0)] for name, own in places.items()])
    scores = scorer.score(Events.joined(list(sets.values())), permanents)
    return {name: scores[own] for name, own in places.items()}
