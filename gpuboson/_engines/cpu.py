"""The vector engine: thin wrappers around the C++ module whose source is in kernels/cpu."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import native
from .._base.cores import usable_cores
from .._base.errors import BackendError
from .._base.stream import Draws, Purpose, key_of
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._progressive.cost import Cost, memory_for_states
from .._progressive.register import Register
from .._sums.fock import Creation, layer_size
from .._sums.plan import ShotPlan, Sum, suits_table
from .._sums.row_signs import Kind, moments_width
from .._sums.scaled import ScaledValues
from .._sums.sweep import Sweeps
from .._sums.sweep_cost import memory_for_sweeps, out_of_memory
from .._sums.table import ENTRY_RANGE
from .base import HostEngine, LoadedMatrix
from .batch_data import ConsecutiveShots, FinishedShots, Randomness, ShortTrials
from .host_batch import HostBatch, most_host_shots
from .look_ahead_sums import LookAheadSums

_WORK_PER_SECOND = 1.5e9  # the speed of one core, in double
_ONE_THREAD_WORK = 2e5  # this much work ends before a second thread could help
_ONE_THREAD_STATES = 200_000  # and so do this many Fock states


@functools.cache
def instruction_sets() -> tuple[str, ...]:
    """Returns the vector engine's instruction sets that this CPU can run, fastest first."""
    return () if native.module is None else tuple(native.module.instruction_sets())


def quick_permanent(matrix: object) -> np.complex128 | None:
    """Returns the permanent of one small, plain array by the table, or None for anything else.

    Checking such a matrix in Python, and choosing its engine, would take longer than its sum.
    """
    if native.module is None or type(matrix) is not np.ndarray or matrix.ndim != 2:
        return None
    if not suits_table(len(matrix)):
        return None
    value = native.module.quick_permanent(matrix, ENTRY_RANGE)
    return None if value is None else np.complex128(value)


