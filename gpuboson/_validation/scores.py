"""Numbers for each event, on which the hypotheses differ.

A score need not be the event's true likelihood. Any fixed function of an event gives a valid test,
since the same function is applied to exact samples of the whole model.
"""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Ints
from .._engines.selector import EngineSelector
from .._laws.identical import log_probabilities, occupied_columns
from .._laws.transitions import log_transitions
from .._model.experiment import Experiment
from .._model.occupations import distinct_places
from .._model.settings import Settings
from .._sums.outcome_plan import outcome_work
from .._sums.repeats import LOG_FACTORIALS, log_mu
from .events import Events, pair_rates, transfer_matrix

_BLOCK_CELLS = 2**18
_MOST_LOSSY_ROWS = 18  # of the permanent for an event that lost photons
_MOST_TABLED_MODES = 2000
_MOST_PAIRED_MODES = 20_000


@dataclass(frozen=True)
class Scores:
    """The scores of some events, with one entry for each in every array.

    Attributes:
        sizes, collisions: as in `Events`.
        row_norm: log prod_i (m / n) |row i|^2 over the event's photons (Aaronson and Arkhipov).
        pairs: the sum, over its pairs of photons, of exchange / classical for their two modes.
        ideal, classical: the log-probability of identical photons and of distinguishable ones. NaN
            where it was not computed.
    """

    sizes: Indices
    collisions: Indices
    row_norm: Floats
    pairs: Floats
    ideal: Floats
    classical: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, which: Indices | slice) -> Scores:
        return Scores(**{name: values[which] for name, values in vars(self).items()})

    @property
    def log_q(self) -> Floats:
        """`ideal`, for the events that have it."""
        return self.ideal[~np.isnan(self.ideal)]

    @property
    def log_ratio(self) -> Floats:
        """`ideal` less `classical`, for the events that have them."""
        return (self.ideal - self.classical)[~np.isnan(self.ideal)]


class MeanScores(NamedTuple):
    """The exact means of some scores, for distinguishable photons.

    Each `gain` is what interference adds, in proportion to the visibility.
    """

    row_norm: float
    pairs: float
    pairs_gain: float
    sharing: float  # the pairs of photons that share a mode
    sharing_gain: float


