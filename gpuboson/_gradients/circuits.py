"""The rules of `circuits.mesh` and `circuits.loops`.

The gradient W of a gate T gives that of an angle t as Re sum(conj(W) dT/dt).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.memory import check_fits
from .._base.types import Complexes, Floats
from .._circuits.gates import BYTES_PER_GATE, pull_back_to_gates
from .._circuits.loops import Loops
from .._circuits.mesh import Mesh
from .._model.stack import blocks_of


def mesh_vjp(
    modes: int, theta: ArrayLike, phi: ArrayLike, *, splitter_errors: ArrayLike | None = None
) -> tuple[Complexes, Callable[[Complexes], tuple[Floats, Floats]]]:
    """Returns the matrix of `circuits.mesh`, and the pullback to ``theta`` and ``phi``."""
    mesh = Mesh(modes, theta, phi, splitter_errors)

    def pullback(g: Complexes) -> tuple[Floats, Floats]:
        stack = g.reshape(-1, mesh.modes, mesh.modes)
        of_theta, of_phi = _gradient_array(2, len(stack), len(mesh.pairs))
        for block in mesh.blocks:
            inner, outer, cos_cos, cos_sin, sin_cos, sin_sin = mesh.factors(block)
            gates = mesh.gates(block)
            w = pull_back_to_gates(mesh.pairs, gates, stack[block]).conj()
            first = (cos_cos * w[0, 0] + 1j * cos_sin * w[1, 0]) * outer
            of_theta[block] = -(inner * (first + 1j * sin_cos * w[0, 1] - sin_sin * w[1, 1])).imag
            of_phi[block] = -(w[0, 0] * gates[0, 0] + w[1, 0] * gates[1, 0]).imag
        return _summed_to(of_theta, mesh.shapes[0]), _summed_to(of_phi, mesh.shapes[1])

    return mesh.matrix(), pullback


def loops_vjp(
    bins: int, lengths: int | Sequence[int], angles: ArrayLike, *, transmittance: ArrayLike = 1
) -> tuple[Complexes, Callable[[Complexes], Floats]]:
    """Returns the matrix of `circuits.loops`, and the pullback to ``angles``."""
    loops = Loops(bins, lengths, angles, transmittance)

    def pullback(g: Complexes) -> Floats:
        settings, stack = np.atleast_2d(loops.angles), g.reshape(-1, loops.bins, loops.bins)
        (gradient,) = _gradient_array(1, *settings.shape)
        pairs = np.array(
            [(i, i + delay) for delay in loops.delays for i in range(loops.bins - delay)], np.int32
        ).reshape(-1, 2)
        kept = loops.amplitudes.repeat(loops.gates)
        for block in blocks_of(len(stack), 4 * len(pairs)):
            cos, sin = np.cos(settings[block]), np.sin(settings[block])
            gates = np.array([[kept * cos, sin], [-kept * sin, cos]], np.complex128)
            w = pull_back_to_gates(pairs, gates, stack[block]).real
            gradient[block] = cos * (w[0, 1] - kept * w[1, 0]) - sin * (kept * w[0, 0] + w[1, 1])
        return np.reshape(gradient, loops.angles.shape)

    return loops.matrix(), pullback


def _summed_to(gradient: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Returns the gradient of an array of this shape, given that of its broadcast copy."""
    padded = (1,) * (gradient.ndim - len(shape)) + shape
    axes = tuple(axis for axis, size in enumerate(padded) if size != gradient.shape[axis])
    return np.reshape(gradient.sum(axes) if axes else gradient, shape)


def _gradient_array(arguments: int, matrices: int, gates: int) -> Floats:
    """Returns an empty array of that shape, if the pullback that fills it fits in memory."""
    check_fits(
        (8 * arguments * matrices + BYTES_PER_GATE) * gates,
        f"the gradients of {matrices:,} x {gates:,} gates",
        "give a part of the stack at a time",
    )
    return np.empty((arguments, matrices, gates))
