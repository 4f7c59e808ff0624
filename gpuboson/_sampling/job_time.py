"""The time of a job, found by timing a smaller job like it, or a few of its own trials."""

from __future__ import annotations

import bisect
import contextlib
import copy
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import limits
from .._base.errors import InputError
from .._engines.base import Engine
from .._engines.trial_plans import TrialPlan
from .._engines.workload import Handling, Workload, of_shots
from .._model.experiment import Experiment
from .._model.experiment_checks import check_experiment
from .._model.haar import haar_unitary
from .._model.settings import Settings
from .._sums.plan import TABLE_STAGES, MatrixOutline, ShotPlan, plan_shot
from .acceptance import ENOUGH_KEPT, Acceptance, may_reject, model_selection
from .device import Device
from .estimate_result import time_text
from .interferometer import Interferometer
from .job import BoundJob, Job
from .progressive import ProgressivePlan
from .superposed import SuperposedPlans
from .timed_trials import time_trials

_CALL_SECONDS = 0.04  # the intended length of one timed call
_SWEEP_CALL_SECONDS = 0.1  # the same, for a job that is timed on its own matrix
_CALIBRATION_SECONDS = 0.5  # timed calls are repeated for this long
_MOST_MATRIX_ENTRIES = 200_000  # in the smaller job that is timed
_LONGEST_TEST_TRIAL = 0.02  # the mean seconds, up to which a job's own trials are timed
_REFERENCE_SHOT = 20, 400  # the photons and modes that are timed if no shot is like the job's


def haar_experiment(photons: int, modes: int, settings: Settings) -> Experiment:
    """Returns a Haar-random job. With more photons than modes, they are spread evenly."""
    occupied = min(photons, modes)
    columns = min(modes, max(occupied, np.size(settings.noise.transmittance)))
    state = [len(range(j, photons, occupied)) if j < occupied else 0 for j in range(columns)]
    return check_experiment(haar_unitary(modes, columns=columns, rng=0), state, settings)


def haar_plan(photons: int, modes: int) -> ShotPlan:
    return plan_shot(MatrixOutline.dense(modes), photons, looks_ahead=True)


def haar_workload(plan: ShotPlan, shots: int) -> Workload:
    sums = Workload(shots * plan.work, float_share=plan.float_share)
    return of_shots(sums, shots, plan.outline, plan.photons)


def calibrated_seconds(
    engine: Engine, workload: Workload, photons: int, modes: int, shots: int
) -> float:
    """Returns the model's time for a job, corrected by timing Haar-random shots like its own."""
    rate = measured_rate(engine, photons, modes, shots, workload.float_share)
    return engine.seconds(workload) * engine.speed(workload.float_share) / rate