class Scorer:
    """Scores events for one experiment, with all its loss put into one transfer matrix."""

    def __init__(self, experiment: Experiment, selector: EngineSelector) -> None:
        self._selector = selector
        self._transfer = transfer_matrix(experiment)
        self._n = experiment.photons
        self._lost = (1 - (np.abs(self._transfer) ** 2).sum(axis=0)).clip(0)
        self._lossy = bool((self._lost > 1e-5).any())
        settings = Settings(self._lossy, scattershot=experiment.settings.scattershot)
        self._experiment = dataclasses.replace(
            experiment, settings=settings, occupied=self._transfer
        )

    @functools.cached_property
    def permanent_work(self) -> float:
        """The work of one event's probabilities."""
        lossy_rows = min(2 * self._n - 1, _MOST_LOSSY_ROWS) if self._lossy else 0
        columns = self._experiment.photon_columns[None, : self._n]
        return outcome_work(self._transfer, columns, lossy_rows, self._selector.can_sweep)

    def score(self, events: Events, permanents: Indices) -> Scores:
        """Returns the events' scores. Only those at the places `permanents` get probabilities."""
        # Once for each outcome. So equal events tie exactly, which the tests rely on.
        distinct, inverse = _distinct(events)
        sizes = distinct.sizes
        n = self._n
        row_norm, pairs = np.empty((2, len(sizes)))
        step = max(1, _BLOCK_CELLS // ((1 + n) * (1 + distinct.modes.shape[1])))
        for start in range(0, len(sizes), step):
            block = slice(start, start + step)
            row_norm[block], pairs[block] = self._cheap_scores(distinct[block])
        ideal, classical = np.full((2, len(sizes)), np.nan)
        wanted = np.zeros(len(sizes), bool)
        wanted[inverse[permanents]] = True
        wanted &= (sizes == n) | ((sizes < n) & (sizes + n <= _MOST_LOSSY_ROWS) & self._lossy)
        if wanted.any():
            ideal[wanted], classical[wanted] = self._log_probabilities(distinct[wanted])
        scores = Scores(sizes, distinct.collisions, row_norm, pairs, ideal, classical)[inverse]
        unwanted = np.ones(len(events), bool)
        unwanted[permanents] = False  # or common outcomes would be scored more often than rare ones
        scores.ideal[unwanted] = scores.classical[unwanted] = np.nan
        return scores

    def _columns(self, events: Events) -> Ints:
        """Returns each event's photons' columns, or one row for all if the input is fixed."""
        if events.inputs is None:
            return self._experiment.photon_columns[None]
        return occupied_columns(self._experiment, events.inputs)

    @functools.cached_property
    def _table(self) -> tuple[Floats, Floats] | None:
        """Each mode's light and each pair's weight, where that is small and the input is fixed."""
        transfer, photons = self._transfer, self._experiment.occupations
        if len(transfer) > _MOST_TABLED_MODES or self._experiment.settings.scattershot:
            return None
        light = np.abs(transfer) ** 2 @ photons
        return light, pair_weights(*pair_rates(transfer, transfer, photons))

    @property
    def cheap_work(self) -> float:
        """The work of one event's scores that need no permanent."""
        return 1 + 20 * self._n**2 * (1 if self._table else 1 + self._n / 4)

    def _cheap_scores(self, events: Events) -> tuple[Floats, Floats]:
        """Returns the scores that need no permanent: `row_norm` and `pairs`."""
        modes = events.modes
        present = modes >= 0
        photons = self._experiment.occupations
        if self._table:
            light_by_mode, weights_by_pair = self._table
            light = light_by_mode[modes]
            weights = weights_by_pair[modes[:, :, None], modes[:, None]]
        else:
            if events.inputs is None:
                rows = self._transfer[modes]
            else:
                rows = self._transfer[modes[:, :, None], self._columns(events)[:, None, :]]
                photons = np.ones(self._n, np.int32)
            light = np.abs(rows) ** 2 @ photons
            weights = pair_weights(*pair_rates(rows, rows, photons))
        norms = np.log(light * len(self._transfer) / max(1, self._n) + 1e-30)
        pairs = (np.triu(weights, 1) * present[:, None, :]).sum(axis=(1, 2))
        return (norms * present).sum(axis=1).round(9), pairs.round(9)

    def _log_probabilities(self, events: Events) -> tuple[Floats, Floats]:
        """Returns the scores `ideal` and `classical`."""
        experiment, n = self._experiment, self._n
        ideal = log_probabilities(
            experiment, events.modes, self._selector, no_progress, events.inputs
        )
        # Distinguishable photons follow Per |a|^2, with one more mode for all that are lost.
        intensities: Complexes = np.vstack([np.abs(self._transfer) ** 2, self._lost]) + 0j
        modes = np.pad(events.modes, ((0, 0), (0, n)), constant_values=-1)[:, :n]
        modes = np.where(modes < 0, np.int32(experiment.modes), modes)
        columns = self._columns(events)
        squared = log_transitions(intensities, modes, columns, self._selector, no_progress)
        classical = (squared + log_mu(columns) - log_mu(modes)) / 2
        # An exact 0 is only rounding away from any tiny number.
        least = -2 * LOG_FACTORIALS[n] - n * np.log(experiment.modes) - 100
        forbidden = classical < least
        ideal = np.where(forbidden, least - 60, np.maximum(ideal, classical - 60))
        return ideal, np.maximum(classical, least)

    def mean_scores(self) -> MeanScores | None:
        """Returns them for an experiment that `has_closed_form`, unless it has too many modes."""
        transfer, photons = self._transfer, self._experiment.occupations
        if len(transfer) > _MOST_PAIRED_MODES:
            return None
        means = np.abs(transfer) ** 2 @ photons
        row_norm = means @ np.log(means * len(transfer) / max(1, self._n) + 1e-30)
        totals = np.zeros(4)
        step = max(1, _BLOCK_CELLS // len(transfer))
        for start in range(0, len(transfer), step):
            rates = pair_rates(transfer[start : start + step], transfer, photons)
            weights = pair_weights(*rates)
            totals += [(weights * r).sum() for r in rates] + [np.trace(r, start) for r in rates]
        return MeanScores(float(row_norm), *(totals / 2).tolist())


def _distinct(events: Events) -> tuple[Events, Indices]:
    """Returns the distinct events, and each event's place among them."""
    rows = events.modes if events.inputs is None else np.hstack([events.modes, events.inputs])
    firsts, places = distinct_places(rows)
    return events[firsts], places


def pair_weights(classical: Floats, exchange: Floats) -> Floats:
    """The best weights for seeing a little interference. They lie between -1 and 1."""
    return (exchange / np.where(classical > 1e-14, classical, np.inf)).clip(-1, 1)
