"""A matrix and some shots on one card, with the steps that row signs and look-ahead share.

kernels/cuda/batch.cuh describes the arrays.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import kernel_constants
from ..._base.stream import RADIX, Purpose, draw_levels, key_of
from ..._base.types import Complexes, Floats, Indices, Ints
from ..batch_data import ConsecutiveShots, Randomness, UnequalShots
from ..self_check import CheckFailed
from .card import Card, DeviceArray, Download
from .layouts import BLOCK_WARPS, WARP
from .modules import DRAW, UNCERTAIN_DRAWS, Kernel, first_stages_module

GAP = kernel_constants.GAP
FIRST_STAGES = kernel_constants.TABLE_STAGES
_FEW_MODES = 256  # up to here, a single thread computes a shot's weights quickly enough
_MANY_MODES = 2048  # from here on, a whole CUDA block does the draw of one shot
_DRAW_WARPS = 8  # in such a block
_BUSY_THREADS = 128  # keep a multiprocessor busy: a warp for each of its schedulers


class CardMatrix:
    """An experiment's matrix on one card.

    Attributes:
        levels: how many base-16 digits a mode has, and so how many uniforms a draw takes.
        reachable_modes: the number of rows that are not all 0, and so can be drawn.
    """

    def __init__(self, card: Card, matrix: Complexes) -> None:
        self.card = card
        self.modes, self.columns = matrix.shape
        self.levels = draw_levels(self.modes)
        self.reachable_modes = int(np.count_nonzero(matrix.any(axis=1)))
        self._on_host = matrix

    @functools.cached_property
    def by_column(self) -> DeviceArray:
        """(columns, modes), the transposed matrix. A layout is uploaded only if it is used."""
        return self.card.upload(self._on_host.T, np.complex128)

    @functools.cached_property
    def by_mode(self) -> DeviceArray:
        """(modes, columns), the layout that the first stages need with one lane for each shot."""
        return self.card.upload(self._on_host, np.complex128)

    def lanes_per_shot(self, photons: int, shots: int, unequal: bool = False) -> int:
        """Returns how many lanes work on each shot in the first stages.

        One lane wastes least, but needs many shots to fill the card. If the first stages are the
        whole shot, they compute its probability. The choice then ignores the number of shots, so
        that the batch size changes no bit of a result. Shots with `unequal` numbers of photons come
        from noisy trials, which report no probability.
        """
        if photons <= FIRST_STAGES and not unequal:
            return 1 if self.modes <= _FEW_MODES else RADIX
        fills_the_card = shots >= _BUSY_THREADS * self.card.processors
        return 1 if fills_the_card and self.modes < _MANY_MODES else RADIX


class ShotList(NamedTuple):
    """The shots that a launch works on, which the kernels call its *members*.

    Attributes:
        card: the GPU that holds the list.
        numbers: their indices in the batch's arrays. A kernel that selects some shots writes `GAP`
            in place of the others, so the host need not wait to learn how many remain.
    """

    card: Card
    numbers: DeviceArray

    @classmethod
    def of(cls, card: Card, numbers: NDArray[np.integer]) -> ShotList:
        return cls(card, card.upload(numbers, np.int32))

    @classmethod
    def unset(cls, card: Card, size: int) -> ShotList:
        """Returns an uninitialised list, for a kernel to fill."""
        return cls(card, card.empty(size, np.int32))

    @property
    def size(self) -> int:
        """The length of the list, including its gaps."""
        return int(self.numbers.size)

    def without_gaps(self) -> ShotList:
        """Returns the list with its gaps removed. It waits for the card."""
        numbers = self.card.download(self.numbers)
        return ShotList.of(self.card, numbers[numbers != GAP])

    def among(self, kept: NDArray[np.integer]) -> ShotList:
        """Returns the list with gaps in place of the shots not `kept`. It waits for the card."""
        numbers = self.card.download(self.numbers)
        return ShotList.of(self.card, np.where(np.isin(numbers, kept), numbers, GAP))


class ShotArrays:
    """The state of some shots of up to n photons on one card.

    Args:
        matrix: the experiment's matrix on that card.
        size: the number of shots.
        columns: each photon's column before the shuffle: (size, n), or (n,) if all shots share
            them. Or the inputs of unequal shots.
        n: for unequal shots, the most photons that one may have.
    """

    def __init__(
        self, matrix: CardMatrix, size: int, columns: Ints | UnequalShots, n: int = 0
    ) -> None:
        self.matrix, self.card = matrix, matrix.card
        self._photons: Indices | None = None
        self._present: DeviceArray = None
        if isinstance(columns, UnequalShots):
            self._photons, self._present = columns.photons, self.card.upload(columns.present, bool)
            columns = columns.columns
        self.is_unequal = self._photons is not None
        self._sources = columns.shape[-1]
        self.size, self.n = size, n or self._sources
        self.columns = self.card.upload(columns, np.int32)
        self._stride = self._sources if columns.ndim == 2 else 0
        self._lanes = matrix.lanes_per_shot(self.n, size, self.is_unequal)
        self._first_module = first_stages_module(self._lanes)
        self.modes = self.card.empty(size * self.n, np.int32)
        self.drawn = self.card.empty(size * self.n, np.int32)
        self.probabilities = self.card.empty(size, np.float64)
        self.faults = self.card.zeros(1, np.int32)

    # Only the stages after the first kernel need these two arrays.

    @functools.cached_property
    def minors(self) -> DeviceArray:
        return self.card.empty(self.size * self.n, np.complex128)

    @functools.cached_property
    def errors(self) -> DeviceArray:
        return self.card.empty(self.size * self.n, np.float64)

    @functools.cached_property
    def by_photons(self) -> dict[int, Indices]:
        """The indices of the shots that have each number of photons, from the most to the fewest.

        The GPU starts CUDA blocks roughly in order, so the shortest shots fill the gaps at the end.
        """
        if self._photons is None:
            return {self.n: np.arange(self.size)}
        order = np.argsort(self._photons.astype(np.uint16), kind="stable")  # a radix sort
        groups = np.split(order, np.bincount(self._photons).cumsum()[:-1])
        return {n: groups[n] for n in reversed(range(len(groups))) if len(groups[n])}

    def set_uniforms(self, source: Randomness) -> None:
        """Uploads the uniforms, or generates them on the card if `source` describes trials."""
        card = self.card
        if isinstance(source, np.ndarray):
            self.uniforms = card.upload(source, np.float64)
            return
        first, numbers, attempts = 0, None, None
        if isinstance(source, ConsecutiveShots):
            key, first = key_of(source.seed), source.numbers.start
        else:
            key, numbers = source.stream.key, card.upload(source.shots, np.uint64)
            if source.attempts is not None:
                attempts = card.upload(source.attempts, np.uint64)
        count = self.n * (1 + self.matrix.levels)
        self.uniforms = card.empty(self.size * count, np.float64)
        card.launch(
            self._first_module.kernel("make_uniforms"),
            self.size * -(-count // 4),
            *(np.uint64(key[0]), np.uint64(key[1]), np.uint64(first), numbers, attempts),
            *(int(Purpose.STAGES), self.size, count, self.uniforms),
        )

    def permute(self) -> None:
        given, self.columns = self.columns, self.card.empty(self.size * self.n, np.int32)
        self.card.launch(
            self._first_module.kernel("permute"),
            self.size,
            *(given, self._stride, self._present, self._sources, self.uniforms, self.size, self.n),
            *(self.matrix.levels, self.columns, self.modes),
        )

    def run_first_stages(self, stages: int) -> None:
        """Runs up to `FIRST_STAGES` stages of all the shots, or fewer of a shorter shot."""
        matrix, members, photons = self.matrix, None, None
        if self.is_unequal:
            groups = self.by_photons
            members = self.card.upload(np.concatenate(list(groups.values())), np.int32)
            sizes = [len(shots) for shots in groups.values()]
            photons = self.card.upload(np.array(list(groups), np.int32).repeat(sizes), np.int32)
        self.card.launch(
            self._first_module.kernel("first_stages"),
            self.size * self._lanes,
            matrix.by_mode if self._lanes == 1 else matrix.by_column,
            *(matrix.modes, matrix.columns, matrix.levels, self.size, self.n, stages),
            *(members, photons),
            *(self.columns, self.uniforms, self.drawn, self.modes, self.probabilities, self.faults),
        )

    def draw(self, k: int, members: ShotList) -> None:
        """Draws each member's k-th mode."""
        self._launch_draw_kernel(
            DRAW.kernel("draw"), k, members, self.drawn, self.modes, self.probabilities, self.faults
        )

    def uncertain_draws(self, k: int, members: ShotList) -> ShotList:
        """Returns the members whose `errors` could change their k-th draw, with gaps for others."""
        uncertain = ShotList.unset(self.card, members.size)
        self._launch_draw_kernel(
            UNCERTAIN_DRAWS.kernel("flag_uncertain_draws"),
            k,
            members,
            self.errors,
            uncertain.numbers,
        )
        return uncertain

    def _launch_draw_kernel(
        self, kernel: Kernel, k: int, members: ShotList, *arrays: DeviceArray
    ) -> None:
        """Launches a kernel of draw.cu. Both take the same arguments, followed by `arrays`."""
        matrix = self.matrix
        team = _DRAW_WARPS if matrix.modes >= _MANY_MODES else 1
        warps = max(team, BLOCK_WARPS)
        self.card.launch(
            kernel,
            members.size * team * WARP,
            *(matrix.by_column, matrix.modes, matrix.levels, members.numbers, members.size),
            *(self.columns, self.uniforms, self.n, k, self.minors, team, *arrays),
            block=warps * WARP,
            shared=warps * RADIX * 16,
        )

    def check(self) -> None:
        """Waits for the card, and raises `CheckFailed` if a sum has failed its self-check."""
        _raise_on_fault(self.card, self.card.download(self.faults))

    def start_download(self) -> Results:
        arrays = self.modes, self.probabilities, self.faults
        return Results(self.card, self.card.start_download(*arrays))


class Results(NamedTuple):
    """The modes and the probabilities of some shots, on their way to the host."""

    card: Card
    download: Download

    def get(self) -> tuple[Ints, Floats]:
        """Waits for them. They lie in pinned memory, which is scarce, so the caller copies them."""
        self.card.wait(self.download.event)
        modes, probabilities, faults = self.download.targets
        _raise_on_fault(self.card, faults)
        return modes.reshape(len(probabilities), -1), probabilities


def _raise_on_fault(card: Card, faults: NDArray[Any]) -> None:
    if faults[0]:
        raise CheckFailed(f"on {card}, the sum for stage {faults[0]}")
