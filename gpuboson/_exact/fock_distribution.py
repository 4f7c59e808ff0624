"""The whole law of a small system, built photon by photon over all occupation lists."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.binomial import binomial
from .._base.errors import InputError
from .._base.memory import check_fits, count_text
from .._base.types import Complexes, Floats
from .._model.experiment import Experiment
from .._model.features import check_supported, feature_set
from .._model.overlaps import internal_states, with_internal_modes
from .fock import Basis, Review
from .fock_expansion import expanded_distribution
from .generating import GENERATING_FEATURES
from .pixels import report_distribution

Table = tuple[NDArray[Any], Floats]  # occupations (modes, outcomes), and their probabilities

# The features that this file handles, and the rules by which fock_selection.py then post-selects.
FOCK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

_MOST_STEPS = 1e12
_STEP_WORK = 10  # in the plan's units
# With more, the terms of a polynomial cancel, and internal modes are few.
_MOST_EXPANDED_PHOTONS, _MOST_EXPANDED_REPEATS = 14, 3


def fock_distribution(experiment: Experiment, review: Review | None = None) -> Table:
    """Returns the law of what the detectors report, before any post-selection.

    Each law in it that comes from interference first goes through the `review`, if there is one.
    """
    check_supported(experiment.settings.features, FOCK_FEATURES, "the full distribution")
    most = experiment.most_photons
    if experiment.ideal:
        basis = Basis(experiment.modes - 1, most)
        law = basis.interfere(experiment.isometry, experiment.occupations, review)
        return basis.with_last_mode(most), law
    if _is_expanded(experiment):
        basis = Basis(experiment.modes, most)
        return _detected(
            (basis.occupations, expanded_distribution(experiment, basis, review)), experiment
        )
    return _detected(_Mixture(experiment, most, review).table(), experiment)


def fock_work(experiment: Experiment, remedy: str) -> float:
    """Returns the work of `fock_distribution`, or refuses one that is too large or too slow."""
    check_supported(experiment.settings.features, FOCK_FEATURES, "the full distribution")
    m, n, most = experiment.modes, experiment.photons, experiment.most_photons
    detectors = experiment.settings.detectors
    arrivals = math.comb(m + n - 1, n) if experiment.ideal else math.comb(m + most, most)
    outcomes = arrivals
    dark = int(np.count_nonzero(np.broadcast_to(detectors.dark_count, m)))
    if dark:
        with_dark = 2**m
        if not detectors._only_clicks:  # j modes hold two or more, and the others 0 or 1
            with_dark = sum(
                math.comb(m, j) * math.comb(most, j) * 2 ** (m - j) for j in range(min(m, most) + 1)
            )
        outcomes = max(outcomes, min(outcomes * 2**dark, with_dark))
    what = f"the {count_text(outcomes)} outcomes of {n} photons in {m:,} modes"
    check_fits(outcomes * (24 * m + 200), what, remedy)

    if _is_expanded(experiment):
        each = most // max(1, n)
        sizes = [math.comb(n, k) * math.comb(m + each * k, m) for k in range(n + 1)]
        check_fits(32 * max(sizes) + 24 * m * arrivals, what, remedy)
        ways, steps = 2**n, m * sum(sizes)
    else:
        rows = len(_interfering_isometry(experiment))
        pure = math.comb(rows + n - 1, n)  # states of the photons that interfere
        check_fits(pure * 24 * rows, what, remedy)
        uncertain = (experiment.interfering() > 0) & (experiment.interfering() < 1)
        ways = math.prod(t + 1 for t in experiment.occupations[uncertain].tolist())
        steps = ways * (1000 * n + pure)
    if steps > _MOST_STEPS:
        raise InputError(
            f"{what} would be summed over {count_text(ways)} sets of photons; {remedy}."
        )
    return _STEP_WORK * float(steps + m * (ways + 10) * arrivals + 10 * m * dark * outcomes)


def _is_expanded(experiment: Experiment) -> bool:
    """Whether `expanded_distribution` is used, since internal modes would be too many."""
    return (
        experiment.overlaps is not None
        and experiment.settings.features <= GENERATING_FEATURES
        and experiment.photons <= _MOST_EXPANDED_PHOTONS
        and bool(experiment.occupations.max() <= _MOST_EXPANDED_REPEATS)
    )


def _interfering_isometry(experiment: Experiment) -> Complexes:
    if experiment.overlaps is None:
        return experiment.isometry
    return with_internal_modes(experiment.isometry, internal_states(experiment.overlaps))


class _Mixture:
    """Mixes the laws of all sets of photons that may interfere, and adds the others one by one."""

    def __init__(self, experiment: Experiment, most: int, review: Review | None) -> None:
        self._experiment, self._review = experiment, review
        self._noise = experiment.settings.noise
        self._isometry = _interfering_isometry(experiment)
        self._pure = Basis(len(self._isometry) - 1, experiment.photons)
        self._seen = Basis(experiment.modes, most)
        self._intensities = np.abs(experiment.isometry) ** 2

    def table(self) -> Table:
        """Returns the law of the photons that reach the detectors."""
        law, photons = self._law(())
        return self._seen.occupations[:, : self._seen.size(photons)], law

    def _law(self, common: tuple[int, ...]) -> tuple[Floats, int]:
        """The law, given how many photons of the first columns interfere, and without their others.

        Also returns the most photons that it can hold.
        """
        experiment = self._experiment
        column = len(common)
        if column == len(experiment.occupations):
            photons = sum(common)
            law = self._pure.interfere(self._isometry, np.array(common, np.int32), self._review)
            rows = self._pure.with_last_mode(photons)
            by_mode = rows.reshape(len(experiment.isometry), -1, rows.shape[1])[: experiment.modes]
            seen = self._seen.numbers(by_mode.sum(axis=1, dtype=rows.dtype))
            return np.bincount(seen, law, self._seen.size(photons)).astype(np.float64), photons
        total = np.zeros(1)
        most = 0
        sources = int(experiment.occupations[column])
        chance, if_common, if_not = self._source(column)
        for count, weight in enumerate(binomial(sources, chance)):
            if weight > 0:
                law, photons = self._law((*common, count))
                extra = np.ones(1)  # the law of the number of lone photons from this column
                for lone in [if_common] * count + [if_not] * (sources - count):
                    extra = np.trim_zeros(np.convolve(extra, lone), "b")
                for added, share in enumerate(extra):
                    if added:
                        law = self._add(law, photons, column)
                        photons += 1
                    total = np.pad(total, (0, max(0, len(law) - len(total))))
                    total[: len(law)] += weight * share * law
                most = max(most, photons)
        return total, most

    def _source(self, column: int) -> tuple[float, Floats, Floats]:
        """The chance of a common photon, and the law of the lone ones with it and without it."""
        noise = self._noise
        survival = float(self._experiment.survival[column])
        pair = noise._pair_probability
        same = math.sqrt(noise.indistinguishability)
        second = np.array([noise.brightness - pair * survival, pair * survival])  # and a first
        without = np.convolve(second, [1 - survival, survival * (1 - same)])
        without[0] += 1 - noise.brightness
        chance = noise.brightness * survival * same
        return chance, second / (second.sum() or 1), without / (without.sum() or 1)

    def _add(self, law: Floats, photons: int, column: int) -> Floats:
        """Adds one distinguishable photon from this column to a law of up to `photons` photons."""
        seen, lost = np.split(self._intensities[:, column], [self._experiment.modes])
        return self._seen.add_classical(law, photons, seen, float(lost.sum()))


def _merged(occupations: NDArray[Any], law: Floats) -> Table:
    """Returns the table with each outcome once, and without those that cannot occur."""
    occupations, law = occupations[:, law > 0], law[law > 0]
    order = np.lexsort(occupations)
    occupations = occupations[:, order]
    starts = np.flatnonzero(np.diff(occupations, axis=1, prepend=-1).any(axis=0))
    return occupations[:, starts], np.add.reduceat(law[order], starts)


def _detected(table: Table, experiment: Experiment) -> Table:
    """Applies the pixels and the dark counts to the law of the photons that arrive."""
    detectors = experiment.settings.detectors
    pixels = detectors._pixels_by_mode(experiment.modes)
    occupations, law = table
    occupations, law = _merged(np.where(pixels[:, None] == 1, occupations > 0, occupations), law)
    for mode in np.flatnonzero((pixels > 1) & (pixels < np.inf)).tolist():
        chances = report_distribution(pixels[mode], int(occupations[mode].max()))[occupations[mode]]
        outcomes, reports = np.nonzero(chances)
        occupations = occupations[:, outcomes]
        occupations[mode] = reports
        occupations, law = _merged(occupations, law[outcomes] * chances[outcomes, reports])
    for mode, chance in enumerate(np.broadcast_to(detectors.dark_count, len(occupations))):
        if chance:
            raised = occupations.copy()
            raised[mode] += 1
            shows = chance * (1 - occupations[mode] / pixels[mode])  # on a pixel that was not hit
            law = np.hstack([(1 - shows) * law, shows * law])
            occupations, law = _merged(np.hstack([occupations, raised]), law)
    return occupations, law
