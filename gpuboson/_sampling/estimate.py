"""``estimate``: the time and memory of a job, found by timing a smaller job like it."""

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
from numpy.typing import ArrayLike

from .._base import limits
from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.memory import count_text
from .._engines.base import Engine
from .._engines.host_batch import look_ahead_bytes
from .._engines.selector import Devices, EngineSelector
from .._engines.trial_plans import TrialPlan
from .._engines.workload import Handling, Workload, of_shots
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState, check_experiment
from .._model.haar import haar_unitary
from .._model.settings import Settings
from .._sums.methods import HOST_METHODS
from .._sums.plan import TABLE_STAGES, MatrixOutline, ShotPlan, check_shot, plan_shot
from .acceptance import ENOUGH_KEPT, Acceptance, may_reject, model_selection
from .beyond_limits import (
    haar_growth,
    interfering_photons,
    notes_on_memory,
    refusal_note,
    without_limits,
)
from .choice import check_algorithm, faster_algorithm, make_job
from .default_algorithm import default_algorithm
from .device import Device
from .estimate_result import Estimate, time_text
from .interferometer import Interferometer
from .job import BoundJob, Job, with_algorithm
from .progressive import ProgressivePlan
from .timed_trials import time_trials

__all__ = ["Estimate", "estimate", "job_seconds", "measured_rate"]

_CALL_SECONDS = 0.04  # the intended length of one timed call
_SWEEP_CALL_SECONDS = 0.1  # the same, for a job that is timed on its own matrix
_CALIBRATION_SECONDS = 0.5  # timed calls are repeated for this long
_MOST_MATRIX_ENTRIES = 200_000  # in the smaller job that is timed
_LONGEST_TEST_TRIAL = 0.02  # the mean seconds, up to which a job's own trials are timed
_REFERENCE_SHOT = 20, 400  # the photons and modes that are timed if no shot is like the job's
_MOST_PHOTONS, _MOST_MODES = 10**6, 10**9


def estimate(
    photons: int | ArrayLike | None = None,
    modes: int | InputState = None,
    *,
    shots: int = 1,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
    matrix: ArrayLike | None = None,
    input_state: InputState = None,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    algorithm: str | None = None,
) -> Estimate:
    """Estimates the time and memory of `shots` shots on this machine, in a second or two.

    ``estimate(photons, modes)`` is for a Haar-random matrix. ``estimate(matrix, input_state)`` is
    for that job of `sample`, whose zeros, repeated inputs and loss may make it far faster. A job
    that `sample` would refuse as too large gets an estimate too, with a note that says so.

    Args:
        photons: the number of photons, or the matrix.
        modes: the number of modes or, if the first argument is a matrix, the input state.
        shots: how many shots the job draws. With `postselect`, these are the shots that are kept.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        matrix: the matrix as a keyword argument, indexed ``matrix[output, input]``. `input_state`
            and `lossy` can be given only with a matrix.
        input_state: the input as a keyword argument: the number of photons, the photons in each
            input mode, or a dict {mode: count}.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: the shots to keep, as a `PostSelect`. The time includes the rejected trials.
        algorithm: "b", "progressive" or "fastest". By default, the one that `sample` would use.

    Returns:
        The seconds, the bytes, the engine and the algorithm.

    Raises:
        InputError: an argument cannot be used, or post-selection cannot succeed.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> gb.estimate(50, 2500, backend="cpu").seconds > 3600
        True
        >>> gb.estimate(np.eye(50), 50, backend="cpu").seconds < 1
        True
    """
    shots = limits.check_shots(shots)
    settings = Settings.of(lossy, noise, detectors, postselect)
    algorithm = check_algorithm(algorithm)
    selector = EngineSelector(backend, threads, devices, precision, quiet=True)
    if matrix is None and _is_matrix(photons):
        if modes is not None and input_state is not None:
            raise InputError("the input is given twice; drop input_state or the second argument.")
        input_state = modes if input_state is None else input_state
        matrix, photons, modes = photons, None, None
    if matrix is None:
        if input_state is not None or settings.lossy:
            raise InputError(
                "an input or lossy=True need their matrix; call estimate(matrix, input_state, ...)."
            )
        sizes = whole_number("photons", photons), whole_number("modes", modes, least=1)
        is_huge = sizes[0] > limits.MAX_PHOTONS or sizes[1] > limits.MAX_MODES
        if (settings == Settings() or is_huge) and algorithm != "progressive":
            return _estimate_haar(*sizes, settings, shots, selector)
        limits.check_photons(sizes[0], "the job")
        limits.check_modes(sizes[1])
        return _estimate_job(_haar_experiment(*sizes, settings), algorithm, shots, selector)

    experiment = check_experiment(matrix, photons if input_state is None else input_state, settings)
    for name, given in ("photons", photons), ("modes", modes):
        if given is not None and whole_number(name, given) != getattr(experiment, name):
            raise InputError(
                f"{name} is {given}, but the matrix and input have {getattr(experiment, name)}; "
                f"leave {name} out."
            )
    return _estimate_job(experiment, algorithm, shots, selector)


