"""Chunks: files of consecutive shots. They may overlap, since a shot is the same in every file.

A chunk's name describes it: FIRST-STOP-START_TIME-DURATION-BACKEND-RANDOM_ID-CHECKSUM.npy. It holds
the shots from FIRST to STOP - 1, and its times are in milliseconds.
"""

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

FULL_BYTES = 2**23  # a smaller chunk is rewritten as it grows, so that there are few files
_MOST_OPEN = 1000  # saved chunks that are kept in memory, since they may still grow

Records = NDArray[Any]  # a structured array, with one record for each shot

_NAME = re.compile(r"((\d+)-(\d+)-(\d+)-(\d+)-([a-z+]+)-[0-9a-f]+)-([0-9a-f]{8})\.npy")


def _crc(manifest: Manifest, stem: str, data: bytes) -> str:
    """Returns a chunk's checksum. It covers the manifest, so another job's chunk fails it."""
    return f"{zlib.crc32(data, zlib.crc32((manifest.checksum + stem).encode())):08x}"


@dataclass(frozen=True)
class Chunk:
    """A file of consecutive shots, as its name describes it."""

    path: Path
    shots: range
    milliseconds: range  # when it was being made, as Unix time
    backend: str

    def read(self, manifest: Manifest) -> Records | None:
        """Returns its shots, or None if it fails its checksum.

        Raises:
            FileNotFoundError: a running job has replaced it with a longer one.
            OSError: it cannot be read. The error may be transient.
        """
        data = self.path.read_bytes()
        stem, _, crc = self.path.stem.rpartition("-")
        if _crc(manifest, stem, data) != crc:
            return None
        records: Records = np.load(io.BytesIO(data), allow_pickle=False)
        return records


def list_chunks(manifest: Manifest) -> list[Chunk]:
    """Returns a folder's chunks, unchecked, ordered by first shot and then longest first."""
    chunks = []
    for name in disk.names_in(manifest.folder / "chunks"):
        if found := _NAME.fullmatch(name):
            path = manifest.folder / "chunks" / name
            first, stop, started, length = map(int, found.group(2, 3, 4, 5))
            chunks.append(
                Chunk(path, range(first, stop), range(started, started + length), found[6])
            )
    return sorted(chunks, key=lambda chunk: (chunk.shots.start, -chunk.shots.stop, chunk.path))


def check_chunks(
    manifest: Manifest, wanted: list[range] | None = None
) -> tuple[list[Chunk], dict[Chunk, str]]:
    """Reads and verifies the chunks that hold any of the `wanted` shots, or all chunks.

    Returns:
        The intact chunks, and for each damaged chunk a phrase that says what is wrong.
    """
    problems: dict[Chunk, str | None] = {}
    to_retry: set[Chunk] = set()
    needed = None if wanted is None else RangeSet(wanted)
    # Chunks are retried together, so that many unreadable ones cost no more waiting than one.
    for _ in attempts():
        present = [c for c in list_chunks(manifest) if needed is None or needed.overlaps(c.shots)]
        unread = [chunk for chunk in present if chunk not in problems or chunk in to_retry]
        to_retry = set()
        for chunk in unread:
            try:
                problems[chunk] = "it fails its checksum" if chunk.read(manifest) is None else None
            except OSError as error:
                if is_about_the_process(error):
                    raise
                problems[chunk] = f"it cannot be read: {error.strerror or error}"
                # A running job may have replaced it. The next listing then has the longer one.
                if is_transient(error) or isinstance(error, FileNotFoundError):
                    to_retry.add(chunk)
        if not to_retry:
            break
    damaged = {chunk: problem for chunk in present if (problem := problems[chunk])}
    return [chunk for chunk in present if chunk not in damaged], damaged


