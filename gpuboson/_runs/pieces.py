"""An engine that cuts long sums into pieces, to be checkpointed or sent to other machines."""

from __future__ import annotations

import itertools
import operator
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._engines.base import Batch, Circuit, Engine
from .._engines.numpy_engine import NumpyCircuit
from .._limits import most_terms
from .._progress import ignore
from .._types import Complexes, Floats, Ints, Tick
from .checkpoints import Checkpoints, sum_name
from .ranges import size, without

PIECE_SECONDS = 2.0
_LEAST_PIECE_SECONDS = 0.05  # ten times what a cluster's scheduler spends on a task
_ALIGNMENT = 2**14  # terms, at least: no engine walks a longer range


@dataclass(frozen=True)
class Piece:
    rows: Complexes
    orders: tuple[int, ...]
    kind: str  # "permanent", "minors" or "rough"
    terms: range

    @property
    def work(self) -> int:
        return len(self.terms) * len(self.rows) * int(self.rows.shape[2])

    def sum_on(self, engine: Engine, tick: Tick = ignore) -> Complexes:
        if self.kind == "rough":
            return engine.sum_roughly(self.rows, self.orders, self.terms, tick)
        return engine.sum_terms(self.rows, self.orders, self.terms, self.kind == "minors", tick)


Summed = tuple[str, Piece, Complexes, float]  # the sum's name, the piece, its value, its seconds


class Workers(ABC):
    """Attributes:
    slots: the pieces that run at once.
    work_per_second: of one slot, at first a guess.
    least_work: a shorter sum is not worth cutting.
    """

    name: str
    slots: int
    work_per_second: float
    least_work: float

    @abstractmethod
    def sum_pieces(self, pieces: Iterator[tuple[str, Piece]]) -> Iterator[Summed]:
        """Takes each piece only when it has room for it, and yields them in any order."""


class ThisProcess(Workers):
    def __init__(self, engine: Engine) -> None:
        self._engine, self.name, self.slots = engine, engine.name, 1
        self.work_per_second = engine.work_per_second
        self.least_work = engine.work_per_second * PIECE_SECONDS / 4

    def sum_pieces(self, pieces: Iterator[tuple[str, Piece]]) -> Iterator[Summed]:
        for name, piece in pieces:
            started = time.perf_counter()
            yield name, piece, piece.sum_on(self._engine), time.perf_counter() - started


class InPieces(Engine):
    """Leaves short shots, and the short sums of long ones, to `engine`."""

    def __init__(self, engine: Engine, workers: Workers, checkpoints: Checkpoints) -> None:
        self._engine, self._workers, self._checkpoints = engine, workers, checkpoints
        self.name, self.threads, self.mixed = workers.name, engine.threads, engine.mixed
        self.work_per_second = workers.work_per_second * workers.slots
        self.least_batch = workers.slots

    def load(self, matrix: Complexes) -> Circuit:
        return _Either(
            self._engine.load(matrix), NumpyCircuit(self, matrix), self._workers.least_work
        )

    def sum_terms(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, minors: bool, tick: Tick
    ) -> Complexes:
        return self._sum(Piece(rows, orders, "minors" if minors else "permanent", terms), tick)

    def sum_roughly(
        self, rows: Complexes, orders: tuple[int, ...], terms: range, tick: Tick
    ) -> Complexes:
        return self._sum(Piece(rows, orders, "rough", terms), tick)

    def _sum(self, whole: Piece, tick: Tick) -> Complexes:
        if whole.work < self._workers.least_work:
            return whole.sum_on(self._engine, tick)
        k, workers = whole.rows.shape[2], self._workers
        shape = whole.terms.stop, {"permanent": 1, "minors": k, "rough": k + 1}[whole.kind]
        names = [sum_name(rows, whole.orders, whole.kind) for rows in whole.rows]
        rows = dict(zip(names, whole.rows, strict=True))  # two shots may need the same sum
        gaps = {n: without([whole.terms], self._checkpoints.get(n, *shape).done) for n in rows}
        total = len(rows) * len(whole.terms)
        left = unsent = sum(map(size, gaps.values()))
        products = itertools.accumulate(whole.orders, operator.mul)
        unit = next((product for product in products if product >= _ALIGNMENT), whole.terms.stop)

        def pieces() -> Iterator[tuple[str, Piece]]:
            nonlocal unsent
            for name, own in gaps.items():
                for gap in own:
                    while gap:
                        rate = workers.work_per_second / k
                        # They shrink towards the end, so that the workers finish together.
                        fair = unsent / (7 * workers.slots - 6)
                        length = min(rate * PIECE_SECONDS, max(fair, rate * _LEAST_PIECE_SECONDS))
                        length = max(1, round(length / unit)) * unit
                        terms, gap = gap[:length], gap[length:]
                        unsent -= len(terms)
                        yield name, Piece(rows[name][None], whole.orders, whole.kind, terms)

        for name, piece, value, seconds in workers.sum_pieces(pieces()):
            self._checkpoints.put(
                name, self._checkpoints.get(name, *shape).plus(piece.terms, value[0])
            )
            if seconds > _LEAST_PIECE_SECONDS / 10:
                workers.work_per_second += (piece.work / seconds - workers.work_per_second) / 4
            left -= len(piece.terms)
            tick(1 - left / total)
        return np.array([self._checkpoints.get(name, *shape).total for name in names])


class _Either(Circuit):
    def __init__(self, short: Circuit, long: Circuit, least_work: float) -> None:
        self._short, self._long, self._least_work, self.modes = short, long, least_work, short.modes

    def _for(self, photons: int) -> Circuit:
        long = photons * most_terms(photons - 1, self.modes) >= self._least_work
        return self._long if long else self._short

    def most_shots(self, photons: int) -> int:
        return self._for(photons).most_shots(photons)

    def start(self, columns: Ints, uniforms: Floats) -> Batch:
        return self._for(columns.shape[1]).start(columns, uniforms)

    def permanents(self, modes: Ints, columns: Ints, tick: Tick) -> Complexes:
        return self._for(columns.shape[1]).permanents(modes, columns, tick)