def _is_matrix(value: object) -> bool:
    """Whether the first argument is meant as a matrix, and not as a number of photons."""
    is_circuit = hasattr(value, "compute_unitary")
    return is_circuit or isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _estimate_haar(
    photons: int, modes: int, settings: Settings, shots: int, selector: EngineSelector
) -> Estimate:
    """Returns the estimate of an ideal job, or of one too large to be checked, without a matrix."""
    if photons > _MOST_PHOTONS or modes > _MOST_MODES:
        raise InputError(
            f"{count_text(photons)} photons in {count_text(modes)} modes are beyond any estimate; "
            f"give at most {_MOST_PHOTONS:,} photons and {_MOST_MODES:,} modes."
        )
    notes = []
    try:
        limits.check_photons(photons, "the job")
        limits.check_modes(modes)
        check_shot(MatrixOutline.dense(modes), photons)
    except InputError as refusal:
        notes.append(refusal_note(refusal))
    logs = interfering_photons(photons, settings)
    plan = _haar_plan(min(max(int(logs.argmax()), min(1, photons)), limits.MAX_PHOTONS), modes)
    workload = _haar_workload(plan, shots)
    engine, seconds = selector.select(*workload), 0.0
    if workload.work:
        seconds = _calibrated_seconds(engine, workload, plan.photons, modes, shots)
        seconds *= haar_growth(logs, modes, plan.photons)
    if settings != Settings():
        notes.append("At this size, only the number of photons that interfere is modelled.")
    size = _bytes(photons, modes, min(photons, modes), shots)
    size += look_ahead_bytes(plan, shots, engine.threads)
    return Estimate(seconds, size, engine.name)._with_notes(notes)


def _haar_experiment(photons: int, modes: int, settings: Settings) -> Experiment:
    """Returns a Haar-random job. With more photons than modes, they are spread evenly."""
    occupied = min(photons, modes)
    columns = min(modes, max(occupied, np.size(settings.noise.transmittance)))
    state = [len(range(j, photons, occupied)) if j < occupied else 0 for j in range(columns)]
    return check_experiment(haar_unitary(modes, columns=columns, rng=0), state, settings)


def _estimate_job(
    experiment: Experiment, algorithm: str | None, shots: int, selector: EngineSelector
) -> Estimate:
    name = algorithm or default_algorithm(experiment)
    started, notes, bound = time.perf_counter(), [], None
    try:
        job = make_job(experiment, 0, name, selector, shots)
    except InputError as refusal:
        is_on_host = selector.methods == HOST_METHODS
        if algorithm == "progressive" and not is_on_host:
            raise
        name = name if name == "progressive" and is_on_host else "b"
        # This raises the error again unless it came from the plan, and so from a limit.
        job = Job(with_algorithm(experiment, name), 0)
        engine, plan = without_limits(job, shots, selector)
        notes.append(refusal_note(refusal))
    else:
        setup_seconds = time.perf_counter() - started
        bound = job.bind(selector, shots)
        engine, plan = bound.engine, bound.plan

    timing = _Timing(0.0, [])
    if shots and (experiment.photons or job.selection):
        parts = job.experiment, job.interferometer, job.device, job.handling
        timing = _time(_Planned(*parts, engine, plan, bound), shots)
    memory_notes, is_bound = notes_on_memory(plan, shots)
    seconds = timing.seconds
    if shots and bound and (bound.is_enumerated or job.algorithm == "progressive"):
        seconds += setup_seconds  # it may well outlast the shots
    modes = len(job.interferometer.matrix)  # with the loss modes and the internal states
    size = _bytes(experiment.most_photons, modes, len(experiment.occupations), shots)
    size += plan.working_bytes(shots, engine.threads)
    if algorithm is None and bound and not (bound.is_enumerated or job.selection):
        advice = faster_algorithm(job.experiment, selector, shots, seconds)
        notes += [advice] if advice else []
    found = Estimate(seconds, size, engine.name, job.algorithm)
    return found._with_notes(notes + memory_notes + timing.notes, is_bound or timing.is_bound)


