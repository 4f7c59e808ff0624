"""Draws a trial's photons and dark counts, given that there are enough for ``detected``.

A lab waits through the many trials in which too few photons survive. Their number is drawn too, but
they are not run. Chances are held as logarithms, so that no loss is too heavy.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.binomial import NEVER
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.stream import Draws, Purpose
from .._base.types import Floats, Indices, Ints, Mask
from .detection import Detection
from .experiment import Experiment
from .features import check_supported, feature_set
from .sources import NOWHERE, SAMPLING, random_subsets

# `Coincidences` draws in place of `Sources.fire` and `Detection.dark_counts`, so it must handle
# every feature that they do, or refuse it.
COINCIDENCE_FEATURES = feature_set(
    "lossy scattershot brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
_LEAST_CHANCE = 1e-290  # a lab's trials must fit a double
_BLOCK = 2**18


class _Fate(NamedTuple):
    """What one source may do: whether it is `lit`, and which of its photons enter the isometry."""

    lit: bool
    common: bool
    lone_first: bool
    second: bool

    @property
    def photons(self) -> int:
        return self.common + self.lone_first + self.second


_FIRSTS = (False, False), (True, False), (False, True)
_FATES = (
    *(_Fate(True, *first, second) for second in (False, True) for first in _FIRSTS),
    _Fate(False, False, False, False),
)


class Survivors(NamedTuple):
    """Some trials. The first four are (trials, n), as for `Sources.land`.

    Attributes:
        dark_modes: those with a dark count, then `NOWHERE`.
    """

    columns: Ints
    common: Mask
    lone_first: Mask
    second: Mask
    dark_modes: Ints


def check_countable(log_chance: float) -> None:
    """Refuses a selection that a lab's trial meets with this chance, if that is 0 or all but."""
    if log_chance == -math.inf:
        raise InputError(
            "post-selection cannot succeed, so 0 trials were made: with these sources and "
            "this loss, no trial has the photons that detected wants. Ask for another number."
        )
    if log_chance < math.log(_LEAST_CHANCE):
        raise InputError(
            f"a trial has the photons that detected wants with a chance of "
            f"1e{log_chance / math.log(10):.0f}, too small to count a lab's trials; "
            "raise the transmittance, which with uniform loss hardly changes such shots."
        )


def trials_without(uniforms: Floats, chance: float) -> Floats:
    """Draws how many trials a lab sees before one of this `chance`: a geometric number."""
    if chance == 1:
        return np.zeros(len(uniforms))
    failures: Floats = np.floor(np.log1p(-uniforms) / math.log1p(-chance))
    return failures


