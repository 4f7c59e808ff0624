"""``load_visibilities``: reads the Hong-Ou-Mandel visibilities of all pairs of sources."""

from __future__ import annotations

from typing import IO

import numpy as np

from ..._base.errors import InputError, warn
from ..._base.text import counted
from ..._base.types import Floats, PathLike
from ..._model.overlaps import REPAIRABLE_CHANGE, SILENT_CHANGE
from ..atomic import as_path
from ..members import check_key
from ..read_summary import ReadSummary
from ..reading import opened
from .cell_rows import read_cell_rows
from .interpret import MatrixHints
from .load import read_matrix
from .pairwise import HIGHEST_FRACTION, Pairwise, pairwise_of

_NO_FLAG = "in load_visibilities; for --visibilities, save it in a file of its own"
_REMEDY = "save one, or give complex overlaps as overlaps (--overlaps)"


def load_visibilities(path: PathLike, *, key: str | None = None) -> Floats:
    """Reads the Hong-Ou-Mandel visibility of each pair of sources. See docs/files.md.

    The file holds a full table, either triangle of one, or a list of pairs, in fractions or in per
    cent. Its diagonal is not used. A warning names any line that is set aside, such as a title.

    Args:
        path: the file, in any format that `load_matrix` reads.
        key: the array or sheet to take from a file that holds several.

    Returns:
        float64, (sources, sources): symmetric, with 1 on the diagonal, as ``Noise`` takes it.
    """
    matrix, summary = _load(path, key)
    summary.warn_of_skipped_lines(path)
    return matrix


def load_visibilities_and_tell(path: PathLike, key: str | None = None) -> tuple[Floats, str]:
    """Returns what `load_visibilities` does, and a line that says what was read."""
    matrix, summary = _load(path, key)
    return matrix, summary.line(path, counted(len(matrix), "source"))


def _load(path: PathLike, key: str | None) -> tuple[Floats, ReadSummary]:
    check_key(key, "V")
    path, summary = as_path("path", path), ReadSummary()
    with opened(path) as file:
        found = _as_a_matrix(file, path.name, key, summary)
        if found is None:
            summary = ReadSummary()
            lines = read_cell_rows(file, path.name, key, summary, no_flag=_NO_FLAG, remedy=_REMEDY)
            found = pairwise_of(lines, summary)
        return _completed(found, summary), summary


def _as_a_matrix(
    file: IO[bytes], name: str, key: str | None, summary: ReadSummary
) -> Pairwise | None:
    """Returns a full symmetric table, in any form that a matrix may have, or else None."""
    try:
        values = read_matrix(file, name, MatrixHints(key, "whole"), summary).values
    except InputError:  # `pairwise_of` reads more forms, and gives better errors
        return None
    if values.shape != values.T.shape or values.imag.any() or not values.size:
        return None
    is_one_pair = values.size == 1 and values.item() != 1
    if is_one_pair or np.abs(values - values.T).max() > SILENT_CHANGE:
        return None
    is_list = any(step.startswith("a list of") for step in summary.steps)
    if is_list and not (values + np.eye(len(values))).all():
        warn(f"{name}: any pair that this list leaves out is read as having the visibility 0.")
    return Pairwise(values.real.copy(), list(map(str, range(len(values)))))


def _completed(found: Pairwise, summary: ReadSummary) -> Floats:
    """Returns the symmetric matrix of fractions. Refuses missing, conflicting or invalid pairs."""
    values = found.values
    np.fill_diagonal(values, np.nan)

    def refuse_where(wrong: np.ndarray, cause: str) -> None:
        if wrong.any():
            i, j = np.argwhere(wrong)[0]
            cause = cause.format(f"{values[i, j]:g}", f"{values[j, i]:g}")
            raise InputError(f"the sources {found.sources[i]} and {found.sources[j]} have {cause}.")

    upper = np.triu_indices(len(values), 1)
    for half, other in (upper, upper[::-1]), (upper[::-1], upper):
        if not values[half].any() and not np.isnan(values[other]).any():  # zeros fill a triangle
            values[half] = np.nan
    values = np.where(np.isnan(values), values.T, values)
    is_pair = ~np.eye(len(values), dtype=bool)
    refuse_where(np.isnan(values) & is_pair, "no visibility; give one for every pair")
    differ = np.abs(values - values.T) > SILENT_CHANGE
    refuse_where(differ, "the visibilities {} and {}; keep one triangle, or give both their mean")

    if (values > HIGHEST_FRACTION).any():
        refuse_where(
            (values > 0) & (values <= 1),
            f"the visibility {{}}, but others have up to {np.nanmax(values):g}; write them all as "
            "fractions, or all in per cent",
        )
        summary.steps.append("in per cent")
        scale = 100
    else:
        scale = 1
    outside = (values < -scale * REPAIRABLE_CHANGE**2) | (values > scale * (1 + REPAIRABLE_CHANGE))
    refuse_where(outside, "the visibility {}; give one from 0 to 1, or from 0 to 100 per cent")
    # The sampler averages the two square roots, so doing the same keeps the shots for a seed.
    roots = np.sqrt(values.clip(0))
    matrix: Floats = np.where(values == values.T, values, ((roots + roots.T) / 2) ** 2) / scale
    np.fill_diagonal(matrix, 1)
    return matrix
