"""What is kept of unfinished shots: their sums so far, and their rejected attempts."""

from __future__ import annotations

import contextlib
import fnmatch
import math
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, warn
from .._base.stream import Counters
from .._base.types import Complexes
from .._files.atomic import replacing
from .._files.reading import damage_reported
from .._sampling.trials import RejectedAttempts
from .._sums.plan import Sum
from .ranges import merged

Arrays = dict[str, Any]


@dataclass(frozen=True)
class PartialSum:
    """The `total` of the ranges that are `done`, among `terms` terms.

    `seconds_left` is what its shot still needed then, later stages included, or NaN.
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
        """Returns the members of its file."""
        done = np.array([(r.start, r.stop) for r in self.done], np.int64).reshape(-1, 2)
        return {**vars(self), "done": done}


def checkpoint_name(whole: Sum) -> str:
    """Returns the name of a sum's file: its stage, and a hash of its content."""
    return f"sum-{whole.columns}-{whole.fingerprint()}.npz"


def _load(path: Path, *names: str) -> Arrays | None:
    """Returns the arrays of a checkpoint that must hold `names`, or None if it is gone or damaged.

    The archive's own checksums find any damage.
    """
    with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
        try:
            with damage_reported(".npz"):
                archive = np.load(file, allow_pickle=False)
                return {name: archive[name] for name in (*names, *archive.files)}
        except InputError:
            warn(f"the checkpoint {path} is damaged, so its work is done again.")
    return None


def _load_sum(path: Path) -> PartialSum | None:
    found = _load(path, "terms", "done", "total")
    if found is None:
        return None
    done = [range(*pair) for pair in found["done"].tolist()]
    seconds_left = float(found.get("seconds_left", math.nan))
    return PartialSum(int(found["terms"]), done, found["total"], seconds_left)


def longest_sum(folder: Path) -> tuple[int, PartialSum] | None:
    """The latest stage that has a checkpoint, and its sum."""
    paths = {int(path.name.split("-")[1]): path for path in folder.glob("progress/sum-*-*.npz")}
    if not paths:
        return None
    stage = max(paths)
    found = _load_sum(paths[stage])
    return None if found is None else (stage, found)


class Checkpoints(RejectedAttempts):
    """The folder progress/ of a run. Changes stay in memory until `save`.

    A shot is resumed by running it again: each long sum is then found here, by its content.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder / "progress"
        self._on_disk = {path.name for path in self._folder.glob("*.npz")}  # listed only once
        self._sums: dict[str, PartialSum] = {}
        self._unsaved: dict[str, Arrays] = {}
        self._attempts_name = f"attempts-{os.urandom(6).hex()}.npz"
        for name in fnmatch.filter(self._on_disk, "attempts-*"):
            found = _load(self._folder / name, "shots", "rejected")
            if found is None:
                continue
            shots, counts = found["shots"].tolist(), found["rejected"].tolist()
            for shot, count in zip(shots, counts, strict=True):
                self.by_shot[shot] = max(count, self.by_shot.get(shot, 0))

    def get(self, name: str, whole: Sum) -> PartialSum:
        """Returns what is done of the sum with this `checkpoint_name`, which may be nothing."""
        if name not in self._sums:
            found = _load_sum(self._folder / name) if name in self._on_disk else None
            nothing = PartialSum(whole.terms.stop, [], np.zeros(whole.width, np.complex128))
            self._sums[name] = found or nothing
        return self._sums[name]

    def put(self, name: str, partial: PartialSum) -> None:
        """Replaces what is done of a sum."""
        self._sums[name] = partial
        self._unsaved[name] = partial.arrays()

    def record(self, shots: Counters, rejected: NDArray[np.int64]) -> None:
        self._unsaved[self._attempts_name] = {"shots": shots, "rejected": rejected.copy()}

    def save(self) -> None:
        """Writes the checkpoints that have changed."""
        for name, arrays in list(self._unsaved.items()):
            self._folder.mkdir(exist_ok=True)
            with replacing(self._folder / name) as file:
                np.savez(file, **arrays)
            self._on_disk.add(name)
            del self._unsaved[name]

    def batch_ended(self) -> list[Path]:
        """Forgets the batch. Returns its files, to be removed once its shots are on disk."""
        names = self._on_disk & {*self._sums, self._attempts_name}
        self._unsaved = {}
        self._sums = {}
        self._on_disk -= names
        return [self._folder / name for name in names]


def tidy(folder: Path) -> None:
    """Removes what killed processes left in a finished run."""
    for path in [*folder.glob("progress/*.npz"), *folder.glob("*/.*.tmp")]:
        with contextlib.suppress(OSError):
            if path.suffix == ".npz" or time.time() - path.stat().st_mtime > 3600:
                path.unlink()