class Coincidences:
    """An experiment's sources and dark counts, given their total in `Detection.arrivals`.

    Attributes:
        chance: that a lab's trial has such a total.
    """

    def __init__(self, experiment: Experiment, detection: Detection) -> None:
        check_supported(
            experiment.settings.features,
            COINCIDENCE_FEATURES,
            f"with detected, {SAMPLING}",
            "use min_photons in place of detected",
        )
        self._experiment = experiment
        survival = experiment.survival
        # With unequal sources, a scattershot trial that has enough favours the better ones.
        self._picks_sources = bool(experiment.settings.scattershot) and bool(np.ptp(survival) > 0)
        if not self._picks_sources:
            survival = survival[experiment.photon_columns[: experiment.photons]]
        self._log_fates = _log_fates(experiment, survival, self._picks_sources)
        self._possible = (self._log_fates > -np.inf).any(axis=0)  # only these fates are drawn
        self._log_ways = self._count_ways()
        self._dark = _DarkCounts(experiment, detection.most_dark)

        log_photons = self._log_ways[0, -1] - np.logaddexp.reduce(self._log_ways[0, -1])
        totals = np.add.outer(
            np.arange(len(self._dark.log_distribution)), np.arange(len(log_photons))
        )
        wanted = detection.arrivals
        inside = (totals >= wanted.start) & (totals < wanted.stop)
        logs = np.where(inside, np.add.outer(self._dark.log_distribution, log_photons), -np.inf)
        log_chance = float(np.logaddexp.reduce(logs.ravel()))
        check_countable(log_chance)
        self.chance = min(1.0, math.exp(log_chance))
        law = np.exp(logs - log_chance)
        self._law: Floats = np.where(law > NEVER, law, 0)  # [dark counts, photons]

    @property
    def photon_distribution(self) -> Floats:
        """The chance of each number of surviving photons, up to the most that can occur."""
        law: Floats = np.trim_zeros(self._law.sum(axis=0), "b")
        return law

    @property
    def uniforms(self) -> int:
        """How many a trial needs."""
        return 1 + len(self._log_fates) + self._most_dark

    @functools.cached_property
    def _most_dark(self) -> int:
        return int(np.flatnonzero(self._law.any(axis=1))[-1])

    def _count_ways(self) -> Floats:
        """Returns [j, l, a]: the log-weight of a photons from l lit sources among j, j + 1, ....

        Where the lit sources are given, l is always 0.
        """
        experiment = self._experiment
        lit = experiment.photons if self._picks_sources else 0
        shape = len(self._log_fates) + 1, lit + 1, experiment.most_photons + 1
        check_fits(
            200 * math.prod(shape),
            "the table for detected, with so many unequal sources,",
            "give them one transmittance, or use min_photons",
        )
        ways = np.full(shape, -np.inf)
        ways[-1, 0, 0] = 0
        for j in reversed(range(len(self._log_fates))):
            ways[j] = np.logaddexp.reduce(self._by_fate(ways[j + 1], j), axis=2)
        return ways

    def _by_fate(self, later_ways: Floats, j: int) -> Floats:
        """Returns [l, a, fate]: the part of source j's log-weights in which it has each fate."""
        lit, photons = later_ways.shape
        padded = np.full((lit + 1, photons + 2), -np.inf)
        padded[1:, 2:] = later_ways
        each = [
            padded[1 - (fate.lit and self._picks_sources) :, 2 - fate.photons :][:lit, :photons]
            for fate in _FATES
        ]
        by_fate: Floats = np.stack(each, axis=2) + self._log_fates[j]
        return by_fate

    @functools.cached_property
    def _boundaries(self) -> list[Floats]:
        """For each source, [fate, l * (most photons + 1) + a]: the fates' running chances."""
        tables = []
        for j, ways in enumerate(self._log_ways[:-1]):
            with np.errstate(invalid="ignore"):  # no trial is in a state that has no ways
                logs = self._by_fate(self._log_ways[j + 1], j)[:, :, self._possible]
                running = np.exp(logs - ways[:, :, None]).reshape(ways.size, -1).cumsum(axis=1).T
                tables.append(running[:-1] / running[-1])
        return tables

    def draw(self, draws: Draws) -> Survivors:
        """Returns what the sources and the dark counts do in each trial."""
        experiment, sources = self._experiment, len(self._log_fates)
        uniforms = draws.uniforms(Purpose.COINCIDENCES, self.uniforms).T
        running = self._law.cumsum()
        cells = np.searchsorted(running / running[-1], uniforms[0], side="right")
        dark_counts, state = np.divmod(cells, self._law.shape[1])

        # A trial's state is what its later sources must still give, as `_boundaries` numbers it.
        a_lit_source = self._law.shape[1] if self._picks_sources else 0
        state += experiment.photons * a_lit_source
        lit, *entering = np.array(_FATES)[self._possible].T
        steps = np.sum(entering, axis=0) + lit * a_lit_source
        fates = np.zeros((sources, len(draws)), np.uint8)
        for j, boundaries in enumerate(self._boundaries):
            own = np.ascontiguousarray(uniforms[1 + j])
            for boundary in boundaries:
                fates[j] += boundary.take(state) <= own
            state -= steps.take(fates[j])

        shape = len(draws), experiment.photons
        by_trial = np.ascontiguousarray(fates.T, np.intp)
        if self._picks_sources:
            is_lit = lit[by_trial]
            columns = np.nonzero(is_lit)[1].astype(np.int32).reshape(shape)
            by_trial = by_trial[is_lit].reshape(shape)
        elif experiment.settings.scattershot:
            columns = random_subsets(draws, experiment.photons, len(experiment.photon_columns))
        else:
            columns = experiment.photon_columns[None].repeat(len(draws), axis=0)
        common, lone_first, second = (kind.take(by_trial) for kind in entering)
        dark_modes = self._dark.place(dark_counts, uniforms[1 + sources :])
        return Survivors(columns, common, lone_first, second, dark_modes)

    def lab_trials(self, first_attempts: Draws, attempts: NDArray[np.int64]) -> Floats:
        """Returns a lab's trials for each shot, which took so many `attempts` with enough."""
        trials = attempts.astype(np.float64)
        if self.chance == 1:
            return trials
        ends = attempts.cumsum()
        for first in range(0, int(ends[-1]), _BLOCK):
            places = np.arange(first, min(first + _BLOCK, ends[-1]))
            shots = np.searchsorted(ends, places, side="right")
            numbers = (places - (ends - attempts)[shots]).astype(np.uint64)
            draws = Draws(first_attempts.stream, first_attempts.shots[shots], numbers)
            uniforms = draws.uniforms(Purpose.LAB_TRIALS, 1)[:, 0]
            # One by one, so that a shot's sum does not depend on its batch.
            np.add.at(trials, shots, trials_without(uniforms, self.chance))
        return trials


