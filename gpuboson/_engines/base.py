"""The interface of an engine: what the sampling algorithms and the exact results ask of one.

An engine does the arithmetic that a plan from `_sums` prescribes. It holds no random state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from .._base.errors import BackendError
from .._base.stream import Draws
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._sums.methods import HOST_METHODS, Methods
from .._sums.plan import ShotPlan, Sum
from .._sums.scaled import ScaledValues
from .._sums.sweep import Sweeps

Minors = TypeVar("Minors")
AddUp: TypeAlias = Callable[[Sum, ProgressCallback], Complexes]  # does `Engine.add_up`

_NO_MARK = nullcontext()


def mixed_gain(float_share: float, float_gain: float) -> float:
    """Returns a job's speed-up if the fraction `float_share` of it is `float_gain` times faster."""
    return 1 / (1 - float_share + float_share / float_gain)


class ConsecutiveShots(NamedTuple):
    """The first attempts at a range of shots. An engine can make their uniforms from this alone.

    Attributes:
        seed: that of their random stream.
        numbers: their shot numbers.
        upcoming: how many of the shots that follow them the caller will also ask for, with the same
            input. An engine may begin those early.
    """

    seed: int
    numbers: range
    upcoming: int = 0

    def part(self, which: slice) -> ConsecutiveShots:
        """Returns some of the shots, in a row. Those after them count as upcoming."""
        numbers = self.numbers[which]
        return ConsecutiveShots(
            self.seed, numbers, self.upcoming + self.numbers.stop - numbers.stop
        )


# The random numbers of a batch: its uniforms, (shots, n, 1 + levels), as docs/random-stream.md
# defines them, or the trials whose uniforms they are.
Randomness: TypeAlias = Floats | Draws | ConsecutiveShots


def part_of(randomness: Randomness, which: slice) -> Randomness:
    """Returns the random numbers of some of a batch's shots."""
    return randomness.part(which) if isinstance(randomness, ConsecutiveShots) else randomness[which]


class FinishedShots(NamedTuple):
    """Shots that have been through all their stages.

    Attributes:
        modes: (shots, n), each photon's output mode, sorted.
        probabilities: (shots,), |Per|^2 / mu(modes).
    """

    modes: Ints
    probabilities: Floats


class Batch(ABC, Generic[Minors]):
    """Shots of equally many photons that go through the stages of Algorithm B together.

    `Minors` is the form in which the engine hands a stage's minors from `minors` to `draw`.

    Attributes:
        head_start: how many stages `LoadedMatrix.start` has run. If any, it has also permuted.
    """

    head_start = 0

    @abstractmethod
    def permute(self) -> None:
        """Shuffles each shot's columns: column i swaps with floor(uniforms[i, 0] * (i + 1))."""

    @abstractmethod
    def minors(self, k: int, on_progress: ProgressCallback) -> Minors:
        """Computes each shot's k minors of stage k, divided by sqrt(mu) of its modes so far.

        The minors of a swept stage lack a further common factor, on which no draw depends.
        """

    @abstractmethod
    def draw(self, k: int, minors: Minors) -> None:
        """Draws each shot's k-th mode from these minors, with its uniforms[k - 1, 1:]."""

    @abstractmethod
    def drawn(self, k: int) -> Ints:
        """Returns the k modes that each shot has drawn so far, (shots, k), in any order."""

    @abstractmethod
    def keep(self, wanted: Mask) -> None:
        """Drops from the batch the shots at which `wanted` is false."""

    @abstractmethod
    def result(self) -> FinishedShots:
        """Returns the shots that are still in the batch, after its last stage."""


class LoadedMatrix(ABC):
    """An experiment's matrix, in an engine's own memory and layout."""

    @abstractmethod
    def most_shots(self, plan: ShotPlan) -> int:
        """Returns the size of the largest batch that the engine takes, for its memory or time."""

    @abstractmethod
    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> Batch[Any] | FinishedShots:
        """Starts a batch, and may run its first stages in the same call.

        Short stages cost less than the calls that would run them one by one, so an engine may take
        a head start.

        Args:
            plan: how each shot is summed.
            columns: (shots, n), each photon's column, which the batch may overwrite. With
                `ConsecutiveShots` it is (n,), the same for all shots.
            randomness: the shots' random numbers.
            head_start: how many stages the caller has no need to see. If it is 0, the engine runs
                none. Otherwise it may run more, where that is quicker than to stop.

        Returns:
            The batch, or its shots if they are `ConsecutiveShots` that the engine has finished.
        """

    @abstractmethod
    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        """Returns Per / sqrt(mu(modes)), (count,), for sorted `modes` and `columns` (count, n)."""


class Engine(ABC):
    """The arithmetic, on one kind of hardware.

    Attributes:
        name: its value of ``backend``.
        methods: the summation methods that plans may ask of it.
        mixed: whether its long sums are first tried in float32.
        least_batch: the fewest shots that keep it busy, however long they take.
    """

    name: str
    methods: Methods
    mixed = False
    least_batch = 1

    @abstractmethod
    def load(self, matrix: Complexes) -> LoadedMatrix:
        """Returns the (modes, columns) matrix of an experiment, ready for its shots."""

    @abstractmethod
    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        """Adds up a range of terms of Glynn's formula. Returns (matrices, wanted.width).

        An engine without float32 computes in double instead, and gives 0 for the sum of squares
        that goes with float32 minors. A worker of a cluster may have to do that.
        """

    @property
    def host(self) -> HostEngine:
        """What does this engine's sweeps and tables. Plans ask for none unless `methods` allows."""
        raise BackendError(f"the {self.name} engine has no sweep; use backend='auto'.")

    @property
    def threads(self) -> int:
        """The most threads that it may use, or that the host may use on its behalf."""
        return 1

    @property
    @abstractmethod
    def work_per_second(self) -> float:
        """A guess at its speed in double, in the plans' units of work."""

    @property
    def float_gain(self) -> float:
        """A guess at how many times faster its sums are in float32."""
        return 1.0

    def speed(self, float_share: float) -> float:
        """Returns its work per second, if mixed precision does this share of a job in float32."""
        return self.work_per_second * (
            mixed_gain(float_share, self.float_gain) if self.mixed else 1
        )

    def mark(self, name: str, value: int) -> AbstractContextManager[object]:
        """Returns a context that shows a profiler a "batch" of so many shots, or a "stage"."""
        return _NO_MARK


class HostEngine(Engine):
    """An engine on the CPU. It also has the table of sub-permanents and the sweep."""

    methods = HOST_METHODS

    @property
    def host(self) -> HostEngine:
        return self

    @abstractmethod
    def by_table(
        self, stack: Complexes, minors: bool, on_progress: ProgressCallback
    ) -> Complexes | None:
        """Returns the permanents (matrices, 1) or the minors (matrices, k) of small matrices.

        It returns None if an entry is so large or so small that a product could leave the range
        of a double.
        """

    @abstractmethod
    def sweep(self, sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
        """Returns the values that these sweeps ask for, as `_sums.sweep.by_sweep` defines them."""
