"""An input that is a superposition of Fock states, as users give it."""

from __future__ import annotations

import functools
import numbers
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np

from .._base.checks import complex_array
from .._base.errors import InputError, warn
from .._base.limits import check_photons
from .._base.types import Complexes, Ints
from .features import declare, never_a_feature
from .given_occupations import occupation_array, photon_labels

_EXAMPLE = "{(1, 0, 0, 1): 0.6, (0, 1, 1, 0): 0.8j}"
_SILENT_NORM_ERROR = 1e-6  # amplitudes that were written with seven digits cause no warning
_ROUNDING = 1e-14  # a norm this near to 1 is left alone, so that stored amplitudes keep their bits
_SHOWN_TERMS = 8


@dataclass(frozen=True, repr=False)
class Superposition:
    """An input that is a superposition of Fock states, such as an entangled or a NOON state.

    Its photons are identical. Its terms may differ in their number of photons, and then do not
    interfere with each other, since no detector here measures a phase between photon numbers.

    Attributes:
        terms: {occupations: amplitude}, with the photons in each column of the matrix. It is
            normalised, with a warning if it was not. Terms of amplitude 0 are dropped, and the
            others are sorted, so their order changes no shot.

    Examples:
        >>> import gpuboson as gb
        >>> noon = gb.Superposition({(2, 0): 0.6, (0, 2): 0.8j})
        >>> noon.terms[0, 2]
        0.8j
    """

    __module__ = "gpuboson"

    # The feature is the field `superposition` of the settings.
    terms: Mapping[tuple[int, ...], complex] = field(
        metadata=declare(version=4, is_neutral=never_a_feature)
    )

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Mapping) or not self.terms:
            raise InputError(
                f"a Superposition must map Fock states to their amplitudes, but got "
                f"{reprlib.repr(self.terms)}; give a dict such as {_EXAMPLE}."
            )
        states = _checked_states(list(self.terms))
        order = sorted(range(len(states)), key=states.__getitem__, reverse=True)
        amplitudes = _normalised(_checked_amplitudes(list(self.terms.values()))[order])
        pairs = zip(order, amplitudes.tolist(), strict=True)
        terms = {states[index]: amplitude for index, amplitude in pairs if amplitude}
        object.__setattr__(self, "terms", MappingProxyType(terms))

    def __hash__(self) -> int:
        return hash(tuple(self.terms.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self.terms),)

    def __repr__(self) -> str:
        if len(self.terms) <= _SHOWN_TERMS:
            return f"Superposition({dict(self.terms)})"
        return f"<Superposition of {len(self.terms):,} Fock states>"

    @functools.cached_property
    def _states(self) -> Ints:
        """(terms, k), the photons in each column, read-only."""
        states = np.array(list(self.terms), np.int32)
        states.setflags(write=False)
        return states

    @functools.cached_property
    def _amplitudes(self) -> Complexes:
        """(terms,), read-only."""
        amplitudes = np.array(list(self.terms.values()), np.complex128)
        amplitudes.setflags(write=False)
        return amplitudes

    @functools.cached_property
    def _photons(self) -> Ints:
        """(terms,), the number of photons in each."""
        photons: Ints = self._states.sum(axis=1, dtype=np.int32)
        photons.setflags(write=False)
        return photons


def _checked_states(keys: list[Any]) -> list[tuple[int, ...]]:
    """Returns the keys of the argument ``terms`` as tuples of ints, or refuses them."""
    states, labels = [], set()
    for key in keys:
        is_list = hasattr(key, "__len__") and not isinstance(key, str | bytes)
        counts = occupation_array("a Superposition's term", key, 0, "input") if is_list else None
        if counts is None or counts.ndim != 1 or not counts.size:
            raise InputError(
                f"each key of a Superposition must list the photons in each input mode, but one "
                f"is {reprlib.repr(key)}; give a dict such as {_EXAMPLE}."
            )
        states.append(tuple(counts.tolist()))
        labels.update(photon_labels(key) or [None] * bool(counts.any()))
    if len(labels) > 1:
        raise InputError(
            "a Superposition has photons with different labels, but only their modes would be "
            "read; write each internal state as a mode of its own."
        )
    lengths = sorted({len(state) for state in states})
    if len(lengths) > 1:
        raise InputError(
            f"a Superposition has terms of {lengths[0]} and of {lengths[-1]} modes; give each term "
            "one occupation for each column of the matrix."
        )
    if len(set(states)) < len(states):
        raise InputError("a Superposition lists one Fock state twice; add the two amplitudes up.")
    check_photons(max(map(sum, states)), "a Superposition's term")
    return states


def _checked_amplitudes(values: list[Any]) -> Complexes:
    """Returns the values of the argument ``terms`` as (terms,), or refuses them."""
    name = "an amplitude of the Superposition"
    for value in values:
        if not isinstance(value, numbers.Number) and getattr(value, "shape", None) != ():
            raise InputError(
                f"{name} is {reprlib.repr(value)}, but they must be numbers; convert a symbolic "
                f"one with complex(), and give a dict such as {_EXAMPLE}."
            )
    amplitudes = complex_array(name, values)
    if not amplitudes.any():
        raise InputError("the amplitudes of the Superposition are all 0; give one that is not.")
    return amplitudes


def _normalised(amplitudes: Complexes) -> Complexes:
    """Returns amplitudes with the norm 1, and warns if theirs was not."""
    parts = amplitudes.view(np.float64)
    largest = float(np.abs(parts).max())
    scaled = parts / largest  # so that no square overflows or underflows
    scaled_norm = float(np.sqrt(np.sum(scaled**2)))
    norm = largest * scaled_norm
    if abs(norm - 1) <= _ROUNDING:
        return amplitudes
    if abs(norm - 1) > _SILENT_NORM_ERROR:
        warn(
            f"the amplitudes of the Superposition have the norm {norm:.7g}, and were divided by "
            "it. If they are probabilities, give their square roots."
        )
    return (scaled / scaled_norm).view(np.complex128)


def superposition_to_json(superposition: Superposition) -> dict[str, Any]:
    """Returns the form in which files and run folders store a superposition."""
    amplitudes = superposition._amplitudes
    return {
        "states": superposition._states.tolist(),
        "real": amplitudes.real.tolist(),
        "imag": amplitudes.imag.tolist(),
    }


def superposition_from_json(stored: dict[str, Any]) -> Superposition:
    """Reads what `superposition_to_json` returned."""
    terms = zip(stored["states"], stored["real"], stored["imag"], strict=True)
    return Superposition({tuple(state): complex(real, imag) for state, real, imag in terms})