def _log_fates(experiment: Experiment, survival: Floats, may_be_unlit: bool) -> Floats:
    """Returns (sources, fates): the log of each fate's chance, given that the source is lit."""
    noise = experiment.settings.noise
    same, pair = math.sqrt(noise.indistinguishability), noise._pair_chance
    with np.errstate(divide="ignore"):
        kept, lost = np.log(survival), np.log1p(-survival)
        firsts = lost, kept + np.log(same), kept + np.log1p(-same)
        seconds = np.log(noise.brightness - pair * survival), np.log(pair) + kept
        logs = [first + second for second in seconds for first in firsts]
        logs[0] = np.logaddexp(logs[0], np.log1p(-noise.brightness))
    return np.column_stack([*logs, np.full(len(survival), 0 if may_be_unlit else -np.inf)])


class _DarkCounts:
    """The dark counts of all modes, given their number, which is at most `most`.

    Attributes:
        log_distribution: that of their number.
    """

    def __init__(self, experiment: Experiment, most: int) -> None:
        chances = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        self._always = np.flatnonzero(chances == 1)
        self._modes = np.flatnonzero((chances > 0) & (chances < 1))
        chances = chances[self._modes]
        most -= len(self._always)
        check_fits(
            16 * (most + 1) * (len(chances) + 1),
            "the table for detected, with so many dark counts,",
            "use min_photons",
        )
        # [r, i]: the log of the sum, over all sets of r modes from the i-th on, of their odds.
        self._log_sums = np.full((most + 1, len(chances) + 1), -np.inf)
        self._log_sums[0] = 0
        log_odds = np.log(chances) - np.log1p(-chances)
        for r in range(1, most + 1):
            starting_at = log_odds + self._log_sums[r - 1, 1:]
            self._log_sums[r, :-1] = np.logaddexp.accumulate(starting_at[::-1])[::-1]
        log_distribution = self._log_sums[:, 0] + np.log1p(-chances).sum()
        self.log_distribution: Floats = np.concatenate(
            [np.full(len(self._always), -np.inf), log_distribution]
        )

    def place(self, counts: Indices, uniforms: Floats) -> Ints:
        """Returns the modes of so many in each trial. `uniforms` is (most counts, trials)."""
        modes = np.full((len(counts), int(counts.max(initial=0))), NOWHERE, np.int32)
        modes[:, : len(self._always)] = self._always[: modes.shape[1]]
        counts = counts - len(self._always)
        first = np.zeros(len(counts), np.intp)  # the first mode that each trial has yet to pass
        for left in range(int(counts.max(initial=0)), 0, -1):
            trials = np.flatnonzero(counts >= left)
            # The chance that the next one is not before a mode is the ratio of these sums.
            sums = self._log_sums[left]
            targets = sums[first[trials]] + np.log1p(-uniforms[left - 1, trials])
            found = np.maximum(np.searchsorted(-sums, -targets, side="right") - 1, first[trials])
            modes[trials, len(self._always) + counts[trials] - left] = self._modes[found]
            first[trials] = found + 1
        return modes
