"""Chooses the lengths of tasks and pieces, so that all the workers finish at the same time."""

from __future__ import annotations

import collections
from collections.abc import Iterable
from dataclasses import dataclass, replace

from .._base.types import Complexes
from .._engines.base import Engine, mixed_gain
from .._sums.plan import Sum, first_piece, sum_work

PIECE_SECONDS = 2.0  # the intended length of a piece
_DISPATCH_SECONDS = 0.01  # the processor time that Dask spends on a task


def task_seconds(unsent: float, slots: int, most: float) -> float:
    """Returns how long the next task should take.

    Tasks shrink towards the end, because the two tasks that a slot holds must not exceed its share
    of the remaining work. But they stay long enough for the scheduler to keep up, and for its
    overhead to be small.

    Args:
        unsent: the seconds that one slot would need for all the work that is not yet sent.
        slots: how many tasks run at once.
        most: the longest that a task may take.
    """
    return min(most, max(unsent / (3 * slots - 2), _DISPATCH_SECONDS * max(10, slots)))


@dataclass(frozen=True)
class Piece:
    """A range of terms of a long sum.

    Its `work` is that of a sum in double precision that would take equally long.

    Attributes:
        sum: the terms.
        name: the name of the whole sum's checkpoint.
        float_gain: how many times faster the workers are in float32 than in double.
    """

    sum: Sum
    name: str = ""
    float_gain: float = 1.0

    @property
    def terms(self) -> range:
        return self.sum.terms

    @property
    def work(self) -> float:
        return sum_work(self.sum) / self._gain

    @property
    def _gain(self) -> float:
        return self.float_gain if self.sum.kind.float32 else 1.0

    def first(self, work: float) -> Piece:
        """Returns its first terms, with about this much `work`. There is at least one."""
        return replace(self, sum=first_piece(self.sum, work * self._gain))

    def after(self, count: int) -> Piece:
        """Returns all but its first `count` terms."""
        return self.over(self.terms[count:])

    def over(self, terms: range) -> Piece:
        """Returns the piece of the same sum that has these terms."""
        return replace(self, sum=self.sum.over(terms))


@dataclass(frozen=True)
class PieceResult:
    """The `value` of a piece's first `count` terms, and the `seconds` that they took."""

    count: int
    value: Complexes
    seconds: float


@dataclass
class Pace:
    """How fast the workers are.

    Attributes:
        slots: how many pieces they sum at once.
        work_per_second: the speed of one slot in double precision. It starts as a guess, and is
            then updated from the results.
        float_gain: how many times faster they are in float32. It is 1 without mixed precision.
    """

    slots: int
    work_per_second: float
    float_gain: float = 1.0

    @classmethod
    def of(cls, engine: Engine) -> Pace:
        """Returns the first guess for a single slot with this engine."""
        return cls(1, engine.work_per_second, engine.float_gain if engine.mixed else 1.0)

    @property
    def total(self) -> float:
        """The work per second of all slots together, in double precision."""
        return self.slots * self.work_per_second

    def in_double(self, work: float, float_share: float) -> float:
        """Returns the work in double that takes as long as `work` with this share in float32."""
        return work / mixed_gain(float_share, self.float_gain)


class Schedule:
    """Cuts `gaps`, the unfinished ranges of some sums, into pieces for the workers.

    It takes back the terms that a slow worker did not reach.
    """

    def __init__(self, gaps: Iterable[Piece], pace: Pace) -> None:
        self._unsent = collections.deque(gaps)
        self._pace = pace
        self._unsent_work = sum(gap.work for gap in self._unsent)

    def take(self) -> Piece | None:
        """Returns the next piece, or None if all terms are handed out."""
        if not self._unsent:
            return None
        rate = self._pace.work_per_second
        seconds = task_seconds(self._unsent_work / rate, self._pace.slots, PIECE_SECONDS)
        gap = self._unsent.popleft()
        piece = gap.first(rate * seconds)
        self._unsent_work -= gap.work
        self._put_back(gap.after(len(piece.terms)))
        return piece

    def record(self, piece: Piece, result: PieceResult) -> None:
        """Takes back the terms that were not reached, and updates the pace."""
        rest = piece.after(result.count)
        self._put_back(rest)
        if result.seconds > _DISPATCH_SECONDS / 2:
            rate = (piece.work - rest.work) / result.seconds
            self._pace.work_per_second += (rate - self._pace.work_per_second) / 4

    def _put_back(self, piece: Piece) -> None:
        if piece.terms:
            self._unsent.appendleft(piece)
            self._unsent_work += piece.work
