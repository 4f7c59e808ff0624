"""Cleans up the temporary files that killed writers leave behind.

The name of a temporary file says which process made it, and on which machine. A file is touched
only if that process is known to have ended. No lock is used, since a shared disk may not carry
locks from one host to another.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import itertools
import mmap
import os
import re
import shutil
import socket
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from .._base.progress import say

_IDLE_SECONDS = 3600  # a file that is unchanged for this long is reported, whatever its target
_MOST_REPORTED = 3
_CROWDED_NAMES = 1000  # a folder with more entries than this is crowded

# Up to version 0.2.0, the names did not say which machine and process wrote the file.
_NAME = re.compile(
    r"\.(?P<target>.+?)\."
    r"(gpuboson(?P<run>-run)?-(?P<machine>[0-9a-f]{12})-(?P<pid>\d{1,9})-)?[0-9a-f]{12}\.tmp",
    re.DOTALL,
)

_crowded_folders: set[Path] = set()


def temporary_name(path: Path, *, in_run: bool = False) -> Path:
    """Returns a new hidden path beside `path`, which names this process as its writer.

    With `in_run`, the name marks it as a file of a run folder. The run can make such a file's
    content again, so a leftover one is simply removed.
    """
    kind = "gpuboson-run" if in_run else "gpuboson"
    writer = f"{_machine()}-{os.getpid()}"
    return path.with_name(f".{_short_name(path)}.{kind}-{writer}-{os.urandom(6).hex()}.tmp")


def partial_names(path: Path) -> Iterator[Path]:
    """Yields unused paths such as `NAME.partial.csv`, at which an unfinished `path` may be kept."""
    for tag in itertools.chain(["partial"], (f"partial{i}" for i in itertools.count(2))):
        name = path.with_name(f"{path.stem}.{tag}{path.suffix}")
        try:
            name.lstat()
        except FileNotFoundError:
            yield name


def clear_beside(target: Path) -> None:
    """Cleans up as `clear` does, in the folder where `target` is about to be written.

    A crowded folder is searched only once in each process. Otherwise the time to save many files in
    it would grow as the square of their number.
    """
    if target.parent not in _crowded_folders:
        names = _names_in(target.parent)
        if len(names) > _CROWDED_NAMES:
            _crowded_folders.add(target.parent)
        _clear(target.parent, names, target, report_run=False)


def clear(folder: Path, *, report_run: bool = False) -> None:
    """Cleans up the temporary files in a folder. Errors of the disk never reach the caller.

    If a file's writer has ended, the file is given a visible name if it holds results, and is
    otherwise removed. The remaining files are left alone, and the suspicious ones are reported on
    standard error.

    Args:
        folder: where to look. Its subfolders are not searched.
        report_run: whether the run in this folder is finished, so that even its recent temporary
            files are suspicious.
    """
    _clear(folder, _names_in(folder), None, report_run)


def _clear(folder: Path, names: list[str], target: Path | None, report_run: bool) -> None:
    suspects = []
    for found in filter(None, map(_NAME.fullmatch, names)):
        path = folder / found.string
        is_for_target = target is not None and found["target"] == _short_name(target)
        is_of_run = found["run"] or not found["machine"]
        try:
            status = path.lstat()
            is_idle = found["machine"] and time.time() - status.st_mtime > _IDLE_SECONDS
            if found["machine"] != _machine() or not _is_own(status):
                if is_for_target or is_idle or (report_run and is_of_run):
                    suspects.append(path)
            elif _has_ended(int(found["pid"])):
                original = target if target and is_for_target else folder / found["target"]
                _dispose_of(path, status, None if found["run"] else original, target)
            elif is_idle:  # the writer's process id may have been reused
                suspects.append(path)
        except FileNotFoundError:  # it was finished, or another process has dealt with it
            continue
        except OSError:
            suspects.append(path)
    if suspects:
        _report(tuple(sorted(suspects)))


def _dispose_of(
    path: Path, status: os.stat_result, original: Path | None, target: Path | None
) -> None:
    """Removes a dead writer's file, or keeps it beside `original`, the path that it was meant for.

    The file is kept if `original` is given and the file has content. It is never renamed to
    `target`, which the caller is about to replace.
    """
    if stat.S_ISDIR(status.st_mode):
        shutil.rmtree(path)
    elif original is None or not status.st_size or not _cut_to_whole_lines(path, original):
        path.unlink()
    else:
        kept = next(name for name in partial_names(original) if name != target)
        kept.touch(exist_ok=False)  # so that two processes never pick the same name
        try:
            os.replace(path, kept)
        except FileNotFoundError:
            kept.unlink()
            raise
        say(
            f"note: a process was killed while it wrote {original}. Its temporary file "
            f"{path.name} is now {kept}, which may be incomplete."
        )


def _cut_to_whole_lines(path: Path, original: Path) -> bool:
    """Drops an unfinished last line of a CSV file, and returns whether anything is left.

    Half a line could be read as a different shot.
    """
    if original.suffix.lower() != ".csv":
        return True
    with path.open("r+b") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            size = content.rfind(b"\n") + 1
        file.truncate(size)
    return size > 0


@functools.cache  # the same files are reported once
def _report(paths: tuple[Path, ...]) -> None:
    shown = ", ".join(map(str, paths[:_MOST_REPORTED]))
    if len(paths) > _MOST_REPORTED:
        shown += f" and {len(paths) - _MOST_REPORTED:,} more"
    say(
        f"note: found temporary files of another process: {shown}. If no job on any machine is "
        "still writing them, that process was killed, and you can delete them."
    )


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:  # a folder may allow writing and forbid listing
        return []


def _short_name(path: Path) -> str:
    """Returns a file's name.

    The middle of a long one becomes a hash, to fit in a temporary name.
    """
    name = path.name
    return name if len(name) <= 50 else f"{name[:31]}~{_hash(name)}{name[-6:]}"


def _hash(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:12]


def _machine() -> str:
    """Returns a hash that is the same only for processes that see the same process ids.

    Hosts and containers may share a name, so the hash includes the boot and the PID namespace.
    """
    parts = [socket.gethostname()]
    try:
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    except OSError:  # not Linux
        import psutil

        with contextlib.suppress(OSError):
            parts.append(str(psutil.boot_time()))
    with contextlib.suppress(OSError):
        parts.append(os.readlink("/proc/self/ns/pid"))
    return _hash(parts)


def _is_own(status: os.stat_result) -> bool:
    """Whether a file belongs to this user, and is a regular file or a folder, not a link."""
    is_plain = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return is_plain and (not hasattr(os, "geteuid") or status.st_uid == os.geteuid())


def _has_ended(pid: int) -> bool:
    """Whether the process with this id is known to be gone from this machine."""
    import psutil

    if not psutil.pid_exists(pid):
        return True
    with contextlib.suppress(psutil.Error):
        return bool(psutil.Process(pid).status() == psutil.STATUS_ZOMBIE)
    return False
