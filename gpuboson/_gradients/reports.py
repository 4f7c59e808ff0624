"""The gradient of reported outcomes' probabilities, for a fixed input and any imperfections.

Each form of outcome takes the cheaper of two methods: the generating function, by patterns.py, or
for identical photons the sums of identical.py. If the full distribution is cheaper than all of
those together, it takes their place. Many photons in a few modes may have only the distribution of
_exact/few_detectors.py, which lacks the digits of rare outcomes and so comes last.
"""

from __future__ import annotations

import collections
import functools
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import split_progress
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._exact.accuracy import ACCURACY
from .._exact.few_detectors import prefers_bins
from .._exact.generating import MOST_WORK, SourceTerms
from .._exact.identical import arrivals_for_report, loses_photons
from .._exact.outcome_list import places_in_table
from .._exact.pattern import PLANNING_WORK
from .._exact.pattern_sum import PatternSum
from .._exact.reports import IDENTICAL_FEATURES, kept_conditions, kept_probability
from .._exact.stack_reports import OUTCOME_WORK, PATTERN_WORK, Form, forms_of, log_kept_of_block
from .._exact.stack_tables import work_of_each_table
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.occupations import modes_of
from .._model.stack import blocks_of
from .generating import FROM_SHOTS, GeneratingGradient
from .identical import IdenticalGradient
from .loss_modes import InvertibleLossExperiment
from .patterns import add_patterns, cancellation_error, sources_for_gradient
from .table_readings import TableReadings

# For each number of photons, the `arrivals_for_report` of a form, as columns of its modes.
_Arrivals = dict[int, tuple[Ints, Floats]]
_LEAST_LOG_DIVISOR = -600  # unlike the patterns, identical photons do not work in logarithms


