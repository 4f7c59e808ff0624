"""The interface of an engine: what the sampling algorithms and the exact results ask of one.

An engine does the arithmetic that a plan from `_sums` prescribes. It holds no random state: the
caller supplies the uniforms, or the seed and the shot numbers that fix them. It has three parts:

    Engine: the hardware. It adds up ranges of terms, and loads matrices.
    LoadedMatrix: one experiment's matrix on that hardware. It starts batches.
    Batch: some shots on their way through the stages of Algorithm B.

`_sampling.algorithm_b.run_stages` is the loop that drives a batch, and numpy_engine.py is the
simplest implementation. Throughout, a shot has n photons, and mu(modes) is the product of the
factorials of the occupations of those modes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, TypeAlias, TypeVar

from .._base.errors import BackendError
from .._base.stream import Draws
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._progressive.cost import Cost
from .._progressive.register import Register
from .._sums.fock import Creation
from .._sums.methods import HOST_METHODS, Methods
from .._sums.plan import ShotPlan, Sum
from .._sums.scaled import ScaledValues
from .._sums.sweep import Sweeps
from .batch_data import (
    FinishedShots,
    Randomness,
    ShortTrials,
    UnequalShots,
)
from .workload import Workload

Minors = TypeVar("Minors")
AddUp: TypeAlias = Callable[[Sum, ProgressCallback], Complexes]  # the signature of `Engine.add_up`

_NO_MARK = nullcontext()


def mixed_gain(float_share: float, float_gain: float) -> float:
    """Returns a job's speed-up if the fraction `float_share` of it is `float_gain` times faster."""
    return 1 / (1 - float_share + float_share / float_gain)


class Batch(ABC, Generic[Minors]):
    """Shots that go through the stages of Algorithm B together.

    The caller calls `permute` once, unless the batch has a head start. It then calls `minors` and
    `draw` for each remaining stage in order, and finally `result`. Between two stages it may call
    `drawn` and `keep`, to drop the trials that post-selection can no longer accept.

    `Minors` is the form in which the engine hands a stage's minors from `minors` to `draw`: an
    array (shots, k) on the host, and a handle to the GPUs' arrays on the CUDA engine.

    Attributes:
        head_start: how many stages `LoadedMatrix.start` has already run. If it has run any, it has
            also shuffled the columns.
    """

    head_start = 0

    @abstractmethod
    def permute(self) -> None:
        """Shuffles each shot's columns, by the method of Fisher and Yates.

        For i = 1 to n - 1, column i swaps with column floor(uniforms[i, 0] * (i + 1)).
        """

    @abstractmethod
    def minors(self, k: int, on_progress: ProgressCallback) -> Minors:
        """Computes each shot's k minors of stage k, divided by sqrt(mu) of its modes so far.

        In a swept stage, each shot's minors are right only up to a common factor. No draw depends
        on that factor, and the batch restores it in the shot's probability.
        """

    @abstractmethod
    def draw(self, k: int, minors: Minors) -> None:
        """Draws each shot's k-th mode from these minors, with its uniforms[k - 1, 1:]."""

    @abstractmethod
    def drawn(self, k: int) -> Ints:
        """Returns each shot's modes so far, (shots, k), in any order. k is the last stage drawn.

        The array may be the batch's own, so the caller must not change it.
        """

    @abstractmethod
    def keep(self, wanted: Mask) -> None:
        """Drops from the batch the shots at which `wanted`, (shots,), is false."""

    @abstractmethod
    def result(self) -> FinishedShots:
        """Returns the shots that remain. Call it after the last stage, or once none remains."""


