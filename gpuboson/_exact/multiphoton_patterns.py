"""The probabilities of single patterns, for sources of several identical photons."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from .._base.limits import MAX_PHOTONS
from .._base.memory import memory_bytes
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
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
from .multiphoton import LEFT_OUT, Inputs, Total, by_partition, survivors
from .multiphoton_generating import MultiphotonTerms
from .pattern import PatternProbability
from .pattern_sum import PatternSum
from .report_conditions import ReportCondition

# With only these features, and no loss modes, an outcome has exactly the survivors.
_COUNTED_FEATURES = feature_set(
    "photon_numbers lossy transmittance indistinguishability",
    "efficiency collision_free min_photons heralds detected",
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
        if self._log_no_dark_counts == -math.inf:  # a mode that must be empty never is
            return found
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


class CountedOutcomes:
    """Computes outcomes of counting detectors, where photons are lost only at the inputs.

    An outcome's photons are sent backwards through the matrix, which gives at once its probability
    for each input of as many photons. If some may be distinguishable, that is done for each *part*
    of the outcome, and the distinguishable photons make up the rest.

    Args:
        experiment: one matrix.
        modes: the outcomes' sorted modes, padded with -1.
    """

    def __init__(self, experiment: Experiment, modes: Ints) -> None:
        self._experiment, self._modes = experiment, modes
        self._groups = list(by_partition(np.where(modes < 0, 0, run_lengths(modes))))
        self._cut = int(photons_of(modes).max(initial=0))
        self._has_parts = experiment.settings.noise.indistinguishability < 1

    @functools.cached_property
    def _inputs(self) -> Inputs:
        return Inputs(self._experiment, survivors(self._experiment), self._cut)

    @property
    def work(self) -> float:
        """The work of `probabilities`, or infinity if they cannot serve."""
        experiment, c = self._experiment, len(self._experiment.occupations)
        if (
            not experiment.settings.features <= _COUNTED_FEATURES
            or not c
            or self._cut > MAX_PHOTONS
        ):
            return math.inf
        states = fock.layer_size(c + 1, self._cut)
        if experiment.rows > experiment.modes or (80 + 8 * c) * states > memory_bytes() / 2:
            return math.inf
        inputs, steps = self._inputs, 10.0 * c * states
        for partition, members, _ in self._groups:
            each = self._backward_entries(partition) * c
            if self._has_parts:
                parts = math.prod(float(count + 1) for count in partition)
                if 32 * (parts * inputs.most_kinds + each / c) > memory_bytes() / 2:
                    return math.inf
                each += parts * (inputs.most_kinds + inputs.distinguishable_steps * len(partition))
            steps += len(members) * each
        return _AMPLITUDE_WORK * steps

    def _backward_entries(self, partition: tuple[int, ...]) -> float:
        """Returns about the amplitudes that an outcome and its parts have, over all the inputs."""
        c = len(self._experiment.occupations)
        parts = functools.reduce(np.convolve, [np.ones(s + 1) for s in partition], np.ones(1))
        least = 0 if self._has_parts else len(parts) - 1
        return float(sum(parts[k] * fock.layer_size(c + 1, k) for k in range(least, len(parts))))

    def probabilities(self, engine: HostEngine) -> Floats:
        """Returns the probability of each outcome, before post-selection."""
        probabilities, kinds = np.empty(len(self._modes)), self._inputs.weights[0].shape[0]
        for partition, members, places in self._groups:
            ranges = [range(0 if self._has_parts else s, s + 1) for s in partition]
            parts = np.array(list(itertools.product(*ranges)), np.intp)
            entries = int(self._backward_entries(partition)) + kinds * len(parts)
            for block in blocks_of(len(members), entries):
                rows = self._experiment.isometry[self._modes[members[block, None], places[block]]]
                probabilities[members[block]] = self._of_block(rows, parts, engine)
        return probabilities

    @functools.cached_property
    def _places(self) -> list[Indices]:
        """For each total, the place of each input among all the Fock states of as many photons."""
        return [fock.indices_of(layer.T) for layer in self._inputs.layers]

    def _of_block(self, rows: Complexes, parts: Indices, engine: HostEngine) -> Floats:
        """Returns (b,), given the `rows`, (b, v, c), of outcomes that have these `parts`."""
        (count, _, c), weights = rows.shape, self._inputs.weights
        by_kind = np.empty((weights[0].shape[0], count, len(parts)))
        for partition, members, places in by_partition(parts):
            total, size = sum(partition), count * len(members)
            backwards = rows[:, places].reshape(size, len(partition), c).swapaxes(1, 2)
            found = interfere(engine, np.ascontiguousarray(backwards), partition)
            mixed = weights[total] @ found[:, self._places[total]].T
            by_kind[:, :, members] = mixed.reshape(-1, count, len(members))
        lengths, intensities = (parts[-1] + 1).tolist(), np.abs(rows) ** 2

        def add_photon(values: Floats, column: int) -> Floats:
            raised = np.zeros_like(values)
            for mode, length in enumerate(lengths):
                shape = len(values), count, math.prod(lengths[:mode]), length, -1
                chances = intensities[:, mode, column, None, None, None]
                raised.reshape(shape)[:, :, :, 1:] += chances * values.reshape(shape)[:, :, :, :-1]
            return raised

        return self._inputs.with_distinguishable(by_kind, add_photon)[:, -1]
