"""The full distribution of a small device, built photon by photon over all Fock states."""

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
from .fock_basis import FockBasis, RoundingFilter
from .fock_expansion import expanded_distribution
from .generating import GENERATING_FEATURES
from .pixels import report_distribution

# Some outcomes: their occupations, (m, outcomes), and their probabilities, (outcomes,).
OutcomeTable = tuple[NDArray[Any], Floats]

# The features that this file handles, and the rules by which fock_selection.py then post-selects.
FOCK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

_MOST_STEPS = 1e12
_STEP_WORK = 10  # the work of one step, such as the update of one amplitude
# The limits of fock_expansion.py: the photons in all, and those in one input mode. With more, the
# terms of its polynomial cancel, while the internal modes are few relative to the photons.
_MOST_EXPANDED_PHOTONS, _MOST_EXPANDED_REPEATS = 14, 3


def fock_distribution(
    experiment: Experiment, rounding_filter: RoundingFilter | None = None
) -> OutcomeTable:
    """Returns the distribution of what the detectors report, before any post-selection.

    The `rounding_filter`, if there is one, is applied to each distribution of interfering photons,
    before it is mixed with others and before the detectors act on it.
    """
    check_supported(experiment.settings.features, FOCK_FEATURES, "the full distribution")
    most = experiment.most_photons
    if experiment.ideal:
        basis = FockBasis(experiment.modes - 1, most)
        probabilities = basis.interfere(
            experiment.isometry, experiment.occupations, rounding_filter
        )
        return basis.with_exact_total(most), probabilities
    if _uses_expansion(experiment):
        basis = FockBasis(experiment.modes, most)
        return _apply_detectors(
            (basis.occupations, expanded_distribution(experiment, basis, rounding_filter)),
            experiment,
        )
    return _apply_detectors(
        _InterferenceMixture(experiment, most, rounding_filter).table(), experiment
    )


def fock_work(experiment: Experiment, remedy: str) -> float:
    """Returns the work of `fock_distribution`.

    Raises:
        InputError: it would need too much memory or time. The message ends with the `remedy`.
    """
    check_supported(experiment.settings.features, FOCK_FEATURES, "the full distribution")
    m, n, most_photons = experiment.modes, experiment.photons, experiment.most_photons
    detectors = experiment.settings.detectors
    arrivals = (
        math.comb(m + n - 1, n) if experiment.ideal else math.comb(m + most_photons, most_photons)
    )
    outcomes = arrivals
    dark_modes = int(np.count_nonzero(np.broadcast_to(detectors.dark_count, m)))
    if dark_modes:
        with_dark = 2**m
        if not detectors._only_clicks:  # j modes hold two or more, and the others 0 or 1
            with_dark = sum(
                math.comb(m, j) * math.comb(most_photons, j) * 2 ** (m - j)
                for j in range(min(m, most_photons) + 1)
            )
        outcomes = max(outcomes, min(outcomes * 2**dark_modes, with_dark))
    what = f"the {count_text(outcomes)} outcomes of {n} photons in {m:,} modes"
    check_fits(outcomes * (24 * m + 200), what, remedy)

    if _uses_expansion(experiment):
        photons_per_source = most_photons // max(1, n)
        sizes = [math.comb(n, k) * math.comb(m + photons_per_source * k, m) for k in range(n + 1)]
        check_fits(32 * max(sizes) + 24 * m * arrivals, what, remedy)
        photon_sets, steps = 2**n, m * sum(sizes)
    else:
        rows = len(_interfering_isometry(experiment))
        pure_states = math.comb(rows + n - 1, n)  # of the photons that interfere
        check_fits(pure_states * 24 * rows, what, remedy)
        may_interfere = (experiment.interfering() > 0) & (experiment.interfering() < 1)
        photon_sets = math.prod(t + 1 for t in experiment.occupations[may_interfere].tolist())
        steps = photon_sets * (1000 * n + pure_states)
    if steps > _MOST_STEPS:
        raise InputError(
            f"{what} would be summed over {count_text(photon_sets)} sets of photons; {remedy}."
        )
    return _STEP_WORK * float(
        steps + m * (photon_sets + 10) * arrivals + 10 * m * dark_modes * outcomes
    )


def _uses_expansion(experiment: Experiment) -> bool:
    """Whether overlaps are handled by fock_expansion.py, and not by adding internal modes."""
    return (
        experiment.overlaps is not None
        and experiment.settings.features <= GENERATING_FEATURES
        and experiment.photons <= _MOST_EXPANDED_PHOTONS
        and bool(experiment.occupations.max() <= _MOST_EXPANDED_REPEATS)
    )


def _interfering_isometry(experiment: Experiment) -> Complexes:
    """Returns the isometry. With overlaps, each mode has a row for each internal mode."""
    if experiment.overlaps is None:
        return experiment.isometry
    return with_internal_modes(experiment.isometry, internal_states(experiment.overlaps))


