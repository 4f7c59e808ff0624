"""The photon numbers of common light sources, for ``Noise(photon_numbers=...)``.

Each function returns the list [p0, p1, ...] of the probabilities that one pulse has 0, 1, ...
identical photons. It ends where the rest add up to less than `cutoff`. The list is the whole
model, so a post-selection that is itself about as rare as that misses the pulses that were cut. A
warning then asks for a lower `cutoff`.

Examples:
    >>> import gpuboson as gb
    >>> [round(p, 4) for p in gb.sources.spdc(0.15)[:4]]
    [0.0, 0.9778, 0.0217, 0.0005]
    >>> noise = gb.Noise(photon_numbers=gb.sources.spdc(0.15), transmittance=0.6)
"""

from __future__ import annotations

import math
import numbers
import reprlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._base.checks import flag
from ._base.errors import InputError
from ._base.limits import MAX_PHOTONS

__all__ = ["coherent", "spdc", "thermal"]

_LEAST_CUTOFF, _MOST_CUTOFF = 1e-100, 1e-7  # a list must still add up to 1, as `Noise` checks
# Far more numbers than a list may have, so that they include all that is cut from it.
_PHOTONS = np.arange(4 * MAX_PHOTONS)


def spdc(
    squeezing: float, *, herald_efficiency: float = 1, threshold: bool = True, cutoff: float = 1e-12
) -> list[float]:
    """Returns the photon numbers of a heralded source by spontaneous parametric down-conversion.

    The source makes a two-mode squeezed vacuum, in which each further pair is less likely by the
    factor tanh(squeezing)^2. The idler goes to a herald, and the list is that of the signal, given
    that the herald fired. The signal's own loss belongs in ``transmittance``.

    Args:
        squeezing: the parameter r, at least 0. A pulse has sinh(r)^2 pairs on average, and s
            decibels of squeezing are r = s / 8.686. With 0, the source gives single photons.
        herald_efficiency: the probability that the herald sees an idler photon, above 0.
        threshold: whether the herald fires on any number of photons. If not, it counts them, and
            fires on exactly one.
        cutoff: the list ends where the rest add up to less than this.

    Returns:
        The probabilities of 0, 1, 2, ... photons. The first is 0.

    Raises:
        InputError: an argument is out of range, or the list would have over 512 photons.
    """
    ratio = math.tanh(_checked_number("squeezing", squeezing)) ** 2
    efficiency = _checked_number("herald_efficiency", herald_efficiency)
    if not 0 < efficiency <= 1:
        raise InputError(
            f"herald_efficiency must be above 0 and at most 1, but is {efficiency:g}; give a "
            "fraction such as 0.6, not a percentage or decibels."
        )
    # Entry j is for j + 1 pairs. The herald's probabilities are divided by its efficiency.
    missed = (1 - efficiency) ** _PHOTONS
    heralded = missed.cumsum() if flag("threshold", threshold) else (_PHOTONS + 1) * missed
    weights = np.concatenate([[0], heralded * ratio**_PHOTONS])
    return _cut(weights, cutoff, "squeezing", squeezing)


def thermal(mean: float, *, cutoff: float = 1e-12) -> list[float]:
    """Returns the photon numbers of thermal light in one mode, such as an unheralded signal.

    Args:
        mean: the mean number of photons in a pulse, at least 0.
        cutoff: the list ends where the rest add up to less than this.

    Returns:
        The probabilities of 0, 1, 2, ... photons, which are mean^k / (1 + mean)^(k + 1).

    Raises:
        InputError: an argument is out of range, or the list would have over 512 photons.
    """
    mean = _checked_number("mean", mean)
    return _cut((mean / (1 + mean)) ** _PHOTONS, cutoff, "mean", mean)


def coherent(mean: float, *, cutoff: float = 1e-12) -> list[float]:
    """Returns the photon numbers of a laser pulse whose phase is random.

    Each source has a phase of its own, so this is not one laser that feeds several inputs.

    Args:
        mean: the mean number of photons in a pulse, at least 0.
        cutoff: the list ends where the rest add up to less than this.

    Returns:
        The probabilities of 0, 1, 2, ... photons, which are Poisson's.

    Raises:
        InputError: an argument is out of range, or the list would have over 512 photons.
    """
    mean = _checked_number("mean", mean)
    logs = _PHOTONS * math.log(max(mean, 1e-300)) - np.array(
        [math.lgamma(k + 1) for k in _PHOTONS.tolist()]
    )
    return _cut(np.exp(logs - logs.max()), cutoff, "mean", mean)


def _checked_number(name: str, value: Any) -> float:
    """Returns an argument as a finite float that is at least 0, or refuses it."""
    number: Any = value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value
    is_real = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_real and number >= 0):
        raise InputError(
            f"{name} must be one real number, at least 0, but is {reprlib.repr(value)}; for "
            "unequal sources, call this function once for each and list the results."
        )
    return float(min(number, 1e300))


def _cut(weights: NDArray[Any], cutoff: float, name: str, value: float) -> list[float]:
    """Returns the probabilities with these weights, until the rest is below `cutoff`.

    `name` and `value` are those of the argument that an error blames for too long a list.
    """
    if not _LEAST_CUTOFF <= _checked_number("cutoff", cutoff) <= _MOST_CUTOFF:
        raise InputError(
            f"cutoff must be from {_LEAST_CUTOFF:g} to {_MOST_CUTOFF:g}, but is {cutoff!r}; give "
            "one such as 1e-30."
        )
    probabilities = weights / math.fsum(weights.tolist())
    from_here_on = probabilities[::-1].cumsum()[::-1]
    length = int(np.count_nonzero(from_here_on >= cutoff))
    if length - 1 > MAX_PHOTONS:
        raise InputError(
            f"with {name}={float(value):g}, a pulse may have more than the limit of {MAX_PHOTONS} "
            f"photons; lower {name}, or raise cutoff."
        )
    kept: list[float] = probabilities[:length].tolist()
    return kept
