"""Gives Algorithm B trials of equally many photons, in batches that fit the engine's memory."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .._base.progress import Stages, progress_between
from .._base.stream import Draws, Purpose, draw_levels
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Batch, Engine, LoadedMatrix
from .algorithm_b import algorithm_b

# Given some trials and their modes so far, says which may still be kept.
Hopeful = Callable[[Indices, Ints], Mask]


class Interference:
    """A matrix whose columns are scaled for bunching, loaded on each engine as it is needed."""

    def __init__(self, matrix: Complexes) -> None:
        self._matrix = matrix
        self._circuits: dict[Engine, LoadedMatrix] = {}
        self._most_shots: dict[tuple[Engine, int], int] = {}
        self.stages = Stages(len(matrix))

    def run(
        self,
        engine: Engine,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
        hopeful: Hopeful | None = None,
    ) -> tuple[Ints, Floats, Mask]:
        """Returns each trial's modes and probability, and whether it ran to its end."""
        count, n = columns.shape
        modes, probabilities = np.empty((count, n), np.int32), np.ones(count)
        finished = np.full(count, n == 0 or hopeful is None)
        if n == 0 or count == 0:
            return modes, probabilities, finished
        if engine not in self._circuits:
            self._circuits[engine] = engine.load(self._matrix)
        if (engine, n) not in self._most_shots:
            self._most_shots[engine, n] = self._circuits[engine].most_shots(n)

        done = 0
        while done < count:
            part = slice(done, min(count, done + self._most_shots[engine, n]))
            weeder = hopeful and _Weeder(np.arange(part.start, part.stop), hopeful)
            part_progress = progress_between(on_progress, part.start / count, part.stop / count)
            try:
                found = self._batch(
                    engine, columns[part].copy(), draws[part], part_progress, weeder
                )
            except MemoryError:  # another program may have taken a GPU's memory
                if part.stop - part.start == 1:
                    raise
                self._most_shots[engine, n] = (part.stop - part.start) // 2
                continue
            kept = weeder.trials if weeder else part
            (modes[kept], probabilities[kept]), finished[kept] = found, True
            done = part.stop
        return modes, probabilities, finished

    def _batch(
        self,
        engine: Engine,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
        weeder: _Weeder | None,
    ) -> tuple[Ints, Floats]:
        count, n = columns.shape
        with engine.batch(count):
            uniforms = draws.uniforms(Purpose.STAGES, n * (1 + draw_levels(len(self._matrix))))
            batch = self._circuits[engine].start(columns, uniforms.reshape(count, n, -1))
            return algorithm_b(
                batch, n, functools.partial(self.stages.on_progress, on_progress, n), weeder
            )


class _Weeder:
    def __init__(self, trials: Indices, hopeful: Hopeful) -> None:
        self.trials, self._hopeful = trials, hopeful

    def __call__(self, batch: Batch, k: int) -> bool:
        wanted = self._hopeful(self.trials, batch.drawn(k))
        if not wanted.all():
            self.trials = self.trials[wanted]
            batch.keep(wanted)
        return len(self.trials) > 0
