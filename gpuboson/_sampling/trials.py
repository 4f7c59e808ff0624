"""Trials, and the repeating of those that post-selection rejects.

A trial is one attempt at one shot. Shot i is the first of its attempts 0, 1, ... that is accepted.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, warn
from .._base.progress import progress_between
from .._base.stream import Counters, Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback

_RETRY_SECONDS = 20  # of nothing but rejections, before a warning

Counts = NDArray[np.int64]


@dataclass
class Trials:
    """What the detectors report in some trials, with the arrays of `gpuboson.Samples`.

    The rows of those that are not `accepted` mean nothing.
    """

    modes: Ints
    probabilities: Floats | None
    inputs: Ints | None
    accepted: Mask

    def blank(self, count: int) -> Trials:
        """Returns room for `count` trials like these."""
        arrays: dict[str, Any] = dict.fromkeys(vars(self))
        for name, array in vars(self).items():
            if array is not None:
                arrays[name] = np.empty((count, *array.shape[1:]), array.dtype)
        return Trials(**arrays)

    def fill(self, places: Indices, source: Trials, rows: Indices) -> None:
        """Copies the `rows` of `source` to `places`."""
        for name, array in vars(self).items():
            if array is not None:
                array[places] = getattr(source, name)[rows]


class RejectedAttempts:
    """Lets unfinished shots skip the attempts that an earlier process saw rejected.

    Attributes:
        by_shot: {a shot's number: how many of its first attempts were rejected}.
    """

    def __init__(self, by_shot: dict[int, int] | None = None) -> None:
        self.by_shot = dict(by_shot or {})

    def counts(self, shots: Counters) -> Counts:
        """Returns that count for each of these shots."""
        if not self.by_shot:
            return np.zeros(len(shots), np.int64)
        return np.array([self.by_shot.get(shot, 0) for shot in shots.tolist()], np.int64)

    def record(self, shots: Counters, rejected: Counts) -> None:
        """Is given an unfinished batch's counts after each round. A subclass may store them.

        It may raise to stop the trials.
        """

    def round_ended(self, any_accepted: bool) -> None:
        """Is called after `record`. A subclass may then drop what it holds of rejected trials."""


class PostSelection:
    """Repeats a job's trials in rounds until each shot is accepted, and learns how often one is."""

    def __init__(self, max_trials: int) -> None:
        self._max_trials = max_trials
        self._made = 0
        self._accepted = 0

    @property
    def _rate(self) -> float:
        """The share of trials that are accepted, as far as it is known."""
        return (self._accepted + 1) / (self._made + 1)

    def shots_from(self, trials: int) -> int:
        """Returns how many shots to expect of `trials`. It grows no faster than the rate shows."""
        return 1 + int(min(trials * self._rate, 8 * self._accepted))

    def first_accepted(
        self,
        first_attempts: Draws,
        earlier: RejectedAttempts,
        run_trials: Callable[[Draws, ProgressCallback], Trials],
        round_size: Callable[[], tuple[float, int]],
        on_progress: ProgressCallback,
    ) -> tuple[Trials, Counts]:
        """Returns each shot's first accepted trial, and how many trials it took.

        Args:
            first_attempts: those of the shots, of which there is at least one.
            earlier: knows the attempts that need not be made again, and is told of new ones.
            run_trials: runs one round.
            round_size: gives the least trials that make a round efficient, and the most.
            on_progress: is told the fraction of the shots that are accepted.

        Raises:
            InputError: a shot was rejected ``max_trials`` times.
        """
        stream, shots = first_attempts.stream, first_attempts.shots
        rejected = earlier.counts(shots)
        waiting = np.argsort(-rejected, kind="stable")  # the one tried most stays in front
        result = None
        warn_at = time.monotonic() + _RETRY_SECONDS
        while len(waiting):
            least, size = round_size()
            repeats = self._attempts_at_once(least, size, len(waiting), int(rejected[waiting[0]]))
            current, later = np.split(waiting, [max(1, size // repeats)])
            attempts = (rejected[current, None] + np.arange(repeats)).astype(np.uint64)
            draws = Draws(stream, np.repeat(shots[current], repeats), attempts.ravel())

            done = 1 - len(waiting) / len(shots)
            chance = min(1, repeats * self._rate) if self._accepted else 0
            expected = done + chance * len(current) / len(shots)
            trials = run_trials(draws, progress_between(on_progress, done, expected))
            self._made += len(draws)
            self._accepted += int(np.count_nonzero(trials.accepted))

            accepted = trials.accepted.reshape(len(current), repeats)
            finished = accepted.any(axis=1)
            first = accepted.argmax(axis=1)
            rejected[current] += np.where(finished, first, repeats)
            result = result or trials.blank(len(shots))
            rows = np.arange(len(current)) * repeats + first
            result.fill(current[finished], trials, rows[finished])
            waiting = np.concatenate([current[~finished], later])

            if len(waiting):
                on_progress(1 - len(waiting) / len(shots))
                earlier.record(shots, rejected)
                earlier.round_ended(bool(finished.any()))
                if rejected[waiting[0]] >= self._max_trials:
                    self._give_up(int(shots[waiting[0]]))
            if not self._accepted and time.monotonic() > warn_at:
                warn_at = math.inf
                warn(
                    f"post-selection has rejected all {self._made:,} trials so far, and may be "
                    f"impossible. It gives up after max_trials = {self._max_trials:,}."
                )
        assert result is not None
        return result, rejected + 1

    def _attempts_at_once(
        self, least_round: float, round_size: int, waiting: int, most_rejected: int
    ) -> int:
        """Returns how many attempts each shot gets in the next round.

        Attempts after a shot's first success are wasted. So it gets several only while each is
        unlikely to succeed, or the round would be too small to be efficient.
        """
        while_unlikely = 0.1 / self._rate
        to_fill_the_round = min(least_round / waiting, 5 / self._rate)
        wanted = int(max(while_unlikely, to_fill_the_round))
        return max(1, min(wanted, round_size, self._max_trials - most_rejected))

    def _give_up(self, shot: int) -> NoReturn:
        raise InputError(
            f"post-selection rejected all {self._max_trials:,} trials of shot {shot:,} "
            f"({self._accepted:,} of {self._made:,} trials were accepted in all). Ask for less or, "
            "if such outcomes are only rare, raise max_trials (--max-trials)."
        )
