"""The matrix that Algorithm B samples, with its copy on each engine that has used it."""

from __future__ import annotations

from .._base.types import Complexes
from .._engines.base import Engine, LoadedMatrix
from .._sums.plan import MatrixOutline, ShotPlan, plan_shot


class Interferometer:
    """An isometry (modes, columns), with its columns scaled for bunching.

    Attributes:
        outline: what the plan knows of it.
    """

    def __init__(self, matrix: Complexes) -> None:
        self.matrix = matrix
        self.outline = MatrixOutline.of(matrix)
        self._loaded: dict[Engine, LoadedMatrix] = {}
        self._most_shots: dict[tuple[Engine, int], int] = {}

    def plan(self, photons: int) -> ShotPlan:
        """Returns the plan of a shot in which this many photons interfere."""
        return plan_shot(self.outline, photons)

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
