"""Look-ahead for some shots on one card. look_ahead.cu balances, checks and expands the sums."""

from __future__ import annotations

import math

import numpy as np

from ..._base import kernel_constants
from ..._base.types import Ints
from ..._sums import look_ahead
from ..._sums.stage_groups import StageGroup
from .. import look_ahead_sums, mixed
from ..self_check import usual_rounding
from .launches import Launches
from .layouts import BLOCK_WARPS, WARP
from .modules import LOOK_AHEAD, complex_dtype
from .moment_sums import MomentSums, term_instructions
from .sharing import Helpers
from .shot_arrays import ShotArrays, ShotList

_MOST_COLUMNS = kernel_constants.LOOK_AHEAD_COLUMNS


def choose_methods(
    shots: ShotArrays, members: ShotList, group: StageGroup
) -> tuple[ShotList, ShotList]:
    """Returns the members that look ahead through this stage group, and those that do not."""
    takers, others = (ShotList.unset(shots.card, members.size) for _ in range(2))
    shots.card.launch(
        LOOK_AHEAD.kernel("choose_methods"),
        members.size,
        *(members.numbers, members.size, shots.modes, shots.n, group.first - 1),
        *(float(group.least_terms), takers.numbers, others.numbers),
    )
    return takers, others


def look_ahead_instructions(rows: int, last: int) -> float:
    """Returns the floating-point instructions of a look-ahead sum of `rows` x `last` entries."""
    return 2.0 ** (last - 1) * term_instructions(rows, last - rows)


def bytes_per_shot(group: StageGroup) -> int:
    """Returns a bound on a shot's memory for look-ahead. CuPy's pool may hold its sums twice."""
    return 16 * (2 * group.width + group.last**2 + _scratch_size(group.last, group.depth - 1))


class CardLookAhead:
    """The look-ahead sums of some shots, for the stages from `rows` + 1 to `last`.

    Args:
        shots: the batch's arrays on the card.
        members: the shots that look ahead.
        rows: how many modes each had drawn when the stage group began.
        last: the group's last stage.
        rounding: 0 for double. Otherwise the products are in float32 with this relative error, and
            the minors come with their squared errors.
    """

    def __init__(
        self, shots: ShotArrays, members: ShotList, rows: int, last: int, rounding: float = 0.0
    ) -> None:
        self._shots, self.members = shots, members
        self.rows, self.last, self.rounding = rows, last, rounding
        card, count = shots.card, members.size
        self._scales = card.empty(count * (last + 1), np.float64)
        self._noise = card.empty(count, np.float64)
        self._table_size = math.comb(last, last - rows)
        balanced = card.empty(count * last * rows, complex_dtype(rounding > 0))
        self._sums = MomentSums(card, balanced, members.numbers, rows, last - rows, rounding > 0)

    def launches(self, helpers: Helpers) -> Launches:
        """Balances the matrices, sums and checks. The `helpers` take shares of long sums."""
        shots, members, sums = self._shots, self.members, self._sums
        shots.card.launch(
            LOOK_AHEAD.kernel("balance"),
            members.size * WARP,
            *(shots.matrix.by_column, shots.matrix.modes, members.numbers, members.size),
            *(shots.columns, shots.drawn, shots.n, self.rows, self.last),
            *(look_ahead.LEAST_COLUMN_WEIGHT, int(sums.float32), sums.inputs["rows"]),
            self._scales,
            shared=BLOCK_WARPS * 2 * _MOST_COLUMNS * 8,
        )
        terms = 2 ** (self.last - 1)
        yield from sums.launches([range(terms)], helpers)
        shots.card.launch(
            LOOK_AHEAD.kernel("check_look_ahead"),
            members.size * WARP,
            *(sums.totals, sums.width, self._table_size, members.numbers, members.size),
            *(mixed.least_sum_of_squares(self.rows, terms), self.rounding),
            float(look_ahead_sums.MEASURED_MARGIN),
            (look_ahead_sums.FAULT_MARGIN * usual_rounding(self.last)) ** 2,
            *(self.last, self._noise, shots.faults),
        )

    def write_minors(self, k: int) -> None:
        """Writes the members' minors of stage k to `shots.minors`, by Laplace expansion."""
        shots, card, count = self._shots, self._shots.card, self.members.size
        new_rows = k - 1 - self.rows
        scratch_size = _scratch_size(k, new_rows)
        card.launch(
            LOOK_AHEAD.kernel("look_ahead_minors"),
            count * BLOCK_WARPS * WARP,
            *(shots.matrix.by_column, shots.matrix.modes, self.members.numbers),
            *(shots.columns, shots.drawn, shots.modes, shots.n, self.rows, k, self.last),
            self._sums.totals[self._table_size - math.comb(k, new_rows + 1) :],
            *(self._sums.width, self._scales, self._noise, self.rounding),
            card.constant(_expansions, k, new_rows) if new_rows else None,
            card.empty(count * scratch_size, np.complex128) if new_rows else None,
            *(scratch_size, shots.minors, shots.errors),
            shared=new_rows * _MOST_COLUMNS * 16,
        )


def _scratch_size(k: int, new_rows: int) -> int:
    """Returns how many permanents the Laplace expansions along `new_rows` rows give in all."""
    return sum(math.comb(k, size) for size in range(1, new_rows + 1))


def _expansions(k: int, new_rows: int) -> Ints:
    """Returns the indices of those expansions, packed for the kernel look_ahead_minors."""
    each_row = (look_ahead.expansion(k, size) for size in range(new_rows, 0, -1))
    terms = [(larger * _MOST_COLUMNS + columns).T.ravel() for columns, larger in each_row]
    return np.concatenate(terms).astype(np.int32)
