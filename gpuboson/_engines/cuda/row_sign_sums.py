"""Launches walk.cu, which does Glynn's formula with signs on the rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.limits import MAX_PHOTONS
from ..._sums.row_signs import CHECK_WIDTH, RowSignSum, roots_of_unity
from .card import Card, DeviceArray
from .layouts import WARP, Layout
from .modules import ROW_SIGNS
from .sums import CardSums, cut_into


class Shape(NamedTuple):
    """The struct of this name in row_signs.cuh, which describes one sum."""

    terms: int
    height: int
    signs: int
    check_columns: int


def _all_roots(dtype: str) -> NDArray[Any]:
    """Returns the roots of unity of every order, in ascending order, as walk.cu indexes them."""
    orders = range(1, MAX_PHOTONS + 2)
    return np.concatenate([roots_of_unity(order) for order in orders]).astype(dtype)


class RowSignSums(CardSums):
    """A stack of sums of k columns and up to `stride` rows, in the arrays of row_signs.cuh.

    Their `totals` are what `Engine.add_up` returns.

    Attributes:
        signs: about how many rows of each have order 2, and so are walked in Gray code. The fewer
            they are, the more often a v-vector must be computed afresh.
    """

    def __init__(
        self, card: Card, layout: Layout, k: int, stride: int, **inputs: DeviceArray
    ) -> None:
        count = inputs["shapes"].size // len(Shape._fields)
        width = (k if layout.minors else 1) + layout.float32 + CHECK_WIDTH
        super().__init__(card, count, width, layout.float32, **inputs)
        self._layout, self._k, self._stride = layout, k, stride
        self.chunk_terms = layout.chunk_terms
        self.signs = stride - 1

    @classmethod
    def upload(cls, card: Card, wanted: RowSignSum, layout: Layout) -> RowSignSums:
        count, height, k = wanted.rows.shape
        terms = math.prod(wanted.orders)
        shape = Shape(terms, height, wanted.orders.count(2), wanted.check_columns)
        sums = cls(
            *(card, layout, k, height),
            rows=card.upload(layout.arranged(wanted.rows, shape.check_columns), layout.dtype),
            orders=card.upload(np.tile(wanted.orders, count), np.int32),
            shapes=card.upload(np.tile(shape, count), np.int64),
        )
        sums.signs = shape.signs
        return sums

    @property
    def term_instructions(self) -> float:
        return self._layout.instructions(self._stride, self.signs)

    def launch_terms(self, problems: range, terms: range) -> Iterator[float]:
        if len(terms) <= self.chunk_terms:
            return self._one_chunk_each(problems, terms)
        return self._in_chunks(problems, terms)

    def _one_chunk_each(self, problems: range, terms: range) -> Iterator[float]:
        """For short sums: one warp sums each problem, and adds straight to its totals."""
        size = self._tasks_per_launch(max(len(terms), WARP))
        for wave in cut_into(problems, size):
            yield (wave.start - problems.start) / len(problems)
            self._walk(wave, 1, terms, self.totals[wave.start * self.width :])

    def _in_chunks(self, problems: range, terms: range) -> Iterator[float]:
        """For long sums: each warp sums one chunk, and a second kernel adds their sums."""
        # Loading a module waits for the card, so it must not come after the first launch.
        self.card.compile([self._layout.module, ROW_SIGNS])
        chunks = -(-len(terms) // self.chunk_terms)
        tasks = range(problems.start * chunks, problems.stop * chunks)
        count = len(problems) * chunks
        size = min(self._tasks_per_launch(self.chunk_terms), count)
        size, partial = self._allocate_partial_sums(size, self.width, np.complex128)
        for wave in cut_into(tasks, size):
            yield (wave.start - tasks.start) / count
            self._walk(wave, chunks, terms, partial)
            first = wave[0] // chunks
            spanned = wave[-1] // chunks - first + 1
            self.card.launch(
                ROW_SIGNS.kernel("add_chunks"),
                spanned * self.width * WARP,
                *(partial, np.int64(chunks), np.int64(wave.start), np.int64(wave.stop)),
                *(first, spanned, self.width, self.totals),
            )

    def _walk(self, tasks: range, chunks: int, terms: range, out: DeviceArray) -> None:
        """Launches the tasks of one wave, each as a block of one warp."""
        layout = self._layout
        self.card.launch(
            layout.kernel,
            len(tasks) * WARP,
            *(self.inputs["rows"], self.inputs["orders"], self.inputs["shapes"]),
            *(self._stride, self._k, self.card.constant(_all_roots, layout.dtype)),
            *(np.int64(chunks), np.int64(tasks.start)),
            *(np.uint64(terms.start), np.uint64(terms.stop), np.uint64(self.chunk_terms), out),
            block=WARP,
            shared=layout.shared_bytes,
        )
