"""Keeps the cards busy with the next batch of short shots while the host collects the last one."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Ints
from ..batch_data import FinishedShots
from .shot_arrays import Results

_IN_FLIGHT = 2  # batches: one that the host waits for, and the next


class _Launched(NamedTuple):
    shots: range
    results: list[Results]  # one for each card, in the order of the shots


class ShotQueue:
    """The batches of one job that are launched but not yet collected. Threads may share a queue.

    A shot depends only on its job and its number. So one that was computed early is the same, and
    one that is never asked for costs nothing but the card's time.
    """

    def __init__(self) -> None:
        self._job: Hashable = None
        self._queue: collections.deque[_Launched] = collections.deque()
        self._lock = threading.Lock()

    def take(
        self,
        job: Hashable,
        launch: Callable[[range], list[Results]],
        photons: int,
        shots: range,
        upcoming: int,
    ) -> FinishedShots:
        """Returns the modes and probabilities of some shots, and launches the next ones.

        Args:
            job: identifies the job. Batches that were launched for another job are discarded.
            launch: starts a batch. It is never given more shots than `shots` has.
            photons: the number of photons in each shot.
            shots: the numbers of the shots to return.
            upcoming: how many of the following shots the caller will ask for. Up to `len(shots)` of
                them are launched before the host waits.
        """
        modes = np.empty((len(shots), photons), np.int32)
        probabilities = np.empty(len(shots))
        stop = shots.stop + min(upcoming, len(shots))
        with self._lock:
            queue, self._queue = self._queue, collections.deque()  # a failure leaves it empty
            if job != self._job or not (queue and shots.start in queue[0].shots):
                queue.clear()
            done = shots.start
            while done < shots.stop:
                # Fill the queue first, so that the cards have work while the host waits.
                first = queue[-1].shots.stop if queue else done
                if len(queue) < _IN_FLIGHT and first < stop:
                    batch = range(first, shots.stop if first < shots.stop else stop)
                    queue.append(_Launched(batch, launch(batch)))
                    continue
                _copy_out(queue[0], shots, modes, probabilities)
                done = queue[0].shots.stop
                if done <= shots.stop:
                    queue.popleft()
            self._job, self._queue = job, queue
        return FinishedShots(modes, probabilities)


def _copy_out(batch: _Launched, shots: range, modes: Ints, probabilities: Floats) -> None:
    """Waits for a batch, and copies those of its shots that are among `shots` to their places."""
    first = batch.shots.start
    for results in batch.results:
        found_modes, found_probabilities = results.get()
        start, stop = max(first, shots.start), min(first + len(found_modes), shots.stop)
        if start < stop:
            source = slice(start - first, stop - first)
            target = slice(start - shots.start, stop - shots.start)
            modes[target], probabilities[target] = found_modes[source], found_probabilities[source]
        first += len(found_modes)
