"""The differentiable functions. `vjp`, `gpuboson.torch` and `gpuboson.jax` are made from this."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._api.expectation import expectation
from .._exact.amplitude import amplitude
from .._exact.moments import correlations, mean_occupations
from .._exact.outcome_table import outcome_table
from .._exact.parities import parities
from .._exact.permanents import permanent
from .._exact.probability import probability
from ..circuits import loops, mesh
from .amplitude import amplitude_vjp
from .circuits import loops_vjp, mesh_vjp
from .expectation import expectation_vjp
from .moments import correlations_vjp, mean_occupations_vjp
from .outcome_table import outcome_table_vjp
from .parities import parities_vjp
from .permanent import permanent_vjp
from .probability import probability_vjp


@dataclass(frozen=True)
class Entry:
    """A differentiable function.

    Attributes:
        function: the public function.
        rule: takes the same arguments, and returns the same value together with its pullback. The
            pullback gets a float64 or complex128 cotangent of the value's shape.
        differentiated: the arguments whose gradients the pullback returns: one array, or a tuple.
    """

    function: Callable[..., Any]
    rule: Callable[..., tuple[Any, Callable[..., Any]]]
    differentiated: tuple[str, ...] = ("matrix",)

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def is_random(self) -> bool:
        """Whether it draws shots, and so takes ``cost`` and ``rng``."""
        return self.name == "expectation"


_ENTRIES: list[Entry] = [
    # Permanents
    Entry(permanent, permanent_vjp),
    Entry(amplitude, amplitude_vjp),
    # -
    # Full distributions
    Entry(outcome_table, outcome_table_vjp),
    # -
    # Probabilities and means
    Entry(probability, probability_vjp),
    Entry(mean_occupations, mean_occupations_vjp),
    Entry(correlations, correlations_vjp),
    Entry(parities, parities_vjp),
    # -
    # Shots
    Entry(expectation, expectation_vjp),
    # -
    # Circuits
    Entry(mesh, mesh_vjp, ("theta", "phi")),
    Entry(loops, loops_vjp, ("angles",)),
]

TABLE = {entry.name: entry for entry in _ENTRIES}

# The arguments that may hold a stack, each with its number of axes for one matrix.
OWN_AXES = {"matrix": 2, "theta": 1, "phi": 1, "angles": 1, "splitter_errors": 2}