def _bytes(photons: int, modes: int, columns: int, shots: int) -> int:
    """Returns the memory that a job needs, apart from that of sweeps and look-ahead sums."""
    matrix_bytes = 5 * 16 * modes * columns  # it is copied as it is checked and laid out
    batch_bytes = min(shots * photons * (100 + modes), 3 * 10**7)
    result_bytes = shots * (4 * photons + 8)
    return matrix_bytes + batch_bytes + result_bytes


def _haar_plan(photons: int, modes: int) -> ShotPlan:
    return plan_shot(MatrixOutline.dense(modes), photons, looks_ahead=True)


def _haar_workload(plan: ShotPlan, shots: int) -> Workload:
    sums = Workload(shots * plan.work, float_share=plan.float_share)
    return of_shots(sums, shots, plan.outline, plan.photons)


def _calibrated_seconds(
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

    n = _most_affordable(photons, most_work, lambda n: _haar_plan(n, modes_for(n)).work)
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
    smaller = _haar_plan(n, m)
    work_per_call = min(work_per_call, shots * _haar_plan(photons, modes).work)
    count = max(1, int(work_per_call / smaller.work))
    # The matrix is checked outside the timed calls, because the BLAS threads spin for a while after
    # the check and would slow every call.
    experiment = _haar_experiment(n, m, Settings())

    def call(seed: int) -> None:
        for _ in Job(experiment, seed).on(engine).batches(range(count)):
            pass

    return speed * engine.seconds(_haar_workload(smaller, count)) / _seconds_per_call(call)


def _seconds_per_call(call: Callable[[int], None]) -> float:
    """Returns the mean time of `call`, which gets a new seed each time."""
    call(0)  # may compile kernels
    calls = 0
    started = time.perf_counter()
    while (seconds := time.perf_counter() - started) < _CALIBRATION_SECONDS:
        calls += 1
        call(calls)
    return seconds / calls


class _Planned(NamedTuple):
    """A job with its engine and its plan. It has no `bound` job if `sample` would refuse it."""

    experiment: Experiment
    interferometer: Interferometer
    device: Device | None
    handling: Handling
    engine: Engine
    plan: TrialPlan
    bound: BoundJob | None


class _Timing(NamedTuple):
    """A job's mean time, with notes on it for the user, and whether it is only a lower bound."""

    seconds: float
    notes: list[str]
    is_bound: bool = False


def job_seconds(job: BoundJob, shots: int) -> float:
    """Returns the mean time of `shots` shots, with the trials that post-selection rejects."""
    parts = job.experiment, job.interferometer, job.device, job.handling
    return _time(_Planned(*parts, job.engine, job.plan, job), shots).seconds


def _time(job: _Planned, shots: int) -> _Timing:
    experiment, device, plan = job.experiment, job.device, job.plan
    # The rates of a stack's matrices differ, so each of its shots counts as one trial.
    if device and not experiment.is_stack and may_reject(device, experiment):
        acceptance, work = model_selection(device, experiment, plan)
        seconds, tested = _trials_seconds(job, shots / acceptance.rate, work, runs_own=True)
        if tested and acceptance.tried:
            better = tested.or_better(acceptance)
            seconds, acceptance = seconds * acceptance.rate / better.rate, better
        notes = acceptance.notes(shots, experiment.settings.postselect.max_trials)
        return _Timing(seconds, notes, acceptance.is_bound)

    if device and device.enumerated and job.bound and not experiment.is_stack:
        return _Timing(_trials_seconds(job, shots, 1, runs_own=True)[0], [])
    runs_own = isinstance(plan, ProgressivePlan)  # its model of the work is rough
    seconds, _ = _trials_seconds(job, shots, plan.work, runs_own)
    photons = job.interferometer.supply.typical_photons
    if runs_own or (share := plan.shot_work(photons) / plan.work) > 0.1:
        return _Timing(seconds, [])
    note = (
        f"Most of that time goes into rare shots with many photons: one with the usual {photons} "
        f"takes {time_text(share * seconds / shots)}."
    )
    return _Timing(seconds, [note] * (photons > TABLE_STAGES))


def _trials_seconds(
    job: _Planned, trials: float, work: float, runs_own: bool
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
    if bound and not similar:
        with contextlib.suppress(InputError):  # a shot may outgrow the memory
            return trials * work / _own_rate(bound, count), None
    whole, share = plan.workload(count, job.handling), work / plan.work
    workload = Workload(share * whole.work, share * whole.work_without_sweep, *whole[2:])
    seconds = _calibrated_seconds(engine, workload, *(similar or _REFERENCE_SHOT), count)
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
