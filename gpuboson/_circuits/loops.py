"""Fibre loops in a row."""

from __future__ import annotations

import reprlib

import numpy as np

from .._base.checks import unpacked, whole_number
from .._base.errors import InputError
from .._base.limits import check_modes
from .._base.memory import check_fits
from .._base.text import counted
from .._base.types import Complexes, Floats
from .._model.stack import blocks_of
from .arguments import real_array


class Loops:
    """The checked arguments of `circuits.loops`.

    Attributes:
        delays: (loops,), the length of each loop.
        gates: (loops,), how many gates each has.
        angles: (all gates,), or (B, all gates) for a stack.
        amplitudes: (loops,), the factor of a round trip in each.
    """

    def __init__(
        self, bins: object, lengths: object, angles: object, transmittance: object
    ) -> None:
        self.bins = whole_number("bins", bins, least=1)
        check_modes(self.bins)
        self.delays = _checked_lengths(lengths)
        self.gates = [max(0, self.bins - delay) for delay in self.delays]
        self.angles = _checked_angles(angles, self.gates, self.bins)
        self.amplitudes = np.sqrt(_checked_transmittance(transmittance, len(self.delays)))

    def matrix(self) -> Complexes:
        """Returns the result of `circuits.loops`."""
        bins = self.bins
        settings = np.atleast_2d(self.angles)
        check_fits(
            16 * (len(settings) + 2) * bins**2,  # with the working arrays of one matrix
            f"making {len(settings):,} x {bins:,} x {bins:,} amplitudes",
            "use fewer bins, or give a part of the stack at a time",
        )
        stack = np.empty((len(settings), bins, bins), np.complex128)
        for block in blocks_of(len(settings), bins**2, wanted=64):
            # The matrices are the last axis, so NumPy's inner loops are long even for a few bins.
            turns = np.ascontiguousarray(settings[block].T)
            product = np.zeros((bins, bins, turns.shape[1]))
            product[range(bins), range(bins)] = 1
            first = reach = 0
            for delay, count, amplitude in zip(
                self.delays, self.gates, self.amplitudes, strict=True
            ):
                reach += delay
                _apply_loop(product, delay, reach, turns[first : first + count], amplitude)
                first += count
            stack[block] = product.transpose(2, 0, 1)
        return stack if self.angles.ndim == 2 else stack[0]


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
    array = real_array("angles", angles, f"give one flat list of {needed}")
    if array.ndim not in (1, 2) or array.shape[-1] != total:
        raise InputError(
            f"angles has the shape {array.shape}, but these loops need {needed}; give the shape "
            f"({total},), one loop's angles after another's, or (B, {total}) for a stack."
        )
    return array


def _checked_transmittance(transmittance: object, loop_count: int) -> Floats:
    """Returns the argument ``transmittance``, with an entry for each loop."""
    remedy = f"give one number from 0 to 1, or a list of {loop_count}, with one for each loop"
    array = real_array("transmittance", transmittance, remedy)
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
