"""The pattern of zeros in a circuit's matrix, found once for all its shots or outcomes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Indices, Ints, Mask
from .interfering import ColumnPhotons
from .sweep import RankedMatrix
from .sweep_cost import SweepOutline, VaryingSweepOutline
from .sweep_order import column_spans, independent_segments, rank_rows, used_entries


class Structure(NamedTuple):
    """A circuit's matrix, ready to be swept.

    Attributes:
        ranked: the matrix with its negligible entries set to 0, and the order of its rows.
        used: (m, c), which entries are not 0. A dense matrix has (1, c): one row stands for all.
    """

    ranked: RankedMatrix
    used: Mask

    @classmethod
    def of(cls, matrix: Complexes, occupations: Ints, dense: bool) -> Structure:
        """Orders the rows for an input of these `occupations`. A `dense` matrix needs no order."""
        if dense:
            ranks = np.zeros(len(matrix), np.int32)
            return cls(RankedMatrix(matrix, ranks), np.ones((1, len(occupations)), bool))
        used = used_entries(matrix)
        return cls(RankedMatrix(matrix * used, rank_rows(used, occupations)), used)

    def outline(
        self,
        occupations: Ints,
        columns: Indices | slice = slice(None),
        photons: ColumnPhotons | None = None,
    ) -> SweepOutline:
        """Returns the cost of sweeps over these `columns`, which have these `occupations`.

        If a source may send several `photons`, the occupations count the sources.
        """
        used, ranks, intensities = self.used[:, columns], np.zeros(1, np.int32), np.ones(1)
        if len(used) > 1:
            reached = used.any(axis=1)
            squares = np.abs(self.ranked.entries[reached][:, columns]) ** 2
            light = occupations if photons is None else photons.means.clip(1e-300)
            intensities = squares @ (light / squares.sum(axis=0).clip(1e-300))
            ranks = np.unique(self.ranked.ranks[reached], return_inverse=True)[1].astype(np.int32)
            used = used[reached]
        if photons is None:
            return SweepOutline(used, ranks, occupations, intensities)
        return VaryingSweepOutline(used, ranks, occupations, intensities, photons)

    def independent_columns(self) -> list[Indices]:
        """Returns the sets of columns that share no row with each other."""
        if len(self.used) == 1:
            return [np.arange(self.used.shape[1])]
        first, last = column_spans(self.used, self.ranked.ranks)
        segments = independent_segments(first, last, int(self.ranked.ranks.max()) + 1)[first]
        order = np.argsort(segments, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(segments[order])) + 1)
