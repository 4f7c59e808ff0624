"""Atomic writes: a file appears under its name only once it is complete."""

from __future__ import annotations

import contextlib
import os
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._base.errors import InputError
from .._base.types import PathLike
from .disk_errors import is_about_the_name
from .leftovers import clear_beside, temporary_name


def as_path(name: str, path: PathLike) -> Path:
    """Returns the argument `name` as a path with ~ expanded, or refuses it."""
    try:
        if "\0" in os.fspath(path):
            raise TypeError
        return Path(os.path.expanduser(path))
    except TypeError:
        raise InputError(f"{name} must be a file name, but is {path!r}; give a path.") from None


class Draft:
    """A hidden temporary file beside `path`, which replaces `path` only when it is finished.

    Creating a draft also clears the drafts that killed processes left in the same folder. With
    `in_run` that step is skipped, because a run writes many files and clears its folder itself.

    Raises:
        InputError: `path` cannot be written. Create the draft early to learn that before any work.
    """

    def __init__(self, path: Path, *, in_run: bool = False) -> None:
        try:
            self.path = Path(os.path.realpath(path))  # write through a link, not over it
            _check_replaceable(self.path)
            if not in_run:
                clear_beside(self.path)
            self._hidden = temporary_name(self.path, in_run=in_run)
            self.file: BinaryIO = self._hidden.open("xb")
        except (OSError, ValueError) as error:
            if not is_about_the_name(error):
                raise
            reason = getattr(error, "strerror", error)
            if isinstance(error, FileNotFoundError):
                folder = self.path.parent if path.is_symlink() else path.parent
                state = "takes no new files" if folder.is_dir() else "does not exist"
                reason = f"the folder {folder} {state}"
            raise InputError(
                f"cannot write {path}: {reason}; name a file in a folder that you can write to."
            ) from None

    def publish(self, path: Path | None = None) -> None:
        """Moves the finished file to its own path, or to `path`."""
        path = path or self.path
        self.close()
        with contextlib.suppress(OSError):
            shutil.copymode(path, self._hidden)
        os.replace(self._hidden, path)

    def publish_new(self) -> None:
        """Publishes the closed file without overwriting.

        It uses a hard link, which is atomic on NFS too.

        Raises:
            FileExistsError: the path already exists.
            OSError: any other failure, such as a file system that has no hard links.
        """
        os.link(self._hidden, self.path)

    def close(self) -> None:
        """Flushes all that was written to the disk, and closes the file."""
        if not self.file.closed:
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()

    def cut(self, size: int) -> None:
        """Closes the file and drops all but its first `size` bytes."""
        with contextlib.suppress(OSError):  # the disk may have no room for what is buffered
            self.file.close()
        os.truncate(self._hidden, size)

    def discard(self) -> None:
        """Removes the temporary file, unless it was published. Errors of the disk are ignored."""
        with contextlib.suppress(OSError):
            self.file.close()
        with contextlib.suppress(OSError):
            self._hidden.unlink()


def _check_replaceable(path: Path) -> None:
    """Raises ``OSError`` unless `path` is unused, or is a regular file that may be written."""
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISREG(mode):
        raise OSError(0, "it is not a regular file")
    if not os.access(path, os.W_OK):
        raise OSError(0, "it is read-only")


@contextlib.contextmanager
def replacing(path: Path, *, in_run: bool = False) -> Iterator[BinaryIO]:
    """Yields a file that replaces `path` unless the `with` block raises.

    See `Draft` for `in_run`.
    """
    draft = Draft(path, in_run=in_run)
    try:
        yield draft.file
        draft.publish()
    finally:
        draft.discard()


def sync_folder(folder: Path) -> None:
    """Flushes a folder's entries so that they survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
