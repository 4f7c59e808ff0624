"""The cost of jobs that `sample` refuses, for `estimate`. These plans are never carried out."""

from __future__ import annotations

import math

import numpy as np

from .._base.binomial import log_factorials
from .._base.errors import InputError
from .._base.types import Floats
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._engines.trial_plans import StagePlans, TrialPlan
from .._model.settings import Settings
from .._sums.methods import Methods
from .._sums.shot_planner import ShotPlanner
from .interferometer import Interferometer
from .job import Job
from .progressive import least_cost
from .superposed import SuperposedPlans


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

    def make_plan(methods: Methods) -> StagePlans:
        if interferometer.superposed:
            return SuperposedPlans(interferometer, planner, methods)
        return _UnlimitedStagePlans(planner, methods)

    return selector.bind(make_plan, shots, job.handling)


def refusal_note(refusal: InputError) -> str:
    """Returns the note on a job that `sample` refuses with this error."""
    return f"`sample` would refuse this job: {refusal}"


def notes_on_memory(plan: TrialPlan, shots: int) -> tuple[list[str], bool]:
    """Returns any notes on progressive states that do not fit, and whether the cost is a bound."""
    if isinstance(plan, _UnlimitedProgressivePlan):
        return ["The time and the memory are only lower bounds."], True
    note = plan.memory_note(shots)
    return [note] if note else [], False


def interfering_photons(sources: int, settings: Settings) -> Floats:
    """Returns the log of the probability of 0 to `sources` photons in a kept shot's interference.

    It is a rough model for jobs too large to be checked: all sources and detectors count as the
    mean one, and post-selection only limits the number.
    """
    noise, totals = settings.noise, settings.postselect._totals
    efficiency = np.mean(noise.transmittance) * np.mean(settings.detectors.efficiency)
    p = float(noise.brightness * math.sqrt(noise.indistinguishability) * efficiency)
    n = np.arange(sources + 1)
    factorials = log_factorials(sources)
    logs = -factorials - factorials[::-1]
    # Where the model would allow no shot, the nearest number is taken.
    logs += n * math.log(max(p, 1e-300)) + n[::-1] * math.log(max(1 - p, 1e-300))
    logs[(n < min(totals.start, sources)) | (n >= totals.stop)] = -np.inf
    normalised: Floats = logs - np.logaddexp.reduce(logs)
    return normalised


def haar_growth(log_probabilities: Floats, modes: int, photons: int) -> float:
    """Returns how many times longer a mean Haar-random shot is than one of so many `photons`.

    Entry n of `log_probabilities` is for n photons. The result is infinite beyond the range of a
    double. A stage has the mean number of terms that Clifford and Clifford (2020) give, and a draw.
    """
    stages = np.arange(1.0, len(log_probabilities))
    log_terms = np.log1p(modes / (modes + stages - 1)).cumsum() - np.log(2 + stages / modes**2)
    log_works = np.logaddexp.accumulate(
        np.log(stages) + np.logaddexp(log_terms, math.log(modes / 4))
    )
    log_mean = np.logaddexp.reduce(log_works + log_probabilities[1:])
    with np.errstate(over="ignore"):
        return float(np.exp(log_mean - log_works[photons - 1]))
