"""Checkpoints of unfinished shots: their partial sums, and their rejected attempts.

A run's folder progress/ holds three kinds of file:

- sum-STAGE-HASH.npz has a `PartialSum`.
- attempts-ID.npz has the number of rejected attempts of each unfinished shot.
- row-signs-STAGE-HASH.npz is a *marker*: that stage group must not use look-ahead.
"""

from __future__ import annotations

import contextlib
import fnmatch
import io
import math
import os
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, warn
from .._base.stream import Counters
from .._base.types import Complexes
from .._files.disk_errors import is_about_the_process, with_retries
from .._files.reading import damage_reported
from .._sampling.trials import RejectedAttempts
from .._sums.plan import Sum
from . import disk
from .ranges import merged

Arrays = dict[str, Any]

# A file of version 1 has no ``format_version``, and its sum always has signs on the rows. Version 2
# adds look-ahead sums, and the markers of shots that must not use look-ahead. In version 3,
# minors and permanents end with their check sum and check squares.
FORMAT_VERSION = 3

# Completes an older sum. Its finished terms have no check sum, so the whole cannot be checked, and
# infinite check squares pass whatever the other terms add.
_UNCHECKED = [0, math.inf]


@dataclass(frozen=True)
class PartialSum:
    """The finished part of one shot's long sum.

    Attributes:
        terms: the number of terms in the whole sum.
        done: the ranges of terms that have been added, ascending.
        total: the sum of those terms, (width,), as an engine's `add_up` returns it for one matrix.
        seconds_left: the time that the shot still needed, later stages included. NaN if unknown.
    """

    terms: int
    done: list[range]
    total: Complexes
    seconds_left: float = math.nan

    def plus(self, terms: range, value: Complexes, seconds_left: float) -> PartialSum:
        """Returns this sum with the `value` of more `terms` added."""
        done = merged([*self.done, terms])
        return PartialSum(self.terms, done, self.total + value, seconds_left)

    def arrays(self) -> Arrays:
        """Returns the arrays to store in its file, by name."""
        done = np.array([(r.start, r.stop) for r in self.done], np.int64).reshape(-1, 2)
        return {**vars(self), "done": done}


def checkpoint_name(whole: Sum) -> str:
    """Returns the name of a sum's file: its stage, and a hash of its content."""
    return f"sum-{whole.stage}-{whole.fingerprint()}.npz"


def _stage_of(name: str) -> int:
    return int(name.split("-")[1])


def _load(path: Path, *names: str) -> Arrays | None:
    """Returns a checkpoint's arrays, or None if it is missing, unreadable or damaged.

    The archive's own checksums detect damage. A file that lacks one of `names` counts as damaged.

    Raises:
        InputError: a later version of gpuboson wrote it.
    """
    try:
        data = disk.read(path)
    except OSError as error:
        if is_about_the_process(error):
            raise
        warn(f"the checkpoint {path} cannot be read ({error.strerror}), so its work is done again.")
        return None
    if data is None:
        return None
    try:
        with damage_reported(".npz"):
            archive = np.load(io.BytesIO(data), allow_pickle=False)
            version = int(archive.get("format_version", 1))
            if version <= FORMAT_VERSION:
                return {name: archive[name] for name in (*names, *archive.files)}
    except InputError:
        warn(f"the checkpoint {path} is damaged, so its work is done again.")
        return None
    raise InputError(
        f"the checkpoint {path} has format version {version}, and this gpuboson reads up to "
        f"{FORMAT_VERSION}; upgrade gpuboson."
    )


def _is_version_1(path: Path) -> bool:
    """Whether a checkpoint has format version 1. Only the archive's list of members is read."""

    def members() -> list[str]:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()

    with contextlib.suppress(InputError), damage_reported(".npz"):
        return "format_version.npy" not in with_retries(members)
    return False


def _names(folder: Path, pattern: str) -> list[str]:
    return fnmatch.filter(disk.names_in(folder), pattern)


def _load_sum(path: Path) -> PartialSum | None:
    found = _load(path, "terms", "done", "total")
    if found is None:
        return None
    done = [range(*pair) for pair in found["done"].tolist()]
    seconds_left = float(found.get("seconds_left", math.nan))
    return PartialSum(int(found["terms"]), done, found["total"], seconds_left)


def longest_sum(folder: Path) -> tuple[int, PartialSum] | None:
    """Returns the latest stage that has a checkpoint, with its partial sum, or None."""
    names = {_stage_of(name): name for name in _names(folder / "progress", "sum-*-*.npz")}
    if not names:
        return None
    stage = max(names)
    found = _load_sum(folder / "progress" / names[stage])
    return None if found is None else (stage, found)


