"""Shots as .npz, with everything needed to repeat their job. docs/files.md lists the members."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.types import Floats, Ints
from .._base.versions import FIRST_VERSION, STACK_VERSION, check_readable
from .._model.settings import Settings
from .._model.shot_stack import ShotStack, StackPlaces
from .._model.shots import JobDescription, ShotTable
from .._version import __version__

if TYPE_CHECKING:
    from .decode.numpy_files import NpzArchive

_VERSION_WITHOUT_TRIALS = 2  # the first version in which the count of trials may be missing


def write(
    file: BinaryIO,
    first: ShotTable,
    shots: int,
    trials: int | None,
    row_blocks: Callable[[str], Iterable[NDArray[Any]]],
) -> None:
    """Writes an archive of shots, which need not all be in memory at once.

    Args:
        file: where to write.
        first: the first batch of the shots. It gives the job, and the arrays' types and widths.
        shots: the total number of shots.
        trials: the total number of trials, or None if it is not known.
        row_blocks: takes the name of a per-shot array, and yields all its rows in blocks.
    """
    trials_version = _VERSION_WITHOUT_TRIALS if trials is None else FIRST_VERSION
    with zipfile.ZipFile(file, "w") as archive:
        stored_trials = trials if trials is None or trials < 2**63 else str(trials)
        _write_members(archive, **_job_members(first, trials_version), trials=stored_trials)
        for name, array in first._per_shot().items():
            shape = (shots, *array.shape[1:])
            stored = "shot_numbers" if name == "_numbers" else name
            with archive.open(f"{stored}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(
                    member, {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                )
                for block in row_blocks(name):
                    member.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)


def write_stack(file: BinaryIO, stack: ShotStack) -> None:
    """Writes an archive of a stack's shots, whose arrays have a first axis for the matrices."""
    with zipfile.ZipFile(file, "w") as archive:
        _write_members(
            archive,
            **_job_members(stack, STACK_VERSION),
            trials=stack.trials,
            stack_size=stack._places.stack_size,
            matrix_indices=stack._places.indices,
            modes=stack.modes,
            probabilities=stack.probabilities,
            inputs=stack.inputs,
        )


def _job_members(shots: ShotTable | ShotStack, least_version: int) -> dict[str, Any]:
    """Returns the members that describe the job, in a file of at least this format version."""
    job = shots._description
    return {
        "format_version": max(job.settings.version, least_version),
        "gpuboson_version": __version__,
        "matrix": job.matrix,
        "input_state": job.input_state,
        "mode_count": job.modes,
        "settings": job.settings.to_json(),
        "seed": None if job.seed is None else str(job.seed),  # it may exceed 64 bits
        "first_shot": shots.first_shot,
        "backend": shots.backend,
    }


def _write_members(archive: zipfile.ZipFile, **members: Any) -> None:
    """Writes each member that is not None."""
    for name, value in members.items():
        if value is not None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, value, allow_pickle=False)


def is_ours(archive: zipfile.ZipFile) -> bool:
    """Whether gpuboson wrote this archive."""
    return "format_version.npy" in archive.namelist()


def read(archive: NpzArchive) -> ShotTable | ShotStack:
    """Returns the shots of an archive."""
    if not {"format_version", "modes"} <= archive.headers.keys():
        raise InputError("this is not a file of gpuboson samples; for a matrix, use load_matrix.")
    size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in archive.headers.values())
    check_fits(size, "its shots", "read them on a machine with more memory")
    version = int(archive.read("format_version"))
    check_readable("it", version)

    def optional(name: str, convert: Callable[[Any], Any] = np.asarray) -> Any:
        return convert(archive.read(name)[()]) if name in archive.headers else None

    modes = archive.read("modes")
    probabilities = optional("probabilities")
    is_stack = version >= STACK_VERSION and "stack_size" in archive.headers
    if modes.ndim != 2 + is_stack or (
        probabilities is not None and probabilities.shape != modes.shape[:-1]
    ):
        raise ValueError("its arrays differ in length")
    description = JobDescription(
        optional("mode_count", int),
        optional("matrix"),
        optional("input_state"),
        optional("seed", int),
        Settings.from_json(str(archive.read("settings")[()])),
    )
    if is_stack:
        return _read_stack(archive, description, modes, probabilities, optional("inputs"))
    may_lack_trials = version >= _VERSION_WITHOUT_TRIALS
    trials = optional("trials", int) if may_lack_trials else int(archive.read("trials")[()])
    samples = ShotTable(
        description,
        modes,
        probabilities,
        optional("inputs"),
        optional("backend", str),
        trials,
        int(archive.read("first_shot")),
    )
    samples._numbers = optional("shot_numbers")
    return samples


def _read_stack(
    archive: NpzArchive,
    description: JobDescription,
    modes: Ints,
    probabilities: Floats | None,
    inputs: Ints | None,
) -> ShotStack:
    """Returns the shots of a stack, given the members that `read` has already read."""
    indices, trials = archive.read("matrix_indices"), archive.read("trials")
    if (
        description.matrix is None
        or description.matrix.shape[:-1] != (len(modes), description.modes)
        or not indices.shape == trials.shape == (len(modes),)
        or (inputs is not None and inputs.shape[:-1] != modes.shape[:-1])
    ):
        raise ValueError("its arrays differ in length")
    places = StackPlaces(indices, int(archive.read("stack_size")), int(archive.read("first_shot")))
    backend = str(archive.read("backend")[()])
    return ShotStack(description, modes, probabilities, inputs, backend, trials, places)
