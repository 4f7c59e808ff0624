"""``vjp``: hands out the pullback of a differentiable function."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import complex_array
from .._base.errors import InputError
from .._exact.outcome_table import OutcomeTable
from .table import TABLE, Entry


def vjp(
    function: Callable[..., Any], /, *arguments: Any, **keywords: Any
) -> tuple[Any, Callable[..., Any]]:
    """Returns a function's value, and the pullback that gives its gradient.

    ``pullback(g)`` takes g = dL/d(value) for a real loss L, in the value's shape. It returns
    dL/dRe A + i dL/dIm A, in the shape of the matrix A. A complex value's g has that form too. For
    a circuit, it returns the gradient of ``angles``, or the pair for ``theta`` and ``phi``. For
    `outcome_table`, g belongs to the probabilities, and ``pullback(g, acceptance=h)`` adds a loss
    that depends on the acceptance, for which g may be left out. A pullback may be called many
    times.

    Without ``lossy=True``, only the gradient's part along unitary directions has a meaning.
    ``photon_numbers`` has gradients only in `expectation`, and in the moments of detectors that
    count photons, without post-selection.

    Args:
        function: `permanent`, `amplitude`, `probability`, `outcome_table`, `mean_occupations`,
            `correlations`, `parities`, `expectation`, `circuits.mesh` or `circuits.loops`.
        arguments: the function's positional arguments.
        keywords: its keyword arguments.

    Returns:
        What the function returns, and the pullback.
    """
    entry = _entry_of(function)
    value, pullback = entry.rule(*arguments, **keywords)
    if isinstance(value, OutcomeTable):
        shape = value.probabilities.shape

        def table_pullback(g: ArrayLike | None = None, acceptance: ArrayLike | None = None) -> Any:
            if g is None and acceptance is None:
                raise InputError("the pullback got no derivative; give g, acceptance or both.")
            g = np.zeros(shape) if g is None else _checked_cotangent("g", g, shape, False)
            if acceptance is None:
                return pullback(g)
            return pullback(g, _checked_cotangent("acceptance", acceptance, shape[:-1], False))

        return value, table_pullback
    shape, is_complex = np.shape(value), np.iscomplexobj(value)
    return value, lambda g: pullback(_checked_cotangent("g", g, shape, is_complex))


def _entry_of(function: object) -> Entry:
    """Returns the table's entry for the argument ``function``, or refuses it."""
    name = getattr(function, "__name__", None)
    if name in TABLE and TABLE[name].function is function:
        return TABLE[name]
    what = f"`{name}`" if name else reprlib.repr(function)
    raise InputError(
        f"`vjp` has no gradient for {what}; give one of gpuboson's own functions "
        f"{', '.join(TABLE)}, followed by its arguments, as in vjp(gpuboson.permanent, matrix)."
    )


def _checked_cotangent(
    name: str, given: object, shape: tuple[int, ...], is_complex: bool
) -> NDArray[Any]:
    """Returns a pullback's argument as a C-ordered array, of the value's shape and type."""
    array: NDArray[Any]
    if type(given) is np.ndarray and given.dtype.char in ("fdFD" if is_complex else "fd"):
        array = np.asarray(given, complex if is_complex else float, order="C")
    else:
        array = complex_array(name, given, copy=False, finite=False)
    if not np.isfinite(array).all():
        raise InputError(
            f"{name}, the loss's derivative by a value, must be finite; if the loss has a "
            "logarithm or a root of a probability that may be 0, add a small number to that first."
        )
    if array.shape != shape:
        raise InputError(
            f"{name} has the shape {array.shape}, but the value that it belongs to has {shape}; "
            "give the loss's derivative by each entry of the value."
        )
    if is_complex or array.dtype == np.float64:
        return array
    if array.imag.any():
        raise InputError(
            f"{name} is complex, but the value that it belongs to is real; give the derivative of "
            "a real loss."
        )
    return array.real.copy()
