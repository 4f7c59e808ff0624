"""Accepts a matrix that a library computed in single precision."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import flag
from .._model.arguments import check_any_input
from .._model.defects import SILENT_DEFECT
from .._model.transfer import take_columns

# One rounding moves a singular value by 1e-7. A matrix exponential or a long product adds up
# hundreds of them, and the functions would then warn or, with lossy=True, refuse the gain.
_FLOAT32_DEFECT = 1e-4


def without_float32_errors(matrix: NDArray[Any], input_state: Any, lossy: Any) -> NDArray[Any]:
    """Returns a matrix or a stack, with its occupied columns made physical if they nearly are.

    Those that are further from it are left for the function's own checks.
    """
    if matrix.ndim not in (2, 3) or not matrix.size:
        return matrix
    stack = np.array(matrix, complex, order="C").reshape(-1, *matrix.shape[-2:])
    occupied = np.flatnonzero(check_any_input(input_state, matrix.shape[-1]))
    columns, squared_defects = take_columns(stack, occupied)
    suspects = np.flatnonzero(squared_defects > SILENT_DEFECT**2)
    if len(suspects):
        left, singular, right = np.linalg.svd(columns[suspects], full_matrices=False)
        excess = (singular - 1).clip(0 if flag("lossy", lossy) else -1)
        defects = np.abs(excess).max(axis=1, keepdims=True)
        excess *= (defects > SILENT_DEFECT / 2) & (defects < _FLOAT32_DEFECT)
        columns[suspects] -= (left * excess[:, None]) @ right
        stack[..., occupied] = columns
    return stack.reshape(matrix.shape)
