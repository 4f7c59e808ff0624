"""Cuts sums into launches of a fraction of a second, and shares them among several cards.

A *problem* is one matrix's sum. A *task* is one chunk of a problem's terms, and a *wave* is the
tasks that one launch does.
"""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from ..._base.types import ProgressCallback
from .card import Card, DeviceArray

LAUNCH_SECONDS = 0.05  # of one launch, at the card's peak. A display's watchdog allows 2 s.
WAVE_BYTES = 2**28  # the most memory for the partial sums of one wave
# With at least this many problems per card, each card gets whole problems. Fewer would divide
# unevenly, so each problem's terms are split among the cards instead.
PROBLEMS_TO_SHARE = 8

# A generator that launches kernels as it is iterated. Around any wait for a card, it yields the
# fraction that it has launched. The caller can then report progress, or serve another card.
Launches = Iterator[float]

Item = TypeVar("Item")


class CardSums(ABC):
    """A stack of `count` problems of one shape, on one card.

    Attributes:
        inputs: the arrays on the card that define the problems, by name.
        totals: (count, width), the sums of the terms launched so far.
        chunk_terms: ranges of terms are best cut at multiples of this.
    """

    chunk_terms: int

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
    def launch_terms(self, problems: range, terms: range) -> Launches:
        """Adds these terms of each problem to its totals."""

    def launches(self, terms: Sequence[range], helpers: Sequence[Card] = ()) -> Launches:
        """Fills `totals`. If the work is long, each of the `helpers` cards does a share of it.

        `terms` has one range for each problem, or a single range that covers the terms of them all.
        """
        widest = max(terms, key=len)
        instructions = self.count * len(widest) * self.term_instructions
        if not helpers or not is_long(self.card, instructions, self.float32, helpers):
            if widest:
                yield from self.launch_terms(range(self.count), widest)
            return

        cards = [self.card, *helpers]
        if self.count >= PROBLEMS_TO_SHARE * len(cards):
            shares = [[(own, widest)] for own in split_by_speed(self.count, cards, self.float32)]
        else:
            each = terms if len(terms) == self.count else [widest] * self.count
            cuts = [self._cut(own, cards) for own in each]
            shares = [
                [(range(p, p + 1), cut[i]) for p, cut in enumerate(cuts)] for i in range(len(cards))
            ]
        parts = [self, *map(self._copy_on, helpers)]
        yield from interleave(map(CardSums._launch_each, parts, shares))
        totals = np.sum([part.card.download(part.totals) for part in parts], axis=0)
        self.totals = self.card.upload(totals, np.complex128)

    def _cut(self, terms: range, cards: Sequence[Card]) -> list[range]:
        """Returns a share of these terms for each card."""
        unit = self.chunk_terms
        shares = split_by_speed(-(-len(terms) // unit), cards, self.float32)
        return [terms[own.start * unit : own.stop * unit] for own in shares]

    def _copy_on(self, card: Card) -> CardSums:
        other = copy.copy(self)
        other.card = card
        other.inputs = {
            name: card.upload(self.card.download(array), array.dtype)
            for name, array in self.inputs.items()
        }
        other.totals = card.zeros(self.totals.size, np.complex128)
        return other

    def _launch_each(self, work: list[tuple[range, range]]) -> Launches:
        """Launches several pairs of problems and terms, one after another."""
        sizes = [len(problems) * len(terms) for problems, terms in work]
        done = 0
        for pair, size in zip(work, sizes, strict=True):
            if size:
                ends = done / sum(sizes), (done + size) / sum(sizes)
                yield from with_progress_between(self.launch_terms(*pair), *ends)
                done += size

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


def is_long(card: Card, instructions: float, float32: bool, helpers: Sequence[Card]) -> bool:
    """Whether sums of up to this many instructions justify a wait to learn their true length.

    Shorter sums are launched for the worst case, and CUDA blocks with nothing to do end at once.
    """
    return instructions > LAUNCH_SECONDS * card.peak(float32) / (4 if helpers else 1)


def paced(card: Card, waves: Iterable[Item]) -> Iterator[Item]:
    """Yields the waves, waiting so that at most two are in flight.

    Two keep the card busy. More would delay the response to Ctrl-C.
    """
    previous = None
    for number, wave in enumerate(waves):
        if previous is not None:
            card.wait(previous)
        previous = card.event() if number else None
        yield wave


def cut_into(whole: range, size: int) -> Iterator[range]:
    """Yields consecutive parts of a range, all of this size except perhaps the last."""
    return (range(at, min(at + size, whole.stop)) for at in range(whole.start, whole.stop, size))


def split_by_speed(count: int, cards: Sequence[Card], float32: bool = False) -> list[range]:
    """Splits range(count) among the cards, in proportion to their speeds."""
    speeds = list(itertools.accumulate((round(card.peak(float32)) for card in cards), initial=0))
    ends = [count * speed // speeds[-1] for speed in speeds]
    return [range(start, stop) for start, stop in itertools.pairwise(ends)]


def with_progress_between(launches: Launches, start: float, stop: float) -> Launches:
    """Rescales the progress that some launches yield, to run from `start` to `stop`."""
    return (start + done * (stop - start) for done in launches)


def interleave(launches: Iterable[Launches]) -> Launches:
    """Takes turns among the cards' launches. A launch returns at once, so they run in parallel."""
    for fractions in itertools.zip_longest(*launches, fillvalue=1.0):
        yield min(fractions)


def finish(launches: Launches, on_progress: ProgressCallback) -> None:
    """Runs the launches to their end, and reports their progress."""
    for done in launches:
        on_progress(done)
