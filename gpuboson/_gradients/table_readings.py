"""The gradient of a result that is read from the full distribution of each matrix."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .._base.types import Complexes, Floats
from .._engines.selector import EngineSelector
from .._exact.outcome_table import OutcomeTable
from .._model.experiment import Experiment
from .._model.stack import blocks_of
from .outcome_table import DifferentiableTabulator


class _TabulatorByPhotons(DifferentiableTabulator):
    """Adds photon by photon, even where a method for bins is quicker."""

    def __init__(self, experiment: Experiment, selector: EngineSelector, remedy: str) -> None:
        super().__init__(experiment, selector, remedy)
        self.fock = self.fock or self._fock_method()
        self.outcomes = self.fock.outcomes


class TableReadings:
    """Takes cotangents of the kept outcomes' probabilities back to the matrix, in bounded memory.

    It refuses a job whose gradient is out of reach as soon as it is made.

    Args:
        experiment: one matrix, or a stack.
        selector: picks the engine.
        remedy: ends the error message, if the table of one matrix is too large.
        rare: whether even the rarest outcomes must keep their digits.

    Attributes:
        outcomes: (N, m), those of `OutcomeTable`.
    """

    def __init__(
        self, experiment: Experiment, selector: EngineSelector, remedy: str, rare: bool = False
    ) -> None:
        kind = _TabulatorByPhotons if rare else DifferentiableTabulator
        self._stack = experiment.as_stack()
        self._tabulator = functools.partial(kind, selector=selector, remedy=remedy)
        tabulator = self._tabulator(experiment)
        self.outcomes = tabulator.outcomes
        # The methods for a few detectors show only as they run whether they can serve.
        self._whole = None if tabulator.fock else self._table_of(slice(None))

    def _table_of(self, block: slice) -> tuple[OutcomeTable, Callable[..., Complexes]]:
        return self._tabulator(self._stack[block]).table_vjp()

    def probabilities(self) -> Floats:
        """Returns (B, N): those of `OutcomeTable`."""
        return (self._whole or self._table_of(slice(None)))[0].probabilities

    def gradient(self, cotangents_of: Callable[[slice, Floats], Floats]) -> Complexes:
        """Returns (B, m, c): the gradient by the occupied columns.

        `cotangents_of` takes a block of the stack and its probabilities, (b, N), and returns their
        cotangents.
        """
        stack = self._stack
        count = len(stack.matrix)
        gradient = np.empty(stack.occupied.shape, np.complex128)
        blocks = blocks_of(count, 2 * len(self.outcomes), wanted=count)
        for block in [slice(0, count)] if self._whole else blocks:
            table, pullback = self._whole or self._table_of(block)
            found = pullback(cotangents_of(block, table.probabilities))
            gradient[block] = found[..., stack.occupied_columns]
        return gradient
