"""Turns the argument ``algorithm`` into a job, whose settings name the algorithm that it uses."""

from __future__ import annotations

import contextlib
import math
import reprlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .._base.binomial import RARE
from .._base.errors import InputError
from .._base.memory import rounded_count_text
from .._base.progress import duration
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.stack import naming_matrix
from .._progressive.cost import setup_work
from .._sums.methods import HOST_METHODS
from .default_algorithm import default_algorithm, default_job
from .job import Job, with_algorithm
from .progressive import ProgressivePlan, least_cost
from .stack_job import StackJob

FASTEST = "fastest"
_OTHER = {"b": "progressive", "progressive": "b"}

_MANY_SHOTS = 10**5  # are assumed where their number is not known
_TRIALS_PER_SELECTED_SHOT = 10  # a guess, since only the trials themselves will tell
_SETUP_WORK_PER_SECOND = 1.5e9  # plans are made in Python, whatever the engine and its threads
_GPU_START_SECONDS = 2.0  # a job that the host ends sooner is not worth looking for a GPU
# A shot that outgrows the memory ends its job. Unless that is `RARE`, progressive sampling must
# gain this factor to be worth the risk.
_GAIN_FOR_RISK = 30
ADVICE_SECONDS, _ADVICE_GAIN = 60.0, 10.0  # "fastest" is suggested from this time and gain on


def check_algorithm(algorithm: object) -> str | None:
    """Returns the argument ``algorithm`` in lower case, or refuses it."""
    if algorithm is None:
        return None
    name = algorithm.lower() if isinstance(algorithm, str) else None
    if name == FASTEST or name in _OTHER:
        return name
    hint = ""
    if name == "a":
        hint = " Algorithm A has gpuboson.reference.sample_algorithm_a, and `gpuboson sample`."
    raise InputError(
        f"algorithm is {reprlib.repr(algorithm)}; choose 'b', 'progressive' or 'fastest', or leave "
        f"it out.{hint}"
    )


def make_job(
    experiment: Experiment,
    seed: int,
    algorithm: str | None,
    selector: EngineSelector,
    shots: int | None,
) -> Job:
    """Returns the job of one matrix, planned for the selector's engine.

    Args:
        experiment: the device and its input. The algorithm in its settings is replaced.
        seed: the seed of its shots.
        algorithm: the user's argument.
        selector: picks the engine.
        shots: how many will be drawn, or None if that is not known. Only "fastest" depends on it.

    Raises:
        InputError: the job cannot run. The message says if it could with another algorithm.
    """
    name = check_algorithm(algorithm)
    if name is None:
        job = default_job(experiment, seed)
    elif name == FASTEST:
        job = _fastest_job(experiment, seed, selector, _MANY_SHOTS if shots is None else shots)
    else:
        job = Job(with_algorithm(experiment, name), seed)
    try:
        job.plan_for(selector.methods)
    except InputError as error:
        other = with_algorithm(experiment, _OTHER[job.algorithm])
        _offer(error, other, lambda: Job(other, seed).plan_for(selector.methods), name == FASTEST)
        raise
    return job


def make_stack_job(
    experiment: Experiment,
    seed: int,
    algorithm: str | None,
    selector: EngineSelector,
    shots: int | None,
) -> StackJob:
    """Does what `make_job` does, for a stack. One algorithm serves all its matrices."""
    name = check_algorithm(algorithm) or default_algorithm(experiment)
    if name == FASTEST:
        return _fastest_stack_job(
            experiment, seed, selector, _MANY_SHOTS if shots is None else shots
        )
    try:
        return StackJob(with_algorithm(experiment, name), seed, selector)
    except InputError as error:
        other = with_algorithm(experiment, _OTHER[name])
        _offer(error, other, lambda: StackJob(other, seed, selector))
        raise


def _offer(
    error: InputError, other: Experiment, attempt: Callable[[], object], was_tried: bool = False
) -> None:
    """Names the algorithm of `other` in the error, if the `attempt` with it succeeds.

    If it fails too, the reason is added only if the user asked that it `was_tried`.
    """
    name = other.settings.algorithm
    try:
        attempt()
        addition = f" The job can run with algorithm={name!r} (--algorithm {name})."
    except InputError as refusal:
        addition = f" The other algorithm is refused too: {refusal}" * was_tried
    if f"algorithm={name!r}" not in error.args[0]:
        error.args = (error.args[0] + addition,)


class Timed(NamedTuple):
    """A job with the model's times for its plan and for its shots."""

    job: Job
    setup_seconds: float
    shot_seconds: float
    handicap: float  # the factor on the shots' time, when it is compared with Algorithm B's

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.shot_seconds

    @property
    def compared_seconds(self) -> float:
        return self.handicap * self.shot_seconds


def faster_algorithm(
    experiment: Experiment, selector: EngineSelector, shots: int, seconds: float, copies: float = 1
) -> str | None:
    """Returns advice for the user if a long job by Algorithm B would gain much from "fastest".

    Args:
        experiment: that of the job. The first matrix of a stack stands for all.
        selector: the user's choice of engine.
        shots, seconds, copies: the job takes these `seconds` for so many `copies` of a task, which
            is to draw these `shots`.
    """
    if seconds < ADVICE_SECONDS or experiment.settings.algorithm != "b":
        return None
    each = seconds / copies
    rival = _progressive_within(each / _ADVICE_GAIN, experiment.as_stack()[0], 0, selector, shots)
    if not rival or _ADVICE_GAIN * rival.seconds > each or rival.compared_seconds >= each:
        return None
    gain = rounded_count_text(min(each / rival.seconds, 1e300), 1)
    return (
        f"With algorithm='fastest' (--algorithm fastest) this job would be roughly "
        f"{gain} times faster, and take about {duration(copies * rival.seconds)}. You "
        "would get different shots from the same distribution."
    )


