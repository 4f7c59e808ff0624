"""Computes the permanents of a stack of matrices, together with all their derivatives."""

from __future__ import annotations

import numpy as np

from .._base.progress import split_progress
from .._base.types import Complexes, ProgressCallback
from .selector import EngineSelector
from .stacks import sum_stack


def permanent_gradients(
    selector: EngineSelector, stack: Complexes, on_progress: ProgressCallback
) -> tuple[Complexes, Complexes]:
    """Returns the permanents of a stack of matrices, and their derivatives.

    Args:
        selector: picks the engine.
        stack: (B, n, n). Either size may be 0.
        on_progress: is called with the fraction that is done.

    Returns:
        The permanents, (B,), and dPer/dA, (B, n, n), which is not conjugated. Its entry (i, j) is
        the permanent of the matrix without row i and column j.
    """
    count, n, _ = stack.shape
    derivatives = np.ones(stack.shape, np.complex128)
    if n == 0 or count == 0:
        return np.ones(count, np.complex128), derivatives
    if n > 1:
        for row, row_progress in enumerate(split_progress(on_progress, [1] * n)):
            others = np.delete(stack, row, axis=1)
            derivatives[:, row] = sum_stack(selector, others, row_progress).plain()
    return (stack[:, 0] * derivatives[:, 0]).sum(axis=1), derivatives
