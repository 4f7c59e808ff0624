"""The cost of jobs that `sample` refuses, for `estimate`. These plans are never carried out."""

from __future__ import annotations

import math

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._engines.trial_plans import StagePlans, TrialPlan
from .._sums.shot_planner import ShotPlanner
from .interferometer import Interferometer
from .job import Job
from .progressive import least_cost


class _UnlimitedStagePlans(StagePlans):
    """Algorithm B, as if there were no term limit and the machine had all the memory it needs."""

    def working_bytes(self, shots: int, threads: int) -> int:
        one_sweep = self._planner.sweep_bytes(self._can_sweep, tight=True)
        return max(int(one_sweep), super().working_bytes(shots, threads))


class _UnlimitedProgressivePlan(TrialPlan):
    """Lower bounds for progressive sampling. The register itself may take very long to find."""

    def __init__(self, interferometer: Interferometer) -> None:
        self.work, self._bytes = least_cost(interferometer)

    def shot_work(self, photons: int) -> float:
        return self.work

    def working_bytes(self, shots: int, threads: int) -> int:
        return int(self._bytes)


def without_limits(job: Job, shots: int, selector: EngineSelector) -> tuple[Engine, TrialPlan]:
    """Returns the engine and the plan that a refused job would have."""
    interferometer = job.interferometer
    if job.algorithm == "progressive":
        return selector.select(), _UnlimitedProgressivePlan(interferometer)
    planner = ShotPlanner.of(interferometer.matrix, interferometer.supply, unlimited=True)
    return selector.bind(
        lambda methods: _UnlimitedStagePlans(planner, methods), shots, job.handling
    )


def refusal_note(refusal: InputError) -> str:
    """Returns the note on a job that `sample` refuses with this error."""
    return f"`sample` would refuse this job: {refusal}"


def notes_on_memory(plan: TrialPlan, shots: int) -> tuple[list[str], bool]:
    """Returns any notes on progressive states that do not fit, and whether the cost is a bound."""
    if isinstance(plan, _UnlimitedProgressivePlan):
        return ["The time and the memory are only lower bounds."], True
    note = plan.memory_note(shots)
    return [note] if note else [], False


def growth_beyond_max_photons(photons: int, modes: int) -> float:
    """Returns how many times longer a Haar-random shot is than one of at most `MAX_PHOTONS`.

    It is infinite beyond the range of a double. A stage has the mean number of terms that Clifford
    and Clifford (2020) give, and a draw.
    """
    if photons <= MAX_PHOTONS:
        return 1.0
    stages = np.arange(1.0, photons + 1)
    log_terms = np.log1p(modes / (modes + stages - 1)).cumsum() - np.log(2 + stages / modes**2)
    logs = np.log(stages) + np.logaddexp(log_terms, math.log(modes / 4))
    with np.errstate(over="ignore"):
        return float(np.exp(np.logaddexp.reduce(logs) - np.logaddexp.reduce(logs[:MAX_PHOTONS])))