class LoadedMatrix(ABC):
    """An experiment's matrix, in an engine's own memory and layout."""

    @abstractmethod
    def most_shots(self, plan: ShotPlan, consecutive: bool = False) -> int:
        """Returns the most shots that a batch should have, given the engine's memory and speed.

        `consecutive` says that they will be `ConsecutiveShots`, whose uniforms may need no memory.
        """

    @abstractmethod
    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> Batch[Any] | FinishedShots:
        """Starts a batch, and may run its first stages in the same call.

        The first stages are so short that a call for each would cost more than their arithmetic. So
        an engine may take a head start, and `Batch.head_start` says how far it got.

        Args:
            plan: how each shot is summed.
            columns: (shots, n), the column that each photon enters. The batch may overwrite it.
                With `ConsecutiveShots` it is (n,), the same for all shots, and is left unchanged.
            randomness: the shots' random numbers.
            head_start: how many first stages the caller does not need to watch. If it is 0, the
                engine runs none. Otherwise it is only a hint: the NumPy engine still runs none, the
                vector engine runs at most that many, and the CUDA engine runs all the stages of its
                first kernel.

        Returns:
            The batch. If `head_start` covers all n stages, an engine may return the finished shots
                instead.
        """

    def joins(self, plan: ShotPlan) -> bool:
        """Whether shots of this plan, and all those with fewer photons, may share a batch.

        An engine joins shots if a batch for each number of photons would leave it partly idle.
        """
        return False

    def start_unequal(
        self, plans: dict[int, ShotPlan], shots: UnequalShots, draws: Draws
    ) -> Batch[Any]:
        """Starts a batch, with a head start, of shots whose plans this matrix `joins`.

        The batch has the stages of its largest plan, and each shot takes part in those that it has.
        The modes of a shorter shot are followed by `NOWHERE`. The last bits of the probabilities
        may depend on the batch.

        Args:
            plans: the plan for each number of photons above 0 that a shot has. There is at least
                one.
            shots: their inputs.
            draws: their random numbers.
        """
        raise NotImplementedError("this engine joins no shots")

    def short_trials(
        self, columns: Ints, present: Mask, draws: Draws, most_photons: int
    ) -> ShortTrials:
        """Runs those trials that cost less than sorting them into batches would. By default, none.

        Args:
            columns: (trials, n), the column of each source, with n > 0.
            present: (trials, n), whether that source sends a photon.
            draws: the trials' random numbers.
            most_photons: no trial with more photons than this may be run. It is at least 1, and
                no more than the table of sub-permanents serves.
        """
        return ShortTrials.none_run(*columns.shape)

    @abstractmethod
    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        """Returns the permanents of submatrices, each divided by sqrt(mu(modes)), as (count,).

        Args:
            modes: (count, n), the rows of each submatrix, sorted, with any repeats.
            columns: (count, n), its columns.
            on_progress: is called with the fraction that is done.

        Returns:
            The values. One that fails its self-check may be NaN, and must then be summed again.
        """


class Engine(ABC):
    """The arithmetic, on one kind of hardware.

    Attributes:
        name: the value of the argument ``backend`` that selects it.
        methods: the summation methods that plans may ask of it.
        mixed: whether it first tries the long sums of shots in float32.
        least_batch: the fewest shots that a batch needs to keep it busy, however long each takes.
            It exceeds 1 only for the engine of a run that has several workers.
        full_batch: how many of the shortest shots it needs at once to be fully used. Batches that
            are otherwise sized for the CPU's cache may grow to this.
    """

    name: str
    methods: Methods
    mixed = False
    least_batch = 1
    full_batch = 1

    @abstractmethod
    def load(self, matrix: Complexes) -> LoadedMatrix:
        """Returns the (modes, columns) matrix of an experiment, ready for its shots."""

    def load_for_host(self, matrix: Complexes) -> LoadedMatrix:
        """Does `load`, but gives a matrix whose batches are a `HostBatch` on any engine."""
        return self.load(matrix)

    @abstractmethod
    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        """Adds up a range of terms of Glynn's formula, for each matrix of a stack.

        The precision is that of `wanted.kind`, whatever `mixed` says. The exception is the NumPy
        engine, which a cluster's worker may have to use: it always computes in double, and returns
        0 as the sum of squares that goes with float32 minors.

        Returns:
            (matrices, wanted.width): the plain sums, not divided by the number of terms. Minors
                and permanents end with the check sum and the check squares, which the caller
                judges once it has all the terms (self_check.py).
        """

    @property
    def host(self) -> HostEngine:
        """The engine that does this one's sweeps and tables of sub-permanents.

        Raises:
            BackendError: there is none. Plans never ask for one unless `methods.can_sweep`.
        """
        raise BackendError(f"the {self.name} engine has no sweep; use backend='auto'.")

    @property
    def threads(self) -> int:
        """The most CPU threads that it may use, or that the host may use on its behalf."""
        return 1

    @property
    @abstractmethod
    def work_per_second(self) -> float:
        """An estimate of its speed in double, in the plans' units of work."""

    @property
    def float_gain(self) -> float:
        """An estimate of how many times faster its sums are in float32 than in double."""
        return 1.0

    def speed(self, float_share: float) -> float:
        """Returns its work per second, for a job of which `float_share` can be done in float32."""
        return self.work_per_second * (
            mixed_gain(float_share, self.float_gain) if self.mixed else 1
        )

    def cards_gain(self, float_share: float) -> float:
        """Returns how many times faster all its GPUs are than the fastest, as `speed` counts."""
        return 1.0

    def seconds(self, workload: Workload) -> float:
        """Returns how long it should take for a job, by the model in workload.py."""
        summing = workload.work / self.speed(workload.float_share)
        return workload.host_seconds / self.threads + summing

    def mark(self, name: str, value: int) -> AbstractContextManager[object]:
        """Returns a context that labels its duration in a profiler. Only the CUDA engine has one.

        `name` is "batch", whose `value` is the number of shots, or "stage", whose `value` is k.
        """
        return _NO_MARK


