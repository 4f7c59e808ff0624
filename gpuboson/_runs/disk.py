"""All that a run does to its folder, made fit for a file system that many nodes share.

Each call retries transient errors. None takes an error for an absent file, as `Path.glob` and
`Path.exists` may.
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
    """Puts a whole file at `path`, or changes nothing.

    `content` must not be a view from ``BytesIO.getbuffer``. An error's traceback would keep the
    view, and from Python 3.12 the garbage collector fails on one that it finds in a cycle.
    """

    def attempt() -> None:
        with replacing(path, in_run=True) as file:
            file.write(content)

    try:
        with_retries(attempt)
    except OSError as error:
        error.filename = str(path)  # and not its hidden draft
        del error.filename2
        raise


def make_folder(folder: Path, *, parents: bool = False) -> None:
    """Makes a folder unless it exists, and with `parents` those above it too."""
    try:
        with_retries(lambda: folder.mkdir(parents=parents, exist_ok=True))
    except FileExistsError:
        if not is_folder(folder):  # from Python 3.14, mkdir takes a failed look for a plain file
            raise


def remove(path: Path) -> None:
    """Removes a file that is no longer needed. If the disk refuses, it stays, and does no harm."""
    with contextlib.suppress(OSError):
        path.unlink()


def create_once(path: Path, content: bytes, is_stump: Callable[[bytes], bool]) -> None:
    """Writes a file, unless it exists. Of many processes that try at once, all get one's content.

    The file appears whole or not at all, with or without hard links. One whose content `is_stump`
    is replaced.
    """

    def is_taken() -> bool:
        found = read(path)
        return found is not None and not is_stump(found)

    def attempt() -> None:
        try:
            if _linked(path, content):
                return
        except FileExistsError:
            # This node's cache may not yet show the file, which must not be taken for absent.
            if all(read(path) is None for _ in attempts()):
                raise
        _create_by_claim(path, content, is_taken)

    with_retries(attempt)


def _linked(path: Path, content: bytes) -> bool:
    """Makes the file by a hard link. Returns False if the file system has none.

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
    """Makes the file by renames alone, unless it `is_taken`.

    A folder cannot be renamed over one that holds a file. So each process offers its content in a
    folder, the first to rename its offer wins, and any process may copy the winner's to `path`. One
    that dies at any point therefore blocks no other.
    """
    if is_taken():
        return
    claim, offer = _claim_of(path), temporary_name(path, in_run=True)
    offer.mkdir()
    try:
        write(offer / path.name, content)
        offer.rename(claim)
    except OSError:
        if not names_in(claim) and not is_taken():  # so it did not merely lose
            raise
    finally:
        shutil.rmtree(offer, ignore_errors=True)
    winner = read(claim / path.name)
    # A claim is removed only once the file is there. So this test, made after the claim was read,
    # keeps out a second claim.
    if winner is not None and not is_taken():
        write(path, winner)
    remove_claim(path)


def _claim_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.claim")


def remove_claim(path: Path) -> None:
    """Removes what `create_once` may have left beside a file. That file must exist by now."""
    shutil.rmtree(_claim_of(path), ignore_errors=True)
