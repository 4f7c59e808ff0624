"""``load_samples``."""

from __future__ import annotations

import dataclasses

from .._checks import whole_number
from .._errors import InputError
from .._samples import Origin, Samples
from .._types import PathLike
from .atomic import as_path
from .reading import NPY_MAGIC, ZIP_MAGIC, decode, numpy_file, opened


def load_samples(path: PathLike, *, modes: int | None = None) -> Samples:
    """Reads shots from a .npz or .csv file that gpuboson wrote.

    Args:
        path: the file.
        modes: the number of output modes, for a CSV file that lists each photon's mode.
    """
    from . import samples_csv, samples_npz

    if modes is not None:
        modes = whole_number("modes", modes, least=1)
    with opened(as_path("path", path)) as (file, head):
        if head.startswith((NPY_MAGIC, ZIP_MAGIC)):
            with numpy_file(file) as archive:
                samples = samples_npz.read(archive)
        else:
            shots, probabilities, count = samples_csv.read(decode(file.read()), modes)
            samples = Samples(Origin(count), shots, probabilities, None, None, len(shots))
        _settle_modes(samples, modes)
    return samples


def _settle_modes(samples: Samples, given: int | None) -> None:
    known = samples._origin.modes
    if given is not None and known not in (None, given):
        raise InputError(f"it has {known} modes, but modes={given}; leave that argument out.")
    count, highest = known or given, int(samples.modes.max(initial=0))
    if count is not None and highest >= count:
        raise InputError(
            f"it has a photon in mode {highest}, but there are only {count} modes, counted from "
            "0; check the number of modes."
        )
    samples._origin = dataclasses.replace(samples._origin, modes=count)
