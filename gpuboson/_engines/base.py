"""What Algorithm B and the permanents ask of an engine.

An engine carries out a plan from `_sums.plan`. It holds no random state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .._base.errors import BackendError
from .._base.stream import Draws
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._sums.plan import ShotPlan, Sum
from .._sums.scaled import ScaledValues
from .._sums.sweep import Sweeps


def mixed_gain(float_share: float, float_gain: float) -> float:
    """Returns how many times faster a job is if this share of it gains so much in float."""
    return 1 / (1 - float_share + float_share / float_gain)


class Batch(ABC):
    """Shots of equally many photons that go through the stages together."""

    @abstractmethod
    def permute(self) -> None:
        """Shuffles each shot's columns: column i swaps with floor(uniforms[i, 0] * (i + 1))."""

    def run_first_stages(self, unwatched: int) -> int:
        """May run some first stages in one call. Returns how many it ran.

        Past the `unwatched` ones, post-selection may stop trials. An engine goes further only if
        that is quicker than to let it.
        """
        return 0

    def stage(self, k: int) -> AbstractContextManager[object]:
        """Surrounds stage k, for a profiler."""
        return nullcontext()

    @abstractmethod
    def minors(self, k: int, on_progress: ProgressCallback) -> Any:
        """Returns the (shots, k) minors of stage k, over sqrt(mu) of the modes drawn so far.

        They stay in the engine's own memory and form, for `draw`. Those of a swept stage lack a
        further factor, which no draw depends on.
        """

    @abstractmethod
    def draw(self, k: int, minors: Any) -> None:
        """Draws each shot's k-th mode, by uniforms[k - 1, 1:]."""

    @abstractmethod
    def drawn(self, k: int) -> Ints:
        """Returns the k modes drawn so far, (shots, k), in any order."""

    @abstractmethod
    def keep(self, wanted: Mask) -> None:
        """Drops the other shots from the batch."""

    @abstractmethod
    def result(self) -> tuple[Ints, Floats]:
        """Returns the sorted modes (shots, n) and their |Per|^2 / mu (shots,)."""


class LoadedMatrix(ABC):
    """An experiment's matrix, in an engine's own memory and layout."""

    @abstractmethod
    def most_shots(self, plan: ShotPlan) -> int:
        """Returns the size of the largest batch that fits the engine's memory."""

    @abstractmethod
    def start(self, plan: ShotPlan, columns: Ints, uniforms: Floats) -> Batch:
        """Returns a batch of shots before their first stage.

        Args:
            plan: how each of them is summed.
            columns: (shots, n), each photon's column. The batch may write to it.
            uniforms: (shots, n, 1 + levels), as docs/random-stream.md defines them.
        """

    def start_trials(self, plan: ShotPlan, columns: Ints, draws: Draws) -> Batch:
        """Does `start` with the uniforms of these trials, which an engine may make itself."""
        return self.start(plan, columns, draws.stage_uniforms(plan.photons, plan.outline.modes))

    def whole_shots(
        self, plan: ShotPlan, columns: Ints, seed: int, shots: range, later: int = 0
    ) -> tuple[Ints, Floats] | None:
        """May make plain shots of one input in a single call, with their uniforms.

        Args:
            plan: how each is summed.
            columns: (n,), each photon's column.
            seed, shots: their stream, and their numbers in it.
            later: how many of the following shots the caller will ask for. An engine may start
                on them.

        Returns:
            What `Batch.result` would, or None if the shots must go through `start`.
        """
        return None

    @abstractmethod
    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        """Returns Per / sqrt(mu(modes)) for each row of sorted `modes` and of `columns`."""


class Engine(ABC):
    """The arithmetic, on one kind of hardware.

    Attributes:
        name: its value of ``backend``.
        mixed: whether its long stages are first tried in float.
        can_sweep: whether it has `sweep` and `by_table`. No plan asks another engine for them.
        least_batch: the shots that keep it busy, however long they take.
    """

    name: str
    mixed = False
    can_sweep = False
    least_batch = 1

    @property
    def threads(self) -> int:
        """The most threads that it, or the host on its behalf, may use."""
        return 1

    @property
    @abstractmethod
    def work_per_second(self) -> float:
        """A guess at its speed in double, in the plan's units of work."""

    @property
    def float_gain(self) -> float:
        """A guess at how many times faster its sums are in float."""
        return 1.0

    def speed(self, float_share: float) -> float:
        """Returns its work a second on a job of which mixed precision does this share in float."""
        return self.work_per_second * (
            mixed_gain(float_share, self.float_gain) if self.mixed else 1
        )

    @abstractmethod
    def load(self, matrix: Complexes) -> LoadedMatrix:
        """Takes in the (modes, columns) matrix of an experiment."""

    def batch(self, shots: int) -> AbstractContextManager[object]:
        """Surrounds a batch, for a profiler."""
        return nullcontext()

    @abstractmethod
    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        """Returns the sum of the terms for each matrix of their stack, (batch, wanted.width).

        An engine without float gives double where float is wanted, with an energy of 0 for the
        minors. A cluster's worker may have to.
        """

    def by_table(
        self, stack: Complexes, minors: bool, on_progress: ProgressCallback
    ) -> Complexes | None:
        """Returns what `_sums.table.by_table` does. An engine without a table returns None."""
        return None

    def sweep(self, sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
        """Returns what `_sums.sweep.by_sweep` does."""
        raise BackendError(f"the {self.name} engine has no sweep; use backend='auto'.")
