"""The probabilities of single patterns, for sources of several identical photons."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base.memory import memory_bytes
from .._base.progress import no_progress
from .._base.types import Floats, Indices, Ints, ProgressCallback
from .._engines.base import HostEngine
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import photons_of
from .._model.stack import blocks_of
from .._sums import fock
from .._sums.repeats import run_lengths
from .accuracy import ACCURACY
from .fock_basis import interfere
from .generating import MOST_WORK, check_work
from .multiphoton import LEFT_OUT, Total, by_partition, column_table, lists_by_column, survivors
from .multiphoton_generating import MultiphotonTerms
from .pattern import PatternProbability
from .pattern_sum import PatternSum, ReportCondition

# With only these features, and no loss modes, an outcome has exactly the survivors.
_COUNTED_FEATURES = feature_set(
    "photon_numbers lossy transmittance efficiency collision_free min_photons heralds detected"
)
PATTERN_PLANNING_WORK = 3e7
_AMPLITUDE_WORK = 4  # the measured work of one update of an amplitude
_TILTS = 10.0 ** -np.array([0, 1, 2, 4, 30])


class MultiphotonPattern(PatternProbability):
    """Does `PatternProbability`, with a cut that leaves the pattern its digits."""

    def __init__(
        self,
        experiment: Experiment,
        conditions: list[ReportCondition],
        unobserved: Indices,
        name: str,
    ) -> None:
        self._experiment, self._conditions, self._unobserved = experiment, conditions, unobserved
        least = sum(condition.reports.start for condition in conditions)
        self._total = Total(survivors(experiment))
        self._total.weights *= self._chances(len(self._total.weights))
        self._start(min(least, experiment.most_photons), name)
        if self.work <= MOST_WORK:  # or else not even the classical probability can be afforded
            whole = MultiphotonTerms(experiment, experiment.most_photons)
            (log_classical,) = PatternSum(whole, conditions, unobserved).log_classical()
            if log_classical > -math.inf:
                cut = self._total.cut(ACCURACY / 20 * math.exp(log_classical))
                self._start(max(self._cut, cut), name)

    def _start(self, cut: int, name: str) -> None:
        self._cut = cut
        sources = MultiphotonTerms(self._experiment, cut)
        super().__init__(sources, self._conditions, self._unobserved, name)

    def _chances(self, totals: int) -> Floats:
        """Bounds the pattern's probability, given each total k of survivors.

        Their share of F is at most the k-th power of N's largest eigenvalue. Let z be 0 in the
        modes that must be empty, R <= 1 in those that count at most r photons, and 1 in the others.
        Then the probability is at most F / R^r.
        """
        experiment, isometry = self._experiment, self._experiment.isometry
        z = np.zeros((len(_TILTS), len(isometry)))
        z[:, self._unobserved] = z[:, experiment.modes :] = 1
        most = 0
        for condition in self._conditions:
            z[:, condition.modes] = 1 if condition.merges else _TILTS[:, None]
            most += 0 if condition.merges else condition.reports.stop - 1
        (rows,) = np.nonzero(z[0])
        n = (isometry[rows].conj().T * z[:, None, rows]) @ isometry[rows]
        largest = np.linalg.eigvalsh(n)[:, -1:].clip(1e-300)
        logs = np.arange(totals) * np.log(largest) - most * np.log(_TILTS)[:, None]
        chances: Floats = np.exp(logs.min(axis=0).clip(None, 0))
        return chances

    def log_probability(
        self, selector: EngineSelector, on_progress: ProgressCallback, log_max_reference: float = 0
    ) -> float:
        found = super().log_probability(selector, on_progress, log_max_reference)
        log_reference = min(self._log_classical, log_max_reference - self._log_no_dark_counts)
        scale = math.exp(max(found - self._log_no_dark_counts, log_reference))
        # Interference may have made the pattern rarer than the cut allowed for.
        if not scale:  # it then counts as impossible if it is below the lists' own precision
            scale = math.exp(self._log_classical) * LEFT_OUT / ACCURACY
        if not scale or self._total.at_least(self._cut + 1) <= ACCURACY / 2 * scale:
            return found
        self._start(self._total.cut(ACCURACY / 20 * scale), self._name)
        check_work(self.work, self._name, "estimate it from the shots of `sample`")
        self.plan(selector)
        return self.log_probability(selector, no_progress, log_max_reference)


def counted_work(experiment: Experiment, modes: Ints) -> float:
    """Returns the work of `counted_probabilities`, or infinity if it cannot serve."""
    if not experiment.settings.features <= _COUNTED_FEATURES or experiment.rows > experiment.modes:
        return math.inf
    c, counts = len(experiment.occupations), np.bincount(photons_of(modes), minlength=1).tolist()
    if not c or (40 + 4 * c) * fock.layer_size(c, len(counts) - 1) > memory_bytes() / 2:
        return math.inf
    steps = sum((n + 10) * c * fock.layer_size(c + 1, k) for k, n in enumerate(counts) if n)
    return float(_AMPLITUDE_WORK * steps)


def counted_probabilities(experiment: Experiment, modes: Ints, engine: HostEngine) -> Floats:
    """Returns the probabilities of outcomes of identical photons that are lost only at the inputs.

    An outcome's photons are sent backwards through the matrix, which gives at once its probability
    for each input of as many photons. `modes` has the outcomes' sorted modes, padded with -1.
    """
    by_column = lists_by_column(experiment, survivors(experiment))
    weights: dict[int, Any] = {}
    probabilities = np.empty(len(modes))
    for partition, members, places in by_partition(np.where(modes < 0, 0, run_lengths(modes))):
        if (k := sum(partition)) not in weights:
            weights[k] = np.ones(fock.layer_size(len(by_column), k))
            inputs = fock.occupations_by_mode(len(by_column), k)
            for lists, photons in zip(by_column, inputs, strict=True):
                weights[k] *= np.pad(column_table(lists, 1, k)[:, 0], (0, k))[photons]
        for block in blocks_of(len(members), len(weights[k])):
            rows = experiment.isometry[modes[members[block, None], places[block]]]
            backwards = np.ascontiguousarray(rows.swapaxes(1, 2))
            probabilities[members[block]] = interfere(engine, backwards, partition) @ weights[k]
    return probabilities
