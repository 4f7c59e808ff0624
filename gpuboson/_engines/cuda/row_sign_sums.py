"""Launches walk.cu, which does Glynn's formula with signs on the rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.limits import MAX_PHOTONS
from ..._sums.row_signs import roots_of_unity
from .card import Card, DeviceArray
from .layouts import BLOCK_WARPS, WARP, Layout
from .modules import ROW_SIGNS
from .sums import CardSums, cut_into


def _all_roots(dtype: str) -> NDArray[Any]:
    """Returns the roots of unity of every order, in ascending order, as walk.cu indexes them."""
    orders = range(1, MAX_PHOTONS + 2)
    return np.concatenate([roots_of_unity(order) for order in orders]).astype(dtype)


class RowSignSums(CardSums):
    """A stack of sums with up to `stride` rows each, in the arrays that walk.cu describes.

    Attributes:
        signs: about how many rows of each have order 2, and so are walked in Gray code. The fewer
            they are, the more often a v-vector must be computed afresh.
    """

    def __init__(
        self, card: Card, layout: Layout, stride: int, rows: DeviceArray, orders: DeviceArray
    ) -> None:
        count = orders.size // stride
        super().__init__(card, count, layout.results + 1, layout.float32, rows=rows, orders=orders)
        self._layout, self._stride = layout, stride
        self.chunk_terms = layout.chunk_terms(BLOCK_WARPS)
        self.signs = stride - 1

    @property
    def term_instructions(self) -> float:
        return self._layout.instructions(self._stride, self.signs)

    def launch_terms(self, problems: range, terms: range) -> Iterator[float]:
        if len(terms) <= self._layout.chunk_terms(1):
            return self._one_warp_each(problems, terms)
        return self._in_chunks(problems, terms)

    def _one_warp_each(self, problems: range, terms: range) -> Iterator[float]:
        """For short sums: one warp sums each problem, and writes straight to its totals."""
        size = self._tasks_per_launch(max(len(terms), WARP))
        for wave in cut_into(problems, size):
            yield (wave.start - problems.start) / len(problems)
            self._walk(wave, 1, terms, 1, self.totals[wave.start * self.width :])

    def _in_chunks(self, problems: range, terms: range) -> Iterator[float]:
        """For long sums: each CUDA block sums one chunk, and a second kernel adds their sums."""
        chunks = -(-len(terms) // self.chunk_terms)
        tasks = range(problems.start * chunks, problems.stop * chunks)
        count = len(problems) * chunks
        size = min(self._tasks_per_launch(self.chunk_terms), count)
        size, partial = self._allocate_partial_sums(size, self.width, np.complex128)
        for wave in cut_into(tasks, size):
            yield (wave.start - tasks.start) / count
            self._walk(wave, chunks, terms, BLOCK_WARPS, partial)
            first = wave[0] // chunks
            spanned = wave[-1] // chunks - first + 1
            self.card.launch(
                ROW_SIGNS.kernel("add_chunks"),
                spanned * self.width * WARP,
                *(partial, np.int64(chunks), np.int64(wave.start), np.int64(wave.stop)),
                *(first, spanned, self.width, self.totals),
            )

    def _walk(self, tasks: range, chunks: int, terms: range, warps: int, out: DeviceArray) -> None:
        """Launches the tasks of one wave, with `warps` warps for each."""
        layout = self._layout
        self.card.launch(
            layout.kernel,
            len(tasks) * warps * WARP,
            *(self.inputs["rows"], self.inputs["orders"], self._stride),
            self.card.constant(_all_roots, layout.dtype),
            *(np.int64(chunks), np.int64(tasks.start), len(tasks)),
            *(np.uint64(terms.start), np.uint64(terms.stop)),
            *(np.uint64(layout.chunk_terms(warps)), warps, out),
            shared=layout.shared_bytes,
        )
