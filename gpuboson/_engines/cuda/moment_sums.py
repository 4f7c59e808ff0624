"""Launches moments.cu, which does look-ahead sums, and permanents with no repeated rows.

Each CUDA block computes the moments of one chunk of terms. The moments of neighbouring *parts* of a
sum are then merged into those of a *whole*, until one whole remains. A part of 2^s consecutive
terms is said to have s signs: those that vary within it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import kernel_constants
from ..._base.types import Indices, Ints
from ..._sums.look_ahead import moment_sets
from ..._sums.row_signs import CHECK_WIDTH, count_moments, moments_width
from .card import Card, DeviceArray
from .layouts import BLOCK_WARPS, WARP
from .modules import complex_dtype, merge_kernel, moments_kernel
from .sums import CardSums, cut_into

MOST_ROWS = kernel_constants.MAX_TERM_BITS + 1  # 2^62 terms
STEP_SIGNS = kernel_constants.STEP_SIGNS
CHUNK_SIGNS = kernel_constants.CHUNK_SIGNS
_HALF_WARP_SIGNS = kernel_constants.SIGNS_IN_HALF_WARP
_HALF_WARP_MOMENTS = kernel_constants.HALF_WARP_MOMENTS
_PAIR_NUMBERS = kernel_constants.PAIR_NUMBERS
_MERGED_SIGNS = 4  # added by one merge, which then leaves about a fifth of the numbers


def term_instructions(factors: int, depth: int) -> float:
    """Returns the floating-point instructions of one term, as counted in the machine code."""
    pairs = (factors + 1) // 2
    return (172 * pairs - 64) / 16 + (15 + 2.3 * depth if depth else 4.5)


def shared_bytes(factors: int, float32: bool) -> int:
    """Returns the bytes of shared memory that a CUDA block needs."""
    numbers = 2 * BLOCK_WARPS * _HALF_WARP_MOMENTS + (factors + 1) // 2 * _PAIR_NUMBERS
    return numbers * np.dtype(complex_dtype(float32)).itemsize


class MomentSums(CardSums):
    """A stack of look-ahead sums or of permanents, on one card.

    Their `totals` are what `Engine.add_up` returns for moments. With depth 0, they are the
    permanent's sum and its check.

    Args:
        card: the GPU.
        rows: (count, factors + depth, factors), the matrices.
        members: (count,). A problem is skipped if its entry here is a gap.
        factors: the number of factors in a term.
        depth: the number of stages that a sum serves, or 0 for a permanent.
        float32: whether the products are in float32.
    """

    chunk_terms = 2**CHUNK_SIGNS
    launches_per_share = 8  # one for each aligned block

    def __init__(
        self,
        card: Card,
        rows: DeviceArray,
        members: DeviceArray,
        factors: int,
        depth: int,
        float32: bool,
    ) -> None:
        self._factors, self._depth, self._height = factors, depth, factors + depth
        width = self._width_of(self._height - 1)
        super().__init__(card, members.size, width, float32, rows=rows, members=members)

    @property
    def term_instructions(self) -> float:
        return term_instructions(self._factors, self._depth)

    def launch_terms(self, problems: range, terms: range) -> Iterator[float]:
        """Each wave sums one aligned block of terms for some problems, and merges its chunks."""
        chunk_signs = min(CHUNK_SIGNS, max(STEP_SIGNS, self._height - 1))
        needed = len(problems) * -(-len(terms) // 2**chunk_signs)
        wanted = min(self._tasks_per_launch(2**chunk_signs), needed)
        blocks, room = self._allocate_partial_sums(wanted, self._width_of(chunk_signs), self._dtype)
        most_signs = chunk_signs + blocks.bit_length() - 1
        waves = (
            (some, first, signs)
            for first, signs in _aligned_blocks(terms, most_signs)
            for some in cut_into(problems, blocks >> max(0, signs - chunk_signs))
        )
        done = 0
        for some, first, signs in waves:
            yield min(1, done / (len(problems) * len(terms)))
            self._sum_chunks(some, first, signs, terms, room)
            self._merge_chunks(some, first, signs, room)
            done += len(some) << signs

    @property
    def _dtype(self) -> str:
        return complex_dtype(self.float32)

    def _width_of(self, signs: int) -> int:
        """Returns how many numbers a part of 2^signs terms gives: moments and a sum of squares."""
        return moments_width(signs + 1, self._depth) if self._depth else 1 + CHECK_WIDTH

    def _sum_chunks(
        self, problems: range, first: int, signs: int, terms: range, out: DeviceArray
    ) -> None:
        """Launches a CUDA block for each chunk of each problem's 2^signs terms from `first` on."""
        card, depth = self.card, self._depth
        own_signs = min(signs, CHUNK_SIGNS)
        card.launch(
            moments_kernel(self.float32, permanent=depth == 0),
            (len(problems) << signs - own_signs) * BLOCK_WARPS * WARP,
            self.inputs["rows"][problems.start * self._height * self._factors :],
            *(self._height, self._factors, self.inputs["members"][problems.start :]),
            *(np.uint64(first), signs - own_signs, own_signs - STEP_SIGNS),
            *(np.uint64(terms.start), np.uint64(terms.stop)),
            card.constant(_half_warp_places, depth),
            count_moments(_HALF_WARP_SIGNS + 1, depth),
            card.constant(_step_sources, own_signs, depth),
            card.constant(_sets_above, STEP_SIGNS, own_signs, depth),
            *(self._width_of(own_signs) - 1, out),
            shared=shared_bytes(self._factors, self.float32),
        )

    def _merge_chunks(self, problems: range, first: int, signs: int, parts: DeviceArray) -> None:
        """Merges the moments of the chunks in `parts`, and adds the result to the totals.

        Each launch merges groups of up to 16 neighbouring parts. The last one also applies the
        signs above the block's own, which are the same for all its terms.
        """
        card, depth = self.card, self._depth
        part_signs = min(signs, CHUNK_SIGNS)
        while True:
            added = min(signs - part_signs, _MERGED_SIGNS)
            signs_left = signs - part_signs - added
            if signs_left:
                whole_signs, negative, totals = part_signs + added, 0, None
                size = (len(problems) << signs_left) * self._width_of(whole_signs)
                wholes = card.empty(size, self._dtype)
            else:
                whole_signs, negative, wholes = self._height - 1, first >> part_signs, None
                size = len(problems) * self.width
                totals = self.totals[problems.start * self.width :]
            card.launch(
                merge_kernel(self.float32, permanent=depth == 0),
                size,
                *(parts, self._width_of(part_signs), added, np.uint64(negative)),
                *(self.inputs["members"][problems.start :], len(problems), signs_left),
                card.constant(_sources, part_signs, whole_signs, depth),
                card.constant(_sets_above, part_signs, whole_signs, depth),
                *(self._width_of(whole_signs), wholes, totals),
            )
            if not signs_left:
                return
            parts, part_signs = wholes, whole_signs