class HostEngine(Engine):
    """An engine on the CPU. It has the table of sub-permanents, the sweep and Fock states too."""

    methods = HOST_METHODS

    @property
    def host(self) -> HostEngine:
        return self

    @abstractmethod
    def by_table(
        self, stack: Complexes, minors: bool, on_progress: ProgressCallback
    ) -> Complexes | None:
        """Returns the permanents or minors of small matrices, by the table of sub-permanents.

        Args:
            stack: (matrices, k, k) for permanents, or (matrices, k - 1, k) for minors.
            minors: whether the minors are wanted.
            on_progress: is called with the fraction that is done.

        Returns:
            The permanents (matrices, 1) or the minors (matrices, k). It is None if an entry is so
                large or so small that a product could leave the range of a double.
        """

    @abstractmethod
    def gradients_by_table(
        self, stack: Complexes, on_progress: ProgressCallback
    ) -> Complexes | None:
        """Returns dPer/dA for small matrices (matrices, k, k) with k > 1, or None as `by_table`."""

    @abstractmethod
    def sweep(self, sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
        """Returns the values that these sweeps ask for, as `_sums.sweep.by_sweep` defines them."""

    @abstractmethod
    def measure(
        self,
        register: Register,
        cost: Cost,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
    ) -> FinishedShots:
        """Takes trials through the steps of progressive sampling.

        Args:
            register: the steps.
            cost: what one trial is expected to take.
            columns: (trials, n), each photon's column, or -1 for no photon. Neither size is 0.
            draws: the trials' random numbers.
            on_progress: is called with the fraction that is done.

        Returns:
            The shots. The modes of one with fewer than n photons are followed by `NOWHERE`.

        Raises:
            MemoryError: the state of one trial alone exceeds `memory_for_states`.
        """

    @abstractmethod
    def interfere(
        self, stack: Complexes, creation: Creation, on_progress: ProgressCallback
    ) -> Floats:
        """Returns the distribution of identical photons for each matrix, as `_sums.fock` builds it.

        Args:
            stack: (matrices, modes, columns).
            creation: the photons that enter the columns. There is at least one.
            on_progress: is called with the fraction that is done.

        Returns:
            (matrices, states), over the layer of all the photons.
        """

    @abstractmethod
    def interfere_backwards(
        self,
        stack: Complexes,
        creation: Creation,
        cotangents: Floats,
        probabilities: Floats | None,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Returns dL/dRe A + i dL/dIm A for each matrix A of the stack, as `interfere` takes it.

        Args:
            stack, creation, on_progress: as for `interfere`.
            cotangents: (matrices, states), the derivatives of L by the probabilities.
            probabilities: an array of that shape, if the caller wants them too. It is overwritten.
        """

    @abstractmethod
    def add_distinguishable(self, distributions: Floats, photons: int, chances: Floats) -> Floats:
        """Returns distributions after one more distinguishable photon has been sent in.

        Args:
            distributions: (matrices, states), over the layer of `photons` photons.
            photons: the photons so far.
            chances: (matrices, modes), the probability that the new photon goes to each mode.

        Returns:
            (matrices, states), over the next layer.
        """

    @abstractmethod
    def cotangent_of_distributions(
        self, cotangents: Floats, photons: int, chances: Floats
    ) -> Floats:
        """Transposes `add_distinguishable` in its distributions.

        The `cotangents` have the shape of its result.
        """

    @abstractmethod
    def cotangent_of_chances(
        self, cotangents: Floats, photons: int, distributions: Floats, modes: int
    ) -> Floats:
        """Transposes `add_distinguishable` in its chances, and returns (matrices, modes)."""
