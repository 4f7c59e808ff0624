"""What Algorithm B and the permanents ask of an engine. An engine holds no random state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

from .._types import Complexes, Floats, Ints, Tick


class Batch(ABC):
    """Shots of equally many photons that go through the stages together."""

    @abstractmethod
    def permute(self) -> None:
        """Shuffles each shot's columns: column i swaps with floor(uniforms[i, 0] * (i + 1))."""

    def fuse(self, stages: int) -> int:
        """May run up to `stages` first stages at once, and returns how many it ran."""
        return 0

    @abstractmethod
    def minors(self, k: int, tick: Tick) -> Any:
        """Returns the (shots, k) minors of stage k, over sqrt(mu) of the modes drawn so far.

        They are an array in the engine's own memory, for `draw`.
        """

    @abstractmethod
    def draw(self, k: int, minors: Any) -> None:
        """Draws each shot's k-th mode, by uniforms[k - 1, 1:]."""

    @abstractmethod
    def result(self) -> tuple[Ints, Floats]:
        """Returns the sorted modes (shots, n) and their |Per|^2 / mu (shots,)."""


# Starts a batch from each photon's column (shots, n) and the uniforms (shots, n, 1 + levels).
# The batch may write to the columns.
Start: TypeAlias = Callable[[Ints, Floats], Batch]


class Engine(ABC):
    """One way to do the arithmetic.

    Attributes:
        name: its value of ``backend``.
        threads: the most threads that it, or the host on its behalf, may use.
        work_per_second: a cautious guess at its columns times terms, to size the first batch.
        batch_uniforms: the most uniforms in a batch, which bounds the memory.
    """

    name: str
    threads: int
    work_per_second: float
    batch_uniforms: int = 2**19

    @abstractmethod
    def load(self, matrix: Complexes) -> Start:
        """Takes in the (modes, columns) matrix of an experiment."""

    @abstractmethod
    def sum_terms(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, minors: bool, tick: Tick
    ) -> Complexes:
        """Adds up (prod_i z_i)(prod_j v_j), with v_j = sum_i z_i rows[i, j], over some terms.

        Args:
            rows: a stack (batch, r, k), already scaled.
            orders: z_i runs over the orders[i]-th roots of unity. The first is 1; they ascend.
            terms: numbers in mixed radix with row 1 as the lowest digit; digit d stands for
                exp(2 pi i d / order). A range whose ends are multiples of a long product of the
                first orders is walked in Gray code, and so is fast.
            minors: whether to make k sums, each with one v_j left out.
            tick: hears the progress.

        Returns:
            (batch, k) with `minors`, else (batch, 1).
        """
