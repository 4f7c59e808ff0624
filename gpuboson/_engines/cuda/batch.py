"""A batch of shots on one card or several. stage.cu describes its arrays."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.limits import MAX_TERMS
from ..._base.stream import draw_levels
from ..._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from ..._sums.plan import ShotPlan
from ..._sums.row_signs import most_terms
from .. import mixed
from ..base import Batch
from .card import Card, DeviceArray
from .layouts import BLOCK_WARPS, WARP, Layout
from .marks import mark
from .sums import CardSums, Launches, finish, together

_ROWS_BYTES = 1040  # sizeof(Rows)
_MANY_MODES = 2048  # from here a whole block draws for one shot
_DRAW_WARPS = 8


class CardMatrix:
    """An experiment's matrix on one card."""

    def __init__(self, card: Card, matrix: Complexes, is_mixed: bool) -> None:
        self.card = card
        self.modes = len(matrix)
        self.mixed = is_mixed
        self.reach = int(np.count_nonzero(matrix.any(axis=1)))  # the modes that can be drawn
        self.data = card.upload(matrix.T, np.complex128)

    def stride(self, rows: int) -> int:
        """Returns the room for distinct rows that a sum over `rows` photons needs."""
        return max(1, min(rows, self.reach, 64))

    def bytes_a_shot(self, photons: int) -> int:
        """Returns a bound on a shot's memory. Its gathered rows count twice, for CuPy's pool."""
        return (Layout.of(photons).width + 8) * (32 * self.stride(photons) + 160)


