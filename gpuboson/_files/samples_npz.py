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
from .._base.versions import FIRST_VERSION, check_readable
from .._model.settings import Settings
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
    job_members: dict[str, Any] = {
        "format_version": max(first._description.settings.version, trials_version),
        "gpuboson_version": __version__,
        "matrix": first.matrix,
        "input_state": first._description.input_state,
        "mode_count": first._description.modes,
        "settings": first._description.settings.to_json(),
        "seed": None if first.seed is None else str(first.seed),  # it may exceed 64 bits
        "first_shot": first.first_shot,
        "trials": trials if trials is None or trials < 2**63 else str(trials),
        "backend": first.backend,
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in job_members.items():
            if value is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, value, allow_pickle=False)
        for name, array in first._per_shot().items():
            shape = (shots, *array.shape[1:])
            stored = "shot_numbers" if name == "_numbers" else name
            with archive.open(f"{stored}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(
                    member, {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                )
                for block in row_blocks(name):
                    member.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)


def is_ours(archive: zipfile.ZipFile) -> bool:
    """Whether gpuboson wrote this archive."""
    return "format_version.npy" in archive.namelist()


def read(archive: NpzArchive) -> ShotTable:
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
    if modes.ndim != 2 or (probabilities is not None and probabilities.shape != (len(modes),)):
        raise ValueError("its arrays differ in length")
    description = JobDescription(
        optional("mode_count", int),
        optional("matrix"),
        optional("input_state"),
        optional("seed", int),
        Settings.from_json(str(archive.read("settings")[()])),
    )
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
