"""Files that appear whole or not at all."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._base.errors import InputError
from .._base.types import PathLike


def as_path(name: str, path: PathLike) -> Path:
    """Returns the argument `name` as a path with ~ expanded, or refuses it."""
    try:
        if "\0" in os.fspath(path):
            raise TypeError
        return Path(os.path.expanduser(path))
    except TypeError:
        raise InputError(f"{name} must be a file name, but is {path!r}; give a path.") from None


class Draft:
    """A hidden file beside `path`, which takes its place only when it is finished.

    Raises:
        InputError: `path` cannot be written. So a draft opened early finds that before any work.
    """

    def __init__(self, path: Path) -> None:
        try:
            self.path = Path(os.path.realpath(path))  # write through a link, not over it
            if self.path.exists() and not self.path.is_file():
                raise OSError(0, "it is not a regular file")
            if self.path.exists() and not os.access(self.path, os.W_OK):
                raise OSError(0, "it is read-only")
            self._hidden = self.path.with_name(f".{self.path.name[:50]}.{os.urandom(6).hex()}.tmp")
            self.file: BinaryIO = self._hidden.open("xb")
        except (OSError, ValueError) as error:
            if getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT):
                raise
            reason = getattr(error, "strerror", error)
            if isinstance(error, FileNotFoundError):
                reason = f"the folder {path.parent} does not exist"
            raise InputError(
                f"cannot write {path}: {reason}; name a file in a folder that you can write to."
            ) from None

    def publish(self, path: Path | None = None) -> None:
        """Moves the finished file to its own path, or to `path`."""
        path = path or self.path
        self._close()
        with contextlib.suppress(OSError):
            shutil.copymode(path, self._hidden)
        os.replace(self._hidden, path)

    def publish_new(self, content: bytes) -> None:
        """Raises ``FileExistsError`` if the path is taken. A link is atomic, also on NFS."""
        self._close()
        try:
            os.link(self._hidden, self.path)
        except OSError:  # taken, or a file system with no links, where readers must be patient
            with self.path.open("xb") as file:
                file.write(content)

    def _close(self) -> None:
        if not self.file.closed:
            self.file.flush()
            os.fsync(self.file.fileno())
            self.file.close()

    def cut(self, size: int) -> None:
        """Closes the file and drops all but its first `size` bytes."""
        with contextlib.suppress(OSError):  # what is still buffered may not fit
            self.file.close()
        os.truncate(self._hidden, size)

    def discard(self) -> None:
        """Removes the file, unless it was published."""
        with contextlib.suppress(OSError):
            self.file.close()
        self._hidden.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yields a file that becomes `path` if the block ends well."""
    draft = Draft(path)
    try:
        yield draft.file
        draft.publish()
    finally:
        draft.discard()


def create_once(path: Path, content: bytes) -> None:
    """Writes a file unless it exists. Of many processes that try at once, exactly one succeeds."""
    draft = Draft(path)
    try:
        draft.file.write(content)
        with contextlib.suppress(FileExistsError):
            draft.publish_new(content)
    finally:
        draft.discard()


def sync_folder(folder: Path) -> None:
    """Makes the names in a folder outlast a power cut, where the system can."""
    with contextlib.suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
