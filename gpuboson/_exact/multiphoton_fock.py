"""The full distribution of sources of several identical photons, over all Fock states."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._base.limits import MAX_PHOTONS
from .._base.memory import memory_bytes
from .._base.progress import no_progress
from .._base.types import Floats, ProgressCallback
from .._model.features import Features
from .._model.stack import blocks_of
from .._sums.fock import layer_size
from .fock_basis import MatrixBlock, RoundingFilter, add_up_at, interfere
from .fock_distribution import FockMethod, count_outcomes, interfering_rows
from .fock_mixture import InterferenceMixture
from .multiphoton import MULTIPHOTON_FEATURES, CutExperiment, Inputs, by_partition, survivors

# The measured work of one update of an amplitude, and of each mode of each listed outcome.
_STEP_WORK, _LIST_WORK = 3, 200


def multiphoton_fock_work(experiment: CutExperiment) -> float:
    """Returns the work of `MultiphotonFock` for one matrix, or infinity if it would not fit."""
    m, rows, cut = experiment.modes, interfering_rows(experiment), experiment.cut
    outcomes, states = count_outcomes(experiment), layer_size(m + 1, cut)
    most = memory_bytes() // 2
    if cut > MAX_PHOTONS or outcomes * (24 * m + 200) > most:
        return math.inf
    inputs = Inputs(experiment, survivors(experiment), cut)
    sizes, c = inputs.sizes(only_possible=True).tolist(), len(inputs.most)
    if (pure_states := layer_size(rows, min(cut, int(inputs.most.sum())))) * 64 > most:
        return math.inf
    if 32 * inputs.most_kinds * states + 24 * c * inputs.sizes().sum() > most:
        return math.inf
    steps: float = rows * sum(
        size * layer_size(rows + 1, k) for k, size in enumerate(sizes) if size
    )
    steps += (2 * m * inputs.distinguishable_steps + inputs.most_kinds) * states
    return float(_STEP_WORK * steps + _LIST_WORK * (m * outcomes + pure_states + c * sum(sizes)))


class MultiphotonFock(FockMethod):
    """Does `FockMethod` for one matrix and the inputs up to a `CutExperiment`'s cut."""

    @property
    def features(self) -> Features:
        return MULTIPHOTON_FEATURES

    def probabilities(
        self,
        block: MatrixBlock,
        rounding_filter: RoundingFilter | None = None,
        on_progress: ProgressCallback = no_progress,
    ) -> Floats:
        mixture = _Mixture(block, self._basis, self._engine, rounding_filter, {})
        return self._list.probabilities(mixture.probabilities(on_progress))


class _Mixture(InterferenceMixture):
    """Takes the inputs of one total at a time, since there are too many to take them singly.

    Inputs that are permutations of each other make a stack of matrices with permuted columns.
    """

    def probabilities(self, on_progress: ProgressCallback) -> Floats:
        basis, cut, (isometry,) = self._basis, self._basis.photons, self._interfering
        inputs = Inputs(self._experiment, survivors(self._experiment), cut)
        by_kind = np.zeros((inputs.weights[0].shape[0], basis.size(cut)))
        rounding_filter = self._filter_of_stack if self._rounding_filter else None
        sizes = inputs.sizes(only_possible=True).tolist()
        works = [size and size * layer_size(len(isometry), k) for k, size in enumerate(sizes)]
        done = 0
        for total, (layer, weights) in enumerate(zip(inputs.layers, inputs.weights, strict=True)):
            if not len(possible := np.flatnonzero(weights.data)):
                continue
            places, states = self._arrivals(total), layer_size(len(isometry), total)
            self._arrival_indices.clear()
            for partition, members, columns in by_partition(layer[possible]):
                for block in blocks_of(len(members), states, wanted=len(members)):
                    stack = np.ascontiguousarray(isometry.T[columns[block]].swapaxes(1, 2))
                    found = interfere(self._engine, stack, partition, rounding_filter)
                    done += found.size
                    on_progress(done / sum(works))
                    chosen = possible[members[block]]
                    for kind in np.unique(kinds := weights.indices[chosen]).tolist():
                        mixed = (weights.data[chosen] * (kinds == kind)) @ found
                        if isinstance(places, slice):
                            by_kind[kind, places] += mixed
                        else:
                            size = basis.size(total)
                            by_kind[kind, :size] += add_up_at(places, mixed[None], size)[0]

        def add_photon(distributions: Floats, column: int) -> Floats:
            chances = self._destinations[column].repeat(len(distributions), axis=0)
            fewer = np.ascontiguousarray(distributions[:, : basis.size(cut - 1)])
            return self._engine.add_distinguishable(fewer, cut - 1, chances)

        return inputs.with_distinguishable(by_kind, add_photon)[None]

    def _filter_of_stack(
        self, probabilities: Floats, errors: Floats, bound: Callable[[], Floats]
    ) -> Floats:
        """Applies the rounding filter, to which all these inputs belong to one matrix."""
        assert self._rounding_filter
        filtered = self._rounding_filter(
            probabilities.reshape(1, -1), errors.reshape(1, -1), lambda: bound().reshape(1, -1)
        )
        return filtered.reshape(probabilities.shape)
