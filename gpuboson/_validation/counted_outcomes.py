"""A small device's full distribution, beside the counts of its outcomes among the events."""

from __future__ import annotations

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Indices, Ints
from .._engines.selector import EngineSelector
from .._exact.distribution import distribution_work_or_infinity
from .._exact.outcome_list import places_in_table
from .._exact.outcome_table import OutcomeTable, Tabulator
from .._exact.reports import by_input
from .._model.experiment import Experiment
from .._model.occupations import distinct_places, modes_of
from .events import Events
from .hypotheses import LeftOut

CALL_WORK = 1.5e6  # what one call for a table, or for a stack of them, spends in Python
# The measured cost of a table, relative to its bound: usually, and with these features.
_SHARE_OF_BOUND, _SHARE_IF_SLOW, _SLOW_FEATURES = 0.1, 0.4, {"photon_numbers", "dark_count"}


def input_count(events: Events) -> int:
    """Returns the number of distinct inputs among the events."""
    return 1 if events.inputs is None else len(distinct_places(events.inputs)[0])


def table_work(device: Experiment, events: Events, call_work: float = CALL_WORK) -> float:
    """Returns the work of the device's distributions for all the events' inputs, or infinity."""
    ((job, _),) = by_input(device, events[:1].inputs, np.arange(1))
    share = _SHARE_IF_SLOW if job.settings.features & _SLOW_FEATURES else _SHARE_OF_BOUND
    each = call_work + share * distribution_work_or_infinity(job)
    return each * input_count(events)


def table_of(job: Experiment, selector: EngineSelector) -> OutcomeTable:
    """Returns the table of a device with a fixed input, or raises `LeftOut` if it has none."""
    try:
        return Tabulator(job, selector, "").table()
    except InputError:
        raise LeftOut("the selection keeps no outcome that the model gives") from None


class CountedOutcomes:
    """The outcomes of each input that the events have, listed one input after another.

    Attributes:
        outcomes: for each input, its outcomes' sorted modes, padded with -1.
        starts: the index in the list of each input's first outcome.
        probabilities: (outcomes,), each one's probability, given its input and that it is kept.
        counts: (outcomes,), how often the events have it.
        events_of_input: (outcomes,), how many events have its input.
        unlisted: the number of events whose outcome the device cannot give.

    Raises:
        LeftOut: the selection keeps nothing.
    """

    def __init__(self, device: Experiment, events: Events, selector: EngineSelector) -> None:
        self.outcomes: list[Ints] = []
        probabilities, counts, totals = [], [], []
        for job, places in by_input(device, events.inputs, np.arange(len(events))):
            table = table_of(job, selector)
            self.outcomes.append(modes_of(table.outcomes))
            size = len(table.outcomes)
            found = places_in_table(self.outcomes[-1], events.modes[places])
            probabilities.append(table.probabilities)
            counts.append(np.bincount(found, minlength=size + 1)[:size])
            totals.append(np.full(size, len(places)))
        self.starts: Indices = np.cumsum([0, *map(len, self.outcomes[:-1])])
        self.probabilities: Floats = np.concatenate(probabilities)
        self.counts: Floats = np.concatenate(counts).astype(np.float64)
        self.events_of_input: Floats = np.concatenate(totals).astype(np.float64)
        self.unlisted = len(events) - int(self.counts.sum())

    def totals(self, values: Floats) -> Floats:
        """Returns (..., outcomes): for each outcome, the sum of the `values` of its input's."""
        sums = np.add.reduceat(values, self.starts, axis=-1)
        return np.asarray(sums.repeat(list(map(len, self.outcomes)), axis=-1))