class _InterferenceMixture:
    """The distribution of an imperfect device, as a mixture over which photons interfere.

    For each number of common-state photons in each column, it computes their interference, and then
    adds the distinguishable photons one by one.
    """

    def __init__(
        self, experiment: Experiment, most: int, rounding_filter: RoundingFilter | None
    ) -> None:
        self._experiment, self._rounding_filter = experiment, rounding_filter
        self._noise = experiment.settings.noise
        self._isometry = _interfering_isometry(experiment)
        self._interfering_basis = FockBasis(len(self._isometry) - 1, experiment.photons)
        self._output_basis = FockBasis(experiment.modes, most)
        self._intensities = np.abs(experiment.isometry) ** 2

    def table(self) -> OutcomeTable:
        """Returns the distribution of the photons that arrive at the detectors."""
        probabilities, photons = self._distribution_given(())
        return self._output_basis.occupations[:, : self._output_basis.size(photons)], probabilities

    def _distribution_given(self, common: tuple[int, ...]) -> tuple[Floats, int]:
        """Computes the distribution, given the common-state photons of the first columns.

        Args:
            common: the number of those photons in each of the first len(common) columns. The
                distinguishable photons of these columns are left for the caller to add.

        Returns:
            The probabilities over the output basis, and the most photons that their states hold.
        """
        experiment = self._experiment
        column = len(common)
        if column == len(experiment.occupations):
            photons = sum(common)
            probabilities = self._interfering_basis.interfere(
                self._isometry, np.array(common, np.int32), self._rounding_filter
            )
            rows = self._interfering_basis.with_exact_total(photons)
            by_mode = rows.reshape(len(experiment.isometry), -1, rows.shape[1])[: experiment.modes]
            indices = self._output_basis.indices_of(by_mode.sum(axis=1, dtype=rows.dtype))
            return np.bincount(indices, probabilities, self._output_basis.size(photons)).astype(
                np.float64
            ), photons
        total = np.zeros(1)
        most = 0
        sources = int(experiment.occupations[column])
        common_probability, if_common, if_not = self._source_probabilities(column)
        for count, weight in enumerate(binomial(sources, common_probability)):
            if weight > 0:
                probabilities, photons = self._distribution_given((*common, count))
                # The distribution of this column's number of distinguishable photons.
                distinguishable = np.ones(1)
                for of_one_source in [if_common] * count + [if_not] * (sources - count):
                    distinguishable = np.trim_zeros(
                        np.convolve(distinguishable, of_one_source), "b"
                    )
                for added, probability in enumerate(distinguishable):
                    if added:
                        probabilities = self._add_distinguishable(probabilities, photons, column)
                        photons += 1
                    total = np.pad(total, (0, max(0, len(probabilities) - len(total))))
                    total[: len(probabilities)] += weight * probability * probabilities
                most = max(most, photons)
        return total, most

    def _source_probabilities(self, column: int) -> tuple[float, Floats, Floats]:
        """Describes what one source of this column sends into the isometry.

        Returns:
            The probability of a common-state photon; the distribution of the number of
            distinguishable photons if there is such a photon; and that distribution if there is
            not.
        """
        noise = self._noise
        survival = float(self._experiment.survival[column])
        pair = noise._pair_probability
        common_fraction = math.sqrt(noise.indistinguishability)
        # The probabilities that a first photon is emitted, and that 0 or 1 second photons survive.
        second = np.array([noise.brightness - pair * survival, pair * survival])
        without = np.convolve(second, [1 - survival, survival * (1 - common_fraction)])
        without[0] += 1 - noise.brightness
        common_probability = noise.brightness * survival * common_fraction
        return common_probability, second / (second.sum() or 1), without / (without.sum() or 1)

    def _add_distinguishable(self, probabilities: Floats, photons: int, column: int) -> Floats:
        """Adds a distinguishable photon from this column to a distribution of up to `photons`."""
        detected, lost = np.split(self._intensities[:, column], [self._experiment.modes])
        return self._output_basis.add_distinguishable_photon(
            probabilities, photons, detected, float(lost.sum())
        )


def _combine_duplicates(occupations: NDArray[Any], probabilities: Floats) -> OutcomeTable:
    """Returns the table with each outcome once, and without the outcomes of probability 0."""
    occupations, probabilities = occupations[:, probabilities > 0], probabilities[probabilities > 0]
    order = np.lexsort(occupations)
    occupations = occupations[:, order]
    starts = np.flatnonzero(np.diff(occupations, axis=1, prepend=-1).any(axis=0))
    return occupations[:, starts], np.add.reduceat(probabilities[order], starts)


def _apply_detectors(table: OutcomeTable, experiment: Experiment) -> OutcomeTable:
    """Turns the distribution of arrivals into that of reports, with pixels and dark counts."""
    detectors = experiment.settings.detectors
    pixels = detectors._pixels_by_mode(experiment.modes)
    occupations, probabilities = table
    occupations, probabilities = _combine_duplicates(
        np.where(pixels[:, None] == 1, occupations > 0, occupations), probabilities
    )
    for mode in np.flatnonzero((pixels > 1) & (pixels < np.inf)).tolist():
        report_probabilities = report_distribution(pixels[mode], int(occupations[mode].max()))[
            occupations[mode]
        ]
        outcomes, reports = np.nonzero(report_probabilities)
        occupations = occupations[:, outcomes]
        occupations[mode] = reports
        occupations, probabilities = _combine_duplicates(
            occupations, probabilities[outcomes] * report_probabilities[outcomes, reports]
        )
    for mode, dark_probability in enumerate(
        np.broadcast_to(detectors.dark_count, len(occupations))
    ):
        if dark_probability:
            raised = occupations.copy()
            raised[mode] += 1
            # A dark count adds a click only on a pixel that no photon has hit.
            adds_click = dark_probability * (1 - occupations[mode] / pixels[mode])
            probabilities = np.hstack(
                [(1 - adds_click) * probabilities, adds_click * probabilities]
            )
            occupations, probabilities = _combine_duplicates(
                np.hstack([occupations, raised]), probabilities
            )
    return occupations, probabilities
