"""Builds the matrices of common circuits from their settings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import whole_number
from ._base.limits import check_modes
from ._base.memory import check_fits
from ._base.types import Complexes
from ._circuits.loops import Loops
from ._circuits.mesh import Mesh

__all__ = ["fourier", "loops", "mesh"]


def loops(
    bins: int, lengths: int | Sequence[int], angles: ArrayLike, *, transmittance: ArrayLike = 1
) -> Complexes:
    """Returns the matrix of a time-bin interferometer: fibre loops in a row, in ORCA's convention.

    A loop of length l applies [[cos t, sin t], [-sin t, cos t]] to the bins (i, i + l), with a new
    angle t for each i from 0 to ``bins - l - 1``, in that order.

    Args:
        bins: the number of time bins, which are the modes.
        lengths: each loop's delay in bins, in the order in which the light meets the loops.
        angles: (gates,), in radians: ``bins - l`` for the first loop, then those of the second, and
            so on. The shape (B, gates) gives a stack.
        transmittance: the share of the light in bin i that survives a round trip, applied before
            each gate: one number, or one for each loop. Below 1, sample with ``lossy=True``.

    Returns:
        (bins, bins), as ``matrix[output, input]``, or a stack (B, bins, bins).

    Examples:
        >>> import numpy as np
        >>> import gpuboson as gb
        >>> gb.circuits.loops(2, [1], [np.pi / 6]).real.round(3).tolist()
        [[0.866, 0.5], [-0.5, 0.866]]
        >>> gb.circuits.loops(8, [1, 3], np.ones((100, 7 + 5))).shape
        (100, 8, 8)
    """
    return Loops(bins, lengths, angles, transmittance).matrix()


def mesh(
    modes: int, theta: ArrayLike, phi: ArrayLike, *, splitter_errors: ArrayLike | None = None
) -> Complexes:
    """Returns the unitary of Clements's rectangular mesh of Mach-Zehnder interferometers.

    Layer d has an interferometer on the modes (i, i + 1) for every i of the same parity as d. Each
    is B diag(e^(i theta), 1) B diag(e^(i phi), 1), where B = [[1, i], [i, 1]] / sqrt(2). With m
    modes, m (m - 1) / 2 interferometers reach every unitary, but for phases at the outputs. Any
    other number of whole layers will do too.

    Args:
        modes: the number m of modes.
        theta: (gates,), the phase inside each interferometer, in radians. They are listed layer by
            layer, and within a layer from mode 0 on. The shape (B, gates) gives a stack.
        phi: (gates,) or (B, gates), the phase before each interferometer.
        splitter_errors: (2,), (gates, 2) or (B, gates, 2), what is added to the angle pi / 4 of the
            first and of the second splitter that the light meets. A splitter of angle a is
            [[cos a, i sin a], [i sin a, cos a]].

    Returns:
        (m, m), as ``matrix[output, input]``. If any argument has the axis B, it is a stack
        (B, m, m), whose matrices share the other arguments.

    Examples:
        >>> import numpy as np
        >>> import gpuboson as gb
        >>> abs(gb.circuits.mesh(2, [np.pi / 3], [0])).round(3).tolist()
        [[0.5, 0.866], [0.866, 0.5]]
        >>> gb.circuits.mesh(4, np.ones(6), np.ones((100, 6))).shape
        (100, 4, 4)
    """
    return Mesh(modes, theta, phi, splitter_errors).matrix()


def fourier(modes: int) -> Complexes:
    """Returns the unitary of the discrete Fourier transform, e^(2 pi i j k / m) / sqrt(m).

    Args:
        modes: the number m of modes.

    Returns:
        (m, m), with that entry in row j and column k.

    Examples:
        >>> import gpuboson as gb
        >>> gb.circuits.fourier(4)[1].round(12) + 0
        array([ 0.5+0.j ,  0. +0.5j, -0.5+0.j ,  0. -0.5j])
    """
    modes = whole_number("modes", modes, least=1)
    check_modes(modes)
    check_fits(24 * modes**2, f"making {modes:,} x {modes:,} amplitudes", "use fewer modes")
    steps = np.arange(modes)
    roots: Complexes = np.exp(2j * np.pi * steps / modes) / np.sqrt(modes)
    # Reducing j k first keeps every entry right to its last digits.
    return roots[np.outer(steps, steps) % modes]
