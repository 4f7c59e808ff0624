"""The transfer matrix of a Perceval experiment, from the matrices of its components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
import perceval as pcvl

from .._base.errors import InputError
from .._base.types import Complexes, Indices
from .._model.transfer import without_noise


def refuse(
    what: str, remedy: str = "leave that out, or use one of Perceval's own backends"
) -> NoReturn:
    """Raises the error for a part of an experiment that cannot be translated."""
    raise InputError(f"gpuboson cannot sample {what}; {remedy}.")


def transfer_matrix(
    experiment: Any, columns: Indices, model: Any, seed: int
) -> tuple[Complexes, bool]:
    """Returns these columns of the transfer matrix, and whether it has a loss channel.

    Args:
        experiment: Perceval's ``Experiment``, which is not changed.
        columns: the input modes that are wanted.
        model: the ``NoiseModel`` whose errors of phase apply.
        seed: draws those errors, and those of any phase shifter with a ``max_error``.
    """
    if experiment.has_feedforward:
        refuse("feed-forward")
    if experiment.has_td:
        refuse("a time delay (TD)")
    placed = list(_placed(experiment.components))
    for _, component in placed:
        _check_component(component)
    shifters = (one for _, one in placed if isinstance(one, pcvl.PS))
    if (
        model.phase_error
        or model.phase_imprecision
        or any(float(one.param("max_error")) for one in shifters)
    ):
        # Perceval too draws these once for each call.
        placed = list(_placed(experiment.use_phase_noise(model, seed).components))

    matrix, lossy = np.eye(experiment.circuit_size, dtype=np.complex128)[:, columns], False
    for first, component in placed:
        rows = slice(first, first + component.m)
        if isinstance(component, pcvl.LC):
            matrix = without_noise(matrix)  # which could be all that the loss leaves
            matrix[rows] *= np.sqrt(1 - float(component.param("loss")))
            lossy = True
        else:
            matrix[rows] = np.asarray(component.compute_unitary()) @ matrix[rows]
    return matrix, lossy


def _placed(components: Iterable[tuple[Any, Any]], offset: int = 0) -> Iterator[tuple[int, Any]]:
    """Yields each component that acts on the light, in order, after its first mode.

    ``Experiment.flatten`` would drop the offsets of outer circuits. A circuit's own
    ``compute_unitary`` takes a product of m x m matrices for each part, so a circuit is opened
    unless its class computes its matrix in another way.
    """
    for modes, component in components:
        if isinstance(component, pcvl.Barrier):  # its modes need not be in a row
            continue
        kind = type(component)
        if isinstance(component, pcvl.Circuit) and (
            kind.compute_unitary is pcvl.Circuit.compute_unitary
        ):
            yield from _placed(component._components, offset + modes[0])
        else:
            yield offset + modes[0], component


def _check_component(component: Any) -> None:
    """Refuses all but a loss channel or a unitary on modes, whose parameters have values."""
    name = type(component).__name__
    if isinstance(component, pcvl.components.IDetector | pcvl.components.AFFConfigurator):
        refuse("feed-forward")  # an experiment forgets that one which was added to it has any
    if not isinstance(component, pcvl.ACircuit | pcvl.LC):
        refuse(f"the component {name}")
    if getattr(component, "requires_polarization", False):
        refuse(f"the component {name}, which acts on polarisation")
    if not component.defined:
        unset = (one.name for one in component.get_parameters() if not one.defined)
        raise InputError(
            f"the circuit's parameter {next(unset, name)} has no value; give it one with set_value."
        )