def _progressive_within(
    seconds: float, experiment: Experiment, seed: int, selector: EngineSelector, trials: int
) -> Timed | None:
    """Returns the progressive job of one matrix, unless it surely takes longer.

    The cheapest bounds are tried first, since a plan may take longer than Algorithm B's whole job.
    """
    seconds -= setup_work(experiment.modes) / _SETUP_WORK_PER_SECOND
    if seconds <= 0 or selector.methods != HOST_METHODS:
        return None
    try:
        job = Job(with_algorithm(experiment, "progressive"), seed)
        least_work = trials * least_cost(job.interferometer)[0]
        if least_work / selector.select().work_per_second >= seconds:
            return None
        return _timed_progressive(job, selector, trials)
    except InputError:
        return None


def _timed_progressive(job: Job, selector: EngineSelector, trials: int) -> Timed:
    """Returns a progressive job with its times."""
    plan = job.host_plan
    assert isinstance(plan, ProgressivePlan)
    handicap = _GAIN_FOR_RISK if plan.overflow_chance > RARE else 1
    setup_seconds = plan.setup_work / _SETUP_WORK_PER_SECOND
    return Timed(job, setup_seconds, _host_seconds(job, selector, trials), handicap)


def _host_seconds(job: Job, selector: EngineSelector, trials: int) -> float:
    """Returns the time of the trials' sums without any GPU, or infinity if the job is refused."""
    try:
        return trials * job.host_plan.work / selector.select().speed(job.host_plan.float_share)
    except InputError:
        return math.inf


def _trials(job: Job, shots: int) -> int:
    """Returns about how many trials the algorithm must run for this many shots."""
    return job.trials_for(shots) * (_TRIALS_PER_SELECTED_SHOT if job.selection else 1)


def _gpu_beats(seconds: float, by_b: Job, selector: EngineSelector, trials: int) -> bool:
    """Whether Algorithm B takes less than this time on the engine that it would get."""
    if seconds < _GPU_START_SECONDS:
        return False
    bound = by_b.bind(selector, trials)
    return bound.engine.seconds(bound.workload(trials)) < seconds


def _fastest_job(experiment: Experiment, seed: int, selector: EngineSelector, shots: int) -> Job:
    """Returns the job that should end soonest. If none can run, it is that of Algorithm B."""
    by_b = Job(with_algorithm(experiment, "b"), seed)
    if selector.methods != HOST_METHODS:
        return by_b
    trials = _trials(by_b, shots)
    seconds = _host_seconds(by_b, selector, trials)
    if seconds == math.inf:
        with contextlib.suppress(InputError):
            job = Job(with_algorithm(experiment, "progressive"), seed)
            job.plan_for(HOST_METHODS)
            return job
        return by_b
    rival = _progressive_within(seconds, experiment, seed, selector, trials)
    if rival is None or rival.compared_seconds >= seconds:  # its plan is paid for by now
        return by_b
    return by_b if _gpu_beats(rival.compared_seconds, by_b, selector, trials) else rival.job


def _fastest_stack_job(
    stack: Experiment, seed: int, selector: EngineSelector, shots: int
) -> StackJob:
    """Returns the stack's job that should end soonest."""
    progressive = with_algorithm(stack, "progressive")
    if seconds := _seconds_to_beat(stack, seed, selector, shots):
        with contextlib.suppress(InputError):
            job = StackJob(progressive, seed, selector)
            if all(total < seconds for total in _running_seconds(job, selector, shots)):
                return job
    try:
        return StackJob(with_algorithm(stack, "b"), seed, selector)
    except InputError:
        with contextlib.suppress(InputError):
            return StackJob(progressive, seed, selector)
        raise


def _seconds_to_beat(stack: Experiment, seed: int, selector: EngineSelector, shots: int) -> float:
    """Returns a stack's time by Algorithm B, or 0 if progressive sampling is no faster.

    The first, the middle and the last matrix stand for all.
    """
    size = len(stack.indices)
    if not size or selector.methods != HOST_METHODS:
        return 0.0
    jobs = []
    for index in sorted({0, size // 2, size - 1}):
        with naming_matrix(index):
            jobs.append(Job(with_algorithm(stack[index], "b"), seed))
    trials = _trials(jobs[0], shots)
    times = [_host_seconds(job, selector, trials) for job in jobs]
    if math.inf in times:
        return 0.0  # Algorithm B will be refused, which leaves no choice
    left = sum(times)
    for job in jobs:
        rival = _progressive_within(left, job.experiment, seed, selector, trials)
        if rival is None or (left := left - rival.seconds) <= 0:
            return 0.0
    scale, slowest = size / len(jobs), jobs[times.index(max(times))]
    if _gpu_beats(scale * (sum(times) - left), slowest, selector, size * trials):
        return 0.0
    return scale * sum(times)


def _running_seconds(stack: StackJob, selector: EngineSelector, shots: int) -> Iterator[float]:
    """Yields the time of a progressive stack's shots up to each matrix, with any handicap."""
    total = 0.0
    for job in stack.all_jobs(shots):
        total += _timed_progressive(job, selector, _trials(job, shots)).compared_seconds
        yield total
