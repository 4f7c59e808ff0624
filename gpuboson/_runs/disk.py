"""The file operations of a run, made safe for a file system that many nodes share.

Reading and writing retry transient I/O errors. No function mistakes an error for a missing file, as
`Path.glob` and `Path.exists` may.
"""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from .._files.atomic import Draft, replacing
from .._files.disk_errors import attempts, is_folder, is_transient, with_retries
from .._files.leftovers import temporary_name


def names_in(folder: Path) -> list[str]:
    """Returns the names in a folder, or none if there is no such folder."""
    try:
        return with_retries(lambda: os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return []


def read(path: Path) -> bytes | None:
    """Returns a file's content, or None if there is no such file."""
    try:
        return with_retries(path.read_bytes)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None
    except OSError as error:
        error.filename = error.filename or str(path)  # only opening names the file
        raise


def write(path: Path, content: bytes) -> None:
    """Writes a file atomically: `path` gets all of `content`, or stays as it was.

    `content` must not be a view from ``BytesIO.getbuffer``. An error's traceback would keep the
    view, and from Python 3.12 the garbage collector fails on one that it finds in a cycle.
    """

    def attempt() -> None:
        with replacing(path, in_run=True) as file:
            file.write(content)

    try:
        with_retries(attempt)
    except OSError as error:
        error.filename = str(path)  # instead of the hidden temporary file
        del error.filename2
        raise


def make_folder(folder: Path, *, parents: bool = False) -> None:
    """Makes a folder unless it exists, and with `parents` those above it too."""
    try:
        with_retries(lambda: folder.mkdir(parents=parents, exist_ok=True))
    except FileExistsError:
        if not is_folder(folder):  # from Python 3.14, mkdir also raises this if its stat fails
            raise


def remove(path: Path) -> None:
    """Removes a file that is no longer needed. If that fails, the file stays and does no harm."""
    with contextlib.suppress(OSError):
        path.unlink()


def create_once(path: Path, content: bytes, is_truncated: Callable[[bytes], bool]) -> None:
    """Writes a file unless it exists. If many processes try at once, exactly one content wins.

    The file appears complete or not at all, whether or not the file system has hard links. An
    existing file is replaced only if `is_truncated` returns True for its content.
    """

    def is_taken() -> bool:
        found = read(path)
        return found is not None and not is_truncated(found)

    def attempt() -> None:
        try:
            if _create_by_link(path, content):
                return
        except FileExistsError:
            # This node's cache may not yet show the file, so one failed read proves nothing.
            if all(read(path) is None for _ in attempts()):
                raise
        _create_by_claim(path, content, is_taken)

    with_retries(attempt)


def _create_by_link(path: Path, content: bytes) -> bool:
    """Makes the file by a hard link. Returns False if the file system has no hard links.

    Raises:
        FileExistsError: the path is in use.
    """
    draft = Draft(path, in_run=True)
    try:
        draft.file.write(content)
        draft.close()
        try:
            draft.publish_new()
        except OSError as error:
            if is_transient(error) or isinstance(error, FileExistsError):
                raise
            return False
        return True
    finally:
        draft.discard()


def _create_by_claim(path: Path, content: bytes, is_taken: Callable[[], bool]) -> None:
    """Makes the file by renames alone, unless `is_taken` says that it exists.

    A folder cannot be renamed over a folder that holds a file. So each process writes its content
    into a folder of its own, its *offer*, and tries to rename that to the *claim*. The first rename
    wins, and any process may then copy the winner's file to `path`. A process that dies at any
    point therefore blocks no other.
    """
    if is_taken():
        return
    claim, offer = _claim_of(path), temporary_name(path, in_run=True)
    offer.mkdir()
    try:
        write(offer / path.name, content)
        offer.rename(claim)
    except OSError:
        if not names_in(claim) and not is_taken():  # a real error, and not a lost race
            raise
    finally:
        shutil.rmtree(offer, ignore_errors=True)
    winner = read(claim / path.name)
    # A claim is removed only once the file exists, and a late process may then win a second claim.
    # Checking for the file after reading the claim keeps that second claim from replacing it.
    if winner is not None and not is_taken():
        write(path, winner)
    remove_claim(path)


def _claim_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.claim")


def remove_claim(path: Path) -> None:
    """Removes what `create_once` may have left beside a file. That file must exist by now."""
    shutil.rmtree(_claim_of(path), ignore_errors=True)
