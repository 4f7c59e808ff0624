"""Finds the stages at which each term of a superposition interferes in a trial, and its weight.

A trial has drawn one term, lost some of its photons, and shuffled the others. At stage k a term of
the same photon number is *live* if it contains the lost photons and those after the k-th. Its other
k photons are its *rest*. A term that is live stays so, and its rest gains each stage's new photon.

Terms are handled as sets of *slots*. A column has a slot for each photon that any term puts there,
and a term with t photons in it holds the first t. The rest always holds the last of those.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints
from .._model.superposed_source import SuperposedSource
from .._sums.repeats import LOG_FACTORIALS, label_modes
from .._sums.supply import PhotonSupply


class LiveTerms(NamedTuple):
    """The *pairs* of a trial and a term that is live by its last stage. Each has n survivors.

    Attributes:
        trials: (pairs,), the index of the trial, ascending.
        first_stages: (pairs,), the first stage at which the term is live. It is 0 for the term
            that was drawn.
        columns: (pairs, n). At a stage k at which the term is live, the first k are its rest.
        phases: (pairs,), the phase of the term's amplitude.
        log_weights: (pairs, n). At that stage, entry k - 1 is the log of the modulus by which the
            permanent of the rest is multiplied.
    """

    trials: Indices
    first_stages: Indices
    columns: Ints
    phases: Complexes
    log_weights: Floats


class TermSlots:
    """The terms of a superposition as sets of slots.

    A live term t with the rest r has the weight c_t sqrt(t!) prod_j p_j^(r_j / 2) / r!, where c_t
    is its amplitude and p_j the survival in column j. The scales of the columns are divided out.

    Attributes:
        source: draws each trial's term and its survivors.
        log_scales: (terms,), the log of the factor by which the scaled matrix's Per / sqrt(mu)
            differs from each term's own amplitudes.
        size: the number of slots.
    """

    def __init__(self, source: SuperposedSource) -> None:
        self.source = source
        states, columns, present = source.states, source.columns, source.present
        most = states.max(axis=0)
        self._first_slots = most.cumsum() - most
        self.size = int(most.sum())
        ranks = np.arange(columns.shape[1]) - label_modes(columns)
        # Shorter terms are padded with one more slot, which all terms hold.
        self._slots = np.where(present, self._first_slots[columns] + ranks, self.size)
        self._lacks = np.ones((self.size + 1, len(states)), bool)
        self._lacks[self._slots, np.arange(len(states))[:, None]] = self._lacks[-1] = False
        self._photons = present.sum(axis=1)

        log_column_scales = -LOG_FACTORIALS[most] / (2 * most)  # those of `scaled_for_bunching`
        log_roots = LOG_FACTORIALS[states].sum(axis=1) / 2
        self.log_scales: Floats = log_roots + states @ log_column_scales
        self._phases = np.exp(1j * np.angle(source.amplitudes))
        self._log_of_terms = np.log(np.abs(source.amplitudes)) + log_roots
        in_column = np.take_along_axis(states, columns, axis=1)
        self._log_of_photons = -np.log(np.where(present, in_column - ranks, 1))
        with np.errstate(divide="ignore"):
            self._log_of_columns = (np.log(source.survival) / 2 - log_column_scales).ravel()

    def supply(self) -> PhotonSupply:
        """Returns the photons that may interfere, as the plan of one term needs to know them."""
        distribution = self.source.survivor_distribution
        most = len(distribution) - 1
        mean = min(1.0, float(distribution @ np.arange(most + 1)) / max(1, most))
        highest = 1.0 if self.source.totals else float(self.source.survival.max(initial=0))
        states = self.source.states
        return PhotonSupply(states.max(axis=0), most, highest, mean, terms=states)

    def live_terms(self, drawn: Indices, survivors: Ints) -> LiveTerms:
        """Returns the terms that are live in some trials.

        Args:
            drawn: (trials,), the term that each trial drew.
            survivors: (trials, n), the columns of its photons that survive, shuffled, with n > 0.
                Those of a stack are counted through all its matrices.
        """
        n, width = survivors.shape[1], self._slots.shape[1]
        offsets = survivors[:, :1] - survivors[:, :1] % len(self._first_slots)
        stages = self._stages_of_slots(drawn, survivors - offsets)
        first_stages = np.zeros((len(drawn), len(self._slots)), np.int16)
        first_stages[self._photons[drawn, None] != self._photons] = n + 1
        for slots in self._slots[drawn].T:
            needed_until = stages[np.arange(len(drawn)), slots].astype(np.int16)
            np.maximum(first_stages, self._lacks[slots] * needed_until[:, None], out=first_stages)
        trials, terms = np.nonzero(first_stages <= n)

        # The photons that the drawn term lacks come first, and so the later ones find their places.
        own_stages = stages.take(self._slots[terms] + (trials * stages.shape[1])[:, None])
        keys = np.sort(own_stages * np.int32(width) + np.arange(width, dtype=np.int32), axis=1)
        photons = keys[:, :n] % np.int32(width) + (terms * width)[:, None]
        columns = self.source.columns.take(photons) + offsets[trials]
        logs = self._log_of_photons.take(photons) + self._log_of_columns.take(columns)
        logs[:, 0] += self._log_of_terms[terms]
        found = first_stages[trials, terms].astype(np.intp)
        return LiveTerms(trials, found, columns, self._phases[terms], logs.cumsum(axis=1))

    def _stages_of_slots(self, drawn: Indices, survivors: Ints) -> Ints:
        """Returns (trials, slots + 1): the stage that adds the photon in each slot.

        It is n + 1 for a lost photon and for the padding, and 0 where the drawn term has none.
        """
        count, n = survivors.shape
        trials = np.arange(count)[:, None]
        stages = np.zeros((count, self.size + 1), np.int32)
        stages[trials, self._slots[drawn]] = n + 1
        order = np.argsort(survivors, axis=1, kind="stable")
        columns = np.take_along_axis(survivors, order, axis=1)
        from_last = np.arange(n) - label_modes(columns)
        last_slots = self._first_slots[columns] + self.source.states[drawn[:, None], columns] - 1
        stages[trials, last_slots - from_last] = order + 1
        return stages
