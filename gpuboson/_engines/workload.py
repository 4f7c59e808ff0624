"""The model of a job's time, by which "auto" chooses an engine and `estimate` scales its timing.

On the host, a job takes the time of its sums, and of its sources and detectors. A GPU shortens only
the sums, and adds costs of its own:

    seconds = sources and detectors + driving the GPU + the sums

*Driving* is one core's time to launch kernels, to wait for them, and to copy each trial's numbers.
The sums take longer than the GPU's speed implies if a batch is too small to fill it, since a CUDA
block runs on only one multiprocessor. The times are added, although a plain job overlaps the last
two. Starting CUDA is paid once, so selector.py counts it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._sums.plan import TABLE_STAGES, MatrixOutline, plan_shot

# The host's seconds, measured on one core beside a virtual GPU whose kernels do nothing.
_DRAWN_SECONDS = 1e-8  # for each uniform or mode of the sources and the detectors
_COPIED_SECONDS = 3e-9  # for each number that goes to a GPU or comes back
_LAUNCH_SECONDS = 6e-5  # for a launch, with its arrays
_WAIT_SECONDS = 2e-4  # to start a download, to wake up after it, and to collect it

_FIRST_LAUNCHES, _LAUNCHES_PER_STAGE = 3, 5  # for the first stages, and for each later one
_TRIALS_PER_BATCH = 2**16  # about the `full_batch` of one GPU
# With post-selection, batches grow eightfold from one shot, and each takes about three rounds.
_GROWTH, _ROUNDS_PER_BATCH = 8, 3
_BLOCK_WORK = 3e5  # of the chunk of a later stage's sum that one CUDA block adds up
# A block of the first stages takes as long as this many shots' work, with a thread for each shot,
# and with 16 lanes. Shots take 16 lanes if they are few, and are noisy or have later stages.
_THREAD_BLOCK_SHOTS, _LANES_BLOCK_SHOTS = 128, 16


class Workload(NamedTuple):
    """What a job asks of an engine. `Engine.seconds` turns it into a time.

    Attributes:
        work: that of its sums, with any sweeps.
        work_without_sweep: the same on a GPU, which has no sweep, if that is more.
        float_share: the share of the work that mixed precision would try in float32.
        host_seconds: one core's time for the sources and detectors. The threads share it.
        driving_seconds: the host's time to drive a GPU.
        serial_work: the work of the CUDA blocks that must run one after another.
    """

    work: float = 0
    work_without_sweep: float = 0
    float_share: float = 0
    host_seconds: float = 0
    driving_seconds: float = 0
    serial_work: float = 0

    @property
    def gpu_work(self) -> float:
        return max(self.work, self.work_without_sweep)

    def seconds_beside_gpu(self, threads: int) -> float:
        """Returns the time that the job would take with an infinitely fast GPU."""
        return self.host_seconds / threads + self.driving_seconds


class Handling(NamedTuple):
    """What the host does around a job's sums. The defaults are those of a plain job.

    Attributes:
        drawn: the uniforms and modes of one trial's sources and detectors.
        selective: whether post-selection judges the trials after each later stage.
        parts: how many jobs share the trials, as in a stack. Each has batches of its own.
    """

    drawn: int = 0
    selective: bool = False
    parts: float = 1


PLAIN = Handling()


def of_shots(
    sums: Workload, trials: int, outline: MatrixOutline, photons: int, handling: Handling = PLAIN
) -> Workload:
    """Returns the whole workload of some trials of Algorithm B.

    Args:
        sums: the work of all their sums.
        trials: their number.
        outline: their matrix.
        photons: the most photons that a batch is likely to have in one trial.
        handling: what the host does around the sums.
    """
    if not (trials and photons):
        return sums
    later_stages = max(0, photons - TABLE_STAGES)
    batches, waits = handling.parts + trials / _TRIALS_PER_BATCH, 1
    if handling.selective:
        batches = _ROUNDS_PER_BATCH * (batches + handling.parts * math.log(trials, _GROWTH))
        waits += later_stages
    launches = _FIRST_LAUNCHES + _LAUNCHES_PER_STAGE * later_stages
    copied = handling.drawn / 2 + waits * (photons + 2)

    first_work = plan_shot(outline, photons - later_stages, False).work
    has_lanes = later_stages or handling.drawn > photons
    serial_work = first_work * (_LANES_BLOCK_SHOTS if has_lanes else _THREAD_BLOCK_SHOTS)
    serial_work += min(sums.gpu_work / trials, later_stages * _BLOCK_WORK)
    return sums._replace(
        host_seconds=trials * handling.drawn * _DRAWN_SECONDS,
        driving_seconds=trials * copied * _COPIED_SECONDS
        + batches * (launches * _LAUNCH_SECONDS + waits * _WAIT_SECONDS),
        serial_work=batches * serial_work,
    )
