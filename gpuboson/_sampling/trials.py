"""Trials of an experiment, from the sources to the detectors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.limits import binomial
from .._base.progress import progress_between
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._model.detection import Detection
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.sources import NOWHERE, Photons, Sources
from .interference import Interference

_MOST_NUMBERS = 2**19  # uniforms or modes that the host holds for one call


@dataclass
class Outcomes:
    """Some trials. The rows of those that are not `accepted` mean nothing."""

    modes: Ints
    probabilities: Floats | None
    inputs: Ints | None
    accepted: Mask


class Trials:
    """Attributes:
    work: the mean columns times terms of a trial that runs to its end.
    most: the most trials that one call should make.
    """

    def __init__(self, experiment: Experiment) -> None:
        experiment.check_shots_are_possible()
        self._experiment, n = experiment, experiment.photons
        self._sources = Sources(experiment)
        self._detection = Detection(experiment)
        self._interference = Interference(
            scaled_for_bunching(experiment.isometry, experiment.occupations)
        )
        self._input_modes = np.flatnonzero(experiment.input_state).astype(np.int32)
        self.selective = self._detection.selective

        chances = experiment.interfering()[experiment.photon_columns]
        law = binomial(n, float(chances.mean()) if n else 0)
        self.work = 1 + sum(p * self._interference.stages.work(k) for k, p in enumerate(law) if p)
        per_trial = 1 + (n if experiment.ideal else 4 * n + self._detection.uniforms)
        self.most = max(1, _MOST_NUMBERS // per_trial)

    def run(self, engine: Engine, draws: Draws, on_progress: ProgressCallback) -> Outcomes:
        experiment = self._experiment
        photons = self._sources.fire(draws)
        inputs = self._input_modes[photons.columns] if experiment.settings.scattershot else None
        if experiment.ideal and not self.selective:
            modes, probabilities, done = self._interference.run(
                engine, photons.columns, draws, on_progress
            )
            return Outcomes(modes, probabilities, inputs, done)

        arrivals, probabilities, accepted = self._arrivals(engine, photons, draws, on_progress)
        reported = self._detection.report(arrivals)[:, : self._detection.width]
        accepted &= self._detection.may_be_accepted(reported, 0)
        modes = np.where(reported < NOWHERE, reported, np.int32(-1))
        return Outcomes(modes, probabilities if experiment.ideal else None, inputs, accepted)

    def _arrivals(
        self, engine: Engine, photons: Photons, draws: Draws, on_progress: ProgressCallback
    ) -> tuple[Ints, Floats, Mask]:
        """Returns where everything lands, dark counts included, and which trials were finished.

        The cheap events come first, so that a trial which they rule out is never summed. The rest
        are batched by their number of interfering photons.
        """
        detection, count = self._detection, len(draws)
        common = np.ones(photons.columns.shape, bool) if photons.common is None else photons.common
        others = detection.dark_counts(draws)
        if photons.landed is not None:
            others = detection.report(np.hstack([photons.landed, others]))
        others = others[:, : np.count_nonzero((others < NOWHERE).any(axis=0))]
        sizes = np.count_nonzero(common, axis=1)
        finished = detection.may_be_accepted(others, sizes)

        arrivals = np.full(
            (count, max(detection.width, common.shape[1] + others.shape[1])), NOWHERE, np.int32
        )
        arrivals[:, arrivals.shape[1] - others.shape[1] :] = others
        probabilities = np.ones(count)
        tally = np.bincount(sizes[finished]).tolist()
        works = [trials * (1 + self._interference.stages.work(n)) for n, trials in enumerate(tally)]
        ends = np.cumsum([0, *works]) / max(1, sum(works))
        for n in np.flatnonzero(tally).tolist():
            group = np.flatnonzero(finished & (sizes == n))

            def may_be_accepted(
                trials: Indices, drawn: Ints, group: Indices = group, n: int = n
            ) -> Mask:
                so_far = detection.report(np.hstack([drawn, others[group[trials]]]))
                return detection.may_be_accepted(so_far, n - drawn.shape[1])

            columns = photons.columns[group][common[group]].reshape(len(group), n)
            arrivals[group, :n], probabilities[group], finished[group] = self._interference.run(
                engine,
                columns,
                draws[group],
                progress_between(on_progress, ends[n], ends[n + 1]),
                may_be_accepted if self.selective else None,
            )
        return arrivals, probabilities, finished
