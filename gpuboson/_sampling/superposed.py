"""Algorithm B for a superposition of Fock states.

Before stage k, a trial knows the modes of its first k - 1 photons and the input columns of all the
others. The stage forgets the column of photon k, and draws its mode. The weight of a mode is
therefore the squared modulus of a sum of permanents, over all the terms that have the columns that
are still known. live_terms.py finds those. While only one term has them, the stages are those of a
Fock state.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from .._base.binomial import NEVER
from .._base.errors import BackendError, InputError
from .._base.progress import no_progress, progress_between, split_progress
from .._base.stream import Draws
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._engines.batch_data import ShortTrials
from .._engines.numpy_engine import BLOCK, draw_in_levels, shuffle_columns
from .._engines.term_minors import BlockTermMinors, PairMinors, Pairs, TermMinors
from .._engines.trial_plans import StagePlans
from .._engines.workload import PLAIN, Handling, Workload
from .._model.detection import row_counts
from .._sums.methods import Methods
from .._sums.plan import ShotPlan
from .._sums.shot_planner import ShotPlanner
from .algorithm import EarlyStops, SampledTrials
from .algorithm_b import NO_SWAP, STAGES_BEFORE_POSTSELECTION, AlgorithmB
from .interferometer import Interferometer
from .live_terms import LiveTerms, TermSlots

_MOST_NUMBERS = 2**21  # that the trials of one batch hold, if all their terms are live
_MOST_MOMENTS = 2**24  # of one trial's terms: 256 MB
_MOST_UNTHREADED = 4000  # entries of a matrix; with more, BLAS's threads compete with the engine's
_MODEL_TRIALS = 64  # from which the plan counts the live terms
_TERM_WORK = 500.0  # of NumPy's steps around the sum of one live term at one stage
_SECONDS_PER_ENTRY = 1e-8  # for the host to gather an entry of a sum, and to send it to a GPU
_LEAST_LOG_SCALE = -300.0  # the square of a smaller amplitude could underflow in a draw


class SuperposedPlans(StagePlans):
    """The plans of a superposition's stages. Each costs that of a Fock state for each live term.

    Args:
        interferometer: that of a superposition.
        planner, methods: as for `StagePlans`.

    Attributes:
        slots: finds the terms that each trial needs.
    """

    def __init__(
        self, interferometer: Interferometer, planner: ShotPlanner, methods: Methods
    ) -> None:
        super().__init__(planner, methods)
        source, largest = interferometer.superposed, planner.supply.sources
        assert source is not None
        merges = not self.has_blocks and planner.plan(largest, methods.can_sweep).ranked is None
        self.slots = TermSlots(source, interferometer.matrix, merges)
        self._live_terms = _mean_live_terms(self.slots)
        distribution = source.survivor_distribution
        distribution = distribution[: 1 + np.flatnonzero(distribution > NEVER)[-1]]
        fock_works = [planner.shot_work(n, methods.can_sweep) for n in range(len(distribution))]
        stage_works = np.diff(fock_works).clip(0) + _TERM_WORK
        live = self._live_terms[: len(stage_works)]
        self._work_until: list[float] = [0, *(live * stage_works).cumsum().tolist()]
        fock_work, self.work = self.work, 1 + float(distribution @ self._work_until)
        self.work_without_sweep *= self.work / fock_work
        self.float_share = 0.0

    def shot_work(self, photons: int) -> float:
        known = min(photons, len(self._work_until) - 1)
        return self._work_until[known] * 2.0 ** (photons - known)

    def workload(self, trials: int, handling: Handling = PLAIN) -> Workload:
        whole = super().workload(trials, handling)
        live = self._live_terms[: self._planner.supply.typical_photons]
        entries = float(live @ np.arange(1, len(live) + 1) ** 2)
        gathering = trials * entries * _SECONDS_PER_ENTRY
        return whole._replace(driving_seconds=whole.driving_seconds + gathering)

    def working_bytes(self, shots: int, threads: int) -> int:
        pairs = shots * math.ceil(self._live_terms.max(initial=1))
        own = 16 * min(_MOST_NUMBERS, 4 * pairs * len(self._live_terms))
        return own + super().working_bytes(pairs, threads)


def _mean_live_terms(slots: TermSlots) -> Floats:
    """Returns (n,): about how many terms are live at each stage, in the trials that reach it."""
    source = slots.source
    photons = source.present.sum(axis=1)
    totals = np.zeros((2, source.present.shape[1]))
    rng = np.random.default_rng(0)
    trials = max(1, min(_MODEL_TRIALS, _MOST_NUMBERS // (1 + source.columns.size)))
    for n in np.unique(photons[photons > 0]).tolist():
        (terms,) = np.nonzero(photons == n)
        drawn = rng.choice(terms, trials)
        live = slots.live_terms(drawn, rng.permuted(source.columns[drawn, :n], axis=1))
        stages = np.arange(1, n + 1)[:, None]
        counts = ((live.first_stages <= stages) & (stages <= live.last_stages)).sum(axis=1) / trials
        totals[:, :n] += (source.weights[terms].sum() + 1e-300) * np.array([counts, np.ones(n)])
    means: Floats = totals[0] / totals[1]
    return means


class _Trials:
    """A batch of trials of n photons each, on their way through the stages.

    Attributes:
        indices: (trials,), their indices among those that `sample` was given.
        terms: (trials,), the term that each drew.
        columns: (trials, n), the columns of its photons, which are shuffled here.
        uniforms: (trials, n, 1 + levels). They shuffle no further.
        modes: (trials, n), the modes drawn so far.
        probabilities: (trials,), those of the finished trials.
        wanted: (trials,), whether post-selection may still accept each.
    """

    def __init__(self, indices: Indices, terms: Indices, columns: Ints, uniforms: Floats) -> None:
        shuffle_columns(columns, uniforms)
        uniforms[:, :, 0] = NO_SWAP
        self.indices, self.terms, self.columns, self.uniforms = indices, terms, columns, uniforms
        self.modes = np.zeros(columns.shape, np.int32)
        self.probabilities = np.ones(len(indices))
        self.wanted = np.ones(len(indices), bool)


class SuperposedAlgorithmB(AlgorithmB):
    """Runs each trial as a Fock state for as long as it can, and then adds up its live terms."""

    def __init__(self, interferometer: Interferometer, engine: Engine, plan: StagePlans) -> None:
        super().__init__(interferometer, engine, plan)
        assert isinstance(plan, SuperposedPlans)
        self._slots, self._source = plan.slots, plan.slots.source
        # The interferometer's matrix, with any merged columns.
        self._matrix = plan.slots.matrices.reshape(-1, len(interferometer.matrix)).T
        self._for_terms = engine.load_for_host(self._matrix)

    @staticmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> StagePlans:
        plan = SuperposedPlans(interferometer, interferometer.planner, methods)
        if plan.slots.log_scales.min() < _LEAST_LOG_SCALE:
            raise InputError(
                "the Superposition has terms with hundreds of photons in one mode, and others that "
                "spread as many over those modes, so that their sums would leave the range of a "
                "double; use fewer photons."
            )
        return plan

    def joins(self, photons: int) -> bool:
        return False

    def sample_short(
        self, columns: Ints, present: Mask, draws: Draws, may_stop_early: bool
    ) -> ShortTrials:
        return ShortTrials.none_run(*columns.shape)

    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        """Samples trials whose `columns` are the survivors that the source drew for these `draws`.

        The probabilities are those of the whole superposition. They hold only without loss.
        """
        count, n = columns.shape
        drawn = self._source.terms_of(draws, n)
        if n == 0 or count == 0:
            modes = np.empty((count, n), np.int32)
            return SampledTrials(np.arange(count), modes, self._source.weights[drawn])
        terms, plan = len(self._source.states), None
        numbers = self._slots.numbers_per_trial
        if not self.plan.has_blocks:
            plan = self._plan_with(n, early_stops)
            moments = terms * max((group.width for group in plan.stage_groups), default=0)
            if moments > _MOST_MOMENTS:
                plan, moments = replace(plan, stage_groups=()), 0
            numbers += moments // 4
        size, parts = max(1, _MOST_NUMBERS // numbers), []
        for first in range(0, count, size):
            trials = np.arange(first, min(count, first + size))
            uniforms = draws[trials].stage_uniforms(n, len(self.interferometer.matrix))
            batch = _Trials(trials, drawn[trials], columns[trials], uniforms)
            ends = first / count, (first + len(trials)) / count
            parts.append(self._run(batch, plan, progress_between(on_progress, *ends), early_stops))
        return SampledTrials(*map(np.concatenate, zip(*parts, strict=True)))

    def _run(
        self,
        batch: _Trials,
        plan: ShotPlan | None,
        on_progress: ProgressCallback,
        stops: EarlyStops | None,
    ) -> SampledTrials:
        """Runs a batch through all its stages. There is no `plan` if the matrix has blocks."""
        count, n = batch.columns.shape
        slots, matrix = self._slots, self._matrix
        live = slots.live_terms(batch.terms, batch.columns)
        fock_stages = _fock_stages(live, count, plan)
        first_stages = np.maximum(live.first_stages, fock_stages[live.trials] + 1)

        works = np.array([self.plan.shot_work(k) for k in range(n + 1)])
        fock_share = float(works[fock_stages].mean() / works[n])
        self._run_as_fock(batch, fock_stages, progress_between(on_progress, 0, fock_share), stops)
        alone = np.flatnonzero(fock_stages == n)
        factors = self._source.weights * np.exp(-2 * slots.log_scales)
        batch.probabilities[alone] *= factors[batch.terms[alone]]

        pairs = Pairs(live.trials, live.columns, first_stages, live.last_stages)
        minors = (
            TermMinors(self._for_terms, matrix, plan, pairs)
            if plan
            else BlockTermMinors(self._for_terms, matrix, self.plan, pairs)
        )
        shares = (fock_share + (1 - fock_share) * works / works[n]).tolist()
        for k in range(1 + int(fock_stages.min()), n + 1):
            running = np.flatnonzero(batch.wanted & (fock_stages < k))
            group = plan and plan.stage_group_of(k)
            if not group or k == group.first:
                if stops and k > STAGES_BEFORE_POSTSELECTION and len(running):
                    so_far = batch.indices[running], batch.modes[running, : k - 1]
                    batch.wanted[running] = stops.may_be_accepted(*so_far)
                    running = running[batch.wanted[running]]
                first_stages[~batch.wanted[live.trials]] = n + 1
            if len(running):
                stage_progress = progress_between(on_progress, shares[k - 1], shares[k])
                with self.engine.mark("stage", k):
                    found = minors.of_stage(k, batch.modes[:, : k - 1], stage_progress)
                    self._draw(batch, running, live, found)
                stage_progress(1)
        kept = np.flatnonzero(batch.wanted)
        modes = np.sort(batch.modes[kept], axis=1)
        return SampledTrials(batch.indices[kept], modes, batch.probabilities[kept])

    def _run_as_fock(
        self,
        batch: _Trials,
        stages: Indices,
        on_progress: ProgressCallback,
        stops: EarlyStops | None,
    ) -> None:
        """Runs so many first `stages` of each trial, at which only its own term is live."""
        groups = {k: np.flatnonzero(stages == k) for k in np.unique(stages[stages > 0]).tolist()}
        works = (len(trials) * self.plan.shot_work(k) for k, trials in groups.items())
        callbacks = split_progress(on_progress, works)
        for (k, trials), callback in zip(groups.items(), callbacks, strict=True):
            columns, uniforms = batch.columns[trials, :k], batch.uniforms[trials, :k]
            if self.plan.has_blocks:
                sampled = self._block_by_block(columns, uniforms, callback)
            else:
                judge = stops and functools.partial(_may_be_accepted, stops, batch.indices[trials])
                plan = self._plan_with(k, stops)
                sampled = self._equal_shots(plan, len(trials), columns, uniforms, callback, judge)
            finished = trials[sampled.trials]
            batch.wanted[trials], batch.wanted[finished] = False, True
            batch.modes[finished, :k] = sampled.modes
            batch.probabilities[finished] = sampled.probabilities

    def _draw(self, batch: _Trials, trials: Indices, live: LiveTerms, found: PairMinors) -> None:
        """Draws the next mode of these `trials` of the batch, from the minors of their terms."""
        k, (_, width, rows) = found.minors.shape[1], self._slots.matrices.shape
        places = np.zeros(len(batch.indices), np.intp)
        places[trials] = np.arange(len(trials))
        places = places[live.trials[found.pairs]]
        logs = live.log_weights[found.pairs, k - 1] + found.log_scales
        log_scales = np.full(len(trials), -np.inf)
        np.maximum.at(log_scales, places, logs)
        coefficients = live.phases[found.pairs] * np.exp(logs - log_scales[places])

        # By the Laplace expansion, the amplitudes are one combination of the matrix's columns.
        matrices = batch.columns[trials, 0] // self._source.states.shape[1]
        cells = live.columns[found.pairs, :k] + ((places - matrices[places]) * width)[:, None]
        factors = np.zeros((len(trials), 1, width), np.complex128)
        np.add.at(
            factors.reshape(-1), cells.ravel(), (found.minors * coefficients[:, None]).ravel()
        )

        is_stack = len(self._slots.matrices) > 1
        most_rows = max(8, _MOST_UNTHREADED // width)
        step = max(1, BLOCK // (rows * (width if is_stack else 1)))
        for first in range(0, len(trials), step):
            part = slice(first, first + step)
            own = trials[part]
            # Each trial has a product of its own, so that its bits do not depend on its batch.
            own_matrices = self._slots.matrices[matrices[part] if is_stack else 0]
            amplitudes = np.empty((len(own), 1, rows), np.complex128)
            for some in range(0, rows, most_rows):
                some_rows = ..., slice(some, some + most_rows)
                np.matmul(factors[part], own_matrices[some_rows], out=amplitudes[some_rows])
            weights = amplitudes[:, 0].real ** 2 + amplitudes[:, 0].imag ** 2
            modes = draw_in_levels(weights, batch.uniforms[own, k - 1, 1:])
            chosen = weights[np.arange(len(own)), modes.clip(max=rows - 1)]
            if not (np.isfinite(chosen) & (chosen > 0)).all():
                raise BackendError(
                    f"the terms of stage {k} gave no weights to draw from. This is a fault of "
                    "gpuboson or of the hardware; please report it, with the job and its seed."
                )
            batch.modes[own, k - 1] = modes
            if k == len(batch.modes.T):
                occupations = row_counts(batch.modes[own] == modes[:, None])
                logs = np.log(chosen / occupations) + 2 * log_scales[part]
                batch.probabilities[own] = np.exp(logs.clip(max=0))  # with loss it could overflow


def _fock_stages(live: LiveTerms, trials: int, plan: ShotPlan | None) -> Indices:
    """Returns how many first stages of each trial are run as those of a Fock state.

    They end before a second term is live. They never end within a stage group of the `plan`, whose
    look-ahead serves all its stages at once.
    """
    n = live.columns.shape[1]
    stages: Indices = np.full(trials, n)
    np.minimum.at(stages, live.trials, np.where(live.first_stages > 0, live.first_stages - 1, n))
    for group in plan.stage_groups if plan else ():
        stages[(group.first <= stages) & (stages < group.last)] = group.first - 1
    return stages


def _may_be_accepted(stops: EarlyStops, indices: Indices, trials: Indices, drawn: Ints) -> Mask:
    return stops.may_be_accepted(indices[trials], drawn)
