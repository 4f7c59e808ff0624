"""The matrix that Algorithm B samples, with its copy on each engine that has used it."""

from __future__ import annotations

import math

import numpy as np

from .._base.memory import check_fits
from .._base.types import Complexes, Floats, Ints
from .._engines.base import Engine, LoadedMatrix
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.overlaps import internal_states, with_internal_modes
from .._model.transfer import with_triangular_loss
from .._sums.plan import MatrixOutline, ShotPlan, within_term_limit
from .._sums.shot_planner import PhotonSupply, ShotPlanner
from .._sums.sweep_order import has_full_row, order_columns, used_entries


class Interferometer:
    """An isometry (modes, columns), with its columns scaled for bunching.

    Attributes:
        planner: plans its shots, for the photons of `supply`.
        internal_modes: the rows for each of the experiment's modes. With overlaps, they are the
            internal states that the detectors do not tell apart.
    """

    def __init__(self, matrix: Complexes, supply: PhotonSupply) -> None:
        self.matrix = matrix
        self.internal_modes = 1
        self.planner = ShotPlanner.of(matrix, supply)
        self._loaded: dict[Engine, LoadedMatrix] = {}
        self._most_shots: dict[tuple[Engine, int], int] = {}

    @classmethod
    def of(
        cls, experiment: Experiment, photon_distribution: Floats | None = None
    ) -> Interferometer:
        """Returns the one that an experiment's interfering photons go through.

        With ``detected``, `photon_distribution` has the chance that each number of photons enters it.
        """
        supply = PhotonSupply(experiment.occupations, experiment.photons)
        if photon_distribution is not None:
            sources = max(1, min(experiment.photons, len(photon_distribution) - 1))
            same = math.sqrt(experiment.settings.noise.indistinguishability)
            mean = min(
                1.0, float(photon_distribution @ np.arange(len(photon_distribution))) / sources
            )
            supply = PhotonSupply(supply.occupations, sources, float(same > 0), same * mean)
        elif experiment.photons and not experiment.ideal:
            chances = experiment.interfering()[experiment.photon_columns]
            supply = supply._replace(
                highest_chance=float(chances.max()), mean_chance=float(chances.mean())
            )
        isometry, modes = experiment.isometry, experiment.modes
        rank = 1
        if experiment.overlaps is not None:
            states = internal_states(experiment.overlaps)
            rank = len(states)
            check_fits(
                5 * isometry.nbytes * rank,
                f"the {rank} internal states of {len(isometry):,} modes",
                "use fewer modes or sources, or one indistinguishability for all pairs",
            )
            isometry, modes = with_internal_modes(isometry, states), modes * rank
        has_dense_loss = len(isometry) > modes
        # Other modes of loss keep the law, but give a seed other shots. So they serve only jobs
        # that the signs cannot do: earlier versions have promised the shots of all the rest.
        if has_dense_loss and _is_past_the_signs(isometry, supply):
            isometry = _with_sparse_loss(isometry, modes, supply.occupations)
            has_dense_loss = False
        interferometer = cls(scaled_for_bunching(isometry, supply.occupations), supply)
        interferometer.internal_modes = rank
        if has_dense_loss:
            interferometer.planner.allow_for_dense_loss(interferometer.matrix, modes)
        return interferometer

    def loaded_on(self, engine: Engine) -> LoadedMatrix:
        """Returns the matrix in the engine's memory. Only the first call copies it there."""
        if engine not in self._loaded:
            self._loaded[engine] = engine.load(self.matrix)
        return self._loaded[engine]

    def most_shots(self, engine: Engine, plan: ShotPlan) -> int:
        """Returns the size of the largest batch of such shots that the engine can hold."""
        if (engine, plan.photons) not in self._most_shots:
            self.limit_shots(engine, plan, self.loaded_on(engine).most_shots(plan))
        return self._most_shots[engine, plan.photons]

    def limit_shots(self, engine: Engine, plan: ShotPlan, shots: int) -> None:
        """Sets that size, as after a larger batch has run out of memory."""
        self._most_shots[engine, plan.photons] = shots


def _is_past_the_signs(isometry: Complexes, supply: PhotonSupply) -> bool:
    return not within_term_limit(MatrixOutline.of(isometry), supply.sources, supply.highest_chance)


def _with_sparse_loss(isometry: Complexes, modes: int, occupations: Ints) -> Complexes:
    """Replaces the modes of loss, the rows past `modes`, by some that keep the others' zeros."""
    watched = isometry[:modes]
    if has_full_row(watched):
        return isometry
    used = used_entries(watched)
    return with_triangular_loss(watched * used, order_columns(used, occupations))
