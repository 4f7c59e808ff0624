"""The rule of ``permanent``."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError, warn
from .._base.memory import check_fits
from .._base.progress import Bar
from .._base.types import Complexes
from .._engines.permanent_gradients import check_gradient_limits, permanent_gradients
from .._engines.selector import Devices, EngineSelector
from .._exact.permanents import checked_stack, permanent

_COPIES = 3  # of the stack: the matrices, their derivatives and the gradient


def permanent_vjp(
    matrix: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
    return_error: bool = False,
) -> tuple[Any, Callable[[Complexes], Complexes]]:
    """Returns what `permanent` does, and its pullback, whose first call sums the derivatives."""
    if return_error:
        raise InputError(
            "the gradient of `permanent` does not support return_error; leave it out, and get the "
            "error from a plain call."
        )
    given = checked_stack(matrix, minors=False)
    check_fits(_COPIES * given.nbytes, "the stack's gradient", "give a part of it at a time")
    stack = given.reshape(math.prod(given.shape[:-2]), *given.shape[-2:]).copy()
    selector = EngineSelector(backend, threads, devices)
    check_gradient_limits(selector, stack)
    value = permanent(given, backend=backend, threads=threads, devices=devices, progress=progress)

    @functools.cache
    def conjugate_derivatives() -> Complexes:
        with Bar("differentiating", 1, enabled=progress) as bar:
            derivatives = permanent_gradients(selector, stack, bar.update)[1]
        if not np.isfinite(derivatives).all():
            warn(
                "a derivative of a permanent is too large for a double; divide the matrix by c, "
                f"and multiply the gradient by c^{stack.shape[1] - 1} in logarithms."
            )
        return np.conjugate(derivatives, out=derivatives)

    def pullback(g: Complexes) -> Complexes:
        with np.errstate(invalid="ignore"):
            gradient: Complexes = conjugate_derivatives() * g.reshape(-1, 1, 1)
        return gradient.reshape(*g.shape, *stack.shape[1:])

    return value, pullback