def _aligned_blocks(terms: range, most_signs: int) -> Iterator[tuple[int, int]]:
    """Covers a range with whole steps of the kernel, in aligned blocks of 2^signs terms.

    A block is aligned if it starts at a multiple of its length.

    Yields:
        Each block's first term, and its number of signs.
    """
    step = 2**STEP_SIGNS
    first, stop = terms.start // step * step, -(-terms.stop // step) * step
    while first < stop:
        alignment = first & -first or 2**most_signs
        signs = min(alignment, stop - first, 2**most_signs).bit_length() - 1
        yield first, signs
        first += 2**signs


# The index tables for the merges. Those that describe a whole end with an entry for the sum of
# squares. A permanent's check sum merges as the permanent does, as a moment of the empty set.


@functools.lru_cache(maxsize=64)
def _sets_and_order(signs: int, depth: int) -> tuple[NDArray[np.int64], Indices]:
    """Returns the bit masks of the sets that have a moment, and the order that sorts them."""
    sets = moment_sets(signs, depth)
    return sets, np.argsort(sets)


def _places(sets: NDArray[np.int64], signs: int, depth: int) -> Ints:
    """Returns the index of each of these sets among the moments of a part with `signs` signs."""
    all_sets, order = _sets_and_order(signs, depth)
    return order[np.searchsorted(all_sets, sets, sorter=order)].astype(np.int32)


def _sources(part_signs: int, whole_signs: int, depth: int) -> Ints:
    """Returns, for each moment of a whole, the index of the parts' moment that adds up to it."""
    if depth == 0:
        return np.arange(1 + CHECK_WIDTH, dtype=np.int32)
    places = _places(_sets_and_order(whole_signs, depth)[0] % 2**part_signs, part_signs, depth)
    return np.append(places, np.int32(count_moments(part_signs + 1, depth)))


def _sets_above(part_signs: int, whole_signs: int, depth: int) -> NDArray[Any]:
    """Returns, for each moment of a whole, the signs of its set that lie above the parts' own.

    The sum of squares is multiplied by no sign, so it is given the set of all signs.
    """
    sets = _sets_and_order(whole_signs, depth)[0] if depth else np.zeros(2, np.int64)
    return np.append(sets >> part_signs, -1).view(np.uint64)


def _step_sources(chunk_signs: int, depth: int) -> Ints:
    """Returns `_sources` for the steps of a chunk, whose moments are laid out by half warps."""
    high, low = np.divmod(
        _sets_and_order(chunk_signs, depth)[0] % 2**STEP_SIGNS, 2**_HALF_WARP_SIGNS
    )
    places: Ints = (
        _places(low, _HALF_WARP_SIGNS, depth) + high.astype(np.int32) * _HALF_WARP_MOMENTS
    )
    return places


def _half_warp_places(depth: int) -> Ints:
    """Returns the index of every set of a half warp's signs, or a gap if it has no moment."""
    sets = _sets_and_order(_HALF_WARP_SIGNS, depth)[0]
    places = np.full(2**_HALF_WARP_SIGNS, kernel_constants.GAP, np.int32)
    places[sets] = np.arange(len(sets))
    return places
