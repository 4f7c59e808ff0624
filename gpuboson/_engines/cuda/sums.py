"""Cuts sums into launches of a fraction of a second, on one card or with the help of others.

A *problem* is one matrix's sum. A *task* is one chunk of a problem's terms, and a *wave* is the
tasks that one launch does.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from .card import Card, DeviceArray
from .launches import Launches, Wait, interleave, paced
from .sharing import NO_HELPERS, Helpers, SumCost, SumShare, seconds_saved, share_sums

LAUNCH_SECONDS = 0.05  # of one launch, at the card's peak. A display's watchdog allows 2 s.
WAVE_BYTES = 2**28  # the most memory for the partial sums of one wave
_LEAST_SAVED_SECONDS = 0.002  # a sum on which helpers could save less is not worth a wait


class CardSums(ABC):
    """A stack of `count` problems of one shape, on one card.

    Attributes:
        inputs: the arrays on the card that define the problems, by name. Each has `count` equal
            parts, one for each problem.
        totals: (count, width), the sums of the terms launched so far.
        chunk_terms: ranges of terms are best cut at multiples of this.
        launches_per_share: about how many launches a range takes that starts and stops anywhere.
    """

    chunk_terms: int
    launches_per_share = 1

    def __init__(
        self, card: Card, count: int, width: int, float32: bool, **inputs: DeviceArray
    ) -> None:
        self.card, self.count, self.width, self.float32 = card, count, width, float32
        self.inputs = inputs
        self.totals = card.zeros(count * width, np.complex128)

    @property
    @abstractmethod
    def term_instructions(self) -> float:
        """The floating-point instructions of one term."""

    @abstractmethod
    def launch_terms(self, problems: range, terms: range) -> Iterator[float]:
        """Adds these terms of each problem to its totals.

        It yields the fraction that it has launched before each wave, and never waits.
        """

    def launches(self, terms: Sequence[range], helpers: Helpers = NO_HELPERS) -> Launches:
        """Fills `totals`. If the work is long, the `helpers` do shares of it.

        `terms` has one range for each problem, or a single range that covers the terms of them all.
        """
        widest = max(terms, key=len)
        cards, shares = [self.card, *helpers.among(self.float32)], None
        instructions = self.count * len(widest) * self.term_instructions
        if len(cards) > 1 and is_long(self.card, instructions, self.float32, helpers):
            # A helper's inputs go down and up. Two cards' totals go down, and their sum goes up.
            copied = 2 * sum(one.nbytes for one in self.inputs.values()) + 3 * self.totals.nbytes
            cost = SumCost(
                *(self.term_instructions, self.float32, self.chunk_terms),
                *(self.launches_per_share, copied // self.count),
            )
            each = terms if len(terms) == self.count else [widest] * self.count
            shares = share_sums(cards, each, cost)
        if shares:
            yield from self._launch_with_helpers(cards, shares)
        elif widest:
            yield from paced(self.card, self.launch_terms(range(self.count), widest))

    def _launch_with_helpers(self, cards: list[Card], shares: list[SumShare]) -> Launches:
        """Has each card add up its share, and adds the helpers' totals to this card's."""
        yield Wait.until_idle(self.card)
        parts, work = [], [paced(self.card, self._launch_each(shares[0], 0))]
        for card, share in zip(cards[1:], shares[1:], strict=True):
            if share:
                first = min(problems.start for problems, _ in share)
                part = self._copy_on(card, first, max(problems.stop for problems, _ in share))
                parts.append((first, part))
                work.append(paced(card, part._launch_each(share, first)))
        yield from interleave(work)
        for card in [self.card, *(part.card for _, part in parts)]:
            yield Wait.until_idle(card)
        for first, part in parts:
            own = self.totals[first * self.width : (first + part.count) * self.width]
            self.card.overwrite(own, self.card.download(own) + part.card.download(part.totals))

    def _copy_on(self, card: Card, start: int, stop: int) -> CardSums:
        """Returns the problems from `start` to `stop` as a stack on another card."""
        other = copy.copy(self)
        other.card, other.count, other.inputs = card, stop - start, {}
        for name, array in self.inputs.items():
            size = array.size // self.count
            on_host = self.card.download(array[start * size : stop * size])
            other.inputs[name] = card.upload(on_host, array.dtype)
        other.totals = card.zeros(other.count * self.width, np.complex128)
        return other

    def _launch_each(self, share: SumShare, first: int) -> Iterator[float]:
        """Does `launch_terms` for each part of a share, whose problem `first` is this stack's 0."""
        total, before = sum(len(problems) * len(terms) for problems, terms in share), 0
        for problems, terms in share:
            size = len(problems) * len(terms)
            own = range(problems.start - first, problems.stop - first)
            for done in self.launch_terms(own, terms):
                yield (before + done * size) / total
            before += size

    def _tasks_per_launch(self, terms: int) -> int:
        """Returns how many tasks of this many terms take `LAUNCH_SECONDS`."""
        instructions = LAUNCH_SECONDS * self.card.peak(self.float32)
        return max(1, int(instructions / (terms * self.term_instructions)))

    def _allocate_partial_sums(
        self, tasks: int, width: int, dtype: DTypeLike
    ) -> tuple[int, DeviceArray]:
        """Returns how many of these tasks fit in memory at once, and an array for their sums."""
        tasks = max(1, min(tasks, WAVE_BYTES // (width * np.dtype(dtype).itemsize)))
        while True:
            try:
                return tasks, self.card.empty(tasks * width, dtype)
            except MemoryError:
                if tasks == 1:
                    raise
                tasks //= 2


def is_long(card: Card, instructions: float, float32: bool, helpers: Helpers) -> bool:
    """Whether sums of up to this many instructions justify a wait to learn their true length.

    Shorter sums are launched for the worst case, and CUDA blocks with nothing to do end at once.
    """
    return (
        instructions > LAUNCH_SECONDS * card.peak(float32)
        or seconds_saved(card, helpers.among(float32), instructions, float32) > _LEAST_SAVED_SECONDS
    )


def cut_into(whole: range, size: int) -> Iterator[range]:
    """Yields consecutive parts of a range, all of this size except perhaps the last."""
    return (range(at, min(at + size, whole.stop)) for at in range(whole.start, whole.stop, size))
