"""Draws the term of a superposition that each trial starts from, and the photons that survive."""

from __future__ import annotations

import functools

import numpy as np

from .._base.memory import check_fits
from .._base.stream import Draws, Purpose, pick_in_rows
from .._base.types import Floats, Indices, Ints, Mask
from .coincidences import AllowedTotals
from .detection import Detection
from .experiment import Experiment
from .features import check_supported, feature_set
from .sources import SAMPLING, Photons

_SUPERPOSED_SOURCE_FEATURES = feature_set("superposition lossy transmittance")


def photons_of_terms(states: Ints) -> tuple[Ints, Mask]:
    """Lists the photons of some Fock states, (terms, c).

    Returns:
        Two arrays (terms, most photons): each photon's column, ascending, and then 0; and whether
            there is a photon in that place.
    """
    photons = states.sum(axis=1)
    present = np.arange(photons.max()) < photons[:, None]
    columns = np.zeros(present.shape, np.int32)
    terms, occupied = np.nonzero(states)
    columns[present] = occupied.repeat(states[terms, occupied])
    return columns, present


class SuperposedSource:
    """An experiment's superposed input, with all the loss that comes before the isometry.

    It stands in place of `Sources` and `Coincidences`. A trial's term only starts its chain of
    draws: all the terms that could have lost the same photons still interfere.

    Attributes:
        states: (terms, c), the photons of each term in each occupied column.
        amplitudes: (terms,).
        weights: (terms,), their squared moduli.
        columns, present: the result of `photons_of_terms`.
        survival: (matrices, c), the probability that a photon enters the isometry.
        totals: if only the trials with enough photons are run, what draws their totals.
    """

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        check_supported(experiment.settings.source_features, _SUPERPOSED_SOURCE_FEATURES, SAMPLING)
        self.states, self.amplitudes = experiment.terms
        self.weights: Floats = np.abs(self.amplitudes) ** 2
        self.columns, self.present = photons_of_terms(self.states)
        shape = len(experiment.indices), self.states.shape[1]
        self.survival: Floats = np.broadcast_to(experiment.survival, shape)
        self.totals: AllowedTotals | None = None
        self._detection = detection

    @staticmethod
    def of(experiment: Experiment, detection: Detection) -> SuperposedSource:
        """Returns the source that runs only trials with enough photons, if ``detected`` asks."""
        if experiment.settings.postselect.detected is not None and detection.selective:
            return ConditionedSource(experiment, detection)
        return SuperposedSource(experiment, detection)

    @functools.cached_property
    def survivor_distribution(self) -> Floats:
        """Entry a is the probability that a photons survive, in a trial that is run.

        In a stack, each column counts with its least loss.
        """
        survival = self.survival.max(axis=0)[self.columns] * self.present
        by_term = np.zeros((len(survival), 1 + survival.shape[1]))
        by_term[:, 0] = 1
        for probability in survival.T[:, :, None]:
            kept = by_term[:, :-1] * probability
            by_term[:, :-1] -= kept
            by_term[:, 1:] += kept
        distribution: Floats = self.weights @ by_term
        return distribution

    def terms_of(self, draws: Draws, survivors: Ints | int) -> Indices:
        """Returns the terms that `fire` draws for some trials, in which so many photons survive."""
        running = self.weights.cumsum()
        uniforms = draws.uniforms(Purpose.SUPERPOSITION, 1)[:, 0]
        return np.searchsorted(running / running[-1], uniforms, side="right")

    def fire(self, draws: Draws, matrices: Ints | None) -> tuple[Photons, Ints]:
        """Returns the photons of each trial's term, as so many sources, and the dark counts' modes.

        For a stack, `matrices` (trials,) says which of its matrices each trial goes through.
        """
        terms = self.terms_of(draws, 0)
        columns, common = self._columns_of(terms, matrices), None
        if (self.survival < 1).any():
            uniforms = draws.uniforms(Purpose.SUPERPOSITION, 1 + columns.shape[1])[:, 1:]
            common = self.present[terms] & (uniforms < self.survival.take(columns))
        elif not self.present.all():
            common = self.present[terms]
        return Photons(columns, common), self._detection.dark_counts(draws)

    def _columns_of(self, terms: Indices, matrices: Ints | None) -> Ints:
        """Returns the `columns` of each trial's term, counted through all the matrices."""
        if matrices is None:
            return self.columns[terms]
        return self.columns[terms] + (matrices * np.int32(self.states.shape[1]))[:, None]


class ConditionedSource(SuperposedSource):
    """Draws the number of survivors first, and then the term and the survivors themselves.

    The matrices of a stack must have the same `survival`.
    """

    totals: AllowedTotals

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        super().__init__(experiment, detection)
        terms, n = self.columns.shape
        what = "the table for detected, with so many terms,"
        check_fits(8 * terms * (n + 2) ** 2, what, "use min_photons")
        survival = (self.survival[0, self.columns] * self.present).T[:, :, None]
        with np.errstate(divide="ignore"):
            self._log_kept, log_lost = np.log(survival), np.log1p(-survival)
        # [i, t, 1 + a]: the log-probability that a of term t's photons from the i-th on survive.
        self._logs = logs = np.full((n + 1, terms, n + 2), -np.inf)
        logs[n, :, 1] = 0
        for i in reversed(range(n)):
            kept, lost = self._log_kept[i] + logs[i + 1, :, :-1], log_lost[i] + logs[i + 1, :, 1:]
            logs[i, :, 1:] = np.logaddexp(kept, lost)

        log_weights = 2 * np.log(np.abs(self.amplitudes))
        running = np.logaddexp.accumulate(logs[0, :, 1:].T + log_weights, axis=1)
        self.totals = AllowedTotals(experiment, detection, running[:, -1])
        self._boundaries = np.exp(running - np.nan_to_num(running[:, -1:]))
        self.survivor_distribution = self.totals.photon_distribution

    def terms_of(self, draws: Draws, survivors: Ints | int) -> Indices:
        uniforms = draws.uniforms(Purpose.SUPERPOSITION, 1)[:, 0]
        return pick_in_rows(self._boundaries, survivors, uniforms)

    def fire(self, draws: Draws, matrices: Ints | None) -> tuple[Photons, Ints]:
        for_totals = draws.uniforms(Purpose.COINCIDENCES, 1 + self.totals.most_dark).T
        needed, dark_modes = self.totals.draw_totals(for_totals[0], for_totals[1:])
        terms = self.terms_of(draws, needed.astype(np.int32))
        uniforms = draws.uniforms(Purpose.SUPERPOSITION, 1 + self.columns.shape[1])[:, 1:]
        common = np.empty(uniforms.shape, bool)
        for i, log_kept in enumerate(self._log_kept[:, :, 0]):
            logs = log_kept[terms] + self._logs[i + 1, terms, needed]
            common[:, i] = uniforms[:, i] < np.exp(logs - self._logs[i, terms, 1 + needed])
            needed -= common[:, i]
        return Photons(self._columns_of(terms, matrices), common), dark_modes
