"""Which jobs gpuboson 0.2.0 accepted, in terms that do not depend on the machine.

The default algorithm follows from this, and a seed's shots from that. So the results must never
change, even if the sweep's order or its model of memory improves.
"""

from __future__ import annotations

import numpy as np

from .._base.types import Complexes, Indices
from .plan import MatrixOutline, within_term_limit
from .structure import Structure
from .supply import PhotonSupply
from .sweep_order import has_full_row


def needs_sweep(outline: MatrixOutline, supply: PhotonSupply) -> bool:
    """Whether 0.2.0 found Glynn's formula too long for a shot."""
    return not within_term_limit(outline, supply.sources, supply.highest_probability)


def least_sweep_bytes(matrix: Complexes, supply: PhotonSupply) -> float:
    """Returns the memory for sweeps below which 0.2.0 refused a job that `needs_sweep`.

    The matrix could be swept whole, or else in its independent blocks, of which only those that
    need it are swept.
    """
    structure = Structure.of(matrix, supply.crowded, has_full_row(matrix))

    def sweep_bytes(columns: Indices | slice, own: PhotonSupply) -> float:
        return own.sweep_bound(structure.outline(own.occupations, columns, own.by_column))

    def block_bytes(columns: Indices) -> float:
        reachable_modes = int(np.count_nonzero(structure.used[:, columns].any(axis=1)))
        own = supply.of_columns(columns)
        is_swept = needs_sweep(MatrixOutline(len(matrix), reachable_modes), own)
        return sweep_bytes(columns, own) if is_swept else 0.0

    whole, blocks = sweep_bytes(slice(None), supply), structure.independent_columns()
    return whole if len(blocks) == 1 else min(whole, max(map(block_bytes, blocks)))
