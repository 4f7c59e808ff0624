"""The transfer matrix of a Perceval experiment, from the matrices of its components."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import numpy as np
import perceval as pcvl

from .._base.errors import InputError
from .._base.types import Complexes, Indices
from .._model.transfer import without_rounding_errors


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
        model: the ``NoiseModel`` whose phase errors apply.
        seed: the seed for those errors, and for those of any phase shifter with a ``max_error``.
    """
    if experiment.has_feedforward:
        refuse("feed-forward")
    if experiment.has_td:
        refuse("a time delay (TD)")
    placed = list(_placed_components(experiment.components))
    for _, component in placed:
        _check_component(component)
    shifters = (shifter for _, shifter in placed if isinstance(shifter, pcvl.PS))
    if (
        model.phase_error
        or model.phase_imprecision
        or any(float(shifter.param("max_error")) for shifter in shifters)
    ):
        # Perceval too draws these once for each call.
        placed = list(_placed_components(experiment.use_phase_noise(model, seed).components))

    matrix, lossy = np.eye(experiment.circuit_size, dtype=np.complex128)[:, columns], False
    for first, component in placed:
        rows = slice(first, first + component.m)
        if isinstance(component, pcvl.LC):
            matrix = without_rounding_errors(matrix)  # the loss might leave nothing else
            matrix[rows] *= np.sqrt(1 - float(component.param("loss")))
            lossy = True
        else:
            matrix[rows] = np.asarray(component.compute_unitary()) @ matrix[rows]
    return matrix, lossy


def _placed_components(
    components: Iterable[tuple[Any, Any]], offset: int = 0
) -> Iterator[tuple[int, Any]]:
    """Yields (first mode, component) for each component that acts on the light, in order.

    ``Experiment.flatten`` would drop the offsets of outer circuits. A circuit's own
    ``compute_unitary`` takes a product of m x m matrices for each part, so a circuit is split into
    its parts, unless its class computes its matrix in another way.
    """
    for modes, component in components:
        if isinstance(component, pcvl.Barrier):  # its modes need not be consecutive
            continue
        kind = type(component)
        if isinstance(component, pcvl.Circuit) and (
            kind.compute_unitary is pcvl.Circuit.compute_unitary
        ):
            yield from _placed_components(component._components, offset + modes[0])
        else:
            yield offset + modes[0], component


def _check_component(component: Any) -> None:
    """Refuses a component unless it is a loss channel or a unitary with all parameters set."""
    name = type(component).__name__
    if isinstance(component, pcvl.components.IDetector | pcvl.components.AFFConfigurator):
        # `has_feedforward` misses the feed-forward of an experiment that was added to another.
        refuse("feed-forward")
    if not isinstance(component, pcvl.ACircuit | pcvl.LC):
        refuse(f"the component {name}")
    if getattr(component, "requires_polarization", False):
        refuse(f"the component {name}, which acts on polarisation")
    if not component.defined:
        unset = (
            parameter.name for parameter in component.get_parameters() if not parameter.defined
        )
        raise InputError(
            f"the circuit's parameter {next(unset, name)} has no value; give it one with set_value."
        )
