"""A batch of shots on one card or several, and the choice of method for each of its stages."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.types import Indices, Ints, Mask, ProgressCallback
from ..._sums.plan import ShotPlan
from ..._sums.stage_groups import LEAST_DEPTH, StageGroup
from .. import mixed
from ..base import Batch, FinishedShots
from ..look_ahead_sums import look_ahead_rounding
from . import card_look_ahead, row_sign_stage
from .card import Card
from .card_look_ahead import CardLookAhead
from .layouts import Layout
from .marks import mark
from .modules import (
    DRAW,
    LOOK_AHEAD,
    ROW_SIGNS,
    UNCERTAIN_DRAWS,
    Module,
    first_stages_module,
    moments_module,
)
from .row_sign_stage import sum_with_row_signs
from .shot_arrays import FIRST_STAGES, CardMatrix, Results, ShotArrays, ShotList
from .sums import Launches, finish, interleave, is_long, with_progress_between

# In a batch this small, usually either all the shots look ahead or none does. Waiting once for the
# card to say which saves the launches of the other method, and often its compilation.
FEW_SHOTS = 4


def bytes_per_shot(matrix: CardMatrix, plan: ShotPlan, is_mixed: bool) -> int:
    """Returns an upper bound on the memory that one shot takes on the card."""
    size = plan.photons * (8 * (1 + matrix.levels) + 24) + 32
    if plan.table_stages < plan.photons:
        size += 24 * plan.photons + row_sign_stage.bytes_per_shot(matrix, plan.photons)
    return size + (1 + is_mixed) * max(
        map(card_look_ahead.bytes_per_shot, plan.stage_groups), default=0
    )


def modules_of(matrix: CardMatrix, plan: ShotPlan, is_mixed: bool, shots: int) -> list[Module]:
    """Returns the modules that such a batch is sure to need, so that they compile in parallel."""
    modules = [first_stages_module(matrix.lanes_per_shot(plan.photons, shots))]
    for k in range(plan.table_stages + 1, plan.photons + 1):
        group = plan.stage_group_of(k)
        if group:
            modules += map(moments_module, _float32_choices(plan, is_mixed, group.last))
        if not group or shots > FEW_SHOTS:
            for float32 in _float32_choices(plan, is_mixed, k):
                modules += Layout.of_stage(k, plan.photons, float32).module, ROW_SIGNS
        modules += [DRAW, LOOK_AHEAD] if group else [DRAW]
    if is_mixed and plan.float_share:
        modules.append(UNCERTAIN_DRAWS)
    return modules


def _float32_choices(plan: ShotPlan, is_mixed: bool, k: int) -> list[bool]:
    """Returns the values of `float32` with which the sum that ends at stage k may be launched."""
    return [False, True] if is_mixed and plan.tries_float(k) else [False]


class CardShots:
    """The shots of a batch that one card holds.

    The card itself picks the shots that look ahead, and those that mixed precision must retry in
    double. The host waits to learn which they are only before a long sum, or if the shots are few.

    Args:
        arrays: the shots' state on the card.
        plan: how each shot is summed.
        bunching: the result of `mixed.bunching`, or None if the precision is double.
        helpers: other cards, which take shares of the long sums.

    Attributes:
        kept: the indices in `arrays` of the shots that post-selection has not dropped.
        count: the number of those shots.
    """

    def __init__(
        self,
        arrays: ShotArrays,
        plan: ShotPlan,
        bunching: int | None,
        helpers: Sequence[Card] = (),
    ) -> None:
        self.arrays = arrays
        self._plan, self._bunching, self._helpers = plan, bunching, helpers
        self.kept: Indices | slice = slice(None)
        self.count = arrays.size
        self._kept_on_card: ShotList | None = None  # uploaded when it is first needed
        self._look_ahead: CardLookAhead | None = None  # that of the current stage group
        self._others: ShotList | None = None  # the shots that use row signs in that group
        self._look_ahead_share = 0.0  # the look-ahead sums' share of the group's progress

    @property
    def _members(self) -> ShotList:
        if self._kept_on_card is None:
            self._kept_on_card = ShotList.of(
                self.arrays.card, np.arange(self.arrays.size)[self.kept]
            )
        return self._kept_on_card

    def keep(self, wanted: Mask) -> None:
        """Drops the shots at which `wanted` is false. The card's arrays stay in place."""
        kept = np.arange(self.arrays.size)[self.kept][wanted]
        self.kept, self.count, self._kept_on_card = kept, len(kept), None
        if self._look_ahead is not None:
            self._look_ahead.members = self._look_ahead.members.among(kept)
        if self._others is not None:
            self._others = self._others.among(kept)

    def minors(self, k: int) -> Launches:
        """Launches the kernels that write the minors of stage k to `arrays.minors`, for `draw`."""
        group = self._plan.stage_group_of(k)
        if group is None:
            yield from self._row_sign_minors(k, self._members)
            return
        if k == group.first:
            yield from self._start_look_ahead(group)
        # The look-ahead sums come first in the progress, and then the stages that use row signs.
        share = self._look_ahead_share
        start, stop = (share + (1 - share) * done for done in group.share_of_stage(k))
        if self._look_ahead is not None:
            yield from with_progress_between(
                self._look_ahead_minors(k, self._look_ahead), start, start
            )
        if self._others is not None:
            yield from with_progress_between(self._row_sign_minors(k, self._others), start, stop)
        if k == group.last:
            self._look_ahead = self._others = None

    def draw(self, k: int) -> None:
        self.arrays.draw(k, self._members)

    def _tries_float(self, k: int) -> bool:
        return self._bunching is not None and self._plan.tries_float(k)

    def _row_sign_minors(self, k: int, members: ShotList) -> Launches:
        """Writes the members' minors by row signs, with uncertain draws retried in double."""
        shots, start = self.arrays, 0
        if self._tries_float(k):
            layout = Layout.of_stage(k, shots.n, float32=True)
            rounding = mixed.rounding(k, self._bunching or 1)
            yield from sum_with_row_signs(shots, members, k, layout, self._helpers, rounding)
            members, start = shots.uncertain_draws(k, members), 1
        layout = Layout.of_stage(k, shots.n)
        yield from with_progress_between(
            sum_with_row_signs(shots, members, k, layout, self._helpers), start, 1
        )

    def _start_look_ahead(self, group: StageGroup) -> Launches:
        """Picks the shots that look ahead through this stage group, and computes their sums."""
        rows, float32 = group.first - 1, self._tries_float(group.last)
        takers, self._others = card_look_ahead.choose_methods(self.arrays, self._members, group)
        self._look_ahead_share = 1.0
        if self.count <= FEW_SHOTS or self._is_long(takers, rows, group.last, float32):
            yield 0.0  # lets the other cards launch their work before the host waits
            takers = takers.without_gaps()
            self._look_ahead_share = takers.size / self.count
            if takers.size == self.count:
                self._others = None
        if takers.size:
            rounding = look_ahead_rounding(group.last, self._bunching or 1) if float32 else 0.0
            self._look_ahead = CardLookAhead(self.arrays, takers, rows, group.last, rounding)
            yield from with_progress_between(
                self._sum_look_ahead(self._look_ahead), 0, self._look_ahead_share
            )

    def _look_ahead_minors(self, k: int, sums: CardLookAhead) -> Launches:
        """Writes the minors of stage k from `sums`, with uncertain draws retried in double."""
        sums.write_minors(k)
        if not sums.rounding:
            return
        uncertain = self.arrays.uncertain_draws(k, sums.members)
        last = max(k, sums.rows + LEAST_DEPTH)  # no further than this stage needs
        if self._is_long(uncertain, sums.rows, last, float32=False):
            yield 0.0
            uncertain = uncertain.without_gaps()
        if uncertain.size:
            again = CardLookAhead(self.arrays, uncertain, sums.rows, last)
            yield from self._sum_look_ahead(again)
            again.write_minors(k)

    def _sum_look_ahead(self, sums: CardLookAhead) -> Launches:
        """Computes the sums. A long one that fails its check raises at once, not in `result`."""
        yield from sums.launches(self._helpers)
        if self._is_long(sums.members, sums.rows, sums.last, sums.rounding > 0):
            yield 1.0
            self.arrays.check()

    def _is_long(self, members: ShotList, rows: int, last: int, float32: bool) -> bool:
        instructions = members.size * card_look_ahead.look_ahead_instructions(rows, last)
        return is_long(self.arrays.card, instructions, float32, self._helpers)


