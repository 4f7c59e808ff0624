"""``estimate``: the time and memory of a job. job_time.py does the timing."""

from __future__ import annotations

import time

from numpy.typing import ArrayLike

from .._base import limits
from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.memory import count_text
from .._engines.host_batch import look_ahead_bytes
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment
from .._model.settings import Settings
from .._sums.methods import HOST_METHODS
from .._sums.plan import MatrixOutline, check_shot
from .beyond_limits import (
    haar_growth,
    interfering_photons,
    notes_on_memory,
    refusal_note,
    without_limits,
)
from .choice import check_algorithm, faster_algorithm, make_job
from .estimate_result import Estimate
from .job import Job, with_algorithm
from .job_time import (
    Planned,
    Timing,
    calibrated_seconds,
    haar_experiment,
    haar_plan,
    haar_workload,
    time_of,
)

__all__ = ["Estimate", "estimate"]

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
            input mode, a dict {mode: count}, a `Scattershot` or a `Superposition`.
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
        is_huge &= "photon_numbers" not in settings.features  # the rough model has no such sources
        if (settings == Settings() or is_huge) and algorithm != "progressive":
            return _estimate_haar(*sizes, settings, shots, selector)
        limits.check_photons(sizes[0], "the job")
        limits.check_modes(sizes[1])
        return _estimate_job(haar_experiment(*sizes, settings), algorithm, shots, selector)

    input_state = photons if input_state is None else input_state
    experiment = check_experiment(matrix, input_state, settings, superposition=True)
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
    plan = haar_plan(min(max(int(logs.argmax()), min(1, photons)), limits.MAX_PHOTONS), modes)
    workload = haar_workload(plan, shots)
    engine, seconds = selector.select(*workload), 0.0
    if workload.work:
        seconds = calibrated_seconds(engine, workload, plan.photons, modes, shots)
        seconds *= haar_growth(logs, modes, plan.photons)
    if settings != Settings():
        notes.append("At this size, only the number of photons that interfere is modelled.")
    size = _bytes(photons, modes, min(photons, modes), shots)
    size += look_ahead_bytes(plan, shots, engine.threads)
    return Estimate(seconds, size, engine.name)._with_notes(notes)


def _estimate_job(
    experiment: Experiment, algorithm: str | None, shots: int, selector: EngineSelector
) -> Estimate:
    started, notes, bound = time.perf_counter(), [], None
    try:
        job = make_job(experiment, 0, algorithm, selector, shots)
    except InputError as refusal:
        if algorithm == "progressive" and selector.methods != HOST_METHODS:
            raise
        name = "progressive" if algorithm == "progressive" else "b"
        # This raises the error again unless it came from the plan, and so from a limit.
        job = Job(with_algorithm(experiment, name), 0)
        engine, plan = without_limits(job, shots, selector)
        notes.append(refusal_note(refusal))
    else:
        setup_seconds = time.perf_counter() - started
        bound = job.bind(selector, shots)
        engine, plan = bound.engine, bound.plan

    timing = Timing(0.0, [])
    if shots and (experiment.photons or job.selection):
        parts = job.experiment, job.interferometer, job.device, job.handling
        timing = time_of(Planned(*parts, engine, plan, bound), shots)
    memory_notes, is_bound = notes_on_memory(plan, shots)
    seconds = timing.seconds
    if shots and bound and (bound.is_enumerated or job.algorithm == "progressive"):
        seconds += setup_seconds  # it may well outlast the shots
    modes = len(job.interferometer.matrix)  # with the loss modes and the internal states
    photons = experiment.most_photons
    if job.device and experiment.photon_numbers is not None:
        photons = job.device.detection.width
    size = _bytes(photons, modes, len(experiment.occupations), shots)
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
