"""Gets an answer to every call that a run sends to a cluster, even if workers die or freeze.

A call may be sent several times. Each *copy* is a Dask task, and only the first answer counts.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from .._base.errors import BackendError, InputError
from .cluster_watch import ClusterWatch
from .dask_link import SchedulerLink, dask

# A call is overdue after GRACE_SECONDS, in which a new worker can start its engine, plus
# OVERDUE_FACTOR times its expected time. It may wait behind another call, and both may take twice
# as long as expected.
GRACE_SECONDS, OVERDUE_FACTOR = 10.0, 4.0
_MOST_FAILURES = 6  # of one call. Dask reports a failure only after a task outlives 3 workers.

Label = TypeVar("Label")


@dataclass(frozen=True)
class Call(Generic[Label]):
    """A function to run on any worker.

    Attributes:
        label: what identifies its answer to the caller.
        seconds: how long it is expected to take.
        function: what the worker calls.
        arguments: the arguments of that function.
    """

    label: Label
    seconds: float
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(eq=False)
class _Copy:
    """One Dask task for a call and, once the task has ended, the request for its result."""

    task: Any
    result: Future[Any] | None = None


@dataclass(eq=False)
class _OpenCall(Generic[Label]):
    """A call that has no answer yet.

    Attributes:
        call: the call.
        timeout: how many seconds its latest copy may take.
        due: when it is sent again, by `ClusterWatch.working_seconds`.
        copies: its tasks that have not failed, in the order in which they were sent.
        failures: how many of its tasks have failed.
    """

    call: Call[Label]
    timeout: float
    due: float = 0.0
    copies: list[_Copy] = field(default_factory=list)
    failures: int = 0


class Dispatcher:
    """Sends calls to a cluster, and resends those that fail, are stuck or are overdue."""

    def __init__(self, link: SchedulerLink, watch: ClusterWatch) -> None:
        self._link = link
        self._watch = watch
        # Tasks whose call was answered by a later copy. If they were released, the scheduler would
        # consider their frozen worker idle, and give it the next tasks.
        self._overtaken: list[Any] = []

    def answers(self, take: Callable[[], Call[Label] | None]) -> Iterator[tuple[Label, Any]]:
        """Yields the label and the result of each call as it ends, until none is left.

        It asks `take` for a call only when there is room for one.

        Raises:
            BackendError: the scheduler is lost, or a call cannot succeed.
        """
        open_calls: list[_OpenCall[Label]] = []
        while True:
            while len(open_calls) < self._most_open_calls() and (call := take()):
                open_calls.append(_OpenCall(call, GRACE_SECONDS + OVERDUE_FACTOR * call.seconds))
                self._send(open_calls[-1])
            if not open_calls:
                return
            self._watch.tick()
            self._release_overtaken()
            for pending in list(open_calls):
                if answered := self._answered_copy(pending):
                    open_calls.remove(pending)
                    self._close(pending, answered)
                    assert answered.result is not None
                    yield pending.call.label, answered.result.result()
                else:
                    self._send_again_if_needed(pending)

    def _most_open_calls(self) -> int:
        """Returns how many calls may be open.

        Two per slot keep the workers busy. While any worker is silent the limit is one per slot, so
        that Dask always has an idle worker to prefer to the silent one.
        """
        return max(1, self._watch.slots) * (1 if self._watch.silent_workers else 2)

    def _send(self, pending: _OpenCall[Any]) -> None:
        pending.copies.append(
            _Copy(self._link.submit(pending.call.function, *pending.call.arguments))
        )
        pending.due = self._watch.working_seconds + pending.timeout

    def _send_again_if_needed(self, pending: _OpenCall[Any]) -> None:
        if not pending.copies:
            self._send(pending)
        elif self._watch.stall is not None:
            return
        elif all(copy.task.key in self._watch.stuck_tasks for copy in pending.copies):
            self._send(pending)
        elif self._watch.working_seconds > pending.due:
            pending.timeout *= 2  # the call may just be slower than expected
            self._send(pending)

    def _answered_copy(self, pending: _OpenCall[Any]) -> _Copy | None:
        """Returns a copy whose result has arrived. It also requests results and drops failures."""
        for copy in list(pending.copies):
            status = copy.task.status
            if copy.result is not None:
                if not copy.result.done():
                    continue
                if (error := copy.result.exception()) is None:
                    return copy
                self._drop(pending, copy, error)
            elif status == "finished":
                copy.result = self._link.fetch(copy.task)
            elif status == "error":
                copy.result = self._link.fetch_error(copy.task)
            elif status == "cancelled":  # as when the cluster is restarted
                self._drop(pending, copy, ConnectionError("it was cancelled"))
        return None

    def _drop(self, pending: _OpenCall[Any], copy: _Copy, error: BaseException) -> None:
        """Forgets a copy that failed, or ends the run if another copy would fail too."""
        self._link.check()
        pending.copies.remove(copy)
        self._link.release(copy.task)
        if isinstance(error, InputError | BackendError | MemoryError):
            raise error
        if not isinstance(error, OSError | dask().KilledWorker):
            raise BackendError(
                f"a Dask worker failed ({type(error).__name__}: {error}); see its log, and check "
                "that it has the same version of gpuboson as this process."
            ) from error
        pending.failures += 1
        if pending.failures >= _MOST_FAILURES:
            raise BackendError(
                f"Dask workers keep dying on one task ({error}); see their logs, and give them "
                "more memory or time."
            )

    def _close(self, pending: _OpenCall[Any], answered: _Copy) -> None:
        place = pending.copies.index(answered)
        self._overtaken += [copy.task for copy in pending.copies[:place]]
        for copy in pending.copies[place:]:
            self._link.release(copy.task)

    def _release_overtaken(self) -> None:
        for task in [task for task in self._overtaken if task.done()]:
            self._overtaken.remove(task)
            self._link.release(task)
