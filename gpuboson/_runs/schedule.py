"""Decides how long tasks and the pieces of a sum are, so that the workers finish together."""

from __future__ import annotations

import collections
import itertools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._base.progress import no_progress
from .._base.types import Complexes, ProgressCallback
from .._engines.base import Engine

PIECE_SECONDS = 2.0
_DISPATCH_SECONDS = 0.01  # the processor time that Dask spends on a task
_ALIGNMENT = 2**14  # terms, at least: no engine walks a longer range


def task_seconds(unsent: float, slots: int, most: float) -> float:
    """How long the next task should be, where one slot would need `unsent` seconds for the rest.

    Tasks shrink towards the end. A slot holds two, which must not exceed its share; and the
    shortest must not wait for the scheduler, or lose much of their time to it.
    """
    return min(most, max(unsent / (3 * slots - 2), _DISPATCH_SECONDS * max(10, slots)))


@dataclass(frozen=True)
class Piece:
    rows: Complexes
    orders: tuple[int, ...]
    kind: str  # "permanent", "minors" or "rough"
    terms: range
    name: str = ""  # of its sum's checkpoint

    @property
    def work(self) -> int:
        return len(self.terms) * len(self.rows) * int(self.rows.shape[2])

    def sum_on(self, engine: Engine, on_progress: ProgressCallback = no_progress) -> Complexes:
        if self.kind == "rough":
            return engine.sum_roughly(self.rows, self.orders, self.terms, on_progress)
        return engine.sum_terms(
            self.rows, self.orders, self.terms, self.kind == "minors", on_progress
        )

    def head(self, work: float) -> Piece:
        """Its first terms, never none: about `work`, cut where the engines stay fast."""
        products = itertools.accumulate(self.orders, operator.mul)
        unit = next((product for product in products if product >= _ALIGNMENT), len(self.terms))
        units = round(work / self.work * len(self.terms) / unit)
        return replace(self, terms=self.terms[: max(1, units) * unit])

    def after(self, count: int) -> Piece:
        return replace(self, terms=self.terms[count:])


@dataclass(frozen=True)
class Summed:
    """The `value` of a piece's first `count` terms."""

    count: int
    value: Complexes
    seconds: float


@dataclass
class Pace:
    """The pieces that run at once, and the speed of one of them, which is at first a guess."""

    slots: int
    work_per_second: float

    @property
    def total(self) -> float:
        return self.slots * self.work_per_second


class Schedule:
    """Hands out pieces of `gaps`, and takes back the terms that a slow worker did not reach."""

    def __init__(self, gaps: Iterable[Piece], pace: Pace) -> None:
        self._unsent, self._pace = collections.deque(gaps), pace
        self._unsent_work = sum(gap.work for gap in self._unsent)

    def take(self) -> Piece | None:
        if not self._unsent:
            return None
        rate = self._pace.work_per_second
        seconds = task_seconds(self._unsent_work / rate, self._pace.slots, PIECE_SECONDS)
        gap = self._unsent.popleft()
        piece = gap.head(rate * seconds)
        self._unsent_work -= gap.work
        self._put_back(gap.after(len(piece.terms)))
        return piece

    def hear(self, piece: Piece, summed: Summed) -> None:
        self._put_back(rest := piece.after(summed.count))
        if summed.seconds > _DISPATCH_SECONDS / 2:
            rate = (piece.work - rest.work) / summed.seconds
            self._pace.work_per_second += (rate - self._pace.work_per_second) / 4

    def _put_back(self, piece: Piece) -> None:
        if piece.terms:
            self._unsent.appendleft(piece)
            self._unsent_work += piece.work
