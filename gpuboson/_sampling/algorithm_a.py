"""Algorithm A of Clifford and Clifford (2017), as the paper gives it.

It draws each photon from a marginal distribution, which is a sum over subsets of the input photons
(Lemma 1). That takes O(m n 3^n) time. It shares no stage logic with Algorithm B, and so serves as
an independent check of it.

The short names are the paper's: r lists the modes drawn so far, w has the weights of the next draw,
and alpha lists the photons' input columns.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.stream import Draws, Purpose
from .._base.types import Floats, Ints, ProgressCallback
from .._engines.batch_data import ConsecutiveShots, FinishedShots
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._engines.trial_plans import TrialPlan
from .._sums.methods import Methods
from .._sums.plan import suits_table, table_work
from .algorithm import Algorithm, EarlyStops, SampledTrials
from .interferometer import Interferometer

_MOST_PHOTONS = 20
_ENTRIES_PER_CALL = 2**20  # matrix entries in the stack of permanents that one call computes
_MOST_CACHED_WEIGHTS = 2**22


class _AlgorithmAPlan(TrialPlan):
    """The cost of trials of up to `photons` photons in an interferometer with `modes` rows."""

    def __init__(self, modes: int, photons: int) -> None:
        self._modes = modes
        self.work = self.shot_work(photons)
        if not suits_table(photons):  # for smaller permanents, the host is faster than a GPU
            self.work_without_sweep = self.work

    def shot_work(self, photons: int) -> float:
        work_per_mode = (math.comb(photons, k) * table_work(k) for k in range(1, photons + 1))
        return 1 + self._modes * sum(work_per_mode)


class AlgorithmA(Algorithm[TrialPlan]):
    """Draws the photons' modes one at a time, with one uniform for each photon."""

    @staticmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> TrialPlan:
        n = interferometer.supply.sources
        if n > _MOST_PHOTONS:
            raise InputError(
                f"Algorithm A takes m n 3^n steps, so it is limited to {_MOST_PHOTONS} photons, "
                f"but input_state has {n}; use gpuboson.sample."
            )
        return _AlgorithmAPlan(len(interferometer.isometry), n)

    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        uniforms = draws.uniforms(Purpose.STAGES, columns.shape[1])
        return SampledTrials(np.arange(len(columns)), *self._shots(columns, uniforms, on_progress))

    def sample_fixed_input(
        self, columns: Ints, shots: ConsecutiveShots, on_progress: ProgressCallback = no_progress
    ) -> FinishedShots:
        """Takes its uniforms from NumPy's default generator, and not from the job's stream.

        Every release has done so for ideal shots by Algorithm A, and a seed must keep its shots.
        """
        shape = len(shots.numbers), len(columns)
        bits = np.random.PCG64(shots.seed)
        bits.advance(shots.numbers.start * len(columns))
        uniforms = np.random.Generator(bits).random(shape)
        return self._shots(np.broadcast_to(columns, shape), uniforms, on_progress)

    def _shots(
        self, columns: Ints, uniforms: Floats, on_progress: ProgressCallback
    ) -> FinishedShots:
        """Returns the shots whose photons have these `columns` and `uniforms`, both (shots, n)."""
        modes = np.empty(columns.shape, np.int32)
        probabilities = np.ones(len(columns))
        cache_size = _MOST_CACHED_WEIGHTS // len(self.interferometer.isometry)
        weights = functools.lru_cache(cache_size)(self._weights)
        for shot in range(len(columns)):
            alpha = tuple(columns[shot].tolist())
            r: list[int] = []
            for u in uniforms[shot]:
                w = weights(alpha, tuple(sorted(r)))
                cumulative = np.cumsum(w)
                r.append(int(np.searchsorted(cumulative, u * cumulative[-1], side="right")))
            modes[shot] = sorted(r)
            if r:
                probabilities[shot] = w[r[-1]] / _mu(r)
            on_progress((shot + 1) / len(columns))
        return FinishedShots(modes, probabilities)

    def _weights(self, alpha: tuple[int, ...], r: tuple[int, ...]) -> Floats:
        """Returns the weights (m,) of the next photon's mode, given the modes `r` drawn so far.

        The weight of mode i is the sum of |Per A^c_(r, i)|^2 / mu(c) over all choices c of len(r) +
        1 photons from the input columns `alpha`.
        """
        a = self.interferometer.isometry
        m, k = len(a), len(r) + 1
        selector = EngineSelector.of(self.engine)
        w = np.zeros(m)
        rows = np.column_stack([np.tile(np.array(r, int), (m, 1)), np.arange(m)])
        combinations = itertools.combinations(alpha, k)
        subsets_per_call = 1 + _ENTRIES_PER_CALL // (m * k * k)
        while subsets := list(itertools.islice(combinations, subsets_per_call)):
            mu = np.array([_mu(c) for c in subsets], float)
            submatrices = a[rows[:, None, :, None], np.array(subsets)[None, :, None, :]]
            stack = np.ascontiguousarray(submatrices).reshape(-1, k, k)
            permanents = sum_stack(selector, stack, no_progress).plain()
            w += (np.abs(permanents.reshape(m, -1)) ** 2 / mu).sum(axis=1)
        return w


def _mu(modes: Iterable[int]) -> int:
    """Returns the paper's mu: the product of the factorials of the occupations."""
    return math.prod(map(math.factorial, collections.Counter(modes).values()))
