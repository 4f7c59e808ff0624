"""Chunks: files of consecutive shots. They may overlap, since shot i is the same in all."""

from __future__ import annotations

import collections
import contextlib
import io
import os
import re
import time
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files.atomic import sync_folder
from .._files.disk_errors import attempts, is_about_the_process, is_transient
from .._model.shots import JobDescription, ShotTable, total_trials
from . import disk
from .manifest import Manifest
from .ranges import RangeSet

FULL_BYTES = 2**23  # a smaller chunk is written again as it grows, so that there are few files
_MOST_OPEN = 1000  # saved chunks that are kept in memory, since they may yet grow

Records = NDArray[Any]  # a structured array, with one record for each shot

_NAME = re.compile(r"((\d+)-(\d+)-(\d+)-(\d+)-([a-z+]+)-[0-9a-f]+)-([0-9a-f]{8})\.npy")


def _crc(manifest: Manifest, stem: str, data: bytes) -> str:
    """Returns a chunk's checksum. It covers the job and the name, so a stray chunk fails it."""
    return f"{zlib.crc32(data, zlib.crc32((manifest.checksum + stem).encode())):08x}"


@dataclass(frozen=True)
class Chunk:
    """A file of consecutive shots, as its name describes it."""

    path: Path
    shots: range
    milliseconds: range  # of the clock, while it was made
    backend: str

    def read(self, manifest: Manifest) -> Records | None:
        """Returns its shots, or None if it fails its checksum.

        Raises:
            FileNotFoundError: a running job has replaced it with a longer one.
            OSError: it cannot be read, now or for good.
        """
        data = self.path.read_bytes()
        stem, _, crc = self.path.stem.rpartition("-")
        if _crc(manifest, stem, data) != crc:
            return None
        records: Records = np.load(io.BytesIO(data), allow_pickle=False)
        return records


def list_chunks(manifest: Manifest) -> list[Chunk]:
    """Returns a folder's chunks, unchecked, by their first shot and then the longest first."""
    chunks = []
    for name in disk.names_in(manifest.folder / "chunks"):
        if found := _NAME.fullmatch(name):
            path = manifest.folder / "chunks" / name
            first, stop, began, length = map(int, found.group(2, 3, 4, 5))
            chunks.append(Chunk(path, range(first, stop), range(began, began + length), found[6]))
    return sorted(chunks, key=lambda chunk: (chunk.shots.start, -chunk.shots.stop, chunk.path))


def check_chunks(
    manifest: Manifest, wanted: list[range] | None = None
) -> tuple[list[Chunk], dict[Chunk, str]]:
    """Reads the chunks that have any of the shots wanted.

    Returns:
        Those that are whole, and for each of the others what is wrong with it.
    """
    faults: dict[Chunk, str | None] = {}
    is_uncertain: set[Chunk] = set()
    needed = None if wanted is None else RangeSet(wanted)
    # Chunks are tried again together, so that many bad ones take no longer than one.
    for _ in attempts():
        listed = [c for c in list_chunks(manifest) if needed is None or needed.overlaps(c.shots)]
        unread = [chunk for chunk in listed if chunk not in faults or chunk in is_uncertain]
        is_uncertain = set()
        for chunk in unread:
            try:
                faults[chunk] = "it fails its checksum" if chunk.read(manifest) is None else None
            except OSError as error:
                if is_about_the_process(error):
                    raise
                faults[chunk] = f"it cannot be read: {error.strerror or error}"
                # A running job may have replaced it. The next listing then has the longer one.
                if is_transient(error) or isinstance(error, FileNotFoundError):
                    is_uncertain.add(chunk)
        if not is_uncertain:
            break
    damaged = {chunk: fault for chunk in listed if (fault := faults[chunk])}
    return [chunk for chunk in listed if chunk not in damaged], damaged


def set_aside(chunk: Chunk) -> None:
    """Moves a damaged chunk to the folder damaged/. If the disk refuses, it stays where it is."""
    folder = chunk.path.parent.with_name("damaged")
    with contextlib.suppress(OSError):  # also when another shard was first
        disk.make_folder(folder)
        chunk.path.rename(folder / f"{chunk.path.name}.bad")


def to_records(samples: ShotTable) -> Records:
    """Returns a batch in the form that chunks store."""
    arrays = samples._per_shot()
    if samples._attempts is not None:
        arrays["trials"] = samples._attempts
    records = np.empty(len(samples), [(name, a.dtype, a.shape[1:]) for name, a in arrays.items()])
    for name, array in arrays.items():
        records[name] = array
    return records


