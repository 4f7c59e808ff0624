"""Type aliases that the whole package uses."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Complexes: TypeAlias = NDArray[np.complex128]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int32]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
PathLike: TypeAlias = str | os.PathLike[str]

# Quoted, because NumPy loads its random module on first use.
Rng: TypeAlias = (
    "int | np.integer | Sequence[int] | np.random.SeedSequence"
    " | np.random.BitGenerator | np.random.Generator | None"
)

# Called several times a second with the fraction of some work that is done. To stop the work, it
# may raise.
ProgressCallback: TypeAlias = Callable[[float], None]
