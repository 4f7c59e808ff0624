"""Finds the stages at which each term of a superposition interferes in a trial, and its weight.

A trial has drawn one term, lost some of its photons, and shuffled the others. At stage k a term of
the same photon number is *live* if it contains the lost photons and those after the k-th. Its other
k photons are its *rest*. A term that is live stays so, and its rest gains each stage's new photon.

Terms are handled as sets of *slots*. A column has a slot for each photon that any term puts there,
and a term with t photons in it holds the first t. The rest always holds the last of those.

Terms that differ in one photon can be *merged*. A permanent is linear in each column, so they add
up to one term in which that photon enters a combination of their columns. The merged term is live
from the stage at which all of them are, and then takes their place.
"""

from __future__ import annotations

import collections
from typing import NamedTuple

import numpy as np

from .._base.limits import MAX_PHOTONS
from .._base.types import Complexes, Floats, Indices, Ints
from .._model.superposed_source import SuperposedSource, photons_of_terms
from .._sums.repeats import LOG_FACTORIALS, label_modes

_PHOTON_BITS = MAX_PHOTONS.bit_length()
_MOST_MERGED_TERMS = 512  # each merged term adds a column, which every later draw multiplies
_MOST_MERGED_PHOTONS = 64  # finding the terms takes n^2 steps for each


class LiveTerms(NamedTuple):
    """The *pairs* of a trial and a term that it needs. Each trial has n survivors.

    Attributes:
        trials: (pairs,), the index of the trial, ascending.
        first_stages: (pairs,), the first stage at which the term is live. It is 0 for the term
            that was drawn.
        last_stages: (pairs,), n, or the stage after which a merged term takes its place.
        columns: (pairs, n), those of `TermSlots.matrices`, counted through all of them. At a stage
            k at which the term is live, the first k are its rest.
        phases: (pairs,), the phase of the term's amplitude.
        log_weights: (pairs, n). At that stage, entry k - 1 is the log of the modulus by which the
            permanent of the rest is multiplied.
    """

    trials: Indices
    first_stages: Indices
    last_stages: Indices
    columns: Ints
    phases: Complexes
    log_weights: Floats


