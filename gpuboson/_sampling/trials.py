"""Trials, and the repetition of those that post-selection rejects.

Shot i is the first of its attempts 0, 1, ... that is accepted. Attempts are run in *rounds*, each
of which has one or more attempts for each of many shots.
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
from .._base.kernel_constants import NOWHERE
from .._base.progress import progress_between
from .._base.stream import Counters, Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._model.sources import SourceCounts
from .._model.stack import naming_matrix

_WARNING_SECONDS = 20  # the user is warned if no trial has been accepted for this long
_UNLIKELY_WAIT = 8  # hardly any shot takes this many times the mean number of trials

Counts = NDArray[np.int64]


@dataclass
class Trials:
    """What the detectors report in some trials. The first three arrays are as in `Samples`.

    The rows of the trials that are not `accepted` have no meaning. The last five arrays are the
    trials' *paths*, which are kept only for a gradient.

    Attributes:
        rows: (trials, n), the sorted rows of the interferometer that the interfering photons
            reached. Any further entries have no meaning.
        columns, common, landed, distinguishable: as in `Photons`.
    """

    modes: Ints
    probabilities: Floats | None
    inputs: Ints | None
    accepted: Mask
    rows: Ints | None = None
    columns: Ints | None = None
    common: SourceCounts | None = None
    landed: Ints | None = None
    distinguishable: SourceCounts | None = None

    @staticmethod
    def joined(parts: list[Trials]) -> Trials:
        """Returns the trials of one or more batches, in turn."""
        whole, start = parts[0].blank(sum(len(part.modes) for part in parts)), 0
        for part in parts:
            whole.fill(slice(start, start + len(part.modes)), part, slice(None))
            start += len(part.modes)
        return whole

    def take(self, indices: Indices) -> Trials:
        """Returns the trials with these indices."""
        taken = self.blank(len(indices))
        taken.fill(slice(None), self, indices)
        return taken

    def blank(self, count: int) -> Trials:
        """Returns uninitialised arrays for `count` trials like these."""
        arrays: dict[str, Any] = dict.fromkeys(vars(self))
        for name, array in vars(self).items():
            if array is not None:
                arrays[name] = np.empty((count, *array.shape[1:]), array.dtype)
        return Trials(**arrays)

    def fill(self, indices: Indices | slice, source: Trials, rows: Indices | slice) -> None:
        """Copies the `rows` of `source` to the rows `indices` of these trials.

        With ``photon_numbers``, the lists of photons in the paths are as wide as their own round
        needed, and are padded here.
        """
        for name, array in vars(self).items():
            if array is None:
                continue
            values = getattr(source, name)[rows]
            if values.shape[1:] != array.shape[1:]:
                width = max(array.shape[1], values.shape[1])
                array, values = _padded(array, width), _padded(values, width)
                setattr(self, name, array)
            array[indices] = values


def _padded(places: Ints, width: int) -> Ints:
    if (missing := width - places.shape[1]) == 0:
        return places
    return np.pad(places, ((0, 0), (0, missing)), constant_values=NOWHERE)


class RejectedAttempts:
    """Lets unfinished shots skip the attempts that an earlier process saw rejected.

    Attributes:
        by_shot: {a shot's number: how many of its first attempts were rejected}.
    """

    def __init__(self, by_shot: dict[int, int] | None = None) -> None:
        self.by_shot = dict(by_shot or {})

    def counts(self, shots: Counters) -> Counts:
        """Returns how many of the first attempts of each of these shots were rejected."""
        if not self.by_shot:
            return np.zeros(len(shots), np.int64)
        return np.array([self.by_shot.get(shot, 0) for shot in shots.tolist()], np.int64)

    def record(self, shots: Counters, rejected: Counts) -> None:
        """Is called with an unfinished batch's counts after each round.

        A subclass may store them, or raise an exception to stop the trials.
        """

    def round_ended(self, any_accepted: bool) -> None:
        """Is called after `record`. A subclass may then drop its data on rejected trials."""


class PostSelection:
    """Repeats a job's trials until each shot is accepted, and measures the acceptance rate.

    Args:
        max_trials: the most trials for one shot.
        stack_size: as for `Job`. Only an error message needs it.
    """

    def __init__(self, max_trials: int, stack_size: int | None = None) -> None:
        self._max_trials = max_trials
        self._stack_size = stack_size
        self._trials_run = 0
        self._accepted = 0

    @property
    def _acceptance_rate(self) -> float:
        """An estimate of the fraction of trials that are accepted. It starts at 1."""
        return (self._accepted + 1) / (self._trials_run + 1)

    def shots_from(self, trials: int) -> int:
        """Returns how many shots to expect from this many trials.

        The rate is unreliable at first, so the result is limited by the shots accepted so far.
        """
        return 1 + int(min(trials * self._acceptance_rate, 8 * self._accepted))

    def first_accepted(
        self,
        first_attempts: Draws,
        earlier: RejectedAttempts,
        run_trials: Callable[[Draws, ProgressCallback], Trials],
        round_limits: Callable[[], tuple[float, int]],
        on_progress: ProgressCallback,
    ) -> tuple[Trials, Counts]:
        """Returns each shot's first accepted trial, and how many attempts each shot took.

        Args:
            first_attempts: the random numbers of attempt 0 of each shot. There is at least one
                shot.
            earlier: knows the attempts that need not be repeated, and records new rejections.
            run_trials: runs one round.
            round_limits: returns the fewest trials that make a round efficient, and the most
                allowed.
            on_progress: is called with the fraction of the shots that are accepted.

        Raises:
            InputError: a shot was rejected ``max_trials`` times.
        """
        stream, shots = first_attempts.stream, first_attempts.shots
        rejected = earlier.counts(shots)
        waiting = np.argsort(-rejected, kind="stable")  # the most rejected shot stays first
        result = None
        warn_at = time.monotonic() + _WARNING_SECONDS
        while len(waiting):
            least, size = round_limits()
            repeats = self._attempts_at_once(least, size, rejected[waiting])
            current, later = np.split(waiting, [max(1, size // repeats)])
            attempts = (rejected[current, None] + np.arange(repeats)).astype(np.uint64)
            draws = Draws(stream, np.repeat(shots[current], repeats), attempts.ravel())

            done = 1 - len(waiting) / len(shots)
            p_accepted = min(1, repeats * self._acceptance_rate) if self._accepted else 0
            expected = done + p_accepted * len(current) / len(shots)
            trials = run_trials(draws, progress_between(on_progress, done, expected))
            self._trials_run += len(draws)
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
                    f"post-selection has rejected all {self._trials_run:,} trials so far, and may "
                    f"be impossible. It gives up after max_trials = {self._max_trials:,}."
                )
        assert result is not None
        return result, rejected + 1

    def _attempts_at_once(self, least_round: float, round_size: int, rejected: Counts) -> int:
        """Returns how many attempts each waiting shot gets next, given their `rejected` attempts.

        Attempts after a shot's first success are wasted. So a shot gets several only if each is
        unlikely to succeed, or if the round would otherwise be too small to be efficient.
        """
        # In a stack, the shots that still wait may belong to matrices with a far lower rate.
        rate = min(self._acceptance_rate, _UNLIKELY_WAIT / (1 + int(rejected.min())))
        while_unlikely = 0.1 / rate
        to_fill_the_round = min(least_round / len(rejected), 5 / rate)
        wanted = int(max(while_unlikely, to_fill_the_round))
        return max(1, min(wanted, round_size, self._max_trials - int(rejected[0])))

    def _give_up(self, shot: int) -> NoReturn:
        shot, matrix = divmod(shot, self._stack_size or 1)
        with naming_matrix(matrix if self._stack_size else None):
            raise InputError(
                f"post-selection rejected all {self._max_trials:,} trials of shot {shot:,} "
                f"({self._accepted:,} of {self._trials_run:,} trials were accepted in all). Ask "
                "for less or, if such outcomes are only rare, raise max_trials (--max-trials)."
            )
