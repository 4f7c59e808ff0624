"""Shots as .npz, with all that repeats the run. docs/files.md lists the members."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.memory import check_fits
from .._model.settings import Settings
from .._model.shots import JobDescription, ShotTable
from .._version import __version__

if TYPE_CHECKING:
    from .decode.numpy_files import NpzArchive

FORMAT_VERSION = 2  # a file is of version 1 unless it has later settings, or no trials


def write(
    file: BinaryIO,
    first: ShotTable,
    shots: int,
    trials: int | None,
    pieces: Callable[[str], Iterable[NDArray[Any]]],
) -> None:
    """Writes `shots` shots that start with the batch `first`.

    `pieces(name)` gives the rows of a per-shot member, so that they need not all be in memory.
    """
    needs_later_format = first._description.settings.has_later_fields or trials is None
    small: dict[str, Any] = {
        "format_version": FORMAT_VERSION if needs_later_format else 1,
        "gpuboson_version": __version__,
        "matrix": first.matrix,
        "input_state": first._description.input_state,
        "mode_count": first._description.modes,
        "settings": first._description.settings.to_json(),
        "seed": None if first.seed is None else str(first.seed),  # it may pass 64 bits
        "first_shot": first.first_shot,
        "trials": trials if trials is None or trials < 2**63 else str(trials),
        "backend": first.backend,
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, value in small.items():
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
                for piece in pieces(name):
                    member.write(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)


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
    if version > FORMAT_VERSION:
        raise InputError(
            f"it has format version {version}, and this gpuboson reads up to {FORMAT_VERSION}; "
            "upgrade gpuboson."
        )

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
    samples = ShotTable(
        description,
        modes,
        probabilities,
        optional("inputs"),
        optional("backend", str),
        optional("trials", int) if version > 1 else int(archive.read("trials")[()]),
        int(archive.read("first_shot")),
    )
    samples._numbers = optional("shot_numbers")
    return samples