class CudaBatch(Batch[list[CardShots]]):
    """A batch, made of the `parts` that the cards hold. A stage's minors stay on the cards."""

    def __init__(self, plan: ShotPlan, parts: list[CardShots]) -> None:
        self._plan = plan
        self._all = parts

    @property
    def _parts(self) -> list[CardShots]:
        return [part for part in self._all if part.count]

    def permute(self) -> None:
        for part in self._parts:
            part.arrays.permute()

    def take_head_start(self) -> None:
        """Shuffles the columns, and runs as many first stages as one kernel can.

        These stages take less time than the host would need to post-select between them.
        """
        self.permute()
        self.head_start = min(self._plan.table_stages, FIRST_STAGES)
        with mark("first stages", self.head_start):
            for part in self._parts:
                part.arrays.run_first_stages(self.head_start)

    def minors(self, k: int, on_progress: ProgressCallback) -> list[CardShots]:
        parts = self._parts
        with mark("minors", k):
            finish(interleave(part.minors(k) for part in parts), on_progress)
        return parts

    def draw(self, k: int, minors: list[CardShots]) -> None:
        with mark("draw", k):
            for part in minors:
                part.draw(k)

    def drawn(self, k: int) -> Ints:
        return self.result().modes[:, :k]

    def keep(self, wanted: Mask) -> None:
        for part in self._parts:
            own, wanted = np.split(wanted, [part.count])
            part.keep(own)

    def start_downloads(self) -> list[Results]:
        """Starts to download each card's shots, kept or not, and does not wait for them."""
        return [part.arrays.start_download() for part in self._all]

    def result(self) -> FinishedShots:
        found = [results.get() for results in self.start_downloads()]
        pairs = list(zip(self._all, found, strict=True))
        return FinishedShots(
            np.concatenate([modes[part.kept] for part, (modes, _) in pairs]),
            np.concatenate([probabilities[part.kept] for part, (_, probabilities) in pairs]),
        )
