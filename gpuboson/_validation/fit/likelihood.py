"""The likelihood of a small device's events, with its derivatives.

The loss and the matrix enter only through the transfer matrix, whose exact gradient one pullback
gives. The curvature, and the derivatives by the other settings, come from finite differences.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Complexes, Floats
from ..._engines.selector import EngineSelector
from ..._exact.outcome_list import places_in_table
from ..._exact.outcome_table import OutcomeTable
from ..._exact.reports import by_input
from ..._gradients.outcome_table import TABLE_GRADIENT_FEATURES, DifferentiableTabulator
from ..._model.experiment import Experiment
from ..._model.occupations import distinct_places, modes_of
from ..counted_outcomes import CountedOutcomes, table_of
from ..events import Events, source_columns
from ..matrix_errors import with_loss


def has_exact_gradient(device: Experiment) -> bool:
    """Whether the table of each of the device's inputs has a pullback."""
    return device.settings.features - {"scattershot"} <= TABLE_GRADIENT_FEATURES


def with_transfer(device: Experiment, transfers: Complexes | None = None) -> Experiment:
    """Returns the device with all its loss in its matrix, whose columns are all occupied.

    Its list of outcomes then does not depend on the loss. `transfers`, (..., m, sources), replaces
    that matrix by another one or by a stack.
    """
    if transfers is None:
        transfers = with_loss(device, device.occupied)
    settings = device.settings
    settings = dataclasses.replace(
        settings,
        lossy=True,
        noise=dataclasses.replace(settings.noise, transmittance=1),
        detectors=dataclasses.replace(settings.detectors, efficiency=1),
    )
    return Experiment(transfers, device.occupations, settings, transfers)


def by_columns(device: Experiment, events: Events) -> Events:
    """Returns the events with their inputs numbered as in the result of `with_transfer`."""
    if events.inputs is None:
        return events
    return Events(events.modes, source_columns(device, events.inputs))


class Likelihood:
    """The events' outcomes under devices that differ from `device` only in their values.

    Attributes:
        table: the outcomes and their counts.
    """

    def __init__(self, device: Experiment, events: Events, selector: EngineSelector) -> None:
        self._selector, self._inputs = selector, None
        events = by_columns(device, events)
        if events.inputs is not None:
            self._inputs = events.inputs[distinct_places(events.inputs)[0]]
        self.table = CountedOutcomes(with_transfer(device), events, selector)

    def weights(self, device: Experiment, transfers: Complexes | None = None) -> Floats:
        """Returns (..., outcomes): their probabilities before post-selection.

        `transfers` is as for `with_transfer`.

        Raises:
            LeftOut: the selection keeps nothing.
        """
        parts = []
        for number, job in enumerate(self._jobs(with_transfer(device, transfers))):
            table = table_of(job, self._selector)
            weights = table.probabilities * np.asarray(table.acceptance)[..., None]
            parts.append(self._on_own_outcomes(number, table, weights))
        return np.concatenate(parts, axis=-1)

    def probabilities(self, device: Experiment) -> Floats:
        """Returns (outcomes,): each one's probability, given its input and that it is kept."""
        weights = self.weights(device)
        return weights / self.table.totals(weights)

    def log_of(self, probabilities: Floats) -> float:
        """Returns the events' log-likelihood, if the outcomes have these probabilities."""
        return float(self.table.counts @ np.log(probabilities.clip(1e-15)))

    def pull_back(self, device: Experiment, cotangents: Floats) -> Complexes | None:
        """Returns the exact gradient by the transfer matrix, or None if there is none.

        The `cotangents` are those of the `probabilities`.
        """
        if not has_exact_gradient(device):
            return None
        gradient = np.zeros(device.occupied.shape, np.complex128)
        parts = np.split(cotangents, self.table.starts[1:])
        try:
            for job, part in zip(self._jobs(with_transfer(device)), parts, strict=True):
                gradient += DifferentiableTabulator(job, self._selector, "").table_vjp()[1](part)
        except InputError:  # it needs too much memory
            return None
        return gradient

    def _jobs(self, device: Experiment) -> list[Experiment]:
        """Returns the device with each of the events' inputs, in the order of the `table`."""
        count = 1 if self._inputs is None else len(self._inputs)
        return [job for job, _ in by_input(device, self._inputs, np.arange(count))]

    def _on_own_outcomes(self, number: int, table: OutcomeTable, weights: Floats) -> Floats:
        """Returns the `weights` of another list of outcomes in the order of this input's own."""
        own = self.table.outcomes[number]
        if len(own) == len(table.outcomes):
            return weights
        padded = np.concatenate([weights, np.zeros((*weights.shape[:-1], 1))], axis=-1)
        return padded[..., places_in_table(modes_of(table.outcomes), own)]
