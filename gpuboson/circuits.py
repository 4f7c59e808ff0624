"""Builds the matrices of common circuits from their settings."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ._base.checks import complex_array, unpacked, whole_number
from ._base.errors import InputError
from ._base.limits import check_modes
from ._base.memory import check_fits
from ._base.text import counted
from ._base.types import Complexes, Floats
from ._model.stack import blocks_of

__all__ = ["loops"]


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
    bins = whole_number("bins", bins, least=1)
    check_modes(bins)
    delays = _checked_lengths(lengths)
    gates = [max(0, bins - delay) for delay in delays]
    given = _checked_angles(angles, gates, bins)
    amplitudes = np.sqrt(_checked_transmittance(transmittance, len(delays)))
    settings = np.atleast_2d(given)
    check_fits(
        16 * (len(settings) + 2) * bins**2,  # with the working arrays of one matrix
        f"making {len(settings):,} x {bins:,} x {bins:,} amplitudes",
        "use fewer bins, or give a part of the stack at a time",
    )
    stack = np.empty((len(settings), bins, bins), np.complex128)
    for block in blocks_of(len(settings), bins**2, wanted=64):
        # The matrices are the last axis, so that NumPy's inner loops are long even for a few bins.
        turns = np.ascontiguousarray(settings[block].T)
        product = np.zeros((bins, bins, turns.shape[1]))
        product[range(bins), range(bins)] = 1
        first = reach = 0
        for delay, count, amplitude in zip(delays, gates, amplitudes, strict=True):
            reach += delay
            _apply_loop(product, delay, reach, turns[first : first + count], amplitude)
            first += count
        stack[block] = product.transpose(2, 0, 1)
    return stack if given.ndim == 2 else stack[0]


def _apply_loop(product: Floats, delay: int, reach: int, angles: Floats, amplitude: float) -> None:
    """Applies one loop in place, to matrices of shape (bins, bins, B).

    Args:
        reach: the sum of the delays up to this loop's. No light moves earlier by more bins.
        angles: (gates, B).
        amplitude: the factor of a round trip.
    """
    cosines, sines = np.cos(angles)[:, None], np.sin(angles)[:, None]
    for start in range(0, len(angles), delay):  # so many gates in a row share no bin
        stop = min(start + delay, len(angles))
        cos, sin = cosines[start:stop], sines[start:stop]
        early = product[start:stop, : stop + reach]
        late = product[start + delay : stop + delay, : stop + reach]
        stored = amplitude * early
        early[:] = cos * stored + sin * late
        late[:] = cos * late - sin * stored


def _checked_lengths(lengths: object) -> list[int]:
    """Returns the argument ``lengths`` as a list. A single number is one loop."""
    entries = unpacked("lengths", lengths, "give a list of the loops' delays, such as [1, 3]")
    if not isinstance(entries, list | tuple) and getattr(entries, "ndim", 0) == 0:
        entries = [entries]
    return [whole_number("each of lengths", entry, least=1) for entry in entries]


def _checked_angles(angles: object, gates: list[int], bins: int) -> Floats:
    """Returns the argument ``angles``, for loops that have these numbers of gates."""
    total = sum(gates)
    shares = f" ({' + '.join(map(str, gates))})" if 1 < len(gates) <= 8 else ""
    needed = (
        f"{counted(total, 'angle')}{shares}, since a loop of length l in {counted(bins, 'bin')} "
        f"has {bins} - l gates"
    )
    array = _real_array("angles", angles, f"give one flat list of {needed}")
    if array.ndim not in (1, 2) or array.shape[-1] != total:
        raise InputError(
            f"angles has the shape {array.shape}, but these loops need {needed}; give the shape "
            f"({total},), one loop's angles after another's, or (B, {total}) for a stack."
        )
    return array


def _checked_transmittance(transmittance: object, loop_count: int) -> Floats:
    """Returns the argument ``transmittance``, with an entry for each loop."""
    remedy = f"give one number from 0 to 1, or a list of {loop_count}, with one for each loop"
    array = _real_array("transmittance", transmittance, remedy)
    if array.shape not in ((), (loop_count,)):
        raise InputError(
            f"transmittance has the shape {array.shape}, but lengths names "
            f"{counted(loop_count, 'loop')}; {remedy}."
        )
    if ((array < 0) | (array > 1)).any():
        raise InputError(
            f"transmittance is the share of the light that survives, but is "
            f"{reprlib.repr(array.tolist())}; {remedy}."
        )
    return np.broadcast_to(array, loop_count)


def _real_array(name: str, value: object, remedy: str) -> Floats:
    """Returns an argument as an array of finite real numbers. `remedy` ends the error message."""
    entries = unpacked(name, value, remedy)
    try:
        array = complex_array(name, entries, finite=False)
    except InputError:
        array = None
    if array is None or array.imag.any() or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a rectangular array of finite real numbers, but is "
            f"{reprlib.repr(value)}; {remedy}."
        )
    return array.real
