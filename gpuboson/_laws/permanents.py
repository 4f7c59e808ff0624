"""``permanent`` and ``permanent_minors``, for any complex matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import complex_array
from .._base.errors import InputError, warn
from .._base.limits import MAX_PHOTONS
from .._base.progress import Bar
from .._base.types import Complexes
from .._engines.selector import Devices, EngineSelector
from .._engines.stacks import sum_if_small, sum_stack
from .._sums.plan import plan_stack


def permanent(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the permanent of a matrix, or of each matrix in a stack.

    Equal rows or equal columns, whichever save more, are found and used.

    Args:
        matrix: (n, n) or (..., n, n).
        backend, threads, devices, progress: as for `Sampler`.

    Returns:
        A complex number, or a complex array of shape (...).

    Example:
        >>> import gpuboson as gb
        >>> complex(gb.permanent([[1, 2], [3, 4]]))
        (10+0j)
    """
    stack = complex_array("matrix", matrix, copy=False)
    if stack.ndim < 2 or stack.shape[-1] != stack.shape[-2]:
        raise InputError(
            f"a permanent needs a square matrix, but the shape is {stack.shape}; "
            "give (n, n), or (..., n, n) for a stack."
        )
    selector = EngineSelector(backend, threads, devices, announce=progress)
    values = _evaluate(stack, False, selector, progress)
    return values[0, 0] if stack.ndim == 2 else values.reshape(stack.shape[:-2])


def permanent_minors(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Complexes:
    """Returns the k permanents of a (k - 1, k) matrix with one column left out (Lemma 2).

    Args:
        matrix: (k - 1, k) or (..., k - 1, k). Equal rows are found and used.
        backend, threads, devices, progress: as for `Sampler`.

    Returns:
        (..., k), where entry l leaves out column l.

    Example:
        >>> import gpuboson as gb
        >>> gb.permanent_minors([[1, 2, 3], [4, 5, 6]]).real
        array([27., 18., 13.])
    """
    stack = complex_array("matrix", matrix, copy=False)
    if stack.ndim < 2 or stack.shape[-1] != stack.shape[-2] + 1:
        raise InputError(
            f"the minors need a matrix with one more column than rows, but the shape is "
            f"{stack.shape}; give (k - 1, k), such as a square matrix without its last row."
        )
    selector = EngineSelector(backend, threads, devices, announce=progress)
    values = _evaluate(stack, True, selector, progress)
    return values.reshape(*stack.shape[:-2], stack.shape[-1])


def _evaluate(
    stack: Complexes, minors: bool, selector: EngineSelector, progress: bool
) -> Complexes:
    """Returns the permanents or minors of a stack (..., r, k), with a row for each matrix."""
    if stack.ndim == 2:
        values = sum_if_small(selector.select(), stack, minors)
        if values is not None:
            return values
    rows, columns = stack.shape[-2:]
    if rows > MAX_PHOTONS:
        raise InputError(
            f"the matrix has {rows:,} rows, but the limit is {MAX_PHOTONS}; use a smaller one."
        )
    if rows == 0:  # the permanent of an empty matrix is 1
        return np.ones(stack.shape[:-2], np.complex128).reshape(-1, 1)
    plan = plan_stack(stack.reshape(-1, rows, columns), minors)
    with Bar("summing", 1, enabled=progress) as bar:
        scaled = sum_stack(selector, plan, bar.update)
    values = scaled.plain()
    if scaled.exponents is not None and not np.isfinite(values).all():
        warn(
            f"a permanent is too large for a double (near 2^{scaled.exponents.max()}); divide the "
            f"matrix by c, and multiply the result by c^{rows} in logarithms."
        )
    return values
