"""The matrix that Algorithm B samples, with its copy on each engine that has used it."""

from __future__ import annotations

from .._base.types import Complexes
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
            supply = PhotonSupply(*supply[:2], float(chances.max()), float(chances.mean()))
        isometry = experiment.isometry
        if len(isometry) > experiment.modes:
            isometry = _with_sparse_loss(isometry, experiment.modes, supply)
        return cls(scaled_for_bunching(isometry, experiment.occupations), supply)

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


def _with_sparse_loss(isometry: Complexes, modes: int, supply: PhotonSupply) -> Complexes:
    """Replaces the modes of loss, which have no zeros, by others that a sweep can use.

    The law stays the same, but a seed gives other shots. So it is done only to jobs that the signs
    cannot do, since earlier versions have promised the shots of all others.
    """
    watched = isometry[:modes]
    outline = MatrixOutline.of(isometry)
    if signs_can_do(outline, supply.sources, supply.highest_chance) or has_full_row(watched):
        return isometry
    used = used_entries(watched)
    return with_triangular_loss(watched * used, order_columns(used, supply.occupations))
