"""``estimate``: the time and memory of a job, from a short run of a smaller one like it."""

from __future__ import annotations

import time
from dataclasses import dataclass

from .._api.sampler import check_shots
from .._base import limits
from .._base.checks import whole_number
from .._base.memory import size_text
from .._base.progress import LONG_SECONDS, Stages, duration, no_progress, say_if_long
from .._engines.base import Engine
from .._engines.selector import Devices, EngineSelector
from .._model.experiment import check_experiment
from .._model.haar import haar_unitary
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
    photons, modes = whole_number("photons", photons), whole_number("modes", modes, least=1)
    shots = check_shots(shots)
    limits.check_photons(photons, "the job")
    limits.check_modes(modes)
    limits.check_shot(photons, modes)
    work = Stages(modes).work(photons)
    engine = EngineSelector(backend, threads, devices, precision).select(shots * work)
    seconds = shots * work / measured_rate(engine, photons, modes, shots) if shots * work else 0.0
    matrix = 5 * 16 * modes * min(photons, modes)  # it is copied as it is checked and laid out
    batch = min(shots * photons * (100 + modes), 3 * 10**7)
    return Estimate(seconds, matrix + batch + shots * (4 * photons + 8), engine.name)


def measured_rate(engine: Engine, photons: int, modes: int, shots: int) -> float:
    """Columns times terms a second, in a job with as many photons to a mode, and so collisions."""
    budget = _CALL_SECONDS * engine.work_per_second
    for n in range(photons, 0, -1):
        # With more photons than modes, the modes decide the shape of the sums.
        m = max(min(modes, n), min(round(modes * n / photons), _MOST_ENTRIES // n))
        if (work := Stages(m).work(n)) <= budget:
            break
    count = max(1, int(min(budget, shots * Stages(modes).work(photons)) / work))
    columns = min(n, m)
    matrix = haar_unitary(m, columns=columns, rng=0)
    state = [len(range(column, n, columns)) for column in range(columns)]

    # Only once: the threads of BLAS spin for a while after the check, and would slow every call.
    experiment = check_experiment(matrix, state)

    def call(seed: int) -> None:
        job, done = Job(experiment, seed, engine.threads), 0
        while done < count:
            done += len(job.batch(engine, done, count - done, no_progress))

    call(0)  # may compile kernels
    calls, started = 0, time.perf_counter()
    while (seconds := time.perf_counter() - started) < _CALIBRATION_SECONDS:
        calls += 1
        call(calls)
    return calls * count * work / seconds


def announce(job: Job, engine: Engine, shots: int, advice: str = "") -> None:
    """Says so if a job is long. Only one that may be is worth a calibration."""
    if shots * job.work > engine.work_per_second * LONG_SECONDS / 20:
        experiment = job.experiment
        photons = max(
            1,
            round(
                experiment.photons
                * float(experiment.interfering().mean() if experiment.photons else 0)
            ),
        )
        say_if_long(
            shots * job.work / measured_rate(engine, photons, experiment.modes, shots), advice
        )
