"""Scores: numbers computed from each event, whose distributions differ among the hypotheses.

A score need not be the event's true likelihood. Any fixed function of an event gives a valid test,
since the same function is applied to exact samples of the whole model.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .._engines.selector import EngineSelector
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .events import Events, mean_survival, pair_rates, source_columns, transfer_matrix
from .likelihoods import Likelihoods
from .statistics import StratifiedSample

_BLOCK_CELLS = 2**18
_MAX_TABLED_MODES = 2000


@dataclass(frozen=True)
class Scores:
    """The scores of some events. Every array has one entry for each event.

    Attributes:
        sizes, collisions: as in `Events`.
        row_norm: log prod_i (m / n) |row i|^2 over the event's photons (Aaronson and Arkhipov).
        pairs: the correlation score. It sums exchange / classical (see `pair_rates`) over the modes
            of the event's pairs of photons.
        reuse: the source-reuse score. It sums, over the same pairs, how strongly both modes are lit
            by the same source.
        ideal, classical: the event's log-probability for identical photons, and for distinguishable
            ones. They are NaN where they were not computed.
    """

    sizes: Indices
    collisions: Indices
    row_norm: Floats
    pairs: Floats
    reuse: Floats
    ideal: Floats
    classical: Floats

    def __len__(self) -> int:
        return len(self.sizes)

    def __getitem__(self, which: Indices | slice) -> Scores:
        return Scores(**{name: values[which] for name, values in vars(self).items()})

    @property
    def log_ratio(self) -> Floats:
        """The log-likelihood ratio `ideal - classical`, rounded so that equal ratios tie."""
        return (self.ideal - self.classical).round(9)

    def sample(self, score: str) -> StratifiedSample:
        """Returns a score and the number of photons, for the events that have the score."""
        values = getattr(self, score)
        known = ~np.isnan(values)
        return StratifiedSample(values[known], self.sizes[known])


class MeanScores(NamedTuple):
    """The exact means of some scores, for distinguishable photons.

    A field that ends in `_gain` is what interference adds to that mean at visibility 1. The
    addition is proportional to the visibility.
    """

    row_norm: float
    pairs: float
    pairs_gain: float
    reuse: float
    reuse_gain: float
    sharing: float  # the pairs of photons that share a mode
    sharing_gain: float
    all_pairs: float  # all pairs of photons
    all_pairs_gain: float
    photons: float

    def mean(self, score: str, visibility: float) -> float:
        """Returns the mean of a score at this visibility."""
        return float(getattr(self, score) + visibility * getattr(self, f"{score}_gain", 0))

    def expected_by_event(self, sizes: Indices, score: str, visibility: float) -> Floats:
        """Returns (events,): a score's mean, divided among events of these `sizes`.

        Each event's part is proportional to its number of photons (for the row norm) or of pairs.
        The scores minus these parts have the mean 0, and hardly depend on how many photons were
        lost.
        """
        terms, mean_terms = sizes * (sizes - 1) / 2, self.mean("all_pairs", visibility)
        if score == "row_norm":
            terms, mean_terms = sizes.astype(np.float64), self.photons
        return terms * (self.mean(score, visibility) / mean_terms if mean_terms > 0 else 0.0)


class Scorer:
    """Scores events for one experiment, with all its loss put into one transfer matrix.

    Attributes:
        likelihoods: computes the scores that need permanents, within `work` for each set of events.
    """

    def __init__(
        self, experiment: Experiment, selector: EngineSelector, work: float = math.inf
    ) -> None:
        self.likelihoods = Likelihoods(experiment, selector, work)
        self._experiment = experiment
        self._n = experiment.photons
        self._emitted = Emitted.of(experiment)
        transfer = transfer_matrix(experiment)
        self._survival = mean_survival(transfer)
        # The rescaling keeps heavy loss from pushing the rates below the numerical cut-offs.
        self._rows = transfer / math.sqrt(self._survival)
        self._column_light = (np.abs(self._rows) ** 2).sum(axis=0)

    def score(self, events: Events, permanents: Indices) -> Scores:
        """Returns the events' scores. Only the events indexed by `permanents` get probabilities."""
        # Each distinct outcome is scored once, so equal events tie exactly, as the rank tests need.
        distinct, inverse = events.distinct()
        cheap = np.empty((3, len(distinct)))
        step = max(1, _BLOCK_CELLS // ((1 + self._n) * (1 + distinct.modes.shape[1])))
        for start in range(0, len(distinct), step):
            cheap[:, start : start + step] = self._cheap_scores(distinct[start : start + step])
        logs = np.full((2, len(distinct)), np.nan)
        wanted = np.unique(inverse[permanents])
        if len(wanted):
            logs[:, wanted] = self.likelihoods.log_probabilities(distinct[wanted])
        scores = Scores(distinct.sizes, distinct.collisions, *cheap, *logs)[inverse]
        unwanted = np.ones(len(events), bool)
        # Without this mask, common outcomes would have probabilities more often than rare ones.
        unwanted[permanents] = False
        scores.ideal[unwanted] = scores.classical[unwanted] = np.nan
        return scores

    def score_together(self, sets: list[Events], permanents: list[int]) -> list[Scores]:
        """Scores several sets at once. The first `permanents[i]` of set i get probabilities."""
        ends = np.cumsum([len(events) for events in sets])
        indices_by_set = np.split(np.arange(ends[-1]), ends[:-1])
        wanted = [
            indices[:count] for indices, count in zip(indices_by_set, permanents, strict=True)
        ]
        scores = self.score(Events.joined(sets), np.concatenate(wanted))
        return [scores[indices] for indices in indices_by_set]

    @functools.cached_property
    def _table(self) -> tuple[Floats, Floats, Floats] | None:
        """Each mode's intensity (m,), and the two `pair_weights` (m, m) of each pair of modes.

        It is None if the modes are too many, or if the input changes from event to event.
        """
        rows, emitted = self._rows, self._emitted
        if len(rows) > _MAX_TABLED_MODES or self._experiment.settings.scattershot:
            return None
        return np.abs(rows) ** 2 @ emitted.means, *pair_weights(
            rows, rows, emitted, self._column_light
        )

    @property
    def work_without_permanents(self) -> float:
        """The work of one event's scores that need no permanent."""
        return 2000 + self._n**2 * (40 if self._table else 150 + 2 * self._n)

    def _cheap_scores(self, events: Events) -> tuple[Floats, ...]:
        """Returns the scores that need no permanent: `row_norm`, `pairs` and `reuse`."""
        modes = events.modes
        present = modes >= 0
        if self._table:
            light = self._table[0][modes]
            weights = [table[modes[:, :, None], modes[:, None]] for table in self._table[1:]]
        else:
            emitted, column_light = self._emitted, self._column_light
            if events.inputs is None:
                rows = self._rows[modes]
            else:
                columns = source_columns(self._experiment, events.inputs)[:, None, :]
                rows, column_light = self._rows[modes[:, :, None], columns], column_light[columns]
                emitted = Emitted._make(np.full(self._n, part.mean()) for part in emitted)
            light = np.abs(rows) ** 2 @ emitted.means
            weights = list(pair_weights(rows, rows, emitted, column_light))
        is_pair = np.triu(present[:, :, None] & present[:, None, :], 1)
        sums = [(weight * is_pair).sum(axis=(1, 2)) for weight in weights]
        row_norm = (self._log_norms(light) * present).sum(axis=1)
        return tuple(score.round(9) for score in (row_norm, *sums))

    def _log_norms(self, light: Floats) -> Floats:
        return np.asarray(np.log(light * len(self._rows) / max(1, self._n) + 1e-30))

    @property
    def mean_work(self) -> float:
        """The work of `mean_scores`."""
        return (200 + self._n) * len(self._rows) ** 2

    def mean_scores(self) -> MeanScores:
        """Returns the exact mean scores. The experiment must satisfy `has_closed_form`."""
        rows, emitted = self._rows, self._emitted
        totals = np.zeros((4, 2))
        step = max(1, _BLOCK_CELLS // len(rows))
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            rates = pair_rates(block, rows, emitted)
            weights = pair_weights(block, rows, emitted, self._column_light)
            same_mode = np.eye(len(block), len(rows), start)
            totals += [[(w * r).sum() for r in rates] for w in (*weights, same_mode, 1)]
        light = np.abs(rows) ** 2 @ emitted.means
        row_norm = self._survival * float(light @ self._log_norms(light))
        of_pairs = (totals * self._survival**2 / 2).ravel().tolist()
        return MeanScores._make([row_norm, *of_pairs, self._survival * float(light.sum())])


def pair_weights(
    a: Complexes, b: Complexes, emitted: Emitted, column_light: Floats
) -> tuple[Floats, Floats]:
    """Returns what a pair of photons in two modes adds to `Scores.pairs` and to `Scores.reuse`.

    The correlation weights are the most powerful ones for detecting weak interference. They lie
    between -1 and 1.

    The reuse weights detect what sets mean-field light apart: it may draw two photons from one
    source. They are the log of the ratio of its pair rates to those of single photons, to first
    order, minus the part that single modes explain. So unequal detectors hardly change them.

    Args:
        a, b, emitted: as for `pair_rates`, whose results have the same shape as these.
        column_light: (..., sources), the total intensity that each source sends to all the modes.
    """
    classical, exchange = pair_rates(a, b, emitted)
    interference = (exchange / np.where(classical > 1e-14, classical, np.inf)).clip(-1, 1)

    def shares(light: Floats) -> Floats:
        return np.asarray(light / (light @ emitted.means)[..., None].clip(1e-300))

    # The probability that a photon in each mode came from each source, minus that for any mode.
    left, right = (shares(np.abs(rows) ** 2) - shares(column_light) for rows in (a, b))
    reuse = (left * emitted.means) @ right.swapaxes(-1, -2)
    return interference, reuse / (1 + interference.clip(0))
