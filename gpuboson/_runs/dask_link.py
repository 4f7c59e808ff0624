"""The connection to a Dask scheduler. Its calls do not block, as the cluster may be frozen."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import os
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any

from .._base.errors import BackendError, InputError

CONNECT_SECONDS = 5
_CLOSE_SECONDS = 2

Request = Callable[[], Awaitable[Any]]


def dask() -> Any:
    """Returns Dask's package ``distributed``, or says how to install it."""
    try:
        import distributed
    except ImportError as error:
        raise BackendError(
            'Dask is not installed; run `pip install ".[dask]"` in the gpuboson source folder.'
        ) from error
    return distributed


def lost_scheduler(cause: str) -> BackendError:
    """Returns the error that ends a run whose scheduler is gone."""
    return BackendError(f"lost the Dask scheduler: {cause}; start it again, and resume the run.")


def _is_open(client: Any) -> bool:
    stream = client.scheduler_comm
    return client.status == "running" and stream is not None and not stream.closed()


class SchedulerLink:
    """Wraps a Dask ``Client``, so that its requests are answered in the background.

    Attributes:
        client: the client. Outside a request, use only its attributes and its ``submit``, because
            its other methods block.
        activity: is set whenever a request or a task ends.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self.activity = threading.Event()
        self._unanswered: set[Future[Any]] = set()
        self._tasks: set[Any] = set()
        self._metadata: set[str] = set()

    def check(self) -> None:
        """Raises ``BackendError`` if the connection is closed."""
        if not _is_open(self.client):
            raise lost_scheduler("the connection is closed")

    def ask(self, request: Request) -> Future[Any]:
        """Starts a request in the client's event loop, where its methods can be awaited."""

        async def answered() -> Any:
            return await request()

        self.check()
        answer = asyncio.run_coroutine_threadsafe(answered(), self.client.loop.asyncio_loop)
        self._unanswered.add(answer)
        answer.add_done_callback(self._unanswered.discard)
        answer.add_done_callback(lambda _: self.activity.set())
        return answer

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Starts a task on whichever worker Dask picks, and returns Dask's future for it."""
        try:
            task = self.client.submit(function, *arguments, pure=False)
        except Exception:
            self.check()
            raise
        self._tasks.add(task)
        task.add_done_callback(lambda _: self.activity.set())
        return task

    def fetch(self, task: Any) -> Future[Any]:
        """Asks for the result of a finished task. The request fails if the result is lost."""

        async def result() -> Any:
            # Client.gather merges its requests, so one to a frozen worker would block the others.
            reply = await self.client.scheduler.gather(keys=[task.key])
            if reply["status"] != "OK":
                raise ConnectionError("the worker with its result is gone")
            return reply["data"][task.key]

        return self.ask(result)

    def fetch_error(self, task: Any) -> Future[Any]:
        """Returns a request that fails with the error of a task that has failed."""

        async def error() -> None:
            raise await task.exception() or ConnectionError("it was started again")

        return self.ask(error)

    def release(self, task: Any) -> None:
        """Lets Dask forget a task, or drop it if it has not started."""
        self._tasks.discard(task)
        with contextlib.suppress(RuntimeError):  # the client's loop has ended
            task.release()

    def store(self, key: str, data: bytes) -> Future[Any]:
        """Asks the scheduler to hold `data` as metadata, until this link is closed."""
        self._metadata.add(key)
        return self.ask(lambda: self.client.set_metadata(key, data))

    def close(self) -> None:
        """Withdraws this link's tasks, requests and metadata. The client stays open."""
        for task in list(self._tasks):
            self.release(task)
        with contextlib.suppress(BackendError):
            wait([self.ask(self._clear_metadata)], _CLOSE_SECONDS)
        for answer in list(self._unanswered):
            answer.cancel()

    async def _clear_metadata(self) -> None:
        for key in self._metadata:
            await self.client.set_metadata(key, None)


@contextlib.contextmanager
def connected(client: Any) -> Iterator[SchedulerLink]:
    """Yields a link, given a ``Client``, an address or a scheduler file."""
    with contextlib.ExitStack() as stack:
        if not isinstance(client, dask().Client):
            client = stack.enter_context(_closing_quietly(_own_client(client)))
        elif client.asynchronous:
            raise InputError("client is asynchronous; give its scheduler's address instead.")
        yield stack.enter_context(contextlib.closing(SchedulerLink(client)))


def _own_client(scheduler: Any) -> Any:
    if not isinstance(scheduler, str | os.PathLike):
        raise InputError(
            f"client is {scheduler!r}; give a Dask Client, an address or a scheduler file."
        )
    where = os.fspath(scheduler)
    is_file = os.path.isfile(where)
    if not is_file and ":" not in where:
        raise InputError(
            f"the scheduler {where!r} is neither a file nor an address; start the scheduler first, "
            "or give an address such as tcp://node:8786."
        )
    try:
        if is_file:  # Dask would wait for ever on a file that is not a scheduler's
            with open(where) as file:
                where = json.load(file)["address"]
        return dask().Client(where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BackendError(
            f"cannot reach the Dask scheduler {where} ({error}); check that it runs, and that this "
            "machine may connect to it."
        ) from None


@contextlib.contextmanager
def _closing_quietly(client: Any) -> Iterator[Any]:
    """Yields a client that gpuboson made, and closes it afterwards.

    Dask logs tracebacks once a connection is lost. They are hidden, as the run reports the loss.
    """

    def is_worth_showing(record: logging.LogRecord) -> bool:
        return _is_open(client)

    handlers = list(logging.getLogger("distributed").handlers)  # Dask's own, to standard error
    for handler in handlers:
        handler.addFilter(is_worth_showing)
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):  # which includes a timeout
            client.close(timeout=_CLOSE_SECONDS)
        for handler in handlers:
            handler.removeFilter(is_worth_showing)
