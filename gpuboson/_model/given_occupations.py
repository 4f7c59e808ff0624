"""Reads an input or outcomes as the caller gives them: as lists, dicts or Perceval's states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import (
    MANY_ENTRIES,
    check_mode_numbers,
    is_plain,
    unpacked,
    whole_number,
    whole_numbers,
)
from .._base.errors import InputError
from .._base.memory import check_fits


def occupation_array(
    name: str, value: Any, modes: int, kind: str = "output"
) -> NDArray[np.signedinteger]:
    """Returns the photons in each mode, along the last axis. The caller checks the shape.

    Args:
        name: the argument's name, for errors.
        value: an input or outcomes, each of which may be ``{mode: count}``. A mapping whose keys
            are whole outcomes, as ``Samples.counts()`` gives, stands for those outcomes.
        modes: how many modes there are.
        kind: "input" or "output".
    """
    if not is_plain(value):
        value = _unpacked_occupations(name, value, modes, kind)
    return whole_numbers(name, value, "photon counts")


def _unpacked_occupations(name: str, value: Any, modes: int, kind: str) -> Any:
    """Turns mappings and other collections into lists. The arguments are `occupation_array`'s."""
    if kind == "input":
        _refuse_more_than_occupations(name, value)
    rows = 0

    def read_mapping(mapping: Any) -> Any:
        nonlocal rows
        keys = [key for key, _ in mapping.items()]
        if mapping is value and kind == "output" and keys and all(map(_is_outcome, keys)):
            return keys
        if kind == "input" and any(map(_is_outcome, keys)):
            raise InputError(
                f"{name} is a dict of Fock states, and not {{mode: count}}; for their "
                "superposition, give gpuboson.Superposition(that dict)."
            )
        rows += 1
        if rows.bit_count() == 1 and rows * modes > MANY_ENTRIES:  # whenever the rows double
            check_fits(12 * rows * modes, f"the occupations of {name}", "give a part at a time")
        return _occupations_of_mapping(name, mapping, modes, kind)

    remedy = f"give a list with the photons in each {kind} mode, or a dict {{mode: count}}"
    return unpacked(name, value, remedy, read_mapping=read_mapping)


def _refuse_more_than_occupations(name: str, state: Any) -> None:
    """Refuses a Perceval state that its occupations alone do not describe."""
    if type(state).__name__ == "LogicalState":
        raise InputError(
            f"{name} is a LogicalState, which lists qubits and not photons; give a BasicState, or "
            "use gpuboson.perceval.sample."
        )
    if getattr(state, "has_polarization", False):
        raise InputError(
            f"{name} has polarised photons, but only their modes would be read; write each "
            "polarisation as a mode of its own."
        )
    if type(state).__name__ in ("StateVector", "SVDistribution"):
        raise InputError(
            f"{name} is Perceval's {type(state).__name__}; give its terms to "
            "gpuboson.Superposition, as dict(list(vector)), or use gpuboson.perceval.sample."
        )
    if len(set(photon_labels(state))) > 1:
        raise InputError(
            f"{name} has photons with different labels, but only their modes would be read; "
            "give plain occupations with Noise(overlaps=...), or use gpuboson.perceval.sample."
        )


def photon_labels(state: Any) -> list[object]:
    """Returns the label of each photon of a Perceval state, in the order of their modes.

    A photon without one has None. For any other object, the list is empty.
    """
    if type(state).__name__ == "NoisyFockState":
        parts = state.split_state().items()
        pairs = [(part.photon2mode(i), label) for label, part in parts for i in range(part.n)]
        return [label for _, label in sorted(pairs)]
    if type(state).__name__ == "AnnotatedFockState":
        return [str(state.get_photon_annotation(i)) for i in range(state.n)]
    return [None] * state.n if hasattr(state, "photon2mode") else []


def _is_outcome(key: object) -> bool:
    return hasattr(key, "__len__") and not isinstance(key, str | bytes)


def _occupations_of_mapping(name: str, mapping: Mapping[Any, Any], modes: int, kind: str) -> Any:
    """Returns (modes,): the photons in each mode, from ``{mode: count}``."""
    listed_modes = [whole_number(f"each mode of {name}", mode) for mode, _ in mapping.items()]
    counts = [
        min(whole_number(f"each count of {name}", count), 2**31 - 1) for _, count in mapping.items()
    ]
    check_mode_numbers(name, listed_modes, modes, kind)
    occupations = np.zeros(modes, np.int32)
    occupations[listed_modes] = counts
    return occupations
