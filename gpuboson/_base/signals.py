"""Turns the signals that end a job into an exception, so that finished work is saved first.

Python runs signal handlers only in the main thread. In any other, these functions do nothing.
"""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType, TracebackType

EXIT_STATUS = 130
# Ctrl-C; a closed terminal; and what SLURM, PBS, Grid Engine and LSF send as a job's time runs out.
_NAMES = "SIGINT", "SIGHUP", "SIGTERM", "SIGUSR1", "SIGUSR2", "SIGXCPU"
STOP_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]

_deferred: list[int] | None = None  # within `uninterrupted`, the signals that have been received
# The exception, if any, that the calling script was already handling when it called the package.
_handled_before: BaseException | None = None


class Terminated(KeyboardInterrupt, SystemExit):
    """The process was told to end, by the signal `name`.

    Code that tidies up after Ctrl-C does so after this too. If nothing catches it, Python exits
    with `EXIT_STATUS` and no traceback.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.code = EXIT_STATUS


class _ExitHook:
    """A ``sys.excepthook`` that exits on `Terminated`, and forwards all other errors.

    Python 3.14 tests an uncaught error for ``KeyboardInterrupt`` before ``SystemExit``, so it would
    print a traceback and die of SIGINT. The hook is set only once such a signal has come.
    """

    def __init__(self) -> None:
        self._previous = sys.excepthook

    def __call__(
        self, kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, Terminated) and not sys.flags.inspect:  # python -i must stay open
            # Python exits while it still holds the error. So that the script's objects are
            # finalized and its files flushed, the error must not hold the inner frames. The
            # outermost holds the script's globals, which Python clears if their module is alive.
            if traceback is not None:
                traceback.tb_next = None
            error.__context__ = None
            vars(error)["_script"] = sys.modules.get("__main__")
            raise SystemExit(error.code)
        self._previous(kind, error, traceback)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Handles a stop signal. A second one must not cut short the saving that the first began."""
    if _is_stopping():
        return
    if _deferred is not None:
        _deferred.append(number)
        return
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    if not isinstance(sys.excepthook, _ExitHook):
        sys.excepthook = _ExitHook()
    raise Terminated(signal.Signals(number).name)


def _is_stopping() -> bool:
    """Whether an earlier interruption is still being handled."""
    error = sys.exception()
    while error is not None and error is not _handled_before:
        if isinstance(error, KeyboardInterrupt):
            return True
        error = error.__context__
    return False


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def command_stopping() -> Iterator[None]:
    """Handles all `STOP_SIGNALS` for a command, and ignores them once it has ended.

    A signal that is ignored already, as under nohup, stays ignored.
    """
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    try:
        yield
    finally:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def script_stopping() -> Iterator[None]:
    """Handles SIGTERM and Ctrl-C within a caller's program, and then puts its handlers back.

    If the program has its own SIGTERM handler, that is called after the block has ended. If it has
    its own Ctrl-C handler, that is left in place.
    """
    global _handled_before
    if not _in_main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    if before[signal.SIGINT] is not signal.default_int_handler:
        del before[signal.SIGINT]
    if before[signal.SIGTERM] in (None, signal.SIG_IGN, _interrupt):  # None: not set from Python
        del before[signal.SIGTERM]
    try:
        try:
            _handled_before = sys.exception()
            for number in before:
                signal.signal(number, _interrupt)
            yield
        finally:
            _handled_before = None
            for number, handler in before.items():
                signal.signal(number, handler)
    except Terminated:
        if callable(handler := before.get(signal.SIGTERM)):
            handler(signal.SIGTERM, sys._getframe())
        raise


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Defers a stop signal until the block has ended. If the block raises, its error wins."""
    global _deferred
    if _deferred is not None or not _in_main_thread():
        yield
        return
    received: list[int] = []
    _deferred = received
    try:
        yield
    finally:
        _deferred = None
    if received:
        _interrupt(received[0], None)
