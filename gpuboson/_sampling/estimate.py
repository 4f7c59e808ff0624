"""``estimate``: the time and memory of a job, found by timing a smaller job like it."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import ArrayLike

from .._base import limits
from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.memory import size_text
from .._base.progress import LONG_SECONDS, duration, say_if_long
from .._engines.base import Engine
from .._engines.host_batch import look_ahead_bytes
from .._engines.selector import Devices, EngineSelector
from .._engines.workload import Workload, of_shots
from .._model.apparatus import Detectors, Noise
from .._model.experiment import InputState, check_experiment
from .._model.haar import haar_unitary
from .._model.settings import Settings
from .._sums.plan import MatrixOutline, ShotPlan, check_shot, plan_shot
from .job import BoundJob, Job

_CALL_SECONDS = 0.04  # the intended length of one timed call
_SWEEP_CALL_SECONDS = 0.1  # the same, for a job that is timed on its own matrix
_CALIBRATION_SECONDS = 0.5  # timed calls are repeated for this long
_MOST_MATRIX_ENTRIES = 200_000  # in the smaller job that is timed


@dataclass(frozen=True)
class Estimate:
    """What a job would cost on this machine.

    Attributes:
        seconds: the mean time. One shot with many collisions may be 3 times faster or slower.
        bytes: the memory that `sample` adds to the process, with its result.
        backend: the engine that would run.
    """

    __module__ = "gpuboson"

    seconds: float
    bytes: int
    backend: str

    def __str__(self) -> str:
        return f"about {duration(self.seconds)} and {size_text(self.bytes)} on {self.backend}"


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
) -> Estimate:
    """Estimates the time and memory of `shots` shots on this machine, in about a second.

    ``estimate(photons, modes)`` is for a Haar-random matrix. ``estimate(matrix, input_state)`` is
    for that job of `sample`, whose zeros, repeated inputs and loss may make it far faster.

    Args:
        photons: the number of photons, or the matrix.
        modes: the number of modes or, if the first argument is a matrix, the input state.
        shots: how many shots the job draws.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        matrix: the matrix as a keyword argument, indexed ``matrix[output, input]``. `input_state`,
            `lossy`, `noise` and `detectors` can be given only with a matrix.
        input_state: the input as a keyword argument: the number of photons, the photons in each
            input mode, or a dict {mode: count}.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.

    Returns:
        The seconds, the bytes and the engine.

    Raises:
        InputError: an argument cannot be used, or the job exceeds the limits.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> gb.estimate(50, 2500, backend="cpu").seconds > 3600
        True
        >>> gb.estimate(np.eye(50), 50, backend="cpu").seconds < 1
        True
    """
    shots = limits.check_shots(shots)
    settings = Settings.of(lossy, noise, detectors)
    selector = EngineSelector(backend, threads, devices, precision)
    if matrix is None and _is_matrix(photons):
        if modes is not None and input_state is not None:
            raise InputError("the input is given twice; drop input_state or the second argument.")
        input_state = modes if input_state is None else input_state
        matrix, photons, modes = photons, None, None
    if matrix is None:
        if input_state is not None or settings != Settings():
            raise InputError(
                "an input or settings need their matrix; call estimate(matrix, input_state, ...)."
            )
        sizes = whole_number("photons", photons), whole_number("modes", modes, least=1)
        return _estimate_haar(*sizes, shots, selector)

    experiment = check_experiment(matrix, photons if input_state is None else input_state, settings)
    for name, given in ("photons", photons), ("modes", modes):
        if given is not None and whole_number(name, given) != getattr(experiment, name):
            raise InputError(
                f"{name} is {given}, but the matrix and input have {getattr(experiment, name)}; "
                f"leave {name} out."
            )
    return _estimate_job(Job(experiment, seed=0), shots, selector)


def _is_matrix(value: object) -> bool:
    """Whether the first argument is meant as a matrix, and not as a number of photons."""
    is_circuit = hasattr(value, "compute_unitary")
    return is_circuit or isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _estimate_haar(photons: int, modes: int, shots: int, selector: EngineSelector) -> Estimate:
    limits.check_photons(photons, "the job")
    limits.check_modes(modes)
    check_shot(MatrixOutline.dense(modes), photons)
    plan = _haar_plan(photons, modes)
    workload = _haar_workload(plan, shots)
    engine = selector.select(*workload)
    seconds = _calibrated_seconds(engine, workload, photons, modes, shots) if workload.work else 0.0
    size = _bytes(photons, modes, min(photons, modes), shots)
    return Estimate(seconds, size + look_ahead_bytes(plan, shots, engine.threads), engine.name)


def _estimate_job(job: Job, shots: int, selector: EngineSelector) -> Estimate:
    bound = job.bind(selector, shots)
    experiment, engine = job.experiment, bound.engine
    seconds = job_seconds(bound, shots) if shots and experiment.photons else 0.0
    modes = len(job.interferometer.matrix)  # with the loss modes and the internal states
    size = _bytes(experiment.most_photons, modes, len(experiment.occupations), shots)
    return Estimate(seconds, size + bound.plan.working_bytes(shots, engine.threads), engine.name)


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
    for n in range(photons, 0, -1):
        in_proportion = min(round(modes * n / photons), _MOST_MATRIX_ENTRIES // n)
        # With more photons than modes, the modes decide the shape of the sums.
        m = max(min(modes, n), in_proportion)
        if _haar_plan(n, m).work <= most_work:
            break
    return n, m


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
    columns = min(n, m)
    evenly_spread = [len(range(column, n, columns)) for column in range(columns)]
    # The matrix is checked outside the timed calls, because the BLAS threads spin for a while after
    # the check and would slow every call.
    experiment = check_experiment(haar_unitary(m, columns=columns, rng=0), evenly_spread)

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


def job_seconds(job: BoundJob, shots: int) -> float:
    """Returns the mean time of `shots` shots, if each takes one trial."""
    engine, plan = job.engine, job.plan
    if similar := plan.similar_haar_shot():
        return _calibrated_seconds(engine, job.workload(shots), *similar, shots)

    # The speed depends on the matrix, so the job's own matrix is timed. If all its photons would
    # take too long, a random subset of them is used. That is what the first stages of a shot
    # sample.
    work_per_call = _SWEEP_CALL_SECONDS * engine.work_per_second / engine.threads
    photons = job.interferometer.supply.typical_photons
    while photons > 1 and plan.shot_work(photons) > work_per_call:
        photons -= 1
    part_work = plan.shot_work(photons)
    count = min(shots, engine.threads * int(work_per_call / part_work + 1))

    def call(seed: int) -> None:
        job.run_with_fewer_photons(photons, count, seed)

    return shots * plan.work * _seconds_per_call(call) / (count * part_work)


def announce_if_long(job: BoundJob, shots: int, advice: str = "") -> None:
    """Tells the user, with any `advice`, if this many shots of a job will take over an hour."""
    if job.engine.seconds(job.workload(shots)) > LONG_SECONDS / 20:  # a shorter job is not timed
        say_if_long(job_seconds(job, shots), advice)
