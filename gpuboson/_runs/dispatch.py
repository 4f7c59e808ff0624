"""Gets an answer to every call that a run makes of a cluster, whatever befalls its workers.

A call may be sent several times, as several Dask tasks. Its first answer counts, and no other.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from .._base.errors import BackendError, InputError
from .cluster_watch import ClusterWatch
from .dask_link import SchedulerLink, dask

# A call is overdue after this time, in which a new worker can start its engine, plus this many
# times its own. It may wait behind another, and both may take twice as long as they should.
GRACE_SECONDS, OVERDUE_FACTOR = 10.0, 4.0
_MOST_FAILURES = 6  # of one call. Dask itself lets a task outlive three workers for each.

Label = TypeVar("Label")


@dataclass(frozen=True)
class Call(Generic[Label]):
    """A function to run on any worker. It should take `seconds`. Its answer gets the `label`."""

    label: Label
    seconds: float
    function: Callable[..., Any]
    arguments: tuple[Any, ...]


@dataclass(eq=False)
class _Copy:
    """One task for a call, and once that has finished, the request for its result."""

    task: Any
    result: Future[Any] | None = None


@dataclass(eq=False)
class _OpenCall(Generic[Label]):
    """A call with no answer yet. It is sent again at the time `due`, after its `patience`."""

    call: Call[Label]
    patience: float
    due: float = 0.0
    copies: list[_Copy] = field(default_factory=list)  # in the order in which they were sent
    failures: int = 0


class Dispatcher:
    """Sends calls to a cluster, and sends again those that fail, are stuck or are overdue."""

    def __init__(self, link: SchedulerLink, watch: ClusterWatch) -> None:
        self._link = link
        self._watch = watch
        # Tasks that a later copy has overtaken. Were they released, the scheduler would take their
        # frozen worker for an idle one, and give it the next tasks.
        self._overtaken: list[Any] = []

    def answers(self, take: Callable[[], Call[Label] | None]) -> Iterator[tuple[Label, Any]]:
        """Yields the label and the result of each call, as it ends, until there are none.

        It asks `take` for a call only when there is room for one.

        Raises:
            BackendError: the scheduler is lost, or a call cannot succeed.
        """
        open_calls: list[_OpenCall[Label]] = []
        while True:
            while len(open_calls) < self._room() and (call := take()):
                open_calls.append(_OpenCall(call, GRACE_SECONDS + OVERDUE_FACTOR * call.seconds))
                self._send(open_calls[-1])
            if not open_calls:
                return
            self._watch.tick()
            self._release_overtaken()
            for one in list(open_calls):
                if answered := self._answered_copy(one):
                    open_calls.remove(one)
                    self._close(one, answered)
                    assert answered.result is not None
                    yield one.call.label, answered.result.result()
                else:
                    self._send_again_if_needed(one)

    def _room(self) -> int:
        """Returns how many calls may be open.

        Two for each slot keep the workers busy. Beside a silent worker there is one, so that Dask
        always has an idle worker to prefer.
        """
        return max(1, self._watch.slots) * (1 if self._watch.silent_workers else 2)

    def _send(self, one: _OpenCall[Any]) -> None:
        one.copies.append(_Copy(self._link.submit(one.call.function, *one.call.arguments)))
        one.due = self._watch.working_seconds + one.patience

    def _send_again_if_needed(self, one: _OpenCall[Any]) -> None:
        if not one.copies:
            self._send(one)
        elif self._watch.stall is not None:
            return
        elif all(copy.task.key in self._watch.stuck_tasks for copy in one.copies):
            self._send(one)
        elif self._watch.working_seconds > one.due:
            one.patience *= 2  # it may only be slower than was thought
            self._send(one)

    def _answered_copy(self, one: _OpenCall[Any]) -> _Copy | None:
        """Returns a copy whose result is here. It asks for results, and drops failed copies."""
        for copy in list(one.copies):
            status = copy.task.status
            if copy.result is not None:
                if not copy.result.done():
                    continue
                if (error := copy.result.exception()) is None:
                    return copy
                self._drop(one, copy, error)
            elif status == "finished":
                copy.result = self._link.fetch(copy.task)
            elif status == "error":
                copy.result = self._link.fetch_error(copy.task)
            elif status == "cancelled":  # as when the cluster is restarted
                self._drop(one, copy, ConnectionError("it was cancelled"))
        return None

    def _drop(self, one: _OpenCall[Any], copy: _Copy, error: BaseException) -> None:
        """Forgets a copy that failed, or ends the run if another would fail too."""
        self._link.check()
        one.copies.remove(copy)
        self._link.release(copy.task)
        if isinstance(error, InputError | BackendError | MemoryError):
            raise error
        if not isinstance(error, OSError | dask().KilledWorker):
            raise BackendError(
                f"a Dask worker failed ({type(error).__name__}: {error}); see its log, and check "
                "that it has the same version of gpuboson as this process."
            ) from error
        one.failures += 1
        if one.failures >= _MOST_FAILURES:
            raise BackendError(
                f"Dask workers keep dying on one task ({error}); see their logs, and give them "
                "more memory or time."
            )

    def _close(self, one: _OpenCall[Any], answered: _Copy) -> None:
        place = one.copies.index(answered)
        self._overtaken += [copy.task for copy in one.copies[:place]]
        for copy in one.copies[place:]:
            self._link.release(copy.task)

    def _release_overtaken(self) -> None:
        for task in [task for task in self._overtaken if task.done()]:
            self._overtaken.remove(task)
            self._link.release(task)
