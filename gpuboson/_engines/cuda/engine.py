"""The CUDA engine, which shares its work among the cards."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np

from ..._base import native
from ..._base.types import Complexes, Floats, Ints, ProgressCallback
from ..._sums.plan import ShotPlan, Sum
from ..._sums.row_signs import Kind
from ..base import Engine, LoadedMatrix
from ..cpu import CpuEngine
from ..numpy_engine import NumpyEngine
from .batch import CardMatrix, CardShots, CudaBatch
from .card import Card
from .layouts import Layout
from .marks import mark
from .sums import CardSums, finish, share, together

BATCH_BYTES = 2**29  # on each card, at most: more would fill it no better
SHOTS_TO_SHARE = 8  # for each card. Fewer would share out unevenly, so their sums are split.


class CudaEngine(Engine):
    """Runs on these `cards`. The host makes the uniforms, on up to `threads` threads."""

    name = "cuda"

    def __init__(self, cards: list[Card], threads: int, mixed: bool = False) -> None:
        self.cards = cards
        self._threads = threads
        self.mixed = mixed

    @property
    def threads(self) -> int:
        return self._threads

    @property
    def work_per_second(self) -> float:
        """Half of the cards' peak, at 14 instructions for each column of a term."""
        return 0.5 * sum(card.peak(self.mixed) for card in self.cards) / 14

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return CudaMatrix([CardMatrix(card, matrix, self.mixed) for card in self.cards])

    def batch(self, shots: int) -> AbstractContextManager[object]:
        return mark("batch", shots)

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        if wanted.kind.is_moments:  # a cluster's pieces are planned for its first worker's engine
            host = NumpyEngine() if native.module is None else CpuEngine(self._threads)
            return host.add_up(wanted, on_progress)
        k = wanted.columns
        in_float = wanted.kind is Kind.FLOAT_MINORS
        layout = Layout.of(k, minors=wanted.kind is not Kind.PERMANENT, single=in_float)
        totals = self._totals(wanted.rows, wanted.orders, wanted.terms, layout, on_progress)
        if in_float:
            return totals[:, [*range(k), -1]]
        return totals[:, : wanted.width]

    def _totals(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        layout: Layout,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Returns (batch, layout.results + 1): the sums of the padded rows, then their energy."""
        count, height, k = rows.shape
        padded = np.zeros((count, height, layout.width), np.complex128)
        padded[:, 0] = 1  # so that v_j = 1 in each column of padding
        padded[:, :, :k] = rows
        all_orders = np.tile(np.array(orders, np.int32), (count, 1))
        card, *helpers = self.cards
        with mark("minors", k):
            on_card = card.upload(padded, layout.dtype), card.upload(all_orders, np.int32)
            sums = CardSums(card, layout, count, height, *on_card, terms)
            finish(sums.launches(helpers, all_orders), on_progress)
            return card.download(sums.totals).reshape(count, -1)


class CudaMatrix(LoadedMatrix):
    """The matrix on each of the cards."""

    def __init__(self, matrices: list[CardMatrix]) -> None:
        self._matrices = matrices
        self._cards = [matrix.card for matrix in matrices]

    def most_shots(self, plan: ShotPlan) -> int:
        photons = plan.photons
        room = min(BATCH_BYTES, *(card.free_bytes() // 2 for card in self._cards))
        first = self._matrices[0]
        # A draw is one launch, which this keeps short however many the modes.
        drawn = min(card.peak() for card in self._cards) / (400 * photons * first.modes)
        shots_a_card = max(1, int(min(room // first.bytes_a_shot(photons), drawn)))
        return shots_a_card * len(self._cards)

    def start(self, plan: ShotPlan, columns: Ints, uniforms: Floats) -> CudaBatch:
        parts = self._deal(columns)
        for part, shots in parts:
            part.start(uniforms[shots])
        return CudaBatch(plan, [part for part, _ in parts])

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        parts = self._deal(columns)
        finish(together(part.permanents(modes[shots]) for part, shots in parts), on_progress)
        return np.concatenate([part.read_minors()[:, 0] for part, _ in parts])

    def _deal(self, columns: Ints) -> list[tuple[CardShots, slice]]:
        """Shares a batch among the cards. Returns each card's shots, and their place in it."""
        if len(columns) < SHOTS_TO_SHARE * len(self._cards):
            return [(CardShots(self._matrices[0], columns, self._cards[1:]), slice(None))]
        shares = [slice(own.start, own.stop) for own in share(len(columns), self._cards)]
        return [
            (CardShots(matrix, columns[shots]), shots)
            for matrix, shots in zip(self._matrices, shares, strict=True)
            if shots.stop > shots.start
        ]
