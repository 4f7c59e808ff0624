"""Cuts sums into chunks, and the chunks into launches of a fraction of a second."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._base.types import Ints, ProgressCallback
from .card import Card, DeviceArray
from .layouts import BLOCK_WARPS, WARP, Layout

LAUNCH_SECONDS = 0.05  # at the card's peak; a display's watchdog allows 2 s
WAVE_BYTES = 2**26  # of partial sums, between one launch and the second pass

# Launches kernels as it is iterated. Whenever it has waited, it yields the fraction launched.
Launches = Iterator[float]


@dataclass
class CardSums:
    """Equally wide sums on one card, laid out as walk.cu describes."""

    card: Card
    layout: Layout
    count: int
    stride: int
    rows: DeviceArray
    orders: DeviceArray
    terms: range  # wanted of each; it may reach past the last of some

    def __post_init__(self) -> None:
        self.totals = self.card.zeros(self.count * (self.layout.results + 1), np.complex128)

    def launches(self, helpers: Sequence[Card] = (), orders: Ints | None = None) -> Launches:
        """Fills `totals`, with a share for each of the `helpers` if the work is long."""
        if self.terms.stop - self.terms.start <= self.layout.chunk_terms(1):
            yield from self._one_warp_each()
            return
        # Collisions decide the lengths, so the host asks for them: once for the whole batch.
        if orders is None:
            orders = self.card.download(self.orders).reshape(self.count, self.stride)
        lengths = (
            np.minimum(orders.prod(axis=1, dtype=np.int64), self.terms.stop) - self.terms.start
        )
        chunks = -(-lengths // self.layout.chunk_terms(BLOCK_WARPS))
        first_chunks = np.concatenate([[0], np.cumsum(chunks)])
        signs = int(np.count_nonzero(orders == 2, axis=1).min())
        term_cost = self.layout.instructions(self.stride, signs)
        chunk_cost = self.layout.chunk_terms(BLOCK_WARPS) * term_cost
        if not helpers or first_chunks[-1] <= self._tasks_a_launch(chunk_cost) // 4:
            yield from self._waves(first_chunks, range(first_chunks[-1]), chunk_cost)
            return

        layout = self.layout
        rows = self.card.download(self.rows)
        parts = [self] + [
            replace(
                self,
                card=card,
                rows=card.upload(rows, layout.dtype),
                orders=card.upload(orders, np.int32),
            )
            for card in helpers
        ]
        shares = share(int(first_chunks[-1]), [part.card for part in parts], layout.single)
        yield from together(
            part._waves(first_chunks, tasks, chunk_cost)
            for part, tasks in zip(parts, shares, strict=True)
        )
        totals = np.sum([part.card.download(part.totals) for part in parts], axis=0)
        self.totals = self.card.upload(totals, np.complex128)

    def _tasks_a_launch(self, instructions: float) -> int:
        """Returns how many tasks of this many instructions take `LAUNCH_SECONDS`."""
        return max(1, int(LAUNCH_SECONDS * self.card.peak(self.layout.single) / instructions))

    def _one_warp_each(self) -> Launches:
        """Blocks span the sums, and nothing is read back."""
        terms = max(len(self.terms), WARP)
        signs = self.stride - 1 if terms >= 2 ** (self.stride - 1) else 0
        size = self._tasks_a_launch(terms * self.layout.instructions(self.stride, signs))
        unread = self.card.empty(1, np.int64)
        for wave in _paced(self.card, range(self.count), size):
            self._walk(unread, wave, 1, self.totals, wave.start)
            yield wave.start / self.count

    def _waves(self, first_chunks: NDArray[np.int64], tasks: range, chunk_cost: float) -> Launches:
        """Each block sums one chunk, and a second pass adds the blocks' sums."""
        width = self.layout.results + 1
        size = max(1, min(self._tasks_a_launch(chunk_cost), WAVE_BYTES // (16 * width), len(tasks)))
        on_card = self.card.upload(first_chunks, np.int64)
        while True:
            try:
                partial = self.card.empty(size * width, np.complex128)
                break
            except MemoryError:
                if size == 1:
                    raise
                size //= 2
        for wave in _paced(self.card, tasks, size):
            self._walk(on_card, wave, BLOCK_WARPS, partial, 0)
            first, last = np.searchsorted(first_chunks, [wave[0], wave[-1]], "right").tolist()
            problems = last - first + 1
            self.card.launch(
                "walk.cu",
                "add_chunks",
                problems * width * WARP,
                *(partial, on_card, np.int64(wave.start), np.int64(wave.stop)),
                *(first - 1, problems, width, self.totals),
            )
            yield (wave.start - tasks.start) / len(tasks)

    def _walk(
        self, first_chunks: DeviceArray, wave: range, warps: int, out: DeviceArray, first_out: int
    ) -> None:
        """Launches the tasks of one wave, with `warps` warps for each."""
        layout = self.layout
        self.card.launch(
            "walk.cu",
            layout.kernel,
            len(wave) * warps * WARP,
            *(self.rows, self.orders, self.stride, self.card.roots(layout.dtype)),
            *(first_chunks, self.count, np.int64(wave.start), len(wave)),
            *(np.uint64(self.terms.start), np.uint64(self.terms.stop)),
            *(np.uint64(layout.chunk_terms(warps)), warps, out, first_out),
            shared=layout.shared_bytes,
        )


def _paced(card: Card, tasks: range, size: int) -> Iterator[range]:
    """Cuts `tasks` into waves, and keeps two in flight: the card is busy, Ctrl-C is heard."""
    previous = None
    for start in range(0, len(tasks), size):
        if previous is not None:
            card.wait(previous)
        previous = card.event() if start else None
        yield tasks[start : start + size]


def share(count: int, cards: Sequence[Card], single: bool = False) -> list[range]:
    """Splits range(count) among the cards by their speed."""
    speeds = list(itertools.accumulate((round(card.peak(single)) for card in cards), initial=0))
    ends = [count * speed // speeds[-1] for speed in speeds]
    return [range(start, stop) for start, stop in itertools.pairwise(ends)]


def together(launches: Iterable[Launches]) -> Launches:
    """Takes turns among the cards' work. A launch returns at once, so they run side by side."""
    for fractions in itertools.zip_longest(*launches, fillvalue=1.0):
        yield min(fractions)


def finish(launches: Launches, on_progress: ProgressCallback) -> None:
    """Runs the launches to their end, and reports their progress."""
    for done in launches:
        on_progress(done)
