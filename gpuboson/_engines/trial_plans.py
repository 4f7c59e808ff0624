"""What a job's trials cost on one kind of engine. The outer layers see plans only through this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from .._base.types import Indices
from .._sums.methods import Methods
from .._sums.plan import ShotPlan
from .._sums.shot_planner import ShotPlanner
from .._sums.sweep_cost import memory_for_sweeps
from .host_batch import look_ahead_bytes
from .workload import PLAIN, Handling, Workload, of_shots

# Threads cannot share a sweep with few states efficiently, so each thread sweeps different shots.
# Several shots per thread even out the load, as long as they are no more than a few seconds' work.
_SHOTS_PER_THREAD, _WORK_PER_THREAD = 4, 1e10


class TrialPlan(ABC):
    """The cost of one sampling algorithm's trials, on the engines that have certain methods.

    The defaults suit an algorithm that runs on the host, in double, and a whole shot at a time.

    Attributes:
        work: the mean work of a trial that runs to its end.
        work_without_sweep: the same on a GPU. It is infinite if a GPU cannot do the job.
        float_share: the share of the work that mixed precision tries in float32.
    """

    work: float
    work_without_sweep = math.inf
    float_share = 0.0

    @abstractmethod
    def shot_work(self, photons: int) -> float:
        """Returns the mean work of a trial in which this many photons interfere."""

    def workload(self, trials: int, handling: Handling = PLAIN) -> Workload:
        """Returns what this many trials ask of an engine."""
        return Workload(trials * self.work, trials * self.work_without_sweep, self.float_share)

    @property
    def has_pieces(self) -> bool:
        """Whether most of the work is in sums that a run can cut into pieces."""
        return False

    @property
    def stops_early(self) -> bool:
        """Whether a trial stops once it is sure to be rejected, after `shot_work` of its stages."""
        return False

    def similar_haar_shot(self) -> tuple[int, int] | None:
        """Returns the photons and modes of a Haar-random shot with the same work per second.

        Estimates time such a shot in place of the job's. It is None if no such shot exists.
        """
        return None

    def least_batch(self, threads: int) -> int:
        """Returns the fewest trials that keep this many threads busy."""
        return 1

    def _least_batch_of_whole_shots(self, threads: int) -> int:
        """Does `least_batch` if each thread takes different shots."""
        if threads == 1:
            return 1
        return threads * min(_SHOTS_PER_THREAD, int(_WORK_PER_THREAD / self.work))

    def working_bytes(self, shots: int, threads: int) -> int:
        """Returns the memory that the sums need, besides the matrix and the shots themselves."""
        return 0

    def memory_note(self, shots: int) -> str | None:
        """Returns a sentence for the user if one of this many shots may well outgrow the memory."""
        return None


class StagePlans(TrialPlan):
    """The plans of Algorithm B's stages for one job, on the engines that have these `methods`.

    Args:
        planner: plans the shots of the job's matrix.
        methods: the summation methods that the engine has.
        photons: the number of photons in each shot. It is needed only if `planner` serves many
            inputs, and so cannot know the mean work of this job's trials.

    Raises:
        InputError: a shot could exceed the limits of such an engine.
    """

    def __init__(self, planner: ShotPlanner, methods: Methods, photons: int | None = None) -> None:
        self._planner = planner
        self._methods = methods
        self._photons = photons
        self._can_sweep = can_sweep = methods.can_sweep
        self.work = planner.trial_work(can_sweep) if photons is None else self.shot_work(photons)
        self.work_without_sweep = planner.work_without_sweep
        self.float_share = planner.float_share(can_sweep)

    @property
    def has_blocks(self) -> bool:
        """Whether the matrix has independent blocks that are sampled one by one."""
        return bool(self._planner.blocks)

    def blocks(self) -> list[tuple[Indices, StagePlans]]:
        """Returns the columns and the plans of each of those blocks."""
        return [
            (columns, StagePlans(planner, self._methods))
            for columns, planner in self._planner.blocks
        ]

    def shot(self, photons: int) -> ShotPlan:
        """Returns the plan of a shot in which this many photons interfere.

        Raises:
            InputError: they are too many, which happens in at most one shot in 10^10.
        """
        self._planner.check_trial(photons, self._can_sweep)
        return self._planner.plan(photons, self._can_sweep)

    def shot_work(self, photons: int) -> float:
        return self._planner.shot_work(photons, self._can_sweep)

    def workload(self, trials: int, handling: Handling = PLAIN) -> Workload:
        supply, photons = self._planner.supply, self._photons
        if photons is None:  # the largest trial of a batch is a few standard deviations above most
            photons = min(supply.sources, int(supply.typical_photons + supply.sources**0.5))
        return of_shots(super().workload(trials), trials, self._planner.outline, photons, handling)

    @property
    def has_pieces(self) -> bool:
        return not self._planner.is_swept(self._can_sweep)

    @property
    def stops_early(self) -> bool:
        return not self.has_blocks

    def similar_haar_shot(self) -> tuple[int, int] | None:
        if not self.has_pieces:  # the speed of a sweep depends on the matrix
            return None
        # The most expensive block represents them all. Modes that it cannot reach are not counted,
        # since they do not make collisions rarer.
        blocks = [plans for _, plans in self.blocks()] or [self]
        planner = max(blocks, key=lambda plans: plans.work)._planner
        return planner.supply.typical_photons, max(1, planner.outline.reachable_modes)

    def least_batch(self, threads: int) -> int:
        return 1 if self.has_pieces else self._least_batch_of_whole_shots(threads)

    def working_bytes(self, shots: int, threads: int) -> int:
        typical = self._planner.plan(self._planner.supply.typical_photons, self._can_sweep)
        sweep_bytes = self._planner.sweep_bytes(self._can_sweep, tight=True) * min(shots, threads)
        sweep_bytes = min(sweep_bytes, memory_for_sweeps())
        return look_ahead_bytes(typical, shots, threads) + int(sweep_bytes)
