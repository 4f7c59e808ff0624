"""``permanent`` and ``permanent_minors``, for any complex matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import complex_array
from .._base.errors import InputError, warn
from .._base.limits import MAX_PHOTONS
from .._base.memory import check_fits
from .._base.progress import Bar
from .._base.types import Complexes, Floats, Mask
from .._engines.cpu import quick_permanent
from .._engines.selector import Devices, EngineSelector
from .._engines.stacks import sum_if_small, sum_stack, try_table
from .._sums.plan import suits_table

# An entry needs a complex copy and a check for finite values, and a matrix needs its result.
_BYTES_PER_ENTRY, _BYTES_PER_MATRIX = 18, 16


def permanent(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    return_error: bool = False,
) -> Any:
    """Returns the permanent of a matrix, or of each matrix in a stack.

    Zeros, equal rows and equal columns are found and used. A matrix with no negative or complex
    entry is right to a relative 1e-9, at any scaling, and a permanent that zeros force to 0 is 0.
    Where terms cancel, digits are lost, and `return_error` tells how many.

    Args:
        matrix: (n, n), or a stack (..., n, n). A SciPy sparse matrix or a Perceval circuit will do.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.
        return_error: whether to return an estimate of the absolute rounding error too. It errs on
            the high side, and takes three times as long.

    Returns:
        A complex number, or a complex array of shape (...). With `return_error`, a pair: that
        value and its error.

    Examples:
        >>> import gpuboson as gb
        >>> complex(gb.permanent([[1, 2], [3, 4]]))
        (10+0j)
    """
    is_default = backend == "auto" and threads is None and devices is None and not return_error
    if is_default and (quick := quick_permanent(matrix)) is not None:
        return quick
    stack = checked_stack(matrix, minors=False)
    selector = EngineSelector(backend, threads, devices)
    values, errors = _evaluate(stack, selector, progress, return_error)
    value = values[0, 0] if stack.ndim == 2 else values.reshape(stack.shape[:-2])
    if return_error and errors is not None:
        return value, errors.reshape(stack.shape[:-2])[()]
    return value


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
        matrix: (k - 1, k) or (..., k - 1, k). Each minor is as accurate as `permanent` says.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        (..., k), where entry l leaves out column l.

    Examples:
        >>> import gpuboson as gb
        >>> gb.permanent_minors([[1, 2, 3], [4, 5, 6]]).real
        array([27., 18., 13.])
    """
    stack = checked_stack(matrix, minors=True)
    selector = EngineSelector(backend, threads, devices)
    values, _ = _evaluate(stack, selector, progress)
    return values.reshape(*stack.shape[:-2], stack.shape[-1])


def checked_stack(matrix: ArrayLike, minors: bool) -> Complexes:
    """Returns `matrix` as a complex array. If it has a shape, that is checked before any copy."""
    shape = getattr(matrix, "shape", ())
    if len(shape) >= 2:
        _check_shape(shape, minors)
    stack = complex_array("matrix", matrix, copy=False)
    if len(shape) < 2 or stack.shape != shape:
        _check_shape(stack.shape, minors)
    return stack


def _check_shape(shape: tuple[int, ...], minors: bool) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] + minors:
        raise InputError(
            f"the minors need a matrix with one more column than rows, but the shape is {shape}; "
            "give (k - 1, k), such as a square matrix without its last row."
            if minors
            else f"a permanent needs a square matrix, but the shape is {shape}; give (n, n), or "
            "(..., n, n) for a stack."
        )
    rows = shape[-2]
    if rows > MAX_PHOTONS:
        raise InputError(
            f"the matrix has {rows:,} rows, but the limit is {MAX_PHOTONS}; use a smaller one."
        )
    if len(shape) > 2:
        count = math.prod(shape[:-2])
        check_fits(
            count * (_BYTES_PER_ENTRY * rows * shape[-1] + _BYTES_PER_MATRIX),
            f"a stack of {count:,} matrices",
            "give a part of them at a time",
        )


def _evaluate(
    stack: Complexes, selector: EngineSelector, progress: bool, with_errors: bool = False
) -> tuple[Complexes, Floats | None]:
    """Computes the permanents or the minors of a stack (..., r, k).

    Returns:
        The values, as (matrices, 1) for permanents or (matrices, k) for minors; and the estimated
        errors of the permanents if `with_errors`, or else None.
    """
    rows, columns = stack.shape[-2:]
    if stack.ndim == 2 and not with_errors:
        values = sum_if_small(selector.select(), stack, minors=columns > rows)
        if values is not None:
            return values, None
    if rows == 0:  # the permanent of an empty matrix is 1
        values = np.ones(stack.shape[:-2], np.complex128).reshape(-1, 1)
        return values, np.zeros(values.shape)

    stack = stack.reshape(-1, rows, columns)
    errors = np.empty((len(stack), 1)) if with_errors else None
    with Bar("summing", 1, enabled=progress) as bar:
        scaled = sum_stack(selector, stack, bar.update, errors=errors)
    values = scaled.plain()
    # The table of sub-permanents was used. It adds only the products of the definition, so real and
    # integer matrices already have real and integer results.
    if scaled.exponents is None:
        return values, errors
    if not np.isfinite(values).all():
        warn(
            f"a permanent is too large for a double (near 2^{scaled.exponents.max()}); divide the "
            f"matrix by c, and multiply the result by c^{rows} in logarithms."
        )
    _restore_real_and_integer(stack, values, errors)
    if errors is not None and errors.any() and suits_table(columns):
        errors[_are_exact_by_table(stack, selector)] = 0
    return values, errors


def _restore_real_and_integer(stack: Complexes, values: Complexes, errors: Floats | None) -> None:
    """Makes the values of real matrices real, and those of integer matrices integers, in place."""
    values.imag[~stack.imag.any(axis=(1, 2))] = 0
    is_integer = (stack == np.rint(stack)).all(axis=(1, 2))
    values[is_integer] = np.rint(values[is_integer]) + 0.0  # adding 0 turns -0 into 0
    if errors is not None:
        errors[is_integer] = np.where(errors[is_integer] < 0.5, 0, errors[is_integer] + 1)


def _are_exact_by_table(stack: Complexes, selector: EngineSelector) -> Mask:
    """Whether each small matrix has integer entries, and only partial sums below 2^53."""
    exact = np.asarray((stack == np.rint(stack)).all(axis=(1, 2)))
    if exact.any():
        moduli = np.abs(stack[exact].real) + np.abs(stack[exact].imag) + 0j
        bounds = try_table(selector.select(), moduli, minors=False)
        exact[exact] = False if bounds is None else bounds[:, 0].real < 2**53
    return exact