class ReportGradient:
    """Chooses the methods for some outcomes, and then differentiates their probabilities.

    Args:
        stack: b matrices, with a fixed input.
        modes: (count, width), distinct outcomes that post-selection keeps, as sorted modes that are
            padded with -1.
        uses: (count,), the number of matrices that are asked for each of them.
        selector: picks the engine.

    Attributes:
        work: that of the methods, in the units of the value's sums. As for the value, it leaves out
            the permanents of identical photons that all arrive.
        takes_bins: whether only few_detectors.py is left. The caller must then `confirm_bins`.
    """

    def __init__(
        self, stack: Experiment, modes: Ints, uses: Indices, selector: EngineSelector
    ) -> None:
        self._stack, self._modes, self._selector = stack, modes, selector
        self._detection = Detection(stack)
        self._identical = functools.cache(functools.partial(IdenticalGradient, stack, selector))
        self._forms: list[tuple[Form, _Arrivals | None]] = []
        self._table: TableReadings | None = None
        passes = InvertibleLossExperiment.of(stack[:1]).passes(work_of_each_table)
        self._table_work = len(stack.matrix) * len(passes) * work_of_each_table(passes[0])
        work, self.work = self._plan(uses)
        if self._table_work < work and self._table_work <= max(MOST_WORK, self.work):
            self.work = self._table_work
            if self.work <= MOST_WORK:
                self._table = TableReadings(stack, selector, FROM_SHOTS, rare=True)
        self.takes_bins = self.work > MOST_WORK and prefers_bins(stack)
        if self.takes_bins:
            self.work = 0

    def confirm_bins(self, probabilities: Floats, is_wanted: Mask) -> None:
        """Refuses the job unless the table has the digits of these `probabilities`, (b, count)."""
        self._table = table = TableReadings(self._stack, self._selector, FROM_SHOTS)
        found = np.pad(table.probabilities(), ((0, 0), (0, 1)))[:, self._places_in(table)]
        if (np.abs(found - probabilities) > ACCURACY * probabilities)[is_wanted].any():
            raise cancellation_error(self._stack.photons)

    def _places_in(self, table: TableReadings) -> Indices:
        return places_in_table(modes_of(table.outcomes), self._modes)

    @functools.cached_property
    def _sources(self) -> SourceTerms:
        return sources_for_gradient(self._stack)

    def _plan(self, uses: Indices) -> tuple[float, float]:
        """Chooses each form's method.

        Returns:
            The work, and its part that is limited. Both are infinite if the table is cheaper.
        """
        stack, count = self._stack, len(self._stack.matrix)
        total = limited = 0.0
        if self._table_work < PLANNING_WORK + OUTCOME_WORK * uses.sum():
            return math.inf, math.inf
        if self._detection.selective:
            if (found := kept_conditions(stack, self._detection)) is None:
                return math.inf, math.inf
            total = limited = count * (PATTERN_WORK + PatternSum(self._sources, *found).work)
        for form in forms_of(stack, self._modes):
            wanted = int(uses[form.members].sum())
            arrivals, work, of_all_photons = self._plan_arrivals(form, wanted)
            if work > PLANNING_WORK / 10 + wanted * PATTERN_WORK:
                each = PATTERN_WORK + form.sums(self._sources, None).work
                other = PLANNING_WORK + wanted * each
                if other < (work if other <= MOST_WORK else work - of_all_photons):
                    arrivals, work, of_all_photons = None, other, 0
            self._forms.append((form, arrivals))
            total, limited = total + work, limited + work - of_all_photons
            if limited > min(self._table_work, MOST_WORK):
                return math.inf, limited
        return total, limited

    def _plan_arrivals(self, form: Form, wanted: int) -> tuple[_Arrivals | None, float, float]:
        """Returns a form's arrivals, their work, and its part for those of all the photons."""
        stack, n, reported = self._stack, self._stack.photons, int(form.reports.sum())
        if not stack.settings.features <= IDENTICAL_FEATURES:
            return None, math.inf, 0
        # Where no photon is lost, the loss of one has a derivative if it depends on the matrix.
        fewest = 0 if loses_photons(stack) else n - (not stack.has_uniform_loss)
        most = n if (form.pixels < np.inf).any() else min(n, reported)
        report = np.arange(len(form.reports), dtype=np.int32).repeat(form.reports)
        arrivals, total, of_all_photons = {}, 0.0, 0.0
        for k in range(max(fewest, reported), most + 1):
            if total > MOST_WORK or (found := arrivals_for_report(report, form.pixels, k)) is None:
                return None, math.inf, 0
            if len(found[0]):
                of_matrix, of_outcome = self._identical(k).work(
                    np.sort(form.modes[0, found[0]], axis=1).astype(np.int32)
                )
                work = len(stack.matrix) * of_matrix + wanted * len(found[0]) * of_outcome
                arrivals[k], total, of_all_photons = found, total + work, work * (k == n)
        return arrivals, total, of_all_photons if total < math.inf else 0

    def gradient(self, g: Floats, mean: Floats | None, on_progress: ProgressCallback) -> Complexes:
        """Returns (b, m, c): the gradient by the occupied columns.

        Args:
            g: (b, count), the cotangent of each probability among the kept shots.
            mean: (b,), the sum of those cotangents times those probabilities. Only
                post-selection needs it.
            on_progress: is told the fraction that is done.
        """
        if self._table is None:
            try:
                return self._outcome_by_outcome(g, mean, on_progress)
            except InputError:  # a sum cancelled too far
                if self._table_work > MOST_WORK:
                    raise
            self._table = TableReadings(self._stack, self._selector, FROM_SHOTS, rare=True)
        size, places = len(self._table.outcomes), self._places_in(self._table)

        def cotangents_of(block: slice, probabilities: Floats) -> Floats:
            cotangents = np.zeros((len(probabilities), size + 1))
            cotangents[:, places] = g[block]
            return cotangents[:, :size]

        return self._table.gradient(cotangents_of)

    def _outcome_by_outcome(
        self, g: Floats, mean: Floats | None, on_progress: ProgressCallback
    ) -> Complexes:
        stack, selector = self._stack, self._selector
        patterns, log_kept = GeneratingGradient(stack), self._log_kept(g)
        if self._detection.selective and mean is not None and len(owners := np.flatnonzero(mean)):
            found = kept_conditions(stack, self._detection)
            assert found is not None
            sums = PatternSum(self._sources, *found, owners)
            add_patterns(patterns, sums, -mean[owners], log_kept[owners], selector, is_divisor=True)

        gradient = np.zeros(stack.occupied.shape, np.complex128)
        by_size: dict[int, list[tuple[Indices, Ints, Floats]]] = collections.defaultdict(list)
        callbacks = split_progress(on_progress, (len(form.members) for form, _ in self._forms))
        for (form, arrivals), form_progress in zip(self._forms, callbacks, strict=True):
            all_owners, members = np.nonzero(g[:, form.members])
            most = max((found[0].size for found in (arrivals or {}).values()), default=0)
            for part in blocks_of(len(members), max(most, form.modes.shape[1]) // 16):
                owners, modes = all_owners[part], form.modes[members[part]].astype(np.int32)
                own = g[owners, form.members[members[part]]]
                if arrivals is None or log_kept[owners].min() < _LEAST_LOG_DIVISOR:
                    chosen = form._replace(modes=form.modes[members[part]])
                    sums = chosen.sums(self._sources, owners)
                    add_patterns(patterns, sums, own, log_kept[owners], selector)
                    continue
                for k, (places, chances) in arrivals.items():
                    arrived = np.sort(modes[:, places], axis=2).reshape(len(own) * len(places), k)
                    weights = np.outer(own * np.exp(-log_kept[owners]), chances).ravel()
                    by_size[k].append((owners.repeat(len(places)), arrived, weights))
                    if sum(each.size for _, each, _ in by_size[k]) > 2**20:
                        gradient += self._of_arrivals(k, by_size.pop(k))
            form_progress(1)
        for k, parts in by_size.items():
            gradient += self._of_arrivals(k, parts)
        return gradient + patterns.total()

    def _of_arrivals(self, k: int, parts: list[tuple[Indices, Ints, Floats]]) -> Complexes:
        """Joins the arguments of `IdenticalGradient.gradient`, so that outcomes share sums."""
        owners, modes, g = map(np.concatenate, zip(*parts, strict=True))
        return self._identical(k).gradient(owners, modes, g)

    def _log_kept(self, g: Floats) -> Floats:
        """Returns (b,): the log of the chance that a trial is kept, where `g` is not all 0."""
        if not self._detection.selective:
            return np.zeros(len(g))
        logs = log_kept_of_block(self._stack, self._selector)
        for b in np.flatnonzero(np.isnan(logs) & g.any(axis=1)).tolist():
            logs[b] = kept_probability(self._stack[b], self._selector, 1)[0]
        return logs