class Checkpoints(RejectedAttempts):
    """The folder progress/ of a run. Changes stay in memory until `save`.

    A shot is resumed by running it again from its first stage. Each of its long sums is then looked
    up here by a hash of its content, and only the missing terms are computed.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder / "progress"
        self._on_disk = set(_names(self._folder, "*.npz"))  # the folder is read only once
        self._sums: dict[str, PartialSum] = {}
        self._unsaved: dict[str, Arrays] = {}
        # The names of the sums and markers that three kinds of round used: the current round of
        # trials, this batch's earlier rounds that accepted a trial, and those that accepted none.
        self._used_this_round: set[str] = set()
        self._used_by_shots: set[str] = set()
        self._obsolete: set[str] = set()
        sums_on_disk = fnmatch.filter(self._on_disk, "sum-*-*")
        self._version_1_sums = [name for name in sums_on_disk if _is_version_1(self._folder / name)]
        self._attempts_name = f"attempts-{os.urandom(6).hex()}.npz"
        for name in fnmatch.filter(self._on_disk, "attempts-*"):
            found = _load(self._folder / name, "shots", "rejected")
            if found is None:
                continue
            shots, counts = found["shots"].tolist(), found["rejected"].tolist()
            for shot, count in zip(shots, counts, strict=True):
                self.by_shot[shot] = max(count, self.by_shot.get(shot, 0))

    def get(self, name: str, whole: Sum) -> PartialSum:
        """Returns the finished part, which may be empty, of the sum with this `checkpoint_name`."""
        self._used_this_round.add(name)
        if name not in self._sums:
            found = _load_sum(self._folder / name) if name in self._on_disk else None
            empty = PartialSum(whole.terms.stop, [], np.zeros(whole.width, np.complex128))
            if found and len(found.total) < whole.width:
                found = replace(found, total=np.append(found.total, _UNCHECKED))
            self._sums[name] = found if found and found.done else empty
        return self._sums[name]

    def put(self, name: str, partial: PartialSum) -> None:
        """Replaces the finished part of a sum."""
        self._sums[name] = partial
        self._unsaved[name] = partial.arrays()

    def forget(self, name: str) -> None:
        """Discards the finished part of a sum, if it has one, so that it is computed again."""
        if wrong := self._sums.get(name):
            self.put(name, PartialSum(wrong.terms, [], np.zeros_like(wrong.total)))

    def holds(self, name: str) -> bool:
        """Whether the folder has a checkpoint of this name."""
        return name in self._on_disk

    def _version_1_stages(self) -> set[int]:
        """Returns the stages of the version 1 sums that no process has removed yet."""
        if self._version_1_sums:
            still_on_disk = self._on_disk.intersection(disk.names_in(self._folder))
            self._version_1_sums = [name for name in self._version_1_sums if name in still_on_disk]
        return set(map(_stage_of, self._version_1_sums))

    def keeps_row_signs(self, whole: Sum) -> bool:
        """Whether a shot must use row signs for the stage group with this look-ahead sum.

        A version 1 checkpoint for a stage of the group may belong to this shot. The only way to
        find out is to run those stages with row signs, since they draw the rows from which the
        checkpoint's name is computed. Such a shot leaves a marker, so that it still resumes with
        row signs after the version 1 checkpoints are gone.
        """
        name = checkpoint_name(whole)
        if self.holds(name):
            return False
        marker = name.replace("sum", "row-signs", 1)
        stages = range(whole.stage - whole.depth + 1, whole.stage + 1)
        if not self.holds(marker) and self._version_1_stages().isdisjoint(stages):
            return False
        self._used_this_round.add(marker)
        self._unsaved[marker] = {}
        return True

    def record(self, shots: Counters, rejected: NDArray[np.int64]) -> None:
        self._unsaved[self._attempts_name] = {"shots": shots, "rejected": rejected.copy()}

    def round_ended(self, any_accepted: bool) -> None:
        """Drops the sums of a round that accepted no trial. Thousands could take gigabytes."""
        if any_accepted:
            self._used_by_shots |= self._used_this_round
        else:
            for name in self._used_this_round - self._used_by_shots:
                self._sums.pop(name, None)
                self._unsaved.pop(name, None)
                self._obsolete.add(name)
        self._used_this_round = set()

    def save(self) -> None:
        """Writes the checkpoints that have changed, and then removes the obsolete ones."""
        for name, arrays in list(self._unsaved.items()):
            content = io.BytesIO()
            np.savez(content, format_version=FORMAT_VERSION, **arrays)
            disk.make_folder(self._folder)
            disk.write(self._folder / name, content.getvalue())
            self._on_disk.add(name)
            del self._unsaved[name]
        # Another trial may need the same sum as a rejected one.
        for name in (self._obsolete & self._on_disk) - self._used_this_round - self._used_by_shots:
            disk.remove(self._folder / name)
            self._on_disk.remove(name)
        self._obsolete = set()

    def batch_ended(self) -> list[Path]:
        """Forgets the batch. Returns its files, to be removed once its shots are on disk."""
        names = self._on_disk & {
            *self._used_this_round,
            *self._used_by_shots,
            *self._obsolete,
            self._attempts_name,
        }
        self._unsaved = {}
        self._sums = {}
        self._used_this_round, self._used_by_shots, self._obsolete = set(), set(), set()
        self._on_disk -= names
        return [self._folder / name for name in names]


def remove_checkpoints(folder: Path) -> None:
    """Removes the checkpoints that killed processes left in a finished run."""
    with contextlib.suppress(OSError):
        for name in _names(folder / "progress", "*.npz"):
            disk.remove(folder / "progress" / name)
