"""``distribution``: the whole law of a small system, built photon by photon."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.binomial import binomial
from .._base.errors import InputError
from .._base.memory import check_fits, count_text
from .._base.types import Floats
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState, check_fixed_experiment
from .._model.occupations import modes_of
from .._model.settings import Detectors, Noise, PostSelect, Settings
from .fock import Basis

Table = tuple[NDArray[Any], Floats]  # occupations (modes, outcomes), and their probabilities

_REMEDY = "draw shots with `sample`, or get single outcomes from `probability`"
_MOST_STEPS = 1e12


def distribution(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> dict[tuple[int, ...], float]:
    """Returns a dict from each occupation tuple to its probability. See `Sampler` for arguments.

    An ideal device lists every outcome of its n photons. Otherwise those of probability exactly 0
    are left out. With `postselect`, the probabilities are those among the kept shots.

    Example:
        >>> import numpy as np, gpuboson as gb
        >>> law = gb.distribution(np.array([[1, 1], [1, -1]]) / np.sqrt(2))
        >>> {outcome: round(p, 12) for outcome, p in law.items()}
        {(0, 2): 0.5, (1, 1): 0.0, (2, 0): 0.5}
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_fixed_experiment(matrix, input_state, settings)
    most = experiment.most_photons
    _check_size(experiment, most)
    if experiment.ideal:
        basis = Basis(experiment.modes - 1, most)
        law = basis.interfere(experiment.isometry, experiment.occupations)
        table = basis.with_last_mode(most), law
    else:
        table = _detected(_Mixture(experiment, most).table(), settings.detectors)
    occupations, law = _selected(table, Detection(experiment))
    return dict(zip(zip(*occupations.tolist(), strict=True), law.tolist(), strict=True))


def _check_size(experiment: Experiment, most: int) -> None:
    """Refuses a law, over outcomes of up to `most` photons, that is too large or too slow."""
    m, n = experiment.modes, experiment.photons
    detectors = experiment.settings.detectors
    pure = math.comb(len(experiment.isometry) + n - 1, n)  # states of the photons that interfere
    outcomes = pure if experiment.ideal else math.comb(m + most, most)
    dark = int(np.count_nonzero(np.broadcast_to(detectors.dark_count, m)))
    if dark:
        with_dark = 2**m
        if not detectors.threshold:  # j modes hold two or more, and the others 0 or 1
            with_dark = sum(
                math.comb(m, j) * math.comb(most, j) * 2 ** (m - j) for j in range(min(m, most) + 1)
            )
        outcomes = max(outcomes, min(outcomes * 2**dark, with_dark))
    what = f"the {count_text(outcomes)} outcomes of {n} photons in {m:,} modes"
    check_fits(max(outcomes * (24 * m + 200), pure * 24 * len(experiment.isometry)), what, _REMEDY)
    uncertain = (experiment.interfering() > 0) & (experiment.interfering() < 1)
    ways = math.prod(t + 1 for t in experiment.occupations[uncertain].tolist())
    if ways * (1000 * n + pure) > _MOST_STEPS:
        raise InputError(
            f"{what} would be summed over {count_text(ways)} sets of photons; {_REMEDY}."
        )


class _Mixture:
    """Mixes the laws of all sets of photons that may interfere, and adds the others one by one."""

    def __init__(self, experiment: Experiment, most: int) -> None:
        self._experiment = experiment
        self._noise = experiment.settings.noise
        self._pure = Basis(len(experiment.isometry) - 1, experiment.photons)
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
            law = self._pure.interfere(experiment.isometry, np.array(common, np.int32))
            seen = self._seen.numbers(self._pure.with_last_mode(photons)[: experiment.modes])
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
        pair = noise._pair_chance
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


def _detected(table: Table, detectors: Detectors) -> Table:
    """Applies dark counts and the threshold to the law of the photons that arrive."""

    def merged(occupations: NDArray[Any], law: Floats) -> Table:
        occupations, law = occupations[:, law > 0], law[law > 0]
        if detectors.threshold:
            occupations = np.minimum(occupations, 1)
        order = np.lexsort(occupations)
        occupations = occupations[:, order]
        starts = np.flatnonzero(np.diff(occupations, axis=1, prepend=-1).any(axis=0))
        return occupations[:, starts], np.add.reduceat(law[order], starts)

    occupations, law = merged(*table)
    for mode, chance in enumerate(np.broadcast_to(detectors.dark_count, len(occupations))):
        if chance:
            raised = occupations.copy()
            raised[mode] += 1
            law = np.hstack([(1 - chance) * law, chance * law])
            occupations, law = merged(np.hstack([occupations, raised]), law)
    return occupations, law


def _selected(table: Table, detection: Detection) -> Table:
    """Returns the law among the outcomes that post-selection keeps."""
    if not detection.selective:
        return table
    occupations, law = table
    kept = detection.accepts(modes_of(occupations.T))
    if not law[kept].sum() > 1e-28:  # the square of the amplitudes' rounding, with room
        raise InputError("post-selection keeps no outcome that can occur; ask for less.")
    return occupations[:, kept], law[kept] / law[kept].sum()
