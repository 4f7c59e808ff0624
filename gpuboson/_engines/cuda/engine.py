"""The CUDA engine, which shares its work among the cards."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager

import numpy as np

from ..._base.progress import no_progress, progress_between
from ..._base.stream import Draws
from ..._base.types import Complexes, Ints, ProgressCallback
from ..._sums.methods import GPU_METHODS
from ..._sums.plan import PERMANENT_SHARE, ShotPlan, Sum
from ..._sums.row_signs import Kind
from .. import mixed
from ..base import Engine, LoadedMatrix
from ..batch_data import ConsecutiveShots, FinishedShots, Randomness, UnequalShots, part_of
from ..numpy_engine import NumpyMatrix
from ..workload import Workload
from . import moment_sums, row_sign_stage
from .batch import CardShots, CudaBatch, bytes_per_shot, modules_of
from .card import Card
from .launches import finish, interleave
from .layouts import Layout
from .marks import mark
from .modules import complex_dtype
from .moment_sums import MomentSums
from .row_sign_sums import RowSignSums
from .sharing import Helpers, ShotCost, most_shots, rate_of, share_batch, useful_cards
from .shot_arrays import CardMatrix, Results, ShotArrays, ShotList
from .shot_queue import ShotQueue
from .sums import CardSums, cut_into

BATCH_BYTES = 2**31  # the most on each card. With a batch this large, launch overhead is negligible
INSTRUCTIONS_PER_WORK_UNIT = 14  # floating-point instructions, with row signs or with look-ahead

# Shots of up to this work take the host about as long as the card, so their batches are overlapped.
# They are too short to need progress reports within a batch.
_SHORT_SHOT_WORK = 1e7
# Shots of up to this work share a batch with shorter ones. A longer shot fills the cards by itself,
# for a millisecond or more, and a batch of its own lets several cards share it evenly.
_MOST_JOINED_WORK = 1e9
# In the first stages a thread runs a shot, and a multiprocessor holds 256 such threads. With twice
# as many, the CUDA blocks that end early are replaced.
_SHOTS_PER_PROCESSOR = 512


class CudaEngine(Engine):
    """The CUDA engine.

    Args:
        cards: the GPUs that share the work.
        threads: the most threads that the host may use, as for the noise of a device.
        mixed: whether to use mixed precision.
    """

    name = "cuda"
    methods = GPU_METHODS

    def __init__(self, cards: list[Card], threads: int, mixed: bool = False) -> None:
        self.cards = cards
        self._threads = threads
        self.mixed = mixed
        self.full_batch = _SHOTS_PER_PROCESSOR * sum(card.processors for card in cards)

    @property
    def threads(self) -> int:
        return self._threads

    @property
    def work_per_second(self) -> float:
        """The estimate assumes that the kernels reach half of the cards' peak."""
        return 0.5 * sum(card.peak() for card in self.cards) / INSTRUCTIONS_PER_WORK_UNIT

    @property
    def float_gain(self) -> float:
        return sum(card.peak(float32=True) for card in self.cards) / sum(
            card.peak() for card in self.cards
        )

    def cards_gain(self, float_share: float) -> float:
        rates = [rate_of(card, float_share if self.mixed else 0) for card in self.cards]
        return sum(rates) / max(rates)

    def seconds(self, workload: Workload) -> float:
        # While one CUDA block runs alone, on the fastest card, all other multiprocessors are idle.
        processors = max(self.cards, key=Card.peak).processors * self.cards_gain(0)
        with_idling = workload.serial_work * processors
        summing = max(workload.gpu_work, with_idling) / self.speed(workload.float_share)
        return workload.seconds_beside_gpu(self.threads) + summing

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return CudaMatrix([CardMatrix(card, matrix) for card in self.cards], self.mixed)

    def load_for_host(self, matrix: Complexes) -> LoadedMatrix:
        return NumpyMatrix(self, matrix)

    def mark(self, name: str, value: int) -> AbstractContextManager[object]:
        return mark(name, value)

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        card = useful_cards(self.cards, wanted.kind.float32)[0]
        helpers = Helpers.of(card, self.cards)
        with mark("minors", wanted.stage):
            sums = upload_sums(card, wanted)
            finish(sums.launches([wanted.terms], helpers), on_progress)
            return card.download(sums.totals).reshape(sums.count, -1)


