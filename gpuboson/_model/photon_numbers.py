"""Checks ``Noise.photon_numbers``: the distribution of the identical photons from a source."""

from __future__ import annotations

import functools
import math
import reprlib
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import is_filled_list, unpacked
from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS
from .._base.types import Floats

# A checked value: one distribution for all sources, or one for each.
PhotonNumbers: TypeAlias = tuple[float, ...] | tuple[tuple[float, ...], ...]

_MOST_SUM_ERROR = 1e-6
_REMEDY = "give a list such as [0, 0.98, 0.02], or one such list for each source"


def check_photon_numbers(value: Any) -> PhotonNumbers:
    """Returns the argument ``photon_numbers`` as tuples without trailing zeros, or refuses it."""
    value = unpacked("photon_numbers", value, _REMEDY)
    if is_filled_list(value) and all(map(is_filled_list, value)):
        return tuple(_checked(row, f"photon_numbers[{j}]") for j, row in enumerate(value))
    return _checked(value, "photon_numbers")


def _checked(value: Any, name: str) -> tuple[float, ...]:
    """Returns one source's distribution, or refuses it."""
    try:
        array = np.asarray(value)
        is_valid = array.dtype.kind in "iuf" and array.ndim == 1 and array.size > 0
    except ValueError:
        is_valid = False
    if not is_valid or not ((array >= 0) & (array <= 1)).all():
        raise InputError(
            f"{name} must list the probabilities of 0, 1, 2, ... photons, each from 0 to 1, but is "
            f"{reprlib.repr(value)}; {_REMEDY}."
        )
    probabilities = np.trim_zeros(array.astype(np.float64), "b").tolist()
    total = math.fsum(probabilities)
    if abs(total - 1) > _MOST_SUM_ERROR:
        raise InputError(
            f"{name} must add up to 1, but adds up to {total:.7g}; start with the probability of "
            "no photon, and divide rounded probabilities by their sum."
        )
    if len(probabilities) - 1 > MAX_PHOTONS:
        raise InputError(
            f"{name} has up to {len(probabilities) - 1:,} photons, but the limit is {MAX_PHOTONS}; "
            "use a weaker source."
        )
    return tuple(probabilities)


def is_for_each_source(photon_numbers: PhotonNumbers) -> bool:
    """Whether a checked value has a distribution for each source, and not one for all."""
    return isinstance(photon_numbers[0], tuple)


def is_one_photon(photon_numbers: PhotonNumbers) -> bool:
    """Whether a checked value gives every source exactly one photon."""
    return photon_numbers == (0, 1) or set(photon_numbers) == {(0, 1)}


@functools.lru_cache(maxsize=16)
def as_table(photon_numbers: PhotonNumbers) -> Floats:
    """Returns (lists, most photons + 1), read-only: the distributions, each divided by its sum."""
    rows: Any = photon_numbers if is_for_each_source(photon_numbers) else [photon_numbers]
    table = np.zeros((len(rows), max(map(len, rows))))
    for row, probabilities in zip(table, rows, strict=True):
        row[: len(probabilities)] = np.array(probabilities) / math.fsum(probabilities)
    table.setflags(write=False)
    return table
