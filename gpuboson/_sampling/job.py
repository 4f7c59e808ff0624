"""An experiment with a seed: makes any of its shots, a fraction of a second at a time."""

from __future__ import annotations

import dataclasses
import time
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, warn
from .._base.progress import progress_between
from .._base.stream import Counters, Draws, Stream
from .._base.types import ProgressCallback
from .._engines.base import Engine
from .._model.experiment import Experiment
from .._samples import JobDescription, Samples
from .trials import Outcomes, Trials

BATCH_SECONDS = 0.25  # how often results are handed on
_PATIENCE_SECONDS = 20  # of nothing but rejections, before a warning


class RejectedAttempts:
    """Knows how many of a shot's first attempts were rejected in an earlier process."""

    def __init__(self, attempts: dict[int, int] | None = None) -> None:
        self.attempts = dict(attempts or {})

    def rejected(self, shots: Counters) -> NDArray[np.int64]:
        if not self.attempts:
            return np.zeros(len(shots), np.int64)
        return np.array([self.attempts.get(shot, 0) for shot in shots.tolist()], np.int64)

    def record(self, shots: Counters, rejected: NDArray[np.int64]) -> None:
        """Hears of the unfinished batch after each round of trials. It may raise to stop them."""


class Job:
    def __init__(self, experiment: Experiment, seed: int, threads: int) -> None:
        self.ledger = RejectedAttempts()
        self.experiment = experiment
        self.origin = JobDescription.of(experiment, seed)
        self._trials = Trials(experiment)
        self._stream = Stream(seed, threads)
        self._sizes: dict[Engine, int] = {}
        self._made = self._accepted = 0

    @property
    def work(self) -> float:
        """The columns times terms of a shot."""
        return self._trials.work

    def batch(
        self, engine: Engine, first: int, most: int, on_progress: ProgressCallback
    ) -> Samples:
        """Makes up to `most` shots from number `first`.."""
        count = min(self._size(engine), most)
        if self._trials.selective:  # grow no faster than the rate becomes known
            count = min(count, 1 + int(min(self._size(engine) * self._rate, 8 * self._accepted)))
        shots = np.arange(first, first + count, dtype=np.uint64)
        attempts = np.ones(0, np.int64) if self._trials.selective else None
        if self._trials.selective and count:
            found, attempts = self._select(engine, shots, progress_between(on_progress, 0, count))
        else:
            found = self._try(
                engine, Draws(self._stream, shots), progress_between(on_progress, 0, count)
            )
        arrays = found.modes, found.probabilities, found.inputs
        trials = count if attempts is None else int(attempts.sum())
        samples = Samples(self.origin, *arrays, engine.name, trials, first)
        samples._attempts = attempts
        return samples

    @property
    def _rate(self) -> float:
        return (self._accepted + 1) / (self._made + 1)

    def _size(self, engine: Engine) -> int:
        """The trials that take about `BATCH_SECONDS`."""
        if engine not in self._sizes:
            self._resize(engine, BATCH_SECONDS * engine.work_per_second / self.work)
        return self._sizes[engine]

    def _resize(self, engine: Engine, wanted: float) -> None:
        self._sizes[engine] = max(engine.least_batch, int(min(wanted, self._trials.most)))

    def _try(self, engine: Engine, draws: Draws, on_progress: ProgressCallback) -> Outcomes:
        started = time.perf_counter()
        found = self._trials.run(engine, draws, on_progress)
        if 2 * len(draws) > self._size(engine):
            seconds = time.perf_counter() - started + 1e-9
            self._resize(engine, len(draws) * min(8, BATCH_SECONDS / seconds))
        return found

    def _select(
        self, engine: Engine, shots: Counters, on_progress: ProgressCallback
    ) -> tuple[Outcomes, NDArray[np.int64]]:
        """Gives each shot its first accepted attempt. Also returns its trials up to that."""
        limit = self.experiment.settings.postselect.max_trials
        tried = self.ledger.rejected(shots)
        waiting = np.argsort(-tried, kind="stable")  # the one tried most stays in front
        result, started = None, time.monotonic()
        while len(waiting):
            # Attempts after a shot's first success are wasted. So it gets several at once only
            # while each is unlikely to succeed, or the round would be too small to be efficient.
            size = self._size(engine)
            repeats = int(max(1, 0.1 / self._rate, min(size / 100 / len(waiting), 5 / self._rate)))
            repeats = max(1, min(repeats, size, limit - int(tried[waiting[0]])))
            now = waiting[: max(1, size // repeats)]
            attempts = (tried[now, None] + np.arange(repeats)).astype(np.uint64)
            draws = Draws(self._stream, np.repeat(shots[now], repeats), attempts.ravel())
            done = 1 - len(waiting) / len(shots)
            gain = len(now) / len(shots) * min(1, repeats * self._rate) * bool(self._accepted)
            found = self._try(engine, draws, progress_between(on_progress, done, done + gain))
            self._made += len(draws)
            self._accepted += int(np.count_nonzero(found.accepted))

            accepted = found.accepted.reshape(len(now), repeats)
            won, first = accepted.any(axis=1), accepted.argmax(axis=1)
            tried[now] += np.where(won, first, repeats)
            result = result or _blank(found, len(shots))
            for name in "modes", "probabilities", "inputs":
                if getattr(found, name) is not None:
                    rows = (np.arange(len(now)) * repeats + first)[won]
                    getattr(result, name)[now[won]] = getattr(found, name)[rows]
            waiting = np.concatenate([now[~won], waiting[len(now) :]])
            if len(waiting):
                on_progress(1 - len(waiting) / len(shots))
                self.ledger.record(shots, tried)
            if len(waiting) and tried[waiting[0]] >= limit:
                self._give_up(int(shots[waiting[0]]), limit)
            if not self._accepted and time.monotonic() - started > _PATIENCE_SECONDS:
                started = np.inf
                warn(
                    f"post-selection has rejected all {self._made:,} trials so far, and may be "
                    f"impossible. It gives up after max_trials = {limit:,}."
                )
        assert result is not None
        return result, tried + 1

    def _give_up(self, shot: int, limit: int) -> NoReturn:
        raise InputError(
            f"post-selection rejected all {limit:,} trials of shot {shot:,} ({self._accepted:,} of "
            f"{self._made:,} trials were accepted in all). Ask for less or, if such outcomes are "
            "only rare, raise max_trials (--max-trials)."
        )


def _blank(like: Outcomes, count: int) -> Outcomes:
    arrays = {name: array for name, array in vars(like).items() if array is not None}
    blanks: dict[str, Any] = {
        n: np.empty((count, *a.shape[1:]), a.dtype) for n, a in arrays.items()
    }
    return dataclasses.replace(like, **blanks)
