"""The vector C++ engine. Its source is kernels/cpu."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .._base import native
from .._base.errors import BackendError
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .base import Batch, Engine, HostBatch, LoadedMatrix

# The table of sub-permanents beats the Gray-code walk up to here, where it fills 256 to 512 kB.
FUSED_STAGES = 12


def instruction_sets() -> list[str]:
    """Those that this CPU can run, fastest first."""
    return [] if native.module is None else list(native.module.instruction_sets())


class CpuEngine(Engine):
    name = "cpu"

    def __init__(self, threads: int, mixed: bool = False) -> None:
        if native.module is None:
            raise BackendError(
                f"the vector engine cannot run: {native.problem}. {native.REMEDY} "
                "Meanwhile, use backend='numpy' (--backend numpy)."
            )
        supported = instruction_sets()
        self.instruction_set = os.environ.get("GPUBOSON_ISA") or supported[0]
        if self.instruction_set not in supported:
            raise BackendError(
                f"GPUBOSON_ISA is {self.instruction_set!r}, but this CPU runs only "
                f"{', '.join(supported)}; unset it, or name one of those."
            )
        self.threads, self.mixed = threads, mixed
        self.work_per_second = 1.5e9 * threads * (1 + mixed)

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return CpuMatrix(self, matrix)

    def sum_terms(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        return self._sum(rows, orders, terms, minors, False, on_progress)

    def sum_roughly(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, on_progress: ProgressCallback
    ) -> Complexes:
        return self._sum(rows, orders, terms, True, True, on_progress)

    def _sum(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        rough: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        sums = np.empty((len(rows), rows.shape[2] + rough if minors else 1), np.complex128)
        native.module.sum_terms(
            self.instruction_set,
            np.ascontiguousarray(rows),
            orders,
            terms.start,
            terms.stop,
            minors,
            rough,
            sums,
            self.threads,
            on_progress,
        )
        return sums


class CpuMatrix(LoadedMatrix):
    def __init__(self, engine: CpuEngine, matrix: Complexes) -> None:
        self.engine, self.modes = engine, len(matrix)
        self.native = native.module.Interferometer(
            engine.instruction_set, np.ascontiguousarray(matrix)
        )

    def start(self, columns: Ints, uniforms: Floats) -> Batch:
        return CpuBatch(self, columns, uniforms)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        values = np.empty(len(modes), np.complex128)
        self.native.permanents(modes, columns, values, self.engine.threads, on_progress)
        return values


class CpuBatch(HostBatch):
    def __init__(self, circuit: CpuMatrix, columns: Ints, uniforms: Floats) -> None:
        super().__init__(columns, uniforms, circuit.modes if circuit.engine.mixed else None)
        self._circuit = circuit

    @property
    def _native(self) -> Any:
        arrays = self._columns, self._uniforms, self._modes, self._probabilities
        return native.module.Batch(self._circuit.native, *arrays, self._circuit.engine.threads)

    def permute(self) -> None:
        self._native.permute()

    def fuse(self, stages: int) -> int:
        stages = min(stages, FUSED_STAGES)
        self._native.small_stages(stages)
        return stages

    def exact_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        minors = np.empty((len(self._modes), k), np.complex128)
        self._native.minors(k, minors, on_progress)
        return minors

    def rough_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        minors, errors = (
            np.empty((len(self._modes), k), np.complex128),
            np.empty((len(self._modes), k)),
        )
        self._native.rough_minors(k, rounding, minors, errors, on_progress)
        return minors, errors

    def doubts(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        doubts = np.empty(len(minors), bool)
        self._native.doubts(k, minors, errors, doubts)
        return doubts

    def draw(self, k: int, minors: Complexes) -> None:
        self._native.draw(k, minors)

    def result(self) -> tuple[Ints, Floats]:
        return self._modes, self._probabilities  # the draws keep the modes sorted
