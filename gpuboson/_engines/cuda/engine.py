"""The engine: shares work among the cards."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from ..._base.types import Complexes, Floats, Ints, ProgressCallback
from ..base import Engine, LoadedMatrix
from .batch import CardMatrix, CardShots, CudaBatch
from .card import Card
from .layouts import Layout
from .marks import mark
from .sums import CardSums, finish, share, together

BATCH_BYTES = 2**29  # on each card, at most: more would fill it no better
SHOTS_TO_SHARE = 8  # for each card. Fewer would share out unevenly, so their sums are split.


class CudaEngine(Engine):
    name = "cuda"

    def __init__(self, cards: list[Card], threads: int, mixed: bool = False) -> None:
        self.cards, self.threads, self.mixed = cards, threads, mixed
        self.work_per_second = 0.5 * sum(card.peak(mixed) for card in cards) / 14

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return CudaMatrix([CardMatrix(card, matrix, self.mixed) for card in self.cards])

    def batch(self, shots: int) -> AbstractContextManager[object]:
        return mark("batch", shots)

    def sum_terms(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        k = rows.shape[2]
        return self._totals(rows, orders, terms, Layout.of(k, minors), on_progress)[
            :, : k if minors else 1
        ]

    def sum_roughly(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, on_progress: ProgressCallback
    ) -> Complexes:
        k = rows.shape[2]
        return self._totals(rows, orders, terms, Layout.of(k, single=True), on_progress)[
            :, [*range(k), -1]
        ]

    def _totals(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        layout: Layout,
        on_progress: ProgressCallback,
    ) -> Complexes:
        count, height, k = rows.shape
        padded = np.zeros((count, height, layout.width), np.complex128)
        padded[:, 0], padded[:, :, :k] = 1, rows
        all_orders = np.tile(np.array(orders, np.int32), (count, 1))
        card, *helpers = self.cards
        with mark("minors", k):
            on_card = card.upload(padded, layout.dtype), card.upload(all_orders, np.int32)
            sums = CardSums(card, layout, count, height, *on_card, terms)
            finish(sums.work(helpers, all_orders), on_progress)
            return card.download(sums.totals).reshape(count, -1)


class CudaMatrix(LoadedMatrix):
    def __init__(self, matrices: list[CardMatrix]) -> None:
        self._matrices, self.modes = matrices, matrices[0].modes
        self._cards = [matrix.card for matrix in matrices]

    def most_shots(self, photons: int) -> int:
        room = min(BATCH_BYTES, *(card.free_bytes() // 2 for card in self._cards))
        first = self._matrices[0]
        # A draw is one launch, which this keeps short however many the modes.
        drawn = min(card.peak() for card in self._cards) / (400 * photons * first.modes)
        return max(1, int(min(room // first.bytes_a_shot(photons), drawn))) * len(self._cards)

    def start(self, columns: Ints, uniforms: Floats) -> CudaBatch:
        parts = self._deal(columns)
        for part, shots in parts:
            part.start(uniforms[shots])
        return CudaBatch([part for part, _ in parts])

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        parts = self._deal(columns)
        finish(together(part.permanents(modes[shots]) for part, shots in parts), on_progress)
        return np.concatenate([part.read_minors()[:, 0] for part, _ in parts])

    def _deal(self, columns: Ints) -> list[tuple[CardShots, slice]]:
        if len(columns) < SHOTS_TO_SHARE * len(self._cards):
            return [(CardShots(self._matrices[0], columns, self._cards[1:]), slice(None))]
        shares = [slice(own.start, own.stop) for own in share(len(columns), self._cards)]
        return [
            (CardShots(matrix, columns[shots]), shots)
            for matrix, shots in zip(self._matrices, shares, strict=True)
            if shots.stop > shots.start
        ]
