"""Writes shots as CSV, for other tools. The header names the layout: see docs/files.md."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._base import native
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._model.occupations import occupations_of
from .._model.shots import ShotTable

LAYOUTS = {"modes": "photon", "occupations": "mode"}  # what a column stands for in each
NO_PHOTONS = "photons"  # heads a column of zeros in a file that would have no column at all
_BLOCK_CELLS = 2**18


def check_layout(layout: str, name: str = "format") -> None:
    """Refuses an unknown layout. `name` is the argument that gave it."""
    if layout not in LAYOUTS:
        raise InputError(f"{name} is {layout!r}; choose 'modes' or 'occupations'.")


def _width(samples: ShotTable, layout: str) -> int:
    return samples.modes.shape[1] if layout == "modes" else samples._mode_count()


def header(samples: ShotTable, layout: str) -> bytes:
    """Returns the first line, which names the columns."""
    names = _names(LAYOUTS[layout], _width(samples, layout))
    if samples.inputs is not None:
        names += _names("input", samples.inputs.shape[1])
    if samples.probabilities is not None:
        names.append("probability")
    return (",".join(names or [NO_PHOTONS]) + "\n").encode()


def lines(samples: ShotTable, layout: str) -> Iterator[bytes]:
    """Yields the rows, in blocks of bounded size."""
    width = _width(samples, layout)
    step = max(1, _BLOCK_CELLS // (width + 1))
    for first in range(0, len(samples), step):
        block = slice(first, first + step)
        modes = samples.modes[block]
        values = modes if layout == "modes" else occupations_of(modes, width)
        if not width and samples.probabilities is None:
            yield b"0\n" * len(values)
            continue
        yield format_rows(
            values if samples.inputs is None else np.hstack([values, samples.inputs[block]]),
            None if samples.probabilities is None else samples.probabilities[block],
        )


def format_rows(values: Ints, probabilities: Floats | None) -> bytes:
    """Returns a line for each row of `values`, ending in its probability if there are any."""
    if native.module is not None:
        return bytes(native.module.csv_rows(values, probabilities))
    cells = [column.tolist() for column in values.T]
    forms = ["%d"] * len(cells)
    if probabilities is not None:
        cells.append(probabilities.tolist())
        forms.append("%.16e")
    form = ",".join(forms) + "\n"
    return "".join([form % row for row in zip(*cells, strict=True)]).encode()


def _names(word: str, width: int) -> list[str]:
    return [f"{word}_{i}" for i in range(width)]
