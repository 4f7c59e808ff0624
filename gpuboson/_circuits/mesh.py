"""Clements's rectangular mesh of Mach-Zehnder interferometers."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.checks import whole_number
from .._base.errors import InputError
from .._base.limits import check_modes
from .._base.memory import check_fits
from .._base.text import counted
from .._base.types import Complexes, Floats
from .._model.stack import blocks_of
from .arguments import real_array
from .gates import BYTES_PER_GATE, multiply_gates


class Mesh:
    """The checked arguments of `circuits.mesh`.

    Attributes:
        shapes: those of ``theta`` and ``phi``, as given.
        stack_shape: (B,) for a stack, and () for one matrix.
        pairs: (gates, 2), the modes of each interferometer.
        blocks: the slices of the stack that are worked on at a time.
    """

    def __init__(self, modes: object, theta: object, phi: object, splitter_errors: object) -> None:
        self.modes = m = whole_number("modes", modes, least=1)
        check_modes(m)
        inner, outer = _checked_phases("theta", theta, m), _checked_phases("phi", phi, m)
        errors = None if splitter_errors is None else _checked_errors(splitter_errors)
        self.shapes = inner.shape, outer.shape
        shape = _common_shape(inner, outer, errors)
        self.stack_shape, gates, count = shape[:-1], shape[-1], math.prod(shape[:-1])
        check_fits(
            count * (16 * m**2 + 96 * gates) + BYTES_PER_GATE * gates,
            f"making {count:,} x {m:,} x {m:,} amplitudes",
            "use fewer modes, or give a part of the stack at a time",
        )
        two_layers = np.concatenate([np.arange(0, m - 1, 2), np.arange(1, m - 1, 2)])
        self.pairs = (np.resize(two_layers, gates)[:, None] + [0, 1]).astype(np.int32)
        self.blocks = blocks_of(count, 32 * gates)  # a pullback makes many temporary arrays
        self._count = count
        self._factors = [np.exp(1j * inner), np.exp(1j * outer), *_splitter_products(errors)]

    def factors(self, block: slice) -> list[Any]:
        """Returns e^(i theta), e^(i phi) and the `_splitter_products`, for a block of the stack.

        Each can be broadcast to (matrices, gates).
        """
        if len(self.blocks) == 1:
            return self._factors
        return [x[block] if np.ndim(x) == 2 and len(x) > 1 else x for x in self._factors]

    def gates(self, block: slice) -> Complexes:
        """Returns (2, 2, matrices, gates), the interferometers of a block of the stack."""
        inner, outer, cos_cos, cos_sin, sin_cos, sin_sin = self.factors(block)
        gates = np.empty((2, 2, block.stop - block.start, len(self.pairs)), np.complex128)
        gates[0, 0] = (cos_cos * inner - sin_sin) * outer
        gates[0, 1] = 1j * sin_cos * inner + 1j * cos_sin
        gates[1, 0] = (1j * cos_sin * inner + 1j * sin_cos) * outer
        gates[1, 1] = cos_cos - sin_sin * inner
        return gates

    def matrix(self) -> Complexes:
        """Returns the result of `circuits.mesh`."""
        stack = np.empty((self._count, self.modes, self.modes), np.complex128)
        for block in self.blocks:
            multiply_gates(self.pairs, self.gates(block), stack[block])
        return stack if self.stack_shape else stack[0]


def _splitter_products(errors: Floats | None) -> list[Any]:
    """Returns cos cos, cos sin, sin cos and sin sin, of the first and second splitter's angles."""
    if errors is None:
        return [0.5] * 4
    first, second = np.moveaxis(np.pi / 4 + errors, -1, 0)
    seconds = np.cos(second), np.sin(second)
    return [one * other for one in (np.cos(first), np.sin(first)) for other in seconds]


def _checked_phases(name: str, phases: object, modes: int) -> Floats:
    """Returns the argument ``theta`` or ``phi``, whose last axis must fill whole layers."""
    full = modes * (modes - 1) // 2
    remedy = (
        f"give {counted(full, 'phase')} for a universal mesh of {counted(modes, 'mode')}, or the "
        f"shape (B, {full}) for a stack"
    )
    array = real_array(name, phases, remedy)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {array.shape}; {remedy}.")
    gates = array.shape[-1]
    if (gates % (modes - 1) if modes > 1 else gates) not in (0, modes // 2):
        raise InputError(
            f"{name} has the shape {array.shape}, but its last axis must fill whole layers, which "
            f"have {modes // 2} and {(modes - 1) // 2} interferometers in turn; {remedy}."
        )
    return array


def _checked_errors(errors: object) -> Floats:
    """Returns the argument ``splitter_errors``."""
    remedy = (
        "give two angles for each interferometer, in the shape (2,), (gates, 2) or (B, gates, 2)"
    )
    array = real_array("splitter_errors", errors, remedy)
    if array.ndim > 3 or array.shape[-1:] != (2,):
        raise InputError(f"splitter_errors has the shape {array.shape}; {remedy}.")
    return array


def _common_shape(theta: Floats, phi: Floats, errors: Floats | None) -> tuple[int, ...]:
    """Returns (gates,) or (B, gates), or refuses arguments that disagree about those."""
    try:
        shape = np.broadcast(theta, phi, 0 if errors is None else errors[..., 0]).shape
        if shape[-1] == theta.shape[-1] == phi.shape[-1]:
            return shape
    except ValueError:
        pass
    also = "" if errors is None else f", and splitter_errors {errors.shape}"
    raise InputError(
        f"theta has the shape {theta.shape} and phi {phi.shape}{also}; give each the same number "
        "of interferometers and, if it has a stack's axis, of matrices."
    )