class CpuEngine(HostEngine):
    """The vector engine. The variable GPUBOSON_ISA overrides its choice of instruction set.

    Args:
        threads: the most threads to use. None means as many as the cores that this process may use.
        mixed: whether to use mixed precision.
    """

    name = "cpu"

    def __init__(self, threads: int | None, mixed: bool = False) -> None:
        if native.module is None:
            raise BackendError(
                f"the vector engine cannot run: {native.problem}. {native.REMEDY} "
                "Meanwhile, use backend='numpy' (--backend numpy)."
            )
        supported = instruction_sets()
        self.instruction_set = native.module.requested_instruction_set() or supported[0]
        if self.instruction_set not in supported:
            raise BackendError(
                f"GPUBOSON_ISA is {self.instruction_set!r}, but this CPU runs only "
                f"{', '.join(supported)}; unset it, or name one of those."
            )
        self._threads = threads
        self.mixed = mixed

    @property
    def threads(self) -> int:
        """The cores are counted on first use, since that takes longer than a small permanent."""
        if self._threads is None:
            self._threads = usable_cores()
        return self._threads

    @property
    def work_per_second(self) -> float:
        return _WORK_PER_SECOND * self.threads

    @property
    def float_gain(self) -> float:
        return 2.0

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return CpuMatrix(self, matrix)

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        sums = np.empty((len(wanted.rows), wanted.width), np.complex128)
        native.module.sum_terms(
            self.instruction_set,
            np.ascontiguousarray(wanted.rows),
            wanted.orders,
            wanted.terms.start,
            wanted.terms.stop,
            minors=wanted.kind.is_minors,
            gradients=wanted.kind is Kind.GRADIENTS,
            depth=wanted.depth,
            float32=wanted.kind.float32,
            out=sums,
            threads=self.threads,
            tick=on_progress,
        )
        return sums

    def by_table(
        self, stack: Complexes, minors: bool, on_progress: ProgressCallback
    ) -> Complexes | None:
        count, _, columns = stack.shape
        return self._by_table(stack, (count, columns if minors else 1), False, on_progress)

    def gradients_by_table(
        self, stack: Complexes, on_progress: ProgressCallback
    ) -> Complexes | None:
        count, _, columns = stack.shape
        found = self._by_table(stack, (count, columns**2), True, on_progress)
        return None if found is None else found.reshape(stack.shape)

    def _by_table(
        self,
        stack: Complexes,
        shape: tuple[int, int],
        gradients: bool,
        on_progress: ProgressCallback,
    ) -> Complexes | None:
        values = np.empty(shape, np.complex128)
        threads = 1 if len(stack) == 1 else self.threads
        in_range = native.module.by_table(
            self.instruction_set, stack, ENTRY_RANGE, gradients, values, threads, on_progress
        )
        return values if in_range else None

    @functools.cached_property
    def _sweep_bytes(self) -> float:
        return memory_for_sweeps()

    def sweep(self, sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
        count = len(sweeps.rows)
        values = np.empty((count, sweeps.width), np.complex128)
        exponents = np.empty(count, np.int64)
        try:
            native.module.sweep(
                sweeps.matrix.entries.shape[1],
                *sweeps.matrix.sparse,
                sweeps.matrix.ranks,
                np.ascontiguousarray(sweeps.rows),
                np.ascontiguousarray(sweeps.columns),
                wanted=int(sweeps.wanted),
                most_bytes=self._sweep_bytes,
                values=values,
                exponents=exponents,
                threads=self.threads,
                tick=on_progress,
            )
        except MemoryError:
            raise out_of_memory() from None
        return ScaledValues(values, exponents[:, None])

    def measure(
        self,
        register: Register,
        cost: Cost,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
    ) -> FinishedShots:
        shots = FinishedShots(np.empty(columns.shape, np.int32), np.empty(len(columns)))
        native.module.measure(
            *register.packed,
            *draws.native_arguments(Purpose.PROGRESSIVE),
            np.ascontiguousarray(columns),
            *(cost.block, cost.work / _WORK_PER_SECOND, memory_for_states()),
            *(*shots, self.threads, on_progress),
        )
        return shots

    def interfere(
        self, stack: Complexes, creation: Creation, on_progress: ProgressCallback
    ) -> Floats:
        out = np.empty((len(stack), layer_size(stack.shape[1], len(creation.columns))))
        threads = 1 if out.size < _ONE_THREAD_STATES else self.threads
        native.module.interfere(
            self.instruction_set, np.ascontiguousarray(stack), *creation, out, threads, on_progress
        )
        return out

    def interfere_backwards(
        self,
        stack: Complexes,
        creation: Creation,
        cotangents: Floats,
        probabilities: Floats | None,
        on_progress: ProgressCallback,
    ) -> Complexes:
        out = np.zeros(stack.shape, np.complex128)
        native.module.interfere_backwards(
            self.instruction_set,
            np.ascontiguousarray(stack),
            *creation,
            np.ascontiguousarray(cotangents),
            probabilities,
            out,
            1 if 2 * cotangents.size < _ONE_THREAD_STATES else self.threads,
            on_progress,
        )
        return out

    def add_distinguishable(self, distributions: Floats, photons: int, chances: Floats) -> Floats:
        size = layer_size(chances.shape[1], photons + 1)
        kernel = native.module.add_distinguishable
        return self._real_fock_step(kernel, distributions, photons, chances, size)

    def cotangent_of_distributions(
        self, cotangents: Floats, photons: int, chances: Floats
    ) -> Floats:
        size = layer_size(chances.shape[1], photons)
        kernel = native.module.cotangent_of_distributions
        return self._real_fock_step(kernel, cotangents, photons, chances, size)

    def cotangent_of_chances(
        self, cotangents: Floats, photons: int, distributions: Floats, modes: int
    ) -> Floats:
        kernel = native.module.cotangent_of_chances
        return self._real_fock_step(kernel, cotangents, photons, distributions, modes)

    def _real_fock_step(
        self, kernel: Callable[..., None], first: Floats, photons: int, second: Floats, size: int
    ) -> Floats:
        """Returns (matrices, size): a kernel's bilinear function of two arrays."""
        out = np.empty((len(first), size))
        kernel(
            self.instruction_set,
            np.ascontiguousarray(first),
            photons,
            np.ascontiguousarray(second),
            out,
            1 if max(first.size, out.size) < _ONE_THREAD_STATES else self.threads,
        )
        return out


class CpuMatrix(LoadedMatrix):
    """The matrix, copied into C++ in the layout that the draws need."""

    def __init__(self, engine: CpuEngine, matrix: Complexes) -> None:
        self.engine = engine
        self.native = native.module.Interferometer(
            engine.instruction_set, np.ascontiguousarray(matrix)
        )

    def most_shots(self, plan: ShotPlan, consecutive: bool = False) -> int:
        if consecutive and plan.table_stages == plan.photons:
            return sys.maxsize  # `_whole_shots` holds nothing but its results
        # The limit depends on the threads only with look-ahead, and counting the cores takes longer
        # than a short shot.
        return most_host_shots(plan, self.engine.threads if plan.stage_groups else 1)

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> CpuBatch | FinishedShots:
        stages = min(head_start, plan.table_stages)
        if stages == plan.photons and not isinstance(randomness, np.ndarray):
            return self._whole_shots(plan, columns, randomness)
        batch = CpuBatch(self, plan, columns, randomness)
        if stages:
            batch.take_head_start(stages)
        return batch

    def _whole_shots(
        self, plan: ShotPlan, columns: Ints, shots: ConsecutiveShots | Draws
    ) -> FinishedShots:
        """Makes the uniforms and runs every stage in one call, by the table of sub-permanents."""
        numbering: tuple[Any, ...]
        if isinstance(shots, Draws):
            count, numbering = len(shots), (shots.stream.key, 0, shots.shots, shots.attempts)
        else:
            count, columns = len(shots.numbers), columns[None]
            numbering = key_of(shots.seed), shots.numbers.start, None, None
        results = np.empty((count, plan.photons), np.int32), np.empty(count)
        threads = 1 if count * plan.work < _ONE_THREAD_WORK else self.engine.threads
        self.native.short_trials(columns, None, plan.photons, *numbering, *results, threads)
        return FinishedShots(*results)

    def short_trials(
        self, columns: Ints, present: Mask, draws: Draws, most_photons: int
    ) -> ShortTrials:
        modes, probabilities = np.empty(columns.shape, np.int32), np.empty(len(columns))
        numbering = draws.stream.key, 0, draws.shots, draws.attempts
        self.native.short_trials(
            columns, present, most_photons, *numbering, modes, probabilities, self.engine.threads
        )
        return ShortTrials(modes, probabilities, np.flatnonzero(np.isnan(probabilities)))

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        values = np.empty(len(modes), np.complex128)
        self.native.permanents(modes, columns, values, self.engine.threads, on_progress)
        return values


class CpuBatch(HostBatch):
    """A batch whose steps run in C++, directly on its NumPy arrays."""

    def __init__(
        self, matrix: CpuMatrix, plan: ShotPlan, columns: Ints, randomness: Randomness
    ) -> None:
        super().__init__(plan, columns, randomness, matrix.engine)
        self._matrix = matrix

    @property
    def _native(self) -> Any:
        """The C++ view of the arrays. It is made for each call, since `keep` replaces them."""
        arrays = self._columns, self._uniforms, self._modes, self._probabilities
        return native.module.Batch(self._matrix.native, *arrays, self._matrix.engine.threads)

    def permute(self) -> None:
        self._native.permute()

    def take_head_start(self, stages: int) -> None:
        """Shuffles the columns, and runs this many first stages by the table of sub-permanents."""
        self.permute()
        self._native.small_stages(stages)
        self.head_start = stages

    def double_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        minors = np.empty((len(self._modes), k), np.complex128)
        self._native.minors(k, minors, on_progress)
        return minors

    def float32_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        minors = np.empty((len(self._modes), k), np.complex128)
        errors = np.empty(minors.shape)
        self._native.float32_minors(k, rounding, minors, errors, on_progress)
        return minors, errors

    def sum_look_ahead(
        self, modes: Ints, last: int, float32: bool, on_progress: ProgressCallback
    ) -> LookAheadSums:
        count, rows = modes.shape
        sums = np.empty((count, moments_width(last, last - rows)), np.complex128)
        scales = np.empty((count, last + 1))
        self._native.sum_look_ahead(modes, sums, scales, float32, on_progress)
        return LookAheadSums(modes, sums, scales, float32)

    def look_ahead_minors(
        self, k: int, sums: LookAheadSums, noise: Floats, rounding: float
    ) -> tuple[Complexes, Floats]:
        minors = np.empty((len(self._modes), k), np.complex128)
        errors = np.empty(minors.shape)
        arrays = sums.modes, sums.sums, sums.scales
        self._native.look_ahead_minors(*arrays, k, noise, rounding, minors, errors)
        return minors, errors

    def flag_uncertain_draws(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        uncertain = np.empty(len(minors), bool)
        self._native.flag_uncertain_draws(k, minors, errors, uncertain)
        return uncertain

    def draw_modes(self, k: int, minors: Complexes) -> None:
        self._native.draw(k, minors)

    def set_drawn(self, modes: Ints) -> None:
        super().set_drawn(np.sort(modes, axis=1))

    def result(self) -> FinishedShots:
        return FinishedShots(self._modes, self._probabilities)  # the draws keep the modes sorted