class CardShots:
    """The shots of a batch that one card holds. The `helpers` take shares of its long sums."""

    def __init__(self, matrix: CardMatrix, columns: Ints, helpers: Sequence[Card] = ()) -> None:
        self._matrix = matrix
        self._helpers = helpers
        self.card = matrix.card
        self._size, self._n = columns.shape
        self._bunching = mixed.bunching(columns) if matrix.mixed else 1
        self._columns = self.card.upload(columns, np.int32)
        self._minors = self.card.empty(columns.size, np.complex128)
        self._errors = self.card.empty(columns.size, np.float64)
        self.choose(np.arange(self._size))

    def choose(self, members: Indices) -> None:
        """Goes on with these shots alone, numbered by their place in the card's arrays."""
        self.members = members
        self._members = self.card.upload(members, np.int32) if len(members) else None

    def start(self, uniforms: Floats) -> None:
        """Uploads the uniforms, and makes room for the results."""
        self._uniforms = self.card.upload(uniforms, np.float64)
        self._modes = self.card.zeros(self._size * self._n, np.int32)
        self._probabilities = self.card.zeros(self._size, np.float64)
        self._doubts = self.card.zeros(self._size, np.int32)

    def permute(self) -> None:
        levels = draw_levels(self._matrix.modes)
        arguments = self._columns, self._uniforms, self._size, self._n, levels
        self.card.launch("stage.cu", "permute", self._size, *arguments)

    def minors(self, k: int, plan: ShotPlan) -> Launches:
        """Leaves the minors of stage k on the card, for `draw`."""
        in_double = Layout.of_stage(k, self._n)
        if not (self._matrix.mixed and plan.tries_float(k)):
            yield from self._sum(k - 1, k, in_double)
            return
        in_float = Layout.of_stage(k, self._n, single=True)
        yield from self._sum(k - 1, k, in_float, mixed.rounding(k, self._bunching))
        self.draw(k, rehearse=True)
        yield 1.0  # the other cards launch theirs before the host waits
        doubts = self._read_doubts()
        if doubts.any():
            doubtful = copy.copy(self)  # it shares the arrays, and overwrites its own minors
            doubtful.choose(self.members[doubts])
            yield from doubtful._sum(k - 1, k, in_double)

    def _read_doubts(self) -> Mask:
        return self.card.download(self._doubts)[: len(self.members)].astype(bool)

    def permanents(self, modes: Ints) -> Launches:
        """Leaves each shot's Per / sqrt(mu) as its first minor."""
        self._modes = self.card.upload(modes, np.int32)
        yield from self._sum(self._n, self._n, Layout.of(self._n, minors=False))

    def _sum(self, drawn: int, k: int, layout: Layout, rounding: float = 0.0) -> Launches:
        """Gathers each shot's `drawn` rows and first k columns, sums them and rescales the sums."""
        card, matrix = self.card, self._matrix
        count = len(self.members)
        stride = matrix.stride(drawn)
        width = layout.width
        rows = card.empty(count * stride * width, layout.dtype)
        orders = card.empty(count * stride, np.int32)
        scales = card.empty(count * width, np.float64)
        card.launch(
            "stage.cu",
            f"gather<{layout.real}>",
            count * WARP,
            *(matrix.data, matrix.modes, self._members, count, self._columns, self._modes),
            *(self._n, drawn, k, stride, width, rows, orders, scales),
            shared=BLOCK_WARPS * _ROWS_BYTES,
        )
        terms = range(min(most_terms(drawn, matrix.reach), MAX_TERMS))
        sums = CardSums(card, layout, count, stride, rows, orders, terms)
        yield from sums.launches(self._helpers)
        wanted = k if layout.minors else 1
        card.launch(
            "stage.cu",
            "rescale",
            count * wanted,
            *(sums.totals, layout.results, scales, width, orders, stride, self._members, count),
            *(wanted, self._n, rounding, self._minors, self._errors),
        )

    def draw(self, k: int, rehearse: bool = False) -> None:
        """Draws each shot's k-th mode. To `rehearse` is only to mark the shots in doubt."""
        matrix = self._matrix
        count = len(self.members)
        team = _DRAW_WARPS if matrix.modes >= _MANY_MODES else 1
        warps = max(team, BLOCK_WARPS)
        self.card.launch(
            "stage.cu",
            f"draw<{str(rehearse).lower()}>",
            count * team * WARP,
            *(matrix.data, matrix.modes, draw_levels(matrix.modes), self._members, count),
            *(self._columns, self._uniforms, self._n, k, self._minors, self._errors, team),
            *(self._modes, self._probabilities, self._doubts),
            block=warps * WARP,
            shared=warps * 16 * 16,
        )

    def read_modes(self) -> Ints:
        return self._read(self._modes)

    def read_probabilities(self) -> Floats:
        return self._read(self._probabilities)[:, 0]

    def read_minors(self) -> Complexes:
        return self._read(self._minors)

    def _read(self, array: DeviceArray) -> NDArray[Any]:
        return self.card.download(array).reshape(self._size, -1)[self.members]


class CudaBatch(Batch):
    """A batch, as the `parts` that the cards hold."""

    def __init__(self, plan: ShotPlan, parts: list[CardShots]) -> None:
        self._plan = plan
        self._all = parts

    @property
    def _parts(self) -> list[CardShots]:
        return [part for part in self._all if len(part.members)]

    def permute(self) -> None:
        for part in self._parts:
            part.permute()

    def stage(self, k: int) -> AbstractContextManager[object]:
        return mark("stage", k)

    def minors(self, k: int, on_progress: ProgressCallback) -> None:
        with mark("minors", k):
            finish(together(part.minors(k, self._plan) for part in self._parts), on_progress)

    def draw(self, k: int, minors: None) -> None:
        with mark("draw", k):
            for part in self._parts:
                part.draw(k)

    def drawn(self, k: int) -> Ints:
        return np.concatenate([part.read_modes()[:, :k] for part in self._all])

    def keep(self, wanted: Mask) -> None:
        for part in self._parts:
            own, wanted = np.split(wanted, [len(part.members)])
            part.choose(part.members[own])

    def result(self) -> tuple[Ints, Floats]:
        modes = np.concatenate([part.read_modes() for part in self._all])
        return modes, np.concatenate([part.read_probabilities() for part in self._all])
