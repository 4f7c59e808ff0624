"""What Algorithm B and the permanents ask of an engine. An engine holds no random state."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .._base.stream import draw_levels
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from . import mixed


class Batch(ABC):
    """Shots of equally many photons that go through the stages together."""

    @abstractmethod
    def permute(self) -> None:
        """Shuffles each shot's columns: column i swaps with floor(uniforms[i, 0] * (i + 1))."""

    def fuse(self, stages: int) -> int:
        """May run up to `stages` first stages at once, and returns how many it ran."""
        return 0

    def stage(self, k: int) -> AbstractContextManager[object]:
        """Surrounds stage k, for a profiler."""
        return nullcontext()

    @abstractmethod
    def minors(self, k: int, on_progress: ProgressCallback) -> Any:
        """Returns the (shots, k) minors of stage k, over sqrt(mu) of the modes drawn so far.

        They stay in the engine's own memory and form, for `draw`.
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


class HostBatch(Batch):
    """A batch whose state is NumPy arrays."""

    def __init__(self, columns: Ints, uniforms: Floats, mixed_modes: int | None) -> None:
        self._mixed_modes = mixed_modes  # the number of modes, if the precision is mixed
        self._columns = columns  # the paper's alpha
        self._uniforms = uniforms
        self._modes = np.empty_like(columns)  # the paper's r
        self._probabilities = np.empty(len(columns))

    def minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if self._mixed_modes is None or not mixed.in_float(k, self._mixed_modes):
            return self.exact_minors(k, on_progress)
        minors, errors = self.rough_minors(
            k, mixed.rounding(k, mixed.bunching(self._columns)), on_progress
        )
        if (doubts := self.doubts(k, minors, errors)).any():
            again = copy.copy(self)
            again.keep(doubts)
            minors[doubts] = again.exact_minors(k, on_progress)
        return minors

    @abstractmethod
    def exact_minors(self, k: int, on_progress: ProgressCallback) -> Complexes: ...

    @abstractmethod
    def rough_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        """The minors with their products in float, and their squared errors."""

    @abstractmethod
    def doubts(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        """Whether those errors could change each shot's draw, or spoil its probability."""

    def drawn(self, k: int) -> Ints:
        return self._modes[:, :k]

    def keep(self, wanted: Mask) -> None:
        self._columns, self._uniforms = self._columns[wanted], self._uniforms[wanted]
        self._modes, self._probabilities = self._modes[wanted], self._probabilities[wanted]


class LoadedMatrix(ABC):
    """An experiment's matrix, in an engine's own memory."""

    modes: int

    def most_shots(self, photons: int) -> int:
        """The largest batch, which bounds the memory."""
        return max(1, 2**19 // (photons * (1 + draw_levels(self.modes))))

    @abstractmethod
    def start(self, columns: Ints, uniforms: Floats) -> Batch:
        """Starts a batch, which may write to `columns`.

        Args:
            columns: (shots, n), each photon's column.
            uniforms: (shots, n, 1 + levels).
        """

    @abstractmethod
    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        """Returns Per / sqrt(mu(modes)) for each row of sorted `modes` and of `columns`."""


class Engine(ABC):
    """One way to do the arithmetic.

    Attributes:
        name: its value of ``backend``.
        threads: the most threads that it, or the host on its behalf, may use.
        work_per_second: a guess at its columns times terms, to size the first batch.
        least_batch: the shots that keep it busy, however long they take.
        mixed: whether its long stages are first tried in float.
    """

    name: str
    threads: int
    work_per_second: float
    least_batch = 1
    mixed = False

    @abstractmethod
    def load(self, matrix: Complexes) -> LoadedMatrix:
        """Takes in the (modes, columns) matrix of an experiment."""

    def batch(self, shots: int) -> AbstractContextManager[object]:
        """Surrounds a batch, for a profiler."""
        return nullcontext()

    @abstractmethod
    def sum_terms(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Adds up (prod_i z_i)(prod_j v_j), with v_j = sum_i z_i rows[i, j], over some terms.

        Args:
            rows: a stack (batch, r, k), already scaled.
            orders: z_i runs over the orders[i]-th roots of unity. The first is 1; they ascend.
            terms: numbers in mixed radix with row 1 as the lowest digit; digit d stands for
                exp(2 pi i d / order). A range whose ends are multiples of a long product of the
                first orders is walked in Gray code, and so is fast.
            minors: whether to make k sums, each with one v_j left out.
            on_progress: hears the progress.

        Returns:
            (batch, k) with `minors`, else (batch, 1).
        """

    def sum_roughly(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, on_progress: ProgressCallback
    ) -> Complexes:
        """The minors' sums with the products in float, for columns of norm 1.

        An engine without float gives those of double, as a cluster's worker may have to.

        Returns:
            (batch, k + 1): the sums, and then their energy, which mixed.py defines.
        """
        return np.pad(self.sum_terms(rows, orders, terms, True, on_progress), ((0, 0), (0, 1)))