def upload_sums(card: Card, wanted: Sum, layout: Layout | None = None) -> CardSums:
    """Uploads a stack of sums to a card. A `layout` overrides the choice of their kernel."""
    count, _, k = wanted.rows.shape
    float32 = wanted.kind.float32
    if layout is None and (wanted.kind.is_moments or _suits_forward_products(wanted)):
        rows = card.upload(wanted.rows, complex_dtype(float32))
        return MomentSums(card, rows, card.zeros(count, np.int32), k, wanted.depth, float32)
    return RowSignSums.upload(card, wanted, layout or Layout.of(k, wanted.kind.is_minors, float32))


def _suits_forward_products(wanted: Sum) -> bool:
    """Whether moments.cu can do the sum: a permanent of distinct rows that fills a CUDA block."""
    return (
        wanted.kind is Kind.PERMANENT
        and wanted.orders == (1,) + (2,) * (wanted.columns - 1)
        and moment_sums.STEP_SIGNS < wanted.columns <= moment_sums.MOST_ROWS
    )


class CudaMatrix(LoadedMatrix):
    """The matrix on each of the cards."""

    def __init__(self, matrices: list[CardMatrix], is_mixed: bool) -> None:
        self._matrices = matrices
        self._cards = [matrix.card for matrix in matrices]
        self._is_mixed = is_mixed
        self._queue = ShotQueue()

    def most_shots(self, plan: ShotPlan, consecutive: bool = False) -> int:
        first = self._matrices[0]
        # The first stages are one launch, and so is each draw. Limiting the batch keeps such a
        # launch to about a twentieth of a second.
        instructions = 4 * first.modes * max(plan.photons, plan.table_stages**2)
        instructions += 8 * plan.table_stages * 2**plan.table_stages
        size = bytes_per_shot(first, plan, self._is_mixed)
        limits = [
            min(int(card.peak() / (20 * instructions)), _count_that_fits(card, size))
            for card in self._cards
        ]
        return most_shots(self._cards, self._cost_of(plan), limits)

    def _cost_of(self, plan: ShotPlan) -> ShotCost:
        return ShotCost(
            instructions=INSTRUCTIONS_PER_WORK_UNIT * plan.work,
            serial=INSTRUCTIONS_PER_WORK_UNIT * plan.work_until[plan.table_stages],
            stages=plan.photons - plan.table_stages,
            float_share=plan.float_share if self._is_mixed else 0,
            varies=plan.photons > plan.table_stages and not plan.stage_group_of(plan.photons),
        )

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> CudaBatch | FinishedShots:
        can_finish = head_start >= plan.photons and plan.work <= _SHORT_SHOT_WORK
        if can_finish and isinstance(randomness, ConsecutiveShots):
            return self._whole_shots(plan, columns, randomness)
        batch = self._upload({plan.photons: plan}, columns, randomness)
        if head_start:
            batch.take_head_start()
        return batch

    def joins(self, plan: ShotPlan) -> bool:
        return plan.work <= _MOST_JOINED_WORK

    def start_unequal(
        self, plans: dict[int, ShotPlan], shots: UnequalShots, draws: Draws
    ) -> CudaBatch:
        batch = self._upload(plans, shots, draws)
        batch.take_head_start()
        return batch

    def _upload(
        self, plans: dict[int, ShotPlan], inputs: Ints | UnequalShots, randomness: Randomness
    ) -> CudaBatch:
        """Returns a batch before its first stage. `inputs` are its columns, or unequal shots."""
        count = len(randomness.numbers if isinstance(randomness, ConsecutiveShots) else randomness)
        n, unequal = max(plans), isinstance(inputs, UnequalShots)
        columns = inputs.columns if isinstance(inputs, UnequalShots) else inputs
        bunching = mixed.bunching(np.atleast_2d(columns)) if self._is_mixed else None
        cost, parts = self._cost_of(plans[n]), []
        if isinstance(inputs, UnequalShots):
            counts = np.bincount(inputs.photons, minlength=n + 1).tolist()
            work = sum(counts[photons] * plan.work for photons, plan in plans.items())
            cost = cost._replace(
                instructions=INSTRUCTIONS_PER_WORK_UNIT * work / count, varies=True
            )
        for matrix, own, helpers in self._share_among_cards(count, cost):
            size = own.stop - own.start
            needed = (modules_of(matrix, p, self._is_mixed, size, unequal) for p in plans.values())
            matrix.card.compile(itertools.chain.from_iterable(needed))
            arrays = ShotArrays(matrix, size, inputs[own] if columns.ndim == 2 else inputs, n)
            arrays.set_uniforms(part_of(randomness, own))
            parts.append(CardShots(arrays, plans, bunching, helpers))
        return CudaBatch(plans[n], parts)

    def _whole_shots(self, plan: ShotPlan, columns: Ints, shots: ConsecutiveShots) -> FinishedShots:
        """Returns short shots. The next ones are launched before the host waits for these."""

        def launch(numbers: range) -> list[Results]:
            batch = self._upload(
                {plan.photons: plan}, columns, ConsecutiveShots(shots.seed, numbers)
            )
            batch.take_head_start()
            for k in range(batch.head_start + 1, plan.photons + 1):
                with mark("stage", k):
                    batch.draw(k, batch.minors(k, no_progress))
            return batch.start_downloads()

        job = shots.seed, columns.tobytes()
        return self._queue.take(job, launch, plan.photons, shots.numbers, shots.upcoming)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        count, n = columns.shape
        size = row_sign_stage.bytes_per_shot(self._matrices[0], n)
        limits = [_count_that_fits(card, size) for card in self._cards]
        values = np.empty(count, np.complex128)
        for some in cut_into(range(count), most_shots(self._cards, _cost_of_permanent(n), limits)):
            own = slice(some.start, some.stop)
            own_progress = progress_between(on_progress, some.start / count, some.stop / count)
            values[own] = self._permanents(modes[own], columns[own], own_progress)
        return values

    def _permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        """Does `permanents` for a number of submatrices that fits the cards' memory."""
        n = columns.shape[1]
        parts, launches = [], []
        for matrix, own, helpers in self._share_among_cards(len(columns), _cost_of_permanent(n)):
            arrays = ShotArrays(matrix, own.stop - own.start, columns[own])
            arrays.modes = matrix.card.upload(modes[own], np.int32)
            members = ShotList.of(matrix.card, np.arange(arrays.size))
            layout = Layout.of(n, minors=False)
            launches.append(row_sign_stage.sum_with_row_signs(arrays, members, n, layout, helpers))
            parts.append(arrays)
        finish(interleave(launches), on_progress)
        return np.concatenate([part.card.download(part.minors)[::n] for part in parts])

    def _share_among_cards(
        self, count: int, cost: ShotCost
    ) -> Iterator[tuple[CardMatrix, slice, Helpers]]:
        """Shares a batch among the cards. Yields each card's matrix, shots and helpers."""
        for card, shots, helpers in share_batch(self._cards, count, cost):
            yield self._matrices[self._cards.index(card)], shots, helpers


def _count_that_fits(card: Card, bytes_each: int) -> int:
    """Returns how many items of this size a batch may have on a card."""
    return min(BATCH_BYTES, card.free_bytes() // 3) // bytes_each


def _cost_of_permanent(n: int) -> ShotCost:
    instructions = INSTRUCTIONS_PER_WORK_UNIT * PERMANENT_SHARE * n * 2.0 ** min(n - 1, 62)
    return ShotCost(instructions, serial=0, stages=1, float_share=0, varies=True)