def set_aside(chunk: Chunk) -> None:
    """Moves a damaged chunk to the folder damaged/. If that fails, it stays where it is."""
    folder = chunk.path.parent.with_name("damaged")
    with contextlib.suppress(OSError):  # another shard may have moved it already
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
class Segment:
    """Consecutive shots in memory, which will be written as one chunk.

    Attributes:
        first: the number of the first shot.
        stop: one more than the number of the last shot.
        parts: the shots' records, in order.
        started: the Unix time at which work on them began.
        ended: the Unix time at which the last of them was finished.
        backends: the engines that made them.
        files: the chunks that already hold some of them.
    """

    first: int
    stop: int
    parts: tuple[Records, ...]
    started: float
    ended: float
    backends: frozenset[str]
    files: tuple[Path, ...] = ()

    @property
    def full(self) -> bool:
        return (self.stop - self.first) * self.parts[0].itemsize >= FULL_BYTES

    def __add__(self, after: Segment) -> Segment:
        times = min(self.started, after.started), max(self.ended, after.ended)
        parts = self.parts + after.parts
        backends, files = self.backends | after.backends, self.files + after.files
        return Segment(self.first, after.stop, parts, *times, backends, files)


class ChunkWriter:
    """Takes finished shots in any order, and joins adjacent ones into chunks.

    A file is removed only once a longer one with all its shots is safely on disk. Ctrl-C may arrive
    between any two lines, so a segment is forgotten only after the longer segment that contains it
    has been added to the unsaved ones.
    """

    def __init__(self, manifest: Manifest) -> None:
        self._manifest = manifest
        self._folder = manifest.folder / "chunks"
        disk.make_folder(self._folder)
        self._unsaved: dict[int, Segment] = {}  # by their first shot
        # The *open* segments, saved or not, may still grow. They are indexed by both of their ends.
        self._starting_at: collections.OrderedDict[int, Segment] = collections.OrderedDict()
        self._stopping_at: dict[int, Segment] = {}

    def add(self, first: int, records: Records, seconds: float, backend: str) -> None:
        """Takes the shots from number `first`, which `backend` made in `seconds`."""
        now, stop = time.time(), first + len(records)
        segment = Segment(first, stop, (records,), now - seconds, now, frozenset([backend]))
        if before := self._stopping_at.get(first):
            segment = before + segment
        if after := self._starting_at.get(stop):
            segment = segment + after
        self._unsaved[segment.first] = segment
        if before:
            self._close(before)
        if after:
            self._unsaved.pop(after.first, None)
            self._close(after)
        if segment.full:
            self.save()
        else:
            self._keep_open(segment)

    def save(self) -> None:
        """Writes all shots that are not yet on disk."""
        for first, segment in list(self._unsaved.items()):
            written = self._write(segment)
            del self._unsaved[first]
            if not written.full:
                self._keep_open(written)
        while len(self._starting_at) > _MOST_OPEN:
            self._close(next(iter(self._starting_at.values())))

    def _keep_open(self, segment: Segment) -> None:
        self._starting_at[segment.first] = self._stopping_at[segment.stop] = segment

    def _close(self, segment: Segment) -> None:
        self._starting_at.pop(segment.first, None)
        self._stopping_at.pop(segment.stop, None)

    def _write(self, segment: Segment) -> Segment:
        """Writes a segment as one chunk, and removes the shorter chunks that it replaces.

        Returns:
            The segment, with its new file.
        """
        # The parts are joined as bytes, because NumPy joins records ten times more slowly.
        dtype = segment.parts[0].dtype
        header = {
            "descr": dtype.descr,
            "fortran_order": False,
            "shape": (segment.stop - segment.first,),
        }
        content = io.BytesIO()
        np.lib.format.write_array_header_1_0(content, header)
        content.writelines(part.tobytes() for part in segment.parts)
        clock = (
            f"{int(1e3 * segment.started)}-{1 + int(1e3 * max(0, segment.ended - segment.started))}"
        )
        backend = "+".join(sorted(segment.backends))
        stem = f"{segment.first:012}-{segment.stop:012}-{clock}-{backend}-{os.urandom(4).hex()}"
        data = content.getvalue()
        path = self._folder / f"{stem}-{_crc(self._manifest, stem, data)}.npy"
        disk.write(path, data)
        if segment.files:
            sync_folder(self._folder)
        for shorter in segment.files:
            disk.remove(shorter)
        return replace(segment, files=(path,))