def _smaller_job(photons: int, modes: int, most_work: float) -> tuple[int, int]:
    """Returns the photons and modes of the largest shot whose work is at most `most_work`.

    It has about as many photons per mode as the given job, and so a similar share of collisions.
    """

    def modes_for(n: int) -> int:
        in_proportion = min(round(modes * n / photons), _MOST_MATRIX_ENTRIES // n)
        # With more photons than modes, the modes decide the shape of the sums.
        return max(min(modes, n), in_proportion)

    n = _most_affordable(photons, most_work, lambda n: haar_plan(n, modes_for(n)).work)
    return n, modes_for(n)


def _most_affordable(photons: int, most_work: float, work_of: Callable[[int], float]) -> int:
    """Returns the most photons, from 1 to `photons`, whose work is at most `most_work`."""
    return max(1, bisect.bisect_right(range(1, photons + 1), most_work, key=work_of))


def measured_rate(
    engine: Engine, photons: int, modes: int, shots: int, float_share: float
) -> float:
    """Returns the engine's speed on a Haar-random job, corrected by timing a smaller one.

    The correction is the ratio of the smaller job's time in the model to its measured time.

    In mixed precision, the smaller job may have a different `float_share`. So it is timed in the
    precision that takes most of the real job's time, and the result is corrected with the engine's
    own guess of how much faster float32 is.
    """
    speed = engine.speed(float_share)
    if engine.mixed and float_share / engine.float_gain < 1 - float_share:
        engine = copy.copy(engine)
        engine.mixed = False
    work_per_call = _CALL_SECONDS * engine.speed(float_share)
    n, m = _smaller_job(photons, modes, work_per_call)
    smaller = haar_plan(n, m)
    work_per_call = min(work_per_call, shots * haar_plan(photons, modes).work)
    count = max(1, int(work_per_call / smaller.work))
    # The matrix is checked outside the timed calls, because the BLAS threads spin for a while after
    # the check and would slow every call.
    experiment = haar_experiment(n, m, Settings())

    def call(seed: int) -> None:
        for _ in Job(experiment, seed).on(engine).batches(range(count)):
            pass

    return speed * engine.seconds(haar_workload(smaller, count)) / _seconds_per_call(call)


def _seconds_per_call(call: Callable[[int], None]) -> float:
    """Returns the mean time of `call`, which gets a new seed each time."""
    call(0)  # may compile kernels
    calls = 0
    started = time.perf_counter()
    while (seconds := time.perf_counter() - started) < _CALIBRATION_SECONDS:
        calls += 1
        call(calls)
    return seconds / calls


class Planned(NamedTuple):
    """A job with its engine and its plan. It has no `bound` job if `sample` would refuse it."""

    experiment: Experiment
    interferometer: Interferometer
    device: Device | None
    handling: Handling
    engine: Engine
    plan: TrialPlan
    bound: BoundJob | None


class Timing(NamedTuple):
    """A job's mean time, with notes on it for the user, and whether it is only a lower bound."""

    seconds: float
    notes: list[str]
    is_bound: bool = False


def job_seconds(job: BoundJob, shots: int) -> float:
    """Returns the mean time of `shots` shots, with the trials that post-selection rejects."""
    parts = job.experiment, job.interferometer, job.device, job.handling
    return time_of(Planned(*parts, job.engine, job.plan, job), shots).seconds


def time_of(job: Planned, shots: int) -> Timing:
    """Does `job_seconds`, also for a job that is refused, and says how sure the time is."""
    experiment, device, plan = job.experiment, job.device, job.plan
    # The rates of a stack's matrices differ, so each of its shots counts as one trial.
    if device and not experiment.is_stack and may_reject(device, experiment):
        acceptance, work = model_selection(device, experiment, plan)
        seconds, tested = _trials_seconds(job, shots / acceptance.rate, work, runs_own=True)
        if tested and acceptance.tried:
            better = tested.or_better(acceptance)
            seconds, acceptance = seconds * acceptance.rate / better.rate, better
        notes = acceptance.notes(shots, experiment.settings.postselect.max_trials)
        return Timing(seconds, notes, acceptance.is_bound)

    if device and device.enumerated and job.bound and not experiment.is_stack:
        return Timing(_trials_seconds(job, shots, 1, runs_own=True)[0], [])
    # These plans have only a rough model of the work.
    runs_own = isinstance(plan, ProgressivePlan | SuperposedPlans) and not experiment.is_stack
    seconds, _ = _trials_seconds(job, shots, plan.work, runs_own)
    photons = job.interferometer.supply.typical_photons
    if runs_own or (share := plan.shot_work(photons) / plan.work) > 0.1:
        return Timing(seconds, [])
    note = (
        f"Most of that time goes into rare shots with many photons: one with the usual {photons} "
        f"takes {time_text(share * seconds / shots)}."
    )
    return Timing(seconds, [note] * (photons > TABLE_STAGES))


def _trials_seconds(
    job: Planned, trials: float, work: float, runs_own: bool
) -> tuple[float, Acceptance | None]:
    """Returns the time of some trials, and how many of the job's own were kept, if any were run.

    Args:
        job: their job.
        trials: their number.
        work: the mean work of one, which is below the plan's if they stop early.
        runs_own: whether to time the job's own trials, if they are short enough.
    """
    engine, plan, bound = job.engine, job.plan, job.bound
    is_short = work < _LONGEST_TEST_TRIAL * engine.work_per_second
    timed = bound and runs_own and is_short and time_trials(bound, trials, _CALIBRATION_SECONDS)
    if timed:
        each, tested = timed
        if tested.kept < ENOUGH_KEPT:  # the long trials may not have come up
            each = max(each, work / engine.speed(plan.float_share))
        return trials * each, tested

    count = math.ceil(min(trials, limits.MAX_SHOTS))
    similar = plan.similar_haar_shot()
    # A superposition cannot be run with a subset of its photons.
    if bound and not similar and not isinstance(plan, SuperposedPlans):
        with contextlib.suppress(InputError):  # a shot may outgrow the memory
            return trials * work / _own_rate(bound, count), None
    whole, share = plan.workload(count, job.handling), work / plan.work
    workload = Workload(share * whole.work, share * whole.work_without_sweep, *whole[2:])
    seconds = calibrated_seconds(engine, workload, *(similar or _REFERENCE_SHOT), count)
    return seconds * trials / count, None


def _own_rate(job: BoundJob, trials: int) -> float:
    """Returns the work per second of a job whose speed depends on its matrix.

    If all its photons would take too long, a random subset of them is timed. That is what the first
    stages of a shot sample.
    """
    engine, plan = job.engine, job.plan
    work_per_call = _SWEEP_CALL_SECONDS * engine.work_per_second / engine.threads
    typical = job.interferometer.supply.typical_photons
    photons = _most_affordable(typical, work_per_call, plan.shot_work)
    part_work = plan.shot_work(photons)
    count = min(trials, engine.threads * int(work_per_call / part_work + 1))
    seconds = _seconds_per_call(functools.partial(job.run_with_fewer_photons, photons, count))
    return count * part_work / seconds
