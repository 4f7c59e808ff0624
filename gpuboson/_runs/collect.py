"""Reads a run folder, even while its job is running: ``status``, ``collect`` and its shots."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._base.checks import flag
from .._base.errors import InputError
from .._base.progress import duration
from .._base.text import printable
from .._base.types import PathLike
from .._engines.selector import EngineSelector
from .._files.atomic import as_path
from .._files.disk_errors import with_retries
from .._files.save_samples import open_writer
from .._model.shots import JobDescription, ShotTable, join
from .._sampling.job import Job
from .checkpoints import longest_sum
from .chunks import Chunk, Records, check_chunks, from_records
from .goal import read_goal
from .manifest import Manifest, read_manifest
from .ranges import describe, merged, size, without


@dataclass(frozen=True)
class RunStatus:
    """The progress of a run.

    Attributes:
        seed: the seed of its shots.
        shots: its goal, the number of shots that it is to hold.
        done: how many of those shots are on disk.
        missing: the ranges of the shots that are not on disk.
        damaged: the chunks that fail their checksum, or cannot be read.
        rate: shots per second, over the time in which any process was making them.
        stage: the latest stage of an unfinished shot, and the fraction of it that is checkpointed.
        shot_seconds_left: the time that this shot still needs, at the speed of its last checkpoint.
        beyond_goal: how many further shots are on disk, from before the goal was lowered. They
            count again if the goal is raised.
    """

    __module__ = "gpuboson"

    seed: int
    shots: int
    done: int
    missing: list[range]
    damaged: list[Path]
    rate: float | None
    stage: tuple[int, float] | None
    shot_seconds_left: float | None = None
    beyond_goal: int = 0

    @property
    def finished(self) -> bool:
        """Whether no shot is missing."""
        return not self.missing

    @property
    def seconds_left(self) -> float | None:
        """The time that the missing shots need, or None while it is not known."""
        if self.shots - self.done == 1 and self.shot_seconds_left is not None:
            return self.shot_seconds_left
        return (self.shots - self.done) / self.rate if self.rate else None

    def __str__(self) -> str:
        lines = [("seed", self.seed), ("done", f"{self.done} of {self.shots} shots")]
        if self.missing:
            lines.append(("missing", f"shot numbers {describe(self.missing)}"))
        if self.beyond_goal:
            lines.append(("kept", f"{self.beyond_goal} more shots, for a higher goal"))
        lines += [("damaged", path) for path in self.damaged]
        if self.missing and self.stage:
            text = f"stage {self.stage[0]} of a shot, {self.stage[1]:.1%} done"
            if self.shot_seconds_left:
                text += f"; the shot needs about {duration(self.shot_seconds_left)} more"
            lines.append(("under way", text))
        lines.append(("rate", f"{self.rate:.3g} shots a second" if self.rate else "not known yet"))
        if self.missing and self.seconds_left:
            lines.append(("time left", duration(self.seconds_left)))
        return "\n".join(f"{name + ':':<11}{printable(str(text))}" for name, text in lines)


def status_from_chunks(
    manifest: Manifest, intact: list[Chunk], damaged: Iterable[Chunk]
) -> RunStatus:
    """Returns the status of a folder that has these intact and damaged chunks."""
    goal = read_goal(manifest)
    missing = without([range(goal)], [chunk.shots for chunk in intact])
    done = goal - size(missing)
    on_disk = size(merged(chunk.shots for chunk in intact))
    busy_seconds = size(merged(chunk.milliseconds for chunk in intact)) / 1e3
    rate = on_disk / busy_seconds if busy_seconds else None
    stage = left = None
    longest = longest_sum(manifest.folder) if missing else None
    if longest:
        k, partial = longest
        stage = k, size(partial.done) / partial.terms
        # With post-selection, the shot may need more attempts after this one.
        if math.isfinite(partial.seconds_left) and not manifest.settings.postselect._has_rules:
            left = partial.seconds_left
    paths = [chunk.path for chunk in damaged]
    return RunStatus(manifest.seed, goal, done, missing, paths, rate, stage, left, on_disk - done)


def status(dir: PathLike) -> RunStatus:
    """Checks every file of a run folder, and returns its progress. It changes nothing.

    If it says that the run is finished, `collect` gives all its shots.

    Args:
        dir: the run folder.

    Raises:
        InputError: the folder's manifest or matrix is missing or damaged.
    """
    return _checked(read_manifest(as_path("dir", dir)))[0]


def _checked(manifest: Manifest) -> tuple[RunStatus, list[Chunk], JobDescription]:
    """Verifies a folder's files. Returns its status, its intact chunks and its job."""
    description = manifest.description()
    intact, damaged = check_chunks(manifest)
    return status_from_chunks(manifest, intact, damaged), intact, description


