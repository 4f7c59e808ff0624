"""A cheap imitation of a sampling algorithm, which shows what post-selection does to a job.

Its results serve only limits and estimates. No shot is ever drawn from it.

A photon of column j lands in row i with the weight |a_ij|^2 (1 + s_i), where s_i counts the photons
of other columns that have landed there. That is Polya's urn. It is exact for photons that never
meet, and has the mean bunching of Haar-random matrices, but it knows nothing else of interference.
"""

from __future__ import annotations

import numpy as np

from .._base.progress import no_progress
from .._base.stream import Draws, Purpose, pick_in_rows
from .._base.types import Floats, Indices, Ints, ProgressCallback
from .._engines.batch_data import UnequalShots
from .._engines.numpy_engine import NumpyEngine
from .._engines.trial_plans import TrialPlan
from .._model.sources import NOWHERE
from .._sums.methods import Methods
from .algorithm import Algorithm, EarlyStops, SampledTrials
from .interferometer import Interferometer

_MOST_CHECKS = 64  # longer trials are not judged after every photon


class _UrnPlan(TrialPlan):
    work = 1.0

    def shot_work(self, photons: int) -> float:
        return photons**2


class UrnModel(Algorithm[TrialPlan]):
    """Lands the photons one at a time, and stops each trial where Algorithm B would.

    Attributes:
        photons: the number of photons in each trial that it has been given.
        stages: how many of them had landed when that trial ended.
    """

    def __init__(self, interferometer: Interferometer) -> None:
        super().__init__(interferometer, NumpyEngine(), _UrnPlan())
        self._intensities = np.abs(interferometer.isometry.T) ** 2
        running = self._intensities.cumsum(axis=1)
        self._boundaries = running / running[:, -1:]
        self.photons: Indices = np.zeros(0, np.intp)
        self.stages: Indices = np.zeros(0, np.intp)

    @staticmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> TrialPlan:
        return _UrnPlan()

    def joins(self, photons: int) -> bool:
        return True

    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        photons = np.full(len(columns), columns.shape[1])
        shots = UnequalShots(columns, np.ones(columns.shape, bool), photons)
        return self.sample_unequal(shots, draws, on_progress, early_stops)

    def sample_unequal(
        self,
        shots: UnequalShots,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        count, sources = shots.columns.shape
        most = int(shots.photons.max(initial=0))
        uniforms = draws.uniforms(Purpose.STAGES, sources + 2 * most)
        order = np.argsort(uniforms[:, :sources] - shots.present, axis=1)[:, :most]
        columns = np.take_along_axis(shots.columns, order, axis=1)
        for_joining, for_landing = np.split(uniforms[:, sources:], 2, axis=1)
        alone = pick_in_rows(self._boundaries, columns.ravel(), for_landing.ravel())
        rows = alone.astype(np.int32).reshape(count, most)
        stages = np.zeros(count, np.intp)
        wanted = np.ones(count, bool)
        for k in range(most):
            running = np.flatnonzero(wanted & (shots.photons > k))
            if early_stops and k and k % (1 + most // _MOST_CHECKS) == 0 and len(running):
                wanted[running] = early_stops.may_be_accepted(running, rows[running, :k])
                running = running[wanted[running]]
            so_far = running, slice(k + 1)
            rows[running, k] = self._last_rows(
                columns[so_far], rows[so_far], for_joining[running, k]
            )
            stages[running] += 1
        rows[np.arange(most) >= stages[:, None]] = NOWHERE
        self.photons = np.append(self.photons, shots.photons)
        self.stages = np.append(self.stages, stages)
        (trials,) = np.nonzero(wanted)
        return SampledTrials(trials, np.sort(rows[trials], axis=1), np.ones(len(trials)))

    def _last_rows(self, columns: Ints, rows: Ints, uniforms: Floats) -> Ints:
        """Returns the row of each trial's last photon, which may join an earlier one.

        The last of a trial's `rows` is where that photon would land alone.
        """
        weights = self._intensities[columns[:, -1:], rows] * (columns != columns[:, -1:])
        weights[:, -1] = 1
        running = weights.cumsum(axis=1)
        places = np.count_nonzero(running[:, :-1] <= uniforms[:, None] * running[:, -1:], axis=1)
        chosen: Ints = rows[np.arange(len(rows)), places]
        return chosen
