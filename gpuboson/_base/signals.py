"""Turns the signals that end a job into an exception, so that finished work is saved first.

Python runs handlers in the main thread alone. In any other, these functions do nothing.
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

_held: list[int] | None = None  # within `uninterrupted`, the signals that have come
_handled_before: BaseException | None = None  # what a script was handling when it called us


class Terminated(KeyboardInterrupt, SystemExit):
    """The process was told to end, by the signal `name`.

    Code that tidies up after Ctrl-C does so after this too. If nothing catches it, Python exits
    with `EXIT_STATUS` and no traceback.
    """

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.code = EXIT_STATUS


class _ExitHook:
    """A ``sys.excepthook`` that exits on `Terminated`, and passes on all other errors.

    Python 3.14 tests an uncaught error for ``KeyboardInterrupt`` before ``SystemExit``, so it would
    print a traceback and die of SIGINT. The hook is set only once such a signal has come.
    """

    def __init__(self) -> None:
        self._previous = sys.excepthook

    def __call__(
        self, kind: type[BaseException], error: BaseException, traceback: TracebackType | None
    ) -> None:
        if isinstance(error, Terminated) and not sys.flags.inspect:  # python -i never exits so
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
    """The handler. A further signal must not cut short the saving that the first one began."""
    if _is_stopping():
        return
    if _held is not None:
        _held.append(number)
        return
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    if not isinstance(sys.excepthook, _ExitHook):
        sys.excepthook = _ExitHook()
    raise Terminated(signal.Signals(number).name)


def _is_stopping() -> bool:
    """Whether an interruption is on its way up the stack."""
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

    A signal that is ignored already, as under nohup, stays so.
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

    Its own handler of SIGTERM is called after the block has ended. One of Ctrl-C is left in place.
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
    """Makes a signal wait until the block has ended. An error in the block comes before it."""
    global _held
    if _held is not None or not _in_main_thread():
        yield
        return
    came: list[int] = []
    _held = came
    try:
        yield
    finally:
        _held = None
    if came:
        _interrupt(came[0], None)