def from_records(
    records: Records, description: JobDescription, backend: str | None, first: int
) -> ShotTable:
    """Returns stored records as the shots from number `first`."""
    arrays = {name: np.ascontiguousarray(records[name]) for name in records.dtype.names or ()}
    trials = total_trials(arrays["trials"]) if "trials" in arrays else len(records)
    optional = arrays.get("probabilities"), arrays.get("inputs")
    return ShotTable(description, arrays["modes"], *optional, backend, trials, first)


@dataclass(frozen=True)
class Stretch:
    """Consecutive shots in memory, with the times of the clock between which they were made."""

    first: int
    stop: int
    parts: tuple[Records, ...]
    began: float
    ended: float
    backends: frozenset[str]
    files: tuple[Path, ...] = ()  # that hold some of them

    @property
    def full(self) -> bool:
        return (self.stop - self.first) * self.parts[0].itemsize >= FULL_BYTES

    def __add__(self, after: Stretch) -> Stretch:
        times = min(self.began, after.began), max(self.ended, after.ended)
        parts = self.parts + after.parts
        backends, files = self.backends | after.backends, self.files + after.files
        return Stretch(self.first, after.stop, parts, *times, backends, files)


class ChunkWriter:
    """Takes finished shots in any order, and joins those that meet.

    A file is removed only once a longer one with all its shots is safe on disk. Ctrl-C may strike
    between any two lines, so a stretch is forgotten only once a longer one is among the unsaved.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._folder = manifest.folder / "chunks"
        disk.make_folder(self._folder)
        self._unsaved: dict[int, Stretch] = {}  # by their first shot
        # The stretches that may still grow, saved or not, by each of their two ends.
        self._starting_at: collections.OrderedDict[int, Stretch] = collections.OrderedDict()
        self._stopping_at: dict[int, Stretch] = {}

    def add(self, first: int, records: Records, seconds: float, backend: str) -> None:
        """Takes the shots from number `first`, which `backend` made in `seconds`."""
        now, stop = time.time(), first + len(records)
        stretch = Stretch(first, stop, (records,), now - seconds, now, frozenset([backend]))
        if before := self._stopping_at.get(first):
            stretch = before + stretch
        if after := self._starting_at.get(stop):
            stretch = stretch + after
        self._unsaved[stretch.first] = stretch
        if before:
            self._close(before)
        if after:
            self._unsaved.pop(after.first, None)
            self._close(after)
        if stretch.full:
            self.save()
        else:
            self._open(stretch)

    def save(self) -> None:
        """Writes all shots that are not yet on disk."""
        for first, stretch in list(self._unsaved.items()):
            written = self._write(stretch)
            del self._unsaved[first]
            if not written.full:
                self._open(written)
        while len(self._starting_at) > _MOST_OPEN:
            self._close(next(iter(self._starting_at.values())))

    def _open(self, stretch: Stretch) -> None:
        self._starting_at[stretch.first] = self._stopping_at[stretch.stop] = stretch

    def _close(self, stretch: Stretch) -> None:
        self._starting_at.pop(stretch.first, None)
        self._stopping_at.pop(stretch.stop, None)

    def _write(self, stretch: Stretch) -> Stretch:
        """Writes a stretch as one chunk, removes its shorter ones, and returns it with its file."""
        # As bytes: NumPy joins records ten times more slowly.
        dtype = stretch.parts[0].dtype
        header = {
            "descr": dtype.descr,
            "fortran_order": False,
            "shape": (stretch.stop - stretch.first,),
        }
        content = io.BytesIO()
        np.lib.format.write_array_header_1_0(content, header)
        content.writelines(part.tobytes() for part in stretch.parts)
        clock = f"{int(1e3 * stretch.began)}-{1 + int(1e3 * max(0, stretch.ended - stretch.began))}"
        backend = "+".join(sorted(stretch.backends))
        stem = f"{stretch.first:012}-{stretch.stop:012}-{clock}-{backend}-{os.urandom(4).hex()}"
        data = content.getvalue()
        path = self._folder / f"{stem}-{_crc(self._manifest, stem, data)}.npy"
        disk.write(path, data)
        if stretch.files:
            sync_folder(self._folder)
        for shorter in stretch.files:
            disk.remove(shorter)
        return replace(stretch, files=(path,))
