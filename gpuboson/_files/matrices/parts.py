"""Joins real and imaginary parts, or amplitudes and phases, into complex entries."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._base.types import Complexes
from ..read_summary import ReadSummary
from .physics import is_isometry

PARTS = "whole", "interleaved", "side-by-side", "stacked"

_KINDS = {
    "real": re.compile(r"real|(?<![a-z])re(?![a-z])"),
    "imaginary": re.compile(r"imag[a-z]*|(?<![a-z])im(?![a-z])"),
    "amplitude": re.compile(r"(?<![a-z])(?:abs|amp|mag|modul)[a-z]*"),
    "phase": re.compile(r"phases?|angles?|(?<![a-z])(?:arg|phi|theta)[a-z]*"),
}
_IN_DEGREES = re.compile("deg|°")
_IN_RADIANS = re.compile(r"(?<![a-z])rad")
_IN_PI = re.compile(r"(?<![a-z])(2\W*)?pi(?![a-z])")
_IN_TURNS = re.compile(r"(?<![a-z])(?:turns|cycles|revolutions|waves)\W*$")
_SQUARED = re.compile(r"\^ ?2|\*\*2|²|squared|(?<![a-z])(?:sq|db)(?![a-z])|abs2")


@dataclass
class NamedParts:
    """The positions of the labels that name the first and the second part of the entries."""

    first: list[int]
    second: list[int]
    phase_label: str | None  # None for real and imaginary parts

    def join(self, first: NDArray[Any], second: NDArray[Any], degrees: bool | None) -> Complexes:
        """Returns the complex entries.

        The unit in the phases' label applies if `degrees` is None.
        """
        label = self.phase_label
        if label is None:
            return from_parts(first, second)
        label = _IN_TURNS.sub("/2pi", label)
        if degrees is None and (pi := _IN_PI.search(label)) and not _IN_DEGREES.search(label):
            if "/" not in label and "unit" not in label and not re.search(r"[(\[]2?\W*pi", label):
                raise InputError(
                    f"the unit of {label!r} is unclear. If 1 means pi, head it phase/pi; only if "
                    "3.14 does, say --radians."
                )
            unit = 2 * math.pi if pi[1] else math.pi
            return polar(first, second.real.astype(float) * unit, False)
        if degrees is None and (_IN_DEGREES.search(label) or _IN_RADIANS.search(label)):
            degrees = bool(_IN_DEGREES.search(label))
        return polar(first, second, degrees)


def named_parts(labels: Sequence[str]) -> NamedParts | None:
    """Returns the parts that the labels name, or None. Real and imaginary take precedence."""
    plain = [re.sub(r"(?<=[a-z])(?=Re|Im)", " ", label).lower() for label in labels]
    positions = {
        kind: [position for position, label in enumerate(plain) if pattern.search(label)]
        for kind, pattern in _KINDS.items()
    }
    if positions["real"] and positions["imaginary"]:
        return NamedParts(positions["real"], positions["imaginary"], None)
    if not (positions["amplitude"] and positions["phase"]):
        return None
    if _SQUARED.search(plain[positions["amplitude"][0]]):
        raise InputError(
            f"{labels[positions['amplitude'][0]]!r} is a power, not an amplitude; save the "
            "amplitudes."
        )
    return NamedParts(positions["amplitude"], positions["phase"], plain[positions["phase"][0]])


def without_part(label: str) -> str:
    """Returns the rest of a label that names a part: `Re(in 3)` gives `(in 3)`."""
    label = _IN_PI.sub("", label.lower())
    for pattern in _KINDS.values():
        label = pattern.sub("", label)
    return label


def from_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> Complexes:
    """Returns real + i imaginary, for arrays of any type that hold real numbers."""
    entries = np.empty(real.shape, complex)
    entries.real, entries.imag = real.real, imaginary.real
    return entries


def polar(amplitudes: NDArray[Any], angles: NDArray[Any], degrees: bool | None) -> Complexes:
    """Returns the entries of these amplitudes and phases."""
    angles = angles.real.astype(float)
    largest = float(np.abs(angles).max(initial=0))
    if degrees is None and largest > 6.3:
        raise InputError(
            f"a phase is {largest:.4g}, beyond 2 pi, so they may be degrees; say which with "
            "--degrees or --radians (degrees=True or False)."
        )
    entries: Complexes = amplitudes * np.exp(1j * (np.radians(angles) if degrees else angles))
    return entries


def is_real(values: NDArray[Any]) -> bool:
    """Whether no entry has an imaginary part."""
    return values.dtype.kind != "c" or not values.imag.any()


def combined(values: NDArray[Any], parts: str) -> NDArray[Any]:
    """Returns the matrix that a real table holds in the arrangement `parts`, one of `PARTS`."""
    if parts == "whole":
        return values
    axis = int(parts != "stacked")
    if values.shape[axis] % 2 or not is_real(values):
        raise InputError(
            f"parts={parts!r} needs real numbers in an even number of {('rows', 'columns')[axis]}, "
            f"but the table has shape {values.shape}; check the file, or drop --parts."
        )
    if parts == "interleaved":
        return from_parts(values[:, ::2], values[:, 1::2])
    return from_parts(*np.split(values, 2, axis))


def from_three_axes(values: NDArray[Any], parts: str | None, summary: ReadSummary) -> Complexes:
    """Returns the matrix of an array (m, n, 2) of [re, im] pairs, or (2, m, n) of two planes."""
    readings = {}
    if values.ndim == 3 and is_real(values):
        if values.shape[2] == 2 and parts in (None, "interleaved", "whole"):
            readings["[re, im] pairs"] = from_parts(values[..., 0], values[..., 1])
        if values.shape[0] == 2 and parts in (None, "stacked"):
            readings["real and imaginary planes"] = from_parts(*values)
    if not readings:
        raise InputError(
            f"its array has shape {values.shape}; save a two-dimensional one. Commands and "
            "load_matrix take no stack of matrices; in Python, read one with numpy.load."
        )
    are_several = values.shape[1:] == (2, 2) and len(values) > 1 and all(map(is_isometry, values))
    if parts is None and are_several:
        raise InputError(
            f"its array seems to hold {len(values)} real matrices of 2 x 2; keep one, or pick one "
            "of a JSON list by its number in key= (--key). If it holds [re, im] pairs, use --parts "
            "interleaved."
        )
    if parts is None and "real and imaginary planes" in readings:
        # Two planes could also be two real matrices or, if they have two columns, [re, im] pairs.
        pairs, planes = readings.get("[re, im] pairs"), readings["real and imaginary planes"]
        if pairs is not None and (is_isometry(pairs) or not is_isometry(planes)):
            readings = {"[re, im] pairs": pairs}
        elif not is_isometry(planes):
            raise InputError(
                f"its array has shape {values.shape}. If it holds the real and then the imaginary "
                "part, use --parts stacked (parts='stacked')."
            )
    name, matrix = readings.popitem()
    summary.steps.append(f"read as {name}")
    return matrix
