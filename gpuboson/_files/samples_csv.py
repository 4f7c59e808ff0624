"""Shots as CSV, for other tools. The header names the layout: see docs/files.md."""

from __future__ import annotations

import io
from collections.abc import Iterator

import numpy as np

from .._engines import native
from .._errors import InputError
from .._samples import Samples, modes_of, occupations_of
from .._types import Floats, Ints

LAYOUTS = {"modes": "photon", "occupations": "mode"}  # and what a column stands for
_BLOCK_CELLS = 2**18


def check_layout(layout: str) -> None:
    if layout not in LAYOUTS:
        raise InputError(f"format is {layout!r}; choose 'modes' or 'occupations'.")


def _width(samples: Samples, layout: str) -> int:
    return samples.modes.shape[1] if layout == "modes" else samples._mode_count()


def header(samples: Samples, layout: str) -> bytes:
    names = [f"{LAYOUTS[layout]}_{i}" for i in range(_width(samples, layout))]
    if samples.probabilities is not None:
        names.append("probability")
    return (",".join(names) + "\n").encode()


def lines(samples: Samples, layout: str) -> Iterator[bytes]:
    """Yields the rows, in blocks of bounded size."""
    width = _width(samples, layout)
    step = max(1, _BLOCK_CELLS // (width + 1))
    for first in range(0, len(samples), step):
        block = slice(first, first + step)
        modes = samples.modes[block]
        yield format_rows(
            modes if layout == "modes" else occupations_of(modes, width),
            None if samples.probabilities is None else samples.probabilities[block],
        )


def format_rows(values: Ints, probabilities: Floats | None) -> bytes:
    if native.module is not None:
        return bytes(native.module.csv_rows(values, probabilities))
    cells = [column.tolist() for column in values.T]
    forms = ["%d"] * len(cells)
    if probabilities is not None:
        cells.append(probabilities.tolist())
        forms.append("%.16e")
    form = ",".join(forms) + "\n"
    return "".join([form % row for row in zip(*cells, strict=True)]).encode()


def read(text: str, mode_count: int | None) -> tuple[Ints, Floats | None, int | None]:
    """Returns the modes, the probabilities, and the number of modes if the file tells it."""
    first, _, body = text.lstrip().partition("\n")
    names = [name.strip(' "\r') for name in first.split(",")]
    width = len(names) - (names[-1] == "probability")
    layout = next(
        (key for key, word in LAYOUTS.items() if names[:width] == _names(word, width)), None
    )
    if layout is None:
        raise InputError(
            f"its first line, {first[:40]!r}, is not a header that gpuboson writes; it must be "
            "photon_0,photon_1,... or mode_0,mode_1,..."
        )
    try:
        table = np.empty((0, len(names)))
        if body.strip():
            table = np.loadtxt(io.StringIO(body), delimiter=",", quotechar='"', ndmin=2)
    except ValueError as error:
        raise InputError(f"{error} Each line must hold {len(names)} numbers.") from None
    values = table[:, :width]
    if (
        table.shape[1] != len(names)
        or not ((values >= 0) & (values < 2**20) & (values % 1 == 0)).all()
    ):
        raise InputError(f"each line must hold {len(names)} numbers: whole ones, 0 or more.")
    probabilities = table[:, width].copy() if width < len(names) else None
    if layout == "modes":
        return np.sort(values.astype(np.int32), axis=1), probabilities, mode_count
    return modes_of(values.astype(np.int32)), probabilities, width


def _names(word: str, width: int) -> list[str]:
    return [f"{word}_{i}" for i in range(width)]