class TermSlots:
    """The terms of a superposition as sets of slots.

    A live term t with the rest r has the weight c_t sqrt(t!) prod_j p_j^(r_j / 2) / r!, where c_t
    is its amplitude and p_j the survival in column j. The scales of the columns are divided out.

    Args:
        source: draws each trial's term and its survivors.
        matrix: `Interferometer.matrix`.
        merges: whether terms may be merged. That adds columns, of which no sweep knows.

    Attributes:
        matrices: (matrices, columns, rows), the columns of each matrix, and then the merged ones.
        log_scales: (terms,), the log of the factor by which the scaled matrix's Per / sqrt(mu)
            differs from the amplitudes of each of the source's terms alone.
        numbers_per_trial: about the most that a trial holds in its `LiveTerms`, and to find them.
    """

    def __init__(self, source: SuperposedSource, matrix: Complexes, merges: bool) -> None:
        self.source = source
        terms, c = source.states.shape
        is_small = terms <= _MOST_MERGED_TERMS and len(source.columns.T) <= _MOST_MERGED_PHOTONS
        groups = _mergeable(source.states) if merges and is_small else []
        states = np.pad(source.states, (0, len(groups)))
        # The term that takes the place of each one. The index -1 is for none.
        self._merged_into = np.full(len(states), -1)
        coefficients = np.zeros((len(groups), c), np.complex128)
        for index, (members, own_columns) in enumerate(groups):
            self._merged_into[members] = terms + index
            states[terms + index] = states[members[0]]
            states[terms + index, [own_columns[0], c + index]] = 0, 1
            coefficients[index, own_columns] = source.amplitudes[members]
        most = states.max(axis=0)
        log_column_scales = -LOG_FACTORIALS[most] / (2 * most)  # those of `scaled_for_bunching`

        # A merged column gets the norm 1, and the light that enters it counts as its survival.
        entering = coefficients * np.sqrt(source.survival)[:, None]
        light = (abs(entering) ** 2).sum(axis=2)
        entering *= np.exp(-log_column_scales[:c]) / np.sqrt(light.clip(1e-300))[:, :, None]
        own = matrix.T.reshape(*source.survival.shape, len(matrix))
        self.matrices: Complexes = np.concatenate([own, entering @ own], axis=1)
        with np.errstate(divide="ignore"):
            log_survival = np.log(np.hstack([source.survival, light]))
        self._log_of_columns = (log_survival / 2 - log_column_scales).ravel()

        self._columns, present = photons_of_terms(states)
        self._photons = present.sum(axis=1)
        self._first_slots = most.cumsum() - most
        ranks = np.arange(present.shape[1]) - label_modes(self._columns)
        # Shorter terms are padded with one more slot, which all terms hold.
        self._slots = np.where(present, self._first_slots[self._columns] + ranks, most.sum())
        self._lacks = np.ones((most.sum() + 1, len(states)), bool)
        self._lacks[self._slots, np.arange(len(states))[:, None]] = self._lacks[-1] = False
        self.numbers_per_trial = 2 * terms * present.shape[1] + len(self._lacks)

        amplitudes = np.append(source.amplitudes, np.ones(len(groups)))
        log_roots = LOG_FACTORIALS[states].sum(axis=1) / 2
        self.log_scales: Floats = (log_roots + states @ log_column_scales)[:terms]
        self._phases = np.exp(1j * np.angle(amplitudes))
        self._log_of_terms = np.log(np.abs(amplitudes)) + log_roots
        in_column = np.take_along_axis(states, self._columns, axis=1)
        self._log_of_photons = -np.log(np.where(present, in_column - ranks, 1))

    def live_terms(self, drawn: Indices, survivors: Ints) -> LiveTerms:
        """Returns the terms that some trials need.

        Args:
            drawn: (trials,), the term that each trial drew.
            survivors: (trials, n), the columns of its photons that survive, shuffled, with n > 0.
                Those of a stack are counted through all its matrices.
        """
        (count, n), width = survivors.shape, self._slots.shape[1]
        matrices, survivors = np.divmod(survivors, np.int32(self.source.states.shape[1]))
        stages = self._stages_of_slots(drawn, survivors)
        first = (self._photons[drawn, None] != self._photons) * np.int16(n + 1)
        for slots in self._slots[drawn].T:
            known_until = stages[np.arange(count), slots].astype(np.int16)
            np.maximum(first, self._lacks[slots] * known_until[:, None], out=first)
        last = np.where(self._merged_into < 0, np.int16(n), first[:, self._merged_into] - 1)
        trials, terms = np.nonzero(first <= last)

        # The photons that the drawn term lacks come first, and so the later ones find their places.
        own_stages = stages.take(self._slots[terms] + (trials * stages.shape[1])[:, None])
        keys = np.sort(own_stages << _PHOTON_BITS | np.arange(width, dtype=np.int32), axis=1)
        photons = (keys[:, :n] & (2**_PHOTON_BITS - 1)) + (terms * width)[:, None]
        columns = self._columns.take(photons) + matrices[trials, :1] * self.matrices.shape[1]
        logs = self._log_of_photons.take(photons) + self._log_of_columns.take(columns)
        logs[:, 0] += self._log_of_terms[terms]
        ends = first[trials, terms].astype(np.intp), last[trials, terms].astype(np.intp)
        return LiveTerms(trials, *ends, columns, self._phases[terms], logs.cumsum(axis=1))

    def _stages_of_slots(self, drawn: Indices, survivors: Ints) -> Ints:
        """Returns (trials, slots + 1): the stage that adds the photon in each slot.

        It is n + 1 for a lost photon and for the padding, and 0 where the drawn term has none.
        """
        count, n = survivors.shape
        trials = np.arange(count)[:, None]
        stages = np.zeros((count, len(self._lacks)), np.int32)
        stages[trials, self._slots[drawn]] = n + 1
        order = np.argsort(survivors, axis=1, kind="stable")
        columns = np.take_along_axis(survivors, order, axis=1)
        from_last = np.arange(n) - label_modes(columns)
        last_slots = self._first_slots[columns] + self.source.states[drawn[:, None], columns] - 1
        stages[trials, last_slots - from_last] = order + 1
        return stages


def _mergeable(states: Ints) -> list[tuple[list[int], list[int]]]:
    """Returns disjoint groups of terms that are equal but for one photon, with its column in each.

    That photon must be alone in its column, so that the terms' weights keep their ratios.
    """
    columns, present = photons_of_terms(states)
    candidates = collections.defaultdict(list)
    for term, (own, photons) in enumerate(zip(columns.tolist(), present.sum(axis=1), strict=True)):
        for i, column in enumerate(own[:photons]):
            if states[term, column] == 1:
                candidates[(*own[:i], *own[i + 1 : photons])].append((term, column))
    groups = []
    taken: set[int] = set()
    for candidate in sorted(candidates.values(), key=len, reverse=True):
        free = {term: column for term, column in candidate if term not in taken}
        if len(free) > 1:
            groups.append((list(free), list(free.values())))
            taken.update(free)
    return groups
