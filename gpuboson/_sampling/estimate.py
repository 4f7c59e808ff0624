"""``estimate``: the time and memory of a job, from a short run of a smaller one like it."""

from __future__ import annotations

import time
from dataclasses import dataclass

from .._base import limits
from .._base.checks import whole_number
from .._base.memory import size_text
from .._base.progress import LONG_SECONDS, duration, say_if_long
from .._engines.base import Engine
from .._engines.selector import Devices, EngineSelector
from .._model.experiment import check_experiment
from .._model.haar import haar_unitary
from .._sums.plan import MatrixOutline, check_shot, plan_shot
from .job import Job

_CALL_SECONDS = 0.04
_CALIBRATION_SECONDS = 0.5
_MOST_ENTRIES = 200_000  # of the smaller job's matrix


@dataclass(frozen=True)
class Estimate:
    """What a job would cost here.

    Attributes:
        seconds: the mean time. One shot with many collisions may take a third or thrice as long.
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
    photons: int,
    modes: int,
    *,
    shots: int = 1,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
) -> Estimate:
    """Estimates `shots` shots through a Haar-random matrix on this machine, in about a second.

    Example:
        >>> import gpuboson as gb
        >>> gb.estimate(50, 2500, backend="cpu").seconds > 3600
        True
    """
    photons = whole_number("photons", photons)
    modes = whole_number("modes", modes, least=1)
    shots = limits.check_shots(shots)
    limits.check_photons(photons, "the job")
    limits.check_modes(modes)
    check_shot(MatrixOutline.dense(modes), photons)
    work = shots * _shot_work(photons, modes)
    engine = EngineSelector(backend, threads, devices, precision).select(work)
    seconds = work / measured_rate(engine, photons, modes, shots) if work else 0.0

    matrix_bytes = 5 * 16 * modes * min(photons, modes)  # copies, as it is checked and laid out
    batch_bytes = min(shots * photons * (100 + modes), 3 * 10**7)
    result_bytes = shots * (4 * photons + 8)
    return Estimate(seconds, matrix_bytes + batch_bytes + result_bytes, engine.name)


def _shot_work(photons: int, modes: int) -> float:
    return plan_shot(MatrixOutline.dense(modes), photons).work


def _smaller_job(photons: int, modes: int, most_work: float) -> tuple[int, int]:
    """Returns the photons and modes of the largest shot that is no more than `most_work`.

    It has about as many photons to a mode, and so as many collisions.
    """
    for n in range(photons, 0, -1):
        in_proportion = min(round(modes * n / photons), _MOST_ENTRIES // n)
        # With more photons than modes, the modes decide the shape of the sums.
        m = max(min(modes, n), in_proportion)
        if _shot_work(n, m) <= most_work:
            break
    return n, m


def measured_rate(engine: Engine, photons: int, modes: int, shots: int) -> float:
    """Returns the work a second that the engine does, timed on a smaller job like this one."""
    work_a_call = _CALL_SECONDS * engine.work_per_second
    n, m = _smaller_job(photons, modes, work_a_call)
    work_a_call = min(work_a_call, shots * _shot_work(photons, modes))
    count = max(1, int(work_a_call / _shot_work(n, m)))
    columns = min(n, m)
    evenly_spread = [len(range(column, n, columns)) for column in range(columns)]
    # Only once: the threads of BLAS spin for a while after the check, and would slow every call.
    experiment = check_experiment(haar_unitary(m, columns=columns, rng=0), evenly_spread)

    def call(seed: int) -> None:
        for _ in Job(experiment, seed).batches(engine, range(count)):
            pass

    call(0)  # may compile kernels
    calls = 0
    started = time.perf_counter()
    while (seconds := time.perf_counter() - started) < _CALIBRATION_SECONDS:
        calls += 1
        call(calls)
    return calls * count * _shot_work(n, m) / seconds


def announce_if_long(job: Job, engine: Engine, shots: int, advice: str = "") -> None:
    """Tells the user, with any `advice`, if this many shots of a job will take over an hour."""
    work = shots * job.work
    if work <= engine.work_per_second * LONG_SECONDS / 20:  # too short to be worth timing
        return
    experiment = job.experiment
    chance = float(experiment.interfering().mean()) if experiment.photons else 0
    photons = max(1, round(experiment.photons * chance))
    rate = measured_rate(engine, photons, experiment.modes, shots)
    say_if_long(work / rate, advice)
