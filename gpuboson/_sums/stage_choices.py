"""Chooses the method of each stage, for a matrix that may be swept."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats, Mask
from . import plan
from .plan import MatrixOutline, ShotPlan
from .sweep import RankedMatrix


class StageChoices:
    """Chooses for each stage the cheaper of the sweep and Glynn's formula, which may look ahead.

    `ratio_works` and `minor_works` have the sweep's work for each stage, if it gives the minors up
    to a common factor or the minors themselves. A draw needs only their ratios, but a shot's last
    stage also gives its probability, and so needs the minors. The matrix has this many `columns`,
    and `distribution` is that of the photons that interfere.
    """

    def __init__(
        self,
        ranked: RankedMatrix,
        outline: MatrixOutline,
        columns: int,
        distribution: tuple[float, ...],
        looks_ahead: bool,
        ratio_works: Floats,
        minor_works: Floats,
        replan_each_shot: bool = False,
    ) -> None:
        self._ranked = ranked
        self._replan_each_shot = replan_each_shot
        self._outline = outline
        self._looks_ahead = looks_ahead
        self._plans: dict[int, ShotPlan] = {}

        stages = np.arange(len(distribution))
        by_glynn = np.full(len(stages), math.inf)
        for k in stages[1:].tolist():
            by_glynn[k] = plan.glynn_work(outline, k, self._looks_ahead)
            if by_glynn[k] == math.inf:
                break
        by_glynn += plan.draw_work(outline, stages)

        def choose(by_sweep: Floats) -> tuple[Mask, Floats]:
            swept = (by_sweep < by_glynn) & (stages > plan.TABLE_STAGES)
            works = np.where(swept, by_sweep, by_glynn)
            works[0] = 0
            return swept, works

        distinct_columns = np.minimum(stages, columns)
        self._swept, works = choose(ratio_works + plan.draw_work(outline, distinct_columns))
        self._swept_if_last, last_works = choose(minor_works + plan.draw_work(outline, stages))
        self._work_until = works.cumsum()
        self._shot_works = self._work_until - works + last_works
        self.trial_work = 1 + float(self._shot_works @ distribution)

    def plan(self, photons: int) -> ShotPlan:
        """Returns the plan of a shot of this many photons."""
        if photons not in self._plans:
            swept = np.append(self._swept[:photons], self._swept_if_last[photons])
            work_until = (*self._work_until[:photons].tolist(), float(self._shot_works[photons]))
            stages = frozenset(np.flatnonzero(swept).tolist())
            groups = (
                plan.plan_stage_groups(self._outline, photons, stages) if self._looks_ahead else ()
            )
            self._plans[photons] = ShotPlan(
                self._outline,
                photons,
                work_until,
                stages,
                groups,
                self._ranked,
                self._replan_each_shot,
            )
        return self._plans[photons]
