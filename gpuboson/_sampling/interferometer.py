"""The matrix that Algorithm B samples, with its copy on each engine that has used it."""

from __future__ import annotations

from .._base.types import Complexes, Ints
from .._engines.base import Engine, LoadedMatrix
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.transfer import with_triangular_loss
from .._sums.plan import MatrixOutline, ShotPlan, signs_can_do
from .._sums.shot_planner import PhotonSupply, ShotPlanner
from .._sums.sweep_order import has_full_row, order_columns, used_entries


class Interferometer:
    """An isometry (modes, columns), with its columns scaled for bunching.

    Attributes:
        planner: plans its shots, for the photons of `supply`.
    """

    def __init__(self, matrix: Complexes, supply: PhotonSupply) -> None:
        self.matrix = matrix
        self.planner = ShotPlanner.of(matrix, supply)
        self._loaded: dict[Engine, LoadedMatrix] = {}
        self._most_shots: dict[tuple[Engine, int], int] = {}

    @classmethod
    def of(cls, experiment: Experiment) -> Interferometer:
        """Returns the one that an experiment's interfering photons go through."""
        supply = PhotonSupply(experiment.occupations, experiment.photons)
        if experiment.photons and not experiment.ideal:
            chances = experiment.interfering()[experiment.photon_columns]
            supply = supply._replace(
                highest_chance=float(chances.max()), mean_chance=float(chances.mean())
            )
        isometry, modes = experiment.isometry, experiment.modes
        has_dense_loss = len(isometry) > modes
        # Other modes of loss keep the law, but give a seed other shots. So they serve only jobs
        # that the signs cannot do: earlier versions have promised the shots of all the rest.
        if has_dense_loss and _is_past_the_signs(isometry, supply):
            isometry = _with_sparse_loss(isometry, modes, supply.occupations)
            has_dense_loss = False
        interferometer = cls(scaled_for_bunching(isometry, supply.occupations), supply)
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
    return not signs_can_do(MatrixOutline.of(isometry), supply.sources, supply.highest_chance)


def _with_sparse_loss(isometry: Complexes, modes: int, occupations: Ints) -> Complexes:
    """Replaces the modes of loss, the rows past `modes`, by some that keep the others' zeros."""
    watched = isometry[:modes]
    if has_full_row(watched):
        return isometry
    used = used_entries(watched)
    return with_triangular_loss(watched * used, order_columns(used, occupations))
