"""Classifies the errors of a file system, and retries after the transient ones.

On NFS or Lustre, a handle goes stale when another node replaces its file, and any call may fail
while a server restarts.
"""

from __future__ import annotations

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")

RETRY_SECONDS = 10.0
_GAVE_UP = "It was tried several times."


def _codes(*names: str) -> frozenset[int]:
    return frozenset(getattr(errno, name) for name in names if hasattr(errno, name))


_TRANSIENT = _codes(
    *("ESTALE", "EIO", "EAGAIN", "EBUSY", "EINTR", "ETIMEDOUT"),
    *("ENOTCONN", "ESHUTDOWN", "EHOSTDOWN", "ECOMM", "EREMOTEIO"),
)
_NO_ROOM = _codes("ENOSPC", "EDQUOT", "EFBIG")
_PROCESS_LIMITS = _codes("EMFILE", "ENFILE", "ENOMEM")
_REMEDIES = {
    _TRANSIENT: "The disk or its server is failing; try again once it is back.",
    _NO_ROOM: "Check the disk's free space and your quota.",
    _PROCESS_LIMITS: "Raise the job's limits on open files and memory.",
    _codes("EROFS"): "The disk is read-only; use a folder that you can write to.",
    _codes("EACCES", "EPERM"): "Check the permissions of the file and its folder.",
    _codes("ENOENT", "ENOTDIR"): "Check that the folder was not moved or removed.",
}


def is_transient(error: BaseException) -> bool:
    """Whether the same call may work a moment later."""
    return isinstance(error, OSError) and error.errno in _TRANSIENT


def is_about_the_name(error: BaseException) -> bool:
    """Whether the path itself is at fault, and not the state of the disk or of the process."""
    return getattr(error, "errno", None) not in _TRANSIENT | _NO_ROOM | _PROCESS_LIMITS


def is_about_the_process(error: OSError) -> bool:
    """Whether the process is out of file handles or memory, in which case the file may be fine."""
    return error.errno in _PROCESS_LIMITS


def explained(error: OSError) -> str:
    """Returns an error's cause, its file if it names one, and the remedy that fits that cause."""
    cause = error.strerror or str(error)
    if error.filename is not None:
        cause = f"{error.filename2 or error.filename}: {cause}"
    remedy = next((text for codes, text in _REMEDIES.items() if error.errno in codes), "")
    return f"{cause}. {remedy}".strip()


def attempts() -> Iterator[bool]:
    """Yields once for each try: at once, then after doubling waits that add up to `RETRY_SECONDS`.

    The value that is yielded says whether this try is the last.
    """
    yield False
    doublings = 10
    for step in range(doublings):
        time.sleep(RETRY_SECONDS * 2**step / 2**doublings)
        yield step == doublings - 1


def with_retries(action: Callable[[], Result]) -> Result:
    """Returns the result of `action`, which is retried for a while after a transient error."""
    # No variable keeps an error: through its traceback it would form a reference cycle, which
    # would hold the data of the failed call until the next garbage collection.
    for is_last in attempts():
        try:
            return action()
        except OSError as error:
            if not is_transient(error) or _GAVE_UP in getattr(error, "__notes__", ()):
                raise
            if is_last:
                error.add_note(_GAVE_UP)  # so that a caller that retries does not start all over
                raise
    raise AssertionError("the last attempt returns or raises")


def is_folder(path: Path) -> bool:
    """Whether `path` leads to a folder that this process can reach. Transient errors are retried.

    ``Path.is_dir`` is not used: up to Python 3.13 it raises on a forbidden path, and from 3.14 it
    reports a failing disk as an absent folder.
    """
    try:
        return stat.S_ISDIR(with_retries(lambda: os.stat(path)).st_mode)
    except OSError as error:
        if not is_about_the_name(error):
            raise
        return False