def collect(
    dir: PathLike, out: PathLike, *, partial: bool = False, format: str | None = None
) -> RunStatus:
    """Writes a run's shots to one file, in order and in bounded memory.

    Args:
        dir: the run folder.
        out: .npz or .csv, as for `Samples.save`.
        partial: whether to accept an unfinished run, and write the shots that it has.
        format: the columns of a .csv file. By default, the format that `run` was given.

    Returns:
        The run's status.
    """
    manifest = read_manifest(as_path("dir", dir))
    out = as_path("out", out)
    layout = format or manifest.fields["csv_format"]

    def attempt() -> RunStatus:
        with contextlib.closing(open_writer(out, layout)) as writer:
            found, batches = read_run(manifest, partial)
            writer.write(batches)
        return found

    return with_retries(attempt)


def load_run(folder: Path, partial: bool) -> ShotTable:
    """Returns all of a run's shots. `partial` is as for `collect`."""
    found, batches = read_run(read_manifest(folder), partial)
    return join(batches, found.done)


def read_run(manifest: Manifest, partial: bool) -> tuple[RunStatus, Iterator[ShotTable]]:
    """Returns a run's status, and its shots in batches. `partial` is as for `collect`."""
    found, intact, description = _checked(manifest)
    if found.missing and not (partial and flag("partial", partial) and found.done):
        raise InputError(
            f"the run in {manifest.folder} is unfinished: shots {describe(found.missing)} are "
            f"missing{' or damaged' if found.damaged else ''}. Run it again to finish it"
            + (", or take the rest with --partial (partial=True)." if found.done else ".")
        )
    return found, _batches(manifest, description, intact, found)


def _batches(
    manifest: Manifest, description: JobDescription, chunks: list[Chunk], found: RunStatus
) -> Iterator[ShotTable]:
    """Yields the shots on disk in order, each once, from chunks that may overlap."""
    present = without([range(found.shots)], found.missing)
    backend = "+".join(sorted({name for chunk in chunks for name in chunk.backend.split("+")}))
    if not present:
        yield _no_shots(manifest)
    chunks = chunks[::-1]  # the next one to read is last
    failed: set[Chunk] = set()
    for shots in present:
        while shots:
            while chunks and chunks[-1].shots.stop <= shots.start:
                chunks.pop()
            if not chunks or shots.start not in chunks[-1].shots:
                raise InputError(
                    f"shot {shots.start} was lost while it was read; run the job again."
                )
            records = _read_again(chunks[-1], manifest)
            if records is None:  # a running job may have replaced it with a longer one
                failed.add(chunks[-1])
                intact, _ = check_chunks(manifest, [range(shots.start, found.shots)])
                chunks = [chunk for chunk in reversed(intact) if chunk not in failed]
                continue
            offset = shots.start - chunks[-1].shots.start
            records = records[offset : offset + len(shots)]
            batch = from_records(records, description, backend, shots.start)
            if len(present) > 1:
                batch._numbers = shots.start + np.arange(len(batch))
            shots = shots[len(batch) :]
            yield batch


def _read_again(chunk: Chunk, manifest: Manifest) -> Records | None:
    """Returns the shots of a chunk that was just verified, or None if it is no longer intact."""
    try:
        return with_retries(lambda: chunk.read(manifest))
    except OSError:
        return None


def _no_shots(manifest: Manifest) -> ShotTable:
    """Returns an empty batch with the columns that the job's shots would have."""
    job = Job(manifest.experiment(), manifest.seed)
    return job.bind(EngineSelector()).make_batch(range(0))
