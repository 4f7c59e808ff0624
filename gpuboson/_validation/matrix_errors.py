"""The errors of a measured matrix, and what the tests must allow for them.

Random errors do two things. On average they damp interference, just as a lower visibility does. And
the errors of any one matrix shift each statistic, by an amount that more events do not reduce.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats
from .._exact.reports import by_input
from .._gradients.generating import loss_factors
from .._model.emitted import Emitted
from .._model.experiment import Experiment
from .events import Events, has_closed_form, hides_collisions, mean_survival
from .moments import PairRates
from .scores import pair_weights

# The share of an entry's variance that follows the mean size of its column, and not its own. Making
# a measured matrix unitary spreads the errors of its large entries to its small ones.
_SPREAD_SHARE = 0.25
_ZERO = 1e-9  # a smaller entry is a path that does not exist, and has no error
_MIN_MATRICES, _MAX_MATRICES, _WORK_PER_MATRIX = 16, 200, 4e5
_MAX_PAIRED_MODES, _MAX_INPUTS = 600, 6
_INFORMATION_BOUND = 8  # times its squared size: the most Fisher information on a change of columns
# Factors on a variance that comes from the closed form: where that is exact, and where it is not.
_MARGIN, _MARGIN_WITHOUT_CLOSED_FORM = 1.5, 2.5


def error_scales(experiment: Experiment) -> Complexes:
    """Returns (m, sources): how much each entry changes if its size is off by a relative 1."""
    entries = experiment.occupied
    light, exists = np.abs(entries) ** 2, np.abs(entries) > _ZERO
    typical = light.sum(axis=0) / exists.sum(axis=0).clip(1)
    sizes = np.sqrt((1 - _SPREAD_SHARE) * light + _SPREAD_SHARE * typical) * exists
    return np.asarray(sizes * np.exp(1j * np.angle(entries)))


def with_errors(experiment: Experiment, errors: Complexes) -> Complexes:
    """Returns the occupied columns with these errors, made unitary or passive again.

    `errors` is (..., m, sources). Their real parts are relative errors of the entries' sizes, and
    their imaginary parts are errors of the phases, in radians.
    """
    columns = experiment.occupied + error_scales(experiment) * errors
    # This product of the columns, unlike that of their SVD, keeps a row of zeros exactly 0.
    squares, vectors = np.linalg.eigh(columns.conj().swapaxes(-1, -2) @ columns)
    factors = squares.clip(1 if experiment.settings.lossy else 1e-12) ** -0.5
    return np.asarray(columns @ (vectors * factors[..., None, :]) @ vectors.conj().swapaxes(-1, -2))


def with_loss(experiment: Experiment, columns: Complexes) -> Complexes:
    """Returns (..., m, sources): the columns, with the efficiencies and the transmittances."""
    return columns * loss_factors(experiment)


def nearby_columns(
    experiment: Experiment, error: float, work_each: float, work: float, rng: np.random.Generator
) -> Iterator[Complexes]:
    """Yields as many random results of `with_errors` as `work` pays for, at `work_each`.

    They come in pairs of opposite errors, so that a mean over them has no noise of first order.
    """
    work_each += _WORK_PER_MATRIX + 100 * experiment.occupied.size
    for _ in range(int(np.clip(work / work_each, _MIN_MATRICES, _MAX_MATRICES)) // 2):
        sizes, phases = rng.normal(0, error, (2, *experiment.occupied.shape))
        yield from with_errors(experiment, np.multiply.outer([1, -1], sizes + 1j * phases))


def variance_margin(experiment: Experiment) -> float:
    """Returns the factor on a variance that the closed form gives for this device."""
    return _MARGIN if has_closed_form(experiment) else _MARGIN_WITHOUT_CLOSED_FORM


class Allowance(NamedTuple):
    """What the errors of a matrix may do to the statistics of the events.

    Attributes:
        damping: the factor by which they lower the apparent visibility, on average.
        shifts: for some scores, the mean squared shift of their mean, beyond that damping.
        other: a bound on that for any other statistic, in units of its variance in one event.
        directions: how many independent statistics can be shifted by that much at once.
    """

    damping: float = 1.0
    shifts: Mapping[str, float] = {}
    other: float = 0.0
    directions: float = math.inf


def allowance(
    experiment: Experiment, events: Events, error: float, work: float, rng: np.random.Generator
) -> Allowance:
    """Returns the allowance for a ``matrix_error``, from the closed forms of nearby matrices."""
    if not error or not len(events) or not events.sizes.any() or not experiment.occupied.any():
        return Allowance()
    some = np.arange(min(len(events), _MAX_INPUTS))
    jobs = by_input(experiment, events[some].inputs, some)
    means = [_MeanScores(experiment, job) for job, _ in jobs]
    shares = [len(places) / len(some) for _, places in jobs]

    def of(columns: Complexes) -> Floats:
        """Returns (2, scores): the means without interference, and what it adds in full."""
        return np.average([one.of(columns) for one in means], axis=0, weights=shares)

    work_each = sum(one.work for one in means)
    nearby = np.array([of(x) for x in nearby_columns(experiment, error, work_each, work, rng)])
    classical, gain = of(experiment.occupied)
    visibility = experiment.settings.noise.indistinguishability
    damping = 1.0
    if gain[0] > 1e-9:
        damping = float(np.clip(nearby[:, 1, 0].mean() / gain[0], 0.05, 1))
    shifts = nearby[:, 0] - classical + visibility * (nearby[:, 1] - damping * gain)
    sizes = events.sizes
    pairs, photons = float(np.mean(sizes * (sizes - 1) / 2)), float(sizes.mean())
    squares = ((shifts * [pairs, pairs, pairs, photons, photons]) ** 2).mean(axis=0)
    squares *= variance_margin(experiment)
    by_score = dict(zip(("pairs", "reuse", "sharing", "row_norm", "sizes"), squares, strict=True))
    by_score["collisions"] = by_score["sharing"]

    light = np.abs(error_scales(experiment)) ** 2
    light /= light.sum(axis=0).clip(1e-300)
    typical = float((light**2).sum() / light.sum())
    information = _INFORMATION_BOUND * typical
    information *= (1 + experiment.occupations.max()) / 2 * photons / experiment.photons
    # Many photons' interference is damped more than that of the pairs, which includes bunching.
    other = information * error**2 + (photons * error**2) ** 2
    return Allowance(damping, by_score, other, _MARGIN * light.shape[1] / typical)


class _MeanScores:
    """The mean scores of one input's events in nearby matrices, for each pair or for each photon.

    The scores remain those of the declared matrix. `job` is the `experiment` with that input.
    """

    def __init__(self, experiment: Experiment, job: Experiment) -> None:
        self._job, self._rates = job, PairRates(job)
        self._places = np.searchsorted(experiment.occupied_columns, job.occupied_columns)
        transfer = with_loss(job, job.occupied)
        self._scale = math.sqrt(mean_survival(transfer))
        light = np.abs(transfer / self._scale) ** 2
        singles = light @ self._rates.means
        self._paired = np.argsort(-singles, kind="stable")[:_MAX_PAIRED_MODES]
        rows = transfer[self._paired] / self._scale
        same_mode = np.eye(len(rows))
        weights = [*pair_weights(rows, rows, Emitted.of(job), light.sum(axis=0)), same_mode]
        self._seen = 1 - same_mode * hides_collisions(job)
        self._weights = np.array(weights) * self._seen
        self._log_norms = np.log(singles + 1e-30)
        self.work = self._rates.work(len(rows))

    def of(self, columns: Complexes) -> Floats:
        """Returns (2, 5): the means for distinguishable photons, and what interference adds.

        They are those of the correlations, the source reuse, the sharing of a mode and the row
        norm, and last the log of the total light.
        """
        rows = with_loss(self._job, columns[:, self._places]) / self._scale
        singles = np.abs(rows) ** 2 @ self._rates.means + 1e-300
        classical, exchange = self._rates.of(rows[self._paired])
        without, in_full = (
            np.einsum("sij,ij->s", self._weights, rates) / max((self._seen * rates).sum(), 1e-9)
            for rates in (classical, classical + exchange)
        )
        of_photons = [singles @ self._log_norms / singles.sum(), math.log(singles.sum())]
        return np.array([[*without, *of_photons], [*(in_full - without), 0, 0]])
