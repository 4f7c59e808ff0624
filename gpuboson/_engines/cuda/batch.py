"""A batch of shots on one card or several, and the choice of method for each of its stages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._base.types import Indices, Ints, Mask, ProgressCallback
from ..._sums.plan import ShotPlan
from ..._sums.stage_groups import LEAST_DEPTH, StageGroup
from .. import mixed
from ..base import Batch
from ..batch_data import FinishedShots
from ..look_ahead_sums import look_ahead_rounding
from . import card_look_ahead, row_sign_stage
from .card_look_ahead import CardLookAhead
from .launches import Launches, Wait, finish, interleave, with_progress_between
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
from .sharing import Helpers
from .shot_arrays import FIRST_STAGES, CardMatrix, Results, ShotArrays, ShotList
from .sums import is_long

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


def modules_of(
    matrix: CardMatrix, plan: ShotPlan, is_mixed: bool, shots: int, unequal: bool = False
) -> list[Module]:
    """Returns the modules that such shots are sure to need, so that they compile in parallel."""
    modules = [first_stages_module(matrix.lanes_per_shot(plan.photons, shots, unequal))]
    for k in range(plan.table_stages + 1, plan.photons + 1):
        group = plan.stage_group_of(k)
        if group:
            modules += map(moments_module, _float32_choices(plan, is_mixed, group.last))
        if not group or shots > FEW_SHOTS:
            for float32 in _float32_choices(plan, is_mixed, k):
                modules += _layout(k, plan.photons, unequal, float32).module, ROW_SIGNS
        modules += [DRAW, LOOK_AHEAD] if group else [DRAW]
    if is_mixed and plan.float_share:
        modules.append(UNCERTAIN_DRAWS)
    return modules


def _layout(k: int, photons: int, unequal: bool, float32: bool = False) -> Layout:
    """Returns the layout of stage k. Among `unequal` shots, any stage may be the last of most."""
    return Layout.of_stage(k, k if unequal else photons, float32)


def _float32_choices(plan: ShotPlan, is_mixed: bool, k: int) -> list[bool]:
    """Returns the values of `float32` with which the sum that ends at stage k may be launched."""
    return [False, True] if is_mixed and plan.tries_float(k) else [False]


@dataclass
class _Methods:
    """How the shots that are in one stage group get their minors.

    Attributes:
        look_ahead: the sums of those that look ahead.
        others: those that use row signs.
        share: the look-ahead sums' share of the group's progress.
    """

    look_ahead: CardLookAhead | None
    others: ShotList | None
    share: float = 1.0


class CardShots:
    """The shots of a batch that one card holds.

    The card itself picks the shots that look ahead, and those that mixed precision must retry in
    double. The host waits to learn which they are only before a long sum, or if the shots are few.

    Shots of unequal numbers of photons share a stage's launches wherever their plans agree.

    Args:
        arrays: the shots' state on the card.
        plans: how a shot of each number of photons is summed.
        bunching: the result of `mixed.bunching`, or None if the precision is double.
        helpers: other cards, which take shares of the long sums.

    Attributes:
        kept: the indices in `arrays` of the shots that post-selection has not dropped.
        count: the number of those shots.
    """

    def __init__(
        self,
        arrays: ShotArrays,
        plans: dict[int, ShotPlan],
        bunching: int | None,
        helpers: Helpers,
    ) -> None:
        self.arrays = arrays
        self._plans, self._bunching, self._helpers = plans, bunching, helpers
        self.kept: Indices | slice = slice(None)
        self.count = arrays.size
        self._lists: dict[tuple[int, ...], ShotList] = {}  # each is uploaded when it is needed
        self._methods: dict[StageGroup, _Methods] = {}  # of the stage groups that are under way

    def members(self, *photons: int) -> ShotList:
        """Returns the shots that have one of these numbers of photons, and are still kept."""
        if photons not in self._lists:
            shots = np.concatenate([self.arrays.by_photons[n] for n in photons])
            if not isinstance(self.kept, slice):
                shots = shots[np.isin(shots, self.kept)]
            self._lists[photons] = ShotList.of(self.arrays.card, shots)
        return self._lists[photons]

    def keep(self, wanted: Mask) -> None:
        """Drops the shots at which `wanted` is false. The card's arrays stay in place."""
        kept = np.arange(self.arrays.size)[self.kept][wanted]
        self.kept, self.count, self._lists = kept, len(kept), {}
        for methods in self._methods.values():
            if methods.look_ahead is not None:
                methods.look_ahead.members = methods.look_ahead.members.among(kept)
            if methods.others is not None:
                methods.others = methods.others.among(kept)

    def minors(self, k: int) -> Launches:
        """Launches the kernels that write the minors of stage k to `arrays.minors`, for `draw`."""
        photons_of: dict[StageGroup | None, list[int]] = {}
        for n in self._photons_from(k):
            photons_of.setdefault(self._plans[n].stage_group_of(k), []).append(n)
        for place, (group, photons) in enumerate(photons_of.items()):
            if (members := self.members(*photons)).size:
                ends = place / len(photons_of), (place + 1) / len(photons_of)
                yield from with_progress_between(self._minors(k, group, members), *ends)
        self._methods = {group: one for group, one in self._methods.items() if group.last > k}

    def draw(self, k: int) -> None:
        photons = self._photons_from(k)
        if photons and (members := self.members(*photons)).size:
            self.arrays.draw(k, members)

    def _photons_from(self, k: int) -> list[int]:
        """Returns the numbers of photons of the shots that have a stage k."""
        return [n for n in self.arrays.by_photons if n >= k]

    def _minors(self, k: int, group: StageGroup | None, members: ShotList) -> Launches:
        """Does `minors` for the members, whose plans all have stage k in this stage group."""
        if group is None:
            yield from self._row_sign_minors(k, members)
            return
        if k == group.first:
            yield from self._start_look_ahead(group, members)
        # The look-ahead sums come first in the progress, and then the stages that use row signs.
        methods = self._methods[group]
        share = methods.share
        start, stop = (share + (1 - share) * done for done in group.share_of_stage(k))
        if methods.look_ahead is not None:
            yield from with_progress_between(
                self._look_ahead_minors(k, methods.look_ahead), start, start
            )
        if methods.others is not None:
            yield from with_progress_between(self._row_sign_minors(k, methods.others), start, stop)

    def _tries_float(self, k: int) -> bool:
        return self._bunching is not None and self._plans[self.arrays.n].tries_float(k)

    def _row_sign_minors(self, k: int, members: ShotList) -> Launches:
        """Writes the members' minors by row signs, with uncertain draws retried in double."""
        shots, start = self.arrays, 0
        if self._tries_float(k):
            layout = _layout(k, shots.n, shots.is_unequal, float32=True)
            rounding = mixed.rounding(k, self._bunching or 1)
            yield from sum_with_row_signs(shots, members, k, layout, self._helpers, rounding)
            members, start = shots.uncertain_draws(k, members), 1
        layout = _layout(k, shots.n, shots.is_unequal)
        yield from with_progress_between(
            sum_with_row_signs(shots, members, k, layout, self._helpers), start, 1
        )

    def _start_look_ahead(self, group: StageGroup, members: ShotList) -> Launches:
        """Picks the members that look ahead through this stage group, and computes their sums."""
        rows, float32 = group.first - 1, self._tries_float(group.last)
        takers, others = card_look_ahead.choose_methods(self.arrays, members, group)
        self._methods[group] = methods = _Methods(None, others)
        if self.count <= FEW_SHOTS or self._is_long(takers, rows, group.last, float32):
            yield Wait.until_idle(self.arrays.card)
            takers = takers.without_gaps()
            methods.share = takers.size / members.size
            if takers.size == members.size:
                methods.others = None
        if takers.size:
            rounding = look_ahead_rounding(group.last, self._bunching or 1) if float32 else 0.0
            methods.look_ahead = CardLookAhead(self.arrays, takers, rows, group.last, rounding)
            yield from with_progress_between(
                self._sum_look_ahead(methods.look_ahead), 0, methods.share
            )

    def _look_ahead_minors(self, k: int, sums: CardLookAhead) -> Launches:
        """Writes the minors of stage k from `sums`, with uncertain draws retried in double."""
        sums.write_minors(k)
        if not sums.rounding:
            return
        uncertain = self.arrays.uncertain_draws(k, sums.members)
        last = max(k, sums.rows + LEAST_DEPTH)  # no further than this stage needs
        if self._is_long(uncertain, sums.rows, last, float32=False):
            yield Wait.until_idle(self.arrays.card)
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
            yield Wait.until_idle(self.arrays.card)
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
