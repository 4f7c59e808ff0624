"""Tracks which of a cluster's workers are alive, and tells the user while none can work.

A *census* is one request to the scheduler for its workers and their latest heartbeats. A worker is
*silent* if its heartbeat has not changed for a while. The cluster is *stalled* if it has no working
slot, or if the scheduler does not answer.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from .._base.progress import duration, say
from .dask_link import SchedulerLink, lost_scheduler

CENSUS_SECONDS = 1.0  # between one census and the next
SILENT_SECONDS = 5.0  # a healthy worker sends a heartbeat twice a second
LOST_SECONDS = 600.0  # the run ends if the scheduler is silent for this long
_REMINDER_SECONDS = 600.0
_TICK_SECONDS = 0.2
_LONGEST_TICK = 2.0  # a longer tick means that this process was suspended, as by Ctrl-Z
# In a large cluster, Dask sends heartbeats less often and a census costs more. So CENSUS_SECONDS
# and SILENT_SECONDS grow linearly with the number of workers.
_WORKERS_FOR_TWICE_THE_TIME = 100

NO_WORKERS = "the Dask cluster has no workers"


class ClusterWatch:
    """Takes a census of the workers at intervals, while the run waits for them.

    Attributes:
        slots: the number of threads of the workers that are running and not silent.
        silent_workers: the addresses of the silent workers.
        stuck_tasks: the keys of the tasks that silent workers were given, or whose results they
            hold.
        working_seconds: a clock that stops while the cluster is stalled.
        stall: why the cluster is stalled, or None.
        on_tick: is called several times a second.
        on_stall: is called when the cluster stalls, before the user is told.
    """

    def __init__(self, link: SchedulerLink) -> None:
        self._link = link
        self.slots = 0
        self.silent_workers: list[str] = []
        self.stuck_tasks: set[str] = set()
        self.working_seconds = 0.0
        self.stall: str | None = None
        self.on_tick: Callable[[], None] = lambda: None
        self.on_stall: Callable[[], None] = lambda: None
        self._ticked_at = time.monotonic()
        self._clock = 0.0  # the seconds spent waiting. All the times below are on this clock.
        self._census: Future[Any] | None = None
        self._asked_at = self._answered_at = self._stalled_at = self._reported_at = 0.0
        # For each worker's address: its latest heartbeat, and when a census first showed that one.
        self._heartbeats: dict[str, tuple[float, float]] = {}
        self._was_counted = False

    @property
    def workers(self) -> int:
        """How many workers the scheduler knows, whether or not they are alive."""
        return len(self._heartbeats)

    def count_now(self) -> None:
        """Waits for a new census."""
        self._census, self._was_counted = self._start_census(), False
        while not self._was_counted:
            self.tick()

    def answer_to(self, request: Future[Any], timeout: float = float("inf")) -> Any:
        """Waits for a request and returns its answer, or None after `timeout` seconds."""
        started = self._clock
        while not request.done():
            if self._clock - started > timeout:
                return None
            self.tick()
        try:
            return request.result()
        except OSError as error:
            raise lost_scheduler(f"a request failed ({error})") from None

    def tick(self) -> None:
        """Waits briefly for a request or a task to end, and then updates the cluster's state.

        Raises:
            BackendError: the scheduler is lost.
        """
        self._link.activity.wait(_TICK_SECONDS)
        self._link.activity.clear()
        self._link.check()
        now = time.monotonic()
        elapsed, self._ticked_at = min(now - self._ticked_at, _LONGEST_TICK), now
        self._clock += elapsed
        if self.stall is None:
            self.working_seconds += elapsed
        worker_stall = self._worker_stall() if self._was_counted else self.stall
        self._report(self._scheduler_stall() or worker_stall)
        self._advance_census()
        self.on_tick()

    @property
    def _time_scale(self) -> float:
        return 1 + self.workers / _WORKERS_FOR_TWICE_THE_TIME

    def _start_census(self) -> Future[Any]:
        scheduler, silent = self._link.client.scheduler, self.silent_workers

        async def census() -> tuple[dict[str, Any], set[str]]:
            workers = (await scheduler.identity())["workers"]
            if not silent:
                return workers, set()
            # This asks about all workers, because naming one that has left is an error.
            given = await scheduler.processing()
            held = await scheduler.has_what(workers=silent)  # results that cannot be fetched
            return workers, {
                key for keys in (given, held) for address in silent for key in keys.get(address, ())
            }

        self._asked_at = self._clock
        return self._link.ask(census)

    def _advance_census(self) -> None:
        if self._census is None:
            if self._clock - self._asked_at >= CENSUS_SECONDS * self._time_scale:
                self._census = self._start_census()
        elif self._census.done():
            census, self._census = self._census, None
            if not census.cancelled() and census.exception() is None:  # a failure counts as silence
                self._record(*census.result())

    def _record(self, workers: dict[str, Any], stuck_tasks: set[str]) -> None:
        before, self._heartbeats = self._heartbeats, {}
        for address, worker in workers.items():
            is_new = address not in before or before[address][0] != worker["last_seen"]
            heartbeat = (worker["last_seen"], self._clock) if is_new else before[address]
            self._heartbeats[address] = heartbeat
        heard_by = self._clock - SILENT_SECONDS * self._time_scale
        silent = {address for address, (_, when) in self._heartbeats.items() if when < heard_by}
        self.slots = sum(
            worker["nthreads"]
            for address, worker in workers.items()
            if address not in silent and worker["status"] == "running"
        )
        self.silent_workers, self.stuck_tasks = sorted(silent), stuck_tasks
        self._answered_at, self._was_counted = self._clock, True

    def _scheduler_stall(self) -> str | None:
        silence = self._clock - self._answered_at
        if silence > LOST_SECONDS:
            raise lost_scheduler(f"it has been silent for {duration(silence)}")
        is_silent = silence > (CENSUS_SECONDS + SILENT_SECONDS) * self._time_scale
        return "the Dask scheduler is silent" if is_silent else None

    def _worker_stall(self) -> str | None:
        if self.slots:
            return None
        return "all Dask workers are silent or paused" if self.workers else NO_WORKERS

    def _report(self, stall: str | None) -> None:
        """Tells the user when a stall begins or ends, and reminds them while it lasts."""
        before, self.stall = self.stall, stall
        if stall is None:
            if before is not None:
                say("note: the Dask cluster answers, and the run goes on.")
        elif stall != before:
            self.on_stall()
            self._stalled_at = self._reported_at = self._clock
            say(f"note: {stall}; the run waits, and keeps what it has done.")
        elif self._clock - self._reported_at > _REMINDER_SECONDS:
            self._reported_at = self._clock
            say(
                f"note: {stall}; the run has waited for {duration(self._clock - self._stalled_at)}."
            )
