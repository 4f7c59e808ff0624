"""Times a job's own trials, for `estimate`."""

from __future__ import annotations

import time

import numpy as np

from .._base.errors import InputError
from .._base.stream import Draws, Stream
from .acceptance import Acceptance
from .job import BoundJob

_GROWTH = 4  # of each batch over the trials before it
_PATIENCE = 3  # a batch is abandoned once the timing has taken this many times as long as intended


def time_trials(job: BoundJob, most: float, seconds: float) -> tuple[float, Acceptance] | None:
    """Runs trials for about this many `seconds`, and at most `most` in a batch.

    Returns:
        The mean time of a trial, and how many were kept. It is None if a trial takes too long or
            needs too much memory, since the others alone would give too short a time.
    """

    def give_up_if_late(done: float) -> None:
        if time.perf_counter() > deadline:
            raise TimeoutError

    def run(numbers: range) -> int:
        if job.selection is None:
            return len(job.make_batch(numbers, give_up_if_late))
        draws = Draws.first_attempts(Stream(0, job.engine.threads), numbers)
        return int(np.count_nonzero(job.run_trials(draws, give_up_if_late).accepted))

    deadline = time.perf_counter() + 1 + _PATIENCE * seconds
    try:
        run(range(1))  # may compile kernels
        started, kept, tried, size = time.perf_counter(), 0, 0, 1
        while (spent := time.perf_counter() - started) < seconds or not tried:
            if tried:
                affordable = tried * seconds / spent / 2
                size = max(1, int(min(_GROWTH * tried, affordable, most, job.round_size())))
            kept += run(range(tried, tried + size))
            tried += size
    except (TimeoutError, InputError):
        return None
    return spent / tried, Acceptance(kept, tried)
