"""Follows which of a cluster's workers are alive, and tells the user while none can work."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from .._base.progress import duration, say
from .dask_link import SchedulerLink, lost_scheduler

CENSUS_SECONDS = 1.0  # between two counts of the workers
SILENT_SECONDS = 5.0  # a worker's heart beats twice a second
LOST_SECONDS = 600.0  # a scheduler that is silent for this long is given up
_REMINDER_SECONDS = 600.0
_TICK_SECONDS = 0.2
_LONGEST_TICK = 2.0  # in a longer one it was this process that stood still, as after Ctrl-Z
# Dask slows the heartbeats of a large cluster, and its census costs more.
_WORKERS_FOR_TWICE_THE_TIME = 100

NO_WORKERS = "the Dask cluster has no workers"


class ClusterWatch:
    """Counts the workers again and again, while the run waits for them.

    Attributes:
        slots: the threads of the workers that are running and have been heard from lately.
        silent_workers: the addresses of those that have not.
        stuck_tasks: the keys of the tasks that those were given, or whose results they hold.
        working_seconds: a clock that stands still while the cluster cannot work.
        stall: why it cannot, or None.
        on_tick: is called several times a second.
        on_stall: is called as the cluster stops working, before the user is told.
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
        self._clock, self._ticked = 0.0, time.monotonic()  # the clock counts the time of waiting
        self._census: Future[Any] | None = None
        self._asked = self._answered = self._stalled = self._told = 0.0
        self._heartbeats: dict[str, tuple[float, float]] = {}  # the latest, and when it was new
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

    def answer_to(self, request: Future[Any], patience: float = float("inf")) -> Any:
        """Waits for a request, and returns its answer. That is None after `patience` seconds."""
        started = self._clock
        while not request.done():
            if self._clock - started > patience:
                return None
            self.tick()
        try:
            return request.result()
        except OSError as error:
            raise lost_scheduler(f"a request failed ({error})") from None

    def tick(self) -> None:
        """Waits a moment for news.

        Raises:
            BackendError: the scheduler is lost.
        """
        self._link.news.wait(_TICK_SECONDS)
        self._link.news.clear()
        self._link.check()
        now = time.monotonic()
        passed, self._ticked = min(now - self._ticked, _LONGEST_TICK), now
        self._clock += passed
        if self.stall is None:
            self.working_seconds += passed
        of_workers = self._worker_stall() if self._was_counted else self.stall
        self._report(self._scheduler_stall() or of_workers)
        self._follow_census()
        self.on_tick()

    @property
    def _slowness(self) -> float:
        return 1 + self.workers / _WORKERS_FOR_TWICE_THE_TIME

    def _start_census(self) -> Future[Any]:
        scheduler, silent = self._link.client.scheduler, self.silent_workers

        async def census() -> tuple[dict[str, Any], set[str]]:
            workers = (await scheduler.identity())["workers"]
            if not silent:
                return workers, set()
            given = await scheduler.processing()  # of all: naming one that has left is an error
            held = await scheduler.has_what(workers=silent)  # results that cannot be fetched
            return workers, {
                key for keys in (given, held) for address in silent for key in keys.get(address, ())
            }

        self._asked = self._clock
        return self._link.ask(census)

    def _follow_census(self) -> None:
        if self._census is None:
            if self._clock - self._asked >= CENSUS_SECONDS * self._slowness:
                self._census = self._start_census()
        elif self._census.done():
            census, self._census = self._census, None
            if not census.cancelled() and census.exception() is None:  # else it counts as silence
                self._record(*census.result())

    def _record(self, workers: dict[str, Any], stuck_tasks: set[str]) -> None:
        before, self._heartbeats = self._heartbeats, {}
        for address, worker in workers.items():
            is_new = address not in before or before[address][0] != worker["last_seen"]
            heartbeat = (worker["last_seen"], self._clock) if is_new else before[address]
            self._heartbeats[address] = heartbeat
        heard_by = self._clock - SILENT_SECONDS * self._slowness
        silent = {address for address, (_, when) in self._heartbeats.items() if when < heard_by}
        self.slots = sum(
            worker["nthreads"]
            for address, worker in workers.items()
            if address not in silent and worker["status"] == "running"
        )
        self.silent_workers, self.stuck_tasks = sorted(silent), stuck_tasks
        self._answered, self._was_counted = self._clock, True

    def _scheduler_stall(self) -> str | None:
        silence = self._clock - self._answered
        if silence > LOST_SECONDS:
            raise lost_scheduler(f"it has been silent for {duration(silence)}")
        is_silent = silence > (CENSUS_SECONDS + SILENT_SECONDS) * self._slowness
        return "the Dask scheduler is silent" if is_silent else None

    def _worker_stall(self) -> str | None:
        if self.slots:
            return None
        return "all Dask workers are silent or paused" if self.workers else NO_WORKERS

    def _report(self, stall: str | None) -> None:
        """Tells the user of a change, and now and then of a stall that lasts."""
        before, self.stall = self.stall, stall
        if stall is None:
            if before is not None:
                say("note: the Dask cluster answers, and the run goes on.")
        elif stall != before:
            self.on_stall()
            self._stalled = self._told = self._clock
            say(f"note: {stall}; the run waits, and keeps what it has done.")
        elif self._clock - self._told > _REMINDER_SECONDS:
            self._told = self._clock
            say(f"note: {stall}; the run has waited for {duration(self._clock - self._stalled)}.")
