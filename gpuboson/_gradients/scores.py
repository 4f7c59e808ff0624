"""The score of a trial: the gradient of the log of the probability of all that its photons did.

That is which photons interfered, and where each photon landed. Detectors, dark counts and
post-selection act later and do not depend on the matrix, so they add nothing. The interfering
photons have the probability |Per|^2, and each distinguishable one the probability |a_ij|^2.

With loss, let B be the device's amplitudes from the sources to the detectors. The sampler extends B
to an isometry by rows F with F^H F = N = I - B^H B: its loss modes, and one row for the loss at
each input. A change dB must change those rows too, and dF = F Y / 2 does so, where Y is the
Hermitian solution of N Y + Y N = 2 dN. Where N is singular, that leaves out any dN which would make
lossless light lossy. Such a change is physical in only one direction.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.binomial import thinned
from .._base.progress import split_progress
from .._base.types import Complexes, Floats, Ints, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._engines.transition_gradients import transition_gradients
from .._exact.stacks import progress_of
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.overlaps import internal_states
from .._model.sources import NOWHERE, SourceCounts, one_by_one
from .._model.surviving import surviving_table
from .._sampling.interferometer import Interferometer
from .._sampling.trials import Trials
from .amplitude import add_to_entries
from .generating import loss_factors

SCORE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
    "photon_numbers",
)
_NO_LOSS = 1e-9  # a smaller eigenvalue of N is taken for 0
# A loss is unseen if the shots show it fewer times than this, unless it is large enough to show
# soon in the batches of any training.
_LEAST_LOSS_EVENTS, _ORDINARY_LOSS = 10, 0.005
_BLOCK_ENTRIES = 2**22  # shots are taken in blocks of this many pairs of photons


def has_unseen_loss(experiment: Experiment, shots: int) -> bool:
    """Whether any matrix has a state of its inputs whose loss hardly any of the shots shows."""
    losses = np.linalg.eigvalsh(_loss_gram(_transfer(experiment.as_stack())))
    return bool((losses < min(_LEAST_LOSS_EVENTS / shots, _ORDINARY_LOSS)).any())


def _transfer(stack: Experiment) -> Complexes:
    """Returns B, (matrices, m, c)."""
    transfer: Complexes = stack.occupied * loss_factors(stack)
    return transfer


def _loss_gram(transfer: Complexes) -> Complexes:
    """Returns N."""
    gram: Complexes = np.eye(transfer.shape[2]) - transfer.conj().swapaxes(1, 2) @ transfer
    return gram


class _Sums:
    """Weighted sums over the trials of some matrices. `shape` is (matrices, rows, c).

    Attributes:
        by_entry: (matrices, rows, c), of d log Per / dV, for the interferometer's isometry V.
        landed: (matrices, m + 1, c), of the distinguishable photons of each column in each mode.
            The last row has those that were lost.
        absent: (matrices, c), of the photons in the common state that were lost at each input.
        exchanges: (matrices, c, c). Entry (j, l) has those of input j, each times the ratio by
            which Per changes if it takes the place of a photon of input l.
    """

    def __init__(self, shape: tuple[int, ...], modes: int) -> None:
        matrices, _, c = shape
        self.by_entry = np.zeros(shape, np.complex128)
        self.landed = np.zeros((matrices, modes + 1, c))
        self.absent = np.zeros((matrices, c))
        self.exchanges = np.zeros((matrices, c, c), np.complex128)


class Scores:
    """Sums the scores of one job's trials.

    Args:
        experiment: what the job simulates: one matrix, or consecutive matrices of a stack.
        interferometer: what its interfering photons go through.

    Attributes:
        matrices: the indices of those matrices in the caller's stack.
    """

    def __init__(self, experiment: Experiment, interferometer: Interferometer) -> None:
        self._experiment = experiment
        self.matrices = experiment.indices
        self._shape = len(self.matrices), experiment.modes, len(experiment.occupations)
        self._wide_isometry = interferometer.isometry
        self._output_rows = interferometer.output_rows
        # Along unitary directions, a loss that is the same for all outputs does not change.
        self._loss_varies = not experiment.has_uniform_loss

    def weighted_sums(
        self,
        trials: Trials,
        weights: Floats,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Returns (matrices, m, c): the weighted sums of the scores by the occupied columns.

        Args:
            trials: with their paths: the S trials of each matrix in turn.
            weights: (matrices, S).
            selector: picks the engine.
            on_progress: is called with the fraction that is done.
        """
        count, m, c = self._shape
        n = self._experiment.photons
        if not n:
            return np.zeros(self._shape, np.complex128)
        isometry = np.ascontiguousarray(self._wide_isometry.reshape(-1, count, c).swapaxes(0, 1))
        sums = _Sums(isometry.shape, m)
        (used,) = np.nonzero(weights.ravel())
        assert trials.rows is not None
        size = max(1, _BLOCK_ENTRIES // max(n, trials.rows.shape[1]) ** 2)
        for start in range(0, len(used), size):
            block = slice(start, min(start + size, len(used)))
            chosen, block_progress = used[block], progress_of(on_progress, block, len(used))
            self._add(
                sums, isometry, trials.take(chosen), weights.flat[chosen], selector, block_progress
            )
        return self._gradient(sums, isometry)

    def _add(
        self,
        sums: _Sums,
        isometry: Complexes,
        trials: Trials,
        weights: Floats,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> None:
        """Adds some trials to the sums."""
        assert trials.rows is not None
        assert trials.columns is not None
        _, rows_each, c = isometry.shape
        common = np.ones(trials.columns.shape, bool) if trials.common is None else trials.common
        absent = self._add_lone_photons(sums, trials, common, weights)
        owners, columns = np.divmod(trials.columns, np.int32(c))

        tall = isometry.reshape(-1, c)
        places, is_taken = one_by_one(columns, common)
        sizes = np.count_nonzero(is_taken, axis=1)
        numbers = np.unique(sizes[sizes > 0]).tolist()
        works = (np.count_nonzero(sizes == k) * 2.0**k for k in numbers)
        for k, group_progress in zip(numbers, split_progress(on_progress, works), strict=True):
            (group,) = np.nonzero(sizes == k)
            rows = (trials.rows[group, :k] + owners[group, :1] * rows_each).astype(np.int32)
            present = places[group][is_taken[group]].reshape(-1, k)
            for part, values, scores in transition_gradients(
                selector, tall, rows, present, group_progress
            ):
                shots = group[part]
                scores *= (weights[shots] / values)[:, None, None]
                add_to_entries(sums.by_entry.reshape(-1, c), rows[part], present[part], scores)
                if absent is None or not absent[shots].any():
                    continue
                # The factor for bunching makes up for the photons of that input which did enter.
                entered = (columns[shots, :, None] == present[part, None]).sum(axis=2)
                ratios = tall[rows[part, None], columns[shots, :, None]] @ scores
                ratios *= (absent[shots] / (1 + entered))[:, :, None]
                total = sums.exchanges.reshape(-1, c)
                add_to_entries(total, trials.columns[shots], present[part], ratios)

    def _add_lone_photons(
        self, sums: _Sums, trials: Trials, common: SourceCounts, weights: Floats
    ) -> Floats | None:
        """Adds the photons that do not interfere: the distinguishable ones, and those lost early.

        Returns:
            (trials, n), the mean number of a source's photons in the common state that were lost at
            the input. It is None if the loss needs no gradient.
        """
        columns, landed, counts = trials.columns, trials.landed, trials.distinguishable
        if columns is None or landed is None:
            return None
        (_, m, c), n = self._shape, columns.shape[1]
        entered = landed != NOWHERE
        shots, slots = np.nonzero(entered)
        sources = columns[shots, slots % n] if counts is None else columns.repeat(counts.ravel())
        owners, own_columns = np.divmod(sources, c)
        places = owners, np.minimum(landed[entered], m), own_columns
        np.add.at(sums.landed, places, weights[shots])
        if not self._loss_varies:
            return None

        p_common = math.sqrt(self._experiment.settings.noise.indistinguishability)
        absent: Floats
        if counts is None:
            second = entered[:, n:] if entered.shape[1] > n else np.zeros(common.shape, bool)
            lost_first, lost_second = self._lost_at_inputs(columns, common | entered[:, :n], second)
            absent = lost_first * p_common
            lone = lost_first - absent + lost_second
        else:  # any photon that entered shows the state of all its source's photons
            lost = self._lost_of_several(columns, common + counts)
            absent = lost * np.where(common + counts > 0, common > 0, p_common)
            lone = lost - absent
        sums.absent += self._by_column(columns, absent * weights[:, None])
        sums.landed[:, m] += self._by_column(columns, lone * weights[:, None])
        return absent

    def _by_column(self, columns: Ints, values: Floats) -> Floats:
        """Returns (matrices, c): the total of the values that belong to each column."""
        count, _, c = self._shape
        totals = np.bincount(columns.ravel(), values.ravel(), count * c)
        return totals.reshape(count, c).astype(float)

    def _survival(self) -> Floats:
        """Returns (matrices, c): the probability that a photon passes the loss at its input."""
        return np.broadcast_to(self._experiment.survival, self._shape[::2])

    def _lost_at_inputs(self, columns: Ints, first: Mask, second: Mask) -> tuple[Floats, Floats]:
        """Returns the probabilities that each source's first and second photon were lost there.

        A trial shows only whether they entered, as `first` and `second` say, (trials, n).
        """
        noise = self._experiment.settings.noise
        lost = 1 - self._survival().ravel()[columns]
        single = noise.brightness - noise._pair_probability
        # Given the first photon, these are the odds of a lost second one, and of none that enters.
        pair = noise._pair_probability * lost
        emitted = single + pair
        unseen = np.where(first, emitted, 1 - noise.brightness + emitted * lost).clip(1e-300)
        lost_first = np.where(second, 1, emitted * lost / unseen) * ~first
        return lost_first, pair * np.where(first, 1, lost) / unseen * ~second

    def _lost_of_several(self, columns: Ints, entered: SourceCounts) -> Floats:
        """Returns the mean photons that each source with ``photon_numbers`` lost at its input.

        A trial shows only how many `entered`, (trials, n).
        """
        matrices, sources = np.divmod(columns, self._shape[2])
        if not self._experiment.settings.scattershot:
            sources = np.arange(columns.shape[1], dtype=np.int32)
        means: Floats = self._mean_losses[matrices, sources, entered]
        return means

    @functools.cached_property
    def _mean_losses(self) -> Floats:
        """(matrices, sources, most + 1): a source's mean lost photons, if so many entered."""
        experiment, emitted = self._experiment, self._experiment.photon_numbers
        assert emitted is not None
        survival = self._survival()[:, experiment.photon_columns]
        # One of the k photons is singled out and lost, and the other k - 1 fare as usual.
        others = np.roll(emitted * np.arange(emitted.shape[1]), -1, axis=1)
        lost = (1 - survival)[..., None] * thinned(others, survival)
        return _divided(lost, surviving_table(experiment, self._survival()))

    def _gradient(self, sums: _Sums, isometry: Complexes) -> Complexes:
        """Turns the sums into the gradient by the occupied columns."""
        stack, (count, m, c) = self._experiment.as_stack(), self._shape
        roots = np.sqrt(self._survival())[:, None]
        inverse_roots = _divided(np.ones(roots.shape), roots)
        by_outputs, by_loss_modes = np.split(sums.by_entry * inverse_roots, [self._output_rows], 1)
        overlaps = np.ones((c, c), np.complex128)
        if stack.overlaps is not None:
            overlaps, states = stack.overlaps, internal_states(stack.overlaps)
            by_outputs = (by_outputs.reshape(count, m, len(states), c) * states).sum(axis=2)
        transfer = self._experiment.isometry[..., :m, :] * roots
        gradient = 2 * (by_outputs + _divided(sums.landed[:, :m], transfer)).conj()

        if self._loss_varies:
            # The log changes by the sum over j and l of Y[j, l] slopes[j, l].
            slopes = sums.exchanges * roots.swapaxes(1, 2) * inverse_roots
            slopes[:, np.arange(c), np.arange(c)] = sums.absent
            slopes += (isometry[:, self._output_rows :] * roots).swapaxes(1, 2) @ by_loss_modes
            gram = _loss_gram(transfer)
            by_gram = _solve_lyapunov(gram * overlaps, slopes.swapaxes(1, 2)) * overlaps.T
            lost = gram.diagonal(axis1=1, axis2=2).real
            by_gram[:, np.arange(c), np.arange(c)] += _divided(sums.landed[:, m], lost, _NO_LOSS)
            gradient -= 2 * transfer @ by_gram
        by_columns: Complexes = gradient * loss_factors(stack)
        return by_columns


def _solve_lyapunov(gram: Complexes, matrices: Complexes) -> Complexes:
    """Returns each Hermitian X with N X + X N = M + M^H, which is 0 on the null space of N."""
    values, vectors = np.linalg.eigh(gram)
    adjoints = vectors.conj().swapaxes(1, 2)
    turned = adjoints @ (matrices + matrices.conj().swapaxes(1, 2)) @ vectors
    solutions: Complexes = (
        vectors @ _divided(turned, values[:, None] + values[:, :, None], _NO_LOSS) @ adjoints
    )
    return solutions


def _divided(values: NDArray[Any], divisors: NDArray[Any], least: float = 0) -> NDArray[Any]:
    """Returns the quotients, with 0 where a divisor's modulus is not above `least`."""
    quotients: NDArray[Any] = values / np.where(np.abs(divisors) > least, divisors, np.inf)
    return quotients
